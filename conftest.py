"""Shared by the tests and the docstring examples."""

from pathlib import Path

import jax

import jaxrisk  # noqa: F401  (turns on float64 before any test builds an array)

# Most of the suite's time is compilation, so a second run is much quicker with a cache.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parent / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)

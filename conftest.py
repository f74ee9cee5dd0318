"""Shared by the tests and the docstring examples.

Nearly all of the suite's time is compilation. So it is cached, and unless `XLA_FLAGS` is set, XLA
is told not to optimise, which compiles four times as fast. `XLA_FLAGS= make test` runs the suite
with the settings that users have, and `make test-quick` a small part of it. The cache's keys hold
`XLA_FLAGS` and the release of jaxlib, so no run is given code that was compiled for another.
"""

import os
from importlib.metadata import version
from pathlib import Path

_FLAGS = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):  # XLA aborts on a flag that it no longer knows.
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)
# Each core has its own worker, and idle BLAS threads would spin against the others.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax  # noqa: E402
import pytest  # noqa: E402

import jaxrisk  # noqa: E402, F401  (turns on float64 before any test builds an array)

jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parent / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


@pytest.fixture(autouse=True)
def _room_for_compiled_code() -> None:
    """Each compiled kernel takes memory maps, and Linux ends a process that has 65,530 of them."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()

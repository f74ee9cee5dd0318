"""Differentiable solvers for insurance risk.

Import the part you need, as in `from jaxrisk import life, ruin`. Importing jaxrisk turns on
float64 in JAX, unless the environment variable `JAX_ENABLE_X64` is set.
"""

import os
import sys

if "JAX_ENABLE_X64" not in os.environ:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        # JAX reads this when it loads, and `jaxrisk --help` need not wait for that.
        os.environ["JAX_ENABLE_X64"] = "1"

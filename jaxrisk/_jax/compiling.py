"""`jax.jit` for a solver that a person calls once and waits for."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxrisk._jax.tracers import is_traced

T = TypeVar("T")

# XLA's older CPU code generator compiles these solvers in half the time, and runs them as fast.
_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_identity = jax.jit(lambda x: x, inline=True)  # Its result is traced within any `jit`.


def quick_jit(function: Callable[..., T], static_argnums: tuple[int, ...]) -> Callable[..., T]:
    """Within a user's transformation it is a plain `jit`: only the outermost can have options."""
    plain = jax.jit(function, static_argnums=static_argnums)
    quick = jax.jit(function, static_argnums=static_argnums, compiler_options=_OPTIONS)

    def call(*args: Any) -> T:
        is_outermost = not is_traced((args, _identity(np.zeros(()))))
        return (quick if is_outermost and _are_options_known() else plain)(*args)

    return call


@functools.cache
def _are_options_known() -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda x: x, compiler_options=_OPTIONS).lower(np.zeros(())).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True

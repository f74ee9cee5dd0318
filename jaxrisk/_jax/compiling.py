"""`jax.jit` for a solver that a person calls once and waits for."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxrisk._jax.tracers import Layout, distinct_arrays, is_traced

P = ParamSpec("P")
T = TypeVar("T")

# XLA's older CPU code generator compiles these solvers in half the time, and runs them as fast.
_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_identity = jax.jit(lambda x: x, inline=True)  # Its result is traced within any `jit`.


def quick_jit(
    function: Callable[..., T], jit: Callable[..., Any] = jax.jit, **settings: Any
) -> Callable[..., T]:
    """Within a user's transformation it is a plain `jit`: only the outermost can have options."""
    plain, quick = jit(function, **settings), jit(function, **settings, compiler_options=_OPTIONS)

    def call(*args: Any) -> T:
        is_outermost = not is_traced((args, _identity(np.zeros(()))))
        return (quick if is_outermost and _are_options_known() else plain)(*args)

    return call


def jit_sharing(function: Callable[P, T]) -> Callable[P, T]:
    """`eqx.filter_jit`, within which a traced array that stood in several places is still one."""

    def unpacked(arrays: list[Array], layout: Layout) -> T:
        args, kwargs = layout(arrays)
        return cast(Callable[..., T], function)(*args, **kwargs)

    unpacked.__name__ = function.__name__  # For profiles and compilation logs.
    compiled = quick_jit(unpacked, eqx.filter_jit)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return compiled(*distinct_arrays((args, kwargs)))

    return call


@functools.cache
def _are_options_known() -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda x: x, compiler_options=_OPTIONS).lower(np.zeros(())).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True

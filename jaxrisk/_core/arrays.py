"""Turning what users pass into array leaves, and arithmetic that keeps gradients finite."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrisk._jax.tracers import is_traced

# A compiled call makes an array several times as fast as `jnp.asarray` does.
_scalar = jax.jit(lambda x: x, inline=True)


def as_float(value: Any, name: str) -> Array:
    """A float array. `name` is the field to blame for anything that is not numeric."""
    if isinstance(value, jax.Array) and value.dtype == float and not value.weak_type:
        return value
    try:
        if is_traced(value):
            return jnp.asarray(value, dtype=float)
        numbers = np.asarray(value)
        if numbers.dtype.kind not in "iuf":
            raise TypeError(numbers.dtype)
        return (jnp.asarray if numbers.ndim else _scalar)(numbers.astype(float))
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a number or an array of numbers, not {value!r}."
        ) from None


def as_known_float(value: Any, name: str) -> Array:
    """Like `as_float`, but a constant stays known under `jit`, where it can decide the method."""
    if is_traced(value):
        return as_float(value, name)
    with jax.ensure_compile_time_eval():
        return as_float(value, name)


def optional_float(value: Any, name: str) -> Array | None:
    return None if value is None else as_float(value, name)


def is_float(leaf: Any) -> bool:
    """Whether a leaf is a float or an array of them. Equinox's own test fails on a tracer."""
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def require_scalar(value: Array, name: str) -> None:
    """Solvers take one model. A model with array fields is a batch, meant for `jax.vmap`."""
    if jnp.ndim(value) != 0:
        raise ValueError(
            f"{name} must be one number, but has shape {jnp.shape(value)}. "
            "Use jax.vmap to solve for several values."
        )


def require_count(value: Any, name: str, least: int = 1, most: int | None = None) -> int:
    """A setting that fixes a shape or a loop's length, and so cannot be traced."""
    try:
        count = None if isinstance(value, bool | np.bool_) else operator.index(value)
    except TypeError:
        count = None
    if count is None or count < least or (most is not None and count > most):
        span = f", {least} or more" if most is None else f" from {least} to {most}"
        raise ValueError(f"{name} is {value!r}; give a whole number{span}.")
    return count


def require_tolerance(value: Any) -> float:
    """For a search, whose tolerance is a setting and cannot be traced."""
    if not (isinstance(value, int | float | np.floating) and 0 < value < 1):
        raise ValueError(f"tolerance is {value!r}; give a plain number between 0 and 1.")
    return float(value)


def either(condition: Array, chosen: Any, other: Any) -> Any:
    """`jnp.where` on each leaf of two pytrees. `condition` runs along the leading axes."""

    def pick(a: Array, b: Array) -> Array:
        trailing = max(jnp.ndim(a) - condition.ndim, 0)
        return jnp.where(condition.reshape(condition.shape + (1,) * trailing), a, b)

    return jax.tree.map(pick, chosen, other)


def clamp(x: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
    """Like `jnp.clip`, but with the whole gradient at a bound, where `clip` halves it."""
    x = jnp.asarray(x)
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def finite_part(x: ArrayLike) -> Array:
    return jnp.where(jnp.isinf(x), 0.0, x)


def within(x: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """Removes rounding past a bound. The derivative stays: a value on its bound may have one."""
    return x + jax.lax.stop_gradient(jnp.clip(x, low, high) - x)


def divide(numerator: ArrayLike, denominator: ArrayLike, default: ArrayLike = 0.0) -> Array:
    """The quotient, or `default` for a zero denominator, with no NaN in the gradient."""
    zero = jnp.asarray(denominator) == 0
    return jnp.where(zero, default, numerator / jnp.where(zero, 1.0, denominator))


def folded(operation: Callable[[Array, Array], Array], x: Array, axis: int = -1) -> Array:
    """A reduction by `jnp.add` or `jnp.maximum`. Over a short axis XLA's own is far slower."""
    if x.shape[axis] > 16:
        return (jnp.sum if operation is jnp.add else jnp.max)(x, axis)
    return functools.reduce(operation, jnp.unstack(x, axis=axis))


def stored(values: Any) -> Any:
    """The same values, computed once. XLA copies cheap arithmetic into every kernel that reads it,
    but not a division."""
    one = jax.lax.optimization_barrier(jnp.ones(()))
    return jax.tree.map(lambda value: value / one, values)

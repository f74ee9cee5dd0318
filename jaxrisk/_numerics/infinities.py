"""Results that may be infinite, and derivatives that exist for only some elements of an array."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike

from jaxrisk._numerics.arrays import is_float


def finite_part(x: ArrayLike) -> Array:
    return jnp.where(jnp.isinf(x), 0.0, x)


def with_infinities(value: Array, inputs: Any) -> Array:
    """`value`, whose infinite elements have a derivative of NaN in `inputs`."""
    return undefined_where(jnp.isinf(value), value, inputs)


def undefined_where(applies: ArrayLike, value: Array, inputs: Any) -> Array:
    """`value`, with a derivative of NaN in `inputs` for the elements where it `applies`.

    Unlike with `undefined_slope`, an element that is not used or an input that does not move
    spoils nothing, in either mode.
    """
    leaves = [leaf for leaf in jax.tree.leaves(inputs) if is_float(leaf) and jnp.size(leaf)]
    return value + _zeros(jnp.broadcast_to(applies, jnp.shape(value)), leaves) if leaves else value


@jax.custom_jvp
def _zeros(applies: Array, inputs: list[Array]) -> Array:
    return jnp.where(applies, 0.0, 0.0)  # So that `vmap` batches it with its tangent.


@functools.partial(_zeros.defjvp, symbolic_zeros=True)
def _zeros_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    zeros, applies = _zeros(*primals), primals[0].ravel()
    pairs = [x for x in zip(primals[1], tangents[1], strict=True) if type(x[1]) is not SymbolicZero]
    if not pairs:
        return zeros, zeros
    point, tangent = (jnp.concatenate([x.ravel() for x in xs]) for xs in zip(*pairs, strict=True))
    # This factor is 1. It moves with the inputs, which makes the second derivative NaN too.
    shift = finite_part(point) - jax.lax.stop_gradient(finite_part(point))
    tangent *= 1 + shift + shift.sum()

    def exchange(_: Any, both: Array) -> Array:
        """A product with the symmetric matrix [[0, N], [N', 0]], in which NaN × 0 is 0."""
        is_used, is_moved = applies & (both[: applies.size] != 0), both[applies.size :] != 0
        reached = jnp.append(applies & is_moved.any(), jnp.full(is_moved.shape, is_used.any()))
        return jnp.where(reached, jnp.nan, 0.0)

    # A linear solve is JAX's one operation that takes any function as its own transpose.
    both = jnp.append(jnp.zeros(applies.size), tangent)
    both = jax.lax.custom_linear_solve(lambda x: x, both, exchange, symmetric=True)
    return zeros, both[: applies.size].reshape(zeros.shape)

"""A derivative that does not exist, or is not known, comes out as NaN and never as a number."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike

from jaxrisk._numerics.arrays import is_float
from jaxrisk._numerics.forward import moving_tangents

T = TypeVar("T")


def undefined_slope(applies: ArrayLike, inputs: Any) -> Array:
    """Zeros shaped like `applies`. Where it holds, their derivative in `inputs` is NaN."""
    leaves = [leaf for leaf in jax.tree.leaves(inputs) if is_float(leaf)]
    return _zero(jnp.asarray(applies), leaves)


def without_derivative(result: T, inputs: Any) -> T:
    """`result`, whose derivative in `inputs` is not known."""
    zero = undefined_slope(True, inputs)
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) + zero if is_float(x) else x, result)


@jax.custom_jvp
def _zero(applies: Array, inputs: list[Array]) -> Array:
    # `vmap` must batch it with its tangent, so it seems to depend on the same things.
    seen = applies & (sum(jnp.sum(x) for x in inputs) > 0)
    return jnp.where(seen, jnp.zeros(()), jnp.zeros(()))


@functools.partial(_zero.defjvp, symbolic_zeros=True)
def _zero_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    zero = _zero(*primals)
    moved, _ = ravel_pytree(moving_tangents(tangents[1]))
    slope = spoiled(primals[0], spoiled(True, moved).sum())
    # The product is zero, and makes the higher derivatives NaN too.
    return zero, slope + zero * jnp.where(primals[0], moved.sum(), 0.0)


def spoiled(applies: ArrayLike, tangent: Array) -> Array:
    """NaN where it `applies` and `tangent` is not zero, and otherwise zero.

    A product with NaN would also spoil the directions that do not move. Posed as a linear solve,
    this is its own transpose, so reverse mode spares the outputs that are not used.
    """

    def solve(_: Any, x: Array) -> Array:
        return jnp.where(applies & (x != 0), jnp.nan, jnp.zeros_like(x))

    target = jnp.broadcast_to(tangent, jnp.broadcast_shapes(jnp.shape(applies), tangent.shape))
    return jax.lax.custom_linear_solve(lambda x: x, target, solve, symmetric=True)

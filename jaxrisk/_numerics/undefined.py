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


def undefined_slope(applies: ArrayLike, inputs: Any, *, is_final: bool = False) -> Array:
    """Zeros shaped like `applies`. Where it holds, their derivative in `inputs` is NaN.

    A direction that moves no input is spared. If the zeros are added to a final result, one to
    each element, reverse mode also spares the elements that are not used. Anywhere else a zero
    cotangent may be a cancellation, and must not hide the NaN.
    """
    leaves = [leaf for leaf in jax.tree.leaves(inputs) if is_float(leaf)]
    return _zero(is_final, jnp.asarray(applies), leaves)


def without_derivative(result: T, inputs: Any) -> T:
    """`result`, whose derivative in `inputs` is not known."""
    zero = undefined_slope(True, inputs)
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) + zero if is_float(x) else x, result)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _zero(is_final: bool, applies: Array, inputs: list[Array]) -> Array:
    # `vmap` must batch it with its tangent, so it seems to depend on the same things.
    seen = applies & (sum(jnp.sum(x) for x in inputs) > 0)
    return jnp.where(seen, jnp.zeros(()), jnp.zeros(()))


@functools.partial(_zero.defjvp, symbolic_zeros=True)
def _zero_jvp(is_final: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    applies, zero = primals[0], _zero(is_final, *primals)
    moved, _ = ravel_pytree(moving_tangents(tangents[1]))
    slope = spoiled(applies, spoiled(True, moved, spares=True).sum(), spares=is_final)
    # The product is zero, and makes the higher derivatives NaN too.
    return zero, slope + zero * jnp.where(applies, moved.sum(), 0.0)


def spoiled(applies: ArrayLike, tangent: Array, *, spares: bool = False) -> Array:
    """NaN where it `applies` and `tangent` is not zero, and otherwise zero.

    The transpose is NaN wherever it `applies`, or, if it `spares`, only for a cotangent that is not
    zero. A linear solve is JAX's one operation that takes any function as its transpose.
    """

    def forward(_: Any, x: Array) -> Array:
        return jnp.where(applies & (x != 0), jnp.nan, jnp.zeros_like(x))

    def backward(_: Any, x: Array) -> Array:
        return jnp.where(applies & ((x != 0) | (not spares)), jnp.nan, jnp.zeros_like(x))

    target = jnp.broadcast_to(tangent, jnp.broadcast_shapes(jnp.shape(applies), tangent.shape))
    return jax.lax.custom_linear_solve(lambda x: x, target, forward, backward)

"""A derivative that does not exist, or is not known, comes out as NaN and never as a number."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import is_float
from jaxrisk._jax.jacobians import moving_tangents

T = TypeVar("T")


def undefined_derivative(applies: ArrayLike, inputs: Any) -> Array:
    """Zeros shaped like `applies`. Where it holds, their derivative in `inputs` is NaN."""
    return _zero(False, jnp.asarray(applies), _floats(inputs))


def undefined_where(applies: ArrayLike, value: Array, inputs: Any) -> Array:
    """A final `value`, with a derivative of NaN in `inputs` for the elements where it `applies`.

    Reverse mode spares the elements that are not used. Within a solver that would be wrong, since
    a cotangent may be zero by cancellation.
    """
    return value + _zero(True, jnp.broadcast_to(applies, jnp.shape(value)), _floats(inputs))


def with_infinities(value: Array, inputs: Any) -> Array:
    """`value`, whose infinite elements have a derivative of NaN in `inputs`."""
    return undefined_where(jnp.isinf(value), value, inputs)


def without_derivative(result: T, inputs: Any) -> T:
    """`result`, whose derivative in `inputs` is not known."""
    zero = undefined_derivative(True, inputs)
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) + zero if is_float(x) else x, result)


def _floats(inputs: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(inputs) if is_float(leaf) and jnp.size(leaf)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _zero(is_final: bool, applies: Array, inputs: list[Array]) -> Array:
    # `vmap` must batch it with its tangent, so it seems to depend on the same things.
    seen = applies & (sum(jnp.sum(x) for x in inputs) > 0)
    return jnp.where(seen, jnp.zeros(()), jnp.zeros(()))


@functools.partial(_zero.defjvp, symbolic_zeros=True)
def _zero_jvp(is_final: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    moving = moving_tangents(tangents[1])
    point = ravel_pytree({place: primals[1][place] for place in moving})[0]
    point = jnp.where(jnp.isfinite(point), point, 0.0)
    # This factor is one. It moves with the inputs, which makes the second derivative NaN too.
    shift = point - jax.lax.stop_gradient(point)
    moved = nan_tangent(True, ravel_pytree(moving)[0] * (1 + shift + shift.sum()), spares=True)
    return _zero(is_final, *primals), nan_tangent(primals[0], moved.sum(), spares=is_final)


def nan_tangent(applies: ArrayLike, tangent: Array, *, spares: bool = False) -> Array:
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

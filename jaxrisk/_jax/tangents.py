"""Functions that read their own tangents, which JAX allows but does not promise.

The meshes for duration and for the law of a present value use them to see the error of a
derivative. They work only inside `jacobians.by_forward_mode`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._jax.jacobians import DIRECTIONS

T = TypeVar("T")


def _zeros_from(x: Array) -> Array:
    """Zeros that `vmap` batches with `x`. JAX needs a function and its rule to agree on that."""
    return jnp.where(x > 0, jnp.zeros_like(x), jnp.zeros_like(x))


def largest_over_tangents(measure: Callable[[T, T], Array], values: T) -> Array:
    """The largest `measure(values, tangents)` in any direction; zero when not differentiated.

    It lets a step size controller see the error of a derivative.
    """

    @jax.custom_jvp
    def peek(values: T) -> Array:
        return sum(_zeros_from(x.sum()) for x in jax.tree.leaves(values))  # pyright: ignore

    @peek.defjvp
    def rule(primals: tuple[T], tangents: tuple[T]) -> tuple[Array, Array]:
        size = measure(*jax.lax.stop_gradient((primals[0], tangents[0])))
        size = jax.lax.pmax(jnp.where(jnp.isnan(size), 0.0, size), DIRECTIONS)
        return size, _zeros_from(size)

    return jax.lax.stop_gradient(peek(values))


@jax.custom_jvp
def is_differentiated(values: Any) -> Array:
    """One if `values` depend on anything that is differentiated, and otherwise zero."""
    return jnp.zeros(())


is_differentiated.defjvp(lambda primals, tangents: (jnp.ones(()), jnp.zeros(())))


def doubt(unsure: Callable[[T, T], Array], values: T) -> Array:
    """Zeros, whose derivative is NaN where `unsure(values, tangents)`. Only in forward mode."""

    @jax.custom_jvp
    def zeros(values: T) -> Array:
        # Made from the values, so that under vmap it is batched whenever its derivative is.
        return jnp.where(unsure(values, values), 0.0, 0.0)

    @zeros.defjvp
    def rule(primals: tuple[T], tangents: tuple[T]) -> tuple[Array, Array]:
        failed = unsure(*jax.lax.stop_gradient((primals[0], tangents[0])))
        return zeros(*primals), jnp.where(failed, jnp.nan, 0.0)

    return zeros(values)

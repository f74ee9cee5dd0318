"""Derivatives of loops whose length depends on the numbers, in either mode and to any order."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

T = TypeVar("T")

_DIRECTIONS = "jaxrisk_directions"


def by_forward_mode(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, whose derivative is its Jacobian, found in forward mode, times the tangent.

    That product can be transposed, which a `while_loop` cannot. So the loop needs no bound and no
    checkpoints, and may use `largest_over_tangents`. The cost grows with the count of numbers
    that are differentiated. `function` must close over no tracer, and return only floats.
    """

    def call(*args: Any) -> T:
        arrays, static = eqx.partition(args, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)

        def flat(leaves: list[Array]) -> T:
            return function(*eqx.combine(jax.tree.unflatten(structure, leaves), static))

        return _with_jacobian_rule(flat)(leaves)

    return call


def _with_jacobian_rule(function: Callable[[list[Array]], Any]) -> Callable[[list[Array]], Any]:
    wrapped = jax.custom_jvp(function)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def rule(primals: tuple[list[Array]], tangents: tuple[list[Any]]) -> tuple[Any, Any]:
        moving = {
            place: tangent
            for place, tangent in enumerate(tangents[0])
            if not isinstance(tangent, SymbolicZero) and eqx.is_inexact_array(primals[0][place])
        }
        places = list(moving)

        def value_and_jacobian(leaves: list[Array]) -> tuple[Any, Any]:
            point, unravel = ravel_pytree({place: leaves[place] for place in places})

            def moved(point: Array) -> Any:
                replaced = unravel(point)
                return function([replaced.get(place, x) for place, x in enumerate(leaves)])

            along = functools.partial(jax.jvp, moved, (point,))
            columns = jax.vmap(along, out_axes=(None, -1), axis_name=_DIRECTIONS)
            return columns((jnp.eye(point.size),))

        value, jacobian = _with_jacobian_rule(value_and_jacobian)(primals[0])
        direction, _ = ravel_pytree(moving)
        return value, jax.tree.map(lambda matrix: jnp.sum(matrix * direction, -1), jacobian)

    return wrapped


def largest_over_tangents(measure: Callable[[T, T], Array], values: T) -> Array:
    """The largest `measure(values, tangents)` in any direction; zero when not differentiated.

    It lets a step size controller see the error of a derivative. Only for use inside
    `by_forward_mode`, since its value depends on the tangents.
    """

    @jax.custom_jvp
    def peek(values: T) -> Array:
        return jnp.zeros(())

    @peek.defjvp
    def rule(primals: tuple[T], tangents: tuple[T]) -> tuple[Array, Array]:
        size = measure(*jax.lax.stop_gradient((primals[0], tangents[0])))
        return jax.lax.pmax(jnp.where(jnp.isnan(size), 0.0, size), _DIRECTIONS), jnp.zeros(())

    return jax.lax.stop_gradient(peek(values))


@jax.custom_jvp
def no_derivative(x: Array) -> Array:
    """Zero, with a NaN derivative in each direction that moves `x`. Only in `by_forward_mode`."""
    return jnp.zeros_like(x)


@no_derivative.defjvp
def _no_derivative_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return no_derivative(*primals), jnp.where(tangents[0] == 0, 0.0, jnp.nan)

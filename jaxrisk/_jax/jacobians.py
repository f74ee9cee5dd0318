"""Derivatives of loops whose length depends on the numbers, in either mode and to any order."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxrisk._jax.batches import Derive, Flat, in_blocks, in_turn
from jaxrisk._jax.tracers import distinct_arrays

T = TypeVar("T")

_DIRECTIONS = "jaxrisk_directions"
_BULKY_DIRECTIONS = 16


def by_forward_mode(function: Callable[..., T], bulky: bool = False) -> Callable[..., T]:
    """`function`, whose derivative is its Jacobian, found in forward mode, times the tangent.

    That product can be transposed, which a `while_loop` cannot. So the loop needs no bound and no
    checkpoints, and may use `largest_over_tangents`. The cost grows with the count of numbers
    that are differentiated. `function` must close over no tracer, and return only floats.

    Its first argument, which the caller leaves out, says whether it is one of a large batch.
    `vmap` takes such a batch a block at a time. A block lasts as long as its slowest member, so
    the batch is first sorted by `effort`, which the caller gives as a guess at the loop's length.
    A `bulky` function has large arrays of its own: it takes a batch one member at a time, and
    its derivatives a few directions at a time.
    """

    def call(*args: Any, effort: Array) -> T:
        leaves, rebuild = distinct_arrays(args)

        def flat(wide: bool, leaves: list[Array]) -> T:
            return function(wide, *rebuild(leaves[1:]))

        solve = _with_jacobian_rule(flat, lambda plain: plain, bulky)
        return solve([jax.lax.stop_gradient(effort), *leaves])

    return call


def moving_tangents(tangents: list[Any]) -> dict[int, Array]:
    """Those that may not be zero, by place. A primal is no guide: it may be a Python float."""
    return {
        place: tangent
        for place, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and jnp.result_type(tangent) != jax.dtypes.float0
    }


def _with_jacobian_rule(
    function: Flat, derive: Derive, bulky: bool
) -> Callable[[list[Array]], Any]:
    batched = in_turn if bulky else in_blocks
    wrapped = jax.custom_jvp(lambda leaves: batched(function, derive)(leaves))

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def rule(primals: tuple[list[Array]], tangents: tuple[list[Any]]) -> tuple[Any, Any]:
        moving = moving_tangents(tangents[0])
        shapes = {place: jnp.shape(tangent) for place, tangent in moving.items()}

        def further(plain: Flat) -> Flat:
            return functools.partial(_value_and_jacobian, derive(plain), shapes, bulky)

        value, jacobian = _with_jacobian_rule(function, further, bulky)(primals[0])
        direction, _ = ravel_pytree(moving)
        return value, jax.tree.map(lambda matrix: jnp.sum(matrix * direction, -1), jacobian)

    return wrapped


def _value_and_jacobian(
    function: Flat, shapes: dict[int, tuple[int, ...]], bulky: bool, wide: bool, leaves: list[Array]
) -> tuple[Any, Any]:
    """In the leaves at the places of `shapes`, with the directions as a last axis."""
    zeros, unravel = ravel_pytree({place: jnp.zeros(shape) for place, shape in shapes.items()})
    size = zeros.size

    def along(direction: Array) -> tuple[Any, Any]:
        spread = {place: jnp.full_like(leaves[place], x) for place, x in unravel(direction).items()}
        return jvp_in_places(functools.partial(function, wide), leaves, spread)

    columns = jax.vmap(along, out_axes=(None, -1), axis_name=_DIRECTIONS)
    if not bulky or size <= _BULKY_DIRECTIONS:
        return columns(jnp.eye(size))
    rows = jnp.eye(size + -size % _BULKY_DIRECTIONS, size)
    values, parts = jax.lax.map(columns, rows.reshape(-1, _BULKY_DIRECTIONS, size))
    joined = jax.tree.map(lambda x: jnp.concatenate(x, axis=-1)[..., :size], parts)
    return jax.tree.map(lambda x: x[0], values), joined


def jvp_in_places(function: Callable[..., T], leaves: Any, tangents: dict[int, Array]) -> Any:
    """`jax.jvp` of a function of a list, in those of its leaves that have a tangent."""
    point = {place: jnp.asarray(leaves[place], x.dtype) for place, x in tangents.items()}
    return jax.jvp(lambda moved: function(replaced(leaves, moved)), (point,), (tangents,))


def replaced(leaves: Any, moved: dict[int, Array]) -> list[Array]:
    return list((dict(enumerate(leaves)) | moved).values())


def along_directions(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """`jax.jvp` with `has_aux`, for a stack of tangents that `largest_over_tangents` sees."""
    along = functools.partial(jax.jvp, function, primals, has_aux=True)
    return jax.vmap(along, out_axes=(None, 0, None), axis_name=_DIRECTIONS)(tangents)


def _zeros_from(x: Array) -> Array:
    """Zeros that `vmap` batches with `x`. JAX needs a function and its rule to agree on that."""
    return jnp.where(x > 0, jnp.zeros_like(x), jnp.zeros_like(x))


def largest_over_tangents(measure: Callable[[T, T], Array], values: T) -> Array:
    """The largest `measure(values, tangents)` in any direction; zero when not differentiated.

    It lets a step size controller see the error of a derivative. Only for use inside
    `by_forward_mode` or `along_directions`, since its value depends on the tangents.
    """

    @jax.custom_jvp
    def peek(values: T) -> Array:
        return sum(_zeros_from(x.sum()) for x in jax.tree.leaves(values))  # pyright: ignore

    @peek.defjvp
    def rule(primals: tuple[T], tangents: tuple[T]) -> tuple[Array, Array]:
        size = measure(*jax.lax.stop_gradient((primals[0], tangents[0])))
        size = jax.lax.pmax(jnp.where(jnp.isnan(size), 0.0, size), _DIRECTIONS)
        return size, _zeros_from(size)

    return jax.lax.stop_gradient(peek(values))


@jax.custom_jvp
def is_differentiated(values: Any) -> Array:
    """One if `values` depend on anything that is differentiated, and otherwise zero."""
    return jnp.zeros(())


is_differentiated.defjvp(lambda primals, tangents: (jnp.ones(()), jnp.zeros(())))

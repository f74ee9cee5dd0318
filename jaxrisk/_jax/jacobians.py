"""Derivatives of solvers that loop, in either mode and to any order.

A solver's derivative is its Jacobian times the tangent. That product can be transposed, which a
`while_loop` cannot, and the Jacobian can be found for each member of a batch a block at a time.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxrisk._jax.batches import blockwise, in_blocks
from jaxrisk._jax.loops import Mode
from jaxrisk._jax.tracers import Layout, distinct_arrays, in_any_member

T = TypeVar("T")

DIRECTIONS = "jaxrisk_directions"  # The name of the axis along which tangents are stacked.

_BULKY_DIRECTIONS = 16
_FALLBACK_BLOCK = 32
_MOST_SECOND = 2**18  # Second derivatives of one number that are worth finding all at once.
# Reverse mode costs about so many directions of forward mode: alone, where it is compilation that
# counts, and in a wide batch.
_REVERSE_COST = {False: 16, True: 2}


class Attempt(Protocol):
    """One way of solving. It gives floats, and notes that have no derivative.

    The notes are a named tuple with a flag `retry`. Nothing need be solved unless it
    is `wanted`.
    """

    def __call__(self, mode: Mode, wanted: Array, /, *args: Any) -> tuple[Any, Any]: ...


# Given whether the batch is wide and whether it is differentiated, what to try first, if anything.
Quick = Callable[[bool, bool], Attempt | None]


@dataclasses.dataclass(frozen=True, eq=False)
class _Plan:
    general: Attempt
    quick: Quick | None
    layout: Layout
    outputs: int | None  # None for a bulky solver.
    orders: tuple[tuple[int, ...], ...] = ()  # The leaves that each derivative is taken in.


def with_jacobian(
    general: Attempt, *args: Any, outputs: int, effort: Array, quick: Quick | None = None
) -> tuple[Any, Any]:
    """The result of the `quick` attempt, or of the `general` one where that asks for a retry.

    They must close over no tracer. `outputs` counts the floats of a result, and `effort` is a guess
    at the length of the solve.
    """
    leaves, layout = distinct_arrays(args)
    return _differentiable(_Plan(general, quick, layout, outputs))(
        [jax.lax.stop_gradient(effort), *leaves]
    )


def by_forward_mode(function: Callable[..., tuple[T, Any]], *args: Any) -> tuple[T, Any]:
    """For a function with large arrays of its own, which gives floats and notes.

    It takes a batch one member at a time, and its derivatives a few directions at a time.
    """
    leaves, layout = distinct_arrays(args)
    plan = _Plan(lambda _, __, *args: function(*args), None, layout, None)
    return _differentiable(plan)([jnp.zeros(()), *leaves])


def moving_tangents(tangents: Sequence[Any]) -> dict[int, Array]:
    """Those that may not be zero, by place. A primal is no guide: it may be a Python float."""
    return {
        place: tangent
        for place, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and jnp.result_type(tangent) != jax.dtypes.float0
    }


def no_tangents(primals: T) -> T:
    return jax.tree.map(lambda x: zero_from_primal(x, symbolic_zeros=True), primals)


def replaced(leaves: Sequence[Any], moved: dict[int, Array]) -> list[Array]:
    return list((dict(enumerate(leaves)) | moved).values())


def _differentiable(plan: _Plan) -> Callable[[list[Array]], tuple[Any, Any]]:
    wrapped = jax.custom_jvp(lambda leaves: _solve(plan, leaves))

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def rule(primals: tuple[list[Array]], tangents: tuple[list[Any]]) -> tuple[Any, Any]:
        (leaves,), moving = primals, moving_tangents(tangents[0])
        further = dataclasses.replace(plan, orders=(*plan.orders, tuple(moving)))
        direction, _ = ravel_pytree(moving)
        earlier = sum(jnp.size(leaves[i]) for order in plan.orders for i in order)
        if plan.outputs is not None and earlier * direction.size > _MOST_SECOND:
            return _along(plan, leaves, moving)
        (value, jacobian), notes = _differentiable(further)(leaves)
        tangent = jax.tree.map(lambda matrix: jnp.sum(matrix * direction, -1), jacobian)
        return (value, notes), (tangent, no_tangents(notes))

    return wrapped


def _along(plan: _Plan, leaves: list[Array], moving: dict[int, Array]) -> tuple[Any, Any]:
    """A higher derivative in many numbers, by the general attempt and by JAX's own rules."""

    def solve(moved: dict[int, Array]) -> tuple[Any, Any]:
        return _derived(
            plan, plan.general, False, Mode.ANY, jnp.array(True), replaced(leaves, moved)
        )

    point = {place: jnp.asarray(leaves[place], x.dtype) for place, x in moving.items()}
    value, tangent, notes = jax.jvp(solve, (point,), (moving,), has_aux=True)
    return (value, notes), (tangent, no_tangents(notes))


def _solve(plan: _Plan, leaves: list[Array]) -> tuple[Any, Any]:
    """Each part is under `jit`, since JAX then traces and batches it only once."""
    general = jax.jit(functools.partial(_derived, plan, plan.general, False, Mode.FORWARD))
    yes: Any = np.array(True)
    if plan.outputs is None:
        return jax.custom_batching.sequential_vmap(functools.partial(general, yes))(leaves)
    if plan.quick is None:
        return in_blocks(functools.partial(_always, plan))(leaves)
    shapes = jax.eval_shape(general, yes, leaves)

    def nothing() -> tuple[Any, Any]:
        value, notes = jax.tree.map(jnp.zeros_like, shapes)
        return value, notes._replace(retry=yes)

    def quick(is_wide: bool, leaves: list[Array]) -> tuple[Any, Any]:
        attempt = plan.quick(is_wide, bool(plan.orders))  # pyright: ignore
        return _derived(plan, attempt, is_wide, Mode.FORWARD, yes, leaves) if attempt else nothing()

    def if_wanted(leaves: list[Array]) -> tuple[Any, Any]:
        *leaves, wanted = leaves
        return jax.lax.cond(in_any_member(wanted), lambda: general(wanted, leaves), nothing)

    @jax.jit
    def retried(found: Any, leaves: list[Array]) -> Any:
        # A few members at a time, so that one which needs it does not cost a whole block.
        new = blockwise(if_wanted, _FALLBACK_BLOCK)([*leaves, found[1].retry])
        return jax.tree.map(functools.partial(jnp.where, found[1].retry), new, found)

    found = in_blocks(quick)(leaves)
    return jax.lax.cond(in_any_member(found[1].retry), retried, lambda x, _: x, found, leaves)


def _always(plan: _Plan, is_wide: bool, leaves: list[Array]) -> tuple[Any, Any]:
    return _derived(plan, plan.general, is_wide, Mode.FORWARD, jnp.array(True), leaves)


def _derived(
    plan: _Plan, attempt: Attempt, is_wide: bool, mode: Mode, wanted: Array, leaves: list[Array]
) -> tuple[Any, Any]:
    """The value, paired with its Jacobian for each order. The directions are the last axis."""
    if not plan.orders:
        value, notes = attempt(mode, wanted, *plan.layout(leaves[1:]))
        return value, jax.lax.stop_gradient(notes)
    *lower, places = plan.orders
    point, unravel = ravel_pytree({place: jnp.asarray(leaves[place], float) for place in places})
    is_reverse = bool(plan.outputs and point.size > _REVERSE_COST[is_wide] * plan.outputs)
    # A reverse pass can itself be differentiated only in forward mode, which later orders take.
    is_reverse &= not lower
    simpler = dataclasses.replace(plan, orders=tuple(lower))

    def solve(point: Array) -> tuple[Any, tuple[Any, Any]]:
        moved = {i: x.astype(jnp.result_type(leaves[i])) for i, x in unravel(point).items()}
        inner = Mode.REVERSE if is_reverse and mode is Mode.FORWARD else mode
        value, notes = _derived(simpler, attempt, is_wide, inner, wanted, replaced(leaves, moved))
        return value, (value, notes)

    if is_reverse:
        jacobian, (value, notes) = _by_rows(solve, point)
    else:
        jacobian, (value, notes) = _by_columns(solve, point, plan.outputs is None)
    return (value, jacobian), notes


def _by_rows(solve: Callable[[Array], Any], point: Array) -> tuple[Any, Any]:
    value, pullback, rest = jax.vjp(solve, point, has_aux=True)
    flat, unravel = ravel_pytree(value)
    if flat.size == 1:
        (rows,) = pullback(unravel(jnp.ones(1)))
    else:
        (rows,) = jax.vmap(lambda x: pullback(unravel(x)))(jnp.eye(flat.size))
    return jax.vmap(unravel, 1, -1)(rows.reshape(flat.size, -1)), rest


def _by_columns(solve: Callable[[Array], Any], point: Array, is_bulky: bool) -> tuple[Any, Any]:
    def along(direction: Array) -> tuple[Any, Any]:
        return jax.jvp(solve, (point,), (direction,), has_aux=True)[1:]

    columns, size = jax.vmap(along, out_axes=(-1, None), axis_name=DIRECTIONS), point.size
    if not is_bulky or size <= _BULKY_DIRECTIONS:
        return columns(jnp.eye(size))
    rows = jnp.eye(size + -size % _BULKY_DIRECTIONS, size)
    parts, rest = jax.lax.map(columns, rows.reshape(-1, _BULKY_DIRECTIONS, size))
    joined = jax.tree.map(lambda x: jnp.concatenate(x, axis=-1)[..., :size], parts)
    return joined, jax.tree.map(lambda x: x[0], rest)

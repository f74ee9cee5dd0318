"""Escalation: try the cheapest method first, and a dearer one only for the points that it misses.

With concrete numbers, a later stage is compiled only when it is needed. Under a transformation all
stages are compiled, and each scenario of a batch still runs only those that it needs.

Plain `vmap` would run every stage for every scenario, and hold all their arrays at once. So a batch
goes a block at a time, and each stage finds its own Jacobian within the block. The derivative is
that Jacobian times the tangent, which works in either mode and to any order.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import zero_from_primal
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxrisk._core.arrays import either
from jaxrisk._core.checks import Status
from jaxrisk._jax.batches import blockwise
from jaxrisk._jax.compiling import quick_jit
from jaxrisk._jax.jacobians import moving_tangents
from jaxrisk._jax.tracers import Layout, distinct_arrays, in_any_member, is_traced

_DIRECTIONS = 8  # Rows or columns of a Jacobian that are found at once.


class Attempt(NamedTuple):
    """What a stage found. Every array has a leading axis of points."""

    value: Float[Array, " point"]
    notes: Any  # Anything else, such as error estimates. It has no derivative.
    status: Status
    retry: Bool[Array, " point"]  # It failed, and a later stage may succeed.


class Stage(Protocol):
    """A hashable function of what all points share, and of the points."""

    @property
    def block(self) -> int:
        """How many scenarios to solve at once. With one, `lax.cond` runs only one branch."""
        ...

    @property
    def is_pointwise(self) -> bool:
        """Whether points share so little work that each counts as a scenario of its own."""
        ...

    def __call__(self, shared: Any, points: Any, /) -> Attempt: ...


def escalate(
    stages: Sequence[Stage], shared: Any, points: Any
) -> tuple[Attempt, Int[Array, " point"]]:
    """For each point, the first attempt that needs no retry or else the last, and its stage.

    `points` is a pytree of vectors. A point's value must not depend on the other points.
    """
    arrays, layout = distinct_arrays(shared)
    vectors, structure = jax.tree.flatten(points)
    program = _Program(layout, structure, len(arrays), ())
    value, rest = _differentiable(tuple(stages), program)([*arrays, *vectors])
    return Attempt(value, *rest[:-1]), rest[-1]


def with_gradient(stages: Sequence[Stage], x: Any, rest: Any) -> tuple[Attempt, Array]:
    """For stages that share `(x, *rest)` and have one point, also the derivative in the vector x.

    It is what `jax.grad` would give, without tracing anything again on each call.
    """
    arrays, layout = distinct_arrays((x, *rest))
    program = _Program(layout, jax.tree.structure(0), len(arrays), ((0,),))
    (value, jacobian), found = _climb(tuple(stages), program, [*arrays, np.zeros(1)])  # pyright: ignore
    return Attempt(value, *found[:-1]), jacobian[0]


@dataclasses.dataclass(frozen=True)
class _Program:
    """How a flat list of arrays is read, and in which of them Jacobians are taken."""

    layout: Layout
    points: Any
    shared: int  # The arrays that come before those of the points.
    orders: tuple[tuple[int, ...], ...]


_Found = tuple[Any, tuple[Any, ...]]  # The value with its Jacobians, and all the rest.


def _climb(stages: tuple[Stage, ...], program: _Program, arrays: list[Array]) -> _Found:
    found = _first(stages[0], program, arrays)
    for number, stage in enumerate(stages[1:], start=1):
        retry = found[1][2]
        if is_traced(retry):
            retry = in_any_member(retry)  # Under `vmap` alone, this is concrete.
        if not is_traced(retry) and not np.any(retry):
            break
        found = _retried(stage, number, program, arrays, found)
    return found


def _differentiable(
    stages: tuple[Stage, ...], program: _Program
) -> Callable[[list[Array]], _Found]:
    solve = jax.custom_jvp(lambda arrays: _climb(stages, program, arrays))

    @functools.partial(solve.defjvp, symbolic_zeros=True)
    def rule(primals: tuple[list[Array]], tangents: tuple[list[Any]]) -> tuple[_Found, _Found]:
        moving = moving_tangents(tangents[0])
        further = dataclasses.replace(program, orders=(*program.orders, tuple(moving)))
        (value, jacobian), rest = _differentiable(stages, further)(primals[0])
        still = jax.tree.map(lambda x: zero_from_primal(x, symbolic_zeros=True), rest)
        return (value, rest), (_times(program.shared, jacobian, moving), still)

    return solve


@functools.partial(jax.jit, static_argnums=0)
def _times(shared: int, jacobian: Any, tangents: dict[int, Array]) -> Any:
    def product(columns: dict[int, Array]) -> Array:
        total = jnp.zeros(())
        for index, tangent in tangents.items():
            column = columns[index]
            if index < shared:
                total += jnp.sum(column * tangent, tuple(range(-tangent.ndim, 0)))
            else:
                total += column * tangent.reshape(-1, *[1] * (column.ndim - 1))
        return total

    def is_innermost(x: Any) -> bool:
        return isinstance(x, _Columns) and not any(isinstance(y, _Columns) for y in x.values())

    return jax.tree.map(product, jacobian, is_leaf=is_innermost)


@jax.tree_util.register_pytree_node_class
class _Columns(dict[int, Array]):
    """The Jacobian of one array, by the index of the input. The input's axes come last."""

    def tree_flatten(self) -> tuple[Any, Any]:
        return tuple(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, indices: Any, columns: Any) -> "_Columns":
        return cls(zip(indices, columns, strict=True))


@functools.partial(quick_jit, static_argnums=(0, 1))
def _first(stage: Stage, program: _Program, arrays: list[Array]) -> _Found:
    solve = functools.partial(_derived, stage, program)
    value, rest = _spread(stage, program, solve, arrays)
    return value, (*rest, jnp.zeros(rest[2].shape, int))


@functools.partial(quick_jit, static_argnums=(0, 1, 2))
def _retried(
    stage: Stage, number: int, program: _Program, arrays: list[Array], earlier: _Found
) -> _Found:
    def if_wanted(arrays: list[Array]) -> _Found:
        solve = functools.partial(_derived, stage, program)
        return _or_zeros(arrays[-1].any(), solve, arrays[:-1])

    def for_each(arrays: list[Array]) -> _Found:
        return _spread(stage, program, if_wanted, arrays)

    old_value, (old_notes, old_status, wanted, used) = earlier
    value, (notes, status, retry) = _or_zeros(in_any_member(wanted), for_each, [*arrays, wanted])
    value, notes = either(wanted, (value, notes), (old_value, old_notes))
    status = old_status.replaced(wanted, status)
    return value, (notes, status, wanted & retry, jnp.where(wanted, number, used))


def _or_zeros(is_wanted: Array, solve: Callable[..., _Found], arrays: list[Array]) -> _Found:
    solve = jax.jit(solve)  # Traced once, for its shapes and for the branch.
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, arrays))
    return jax.lax.cond(is_wanted, solve, lambda _: zeros, arrays)


def _spread(
    stage: Stage, program: _Program, solve: Callable[..., _Found], arrays: list[Array]
) -> _Found:
    solve = blockwise(solve, stage.block)
    shared, points = arrays[: program.shared], arrays[program.shared :]
    if not stage.is_pointwise or points[0].size == 1:
        return solve(arrays)
    found = jax.vmap(lambda point: solve([*shared, *point]))([x[:, None] for x in points])
    return jax.tree.map(lambda x: x[:, 0], found)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _derived(stage: Stage, program: _Program, arrays: list[Array]) -> _Found:
    if not program.orders:
        shared, points = arrays[: program.shared], arrays[program.shared :]
        value, *rest = stage(program.layout(shared), program.points.unflatten(points))
        return value, jax.lax.stop_gradient(tuple(rest))
    *lower, moving = program.orders
    simpler = dataclasses.replace(program, orders=tuple(lower))

    def moved(shifts: dict[int, Array]) -> _Found:
        inputs = [x + shifts[i] if i in shifts else x for i, x in enumerate(arrays)]
        return _derived(stage, simpler, inputs)

    # A value depends on its own point alone, so one shift of all the points serves for each.
    zeros = {i: jnp.zeros_like(arrays[i], shape=None if i < program.shared else ()) for i in moving}
    value, jacobian, rest = _with_jacobian(moved, zeros)
    return (value, jacobian), rest


def _with_jacobian(function: Callable[..., _Found], point: dict[int, Array]) -> tuple[Any, ...]:
    """By rows or by columns, whichever are fewer."""
    start, unravel = ravel_pytree(point)
    shapes = jax.eval_shape(function, point)[0]
    size = sum(x.size for x in jax.tree.leaves(shapes))

    def flat(x: Array) -> tuple[Array, _Found]:
        found = function(unravel(x))
        return ravel_pytree(found[0])[0], found

    if size == 1 or size < start.size:
        _, pullback, (value, rest) = jax.vjp(flat, start, has_aux=True)
        (matrix,) = _along_axes(pullback, size)
    else:
        _, pushforward, (value, rest) = jax.linearize(flat, start, has_aux=True)
        matrix = _along_axes(pushforward, start.size).T

    def columns(leaf: Array, rows: Array) -> _Columns:
        parts = jax.vmap(unravel)(rows.reshape(-1, start.size))
        return _Columns({i: x.reshape(leaf.shape + x.shape[1:]) for i, x in parts.items()})

    by_leaf = jax.vmap(ravel_pytree(value)[1], 1, -1)(matrix)
    return value, jax.tree.map(columns, value, by_leaf), rest


def _along_axes(linear: Callable[[Array], Any], size: int) -> Any:
    if size == 1:
        return jax.tree.map(lambda x: x[None], linear(jnp.ones(1)))
    along = jax.vmap(lambda index: linear((jnp.arange(size) == index).astype(float)))
    if size <= _DIRECTIONS:
        return along(jnp.arange(size))
    parts = jax.lax.map(along, jnp.arange(size + -size % _DIRECTIONS).reshape(-1, _DIRECTIONS))
    return jax.tree.map(lambda x: x.reshape(-1, x.shape[-1])[:size], parts)

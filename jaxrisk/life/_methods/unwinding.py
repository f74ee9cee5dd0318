"""The reverse pass through a `stepping.March`, for a block of solves.

The march is run again, with a record of its last turns, and those are pulled back one by one. If
there were more turns than the record holds, it is run again up to where the record began.

Steps must be short enough for the derivatives too, which a step size controller does not see. So
the march carries two derivatives along, in directions that move every differentiated number.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxrisk._core.arrays import either
from jaxrisk._jax.batches import WIDE
from jaxrisk._jax.jacobians import along_directions, replaced
from jaxrisk.life._methods.reverse import Block
from jaxrisk.life._methods.stepping import MAX_STEPS, March, Note, Progress

# From `wide` and a function's arguments to its march, and to what makes its result of the end.
Plan = Callable[..., tuple[March, Callable[[Progress], Any]]]
Numbers = dict[int, Array]
Pulled = tuple[Numbers, Progress]  # The cotangents of the numbers, and of a state's floats.

_RECORDED = 2**17  # Turns of all members together.
_LONGEST_RECORD = 2048


class _Sweep(NamedTuple):
    turns: Array
    progress: Progress
    tangent: Progress
    record: tuple[Progress, Note]  # A ring, by the number of the turn.
    spare: Progress  # From where each member last kept a step.


def unwind(plan: Plan, block: Block, cotangents: Any) -> Numbers:
    """A `reverse.PullBack`. It gives NaN if the derivative keeps a march from finishing."""

    def for_all(use: Callable[..., Any]) -> Callable[..., Any]:
        def one(leaves: list[Array], states: Any) -> Any:
            return use(*plan(block.size >= WIDE, *block.rebuild(leaves)), *states)

        mapped = jax.vmap(one, (block.axes, 0), axis_size=block.size)
        return lambda numbers, *states: mapped(replaced(block.leaves, numbers), states)

    begin = for_all(lambda march, _: march.first())
    turn = for_all(lambda march, _, old: march.turn(old))
    retrace = for_all(lambda march, _, *noted: march.retrace(*noted))
    conclude = for_all(lambda _, conclude, end: conclude(end))

    numbers = {place: block.leaves[place] for place in block.places}
    probe = {place: _directions(x, place, block.axes[place]) for place, x in numbers.items()}
    length = min(_RECORDED // block.size, _LONGEST_RECORD)
    first, first_tangent, _ = _push(lambda x, _: (begin(x), None), numbers, probe, None, None)

    def advance(old: _Sweep) -> _Sweep:
        new, tangent, note = _push(turn, numbers, probe, old.progress, old.tangent)
        write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=old.turns % length)
        record = jax.tree.map(functools.partial(write, axis=0), old.record, (old.progress, note))
        spare = either(note.stepped, old.progress, old.spare)
        return _Sweep(old.turns + 1, new, tangent, record, spare)

    def unwind_record(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        stop, record, spare, pulled = carry
        turns, end, _, record, spare = jax.lax.while_loop(
            lambda sweep: sweep.progress.running.any() & (sweep.turns < stop),
            advance,
            _Sweep(jnp.zeros_like(stop), first, first_tangent, record, spare),
        )

        def from_result() -> tuple[Array, Pulled]:
            gained, later = _pull(conclude, numbers, end, cotangents)
            lost = jnp.where(first.running & ~end.finished, jnp.nan, 0.0)
            for place, x in gained.items():
                own = block.axes[place] is not None
                gained[place] = (x.T + (lost if own else lost.sum()).astype(x.dtype)).T
            return jnp.where(end.finished, end.steps, 0).max().astype(stop.dtype), (gained, later)

        needed, pulled = jax.lax.cond(stop == never, from_result, lambda: (turns, pulled))

        def back(done: Array, pulled: Pulled) -> Pulled:
            old, note = jax.tree.map(lambda x: x[(needed - 1 - done) % length], record)
            return _pull_turn(block, lambda *x: retrace(*x, note, spare), numbers, old, pulled)

        oldest = jnp.maximum(turns - length, 0)
        pulled = jax.lax.fori_loop(0, needed - oldest, back, pulled)
        return jnp.minimum(oldest, needed), record, spare, pulled

    never, flags = jnp.asarray(2 * MAX_STEPS), Note(*[first.running] * len(Note._fields))
    blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), (first, flags))
    start = never, blank, first, jax.tree.map(jnp.zeros_like, (numbers, _floats(first)))
    total, of_first = jax.lax.while_loop(lambda carry: carry[0] > 0, unwind_record, start)[3]
    gained, _ = _pull(lambda x, _: begin(x), numbers, None, of_first)
    return jax.tree.map(jnp.add, total, gained)


def _directions(leaf: Array, seed: int, axis: int | None) -> Array:
    """One moves each number by about its size, so that no unit outweighs another. The other moves
    it by about one, so that none is too small to see. Unrelated shares let no errors cancel."""
    shares = np.random.default_rng(seed).uniform(0.5, 1.5, leaf.shape[axis is not None :])
    sizes = jnp.where(jnp.isfinite(leaf) & (leaf != 0), jnp.abs(leaf), 1.0)
    return (jnp.stack([sizes, jnp.ones_like(sizes)]) * shares).astype(leaf.dtype)


def _floats(tree: Any) -> Any:
    return eqx.filter(tree, eqx.is_inexact_array)


def _push(
    function: Callable[..., Any], numbers: Numbers, probe: Numbers, state: Any, tangent: Any
) -> tuple[Progress, Progress, Any]:
    """The next state, its tangents, and the note. An undefined one does not hide the rest."""

    def of_floats(numbers: Numbers, floats: Any) -> tuple[Any, Any]:
        new, note = function(numbers, eqx.combine(floats, state))
        return _floats(new), (new, note)

    primals = numbers, _floats(state)
    _, tangent, (new, note) = along_directions(of_floats, primals, (probe, tangent))
    return new, jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0.0), tangent), note


def _in_floats(function: Callable[..., Any], state: Any) -> Callable[[Numbers, Any], Any]:
    return lambda numbers, floats: _floats(function(numbers, eqx.combine(floats, state)))


def _pull(function: Callable[..., Any], numbers: Numbers, state: Any, cotangent: Any) -> Pulled:
    return jax.vjp(_in_floats(function, state), numbers, _floats(state))[1](cotangent)


def _pull_turn(
    block: Block, turn: Callable[..., Progress], numbers: Numbers, old: Progress, pulled: Pulled
) -> Pulled:
    """Reverse mode spreads the NaN of a branch that `where` does not take, such as an amount before
    its start. Forward mode does not, so it does the turn again if a new NaN appears."""

    def added(gained: Numbers, earlier: Progress) -> Pulled:
        return jax.tree.map(jnp.add, pulled[0], gained), earlier

    found = added(*_pull(turn, numbers, old, pulled[1]))
    is_new = jax.tree.map(lambda x, y: (jnp.isnan(x) & ~jnp.isnan(y)).any(), found, pulled)
    return jax.lax.cond(
        jnp.stack(jax.tree.leaves(is_new)).any(),
        lambda: added(*_pull_by_forward_mode(block, turn, numbers, old, pulled[1])),
        lambda: found,
    )


def _pull_by_forward_mode(
    block: Block, turn: Callable[..., Progress], numbers: Numbers, old: Progress, cotangent: Any
) -> Pulled:
    point = numbers, _floats(old)
    own = {i: x if block.axes[i] is None else x[0] for i, x in numbers.items()}
    flat, unravel = ravel_pytree((own, jax.tree.map(lambda x: x[0], point[1])))

    def along(place: Array) -> Array:
        unit = unravel((jnp.arange(flat.size) == place).astype(flat.dtype))
        moved = jax.jvp(_in_floats(turn, old), point, jax.tree.map(jnp.full_like, point, unit))[1]
        terms = jax.tree.map(lambda x, y: jnp.where(x == 0, 0.0, x * y), moved, cotangent)
        return jnp.hstack([x.reshape(block.size, -1) for x in jax.tree.leaves(terms)]).sum(axis=1)

    gained, earlier = jax.vmap(unravel, 1)(jax.lax.map(along, jnp.arange(flat.size)))
    return {i: x.sum(0) if block.axes[i] is None else x for i, x in gained.items()}, earlier

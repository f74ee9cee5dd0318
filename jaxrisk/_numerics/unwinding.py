"""The reverse pass through a `stepping.March`, for a block of solves.

The march is run again, with a record of its last turns, and those are pulled back one by one. If
there were more turns than the record holds, it is run again up to where the record began.

Steps must be short enough for the derivatives too, which a step size controller does not see. So
the march carries one derivative along, in a direction that moves every differentiated number.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._numerics.arrays import either
from jaxrisk._numerics.batches import WIDE
from jaxrisk._numerics.forward import along_one_direction, replaced
from jaxrisk._numerics.reverse import Block
from jaxrisk._numerics.stepping import MAX_STEPS, March, Note, Progress

# From `wide` and a function's arguments to its march, and to what makes its result of the end.
Plan = Callable[..., tuple[March, Callable[[Progress], Any]]]
Numbers = dict[int, Array]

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
    probe = {place: _direction(x, place, block.axes[place]) for place, x in numbers.items()}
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
        sweep = jax.lax.while_loop(
            lambda sweep: sweep.progress.running.any() & (sweep.turns < stop),
            advance,
            _Sweep(jnp.zeros_like(stop), first, first_tangent, record, spare),
        )

        def from_result() -> tuple[Numbers, Progress]:
            lost = first.running & ~sweep.progress.finished
            seeds = jax.tree.map(lambda x: either(lost, x * jnp.nan, x), cotangents)
            return _pull(conclude, numbers, sweep.progress, seeds)

        def back(done: Array, pulled: tuple[Numbers, Progress]) -> tuple[Numbers, Progress]:
            slot = (sweep.turns - 1 - done) % length
            old, note = jax.tree.map(lambda x: x[slot], sweep.record)
            gained, later = _pull(retrace, numbers, old, pulled[1], note, sweep.spare)
            return jax.tree.map(jnp.add, pulled[0], gained), later

        pulled = jax.lax.cond(stop == never, from_result, lambda: pulled)
        pulled = jax.lax.fori_loop(0, jnp.minimum(sweep.turns, length), back, pulled)
        return sweep.turns - length, sweep.record, sweep.spare, pulled

    never, flags = jnp.asarray(2 * MAX_STEPS), Note(*[first.running] * len(Note._fields))
    blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), (first, flags))
    start = never, blank, first, jax.tree.map(jnp.zeros_like, (numbers, first_tangent))
    total, of_first = jax.lax.while_loop(lambda carry: carry[0] > 0, unwind_record, start)[3]
    gained, _ = _pull(lambda x, _: begin(x), numbers, None, of_first)
    return jax.tree.map(jnp.add, total, gained)


def _direction(leaf: Array, seed: int, axis: int | None) -> Array:
    """Unrelated shares of each number, so that no unit outweighs another and no errors cancel."""
    shares = np.random.default_rng(seed).uniform(0.5, 1.5, leaf.shape[axis is not None :])
    return shares * jnp.where(jnp.isfinite(leaf) & (leaf != 0), jnp.abs(leaf), 1.0)


def _push(
    function: Callable[..., Any], numbers: Numbers, probe: Numbers, state: Any, tangent: Any
) -> tuple[Progress, Progress, Any]:
    """The next state, its tangent, and the note. An undefined derivative does not hide the rest."""
    floats, rest = eqx.partition(state, eqx.is_inexact_array)

    def of_floats(numbers: Numbers, floats: Any) -> tuple[Any, Any]:
        new, note = function(numbers, eqx.combine(floats, rest))
        floats, others = eqx.partition(new, eqx.is_inexact_array)
        return floats, (others, note)

    floats, tangent, (others, note) = along_one_direction(
        lambda: jax.jvp(of_floats, (numbers, floats), (probe, tangent), has_aux=True)
    )
    tangent = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0.0), tangent)
    return eqx.combine(floats, others), tangent, note


def _pull(
    function: Callable[..., Any], numbers: Numbers, state: Any, cotangent: Any, *args: Any
) -> tuple[Numbers, Progress]:
    floats, rest = eqx.partition(state, eqx.is_inexact_array)

    def of_floats(numbers: Numbers, floats: Any) -> Any:
        return eqx.filter(function(numbers, eqx.combine(floats, rest), *args), eqx.is_inexact_array)

    return jax.vjp(of_floats, numbers, floats)[1](cotangent)

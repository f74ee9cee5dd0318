"""The atoms of paths with several transitions, all made where the gain is flat.

There may be exponentially many. A list of the heaviest is carried forward, and those that
meet are merged. What it drops is not lost: it stays in the remainder of the law.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._jax.tracers import in_any_member
from jaxrisk.life._present_value.outcomes import WEIGHTS, Atoms, Table
from jaxrisk.life._present_value.panels import NODES, TO_LEGENDRE, Graph, repeat, row

_ROOM = 4096
_MOST_MERGES = 10_000
_NEGLIGIBLE = 1e-11
_LAST_TERM = 1e-9
_PLACE_BITS, _VALUE_BITS = 20, 33  # Of a key. The other ten hold the state and the count of moves.


class Listed(NamedTuple):
    atoms: Atoms
    missed: Array  # A bound on the mass of the atoms left out.
    heaviest: Array  # Of those.
    lowest: Array  # The mass of those that may end at the least possible value.
    error: Array


class _Paths(NamedTuple):
    state: Array
    moves: Array  # None, one, or more.
    value: Array
    doubt: Array
    mass: Array
    term: Array  # Of the series that is being added to the mass.


class _Progress(NamedTuple):
    paths: _Paths
    dropped: Array  # The three bounds of `Listed`.


def long_atoms(graph: Graph, table: Table) -> Listed:
    panels = table.panels
    # A closed state is emptied in an instant. What enters it later is dropped.
    late = panels.closed & ~panels.instant[:, None]
    hazard = jnp.where(late[:, None, graph.sources], 0.0, panels.hazard)
    mean, lean = WEIGHTS @ hazard, (WEIGHTS * (NODES - 0.5)) @ hazard
    flat = table.flat & (mean > 0)
    pace = jax.lax.stop_gradient((mean @ graph.leaving).max(1))
    ever = flat.any(0)
    second = (ever @ graph.leaving > 0)[graph.targets]
    needed = jnp.any(ever & second & (graph.sources == graph.first))
    # How far below its value a path in each state can still end, from the start of each panel.
    spare = WEIGHTS @ (panels.rate - panels.rate.min(2, keepdims=True))
    spare = jax.lax.cumsum(spare + panels.due - panels.due.min(1, keepdims=True), reverse=True)
    lowest = jax.lax.stop_gradient(spare - spare[0, graph.first] + 2 * table.tie)
    affordable = jnp.sum(flat.any(1) * (8 + 4 * pace + 8 * jnp.sqrt(pace))) <= _MOST_MERGES

    def cross(place: Array, carry: tuple[_Progress, Array]) -> tuple[_Progress, Array]:
        (old, error), own = carry, row((mean, lean, flat), place)
        held = jax.ops.segment_sum(old.paths.mass, old.paths.state, graph.size)
        busy = jnp.any(own[2] & (held[graph.sources] > _NEGLIGIBLE))

        def spread() -> _Progress:
            # Two steps at constant hazards, which together have order four.
            def half(k: Array, old: _Progress) -> _Progress:
                hazards = own[0] / 2 + (4 * k - 2) * own[1]
                return _advance(graph, table, place, hazards, own[2], lowest[place], old)

            return jax.lax.fori_loop(0, 2, half, old)

        def decay() -> _Progress:
            kept = jnp.exp(-own[0] @ graph.leaving)[old.paths.state]
            return old._replace(paths=old.paths._replace(mass=old.paths.mass * kept))

        new = jax.lax.cond(in_any_member(busy), spread, decay)
        mass = jnp.where(late[place, new.paths.state], 0.0, new.paths.mass)
        bends = jnp.abs(TO_LEGENDRE[1:3] @ hazard[place]) @ graph.leaving @ held
        size = jnp.minimum(pace[place], 2.0)
        error += busy * (size * (bends[0] * size + bends[1]) / 200 + 2 * _LAST_TERM)
        return new._replace(paths=new.paths._replace(mass=mass)), error

    zeros, zero = jnp.zeros(_ROOM), jnp.zeros(())
    states, moves = jnp.full(_ROOM, graph.first, int), jnp.zeros(_ROOM, int)
    first = _Progress(_Paths(states, moves, zeros, zeros, zeros.at[0].set(1), zeros), jnp.zeros(3))
    count = jnp.where(needed & affordable, table.length, 0)
    (paths, dropped), error = repeat(count, cross, (first, zero))
    masses = jnp.where((paths.moves > 1) & (count > 0), paths.mass, 0.0)
    unknown = jnp.where(needed & ~affordable, 1.0, 0.0)
    (missed, heaviest, low), error = jax.lax.stop_gradient((dropped + unknown, error))
    atoms = Atoms(table.base + paths.value, masses, paths.doubt)
    return Listed(atoms, missed, heaviest, low, error)


def _advance(
    graph: Graph,
    table: Table,
    place: Array,
    hazards: Array,
    flat: Array,
    lowest: Array,
    old: _Progress,
) -> _Progress:
    """The list after constant `hazards`, by uniformisation. Only `flat` moves stay in it."""
    exits = hazards @ graph.leaving
    pace = jax.lax.stop_gradient(jnp.abs(exits).max() + 1e-6)
    choices = [np.nonzero(graph.sources == state)[0] for state in range(graph.size)]
    widest = max(map(len, choices))
    options = np.stack([np.pad(x, (0, widest - len(x)), constant_values=-1) for x in choices], 1)
    chances = jnp.append(jnp.where(flat, hazards / pace, 0.0), 0.0)

    def advance(
        carry: tuple[Array, Array, Array, _Progress],
    ) -> tuple[Array, Array, Array, _Progress]:
        count, weight, tail, (paths, (missed, heaviest, low)) = carry
        move = jnp.asarray(options)[:, paths.state]
        moved = _Paths(
            state=jnp.asarray(graph.targets)[move],
            moves=jnp.broadcast_to(jnp.minimum(paths.moves + 1, 2), move.shape),
            value=paths.value + table.level[place, move],
            doubt=paths.doubt + table.tilt[place, move],
            mass=jnp.zeros(move.shape),
            term=paths.term * chances[move],
        )
        stayed = paths._replace(term=paths.term * (1 - exits / pace)[paths.state])
        paths, lost = _merge(table, jax.tree.map(jnp.append, stayed, moved), tail)
        weight *= pace / (count + 1)
        paths = paths._replace(mass=paths.mass + weight * paths.term)
        low += jnp.sum(jnp.where(lost.value <= lowest[lost.state], lost.mass, 0.0))
        dropped = missed + lost.mass.sum(), jnp.maximum(heaviest, lost.mass.max()), low
        new = _Progress(paths, jnp.stack(dropped))
        return count + 1, weight, tail - weight, new

    none = jnp.exp(-pace)
    paths = old.paths._replace(mass=none * old.paths.mass, term=old.paths.mass)
    first = jnp.zeros(()), none, -jnp.expm1(-pace), old._replace(paths=paths)
    _, _, tail, new = jax.lax.while_loop(lambda x: x[2] > _LAST_TERM, advance, first)
    return new._replace(paths=new.paths._replace(mass=new.paths.mass + tail * new.paths.term))


def _merge(table: Table, paths: _Paths, tail: Array) -> tuple[_Paths, _Paths]:
    """The heaviest paths once those that meet are one, and the others with their weights.

    A key carries its own place, since one array of integers sorts much faster than a pair.
    """
    size = len(paths.mass)
    places, low_bits = jnp.arange(size), 2**_PLACE_BITS - 1
    weight = jax.lax.stop_gradient(jnp.abs(paths.mass) + tail * jnp.abs(paths.term))
    step = jnp.where(weight > 0, jnp.round(paths.value / table.tie), 0).astype(int)
    kind = jnp.where(weight > 0, 1 + 3 * paths.state + paths.moves, 0)
    keys = (kind << _VALUE_BITS | step % 2**_VALUE_BITS) << _PLACE_BITS | places
    order = jax.lax.sort(keys, is_stable=False) & low_bits
    paths, weight, step, kind = row((paths, weight, step, kind), order)
    starts = (jnp.diff(step, prepend=0) != 0) | (jnp.diff(kind, prepend=-1) != 0)
    leader = jax.lax.cummax(jnp.where(starts, places, 0))
    doubt = paths.doubt + table.moved(paths.value - paths.value[leader])
    summed = jnp.stack([jnp.where(weight > 0, doubt, 0.0), paths.mass, paths.term, weight], 1)
    summed = jax.ops.segment_sum(summed, leader, size, indices_are_sorted=True)
    weight = jax.lax.stop_gradient(summed[:, 3])
    bits = jax.lax.bitcast_convert_type(weight.astype(jnp.float32), jnp.int32).astype(int)
    order = jax.lax.sort(bits << _PLACE_BITS | places, is_stable=False) & low_bits
    kept, lost = order[-_ROOM:], row(paths._replace(mass=weight), order[:-_ROOM])
    return _Paths(*row(paths[:3], kept), *summed[kept, :3].T), lost

"""What each transition does to the present value, and the exact law of paths with at most one.

Let B_j(t) be the discounted payments from t on of a life that stays in j. The present value is
B(0) of the first state, plus g_jk(t) = v(t) b_jk(t) + B_k(t) - B_j(t) for each transition. So
annuities and discounting reduce to sums on transitions. Where g is flat it makes an atom.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrisk._core.arrays import divide
from jaxrisk._jax.tangents import doubt
from jaxrisk._numerics.polynomials import gauss, radau
from jaxrisk._numerics.time.exponential import expm1
from jaxrisk.life._model.calendars import TIE
from jaxrisk.life._present_value.panels import (
    NODES,
    STAGES,
    TO_LEGENDRE,
    Graph,
    Mesh,
    repeat,
    row,
    where,
)

WEIGHTS = radau(STAGES)[1][-1]
TO_POWERS = np.linalg.inv(np.vander(2 * NODES - 1))  # Of a variable from -1 to 1 on the panel.

_CERTAIN = 36.0  # As a hazard over one panel, it leaves nobody.
_SAME = 1e-10  # Values closer than this share of the largest are one atom.
_BLOCK = 32


class Outcomes(NamedTuple):
    """Discounted sums, and hazards per width of their panel, at each panel's nodes."""

    hazard: Float[Array, "panel node move"]
    lump: Float[Array, "panel node move"]
    gain: Float[Array, "panel node move"]  # g
    rate: Float[Array, "panel node state"]
    due: Float[Array, "panel state"]
    ahead: Float[Array, "panel node state"]  # The hazard of leaving, from there to the end.
    closed: Bool[Array, "panel state"]
    instant: Bool[Array, " panel"]


class Table(NamedTuple):
    panels: Outcomes
    length: Array
    flat: Bool[Array, "panel move"]
    level: Float[Array, "panel move"]  # The gain where it is flat.
    tilt: Float[Array, "panel move"]  # Zero, with a NaN derivative where it ceases to be flat.
    base: Array  # The present value with no transition.
    scale: Array
    misplaced: Array  # The probability of entering a closed state, which is left a little late.

    @property
    def tie(self) -> Array:
        return _SAME * jax.lax.stop_gradient(self.scale)

    def moved(self, differences: Array) -> Array:
        """Zeros, with a NaN derivative where a difference of values has one beyond rounding."""
        sizes = self.base, self.scale
        return doubt(lambda _, d: ~(abs(d[0]) <= 1e-9 * sum(map(abs, d[1]))), (differences, sizes))


def tabulate(graph: Graph, mesh: Mesh) -> Table:
    sources, targets, integrate = graph.sources, graph.targets, radau(STAGES)[1]

    def visit(place: Array, carry: tuple[Array, ...]) -> tuple[tuple[Array, ...], Outcomes]:
        # Money is carried to the end of the term here, and discounted afterwards.
        (waits, growth, staying, ahead, misplaced), panel = carry, row(mesh.panels, place)
        terms, width = graph.on(panel, NODES)
        closed = terms.certain[-1] @ graph.leaving > 0
        hazard = jnp.where(closed[sources], _CERTAIN * terms.certain, width * terms.force)
        interest = width * integrate @ terms.interest
        # The discount factors from each node to where each kind of claim is settled.
        waits = jnp.where(graph.settles(panel), 1.0, waits) * jnp.exp(-interest[:, None])
        factor = jnp.exp(growth + interest)[:, None]
        lump = factor * (terms.lump + jnp.sum(waits[..., None] * terms.delayed, 1))
        rate, due = factor * terms.rate * width, jnp.exp(growth) * graph.due(panel)
        staying = staying + due + integrate @ rate
        ahead = ahead + integrate @ hazard @ graph.leaving
        if graph.terms.certain:
            misplaced = _misplaced(
                graph, closed, jax.lax.stop_gradient(WEIGHTS @ hazard), misplaced
            )
        gain = lump + staying[:, targets] - staying[:, sources]
        found = Outcomes(hazard, lump, gain, rate, due, ahead, closed, width <= TIE)
        return (waits[-1], growth + interest[-1], staying[-1], ahead[-1], misplaced), found

    def step(done: Array, old: tuple) -> tuple:
        place = mesh.length - 1 - done
        carry, found = visit(place, old[0])
        slot = jnp.where(place >= 0, place, graph.room - 1)
        stored = jax.tree.map(lambda x, new: x.at[slot].set(new), old[1], found)
        return where(place >= 0, carry, old[0]), stored

    zeros = jnp.zeros(graph.size)
    last = jnp.ones(len(graph.terms.delayed)), jnp.zeros(()), zeros, zeros, zeros
    shapes = jax.eval_shape(visit, mesh.length, last)[1]
    blank = jax.tree.map(lambda x: jnp.zeros((graph.room, *x.shape), x.dtype), shapes)
    (_, growth, staying, _, misplaced), found = repeat(mesh.length, step, (last, blank))
    found = jax.tree.map(lambda x: x.at[-1].set(jnp.zeros((), x.dtype)), found)
    discount = jnp.exp(-growth)
    money = {name: discount * getattr(found, name) for name in ("lump", "gain", "rate", "due")}
    found, base = found._replace(**money), discount * staying[graph.first]

    # Through the gain itself, so that the scale has a derivative to measure others against.
    sizes = jnp.abs(jnp.concatenate([found.gain.ravel(), found.lump.ravel(), base[None]]))
    scale = sizes[jnp.argmax(sizes)]
    scale, gain = jnp.where(scale == 0, 1e-100, scale), found.gain
    flat = jnp.abs(gain - gain[:, -1:]).max(1) <= _SAME / 10 * scale
    # A mean by hazard has the right derivative even where the gain ceases to be flat.
    weights = jax.lax.stop_gradient(WEIGHTS[:, None] * found.hazard) + 1e-300
    level = gain[:, -1] + jnp.sum(weights / weights.sum(1)[:, None] * (gain - gain[:, -1:]), 1)
    table = Table(found, mesh.length, flat, level, level, base, scale, misplaced[graph.first])
    return table._replace(tilt=table.moved(gain[:, 0] - gain[:, -1]))


def _misplaced(graph: Graph, closed: Array, hazard: Array, later: Array) -> Array:
    """From each state, the probability of entering a closed one in this panel or `later`."""
    enters = closed[graph.targets] & ~closed[graph.sources]
    moves = jnp.hstack([graph.entering * ~enters[:, None] - graph.leaving, enters[:, None]])
    generator = jnp.pad(graph.leaving.T @ (hazard[:, None] * moves), ((0, 1), (0, 0)))
    return later + (expm1(generator) @ jnp.append(later, 1.0))[:-1]


class Atoms(NamedTuple):
    values: Array
    masses: Array
    doubts: Array  # Zero, with a NaN derivative where the atom would split.


class Short(NamedTuple):
    """The paths with at most one transition: atoms, and polynomials on monotone pieces."""

    atoms: Atoms
    values: Float[Array, "block cell power"]
    densities: Float[Array, "block cell power"]
    turns: Float[Array, "block cell"]
    blocks: Array
    mass: Array
    error: Array

    def beyond(self, x: Array) -> tuple[Array, Array]:
        """P(Y > x) and E (Y - x)⁺ over the paths that make no atom."""

        def add(place: Array, total: Array) -> Array:
            values, densities, turns = row((self.values, self.densities, self.turns), place)
            values = values.at[:, -1].add(-x)
            low, high = jnp.stack([0 * turns - 1, turns]), jnp.stack([turns, 0 * turns + 1])
            root = _crossing(lambda y: evaluate(values, y), low, high)
            for _ in range(2):  # Newton's steps give it two derivatives.
                missed = evaluate(values, root)
                missed -= jax.lax.stop_gradient(missed)
                root -= divide(missed, evaluate(_derivative(values), root))
            starts_above, ends_above = evaluate(values, low) > 0, evaluate(values, high) > 0
            crosses = starts_above != ends_above
            start = jnp.where(starts_above, low, jnp.where(crosses, root, high))
            width = jnp.where(crosses & starts_above, root, high) - start
            nodes, weights = (a[:, None, None] for a in gauss(STAGES))
            points = start + width * nodes
            masses = weights * width / 2 * evaluate(densities, points)
            return total + jnp.stack([masses.sum(), jnp.sum(masses * evaluate(values, points))])

        mass, excess = repeat(self.blocks, add, jnp.zeros(2))
        return mass, excess


def short_paths(graph: Graph, table: Table) -> Short:
    (moves,) = np.nonzero(graph.sources == graph.first)
    panels, first = table.panels, graph.first
    hazard, staying = panels.hazard[..., moves], panels.ahead[..., graph.targets[moves]]
    total, closed = panels.ahead[0, -1, first], panels.closed[:, first, None]
    survival = jnp.exp(jnp.minimum(panels.ahead[..., first, None] - total, 1.0) - staying)
    density = hazard * survival
    at_once = divide(hazard[:, -1], hazard[:, -1].sum(1, keepdims=True)) * survival[:, -1]
    masses = jnp.where(closed, at_once, WEIGHTS @ density)
    atomic = table.flat[:, moves] | closed
    levels = jnp.where(closed, panels.gain[:, -1, moves], table.level[:, moves])
    atoms = Atoms(
        table.base + jnp.append(levels, 0.0),
        jnp.append(jnp.where(atomic, masses, 0.0), jnp.exp(-total)),
        jnp.append(jnp.where(closed, 0.0, table.tilt[:, moves]), 0.0),
    )

    def cells(values: Array) -> Array:
        return values.transpose(0, 2, 1).reshape(len(values) // _BLOCK, -1, STAGES)

    gain, density = cells(panels.gain[..., moves]), cells(jnp.where(atomic[:, None], 0.0, density))
    values = ((gain - gain[..., -1:]) @ TO_POWERS.T).at[..., -1].add(table.base + gain[..., -1])
    slopes = jax.lax.stop_gradient(_derivative(values))
    ends = jnp.ones(values.shape[:2])
    turns = _crossing(lambda y: evaluate(slopes, y), -ends, ends)
    # A cell that turns more than once is not resolved.
    rising = evaluate(slopes, np.linspace(-1, 1, STAGES)[:, None, None]) > 0
    wiggles = jnp.sum(rising[1:] != rising[:-1], 0) > 1
    error = jnp.abs(density @ TO_LEGENDRE[-1]).max(initial=0.0)
    error += jnp.sum(wiggles * (density @ WEIGHTS))
    blocks, mass = -(-table.length // _BLOCK), jnp.sum(density @ WEIGHTS)
    return Short(atoms, values, density @ TO_POWERS.T, turns, blocks, mass, error)


def evaluate(powers: Array, y: Array | np.ndarray | float) -> Array:
    """Polynomials, whose coefficients fall along the last axis."""
    value = powers[..., 0]
    for k in range(1, powers.shape[-1]):
        value = value * y + powers[..., k]
    return value


def _derivative(powers: Array) -> Array:
    return powers[..., :-1] * np.arange(powers.shape[-1] - 1, 0, -1)


def _crossing(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where the function's sign first differs from that at `low`, or `high`. No derivative."""
    before = function(low) > 0

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        return where((function(middle) > 0) == before, (middle, bracket[1]), (bracket[0], middle))

    return jax.lax.stop_gradient(jax.lax.fori_loop(0, 48, halve, (low, high))[1])

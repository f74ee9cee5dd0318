"""The value of one sojourn in a state, by adaptive quadrature along its line of growing duration.

`terms` states the equation. The values W on entering each state are piecewise polynomials in
time that are already known, except on the panel where the line may start.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int

from jaxrisk._core.arrays import divide, stored
from jaxrisk._core.undefined import undefined_derivative
from jaxrisk._jax.tangents import largest_over_tangents
from jaxrisk._numerics.polynomials import gauss, legendre, values_to_legendre
from jaxrisk.life._methods.duration.terms import Renewal
from jaxrisk.life._model.calendars import TIE
from jaxrisk.life._model.timeline import Moment, Sojourn

SLIVER = 2e-9  # Wider than any run of parted ties, and too narrow to matter to a value.
STUCK = -1  # In place of the number of a faulty coefficient.

_EMPTY = 1e-17  # A sojourn with no more weight than this is over.
_STEEP = 1e-4  # After a first step shorter than this, steps are taken in the logarithm.
_SHORTEST = 1e-100  # The second derivative of 1 / duration is still finite here.
_MOST_STEPS = 20_000


class Mesh(NamedTuple):
    """Panels from the end backward. Panel p runs from `edges[p + 1]` to `edges[p]`."""

    edges: Float[Array, " panel"]
    pieces: Int[Array, " panel"]
    dated: Bool[Array, " panel"]  # It ends its piece.
    values: Float[Array, "panel degree unknown column period+1"]  # The last entry is the error.


class Origin(NamedTuple):
    """Where a line starts. `asked` tells a caller's question from a node of the mesh."""

    unknown: Array
    time: Array
    duration: Array
    panel: Array
    asked: Array
    wanted: Array
    width: Array  # A guess at the first step.


class Line(NamedTuple):
    duration: Array
    panel: Array
    weights: Float[Array, " layer"]
    gained: Float[Array, "column period+1"]
    coupling: Float[Array, "degree unknown"]  # The factors of W on the panel of the origin.
    drift: Array  # The error of the weights.
    width: Array
    first_width: Array
    rough: Array  # It met a jump that is on no edge.
    fault: Array
    running: Array


def follow(
    equation: Renewal, mesh: Mesh, origins: Origin, allowed: Float[Array, " column"], drift: Array
) -> Line:
    """A batch of lines to their ends. One step may add `allowed` to the error, and `drift`."""
    degree, unknowns, *shape = mesh.values.shape[1:]

    def begin(origin: Origin) -> Line:
        weights = (jnp.arange(equation.layers) == origin.unknown % equation.layers).astype(float)
        sums = jnp.zeros(shape), jnp.zeros((degree, unknowns)), jnp.zeros(())
        flags = jnp.array(False), jnp.zeros((), int), origin.wanted
        return Line(
            origin.duration, origin.panel, weights, *sums, origin.width, origin.width, *flags
        )

    def advance(carry: tuple[Line, Array]) -> tuple[Line, Array]:
        step = functools.partial(_step, equation, mesh, allowed, drift)
        return jax.vmap(step)(origins, carry[0]), carry[1] + 1

    def unfinished(carry: tuple[Line, Array]) -> Array:
        return carry[0].running.any() & (carry[1] < _MOST_STEPS)

    lines, _ = jax.lax.while_loop(
        unfinished, advance, (jax.vmap(begin)(origins), jnp.zeros((), int))
    )
    return lines._replace(fault=jnp.where(lines.running, STUCK, lines.fault))


class _Place:
    """What holds for a line during its next step, up to `cut`."""

    def __init__(self, equation: Renewal, mesh: Mesh, origin: Origin, line: Line) -> None:
        self.equation, self.origin, self.duration = equation, origin, line.duration
        self.state, self.piece = origin.unknown // equation.layers, mesh.pieces[line.panel]
        self.values, self.left = mesh.values[line.panel], mesh.edges[line.panel + 1]
        self.span = mesh.edges[line.panel] - self.left
        entry_span = mesh.edges[origin.panel] - mesh.edges[origin.panel + 1]
        self.entry_span = jnp.where(origin.asked, jnp.inf, entry_span)
        self.time = origin.time + (line.duration - origin.duration)
        self.marks = equation.agenda.marks(self.piece)
        self.entry_marks = equation.agenda.marks(mesh.pieces[origin.panel])

        self.cut = origin.duration + (mesh.edges[line.panel] - origin.time)
        self.ends_panel, self.forced = jnp.array(True), jnp.array(False)
        if cutting := [edges.durations for edges in equation.edges if edges.cut]:
            ahead = jnp.concatenate([*cutting, jnp.full(1, jnp.inf)])
            ahead = jnp.where(ahead > line.duration, ahead, jnp.inf)
            edge = ahead[jnp.argmin(ahead)]
            self.ends_panel = self.cut <= edge
            self.cut = jnp.where(self.ends_panel, self.cut, edge)
        if equation.limits is not None:
            limit = equation.limits[self.state]
            self.forced = limit <= self.cut + jnp.where(origin.asked, TIE, 0.0)
            self.ends_panel &= ~self.forced
            limit = jnp.where(limit < line.duration, line.duration, limit)
            self.cut = jnp.where(self.forced, limit, self.cut)

    def moment(self, elapsed: Array, side: Array | None = None) -> Moment:
        """`elapsed` into the step. The edges that count as passed are those up to `side`."""
        side = self.duration if side is None else side
        passed = [jnp.sum(edges.durations <= side) for edges in self.equation.edges]
        entered, asked = self.origin.time - self.origin.duration, self.origin.asked
        sojourn = Sojourn(self.duration + elapsed, passed, entered, self.entry_marks, asked)
        return Moment(self.marks, self.time, elapsed, sojourn)

    def basis(self, elapsed: Array) -> Array:
        position = divide(self.time - self.left + elapsed, self.span)
        return legendre(jnp.clip(position, -1, 2), len(self.values))

    def worth(self, moves: Array, paid: Array, basis: Array) -> Array:
        """What weighted moves and payments are worth, with the error that the moves inherit."""
        period = jnp.append(self.equation.periods(self.piece)[0], 0.0)
        factors = basis[..., :, None] * moves[..., None, :]
        return jnp.tensordot(factors, self.values, 2) + paid[..., None] * period


class _Attempt(NamedTuple):
    weights: Array
    gained: Array
    coupling: Array
    errors: Float[Array, " column+1"]  # The last is that of the weights.
    in_tangents: Array
    decayed: Array
    fault: Array


def _attempt(place: _Place, line: Line, width: Array, logarithmic: Array) -> _Attempt:
    nodes, rule = gauss(count := len(place.values))
    # The nodes keep their shares of the step as its ends move, which keeps derivatives tame.
    stretch = stop_gradient(jnp.where(logarithmic, jnp.log1p(divide(width, line.duration)), 1.0))
    grown = jnp.exp(stretch * np.append(nodes, 1))
    elapsed = width * jnp.where(logarithmic, (grown[:-1] - 1) / (grown[-1] - 1), nodes)
    speed = width * jnp.where(logarithmic, stretch * grown[:-1] / (grown[-1] - 1), 1.0)
    elapsed, speed = stored((elapsed, speed))

    rates = jax.vmap(lambda x: place.equation.rates(place.moment(x), place.piece, place.state))(
        elapsed
    )
    # Between tied dates the rates matter only to derivatives, and need not exist.
    sliver = jnp.where(place.entry_span < SLIVER, place.entry_span, place.cut - line.duration)
    excused, absent = (
        (sliver < SLIVER) & (rates.fault.max() > 0),
        undefined_derivative(True, sliver),
    )
    decay, feed, moves, paid = stored(
        [jnp.where(excused, absent, (x.T * speed).T) for x in rates[:-1]]
    )
    decayed = _integrals(count) @ decay
    layers, fed = [], []
    for k, first in enumerate(line.weights):
        fed.append(sum((y[:-1] * feed[:, j, k] for j, y in enumerate(layers)), jnp.zeros(count)))
        added = _integrals(count) @ (jnp.exp(decayed[:-1, k]) * fed[k]) if k else 0.0
        layers.append(jnp.exp(-decayed[:, k]) * (first + added))
    y = stored(jnp.stack(layers, axis=1))
    moves, paid = ((y[:-1, :, None] * x).sum(1) for x in (moves, paid))
    basis = stored(place.basis(elapsed))
    gains = place.worth(moves, paid, basis)
    gained = jnp.tensordot(rule, gains, 1)
    if (wait := place.equation.opening) is not None:
        value, slope = _at_zero(count) @ divide(paid, width)
        missed = wait * (value + divide(slope, width) * wait / 2)
        period = jnp.append(place.equation.periods(place.piece)[0], 0.0)
        gained -= jnp.where(line.duration == 0, missed, 0.0)[:, None] * period

    loss = decay * y[:-1] - jnp.stack(fed, axis=1)
    series = jnp.asarray(values_to_legendre(count)) @ jnp.concatenate(
        [gains[..., :-1].sum(-1), loss, decay * stop_gradient(jnp.abs(line.weights).max())], axis=1
    )
    errors, columns = _quadrature_error(stop_gradient(series)), place.equation.columns
    # What is lost must have left: this catches a decay that is over before the first node.
    unbalanced = jnp.abs(line.weights - y[-1] - rule @ loss).sum()
    drift = errors[columns:].sum() + stop_gradient(unbalanced)
    so_far = jnp.concatenate([line.gained[:, :-1].sum(-1), line.weights, line.weights])
    return _Attempt(
        weights=y[-1],
        gained=gained,
        coupling=(rule[:, None] * basis).T @ moves,
        errors=jnp.append(errors[:columns], drift),
        in_tangents=largest_over_tangents(_tangent_error, (series, so_far)),
        decayed=stop_gradient(jnp.abs(decayed[-1]).max()),
        fault=jnp.where(excused, 0, rates.fault.max()),
    )


def _step(
    equation: Renewal, mesh: Mesh, allowed: Array, drift: Array, origin: Origin, old: Line
) -> Line:
    place = _Place(equation, mesh, origin, old)
    lasts = equation.lasts(place.moment(jnp.zeros(())), place.state)
    arrives = place.cut - old.duration <= old.width
    width = jnp.where(arrives, place.cut - old.duration, old.width)
    size, begun = stop_gradient((jnp.abs(width), old.duration))
    steep = (old.first_width < _STEEP) & (begun > 0)
    tried = _attempt(place, old, width, steep & (size > begun / 2))

    in_values = jnp.max(tried.errors / jnp.append(allowed, drift))
    excess = jnp.maximum(in_values, tried.in_tangents / (30 * drift))
    to_curve, jumps = _to_curve(place, size)
    crosses = to_curve < size
    excess = jnp.where(crosses, 2.0, jnp.where(jumps, 0.0, excess))
    shortest = size <= jnp.maximum(4e-15 * begun, _SHORTEST)
    running = old.running & lasts
    accepted = running & (tried.fault == 0) & ((excess <= 1) | (shortest & jnp.isfinite(excess)))
    fault = jnp.where(running & ~accepted & shortest, STUCK, 0)
    fault = jnp.where(running & (tried.fault > 0) & (size < 1e-3), tried.fault, fault)
    arrives &= accepted

    weights, gained, coupling = tried.weights, tried.gained, tried.coupling
    gained = gained.at[:, -1].add(tried.errors[:-1])
    if equation.limits is not None:
        move, basis = (
            equation.forced(place.moment(width), place.piece, place.state),
            place.basis(width),
        )
        taken = jnp.where(arrives & place.forced, weights, 0.0)
        paid = jnp.where(arrives & place.forced, weights @ move.paid, 0.0)
        gained += place.worth(taken @ move.moves, paid, basis)
        coupling += jnp.outer(basis, taken @ move.moves)
        weights -= taken
    due = arrives & place.ends_panel & mesh.dated[old.panel]
    change, sums = _on_date(place, width)
    booked = (weights @ sums)[:, None] * equation.periods(place.piece)[1]
    gained += jnp.where(due, jnp.pad(booked, ((0, 0), (0, 1))), 0.0)
    weights = jnp.where(due, weights @ change, weights)

    proposal = _next_width(size, begun, excess, tried, accepted, steep)
    proposal = jnp.where(
        arrives & ~(steep & (begun < 1)), jnp.maximum(proposal, old.width), proposal
    )
    proposal = jnp.where(arrives & (size < begun * 1e-3), old.width, proposal)
    proposal = jnp.where(arrives & (begun == 0), old.width, proposal)
    proposal = jnp.where(crosses, to_curve, proposal)
    panel = old.panel - (arrives & place.ends_panel)
    weights = jnp.where(accepted, weights, old.weights)
    # The next panel's lines start from this guess, which must not stay small for no reason.
    ample = accepted & ~arrives & (size < _STEEP) & (excess < 1e-4)
    first_width = jnp.where(accepted, old.first_width * jnp.where(ample, 1e3, 1.0), proposal)
    return Line(
        duration=jnp.where(arrives, place.cut, old.duration + jnp.where(accepted, old.width, 0.0)),
        panel=jnp.maximum(panel, 0),
        weights=weights,
        gained=old.gained + jnp.where(accepted, gained, 0.0),
        coupling=old.coupling + jnp.where(accepted & (old.panel == origin.panel), coupling, 0.0),
        drift=old.drift + jnp.where(accepted, tried.errors[-1], 0.0),
        width=proposal,
        first_width=jnp.where(running & (begun == 0), first_width, old.first_width),
        rough=old.rough | (running & jumps),
        fault=jnp.where(running, fault, old.fault),
        running=running & (fault == 0) & (panel >= 0) & (jnp.abs(weights).max() > _EMPTY),
    )


def _to_curve(place: _Place, size: Array) -> tuple[Array, Array]:
    """How far to step toward a break that is on no edge, and whether this step jumps across one.

    A quadrature rule would miss a break beyond its last node, so the secant method closes in.
    """
    width, jumps = size, jnp.array(False)
    for curve in place.equation.curves:
        ends = jnp.array([SLIVER, size - SLIVER])
        values, (first, last) = stop_gradient(jax.vmap(lambda x, f=curve: f(place.moment(x)))(ends))
        flips = (first * last < 0) & (size > 2 * SLIVER)
        share = jnp.min(jnp.where(flips, first / (first - last), jnp.inf))
        closer = jnp.maximum(0.999 * share * size - 2 * SLIVER, 5 * SLIVER)
        width = jnp.where(size > 6 * SLIVER, jnp.fmin(width, closer), width)
        apart = jnp.abs(values[1] - values[0]) > 1e-6 * (jnp.abs(values).sum() + 0.1)
        jumps |= flips.any() & (size <= 6 * SLIVER) & apart
    return width, jumps


def _on_date(place: _Place, width: Array) -> tuple[Array, Array]:
    """A caller's line may be exactly on an edge at a date. A node's never is."""
    origin, date = place.origin, place.equation.agenda.exact[place.piece]

    def moment(side: float) -> Moment:
        duration = jnp.maximum(place.cut + jnp.where(origin.asked, side * SLIVER, 0.0), 0)
        return place.moment(width, duration)._replace(start=date, elapsed=0.0)

    at_once = origin.asked & (date <= origin.time + TIE)
    return place.equation.on_date(moment(-1), moment(1), place.piece, place.state, at_once)


def _next_width(
    size: Array, begun: Array, excess: Array, tried: _Attempt, accepted: Array, steep: Array
) -> Array:
    factor = jnp.clip(0.85 * jnp.exp(-jnp.log(excess) / 12), 0.2, 4.0)
    factor = jnp.where(jnp.isfinite(excess) & (tried.fault == 0), factor, 0.2)
    factor = jnp.where(accepted, factor, jnp.fmin(factor, 5 / tried.decayed))
    # Toward and away from a pole at zero, it is the logarithm of the duration that takes steps.
    reached = begun + jnp.where(accepted, size, 0.0)
    stretch = jnp.where(
        begun > 0, jnp.log1p(divide(size, begun)) * jnp.minimum(factor, 2), -jnp.log(size) / 4
    )
    away = steep | (accepted & (begun == 0) & (size < _STEEP))
    toward = ~accepted & (begun == 0) & (tried.decayed < 1)
    closer = jnp.maximum(jnp.minimum(size * factor, size * jnp.sqrt(size)), _SHORTEST)
    return jnp.where(away, reached * jnp.expm1(stretch), jnp.where(toward, closer, size * factor))


def _quadrature_error(series: Array) -> Array:
    """Of a Gauss rule, from the integrand's Legendre series: its decay, cautiously continued."""
    size, half = jnp.abs(series), len(series) // 2
    tail, middle = size[-1] + size[-2], size[half] + size[half - 1]
    noise = 1e-14 * (size[0] + size[1])
    return jnp.maximum(tail - noise, 0) * jnp.clip(divide(tail, middle, 1.0) ** 2, 1e-3, 1)


def _tangent_error(values: tuple[Array, Array], tangents: tuple[Array, Array]) -> Array:
    sizes = (jnp.abs(series).max(0) + jnp.abs(so_far) for series, so_far in (values, tangents))
    return jnp.max(_quadrature_error(tangents[0]) / (sum(sizes) + 0.05))


@functools.cache
def _integrals(count: int) -> np.ndarray:
    """From values at the Gauss nodes to the integrals up to each node, and up to one."""
    series = np.polynomial.legendre.legint(values_to_legendre(count), lbnd=-1) / 2
    return np.polynomial.legendre.legval(2 * np.append(gauss(count)[0], 1) - 1, series).T


@functools.cache
def _at_zero(count: int) -> np.ndarray:
    """From values at the Gauss nodes to the value and the slope at zero."""
    k = np.arange(count)
    return (-1.0) ** k * np.stack([k**0, -k * (k + 1)]) @ values_to_legendre(count)

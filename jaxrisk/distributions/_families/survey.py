"""What must be found out about a user's survival function: its breaks, knots and far tail.

Each step is a few whole-array operations or one short loop. XLA compiles every reduction, sort and
scan apart, so their number, and not the size of the arrays, sets the time of a first call.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core.arrays import stored
from jaxrisk._core.functions import Function
from jaxrisk._numerics.breaks import find_breaks
from jaxrisk._numerics.polynomials import gauss
from jaxrisk.distributions._calculus.inversion import first_true
from jaxrisk.distributions._families.positive import HAZARDS

NEAR = 2e-15  # A relative step that is sure to cross a jump.
_PROBES = 2.0 ** np.arange(-150, 151)
_VANISHED = 1e-290
_SHARES = np.append(np.exp(-HAZARDS), 1e-250)  # At the knots, and last in the far tail.
_SPLITS = 36  # The most panels that are halved.
_RESOLVED = 2e-14  # A panel with a smaller relative error is left whole.


class Breaks(NamedTuple):
    points: Array  # 0 where there is none.
    jumps: Array
    end: Array  # Of the support.
    complete: Array


class FarTail(NamedTuple):
    """log P(Z > r * point) = log_value - slope (r - 1) + power log r, for r >= 1."""

    point: Array
    log_value: Array
    slope: Array
    power: Array
    tail_index: Array
    rate: Array


@jax.jit
def typical_value(function: Function) -> Array:
    """The median of the positive values, to a factor of two."""
    values = jax.lax.stop_gradient(function)(_PROBES)
    above = jnp.argmin(values > values[0] / 2)
    return jnp.asarray(_PROBES)[jnp.maximum(above - 1, 0)]


@jax.jit
def evaluate(function: Function, x: Array) -> Array:
    """The function, kept away from zero and from the far tail, where its derivatives are NaN."""
    fixed, typical = jax.lax.stop_gradient(function), typical_value(function)
    start, close, clear = fixed(typical * np.array([1e-100, 1e-14, 1e-5]))
    # A function that starts flat may hide a branch, such as x^-5, that overflows near zero.
    least = typical * jnp.where(start == clear, 1e-5, 1e-100)
    has_slope = (start != clear) & (start - close < 1e-11)
    y = jnp.where(x > least, x, least + jnp.where(has_slope & (x >= 0), x, 0.0))
    alive = (fixed(jax.lax.stop_gradient(y)) > _VANISHED) & (y < 1e140 * typical)
    return jnp.where(alive, function(jnp.where(alive, y, typical / 2)), 0.0)


@jax.jit
def _falls_to(function: Function) -> Array:
    """Where the function has fallen to `_SHARES` of its value at zero."""
    fixed = jax.lax.stop_gradient(function)
    levels = fixed(_PROBES[0]) * _SHARES
    return first_true(lambda x: (x > _PROBES[0]) & ~(fixed(x) > levels), _SHARES.shape)


@eqx.filter_jit
def locate_breaks(function: Function, count: int) -> Breaks:
    grid = typical_value(function) * np.geomspace(1e-12, 1e17, 2000)
    found = find_breaks(lambda x: function.switches(0, x), grid, count + 1)
    points = jnp.where(jnp.isfinite(found), found, 0.0)
    # The search ends on the first float past the break, and the atom may be on the one before.
    earlier = jnp.nextafter(jax.lax.stop_gradient(points), 0.0)
    sides = jnp.stack([points * (1 - NEAR), earlier, points * (1 + NEAR)])
    before, middle, after = stored(evaluate(function, sides))
    points += jax.lax.stop_gradient(jnp.where(2 * middle <= before + after, earlier - points, 0.0))
    end = jnp.where((points > 0) & (after == 0), points, jnp.inf).min()
    points = jnp.where(points <= end, points, 0.0)
    jumps = jnp.where((points > 0) & (before - after > 1e-13 * before), before - after, 0.0)
    return Breaks(points[:-1], jumps[:-1], end, points[-1] == 0)


def _rule_and_error() -> tuple[np.ndarray, np.ndarray]:
    """Nodes in (0, 1), and two columns of weights: for an integral, and for its error.

    The error is the difference from Lobatto's rule on each half. That looks at the ends of a panel,
    where a steep fall can hide from Gauss nodes. It stays just inside, since an end may be a jump.
    """
    legendre = np.polynomial.legendre
    inner = legendre.legroots(legendre.legder(np.eye(12)[-1]))
    points = np.concatenate([[-1 + 1e-6], inner, [1 - 1e-6]])
    fine = np.linalg.solve(legendre.legvander(points, 11).T, np.eye(12)[0]) / 2
    (nodes, weights), halves = gauss(12), np.append(1 + points, 3 + points) / 4
    columns = np.append(weights, np.zeros(24)), np.concatenate([weights, -fine, -fine])
    return np.append(nodes, halves), np.stack(columns, axis=1)


@jax.jit
def mesh(function: Function, kinks: Array) -> tuple[Array, Array]:
    """Knots in order, and the error of the integral between them, relative to the integral.

    They start as quantiles, a geometric ladder and the kinks. The worst panel is then halved until
    none is left unresolved, which for most functions is so at once.
    """
    function, kinks = jax.lax.stop_gradient((function, kinks))
    typical, (nodes, weights) = typical_value(function), _rule_and_error()
    body = jnp.minimum(_falls_to(function)[:-1], 1e17 * typical)
    least, unit = 1e-12 * typical, typical * function(_PROBES[0])
    ladder = least * (jnp.maximum(body[-1], least) / least) ** (np.arange(51) / 51)
    knots = jnp.sort(jnp.concatenate([ladder, jnp.maximum(body, least), kinks]))

    # Edges and errors share one array. Apart, XLA would compile the loop once for each.
    def refine(state: tuple[Array, Array]) -> tuple[Array, Array]:
        edges = state[0][0]
        ends = jnp.append(edges[1:], edges[-1])
        values = evaluate(function, edges[:, None] + (ends - edges)[:, None] * nodes)
        heights, errors = (values @ weights).T
        # Against a bound on the area so far, because that of a heavy tail may have no limit.
        errors = (ends - edges) * jnp.abs(errors) / (jnp.maximum(ends * heights, unit) + 1e-300)
        worst, places = jnp.argmax(errors), np.arange(edges.size)
        goes_on = (errors[worst] > _RESOLVED) & (edges[1] == 0)
        # The knots up to the worst panel move down over a spare zero, to make room for its middle.
        moved = jnp.where(places < worst, ends, (edges + ends) / 2)
        return jnp.stack([jnp.where(goes_on & (places <= worst), moved, edges), errors]), goes_on

    start = jnp.pad(knots[None], [(0, 1), (_SPLITS + 1, 0)]), jnp.asarray(True)
    (edges, errors), _ = jax.lax.while_loop(lambda state: state[1], refine, start)
    return edges, errors.sum()


class Fault(NamedTuple):
    """The first point at which a function leaves [0, 1], or else the first at which it rises."""

    is_outside: Array
    rises: Array
    point: Array
    value: Array
    before: Array


def first_fault(function: Function, knots: Array) -> Fault:
    """Looks at the knots, and at each power of two."""
    x = jnp.append(np.append(_PROBES[0], _PROBES), jnp.where(knots > 0, knots, _PROBES[0]))
    values = jax.lax.stop_gradient(function)(x)
    # Formulas overflow far out, which does no harm once the tail has vanished.
    has_vanished = (values >= 0) & (values < 1e-30)
    end = jnp.argmin(jnp.where(has_vanished, x, jnp.inf))
    values = jnp.where(has_vanished[end] & (x > x[end]) & jnp.isnan(values), 0.0, values)
    rises = (x[1:] > x[:-1]) & (values[1:] > values[:-1] * (1 + 1e-10) + 1e-15)
    kinds = jnp.where((values[1:] >= 0) & (values[1:] <= 1 + 1e-12), rises.astype(float), 2.0)
    at = jnp.argmax(kinds)
    return Fault(kinds[at] == 2, kinds[at] == 1, x[at + 1], values[at + 1], values[at])


def at_extremes(function: Function) -> tuple[Array, Array, float]:
    """The function at the least and the greatest point that is looked at, and that last point."""
    first, last = jax.lax.stop_gradient(function)(_PROBES[[0, -1]])
    return first, jnp.where(jnp.isnan(last), 0.0, last), _PROBES[-1]


@jax.jit
def far_tail(function: Function) -> FarTail:
    """The kind of tail, from four points, each half the next, that end near the last float."""
    point = jnp.minimum(_falls_to(function)[-1], 1e100 * typical_value(function))
    point *= 1 - 1e-9
    values = stored(evaluate(function, point * 0.5 ** np.arange(4)))
    sizes = jax.lax.stop_gradient(jnp.where(values > 0, values, 1.0))
    logs = jnp.log(jnp.where(values > 0, values / sizes, 1.0)) + jnp.log(sizes)
    drops = jnp.diff(logs)  # Over each doubling of x, the farthest first.
    # Under the model, a drop is slope * r / 2 - power * log 2. Two pairs give two slopes.
    slope, nearer = 4 * (drops[0] - drops[1]), 8 * (drops[1] - drops[2])
    is_power = jnp.abs(drops[0] - drops[1]) < 1e-3 * drops[0]
    is_exponential = jnp.abs(slope - nearer) < 2e-3 * slope
    rate = jnp.where(is_exponential, slope / point, jnp.where(slope > nearer, jnp.inf, 0.0))
    rate, slope = jnp.where(is_power, 0.0, rate), jnp.where(is_power, 0.0, slope)
    power = (slope / 2 - drops[0]) / np.log(2)
    # Rounding must not decide whether the moment of a whole-numbered index is finite.
    whole = jnp.abs(jnp.round(power) - power) < 1e-10
    power += jax.lax.stop_gradient(jnp.where(whole, jnp.round(power) - power, 0.0))
    return FarTail(point, logs[0], slope, power, jnp.where(is_power, -power, jnp.inf), rate)

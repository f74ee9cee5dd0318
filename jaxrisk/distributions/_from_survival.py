"""A user's law, with all that solvers need worked out from its survival function."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrisk._numerics.arrays import optional_float, require_count, require_scalar
from jaxrisk._numerics.breaks import find_breaks
from jaxrisk._numerics.checks import Check
from jaxrisk._numerics.functions import Function
from jaxrisk._numerics.polynomials import gauss_panels
from jaxrisk.distributions._atoms import sum_above
from jaxrisk.distributions._families import HAZARDS, graded
from jaxrisk.distributions._inversion import first_true, gaps
from jaxrisk.distributions._law import End, Law
from jaxrisk.distributions._special import boosted

_PROBES = 2.0 ** np.arange(-150, 151)
_VANISHED = 1e-290
_NEAR = 2e-15  # A relative step that is sure to cross a jump.
_ROUNDS, _SPLITS = 12, 3  # Of refining the knots.


class FromSurvival(Law):
    """The law on [0, ∞) with P(Z > x) = function(x).

    Write `function` for one number, with `jax.numpy`, and not as 1 - cdf, which loses the tail.
    Numbers that it closes over are parameters of the law. Its jumps are atoms, as is
    1 - function(0). Jumps and kinks are found, up to `max_breaks` of them.

    The exponent of a power tail (`tail_index`) and the rate of an exponential one (`mgf_bound`)
    are read from the far tail, unless they are given.

    >>> burr = FromSurvival(lambda x: (1 + x**2) ** -1.5)
    >>> print(f"{burr.mean():.4f} {burr.moment(3)}")
    1.0000 inf
    """

    function: Function
    tail_index: Array | None
    mgf_bound: Array | None
    _max_breaks: int = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[[Array], ArrayLike],
        *,
        tail_index: ArrayLike | None = None,
        mgf_bound: ArrayLike | None = None,
        max_breaks: int = 4,
    ) -> None:
        if not callable(function):
            raise ValueError(f"function must be a function of x, not {function!r}.")
        self.function = Function.of(function, "the survival function", 1)
        self.tail_index = optional_float(tail_index, "tail_index")
        self.mgf_bound = optional_float(mgf_bound, "mgf_bound")
        self._max_breaks = require_count(max_breaks, "max_breaks")

    def _checks(self, name: str) -> Iterable[Check]:
        for field, value in [("tail_index", self.tail_index), ("mgf_bound", self.mgf_bound)]:
            if value is not None:
                require_scalar(value, f"{name}.{field}")
                yield Check(value >= 0, f"{name}.{field} is {{0}}; give zero or more.", (value,))
        subject = f"The survival function of {name}"
        knots, error = _mesh(self.function.traced(), self._breaks().points)
        x = jnp.sort(jnp.append(_PROBES, jnp.where(knots > 0, knots, 1.0)))
        values = self.function(x)
        # Formulas overflow far out, which does no harm once the tail has vanished.
        gone = jnp.cumsum((values >= 0) & (values < 1e-30)) > 0
        values = jnp.where(gone & jnp.isnan(values), 0.0, values)
        yield Check(
            (values >= 0) & (values <= 1 + 1e-12),
            f"{subject} is {{0}} at x = {{1}}; it must lie from 0 to 1 for every x above zero.",
            (values, x),
        )
        yield Check(
            values[1:] <= values[:-1] * (1 + 1e-10) + 1e-15,
            f"{subject} rises from {{0}} to {{1}} at x = {{2}}; give P(Z > x), which never rises.",
            (values[:-1], values[1:], x[1:]),
        )
        yield Check(
            values[-1] <= 1e-2 * values[0],
            f"{subject} is still {{0}} at x = {{1}}; it must fall to zero.",
            (values[-1], x[-1]),
        )
        yield Check(
            self._breaks().complete,
            f"{subject} has more than {self._max_breaks} jumps and kinks; raise max_breaks.",
        )
        far = _far_tail(self.function.traced())
        yield Check(
            jnp.isfinite(self._breaks().end) | (far.log_value < -41) | (far.tail_index < 0.2),
            f"{subject} is lost to rounding at x = {{0}}. Write it without 1 - cdf.",
            (far.point,),
        )
        yield Check(
            error <= 1e-9,
            f"{subject} can be integrated only to {{0}}. Write it as a Mixture of smoother laws.",
            (error,),
        )

    def _breaks(self) -> "_Breaks":
        function = self.function.traced()
        if not function.has_switches(0):
            return _Breaks(jnp.zeros(0), jnp.zeros(0), jnp.asarray(jnp.inf), jnp.asarray(True))
        return _find_breaks(function, self._max_breaks)

    def _atoms(self) -> tuple[Array, Array]:
        breaks, start = self._breaks(), _evaluate(self.function.traced(), jnp.zeros(()))
        return jnp.append(breaks.points, 0.0), jnp.append(breaks.jumps, 1 - start)

    def _kinks(self) -> Array:
        return self._breaks().points

    def _beyond(self, x: Array, upper: ArrayLike, boost: ArrayLike = 0.0) -> Array:
        function, breaks = self.function.traced(), self._breaks()
        # On a break, take the value from its right, whichever way the function compares.
        on_break = (jnp.abs(x[..., None] - breaks.points) < _NEAR * breaks.points).any(axis=-1)
        x = jnp.where(on_break, x * (1 + 2 * _NEAR), x)
        values = _evaluate(function, jnp.append(x, 0.0))
        tails = values - sum_above(breaks.points, breaks.jumps, jnp.append(x, 0.0))
        tail, total = tails[:-1].reshape(x.shape), tails[-1]
        head = jnp.where(x < 0, 0.0, total - tail)
        mass = boosted(jnp.where(upper, tail, head), jnp.where(upper | (x > 0), boost, 0.0))
        if not jnp.ndim(boost):
            return mass
        # A boost can make the tail matter where the function has underflowed, so extend it.
        far = _far_tail(function)
        extends = (jnp.isfinite(far.tail_index) | (far.rate > 0)) & jnp.isinf(breaks.end)
        outside = upper & extends & (x > far.point)
        ratio = jnp.where(outside, x, far.point) / far.point
        log = far.log_value - far.slope * (ratio - 1) + far.power * jnp.log(ratio)
        return jnp.where(outside, jnp.exp(jnp.where(outside, log + boost, 0.0)), mass)

    def _knots(self) -> Array:
        kinks = self._kinks()
        knots, _ = _mesh(self.function.traced(), kinks)
        # Knots on or next to a kink move with it, so that no panel is ever left across it.
        on_kink = jnp.abs(knots[:, None] - kinks) < 1e-3 * kinks
        fixed = jax.lax.stop_gradient(kinks)
        growth = (kinks - fixed) / jnp.where(fixed > 0, fixed, 1.0)
        return knots * (1 + on_kink @ growth / jnp.maximum(on_kink.sum(axis=1), 1))

    def _ends(self) -> tuple[End, End]:
        function, breaks = self.function.traced(), self._breaks()
        far = _far_tail(function)
        index = far.tail_index if self.tail_index is None else self.tail_index
        rate = far.rate if self.mgf_bound is None else self.mgf_bound
        upper = End.unbounded(index=index, rate=jnp.where(jnp.isfinite(index), 0.0, rate))
        # The support starts at the last break that the function reaches without falling.
        flat = _evaluate(function, breaks.points * (1 - _NEAR)) >= 1 - 1e-15
        start = jnp.where(flat, breaks.points, 0.0).max(initial=0.0)
        return End.at(-start), End.where(jnp.isfinite(breaks.end), End.at(breaks.end), upper)

    def _across_gaps(self) -> list[Array]:
        x, is_gap = gaps(self)
        return [jnp.where(is_gap, self._survival(x), 0.0)]

    def _size(self) -> Array:
        function = jax.lax.stop_gradient(self.function.traced())
        x, weights = gauss_panels(_typical(function) * np.append(0, 2.0 ** np.arange(-4, 9)), 8)
        start = _evaluate(function, jnp.zeros(()))
        return jnp.where(start > 0, jnp.sum(weights * _evaluate(function, x)) / start, 1.0)


class _Breaks(NamedTuple):
    points: Array  # 0 where there is none.
    jumps: Array
    end: Array  # Of the support.
    complete: Array


class _FarTail(NamedTuple):
    """log P(Z > r * point) = log_value - slope (r - 1) + power log r, for r >= 1."""

    point: Array
    log_value: Array
    slope: Array
    power: Array
    tail_index: Array
    rate: Array


def _typical(function: Function) -> Array:
    """The median of the positive values, to a factor of two."""
    values = jax.lax.stop_gradient(function)(_PROBES)
    return jnp.where(values > values[0] / 2, _PROBES, _PROBES[0]).max()


@jax.jit
def _evaluate(function: Function, x: Array) -> Array:
    """The function, kept away from zero and from the far tail, where its derivatives are NaN."""
    fixed, typical = jax.lax.stop_gradient(function), _typical(function)
    start, close, clear = fixed(typical * np.array([1e-100, 1e-14, 1e-5]))
    # A function that starts flat may hide a branch, such as x^-5, that overflows near zero.
    least = typical * jnp.where(start == clear, 1e-5, 1e-100)
    has_slope = (start != clear) & (start - close < 1e-11)
    y = jnp.where(x > least, x, least + jnp.where(has_slope & (x >= 0), x, 0.0))
    alive = (fixed(jax.lax.stop_gradient(y)) > _VANISHED) & (y < 1e140 * typical)
    return jnp.where(alive, function(jnp.where(alive, y, typical / 2)), 0.0)


def _falls_to(function: Function, shares: np.ndarray) -> Array:
    """Where the function has fallen to these shares of its value at zero."""
    fixed = jax.lax.stop_gradient(function)
    levels = fixed(_PROBES[0]) * shares
    return first_true(lambda x: (x > _PROBES[0]) & ~(fixed(x) > levels), shares.shape)


@eqx.filter_jit
def _find_breaks(function: Function, count: int) -> _Breaks:
    grid = _typical(function) * np.geomspace(1e-12, 1e17, 2000)
    found = find_breaks(lambda x: function.switches(0, x), grid, count + 1)
    points = jnp.where(jnp.isfinite(found), found, 0.0)
    # The search ends on the first float past the break, and the atom may be on the one before.
    earlier = jnp.nextafter(jax.lax.stop_gradient(points), 0.0)
    sides = jnp.stack([points * (1 - _NEAR), earlier, points * (1 + _NEAR)])
    before, middle, after = _evaluate(function, sides)
    points += jax.lax.stop_gradient(jnp.where(2 * middle <= before + after, earlier - points, 0.0))
    end = jnp.where((points > 0) & (after == 0), points, jnp.inf).min()
    points = jnp.where(points <= end, points, 0.0)
    jumps = jnp.where((points > 0) & (before - after > 1e-13 * before), before - after, 0.0)
    return _Breaks(points[:-1], jumps[:-1], end, points[-1] == 0)


@jax.jit
def _mesh(function: Function, kinks: Array) -> tuple[Array, Array]:
    """Knots, and the error of the integral between them, relative to the integral."""
    function, kinks = jax.lax.stop_gradient((function, kinks))
    typical = _typical(function)
    body = jnp.minimum(_falls_to(function, np.exp(-HAZARDS)), 1e17 * typical)

    def refine(edges: Array, _round: None) -> tuple[Array, Array]:
        halves = jnp.stack([edges[:-1], (edges[:-1] + edges[1:]) / 2, edges[1:]], axis=1)
        # A different order as well as a split, so that the two rules share no blind spot.
        (x, weights), (y, fine) = gauss_panels(edges, 12), gauss_panels(halves, 11)
        values = _evaluate(function, jnp.append(x, y))
        areas = (weights * values[: x.size].reshape(x.shape)).sum(axis=1)
        errors = jnp.abs(areas - (fine * values[x.size :].reshape(y.shape)).sum(axis=(1, 2)))
        # Against the area so far, because that of a heavy tail may have no bound.
        errors /= jnp.maximum(jnp.cumsum(areas), typical * values[0]) + 1e-300
        _, worst = jax.lax.top_k(errors, _SPLITS)
        return jnp.sort(edges.at[:_SPLITS].set(halves[worst, 1])), errors.sum()

    spare = jnp.zeros(_ROUNDS * _SPLITS)
    edges = jnp.sort(jnp.concatenate([spare, graded(body, typical), kinks]))
    edges, errors = jax.lax.scan(refine, edges, length=_ROUNDS)
    return edges, errors[-1]


@jax.jit
def _far_tail(function: Function) -> _FarTail:
    """The kind of tail, from four points, each half the next, that end near the last float."""
    point = jnp.minimum(_falls_to(function, np.array(1e-250)), 1e100 * _typical(function))
    point *= 1 - 1e-9
    values = _evaluate(function, point * 0.5 ** np.arange(4))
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
    return _FarTail(point, logs[0], slope, power, jnp.where(is_power, -power, jnp.inf), rate)

"""Expectations of any law, from its tail, its knots and its atoms.

By parts, E g(Z) - g(0) is the integral of g' against the tail above zero, less that against the
head below it. Each side is treated as an upper tail, of Z or of -Z: `sign` says which.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import clamp, divide, finite_part
from jaxrisk._numerics.polynomials import gauss, gauss_panels
from jaxrisk.distributions._calculus.atoms import sum_above, sum_up_to
from jaxrisk.distributions._calculus.hooks import Hooks

_ORDER = 12
# High moments and exponential moments live past the last knot. These multiples of it reach e^109.
_FAR = np.exp(0.3 * np.expm1(0.1 * np.arange(1, 60)))
# Multiples of 1 / |s| that resolve exp(sx), from either end of the support.
_DECAY = np.array([2.0, 5, 10, 16, 23, 31, 40, 50])


def _rule(low: Array, high: Array, last: Array) -> tuple[Array, Array]:
    """Gauss nodes and weights on each panel, in logarithms from `last` on."""
    nodes, weights = gauss(_ORDER)
    low, high = low[..., None], high[..., None]
    far = low >= last
    span = jnp.log(jnp.where(far, high, 1.0)) - jnp.log(jnp.where(far, low, 1.0))
    x = jnp.where(far, low * jnp.exp(span * nodes), low + (high - low) * nodes)
    return x, jnp.where(far, x * span, high - low) * weights


def area_beyond(survival: Callable[[Array], Array], knots: Array, index: Array, x: Array) -> Array:
    """The integral of a survival function S from each x >= 0 on, with one call of S.

    `knots` rise from zero. Those below x are moved up to it, so one Gauss rule of a fixed shape
    serves every x. Past the last edge e, a tail with the power `index` adds e S(e) / (index - 1).
    """
    edges = jnp.append(knots, knots[-1] * _FAR)
    edges = jnp.where(edges > x[..., None], edges, x[..., None])
    rule = _rule(edges[..., :-1], edges[..., 1:], knots[-1])
    nodes, weights = (jax.lax.collapse(part, x.ndim) for part in rule)
    end, is_power = edges[..., -1:], jnp.isfinite(index) & (index > 1)
    remainder = jnp.where(is_power, end / (jnp.where(is_power, index, 2.0) - 1), 0.0)
    nodes, weights = jnp.append(nodes, end, axis=-1), jnp.append(weights, remainder, axis=-1)
    return jnp.where(index > 1, jnp.vecdot(weights, survival(nodes)), jnp.inf)


class _Side:
    """Gauss panels over the positive values of `sign * Z`, in logarithms past the last knot."""

    def __init__(self, law: Hooks, sign: int, cuts: ArrayLike = ()) -> None:  # pyright: ignore
        self.law, self.sign, self.end = law, sign, law._ends()[sign > 0]
        knots = jnp.append(clamp(sign * law._knots(), 0.0, jnp.inf), 0.0)
        self.last = jnp.where(knots.max() > 0, knots.max(), 1.0)
        near = jnp.sort(jnp.append(knots, clamp(jnp.asarray(cuts, float), 0.0, self.last)))
        self.edges = jnp.concatenate([near, self.last[None], self.last * _FAR])

    def mass(self, x: Array, boost: ArrayLike = 0.0) -> Array:
        return self.law._beyond(self.sign * x, self.sign > 0, boost)

    def panels(self) -> tuple[Array, Array]:
        return _rule(self.edges[:-1], self.edges[1:], self.last)

    def power_remainder(self, k: int, boosted_mass: Array) -> Array:
        """The integral of k x^(k-1) times a power tail from x on, given x^k times the tail at x."""
        index = self.end.tail_index
        power = jnp.isfinite(index) & (index > k)
        return jnp.where(power, k * boosted_mass / (jnp.where(power, index, k + 1) - k), 0.0)

    def moment(self, k: int) -> Array:
        x, weights = self.panels()
        x = jnp.append(x, self.edges[-1])
        exists = self.end.tail_index > k
        # Near zero the power is applied as it is, because its logarithm has no derivative at 0.
        far = x > self.last
        boost = jnp.where(far & exists, (k - 1) * jnp.log(jnp.where(far, x, 1.0)), 0.0)
        terms = jnp.where(far, 1.0, x) ** (k - 1) * self.mass(x, boost)
        total = k * weights.ravel() @ terms[:-1] + self.power_remainder(k, x[-1] * terms[-1])
        return jnp.where(exists, total, jnp.inf)

    def areas(self, x: Array) -> tuple[Array, Array]:
        """The integrals of the tail from 0 to x, and from x on, for x >= 0."""
        edges = self.edges
        inside = clamp(x, 0.0, edges[-1]).ravel()
        panel = jnp.clip(jnp.searchsorted(edges, inside, side="right") - 1, 0, edges.size - 2)
        nodes, weights = _rule(
            jnp.concatenate([edges[:-1], edges[panel], inside]),
            jnp.concatenate([edges[1:], inside, edges[panel + 1]]),
            self.last,
        )
        outside = jnp.append(jnp.where(x > edges[-1], x, edges[-1]), edges[-1])
        masses = self.mass(jnp.append(nodes, outside))
        pieces = (weights * masses[: nodes.size].reshape(nodes.shape)).sum(axis=-1)
        whole, left, right = jnp.split(pieces, [edges.size - 1, edges.size - 1 + x.size])
        remainder = self.power_remainder(1, outside * masses[nodes.size :])[:-1]
        below = jnp.append(0.0, jnp.cumsum(whole))[panel] + left
        above = jnp.append(jnp.cumsum(whole[::-1])[::-1], 0.0)[panel + 1] + right + remainder
        # Past the edges only a power tail is left.
        below += self._area_outside(outside, masses[nodes.size :])
        return below.reshape(x.shape), jnp.where(self.end.tail_index > 1, above, jnp.inf).reshape(
            x.shape
        )

    def _area_outside(self, x: Array, mass: Array) -> Array:
        """The integral of a power tail from x[-1] to each other x."""
        span = jnp.log(x[:-1]) - jnp.log(x[-1])
        rate = 1 - jnp.minimum(self.end.tail_index, 1e3)
        return x[-1] * mass[-1] * divide(jnp.expm1(rate * span), rate, span)


def _signs(law: Hooks) -> tuple[int, ...]:
    return () if not law._continuous else (1, -1) if law._signed else (1,)


def moment(law: Hooks, k: int) -> Array:
    values, weights = law._atoms()
    return weights @ values**k + sum(sign**k * _Side(law, sign).moment(k) for sign in _signs(law))


def excess(law: Hooks, x: Array, sign: int) -> Array:
    """E (sign * Z - x)+."""
    values, weights = law._atoms()
    values = sign * values
    total = sum_above(values, weights * values, x) - x * sum_above(values, weights, x)
    if law._continuous:
        gain, loss = jnp.where(x < 0, 0.0, x), jnp.where(x < 0, -x, 0.0)
        total += loss * law._mass()
        if sign in _signs(law):
            total += _Side(law, sign).areas(gain)[1]
        if -sign in _signs(law):
            total -= _Side(law, -sign).areas(loss)[0]
    return total


def limited_mean(law: Hooks, x: Array) -> Array:
    values, weights = law._atoms()
    total = sum_up_to(values, weights * values, x) + x * sum_above(values, weights, x)
    if law._continuous:
        gain, loss = jnp.where(x < 0, 0.0, x), jnp.where(x < 0, -x, 0.0)
        total += _Side(law, 1).areas(gain)[0] - loss * law._mass()
        if law._signed:
            total -= _Side(law, -1).areas(loss)[1]
    return total


def area(
    law: Hooks,
    low: ArrayLike,
    high: ArrayLike,
    floor: ArrayLike = 0.0,
    rest: Array | None = None,
    *,
    endless: ArrayLike = False,
) -> Array:
    """The integral of P(Z > y) - floor from `low` to `high`, by the law's own closed forms.

    It is a difference of stop losses, of limited means or of shortfalls, whichever has the smallest
    terms. The last needs `rest`, which is 1 - floor without its rounding. Where `endless`, the
    floor must be zero, and the integral has no upper end.
    """
    ends = jnp.stack(jnp.broadcast_arrays(low, high))
    width, excess, limited = ends[1] - ends[0], law._stop_loss(ends), law._limited_mean(ends)
    by_excess = finite_part(excess[0]) - finite_part(excess[1])
    by_limit = finite_part(limited[1]) - finite_part(limited[0])
    size = jnp.minimum(excess[0], jnp.abs(limited[1]))
    found = jnp.where(excess[0] < jnp.abs(limited[1]), by_excess, by_limit) - width * floor
    if rest is not None:
        short = law._shortfall(ends)
        by_shortfall = width * rest - (finite_part(short[1]) - finite_part(short[0]))
        found = jnp.where(short[1] + width * rest < size, by_shortfall, found)
    return jnp.where(endless, excess[0], jnp.where(jnp.isinf(size), jnp.nan, found))


def typical_size(law: Hooks, guess: Array) -> Array:
    """The mean magnitude of a nonzero value, capped so that it is finite, or else `guess`."""
    law, guess = jax.lax.stop_gradient((law, guess))
    cap, (values, weights) = 100 * guess, law._atoms()
    if law._signed:
        below, zero, above = law._limited_mean(cap * np.array([-1.0, 0.0, 1.0]))
        total = (above - zero) + (cap + below - zero)
    else:
        total = law._limited_mean(cap)
    size = total / (1 - weights @ (values == 0))
    return jnp.where((size > 0) & (size < jnp.inf), size, guess)


def mgf_minus_one(law: Hooks, s: Array) -> Array:
    lower, upper = law._ends()
    exists = (s == 0) | ((s < upper.rate) & (-s < lower.rate))
    values, weights = law._atoms()

    def at(s: Array) -> Array:
        exponents = s * jnp.where((weights == 0) & (s * values > 700), 0.0, values)
        total = weights @ jnp.expm1(exponents)
        steps = jax.lax.stop_gradient(_DECAY / jnp.maximum(jnp.abs(s), 1e-100))
        for sign in _signs(law):
            top = jax.lax.stop_gradient(law._ends()[sign > 0].point)
            side = _Side(law, sign, jnp.append(steps, top - steps))
            x, widths = side.panels()
            total += sign * s * jnp.sum(widths * side.mass(x, sign * s * x))
        return total

    total = jnp.vectorize(at)(jnp.where(exists, s, 0.0))
    # Overflow can leave a difference of two infinities.
    return jnp.where(exists & ~jnp.isnan(total), total, jnp.inf)


def quadrature(law: Hooks) -> tuple[Array, Array]:
    values, weights = law._atoms()
    if not law._continuous:
        return values, weights
    edges = jnp.sort(jnp.append(law._knots(), 0.0))
    nodes, widths = gauss_panels(edges, _ORDER)
    shares = widths * law._density(nodes)
    # Each panel gets its exact mass, which also takes care of a density that is singular.
    head, tail = law._head(edges), law._tail(edges)
    masses = jnp.where(head[1:] < tail[:-1], jnp.diff(head), -jnp.diff(tail))
    totals = shares.sum(axis=1, keepdims=True)
    usable = jnp.abs(totals) > 1e-100
    shares = jnp.where(usable, shares / jnp.where(usable, totals, 1.0), gauss(_ORDER)[1])
    return (
        jnp.concatenate([values, edges[:1], nodes.ravel(), edges[-1:]]),
        jnp.concatenate([weights, head[:1], (masses[:, None] * shares).ravel(), tail[-1:]]),
    )

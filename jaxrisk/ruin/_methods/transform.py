"""Classical ruin ever, with any claim law and with or without diffusion, by Laplace inversion.

With π(x) = E max(Z - x, 0), D = σ² / 2 and the margin μ = c - λ E Z, the Pollaczek–Khinchine
formula gives the transform of ψ as

    ψ̂(s) = H / (μ + s H),  where H = D + λ π̂(s).

It is inverted as a damped Fourier series of period P, a little over 2u (Abate and Whitt, 1995).
A smooth filter takes the place of Euler's summation, and a second filter gives the error.

Claims above P all ruin alike, so they are capped there. That makes every tail light, and leaves a
finite integral. If ψ_P and μ_P belong to the capped claims, ψ = [λ π(P) + μ ψ_P] / μ_P exactly.
"""

import dataclasses
import functools
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core.arrays import within
from jaxrisk._core.checks import Check, accurate
from jaxrisk._numerics.polynomials import gauss
from jaxrisk.distributions import Law
from jaxrisk.distributions.internal import has_shares, revived
from jaxrisk.ruin._methods.base import Curve, Method, Points, Reading
from jaxrisk.ruin._methods.classical import Classical
from jaxrisk.ruin._methods.ladder_heights import ORDER, quick_stop_loss_rule, stop_loss_rule
from jaxrisk.ruin._problem import Problem

SHORT, LONG = 64, 4096  # Terms of the series.

_PERIOD = 2.0001234  # Over u. It is not round, so that no round claim falls on a cell's edge.
_DAMPING = 24.0  # The next period adds exp(-24) of itself, and rounding grows by exp(12).
_RESOLVED = 1e-6  # With less doubt than this, Gauss's rule is good to about its square.
_FILTERS = (36, 5.2), (31, 4.9), (25, 4.6)  # The middle and the width of each, for 64 terms.
# The values of R u that are tried, for Lundberg's exponent R.
_DEPTHS = np.array([2.0, 4, 6, 8, 10, 13, 16, 19, 22, 24, 26, 28, 30, 34, 40, 50, 65, 85])


@dataclasses.dataclass(frozen=True)
class Transform(Method):
    name: ClassVar[str] = "transform"
    is_pointwise: ClassVar[bool] = True

    terms: int

    @property
    def block(self) -> int:
        return 64 if self.terms == SHORT else 1

    def solve(self, problem: Problem) -> Curve:
        return _Inversion(problem, Classical.of(problem), self)


class _Inversion(Curve):
    model: Classical
    method: Transform

    def span(self) -> tuple[Array, Array]:
        return self.model.span()

    def read(self, u: Points, start: Array | None = None) -> Reading:
        problem, model = self.problem, self.model
        value, error = (x[None] for x in _invert(model, u[0], problem.floor, self.method.terms))
        value = jnp.where(model.is_certain, 1.0, within(value, 0.0, 1.0))
        error = jnp.where(model.is_certain, 0.0, error + 2 * problem.grain * value)
        allowed = problem.allowed(value)
        checks = [accurate(error, allowed, "Raise tolerance, or give elements=64 to use a mesh.")]
        if self.method.terms == SHORT:
            # Where ψ has a kink, its derivative converges more slowly than the estimate shows.
            is_rough = problem.is_atomic & (100 * error > allowed)
            is_rough |= _has_kink_near(model.law, u[0])
            checks.append(Check(model.is_certain | ~is_rough, "The series is too short."))
        if model.law._signed:
            has_gains = revived(model.law)._ends()[0].point > 0
            checks.append(Check(~has_gains, "The transform does not take negative claims."))
            value, error = jnp.where(has_gains, 0.0, value), jnp.where(has_gains, jnp.inf, error)
        return Reading(value, error, allowed, checks)


def _has_kink_near(law: Law, u: Array) -> Array:
    """Atoms without mass count too, for the derivative in that mass."""
    kinks = jnp.append(law._kinks(), law._atoms()[0])
    return jnp.any(jnp.abs(kinks - u) < 0.4 * u)


class _Tables(NamedTuple):
    nodes: np.ndarray  # Of the rule for π, as fractions of the period.
    phases: np.ndarray  # exp(-2πi k y) at the nodes of the first cell.
    at_capital: np.ndarray  # exp(2πi k u / P).
    filters: np.ndarray  # The finest, and its differences from the others.


@functools.cache
def _tables(terms: int) -> _Tables:
    cells, k = terms // 2, np.arange(terms)
    nodes = (np.arange(cells)[:, None] + gauss(ORDER)[0]) / cells
    erfc = np.vectorize(math.erfc)
    filters = np.stack([erfc((k * SHORT / terms - at) / width) for at, width in _FILTERS])
    filters[:, 0] /= 2
    filters[1:] -= filters[0]
    phases = np.exp(-2j * np.pi * k[:, None] * nodes[0])
    return _Tables(nodes, phases, np.exp(2j * np.pi * k / _PERIOD), filters)


def _invert(model: Classical, u: Array, floor: Array, terms: int) -> tuple[Array, Array]:
    """ψ(u) and its error. Amounts of money are taken in units of the period."""
    law, rate, premium, _, margin, size, _ = model
    tables, cells = _tables(terms), terms // 2
    least = jax.lax.stop_gradient(jnp.maximum(u, 1e-40 * size))
    period = _PERIOD * least
    shift = (u - jax.lax.stop_gradient(u)) / period  # It is zero, and carries u's derivative.

    if terms == SHORT and not (law._kinks().size or law._atoms()[0].size or has_shares(law)):
        weights, mean, doubt = quick_stop_loss_rule(law, period, cells)
    else:
        weights, mean, doubt = *stop_loss_rule(law, period, cells), 0.0
    excess = law._stop_loss(jnp.stack([0.0, u, period]))
    whole, above, capped = jnp.where(excess < jnp.inf, excess, 0.0)
    outgo, diffusion = rate * period * mean, model.diffusion / period
    net = margin + rate * capped
    weights *= rate * period

    fixed = jax.lax.stop_gradient((weights, diffusion, net))
    tilt = jnp.minimum(_tilt(*fixed, floor, tables), 40 * least / size)
    damping = _DAMPING - _PERIOD * tilt
    s = damping + 2j * np.pi * np.arange(terms)
    within_cell, by_cell = tables.nodes[0], np.arange(cells)[:, None] / cells
    damped = weights * jnp.exp(-damping * within_cell) * jnp.exp(-damping * by_cell)
    ladder = jnp.sum(jnp.fft.fft(damped, axis=0) * tables.phases.reshape(2, cells, -1), -1).ravel()

    # The first ladder height carries the kinks of the atoms, and is known. So it is taken out,
    # unless diffusion smooths them. Where diffusion rules, 1 - ψ is the smaller to invert.
    is_apart, is_survival = diffusion * terms < premium, diffusion > premium
    spread = s * (diffusion + ladder)
    rest = diffusion + ladder * (outgo * (premium + net) - net * spread) / premium**2
    survival = -net * s.conj() * (1 / (s.real**2 + s.imag**2))
    top = jnp.where(is_apart, rest, jnp.where(is_survival, survival, diffusion + ladder))
    known = jnp.where(is_apart, rate * net / premium**2 * (above - capped), is_survival)

    # In real arithmetic, since XLA guards a complex quotient against overflow, which is slow.
    bottom = net + spread
    bottom /= (norm := jax.lax.stop_gradient(jnp.abs(bottom.real) + jnp.abs(bottom.imag)))
    series = top * bottom.conj() * (1 / (norm * (bottom.real**2 + bottom.imag**2)))
    series *= tables.at_capital * jnp.exp(damping / _PERIOD) * jnp.exp(s * shift)
    sums = tables.filters @ series.real, tables.filters @ series.imag
    value = (rate * capped + margin * (known + sums[0][0])) / net

    series, sums = jax.lax.stop_gradient((series, sums))
    error = 2.5 * jnp.sqrt((sums[0] ** 2 + sums[1] ** 2)[1:].max())
    error += 1e-15 * tables.filters[0] @ (jnp.abs(series.real) + jnp.abs(series.imag))
    # The later periods add at most this, and the law's own mean tests the rule for π.
    defect = jnp.abs(rate * (whole - capped) - outgo) * (whole > 0) / net
    error += value * (jnp.exp(-_DAMPING) + defect * (1 - value) * (1 + tilt))
    return value, jax.lax.stop_gradient(error + jnp.where(doubt < _RESOLVED, 0.0, doubt))


def _tilt(weights: Array, diffusion: Array, net: Array, floor: Array, tables: _Tables) -> Array:
    """A t for which exp(t x / u) ψ(x) is inverted, so that a small ψ keeps its relative accuracy.

    Lundberg's exponent R solves r H(-r) = μ, and t must stay below R u. It is kept as low as the
    accuracy allows, since a derivative may have a heavier tail than ψ itself.
    """
    rates = _PERIOD * _DEPTHS[:, None]
    if weights.size <= SHORT * ORDER:
        moments = np.exp(rates * tables.nodes.ravel()) @ weights.ravel()
    else:  # That matrix would be large, so it is applied in two factors.
        by_cell = np.exp(rates * (tables.nodes[:, 0] - tables.nodes[0, 0]))
        moments = jnp.sum(by_cell * (np.exp(rates * tables.nodes[0]) @ weights.T), axis=1)
    is_below = rates[:, 0] * (diffusion + jnp.abs(moments)) < net
    most = jnp.where(is_below, np.inf, np.append(0, _DEPTHS[:-1])).min()
    needed = jnp.clip(-jnp.log(floor), 28, _DEPTHS[-1])
    depth = jnp.minimum(most, needed + 10)
    return jnp.minimum(depth, jnp.maximum(depth / 2 + 5, jnp.minimum(depth, needed) - 6.5))

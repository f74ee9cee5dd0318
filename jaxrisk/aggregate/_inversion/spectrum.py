"""The outcomes with many claims, by inverting their Laplace transform along a vertical line.

With period P and s_k = (A + 2πik) / P, the trapezoidal rule on Bromwich's integral is

    F(x) = Σ_k exp(s_k x) E exp(-s_k S) / (s_k P),

the Fourier-series method of Abate and Whitt (1992). A smooth filter ends the series, which then
converges faster than any power away from the total's kinks. What a filter with a lower cut-off
would change is the error estimate.
"""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxrisk._core.arrays import divide
from jaxrisk.aggregate._claims.portfolio import log_generating
from jaxrisk.aggregate._claims.summands import Condensed, Summands
from jaxrisk.aggregate._few_claims import FewClaims, Reading, few_claims_transform
from jaxrisk.aggregate._inversion.exponent import atomic_exponent, continuous_exponent, frequencies
from jaxrisk.aggregate._inversion.windows import DAMPING, ECHO, GAIN_SHARE, Ladder

_CRUDE_TERMS = 6  # Of Taylor's series, for an error estimate.
_BLOCK = 64  # exp(ikt) is a product over k's two digits in this base, which saves most sines.


@functools.cache
def _filters(cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each frequency's weight with no filter, with the filter, and with the cruder one."""
    k, erfc = np.arange(cells // 2 + 1), np.vectorize(math.erfc)
    ends = np.where((k == 0) | (k == cells // 2), 1.0, 2.0)
    fine, crude = (ends * erfc(15 * (k * (2 * cut / cells) - 0.65)) / 2 for cut in (1.0, 1.5))
    return ends, fine, crude


def _exp(real: Array | float, angle: Array) -> Array:
    """exp(real + i angle), which XLA would split into three kernels."""
    size = jnp.exp(real)
    return jax.lax.complex(size * jnp.cos(angle), size * jnp.sin(angle))


class Spectrum(eqx.Module):
    period: Float[Array, ""]
    top: Float[Array, ""]
    is_exact: Bool[Array, ""]  # The series holds every frequency of a lattice.
    # The terms of the cdf, the shortfall and the density. Then the errors of the first two, from
    # the filter and from condensing a sample. Last, for derivatives on a lattice, the motion.
    terms: Complex[Array, "series block k"]
    rounding: Float[Array, " 2"]  # In the cdf and the shortfall, at `top`.
    reach: Float[Array, ""]  # A bound on the cdf at `top`.
    drift: Float[Array, ""]  # How far the table's errors may shift the total.
    capped_gains: Float[Array, ""]  # The expected sum of the continuous gains.

    @classmethod
    def of(
        cls,
        summands: Summands,
        few: FewClaims,
        ladder: Ladder,
        rung: Int[Array, ""],
        cells: int,
        with_motion: bool,
        whole_sample: Bool[Array, ""] | None,
    ) -> "Spectrum":
        period, top, span = ladder.periods[rung], ladder.tops[rung], summands.span
        is_exact, boost = (span > 0) & (rung == 0), DAMPING * top / period
        s, table = frequencies(cells), summands.table
        continuous, drift, gains = jnp.zeros(s.size, complex), jnp.zeros(()), jnp.zeros(())
        if table is not None:
            continuous = continuous_exponent(table, period, cells, summands.signed)
            drift = jax.lax.stop_gradient(table).drift(period)
            if summands.signed:
                gains = table.at(few.powers, -period[None] / GAIN_SHARE)[1][0]

        def transform(atoms: Array) -> tuple[Array, Array]:
            atomic = jnp.zeros_like(continuous)
            if whole_sample is not None and (condensed := summands.condensed) is not None:
                atomic = jax.lax.cond(
                    whole_sample,
                    lambda: _whole_exponent(condensed, period, cells),
                    lambda: atomic_exponent(atoms, summands.masses, period, cells),
                )
            elif atoms.size:
                atomic = atomic_exponent(atoms, summands.masses, period, cells)
            log = log_generating(atomic + continuous, summands.dispersion)
            parts = summands.masses.sum() + atomic, summands.continuous_count + continuous
            return _exp(log.real + boost, log.imag) - few_claims_transform(
                summands, *parts, boost
            ), log

        if with_motion and summands.discrete:
            # The sum over a lattice needs its atoms held in place. Their motion is carried apart.
            held = jnp.where(is_exact, jax.lax.stop_gradient(summands.atoms), summands.atoms)
            whole, motion, log = jax.jvp(transform, (held,), (summands.atoms - held,), has_aux=True)
        else:
            (whole, log), motion = transform(summands.atoms), None

        ends, fine, crude = _filters(cells)
        weights, band = fine, fine - crude
        # These integrate no times, once and twice, with the period as the unit.
        kernels = np.stack([1 / s, 1 / s**2, np.ones_like(s)])
        if summands.discrete:
            weights, band = jnp.where(is_exact, ends, fine), jnp.where(is_exact, 0.0, band)
            # On a lattice they sum instead, and the cdf is read half a span further on.
            step = jnp.where(span > 0, span / period, 1 / cells)
            rise = jnp.expm1(s * step)
            once, half = step / rise, jnp.exp(s * step / 2)
            sums = jnp.stack([once * (1 + rise), once**2 * (1 + rise), half])
            kernels = jnp.where(span > 0, sums, kernels)
        rows = [kernels * weights, kernels[:2] * band]
        terms = (np if isinstance(kernels, np.ndarray) else jnp).concatenate(rows) * whole
        if summands.condensed is not None:
            change = _condensing_error(summands, period, cells, log, boost)
            change = change if whole_sample is None else jnp.where(whole_sample, 0.0, change)
            terms = jnp.vstack([terms, rows[0][:2] * jax.lax.stop_gradient(change)])
        if motion is not None:
            terms = jnp.vstack([terms, -rows[0][0] * motion * period / s])
        terms = jnp.pad(terms, ((0, 0), (0, -s.size % _BLOCK))).reshape(len(terms), -1, _BLOCK)

        log = jax.lax.stop_gradient(log)
        noise = jnp.exp(log.real + boost) * (4 + jnp.abs(log.real) + jnp.abs(log.imag))
        rounding = 4e-16 * jnp.sqrt(abs(rows[0][:2]) ** 2 @ noise**2)
        reach = jnp.abs(whole[0].real)
        return cls(period, top, is_exact, terms, rounding, reach, drift, gains)

    def at(
        self, summands: Summands, x: Array, slack: Array, only_cdf: Array | None
    ) -> tuple[Reading, Array]:
        """The reading, and the density of the law as the filter smooths it."""
        below, period = x, self.period
        if summands.discrete:
            span, fixed = summands.span, jax.lax.stop_gradient(x)
            below = jnp.floor((fixed + slack) / jnp.where(span > 0, span, 1.0)) * span
            # Steps too fine to be resolved take the derivatives of the smooth law.
            below = jnp.where(span > 0, below, fixed) + jnp.where(self.is_exact, 0.0, x - fixed)
        damping = jnp.exp(DAMPING * jnp.minimum(below - self.top, period) / period)
        turns = below / period - jnp.round(below / period)
        digits = np.append(np.arange(_BLOCK), _BLOCK * np.arange(self.terms.shape[1]))
        waves = _exp(0.0, 2 * np.pi * turns * digits)

        def add_up(rows: int) -> Array:
            sums = self.terms[:rows] @ waves[:_BLOCK] @ waves[_BLOCK:]
            return jnp.pad(sums, (0, len(self.terms) - rows))

        every = functools.partial(add_up, len(self.terms))
        sums = damping * (
            every() if only_cdf is None else jax.lax.cond(only_cdf, lambda: add_up(1), every)
        )

        cdf, density = sums[0].real, sums[2].real / period
        motion = sums[-1].real if sums.size % 2 == 0 else jnp.zeros(())
        shortfall = period * sums[1].real + (x - below) * cdf - motion
        # Takes out the next period's echo, but for the mass beyond x.
        cdf, shortfall = cdf - ECHO * cdf, shortfall - ECHO * (shortfall + period * cdf)
        # The modulus bounds the oscillation, which may itself pass through zero at x.
        errors = jnp.abs(jax.lax.stop_gradient(sums[3:5])) * (4 if summands.table is None else 2)
        errors += damping * self.rounding
        if summands.condensed is not None:
            # Error and estimate are both sums of many random terms, so the margin is wide.
            errors += 32 * jnp.abs(jax.lax.stop_gradient(sums[5:7]))
        reach = jnp.minimum(damping * self.reach, 1.0)  # Above the cdf.
        cdf_error = errors[0] + self.drift * (jnp.abs(density) + reach / period)
        reading = Reading(
            cdf, shortfall, motion, cdf_error, period * errors[1] + self.drift * reach
        )
        # Without gains, two or more claims add up to more than zero.
        known = (x <= 0) & ~summands.has_gains
        if summands.signed:
            # A gain without weight leaves the value at zero, but not its derivative.
            is_zero = (x <= 0) & (summands.means[1] == 0)
            reading = jax.tree.map(lambda v: v - jax.lax.stop_gradient(v * is_zero), reading)
        return jax.tree.map(lambda value: jnp.where(known, 0.0, value), (reading, density))


def _whole_exponent(condensed: Condensed, period: Array, cells: int) -> Complex[Array, " s"]:
    """The exponent of the whole sample, one time of arrival after another to save memory."""
    sample, times = condensed.sample, (condensed.counts, condensed.factors)

    def add(total: Array, time: tuple[Array, Array]) -> tuple[Array, None]:
        count, factor = time
        one = atomic_exponent(factor * sample.values, sample.weights, period, cells)
        return total + count * one, None

    return jax.lax.scan(add, jnp.zeros(cells // 2 + 1, complex), times)[0]


def _condensing_error(
    summands: Summands, period: Array, cells: int, log: Complex[Array, " s"], boost: Array
) -> Complex[Array, " s"]:
    """The first-order change in the transform of two or more claims from the sample's residual."""
    assert summands.condensed is not None
    counts, (places, weights) = summands.condensed.counts, summands.condensed.sample.residual
    factor = divide(counts @ summands.condensed.factors, counts.sum(), 1.0)
    change = atomic_exponent(factor * places, counts.sum() * weights, period, cells, _CRUDE_TERMS)
    # The slope of the generating function is its power 1 + dispersion.
    power = 1 if summands.dispersion is None else 1 + summands.dispersion
    none = log_generating(-summands.count, summands.dispersion)
    return change * (jnp.exp(power * log + boost) - jnp.exp(power * none + boost))

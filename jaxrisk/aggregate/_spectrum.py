"""The outcomes with many claims, by inverting their Laplace transform along a vertical line.

By parts, the claims' exponent is D(s) = -s ∫ S(z) exp(-sz) dz, with S their tail. Legendre
moments of S on equal cells and one FFT give D to rounding, however small a claim is against a
cell. A smooth filter ends the series, which then converges faster than any power away from the
total's kinks. What a filter with a lower cut-off would change is the error estimate.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxrisk._numerics.polynomials import gauss, values_to_legendre
from jaxrisk._numerics.tails import Tail
from jaxrisk.aggregate._few_claims import Reading, few_claims_transform
from jaxrisk.aggregate._portfolio import log_generating
from jaxrisk.aggregate._summands import Summands
from jaxrisk.aggregate._windows import DAMPING, ECHO, GAIN_SHARE, Ladder

_ORDER = 14  # Legendre moments in each cell.


class Spectrum(eqx.Module):
    period: Float[Array, ""]
    top: Float[Array, ""]
    is_exact: Bool[Array, ""]  # The series holds every frequency of a lattice.
    kernel: Complex[Array, " s"]  # Integrates once: 1 / s, or its match on a lattice.
    terms: Complex[Array, " s"]  # Of the density.
    band: Complex[Array, " s"]  # The part of them that the cruder filter drops.
    motion: Complex[Array, " s"] | None
    rounding: Float[Array, " 2"]  # In the cdf and the shortfall, at `top`.
    drift: Float[Array, ""]  # How far the table's errors may shift the total.
    capped_gains: Float[Array, ""]  # The expected sum of the continuous gains.

    @classmethod
    def of(cls, summands: Summands, ladder: Ladder, rung: Int[Array, ""], cells: int) -> "Spectrum":
        period, top, span = ladder.periods[rung], ladder.tops[rung], summands.span
        is_exact, boost = (span > 0) & (rung == 0), DAMPING * top / period
        k = jnp.arange(cells // 2 + 1)
        s = (DAMPING + 2j * np.pi * k) / period

        def transform(atoms: Array) -> tuple[Array, Array]:
            moved = eqx.tree_at(lambda x: x.atoms, summands, atoms)
            atomic, continuous = _exponents(moved, period, s, cells)
            whole = jnp.exp(log_generating(atomic + continuous, summands.dispersion) + boost)
            parts = summands.masses.sum() + atomic, summands.continuous_count + continuous
            noise = jnp.abs(whole) * (
                4 + jnp.abs(log_generating(atomic + continuous, moved.dispersion))
            )
            return whole - few_claims_transform(summands, *parts, boost), noise

        if not summands.discrete:
            (terms, noise), motion = transform(summands.atoms), None
        else:
            # The sum over a lattice needs its atoms held in place. Their motion is carried apart.
            held = jnp.where(is_exact, jax.lax.stop_gradient(summands.atoms), summands.atoms)
            terms, motion, noise = jax.jvp(
                transform, (held,), (summands.atoms - held,), has_aux=True
            )

        ends = jnp.where((k == 0) | (k == cells // 2), 1.0, 2.0) / period
        fine, crude = (erfc(15 * (k * (2 * cut / cells) - 0.65)) / 2 for cut in (1.0, 1.5))
        weights = ends * jnp.where(is_exact, 1.0, fine)
        step = jnp.where(span > 0, span, period / cells)
        kernel = jnp.where(span > 0, step / (2 * jnp.sinh(s * step / 2)), 1 / s)
        noise = jax.lax.stop_gradient(noise) * weights * jnp.abs(kernel)
        rounding = 4e-16 * jnp.linalg.norm(jnp.stack([noise, noise * jnp.abs(kernel)]), axis=1)
        drift, gains = jnp.zeros(()), jnp.zeros(())
        for side in jax.lax.stop_gradient(summands.sides):
            drift += jnp.diff(jnp.minimum(side.tail.knots, period)) @ side.errors
            drift += jnp.maximum(period - side.tail.knots[-1], 0.0) * side.error_at(
                jnp.array(jnp.inf)
            )
        if len(summands.sides) == 2:
            gains = summands.sides[1].area(period / GAIN_SHARE)
        band = jnp.where(is_exact, 0.0, ends * (fine - crude) * jax.lax.stop_gradient(terms))
        motion = None if motion is None else -weights * motion / s
        fields = kernel, weights * terms, band, motion, rounding, drift, gains
        return cls(period, top, is_exact, *fields)

    def at(self, summands: Summands, x: Array, slack: Array) -> tuple[Reading, Array]:
        """The reading, and the density of the law as the filter smooths it."""
        span, on_lattice = summands.span, summands.span > 0
        fixed = jax.lax.stop_gradient(x)
        below = jnp.floor((fixed + slack) / jnp.where(on_lattice, span, 1.0)) * span
        below = jnp.where(on_lattice, below, fixed)
        # Steps too fine to be resolved take the derivatives of the smooth law.
        below += jnp.where(self.is_exact, 0.0, x - fixed)
        points = jnp.stack([below + span / 2, below]) if self.motion is not None else below[None]
        damping = jnp.exp(DAMPING * jnp.minimum(points - self.top, self.period) / self.period)
        turns = points / self.period
        turns -= jnp.round(turns)
        waves = damping[:, None] * jnp.exp(
            2j * np.pi * turns[:, None] * jnp.arange(self.terms.size)
        )
        once, twice = self.kernel * waves[0], self.kernel**2 * waves[-1]

        cdf, density = (self.terms @ once).real, (self.terms @ waves[0]).real
        motion = jnp.zeros(()) if self.motion is None else (self.motion @ once).real
        shortfall = (self.terms @ twice).real + (x - below) * cdf - motion
        # Takes out the next period's echo, but for the mass beyond x.
        cdf, shortfall = cdf - ECHO * cdf, shortfall - ECHO * (shortfall + self.period * cdf)
        # The modulus bounds the oscillation, which may itself pass through zero at x.
        errors = jax.lax.stop_gradient(jnp.stack([self.band @ once, self.band @ twice]))
        errors = jnp.abs(errors) * (2 if summands.sides else 4) + damping[0] * self.rounding
        reach = jnp.minimum(
            damping[0] * jnp.abs(self.terms[0]) * self.period, 1.0
        )  # Above the cdf.
        errors += self.drift * jnp.stack([jnp.abs(density) + reach / self.period, reach])
        # Without gains, two or more claims add up to more than zero.
        known = (x <= 0) & (summands.means[1] == 0)
        reading = Reading(cdf, shortfall, motion, *errors)
        return jax.tree.map(lambda value: jnp.where(known, 0.0, value), (reading, density))


def _exponents(
    summands: Summands, period: Array, s: Complex[Array, " s"], cells: int
) -> tuple[Array, Array]:
    """D(s) for the atoms, and for the continuous claims."""
    width, nodes = period / cells, gauss(_ORDER)[0]

    def rule(tail: Tail, sign: int) -> Float[Array, "cell node"]:
        count = cells if sign > 0 else cells // GAIN_SHARE
        index = jnp.arange(count)

        def containing(z: Array) -> Array:
            cell = jnp.floor(jnp.minimum(z / width, count)).astype(int)
            # Rounding must not put a point on the wrong side of an edge.
            return (cell - (z < cell * width) + (z >= (cell + 1) * width))[:, None]

        moments = tail.moments(index * width, (index + 1) * width, containing, _ORDER)
        weights = moments @ values_to_legendre(_ORDER)
        if sign < 0:
            weights, index = -weights[::-1, ::-1], index - count
        weights *= jnp.exp(-DAMPING / cells * index)[:, None]
        return jnp.pad(weights, ((cells - count, 0), (0, 0)))

    def exponent(tails: list[Tail]) -> Array:
        if not tails:
            return jnp.zeros_like(s)
        weights = sum(rule(tail, sign) for tail, sign in zip(tails, (1, -1), strict=False))
        return -s * jnp.sum(jnp.fft.rfft(jnp.asarray(weights).T) * offsets, axis=0)

    offsets = jnp.exp(-s * width * nodes[:, None])
    signs = (1, -1)[: 1 + summands.signed] if summands.atoms.size else ()
    atomic = exponent([summands.atomic_tail(sign) for sign in signs])
    return atomic, exponent([side.tail for side in summands.sides])

"""Choosing the period and the damping with which to invert the transform at a point.

With period P and damping c = A / P, the inversion gives Σ_k exp(-Ak) F(x + kP). Terms with k > 0
are negligible. Those with k < 0 are too, by Chernoff's bound, if E exp(4c (x - S)) <= exp(A). So
the period follows the distance from x to the bottom of the bulk of S, not to zero, and no tail
above x matters. Periods lie on a ladder of powers of two, so that nearby points share one.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrisk.aggregate._claims.portfolio import Portfolio, log_generating
from jaxrisk.aggregate._claims.summands import Summands
from jaxrisk.aggregate._claims.table import first_where
from jaxrisk.distributions.internal import revived

DAMPING = 32.0
ECHO = np.exp(-DAMPING)
GAIN_SHARE = 8  # Gains are capped at the period over this.
_RUNGS = 2.0 ** np.arange(-72, 104)
_AT_ONCE = 2048  # With more claim sizes, the rungs are taken in turn to save memory.


class Ladder(eqx.Module):
    periods: Float[Array, " rung"]
    tops: Float[Array, " rung"]  # The greatest x that each period serves.
    capped: Float[Array, " rung"]  # The expected number of gains that are capped.
    # P(S > x) is at most `large` + exp(`rising` - 4cx).
    large: Float[Array, " rung"]
    rising: Float[Array, " rung"]
    signed: bool = eqx.field(static=True)

    @classmethod
    def of(cls, summands: Summands, cells: int) -> "Ladder":
        """On a lattice, the first period has one cell for each span."""
        summands = jax.lax.stop_gradient(summands)
        periods = summands.size * _RUNGS
        if summands.discrete:
            on_lattice = cells * summands.span * (_RUNGS / _RUNGS[0])
            periods = jnp.where(summands.span > 0, on_lattice, periods)
        z, counts = summands.atoms, summands.masses
        if summands.table is not None:
            nodes, weights = summands.table.quadrature()
            z, counts = jnp.append(z, nodes), jnp.append(counts, weights)
        largest_gain = -summands.atoms.min(initial=0.0)

        def rung(period: Array) -> tuple[Array, ...]:
            rate, cap = 4 * DAMPING / period, period / GAIN_SHARE
            y = rate * jnp.maximum(z, -cap)
            exponents = jnp.expm1(jnp.stack([-y, jnp.minimum(y, rate * cap / 4)]))
            sums = jnp.vstack([exponents, z < -cap, z > cap / 4]) @ counts
            logs = log_generating(sums[:2], summands.dispersion)
            falling, rising = jnp.where(jnp.isnan(logs), jnp.inf, logs)
            top = jnp.where(cap >= largest_gain, (DAMPING - falling) / rate, -jnp.inf)
            return top, sums[2] if summands.signed else jnp.zeros(()), sums[3], rising

        batch = _RUNGS.size if z.size <= _AT_ONCE else None
        tops, capped, large, rising = jax.lax.map(rung, periods, batch_size=batch)
        return cls(periods, tops, capped, large, rising, summands.signed)

    def with_rare_parts(self, portfolio: Portfolio, sign: Array) -> "Ladder":
        """The ladder for derivatives. One in a weight adds a claim from that part, however rare.

        The damping leaves room for one more claim of any size, but the cap on gains may not.
        """
        portfolio = jax.lax.stop_gradient(portfolio)
        law, arrivals = revived(portfolio.claims), portfolio._arrivals()
        caps = self.periods / GAIN_SHARE / arrivals.factors.max()
        z = sign * jnp.stack([-caps, caps / 4])
        chances = jnp.where(z > 0, law._survival(z), law._cdf(z))
        capped, large = arrivals.counts.sum() * chances
        capped, large = jnp.maximum(self.capped, capped), jnp.maximum(self.large, large)
        return Ladder(self.periods, self.tops, capped, large, self.rising, self.signed)

    def capping_error(self, x: Array) -> Float[Array, " rung"]:
        """The cap on gains matters if one gain exceeds it, and the other claims make up for it."""
        exponent = self.rising - 4 * DAMPING * (x / self.periods + 1 / GAIN_SHARE)
        return self.capped * jnp.minimum(self.large + jnp.exp(jnp.minimum(exponent, 0.0)), 1.0)

    def rung(self, x: Array, tolerance: Array) -> Int[Array, ""]:
        """The shortest period that serves x, or else the longest."""
        serves = x <= self.tops
        if self.signed:
            serves &= self.capping_error(x) <= tolerance / 16
        return first_where(serves)

    def ceiling(self, chance: Array) -> Array:
        """A point that the total exceeds with at most this chance."""
        bounds = (self.rising - jnp.log(chance / 2)) * self.periods / (4 * DAMPING)
        return jnp.where(self.large <= chance / 2, bounds, self.tops[-1]).min()

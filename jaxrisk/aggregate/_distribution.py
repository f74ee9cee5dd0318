"""The distribution of the total: its few-claim outcomes plus the inverted rest."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrisk._core.arrays import finite_part
from jaxrisk.aggregate._claims.portfolio import Portfolio
from jaxrisk.aggregate._claims.summands import Summands
from jaxrisk.aggregate._few_claims import FewClaims
from jaxrisk.aggregate._inversion.spectrum import Spectrum
from jaxrisk.aggregate._inversion.windows import ECHO, Ladder
from jaxrisk.distributions.internal import has_shares

_SLACK = 1e-13  # Amounts this close, relatively, are equal: 0.1 + 0.2 is 0.3.


class Point(NamedTuple):
    """The total's law at x. An infinite mean is left out of `stop_loss`."""

    cdf: Array
    stop_loss: Array
    motion: Array
    density: Array  # Of the outcomes with many claims.
    cdf_error: Array
    stop_loss_error: Array


class Distribution(eqx.Module):
    summands: Summands
    few: FewClaims
    ladder: Ladder
    rare_ladder: Ladder | None  # For derivatives, if a rare part may need a longer period.
    tolerance: Float[Array, ""]
    cells: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, portfolio: Portfolio, summands: Summands, tolerance: Array | None, cells: int | None
    ) -> "Distribution":
        cells = cells or (32768 if portfolio.claims._atoms()[0].size or summands.signed else 8192)
        tolerance = summands.tolerance if tolerance is None else jax.lax.stop_gradient(tolerance)
        ladder, rare = Ladder.of(summands, cells), None
        if summands.signed and summands.table is not None and has_shares(portfolio.claims):
            rare = ladder.with_rare_parts(portfolio, summands.sign)
        return cls(summands, FewClaims.of(summands), ladder, rare, tolerance, cells)

    def rung(self, x: Array) -> Array:
        return self.ladder.rung(self.summands.sign * x, self.tolerance)

    def spectrum(
        self, rung: Array, *, with_motion: bool = False, whole_sample: Array | None = None
    ) -> Spectrum:
        parts = self.summands, self.few, self.ladder
        return Spectrum.of(*parts, rung, self.cells, with_motion, whole_sample)

    def slack(self, x: Array) -> Array:
        least = 1e-280
        if self.summands.signed:
            cancels = jnp.all(self.summands.means > 0) & jnp.any(self.summands.masses > 0)
            least = jnp.where(cancels, self.summands.size, least)
        return jax.lax.stop_gradient(_SLACK * (jnp.abs(x) + least))

    def read(
        self,
        spectrum: Spectrum,
        rung: Array,
        x: Array,
        inclusive: Array | float = 1.0,
        only_cdf: Array | None = None,
    ) -> Point:
        """Atoms count as passed up to `inclusive` times the slack beyond x.

        Where `only_cdf` holds, the other fields are skipped and mean nothing.
        """
        summands, sign = self.summands, self.summands.sign
        y, slack = sign * x, sign * inclusive * self.slack(x)
        many, density = spectrum.at(summands, y, slack, only_cdf)
        cdf, shortfall, motion, error, loss_error = map(
            jnp.add, self.few.at(summands, y, slack), many
        )
        claims, gains = finite_part(summands.means)
        echo = jnp.where((y <= 0) & (gains == 0), 0.0, ECHO * jnp.abs(1 - cdf))
        if summands.signed:
            # The sum of the gains, capped where the spectrum capped them, leaves the shortfall.
            shortfall -= spectrum.capped_gains * (1 - self.few.with_continuous.sum())
            shortfall += summands.masses @ jnp.where(summands.atoms < 0, summands.atoms, 0.0)
            echo += self.ladder.capping_error(y)[rung]
        by_window = jnp.where(y <= spectrum.top, echo, jnp.inf)
        error += by_window + self.few.hidden
        loss_error += by_window * spectrum.period
        stop_loss = shortfall + jnp.where(sign > 0, claims - y, gains)
        errors = jax.lax.stop_gradient((error, loss_error + 1e-15 * (jnp.abs(y) + claims)))
        return Point(jnp.where(sign > 0, cdf, 1 - cdf), stop_loss, motion, density, *errors)

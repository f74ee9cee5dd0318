"""The distribution of the total: its few-claim outcomes plus the inverted rest."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrisk._numerics.arrays import divide, finite_part
from jaxrisk._numerics.roots import implicit
from jaxrisk.aggregate._few_claims import FewClaims
from jaxrisk.aggregate._spectrum import Spectrum
from jaxrisk.aggregate._summands import Summands
from jaxrisk.aggregate._windows import ECHO, Ladder
from jaxrisk.distributions._inversion import first_true

_SLACK = 1e-13  # Amounts this close, relatively, are equal: 0.1 + 0.2 is 0.3.
_MOST_WINDOWS = 8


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
    tolerance: Float[Array, ""]
    cells: int = eqx.field(static=True)

    @staticmethod
    @eqx.filter_jit
    def of(summands: Summands, tolerance: Array | None, cells: int | None) -> "Distribution":
        cells = cells or (32768 if summands.atoms.size or summands.signed else 8192)
        tolerance = summands.tolerance if tolerance is None else tolerance
        return Distribution(
            summands, FewClaims.of(summands), Ladder.of(summands, cells), tolerance, cells
        )

    @eqx.filter_jit
    def at(self, x: Float[Array, " point"]) -> Point:
        """Points are taken in order of their windows, so that each spectrum is made once."""
        rungs = jax.vmap(self._rung)(x)

        def read(state: tuple[Array, Spectrum], point: tuple[Array, Array]) -> tuple[tuple, Point]:
            (last, spectrum), (rung, x) = state, point
            spectrum = jax.lax.cond(rung == last, lambda: spectrum, lambda: self._spectrum(rung))
            return (rung, spectrum), self._read(spectrum, rung, x)

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(self._spectrum, rungs.sum()))
        order = jnp.argsort(rungs)
        read = jax.checkpoint(read)  # pyright: ignore
        _, points = jax.lax.scan(
            read, (-jnp.ones((), rungs.dtype), blank), (rungs[order], x[order])
        )
        return jax.tree.map(lambda column: column[jnp.argsort(order)], points)

    @eqx.filter_jit
    def quantiles(self, p: Float[Array, " point"]) -> tuple[Array, Point]:
        """The least x with F(x) >= p, for 0 < p < 1, and the law there."""
        found = jax.lax.map(jax.lax.stop_gradient(self)._search, jax.lax.stop_gradient(p))
        return jax.lax.map(jax.checkpoint(lambda x: self._settle(*x)), (found, p))  # pyright: ignore

    def _rung(self, x: Array) -> Array:
        return self.ladder.rung(self.summands.sign * x, self.tolerance)

    @eqx.filter_jit  # Traced once, however often it is used.
    def _spectrum(self, rung: Array) -> Spectrum:
        return Spectrum.of(self.summands, self.ladder, rung, self.cells)

    def _slack(self, x: Array) -> Array:
        cancels = jnp.all(self.summands.means > 0) & jnp.any(self.summands.masses > 0)
        slack = _SLACK * (jnp.abs(x) + jnp.where(cancels, self.summands.size, 1e-280))
        return jax.lax.stop_gradient(slack)

    def _read(self, spectrum: Spectrum, rung: Array, x: Array, inclusive: float = 1.0) -> Point:
        """Atoms count as passed up to `inclusive` times the slack beyond x."""
        summands, sign = self.summands, self.summands.sign
        y, slack = sign * x, sign * inclusive * self._slack(x)
        many, density = spectrum.at(summands, y, slack)
        cdf, shortfall, motion, error, loss_error = map(
            jnp.add, self.few.at(summands, y, slack), many
        )
        # The sum of the gains, capped where the spectrum capped them, leaves the shortfall.
        shortfall -= spectrum.capped_gains * (1 - self.few.with_continuous.sum())
        shortfall += summands.masses @ jnp.where(summands.atoms < 0, summands.atoms, 0.0)
        claims, gains = finite_part(summands.means)
        echo = jnp.where((y <= 0) & (gains == 0), 0.0, ECHO * jnp.abs(1 - cdf))
        by_window = jnp.where(y <= spectrum.top, echo + self.ladder.capping_error(y)[rung], jnp.inf)
        error += by_window + self.few.hidden
        loss_error += by_window * spectrum.period
        stop_loss = shortfall + jnp.where(sign > 0, claims - y, gains)
        errors = jax.lax.stop_gradient((error, loss_error + 1e-15 * (jnp.abs(y) + claims)))
        return Point(jnp.where(sign > 0, cdf, 1 - cdf), stop_loss, motion, density, *errors)

    def _search(self, p: Array) -> Array:
        """Bisects in a window that holds the quantile, then again in any that suits it better."""
        sign, ladder = self.summands.sign, self.ladder
        ceiling = ladder.ceiling(jnp.where(sign > 0, 1 - p, p))

        def narrow(state: tuple[Array, ...]) -> tuple[Array, ...]:
            done, _, rung, _ = state
            spectrum = self._spectrum(rung)

            def reached(x: Array) -> Array:
                above = sign * x > spectrum.top
                below = ladder.capping_error(sign * x)[rung] > self.tolerance / 16
                point = self._read(spectrum, rung, jnp.where(above, 0.0, x))
                # A probability within rounding of an atom's upper edge belongs to that atom.
                level = p - jnp.minimum(2e-13, 1e-6 * jnp.minimum(p, 1 - p))
                return jnp.where(above, sign > 0, jnp.where(below, sign < 0, point.cdf >= level))

            x = first_true(reached, ())
            # At the edge of a window, move on to one that has room beyond it.
            margins = x + jnp.array([-1e-9, 1e-9]) * jnp.abs(x)
            return done + 1, rung, jax.vmap(self._rung)(margins).max(), x

        def is_unsettled(state: tuple[Array, ...]) -> Array:
            return (state[0] < _MOST_WINDOWS) & (state[1] != state[2])

        first = self._rung(sign * ceiling)
        start = jnp.array(0), first - 1, first, jnp.zeros(())
        return jax.lax.while_loop(is_unsettled, narrow, start)[3]

    def _settle(self, found: Array, p: Array) -> tuple[Array, Point]:
        """Gives the quantile the derivatives of the atom that it is on, or else of a root."""
        summands, rung = self.summands, self._rung(found)
        spectrum, slack = self._spectrum(rung), self._slack(found)
        sides = jnp.array([-3.0, 3.0])
        both = jax.vmap(lambda side: self._read(spectrum, rung, found, side))(sides)
        jump, moved = jnp.diff(both.cdf)[0], jnp.diff(both.motion)[0]
        smooth = jnp.abs(both.density[1]) * spectrum.period / self.cells
        on_atom = spectrum.is_exact | (jump > smooth)

        known = jnp.append(self.few.sums, jnp.round(divide(found, summands.span)) * summands.span)
        known = jax.lax.stop_gradient(known.at[:-1].multiply(summands.sign))
        nearest = known[jnp.argmin(jnp.abs(known - found))]
        exact = jnp.where(jnp.abs(nearest - found) <= 2 * slack, nearest + 0.0, found)

        def residual(x: Array) -> Array:
            return jnp.where(on_atom, x - exact, self._read(spectrum, rung, x).cdf - p)

        x = implicit(residual, exact) + divide(moved, jnp.where(on_atom, jump, 0.0))
        point = self._read(spectrum, rung, x)
        missed = jnp.maximum(jnp.maximum(both.cdf[0] - p, p - both.cdf[1]), 0.0)
        return x, point._replace(cdf_error=point.cdf_error + jax.lax.stop_gradient(missed))

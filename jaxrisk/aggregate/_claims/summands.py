"""The discounted claims as one measure: how many are expected of each size."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxrisk._core.arrays import clamp, divide
from jaxrisk._core.checks import Check
from jaxrisk._core.functions import evaluate
from jaxrisk._numerics.polynomials import gauss_panels
from jaxrisk._numerics.space.fourier import fourier_integral
from jaxrisk.aggregate._claims.atoms import lattice_span, orientation
from jaxrisk.aggregate._claims.portfolio import (
    ORDER,
    Arrivals,
    Portfolio,
    log_generating,
    rule_error,
)
from jaxrisk.aggregate._claims.sample import Sample
from jaxrisk.aggregate._claims.table import Table
from jaxrisk.distributions import FromSurvival, Law
from jaxrisk.distributions.internal import revived, times

_MOST_SMEARED = 800  # Discounted atoms are tabulated exactly if that takes this many knots at most.
_SAMPLE = 64  # A law with more atoms is taken to be a sample.


class Condensed(eqx.Module):
    """A sample that the atoms stand for, and when its claims arrive."""

    sample: Sample
    counts: Float[Array, " time"]
    factors: Float[Array, " time"]


class Summands(eqx.Module):
    """The claims of `sign` times the total. The sign puts the longer tail on top."""

    sign: Float[Array, ""]
    table: Table | None  # Of the continuous claims, if the law's structure has them.
    counts: Float[Array, " 2"]  # The expected number of continuous claims, and of such gains.
    atoms: Float[Array, " atom"]  # Increasing.
    masses: Float[Array, " atom"]  # Expected counts. Claims of zero are left out.
    signed: bool = eqx.field(static=True)
    discrete: bool = eqx.field(static=True)  # Only then is a lattice sought.
    dispersion: Array | None
    means: Float[Array, " 2"]  # The expected sum of the claims, and that of the gains.
    has_gains: Bool[Array, ""]  # Also if they have no weight.
    size: Float[Array, ""]
    span: Float[Array, ""]  # All claims are multiples of this, unless it is zero.
    grain: Float[Array, ""]  # The error in the atoms' tail from discretising time.
    tolerance: Float[Array, ""]  # The default.
    condensed: Condensed | None

    @property
    def continuous_count(self) -> Array:
        return self.counts[0] + self.counts[1]

    @property
    def count(self) -> Array:
        return self.continuous_count + self.masses.sum()

    def characteristic_function(self, u: Float[Array, ""]) -> Complex[Array, ""]:
        u = self.sign * u
        exponent = jnp.expm1(1j * u * self.atoms) @ self.masses
        if self.table is not None:
            exponent += 1j * u * fourier_integral(self.table.edges, self.table.series, u)
        return jnp.exp(log_generating(exponent, self.dispersion))


def tabulate(portfolio: Portfolio, sample: Sample | None = None) -> tuple[Summands, list[Check]]:
    checks = [*([] if sample is None else sample.status.checks()), *portfolio._checks()]
    law, arrivals = portfolio.claims, portfolio._arrivals()
    count, worth = arrivals.counts.sum(), jnp.sum(arrivals.counts * arrivals.factors)
    if sample is None:
        sign, (values, weights), condensed = orientation(law), law._atoms(), None
    else:
        sign, values, weights = sample.sign, sample.sign * sample.condensed[0], sample.condensed[1]
        times_of = (count[None], jnp.ones(1)) if portfolio.discount is None else arrivals[1:3]
        condensed = Condensed(sample, *(x.ravel() for x in times_of))
    if isinstance(law, FromSurvival) and not law._kinks().size:
        # Its only atom is at zero and adds nothing, so the code for atoms need not be compiled.
        values = weights = jnp.zeros(0)
    weights = jnp.where(values == 0, 0.0, weights)
    atoms, masses, grain, smeared = values, count * weights, jnp.zeros(()), jnp.zeros(0)

    if portfolio.discount is not None and values.size:
        if values.size * arrivals.edges.size <= _MOST_SMEARED:
            # Discounting spreads an atom out. At a force of zero it only starts to move.
            atoms = values * divide(worth, count, 1.0)
            masses, smeared = (jnp.where(portfolio.discount == 0, masses, 0.0), weights)
            smeared = jnp.where(portfolio.discount == 0, 0.0, smeared)
        else:
            atoms = (values[:, None] * arrivals.factors.ravel()).ravel()
            masses = (weights[:, None] * arrivals.counts.ravel()).ravel()
            norm = (
                jnp.linalg.norm(jax.lax.stop_gradient(weights)) if sample is None else sample.norm
            )
            grain = norm * arrivals.counts.max() / 2
            grain = jnp.where(portfolio.discount == 0, 0.0, grain)

    table, counts = None, jnp.zeros(2)
    if law._continuous or smeared.size:
        table, counts = _continuous(portfolio, arrivals, smeared, sign)
    means = jnp.stack([law._mean(), 0.0])
    if law._signed:
        means = jnp.stack([law._stop_loss(0.0), law._shortfall(0.0)])
    means = times(worth, jnp.where(sign > 0, means, means[::-1]))

    if sample is None:
        span = jnp.zeros(()) if law._continuous else lattice_span(atoms, masses)
    else:
        span = jnp.where((count > 0) & jnp.all(arrivals.factors == 1), sample.span, 0.0)
    rough = jnp.any(weights > 0) | jnp.any(law._kinks() != 0) | jnp.all(means > 0)
    off_lattice = (counts.sum() == 0) & (span == 0) & jnp.any(masses > 0)
    tolerance = jnp.where(off_lattice | (values.size > _SAMPLE), 1e-5, jnp.where(rough, 1e-6, 1e-8))
    size = jax.lax.stop_gradient(law._size() * divide(worth, count, 1.0))
    has_gains = _has_gains(law, sign) | (means[1] > 0) if law._signed else jnp.array(False)
    order = jnp.argsort(sign * atoms)
    claims = sign, table, counts, sign * atoms[order], masses[order]
    fields = portfolio._dispersion, means, has_gains, size, span, grain, tolerance, condensed
    summands = Summands(*claims, law._signed, not law._continuous, *fields)
    return summands, checks + arrivals.checks


def _has_gains(law: Law, sign: Array) -> Array:
    lower, upper = revived(law)._ends()
    return jnp.where(sign > 0, lower.point, upper.point) > 0


def _continuous(
    portfolio: Portfolio, arrivals: Arrivals, smeared: Array, sign: Array
) -> tuple[Table, Array]:
    """The table, and the expected numbers of its claims and gains."""
    law, count = portfolio.claims, arrivals.counts.sum()
    sides = np.array([1.0, -1.0][: 1 + law._signed])
    atoms = sign * law._atoms()[0][: smeared.size]
    shares = law._beyond(jnp.zeros(sides.size), sign * sides > 0)
    shares += (sides[:, None] * atoms > 0) @ smeared
    counts = jnp.pad(count * shares, (0, 2 - sides.size))

    knots = jnp.zeros(0)
    if law._continuous:
        knots = sign * law._knots() if law._signed else clamp(law._knots(), 0.0, jnp.inf)
        # Sums reach further out than one claim does, and a singular density further in.
        fixed = sides[:, None] * jax.lax.stop_gradient(knots)
        most = fixed.max(axis=1, keepdims=True, initial=0.0)
        least = jnp.where(fixed > 0, fixed, most).min(axis=1, keepdims=True)
        more = jnp.hstack([most * 4.0 ** np.arange(1, 13), least / 4.0 ** np.arange(1, 33)])
        knots = jnp.append(knots, sides[:, None] * more)

    def one_claim(z: Array) -> Array:
        if not law._signed:
            return law._beyond(z, True)
        return jnp.where(z < 0, -1.0, 1.0) * law._beyond(sign * z, (z < 0) != (sign > 0))

    if portfolio.discount is None:
        return Table.of(lambda z: (count * one_claim(z), jnp.zeros(())), knots), counts
    plain = Table.of(lambda z: (one_claim(z), jnp.zeros(())), knots) if knots.size else None
    kinks = jnp.append(sign * law._kinks(), atoms)
    return _discounted(portfolio, arrivals, plain, (atoms, smeared), kinks), counts


def _discounted(
    portfolio: Portfolio,
    arrivals: Arrivals,
    plain: Table | None,
    smeared: tuple[Array, Array],
    kinks: Array,
) -> Table:
    """The table of ∫ rate(t) G(y exp(discount t)) dt, for the G of one claim."""
    force, edges, (atoms, masses) = jnp.asarray(portfolio.discount), arrivals.edges, smeared
    factors, knots = jnp.exp(-force * edges), jnp.zeros(0) if plain is None else plain.edges[1:-1]
    landmarks = jnp.append(kinks, jax.lax.stop_gradient(knots[1::6]))
    knots = jnp.concatenate([knots, knots * factors[-1], jnp.outer(kinks, factors).ravel()])

    @jax.checkpoint  # pyright: ignore
    def panel(y: Array) -> tuple[Array, Array]:
        y = y[:, None]
        real = jnp.sign(landmarks) * jnp.sign(y) > 0
        passes = divide(jnp.log(jnp.where(real, landmarks, 1.0) / jnp.where(real, y, 1.0)), force)
        cuts = jnp.broadcast_to(edges, (y.size, edges.size))
        cuts = jnp.sort(jnp.hstack([cuts, clamp(passes, 0.0, portfolio.horizon)]))
        t, weights = gauss_panels(cuts, ORDER)
        z = y[..., None] * jnp.exp(force * t)
        first = z[..., :1, None]
        values = jnp.where(first < 0, -masses * (atoms < first), masses * (atoms > first)).sum(-1)
        if plain is not None:
            index = jnp.searchsorted(plain.edges[1:-1], z, side="right", method="scan_unrolled")
            values += plain.values(index, z[..., None])[..., 0]
        terms = weights * evaluate(portfolio.rate, t) * values
        return terms.sum(axis=(1, 2)), rule_error(terms).max()

    return Table.of(lambda y: jax.lax.map(panel, y), knots)

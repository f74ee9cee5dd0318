"""The discounted claims as one measure: how many are expected of each size.

In this form every portfolio looks alike, so the later stages are compiled once for all laws whose
tables have one size.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxrisk._numerics.arrays import clamp, divide
from jaxrisk._numerics.checks import Status
from jaxrisk._numerics.fourier import fourier_integral
from jaxrisk._numerics.functions import evaluate
from jaxrisk._numerics.polynomials import gauss_panels
from jaxrisk._numerics.tails import Tail
from jaxrisk.aggregate._portfolio import ORDER, Arrivals, Portfolio, log_generating, rule_error
from jaxrisk.distributions._special import times

_MOST_SMEARED = 800  # Discounted atoms are tabulated exactly if that takes this many knots at most.
_FINEST = 2**18  # A lattice is sought down to this fraction of the least atom.
_SAMPLE = 64  # A law with more atoms is taken to be a sample.


class Side(eqx.Module):
    """The continuous claims of one sign, by their magnitude."""

    tail: Tail
    count: Float[Array, ""]
    errors: Float[Array, " panel"]  # In the tail's values.

    def area(self, z: Array) -> Array:
        """The integral of the tail from zero to z."""
        knots, series = self.tail.knots, self.tail.series
        integrate = np.polynomial.legendre.legint(np.eye(series.shape[1]), lbnd=-1, scl=0.5)
        widths = jnp.diff(knots)
        before = jnp.append(0.0, jnp.cumsum(widths * series[:, 0]))[:-1]
        series = (widths[:, None] * series @ integrate[:-1].T).at[:, 0].add(before)
        areas = Tail(knots, series, self.tail.atoms, self.tail.masses)
        return areas.smooth(clamp(z, 0.0, knots[-1] * (1 - 1e-12)))

    def error_at(self, z: Array) -> Array:
        """Past the last knot, the tail that was cut off there."""
        return jnp.append(self.errors, jnp.abs(self.tail.series[-1].sum()))[self.tail._panel(z)]


class Summands(eqx.Module):
    """The claims of `sign` times the total. The sign puts the longer tail on top."""

    sign: Float[Array, ""]
    sides: list[Side]  # Claims, then gains, as far as the law's structure has them.
    atoms: Float[Array, " atom"]  # Increasing.
    masses: Float[Array, " atom"]  # Expected counts. Claims of zero are left out.
    signed: bool = eqx.field(static=True)
    discrete: bool = eqx.field(static=True)  # Only then is a lattice sought.
    dispersion: Array | None
    means: Float[Array, " 2"]  # The expected sum of the claims, and that of the gains.
    size: Float[Array, ""]
    span: Float[Array, ""]  # All claims are multiples of this, unless it is zero.
    grain: Float[Array, ""]  # The error in the atoms' tail from discretising time.
    tolerance: Float[Array, ""]  # The default.

    @property
    def continuous_count(self) -> Array:
        return sum((side.count for side in self.sides), jnp.zeros(()))

    @property
    def count(self) -> Array:
        return self.continuous_count + self.masses.sum()

    def atomic_tail(self, sign: int) -> Tail:
        atoms, masses = sign * self.atoms[::sign], self.masses[::sign]
        kept = [jnp.where(atoms > 0, x, 0.0) for x in (atoms, masses)]
        return Tail(jnp.zeros(1), jnp.zeros((0, 0)), *kept)

    def characteristic_function(self, u: Float[Array, ""]) -> Complex[Array, ""]:
        u = self.sign * u
        exponent = jnp.expm1(1j * u * self.atoms) @ self.masses
        for side, v in zip(self.sides, (u, -u), strict=False):
            exponent += 1j * v * fourier_integral(side.tail.knots, side.tail.series, v)
        return jnp.exp(log_generating(exponent, self.dispersion))


@eqx.filter_jit
def tabulate(portfolio: Portfolio) -> tuple[Summands, Status]:
    checks = list(portfolio._checks())
    law, arrivals = portfolio.claims, portfolio._arrivals()
    count, worth = arrivals.counts.sum(), jnp.sum(arrivals.counts * arrivals.factors)
    values, weights = law._atoms()
    weights = jnp.where(values == 0, 0.0, weights)
    sign = _orientation(portfolio) if law._signed else jnp.ones(())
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
            grain = jnp.linalg.norm(jax.lax.stop_gradient(weights)) * arrivals.counts.max() / 2
            grain = jnp.where(portfolio.discount == 0, 0.0, grain)

    sides, signs = [], sign * np.array([1.0, -1.0][: 1 + law._signed])
    if law._continuous or smeared.size:
        both = jax.lax.map(lambda sign: _side(portfolio, arrivals, smeared, sign), signs)
        sides = [jax.tree.map(lambda x, i=i: x[i], both) for i in range(signs.size)]
    means = jnp.stack([law._mean(), 0.0])
    if law._signed:
        means = jnp.stack([law._stop_loss(0.0), law._shortfall(0.0)])
    means = times(worth, jnp.where(sign > 0, means, means[::-1]))

    continuous = sum((side.count for side in sides), jnp.zeros(()))
    span = jnp.zeros(()) if law._continuous else _span(atoms, masses)
    rough = jnp.any(weights > 0) | jnp.any(law._kinks() != 0) | jnp.all(means > 0)
    off_lattice = (continuous == 0) & (span == 0) & jnp.any(masses > 0)
    tolerance = jnp.where(off_lattice | (values.size > _SAMPLE), 1e-5, jnp.where(rough, 1e-6, 1e-8))
    size = jax.lax.stop_gradient(law._size() * divide(worth, count, 1.0))
    order = jnp.argsort(sign * atoms)
    structure = law._signed, not law._continuous
    fields = portfolio._dispersion, means, size, span, grain, tolerance
    summands = Summands(sign, sides, sign * atoms[order], masses[order], *structure, *fields)
    return summands, Status.of(checks + arrivals.checks)


def _orientation(portfolio: Portfolio) -> Array:
    law = jax.lax.stop_gradient(portfolio.claims)
    (values, weights), knots = law._atoms(), law._knots()
    reached = jnp.where(law._beyond(knots, knots > 0) > 1e-12, knots, 0.0)
    reached = jnp.append(reached, jnp.where(weights > 0, values, 0.0))
    return jnp.where(reached.max() >= -reached.min(), 1.0, -1.0)


def _side(portfolio: Portfolio, arrivals: Arrivals, smeared: Array, sign: Array) -> Side:
    law, count = portfolio.claims, arrivals.counts.sum()
    knots = sign * law._knots() if law._continuous else jnp.zeros(0)
    if knots.size:
        # Sums reach further out than one claim does, and a singular density further in.
        fixed = jax.lax.stop_gradient(knots)
        least = jnp.where(fixed > 0, fixed, jnp.abs(fixed).max()).min()
        steps = 4.0 ** np.arange(1, 13 + -(knots.size + 24) % 64)
        knots = jnp.concatenate([knots, fixed.max() * steps[:12], least / steps])
    atoms = sign * law._atoms()[0][: smeared.size]
    tail = Tail.of(lambda z: law._beyond(sign * z, sign > 0), knots, atoms, smeared)
    share = law._beyond(jnp.zeros(()), sign > 0) + tail.masses.sum()
    if portfolio.discount is None:
        tail, errors = eqx.tree_at(lambda x: x.series, tail, count * tail.series), 0.0
    else:
        tail, errors = _discounted(portfolio, arrivals, tail, sign * law._kinks())
    errors += jnp.abs(jax.lax.stop_gradient(tail.series[:, -2:])).sum(axis=1)
    return Side(tail, count * share, errors)


def _discounted(
    portfolio: Portfolio, arrivals: Arrivals, tail: Tail, kinks: Array
) -> tuple[Tail, Array]:
    """The table of ∫ rate(t) S(y exp(discount t)) dt, and the error of that integral."""
    force, edges = jnp.asarray(portfolio.discount), arrivals.edges
    factors, kinks = jnp.exp(-force * edges), jnp.append(kinks, tail.atoms)
    landmarks = jnp.append(kinks, jax.lax.stop_gradient(tail.knots[1::6]))
    knots = jnp.concatenate(
        [tail.knots, tail.knots * factors[-1], jnp.outer(kinks, factors).ravel()]
    )
    errors = []

    @jax.checkpoint  # pyright: ignore
    def panel(y: Array) -> tuple[Array, Array]:
        y = y[:, None]
        real = (landmarks > 0) & (y > 0)
        passes = divide(jnp.log(jnp.where(real, landmarks, 1.0) / jnp.where(real, y, 1.0)), force)
        cuts = jnp.broadcast_to(edges, (y.size, edges.size))
        cuts = jnp.sort(jnp.hstack([cuts, clamp(passes, 0.0, portfolio.horizon)]))
        t, weights = gauss_panels(cuts, ORDER)
        z = y[..., None] * jnp.exp(force * t)
        values = jnp.sum((tail.atoms > z[..., :1, None]) * tail.masses, axis=-1)
        if tail.series.size:
            index = jnp.searchsorted(tail.knots, z, side="right", method="scan_unrolled") - 1
            values += tail._evaluate(tail.series, index, z[..., None])[..., 0]
        terms = weights * evaluate(portfolio.rate, t) * values
        return terms.sum(axis=(1, 2)), rule_error(terms).max()

    def smooth(y: Array) -> Array:
        values, error = jax.lax.map(panel, y)
        errors.append(error)
        return values

    return Tail.of(smooth, knots, jnp.zeros(0), jnp.zeros(0)), errors[0]


def _span(atoms: Array, masses: Array) -> Array:
    """The largest amount of which all atoms are multiples, or zero."""
    # Atoms without mass count too, for the sake of the derivative in that mass.
    sizes = jax.lax.stop_gradient(jnp.where(masses.sum() > 0, jnp.abs(atoms), 0.0))
    least = jnp.where(sizes > 0, sizes, jnp.inf).min()

    def is_off(ratios: Array) -> Array:
        return jnp.abs(ratios - jnp.round(ratios)) > 1e-14 * ratios

    def is_unsettled(parts: Array) -> Array:
        return (parts <= _FINEST) & is_off(sizes / least * parts).any()

    def refine(parts: Array) -> Array:
        ratios = sizes / least * parts
        fits = ~is_off(ratios[jnp.argmax(is_off(ratios))] * jnp.arange(2, _FINEST + 1))
        return jnp.where(fits.any(), parts * (2 + jnp.argmax(fits)), jnp.inf)

    parts = jax.lax.while_loop(is_unsettled, refine, jnp.ones(()))
    return jnp.where((parts <= _FINEST) & (least < jnp.inf), least / parts, 0.0)

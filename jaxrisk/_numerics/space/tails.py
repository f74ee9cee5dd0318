"""The tail S(z) of a measure on z > 0, as piecewise polynomials plus atoms.

In this form every law looks alike and is cheap to evaluate, and its integrals against
polynomials are exact, also for a sample with thousands of atoms.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrisk._core.arrays import clamp, divide
from jaxrisk._numerics.polynomials import (
    gauss,
    gauss_panels,
    legendre_derivative,
    legendre_sums,
    values_to_legendre,
)

_TERMS = 24

# For each point, the indices of the intervals that hold it. An index past the last means none.
Containing = Callable[[Float[Array, " point"]], Int[Array, "point slot"]]


class Tail(eqx.Module):
    knots: Float[Array, " knot"]  # Increasing from zero. The smooth part ends at the last.
    series: Float[Array, "panel term"]
    atoms: Float[Array, " atom"]  # Increasing.
    masses: Float[Array, " atom"]

    @classmethod
    def of(
        cls, smooth: Callable[[Array], Array], knots: Array, atoms: Array, masses: Array
    ) -> "Tail":
        """Tabulates `smooth`, the tail of the continuous part. Points below zero are left out."""
        knots = jnp.sort(jnp.append(jnp.where(knots > 0, knots, 0.0), 0.0))
        values = (
            smooth(gauss_panels(knots, _TERMS)[0]) if knots.size > 1 else jnp.zeros((0, _TERMS))
        )
        order = jnp.argsort(atoms)
        atoms, masses = jnp.where(atoms > 0, atoms, 0.0), jnp.where(atoms > 0, masses, 0.0)
        return cls(knots, values @ values_to_legendre(_TERMS).T, atoms[order], masses[order])

    def padded(self, knots: int, atoms: int) -> "Tail":
        """The same tail in arrays of the given sizes, so that several can be stacked."""
        panels, extra = knots - self.knots.size, (atoms - self.atoms.size, 0)
        return Tail(
            jnp.pad(self.knots, (panels, 0)),
            jnp.pad(self.series, ((panels, 0), (0, 0))),
            jnp.pad(self.atoms, extra),
            jnp.pad(self.masses, extra),
        )

    def atomic(self) -> "Tail":
        return Tail(self.knots[:1], self.series[:0], self.atoms, self.masses)

    def atom_masses(self) -> Array:
        """`masses`, with those of equal atoms gathered on the first of them."""
        first = jnp.searchsorted(self.atoms, self.atoms, side="left")
        return jax.ops.segment_sum(self.masses, first, first.size)

    def is_empty(self) -> Array:
        return jnp.all(self.atoms == 0) & jnp.all(self.series == 0)

    def unresolved(self) -> Array:
        """About how far the integral of the table is from that of the function."""
        return jnp.diff(self.knots) @ jnp.abs(self.series[:, -2:]).sum(axis=1)

    def smooth(self, z: Array) -> Array:
        """The continuous part's tail."""
        panel = self._panel(z)
        return self._evaluate(self.series, panel, z[..., None])[..., 0]

    def density(self, z: Float[Array, "*row node"]) -> Float[Array, "*row node"]:
        """The continuous part's density, for rows of points that each lie in one panel."""
        slopes = self.series @ legendre_derivative(_TERMS).T
        panel = self._panel(z.mean(axis=-1))
        return -self._evaluate(divide(slopes, jnp.diff(self.knots)[:, None]), panel, z)

    def atomic_integral(self, z: Array) -> Array:
        """The integral of the atoms' tail from infinity to z, exactly zero past the last atom."""
        passed = jnp.searchsorted(self.atoms, z, side="right")
        above = jnp.append(jax.lax.cumsum(self.atoms * self.masses, reverse=True), 0.0)
        return z * self._mass_from()[passed] - above[passed]

    def quadrature(self) -> tuple[Array, Array]:
        """Nodes and weights that integrate against the measure."""
        if not self.series.size:
            return self.atoms, self.masses
        nodes = gauss_panels(self.knots, 8)[0]
        vander = np.polynomial.legendre.legvander(2 * gauss(8)[0] - 1, _TERMS - 1)
        weights = -self.series @ (gauss(8)[1][:, None] * vander @ legendre_derivative(_TERMS)).T
        weights = jnp.where(jnp.diff(self.knots)[:, None] > 0, weights, 0.0)
        return jnp.append(nodes, self.atoms), jnp.append(weights, self.masses)

    def moments(
        self, low: Array, high: Array, containing: Containing, count: int
    ) -> Float[Array, "interval count"]:
        """Integrals of S against the first `count` Legendre polynomials of each interval."""
        total = jnp.zeros((low.size, count))
        if self.series.size:
            total += self._smooth_moments(low, high, containing, count)
        if self.atoms.size:
            total += self._atomic_moments(low, high, containing, count)
        return total

    def _mass_from(self) -> Array:
        return jnp.append(jax.lax.cumsum(self.masses, reverse=True), 0.0)

    def _panel(self, z: Array) -> Array:
        return jnp.searchsorted(self.knots, z, side="right", method="compare_all") - 1

    def _evaluate(self, series: Array, panel: Array, z: Array) -> Array:
        inside = panel < series.shape[0]
        panel = jnp.clip(panel, 0, series.shape[0] - 1)
        start, width = self.knots[panel, None], jnp.diff(self.knots)[panel, None]
        y = 2 * clamp(divide(z - start, width), 0.0, 1.0) - 1

        def clenshaw(pair: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[tuple, None]:
            (first, second), (n, terms) = pair, step
            rest = y * ((2 * n + 1) / (n + 1) * first) - (n + 1) / (n + 2) * second
            return (terms[panel, None] + rest, first), None

        steps = jnp.arange(_TERMS, dtype=float), series.T
        (value, _), _ = jax.lax.scan(clenshaw, (0 * y, 0 * y), steps, reverse=True)
        return jnp.where(inside[..., None], value, 0.0)

    def _smooth_moments(self, low: Array, high: Array, containing: Containing, count: int) -> Array:
        # The knots cut the intervals into parts, and each part starts at a `low` or at a knot.
        held = containing(self.knots[:-1])
        knot = jnp.repeat(jnp.arange(held.shape[0]), held.shape[1])
        interval = jnp.append(jnp.arange(low.size), jnp.minimum(held.ravel(), low.size - 1))
        a, b = low[interval], high[interval]
        real = (held.ravel() < low.size) & (self.knots[knot] > a[low.size :])
        real = jnp.append(jnp.ones(low.size, bool), real)
        panel = jnp.append(self._panel(low), knot)
        start = jnp.where(real, jnp.append(low, self.knots[knot]), a)
        stop = self.knots[jnp.minimum(panel + 1, self.knots.size - 1)]
        stop = jnp.where(real, jnp.where((b <= stop) | (stop < start), b, stop), a)

        nodes, weights = gauss(count // 2 + 5)
        length = (stop - start)[:, None]
        weights = (
            length * weights * self._evaluate(self.series, panel, start[:, None] + length * nodes)
        )
        first, last = divide(start - a, b - a)[:, None], divide(stop - a, b - a, 1.0)[:, None]
        parts = legendre_sums(first.T + (last - first).T * nodes[:, None], weights.T, count)
        return jax.ops.segment_sum(parts, interval, low.size)

    def _atomic_moments(self, low: Array, high: Array, containing: Containing, count: int) -> Array:
        held = containing(self.atoms)
        interval = jnp.minimum(held, low.size - 1)
        covered = jnp.where(held < low.size, self.atoms[:, None] - low[interval], 0.0)
        s = divide(covered, (high - low)[interval])
        constant = self.masses[:, None] * covered

        def add_up(parts: Array) -> Array:
            return jax.ops.segment_sum(parts.ravel(), interval.ravel(), low.size)

        # The recurrence for the integrals of the Legendre polynomials from 0 to s.
        def advance(pair: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
            lower, current = pair
            higher = ((2 * n + 1) * (2 * s - 1) * current - (n - 1) * lower) / (n + 2)
            return (current, higher), add_up(current)

        degrees = jnp.arange(1, count, dtype=float)
        _, rest = jax.lax.scan(advance, (constant, constant * (s - 1)), degrees)
        beyond = self._mass_from()[jnp.searchsorted(self.atoms, high, side="left")]
        return jnp.column_stack([add_up(constant) + (high - low) * beyond, rest.T])

"""The continuous claims of both signs, as one piecewise polynomial.

G(z) is the expected number of claims above z if z > 0, and minus the number below z if z < 0.
By parts, the sum of f(Z) - f(0) over the claims has the mean ∫ f'(z) G(z) dz.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import legendre

from jaxrisk._core.arrays import divide
from jaxrisk._numerics.polynomials import gauss, values_to_legendre

_TERMS = 24


def horner(coefficients: Array, y: Array) -> Array:
    """A polynomial whose coefficients run along the first axis, lowest power first."""
    start = jnp.zeros(jnp.broadcast_shapes(coefficients.shape[1:], y.shape), y.dtype)

    def step(total: Array, coefficient: Array) -> tuple[Array, None]:
        return total * y + coefficient, None

    # Unrolled, XLA would copy the whole sum into each kernel that reads it.
    return jax.lax.scan(step, start, coefficients, reverse=True)[0]


def first_where(holds: Bool[Array, "*row n"]) -> Int[Array, "*row"]:
    """The first place where a condition holds, or else the last. It compiles as one kernel."""
    return jnp.argmax(holds | (jnp.arange(holds.shape[-1]) == holds.shape[-1] - 1), axis=-1)


@functools.cache
def _to_powers() -> np.ndarray:
    """From Legendre coefficients to those of the powers of y: of the series, and its integral.

    Powers lose no digits here, because the coefficients fall faster than these entries grow.
    """
    matrix = np.zeros((_TERMS, 2, _TERMS + 1))
    for n, unit in enumerate(np.eye(_TERMS)):
        matrix[n, 0, : n + 1] = legendre.leg2poly(unit)
        matrix[n, 1, : n + 2] = legendre.leg2poly(legendre.legint(unit, lbnd=-1, scl=0.5))
    return matrix


class Table(eqx.Module):
    """The first and the last panel have no width, and stand for all beyond the knots."""

    edges: Float[Array, " edge"]  # Increasing, with one at zero.
    series: Float[Array, "panel term"]  # Legendre coefficients.
    errors: Float[Array, " panel"]  # In G. At the ends, the tail that was cut off.

    @classmethod
    def of(cls, function: Callable[[Array], tuple[Array, Array]], knots: Array) -> "Table":
        """`function` gives G at the nodes of each panel, and its own error on that panel."""
        knots = jnp.sort(jnp.append(jnp.where(knots == 0, 0.0, knots), 0.0))
        edges = jnp.concatenate([knots[:1], knots, knots[-1:]])
        nodes = edges[:-1, None] + jnp.diff(edges)[:, None] * gauss(_TERMS)[0]
        values, errors = function(nodes)
        series = values @ values_to_legendre(_TERMS).T
        is_end = np.isin(np.arange(knots.size + 1), [0, knots.size])
        cut = jnp.where(edges[1:] == 0, 0.0, jnp.abs(series[:, 0]))
        errors += jnp.where(is_end, cut, jnp.abs(series[:, -2]) + jnp.abs(series[:, -1]))
        return cls(edges, series * ~is_end[:, None], jax.lax.stop_gradient(errors))

    def panel(self, z: Array) -> Int[Array, "..."]:
        return first_where(self.edges[1:] > z[..., None])

    def values(self, panel: Int[Array, "*row"], z: Float[Array, "*row node"]) -> Array:
        """G, for rows of points that each lie in one panel."""
        powers = self.series @ _to_powers()[:, 0, :-1]
        return horner(
            jnp.moveaxis(powers[panel], -1, 0)[..., None], self._local(panel[..., None], z)
        )

    def with_integral(self) -> Float[Array, "panel 2 power"]:
        """What `at` needs: the powers' coefficients for G and for its integral from zero."""
        widths, index = jnp.diff(self.edges), np.arange(self.series.shape[0])
        # Summed outward from zero, since a heavy tail's area would swamp the rest.
        signs = (index < index[:, None]).astype(float) - (self.edges[:-1] < 0)
        before = signs @ (widths * self.series[:, 0])
        powers = (self.series @ _to_powers().reshape(_TERMS, -1)).reshape(index.size, 2, -1)
        is_integral, is_constant = np.arange(2)[:, None] == 1, np.arange(_TERMS + 1) == 0
        integral = powers * widths[:, None, None] + before[:, None, None] * is_constant
        return jnp.where(is_integral, integral, powers)

    def at(self, powers: Array, z: Float[Array, " point"]) -> tuple[Array, Array, Array]:
        """G, its integral from zero, and the error in G."""
        panel = self.panel(z)
        value, integral = horner(powers[panel].T, self._local(panel, z))
        return value, integral, self.errors[panel]

    def quadrature(self) -> tuple[Array, Array]:
        """Claim sizes, and the expected number of claims that each stands for."""
        nodes, weights = gauss(8)
        slopes = legendre.legval(2 * nodes - 1, legendre.legder(np.eye(_TERMS), scl=2))
        sizes = self.edges[:-1, None] + jnp.diff(self.edges)[:, None] * nodes
        return sizes.ravel(), jnp.abs(self.series @ (slopes * weights)).ravel()

    def drift(self, reach: Array) -> Array:
        """The integral of the error in G from -reach to reach."""
        is_first, is_last = np.eye(self.edges.size, dtype=bool)[[0, -1]]
        edges = jnp.where(is_first, -reach, jnp.where(is_last, reach, self.edges))
        return jnp.diff(jnp.clip(edges, -reach, reach)) @ self.errors

    def _local(self, panel: Array, z: Array) -> Array:
        start = self.edges[panel]
        return 2 * divide(z - start, self.edges[panel + 1] - start) - 1

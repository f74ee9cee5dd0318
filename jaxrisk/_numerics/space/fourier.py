"""Fourier integrals of piecewise polynomials, exact at any frequency."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxrisk._numerics.polynomials import gauss


def fourier_integral(
    edges: Float[Array, " edge"], series: Float[Array, "panel term"], u: Float[Array, ""]
) -> Complex[Array, ""]:
    """∫ exp(iuz) f(z) dz, where f has the Legendre coefficients `series` between `edges`."""
    count, widths = series.shape[1], jnp.diff(edges)
    angle = u * widths / 2
    slow = jnp.abs(angle) <= count
    nodes, weights = gauss(2 * count + 8)
    basis = np.polynomial.legendre.legvander(2 * nodes - 1, count - 1).T * weights
    waves = jnp.exp(1j * jnp.where(slow, angle, 0.0)[:, None] * (2 * nodes - 1))
    by_rule = jnp.sum(series @ basis * waves, axis=1)

    # Term n gives i^n times a spherical Bessel function. Their recurrence is stable past n.
    x = jnp.where(slow, count, angle)

    def advance(pair: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        lower, current = pair
        return (current, (2 * n + 1) / x * current - lower), current

    _, bessel = jax.lax.scan(advance, (jnp.cos(x) / x, jnp.sin(x) / x), jnp.arange(float(count)))
    by_bessel = (series * bessel.T) @ 1j ** np.arange(count)
    phases = jnp.exp(1j * u * (edges[:-1] + widths / 2))
    return jnp.sum(widths * phases * jnp.where(slow, by_rule, by_bessel))

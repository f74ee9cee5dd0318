"""Special functions and guarded arithmetic, with finite derivatives of every order."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._numerics.arrays import finite_part
from jaxrisk._numerics.polynomials import gauss
from jaxrisk._numerics.undefined import undefined_where

_TERMS = 32


@jax.jit
def times(factor: ArrayLike, x: ArrayLike) -> Array:
    """The product with an `x` that may be infinite, where zero times infinity is zero."""
    infinite = jnp.where(jnp.sign(factor) * jnp.sign(x) > 0, jnp.inf, -jnp.inf)
    product = jnp.where(jnp.isinf(x) & (factor != 0), infinite, factor * finite_part(x))
    return undefined_where(jnp.isinf(x) & (factor == 0), product, factor)


def log_or_minus_infinity(x: Array) -> Array:
    return jnp.where(x <= 0, -jnp.inf, jnp.log(jnp.where(x <= 0, 1.0, x)))


@jax.jit
def boosted(mass: ArrayLike, boost: ArrayLike) -> Array:
    """mass * exp(boost), which stays finite if only exp(boost) overflows."""
    half = jnp.exp(jnp.minimum(boost, 1400.0) / 2)
    return jnp.asarray(mass) * half * half


def horner(coefficients: Iterable[float], x: Array) -> Array:
    """A polynomial, lowest power first. `jnp.polyval` is a loop, and slower to compile."""
    *rest, total = coefficients
    for coefficient in reversed(rest):
        total = total * x + coefficient
    return jnp.asarray(total)


@jax.jit
def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, smooth through zero."""
    small = jnp.abs(x) < 0.01
    series = horner(1 / np.arange(1, 10), -jnp.where(small, x, 0.0))
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, series, jnp.log1p(safe) / safe)


@jax.jit
def expm1_ratio(x: Array) -> Array:
    """(exp(x) - 1) / x, smooth through zero."""
    small = jnp.abs(x) < 0.01
    series = horner(1 / np.cumprod(np.arange(1, 9)), jnp.where(small, x, 0.0))
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, series, jnp.expm1(safe) / safe)


def log_gamma_kernel(a: Array, x: Array) -> Array:
    """log(x^a exp(-x) / Γ(a)), by Stirling's series where the three terms would cancel."""
    large = jnp.where(a > 20, a, 20.0)
    series = horner([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188], large**-2)
    stirling = jnp.log(large / (2 * np.pi)) / 2 - series / large
    at_mean = jnp.where(a > 20, stirling, a * jnp.log(a) - a - gammaln(a))
    ratio = x / a
    return a * (jnp.log(ratio) - (ratio - 1)) + at_mean


@jax.jit
@jax.checkpoint  # pyright: ignore
def incomplete_gamma(a: Float[Array, ""], x: Float[Array, "*shape"]) -> tuple[Array, Array]:
    """P(a, x) and log Q(a, x), for x > 0. JAX's own has only one derivative in `a`.

    The smaller of the two is x^a exp(-x) / Γ(a) times a sum of fixed length: the power series
    for small x, and otherwise a Gauss rule for the integral of exp(±at - x(exp(±t) - 1)), t > 0.
    """
    by_series = x < jnp.clip(a, 1.0, 6.5)
    lower = by_series | (x < a)
    sign, y = jnp.where(lower, -1.0, 1.0), jnp.where(by_series, a + 1, x)

    # The exponent is concave, so Newton's method finds where the integrand has died out.
    slope, curvature = jax.lax.stop_gradient((sign * (y - a), y))
    end = 76 / (jnp.abs(slope) + jnp.hypot(slope, jnp.sqrt(76 * curvature)))
    end = jnp.where(lower, end, jnp.minimum(end, jnp.log1p(end + 38 / curvature)))
    for _ in range(2):
        growth = curvature * jnp.expm1(sign * end)
        end -= (slope * end + growth - curvature * sign * end - 38) / (slope + sign * growth)
    end = jnp.where(by_series, 0.0, end)

    nodes, weights = gauss(_TERMS)
    t = (sign * end)[..., None] * nodes
    integrand = a * t - y[..., None] * jnp.expm1(t) + np.log(weights)
    n = np.arange(_TERMS)
    series = n * jnp.log(x)[..., None] - jnp.cumsum(jnp.log(a + n))
    total = jnp.exp(jnp.where(by_series[..., None], series, integrand)).sum(axis=-1)
    log_part = log_gamma_kernel(a, x) + jnp.log(total * jnp.where(by_series, 1.0, end))
    part = jnp.minimum(jnp.exp(log_part), 1 - 2**-53)
    return jnp.where(lower, part, 1 - part), jnp.where(lower, jnp.log1p(-part), log_part)

"""Special functions and guarded arithmetic, with finite derivatives of every order."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._core.arrays import clamp, finite_part
from jaxrisk._core.undefined import undefined_where
from jaxrisk._jax.tracers import in_any_member
from jaxrisk._numerics.polynomials import gauss

_TERMS = 32
_MODERATE = 0.05, 20.0  # The gamma shapes for which `_by_recurrence` has converged.


@jax.jit
def times(factor: ArrayLike, x: ArrayLike) -> Array:
    """The product with an `x` that may be infinite, where zero times infinity is zero."""
    infinite = jnp.where(jnp.sign(factor) * jnp.sign(x) > 0, jnp.inf, -jnp.inf)
    product = jnp.where(jnp.isinf(x) & (factor != 0), infinite, factor * finite_part(x))
    return undefined_where(jnp.isinf(x) & (factor == 0), product, factor)


def log_or_minus_infinity(x: Array) -> Array:
    return jnp.where(x <= 0, -jnp.inf, jnp.log(jnp.where(x <= 0, 1.0, x)))


def cumulative_hazard(mass: Array, upper: Array) -> Array:
    """-log P(Z > x), from P(Z > x) where `upper` and from P(Z <= x) elsewhere."""
    above, below = jnp.where(upper, mass, 0.5), jnp.where(upper, 0.5, mass)
    return -jnp.where(upper, jnp.log(above), jnp.log1p(-below))


def is_unboosted(boost: ArrayLike) -> bool:
    """Whether a boost is known to be zero while tracing, so that no logarithm is needed."""
    return isinstance(boost, int | float) and boost == 0


def boost_where(condition: ArrayLike, boost: ArrayLike) -> ArrayLike:
    """`boost` where `condition` holds, and zero elsewhere. A known zero stays known."""
    return boost if is_unboosted(boost) else jnp.where(condition, boost, 0.0)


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


@jax.custom_jvp
def gamma_mass(a: Float[Array, ""], x: Float[Array, "*shape"], upper: Array) -> Array:
    """Q(a, x) where `upper`, and P(a, x) elsewhere, for x > 0. It is quick on many points."""
    return _gamma_mass(a, x, upper)


@functools.partial(gamma_mass.defjvp, symbolic_zeros=True)
def _gamma_mass_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    # One slope for each point, so that a reverse pass does not keep every term of the sums.
    (a, x, upper), (da, dx, _) = primals, tangents
    if isinstance(da, SymbolicZero):
        mass = gamma_mass(a, x, upper)
        change = jnp.zeros_like(mass)
    else:
        mass, by_shape = jax.jvp(lambda a: _gamma_mass(a, x, upper), (a,), (jnp.ones_like(a),))
        change = by_shape * da
    if not isinstance(dx, SymbolicZero):
        change += jnp.where(upper, -1.0, 1.0) * jnp.exp(log_gamma_kernel(a, x)) * (dx / x)
    return mass, change


@jax.jit
def _gamma_mass(a: Array, x: Array, upper: Array) -> Array:
    def by_quadrature(a: Array, x: Array, upper: Array) -> Array:
        head, log_tail = incomplete_gamma(a, x)
        return jnp.where(upper, jnp.exp(log_tail), head)

    # One choice for a whole batch: under `vmap`, a `cond` would run both branches.
    is_extreme = in_any_member((a < _MODERATE[0]) | (a > _MODERATE[1]))
    return jax.lax.cond(is_extreme, by_quadrature, _by_recurrence, a, x, upper)


def _by_recurrence(a: Array, x: Array, upper: Array) -> Array:
    """With K = x^a exp(-x) / Γ(a), a series for small x and Legendre's continued fraction beyond.

        P(a, x) = K / a (1 + x / (a + 1) (1 + x / (a + 2) (1 + ...)))
        Q(a, x) = K / (x + 1 - a - 1 (1 - a) / (x + 3 - a - 2 (2 - a) / (x + 5 - a - ...)))

    See Press et al., Numerical Recipes, section 6.2. At a fixed length they need no exponential
    for each term, and take a tenth of the time of `incomplete_gamma`.
    """
    split = jnp.maximum(jax.lax.stop_gradient(a), 2.5)
    lower = x < split
    # By 1e4 the tail has underflowed, and the fraction has not yet overflowed.
    small, large = jnp.where(lower, x, split), clamp(x, split, 1e4) - a

    def term(total: Array, ratio: Array) -> tuple[Array, None]:
        return 1 + small * ratio * total, None

    def level(fraction: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], None]:
        top, bottom = fraction
        return ((large + (2 * n - 1)) * top - n * (n - a) * bottom, top), None

    ones = jnp.ones_like(small)
    series, _ = jax.lax.scan(term, ones, 1 / (a + np.arange(48.0, 0, -1)), unroll=True)
    levels = jnp.asarray(np.arange(30.0, 0, -1))
    (top, bottom), _ = jax.lax.scan(level, (large + 61, ones), levels, unroll=True)
    part = jnp.exp(log_gamma_kernel(a, x)) * jnp.where(lower, series / a, bottom / top)
    return jnp.where(lower == upper, 1 - part, part)

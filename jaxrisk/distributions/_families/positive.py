"""The gamma, Weibull and lognormal laws, whose formulas hold only above zero."""

import abc
import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, gammaln, ndtri
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxrisk._core.arrays import as_float, clamp, finite_part, stored
from jaxrisk._core.checks import Check, finite, positive
from jaxrisk.distributions._calculus.hooks import End
from jaxrisk.distributions._calculus.inversion import reparametrised
from jaxrisk.distributions._calculus.special import (
    boosted,
    cumulative_hazard,
    gamma_mass,
    horner,
    incomplete_gamma,
    is_unboosted,
    log_gamma_kernel,
)
from jaxrisk.distributions._law import Law

# Cumulative hazards at which to cut a law: from nearly nothing to a tail of 1e-43.
HAZARDS = np.append(np.exp(np.arange(-30.0, -1, 2)), np.linspace(0.6, 10, 26) ** 2)
_MANY = 256  # Fewer points do not repay the compiling of a second formula.


def graded(body: Array, size: Array) -> Array:
    """Knots: `body`, and a geometric ladder from nearly zero to its top."""
    ladder = jnp.geomspace(1e-12 * size, body.max(), 52)[:-1]
    return jax.lax.stop_gradient(
        jnp.concatenate([jnp.zeros(1), ladder, jnp.maximum(body, ladder[0])])
    )


class _Family(Law):
    """A continuous law above zero, with closed forms for its tail and its size-biased tail."""

    @abc.abstractmethod
    def _split(self, x: Array, *, biased: bool = False) -> tuple[Array, Array]:
        """P(Z <= x) and log P(Z > x) for x > 0, of the size-biased law if `biased`."""

    @abc.abstractmethod
    def _log_density_above_zero(self, x: Array) -> Array: ...

    def _unboosted(self, x: Array, upper: ArrayLike) -> Array:
        """P(Z > x) where `upper`, and P(Z <= x) elsewhere, for x > 0."""
        head, log_tail = self._split(x)
        return jnp.where(upper, jnp.exp(log_tail), head)

    def _density_at_zero(self) -> Array:
        return jnp.zeros(())

    def _size(self) -> Array:
        return self._mean()

    def _above_zero(self, x: ArrayLike) -> Array:
        return jnp.where(jnp.asarray(x) > 0, x, jax.lax.stop_gradient(self._size()))

    def _beyond(self, x: Array, upper: ArrayLike, boost: ArrayLike = 0.0) -> Array:
        start = jnp.where(x == 0, x, 0.0) * finite_part(self._density_at_zero())
        if is_unboosted(boost):
            at_zero = jnp.where(upper, 1 - start + start**2 / 2, start)
            return jnp.where(x > 0, self._unboosted(self._above_zero(x), upper), at_zero)
        head, log_tail = self._split(self._above_zero(x))
        head, log_tail = jnp.where(x > 0, head, start), jnp.where(x > 0, log_tail, -start)
        tail = jnp.exp(log_tail + jnp.where(upper, boost, 0.0))
        return jnp.where(upper, tail, boosted(head, jnp.where(upper | (x <= 0), 0.0, boost)))

    def _log_density(self, x: Array) -> Array:
        start = self._density_at_zero()
        regular = (start > 0) & jnp.isfinite(start)
        at_zero = jnp.log(jnp.where(regular, start, 1.0))
        at_zero = jnp.where(regular, at_zero, jnp.where(start > 0, jnp.inf, -jnp.inf))
        above = self._log_density_above_zero(self._above_zero(x))
        return jnp.where(x > 0, above, jnp.where(x == 0, at_zero, -jnp.inf))

    def _density(self, x: Array) -> Array:
        log = self._log_density(x)
        return jnp.where(log == jnp.inf, jnp.inf, jnp.exp(jnp.where(log == jnp.inf, 0.0, log)))

    def _stop_loss(self, x: ArrayLike) -> Array:
        y, mean = self._above_zero(x), self._mean()
        excess = mean * jnp.exp(self._split(y, biased=True)[1]) - self._capped_part(y)
        return jnp.where(jnp.asarray(x) > 0, excess, mean - x)

    def _limited_mean(self, x: ArrayLike) -> Array:
        y = self._above_zero(x)
        limited = self._mean() * self._split(y, biased=True)[0] + self._capped_part(y)
        return jnp.where(jnp.asarray(x) > 0, limited, x)

    def _shortfall(self, x: ArrayLike) -> Array:
        y = self._above_zero(x)
        below = y * self._split(y)[0] - self._mean() * self._split(y, biased=True)[0]
        return jnp.where(jnp.asarray(x) > 0, below, 0.0)

    def _capped_part(self, x: Array) -> Array:
        """x P(Z > x)."""
        return jnp.exp(jnp.log(x) + self._split(x)[1])


def _power_density_at_zero(shape: Array, scale: Array) -> Array:
    return jnp.where(shape == 1, 1 / scale, jnp.where(shape < 1, jnp.inf, 0.0))


class Gamma(_Family):
    """The law with density x^(shape - 1) exp(-x / scale) / (Γ(shape) scale^shape).

    >>> print(f"{Gamma(shape=2.0, scale=3.0).mean():.4f}")
    6.0000
    """

    shape: Array
    scale: Array

    def __init__(self, *, shape: ArrayLike, scale: ArrayLike) -> None:
        self.shape, self.scale = as_float(shape, "shape"), as_float(scale, "scale")

    def _checks(self, name: str) -> Iterable[Check]:
        return [positive(f"{name}.shape", self.shape), positive(f"{name}.scale", self.scale)]

    def _standard(self, x: Array) -> Array:
        # Beyond these bounds nothing changes in floating point, except that derivatives overflow.
        scale = jax.lax.stop_gradient(self.scale)
        return clamp(clamp(x, 0.0, 1e100 * scale) / self.scale, 1e-300, jnp.inf)

    def _split(self, x: Array, *, biased: bool = False) -> tuple[Array, Array]:
        return incomplete_gamma(self.shape + biased, self._standard(x))

    def _unboosted(self, x: Array, upper: ArrayLike) -> Array:
        if x.size < _MANY:
            return super()._unboosted(x, upper)
        return gamma_mass(self.shape, self._standard(x), jnp.asarray(upper))

    def _log_density_above_zero(self, x: Array) -> Array:
        return log_gamma_kernel(self.shape, self._standard(x)) - jnp.log(x)

    def _density_at_zero(self) -> Array:
        return _power_density_at_zero(self.shape, self.scale)

    def _knots(self) -> Array:
        # The square root of a gamma variable is nearly normal, with a deviation of 1/2.
        root = jnp.sqrt(self.shape)
        body = jnp.linspace(jnp.maximum(root - 5, 0.25), root + 10, 40) ** 2
        return graded(self.scale * body, self._size())

    def _ends(self) -> tuple[End, End]:
        return End.at(0.0), End.unbounded(rate=1 / self.scale)

    def _moment(self, k: int) -> Array:
        return jnp.prod(self.scale * (self.shape + np.arange(k)))

    def _variance(self) -> Array:
        return self.shape * self.scale**2

    def _mgf_minus_one(self, s: ArrayLike) -> Array:
        exists = s < self._mgf_bound()
        log = -self.shape * jnp.log1p(-jnp.where(exists, s, 0.0) * self.scale)
        return jnp.where(exists, jnp.expm1(log), jnp.inf)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        fixed = jax.lax.stop_gradient(self)
        return reparametrised(self, fixed.scale * jax.random.gamma(key, fixed.shape, shape))


class Weibull(_Family):
    """The law with P(Z > x) = exp(-(x / scale)^shape). A shape below 1 gives a heavy tail.

    >>> print(f"{Weibull(shape=0.5, scale=1.0).mean():.4f}")
    2.0000
    """

    shape: Array
    scale: Array

    def __init__(self, *, shape: ArrayLike, scale: ArrayLike) -> None:
        self.shape, self.scale = as_float(shape, "shape"), as_float(scale, "scale")

    def _checks(self, name: str) -> Iterable[Check]:
        return [positive(f"{name}.shape", self.shape), positive(f"{name}.scale", self.scale)]

    def _log_hazard(self, x: Array) -> Array:
        """The logarithm of the cumulative hazard, kept from overflowing."""
        return clamp(self.shape * (jnp.log(x) - jnp.log(self.scale)), -jnp.inf, 300.0)

    def _split(self, x: Array, *, biased: bool = False) -> tuple[Array, Array]:
        hazard = jnp.exp(self._log_hazard(x))
        if biased:
            return incomplete_gamma(1 + 1 / self.shape, clamp(hazard, 1e-100, jnp.inf))
        return -jnp.expm1(-hazard), -hazard

    def _log_density_above_zero(self, x: Array) -> Array:
        log_hazard = self._log_hazard(x)
        return jnp.log(self.shape) - jnp.log(x) + log_hazard - jnp.exp(log_hazard)

    def _density_at_zero(self) -> Array:
        return _power_density_at_zero(self.shape, self.scale)

    def _knots(self) -> Array:
        return graded(self.scale * HAZARDS ** (1 / self.shape), self._size())

    def _ends(self) -> tuple[End, End]:
        rate = jnp.where(self.shape == 1, 1 / self.scale, jnp.where(self.shape > 1, jnp.inf, 0.0))
        return End.at(0.0), End.unbounded(rate=rate)

    def _moment(self, k: int) -> Array:
        return self.scale**k * jnp.exp(gammaln(1 + k / self.shape))

    def _quantile(self, p: ArrayLike) -> Array:
        return self.scale * (-jnp.log1p(-jnp.asarray(p))) ** (1 / self.shape)

    def _inverse(self, mass: Array, upper: Array) -> Array:
        return self.scale * cumulative_hazard(mass, upper) ** (1 / self.shape)


class LogNormal(_Family):
    """The law of exp(mu + sigma N), where N is standard normal.

    >>> print(f"{LogNormal(mu=0.0, sigma=1.0).quantile(0.5):.4f}")
    1.0000
    """

    mu: Array
    sigma: Array

    def __init__(self, *, mu: ArrayLike, sigma: ArrayLike) -> None:
        self.mu, self.sigma = as_float(mu, "mu"), as_float(sigma, "sigma")

    def _checks(self, name: str) -> Iterable[Check]:
        return [finite(f"{name}.mu", self.mu), positive(f"{name}.sigma", self.sigma)]

    def _split(self, x: Array, *, biased: bool = False) -> tuple[Array, Array]:
        z = (jnp.log(x) - self.mu) / self.sigma - biased * self.sigma
        # Past 20 deviations, the asymptotic series of the tail is exact in floating point.
        near, far = jnp.where(z < 20, z, 0.0), jnp.where(z < 20, 20.0, z)
        series = horner([1, -1, 3, -15, 105, -945, 10395, -135135, 2027025], far**-2)
        asymptotic = jnp.log(series / (far * math.sqrt(2 * math.pi))) - far**2 / 2
        log_tail = jnp.where(z < 20, jnp.log(erfc(near / math.sqrt(2)) / 2), asymptotic)
        return erfc(-z / math.sqrt(2)) / 2, log_tail

    def _unboosted(self, x: Array, upper: ArrayLike) -> Array:
        slope = jnp.where(upper, 1.0, -1.0) / (self.sigma * math.sqrt(2))
        return erfc(slope * (jnp.log(x) - self.mu)) / 2

    def _partial_means(self, x: ArrayLike) -> Array:
        """E[Z; Z > x], E[Z; Z <= x], x P(Z > x) and x P(Z <= x), for x > 0."""
        y = self._above_zero(x)
        z = (jnp.log(y) - self.mu) / self.sigma
        # One call for all four, since each erfc is slow to compile.
        shares = erfc(jnp.stack([z - self.sigma, self.sigma - z, z, -z]) / math.sqrt(2)) / 2
        return stored(shares * jnp.stack(jnp.broadcast_arrays(self._mean(), self._mean(), y, y)))

    def _stop_loss(self, x: ArrayLike) -> Array:
        above, _, capped, _ = self._partial_means(x)
        excess = jnp.where(capped == 0, 0.0, above - capped)  # The second term underflows first.
        return jnp.where(jnp.asarray(x) > 0, excess, self._mean() - x)

    def _limited_mean(self, x: ArrayLike) -> Array:
        _, below, capped, _ = self._partial_means(x)
        return jnp.where(jnp.asarray(x) > 0, below + capped, x)

    def _shortfall(self, x: ArrayLike) -> Array:
        _, below, _, floor = self._partial_means(x)
        return jnp.where(jnp.asarray(x) > 0, floor - below, 0.0)

    def _log_density_above_zero(self, x: Array) -> Array:
        z = (jnp.log(x) - self.mu) / self.sigma
        return -(z**2) / 2 - jnp.log(x) - jnp.log(self.sigma * math.sqrt(2 * math.pi))

    def _knots(self) -> Array:
        top = jnp.clip(40 / self.sigma + self.sigma / 2, 1.0, 13.5)
        body = jnp.exp(self.mu + self.sigma * jnp.linspace(-8.0, top, 44))
        return graded(body, self._size())

    def _ends(self) -> tuple[End, End]:
        return End.at(0.0), End.unbounded()

    def _moment(self, k: int) -> Array:
        return jnp.exp(k * self.mu + (k * self.sigma) ** 2 / 2)

    def _variance(self) -> Array:
        return self._mean() ** 2 * jnp.expm1(self.sigma**2)

    def _quantile(self, p: ArrayLike) -> Array:
        return jnp.exp(self.mu + self.sigma * ndtri(p))

    def _inverse(self, mass: Array, upper: Array) -> Array:
        return jnp.exp(self.mu + jnp.where(upper, -1.0, 1.0) * self.sigma * ndtri(mass))

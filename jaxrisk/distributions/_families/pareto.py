"""The generalised Pareto law and its special cases, the exponential and the Pareto."""

import abc
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import as_float, clamp, divide
from jaxrisk._core.checks import Check, finite, positive
from jaxrisk.distributions._calculus.hooks import End
from jaxrisk.distributions._calculus.special import (
    boosted,
    cumulative_hazard,
    expm1_ratio,
    is_unboosted,
    log1p_ratio,
)
from jaxrisk.distributions._law import Law

_ENDLESS = 1e100  # Stands for an infinite cumulative hazard, and keeps derivatives finite.


def _log_excess(x: ArrayLike, cap: Array) -> Array:
    """log(x / cap) above the cap, and 0 below it."""
    return jnp.where(x > cap, jnp.log(clamp(x, cap, jnp.inf)) - jnp.log(cap), 0.0)


class _LinearExcess(Law):
    """A law whose hazard rate is 1 / (σ + ξx)."""

    @abc.abstractmethod
    def _parameters(self) -> tuple[Array, Array]:
        """ξ and σ."""

    def _hazard(self, x: ArrayLike) -> Array:
        """The cumulative hazard, log(1 + ξx/σ) / ξ."""
        xi, sigma = self._parameters()
        x, cap = jnp.asarray(x), _ENDLESS * jax.lax.stop_gradient(sigma)
        z = clamp(x, 0.0, cap) / sigma
        inside = xi * z > -1
        hazard = z * log1p_ratio(xi * jnp.where(inside, z, 0.0))
        further = _log_excess(x, cap)
        return jnp.where(inside, hazard + further / jnp.where(xi > 0, xi, 1.0), _ENDLESS)

    def _at_hazard(self, hazard: ArrayLike) -> Array:
        xi, sigma = self._parameters()
        return sigma * hazard * expm1_ratio(xi * hazard)

    def _beyond(self, x: Array, upper: ArrayLike, boost: ArrayLike = 0.0) -> Array:
        hazard = self._hazard(x)
        if is_unboosted(boost):
            return jnp.where(upper, jnp.exp(-hazard), -jnp.expm1(-hazard))
        head = boosted(-jnp.expm1(-hazard), jnp.where(upper | (x <= 0), 0.0, boost))
        return jnp.where(upper, jnp.exp(jnp.where(upper, boost, 0.0) - hazard), head)

    def _log_density(self, x: Array) -> Array:
        xi, sigma = self._parameters()
        inside = (x >= 0) & (x < self._ends()[1].point)
        return jnp.where(inside, -(1 + xi) * self._hazard(x) - jnp.log(sigma), -jnp.inf)

    def _knots(self) -> Array:
        # Each step takes at most 2 from the log tail, and at most doubles σ + ξx.
        step = 0.7 / jnp.maximum(jnp.abs(jax.lax.stop_gradient(self._parameters()[0])), 0.35)
        hazards = step * np.concatenate([[0.0, 1 / 16, 1 / 4, 1 / 2], np.arange(1, 57)])
        return jax.lax.stop_gradient(self._at_hazard(hazards))

    def _size(self) -> Array:
        xi, sigma = self._parameters()
        return sigma / jnp.maximum(1 - xi, 0.25)

    def _moment(self, k: int) -> Array:
        xi, sigma = self._parameters()
        exists, orders = self._tail_index() > k, np.arange(1, k + 1)
        factors = sigma * orders / (1 - orders * jnp.where(exists, xi, 0.0))
        return jnp.where(exists, jnp.prod(factors), jnp.inf)

    def _stop_loss(self, x: ArrayLike) -> Array:
        xi, sigma = self._parameters()
        exists = self._tail_index() > 1
        decay = jnp.where(exists, 1 - xi, 1.0)
        excess = sigma / decay * jnp.exp(-decay * self._hazard(x))
        return jnp.where(exists, excess - jnp.where(jnp.asarray(x) < 0, x, 0.0), jnp.inf)

    def _limited_mean(self, x: ArrayLike) -> Array:
        xi, sigma = self._parameters()
        hazard = self._hazard(x)
        hazard = jnp.where((xi < 0.5) & (hazard > 100), 100.0, hazard)
        return jnp.where(jnp.asarray(x) < 0, x, sigma * hazard * expm1_ratio((xi - 1) * hazard))

    def _shortfall(self, x: ArrayLike) -> Array:
        return jnp.asarray(x) - self._limited_mean(x)

    def _quantile(self, p: ArrayLike) -> Array:
        return self._at_hazard(-jnp.log1p(-jnp.asarray(p)))

    def _inverse(self, mass: Array, upper: Array) -> Array:
        return self._at_hazard(cumulative_hazard(mass, upper))


class Exponential(_LinearExcess):
    """The law with P(Z > x) = exp(-x / mean).

    The parameter is kept as `scale`, since `mean` is a method.

    >>> print(f"{Exponential(mean=2.0).variance():.4f}")
    4.0000
    """

    scale: Array = eqx.field(metadata={"argument": "mean"})

    def __init__(self, *, mean: ArrayLike) -> None:
        self.scale = as_float(mean, "mean")

    def _checks(self, name: str) -> Iterable[Check]:
        return [positive(f"{name}.mean", self.scale)]

    def _parameters(self) -> tuple[Array, Array]:
        return jnp.zeros(()), self.scale

    def _hazard(self, x: ArrayLike) -> Array:
        return clamp(x, 0.0, _ENDLESS * jax.lax.stop_gradient(self.scale)) / self.scale

    def _at_hazard(self, hazard: ArrayLike) -> Array:
        return self.scale * hazard

    def _ends(self) -> tuple[End, End]:
        return End.at(0.0), End.unbounded(rate=1 / self.scale)

    def _mgf_minus_one(self, s: ArrayLike) -> Array:
        exists = s < self._mgf_bound()
        z = jnp.where(exists, s, 0.0) * self.scale
        return jnp.where(exists, z / (1 - z), jnp.inf)

    def _phase_type(self) -> tuple[Array, Array]:
        return jnp.ones(1), -jnp.ones((1, 1)) / self.scale


class Pareto(_LinearExcess):
    """The law with P(Z > x) = (1 + x / scale)^(-shape), which starts at zero (Lomax).

    Moments of order `shape` and above are infinite.

    >>> print(f"{Pareto(shape=1.0, scale=1.0).limited_mean(9.0):.4f}")
    2.3026
    """

    shape: Array
    scale: Array

    def __init__(self, *, shape: ArrayLike, scale: ArrayLike) -> None:
        self.shape, self.scale = as_float(shape, "shape"), as_float(scale, "scale")

    def _checks(self, name: str) -> Iterable[Check]:
        return [positive(f"{name}.shape", self.shape), positive(f"{name}.scale", self.scale)]

    def _parameters(self) -> tuple[Array, Array]:
        return 1 / self.shape, self.scale / self.shape

    def _hazard(self, x: ArrayLike) -> Array:
        # Far out, x / scale or its derivative overflows, and log(1 + x) is log x.
        cap = jnp.maximum(_ENDLESS * jax.lax.stop_gradient(self.scale), 1e17)
        log = jnp.log1p(jnp.where(x > cap, x, clamp(x, 0.0, cap) / self.scale))
        return self.shape * (log - jnp.where(x > cap, jnp.log(self.scale), 0.0))

    def _at_hazard(self, hazard: ArrayLike) -> Array:
        return self.scale * jnp.expm1(hazard / self.shape)

    def _ends(self) -> tuple[End, End]:
        return End.at(0.0), End.unbounded(index=self.shape)


class GeneralisedPareto(_LinearExcess):
    """The law with P(Z > x) = (1 + shape x / scale)^(-1 / shape), of excesses over a threshold.

    A positive shape gives a power tail, zero the exponential law, and a negative shape a law
    that ends at -scale / shape.

    >>> print(f"{GeneralisedPareto(shape=-0.5, scale=1.0).quantile(1.0):.4f}")
    2.0000
    """

    shape: Array
    scale: Array

    def __init__(self, *, shape: ArrayLike, scale: ArrayLike) -> None:
        self.shape, self.scale = as_float(shape, "shape"), as_float(scale, "scale")

    def _checks(self, name: str) -> Iterable[Check]:
        return [finite(f"{name}.shape", self.shape), positive(f"{name}.scale", self.scale)]

    def _parameters(self) -> tuple[Array, Array]:
        return self.shape, self.scale

    def _knots(self) -> Array:
        # The density may be singular at the end of the support, so the knots move with that.
        knots, end = super()._knots(), self._kinks()
        fixed = jax.lax.stop_gradient(end)
        return jnp.append(knots + knots * divide(end - fixed, fixed), end)

    def _kinks(self) -> Array:
        return jnp.where(self.shape < 0, divide(-self.scale, self.shape), 0.0)[None]

    def _ends(self) -> tuple[End, End]:
        rate = jnp.where(self.shape == 0, 1 / self.scale, 0.0)
        endless = End.unbounded(index=divide(1.0, self.shape, jnp.inf), rate=rate)
        return End.at(0.0), End.where(self.shape < 0, End.at(self._kinks()[0]), endless)

"""A law times a number."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxrisk._core.arrays import as_known_float, clamp, divide
from jaxrisk._core.checks import Check, finite
from jaxrisk.distributions._calculus import inversion
from jaxrisk.distributions._calculus.hooks import End
from jaxrisk.distributions._calculus.special import boost_where, times
from jaxrisk.distributions._law import Law, require_law


class Scaled(Law):
    """The law of factor * Z: a quota share, a change of currency, or with a minus sign, a gain.

    >>> from jaxrisk.distributions import Exponential
    >>> print(f"{Scaled(Exponential(mean=10.0), factor=0.3).mean():.4f}")
    3.0000
    """

    law: Law
    factor: Array

    def __init__(self, law: Law, *, factor: ArrayLike) -> None:
        self.law, self.factor = require_law(law, "law"), as_known_float(factor, "factor")

    def _checks(self, name: str) -> Iterable[Check]:
        yield from self.law._checks(f"{name}.law")
        yield finite(f"{name}.factor", self.factor)

    @property
    def _continuous(self) -> bool:
        return self.law._continuous

    @property
    def _signed(self) -> bool:
        return True

    @property
    def _nonzero(self) -> Array:
        return jnp.where(self.factor == 0, 1.0, self.factor)

    def _unscaled(self, x: ArrayLike) -> Array:
        cap = 1e305 * jnp.minimum(jax.lax.stop_gradient(self._nonzero) ** 2, 1.0)
        return clamp(x, -cap, cap) / self._nonzero

    def _atoms(self) -> tuple[Array, Array]:
        values, weights = self.law._atoms()
        if self._continuous:
            # A zero factor collapses the continuous part to an atom. Placing that at the factor
            # times the part's mean gives expectations their right derivative in the factor.
            mass, mean = self.law._mass(), self.law._mean()
            centre = divide(jnp.where(jnp.isfinite(mean), mean, 0.0) - weights @ values, mass)
            values = jnp.append(values, jnp.where(self.factor == 0, centre, 0.0))
            weights = jnp.append(weights, jnp.where(self.factor == 0, mass, 0.0))
        return self.factor * values, weights

    def _beyond(self, x: Array, upper: ArrayLike, boost: ArrayLike = 0.0) -> Array:
        zero = self.factor == 0
        side = upper == (self._nonzero > 0)
        mass = self.law._beyond(self._unscaled(x), side, boost_where(~zero, boost))
        return jnp.where(zero, 0.0, mass)

    def _log_density(self, x: Array) -> Array:
        log = self.law._log_density(self._unscaled(x)) - jnp.log(jnp.abs(self._nonzero))
        return jnp.where(self.factor == 0, -jnp.inf, log)

    def _knots(self) -> Array:
        return self.factor * self.law._knots()

    def _kinks(self) -> Array:
        return self.factor * self.law._kinks()

    def _ends(self) -> tuple[End, End]:
        size = jnp.abs(self._nonzero)

        def scaled(end: End) -> End:
            stretched = End(times(size, end.point), end.tail_index, times(1 / size, end.rate))
            return End.where(self.factor == 0, End.at(0.0), stretched)

        lower, upper = map(scaled, self.law._ends())
        return End.where(self.factor < 0, upper, lower), End.where(self.factor < 0, lower, upper)

    def _size(self) -> Array:
        return jnp.abs(self._nonzero) * self.law._size()

    def _moment(self, k: int) -> Array:
        return times(self.factor**k, self.law._moment(k))

    def _variance(self) -> Array:
        return times(self.factor**2, self.law._variance())

    def _by_sign(self, positive: Array, negative: Array, zero: ArrayLike) -> Array:
        """`positive` or `negative`, by the sign of the factor, times its size."""
        scaled = times(jnp.abs(self.factor), jnp.where(self.factor > 0, positive, negative))
        return jnp.where(self.factor == 0, zero, scaled)

    def _stop_loss(self, x: ArrayLike) -> Array:
        y = self._unscaled(x)
        collapsed = jnp.where(jnp.asarray(x) < 0, self._mean() - x, 0.0)
        return self._by_sign(self.law._stop_loss(y), self.law._shortfall(y), collapsed)

    def _shortfall(self, x: ArrayLike) -> Array:
        return Scaled(self.law, factor=-self.factor)._stop_loss(-jnp.asarray(x))

    def _limited_mean(self, x: ArrayLike) -> Array:
        y = self._unscaled(x)
        # min(cZ, x) is c max(Z, y) for a negative c. Each form avoids cancellation on its side.
        excess, shortfall = self.law._stop_loss(y), self.law._shortfall(y)
        floored = jnp.where(y > 0, y + excess, self.law._mean() + shortfall)
        floored = jnp.where(jnp.isinf(shortfall), y + excess, floored)
        collapsed = jnp.where(jnp.asarray(x) < 0, x, self._mean())
        return self._by_sign(self.law._limited_mean(y), -floored, collapsed)

    def _mgf_minus_one(self, s: ArrayLike) -> Array:
        return self.law._mgf_minus_one(self.factor * s)

    def _quadrature(self) -> tuple[Array, Array]:
        nodes, weights = self.law._quadrature()
        return self.factor * nodes, weights

    def _quantile(self, p: ArrayLike) -> Array:
        # Reflecting the law's own quantile would take the wrong end of a gap between atoms.
        p = jnp.asarray(p, float)
        unit = Scaled(self.law, factor=jnp.where(self.factor < 0, -1.0, 1.0))
        return unit.factor * self.factor * inversion.quantile(unit, p)

    def _across_gaps(self) -> list[Array]:
        return self.law._across_gaps()

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self.factor * self.law._sample(key, shape)

"""A law plus a number."""

from collections.abc import Iterable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxrisk._core.arrays import as_known_float, finite_part
from jaxrisk._core.checks import Check, finite
from jaxrisk.distributions._calculus.hooks import End
from jaxrisk.distributions._calculus.integrals import typical_size
from jaxrisk.distributions._law import Law, require_law


class Shifted(Law):
    """The law of Z + by: a threshold plus the excess over it, or a claim plus a fixed expense.

    `by` may be negative. Amounts that then fall below zero are gains; for a deductible, which
    stops at zero, use `Layer`.

    >>> from jaxrisk.distributions import Pareto
    >>> large = Shifted(Pareto(shape=2.0, scale=5.0), by=5.0)  # P(Z > x) = (5 / x)², from 5
    >>> print(f"{large.mean():.4f} {large.survival(50.0):.4f}")
    10.0000 0.0100
    """

    law: Law
    by: Array

    def __init__(self, law: Law, *, by: ArrayLike) -> None:
        self.law, self.by = require_law(law, "law"), as_known_float(by, "by")

    def _checks(self, name: str) -> Iterable[Check]:
        yield from self.law._checks(f"{name}.law")
        yield finite(f"{name}.by", self.by)

    @property
    def _continuous(self) -> bool:
        return self.law._continuous

    @property
    def _signed(self) -> bool:
        return True

    def _atoms(self) -> tuple[Array, Array]:
        values, weights = self.law._atoms()
        return values + self.by, weights

    def _mass(self) -> Array:
        return self.law._mass()

    def _beyond(self, x: Array, upper: ArrayLike, boost: ArrayLike = 0.0) -> Array:
        return self.law._beyond(x - self.by, upper, boost)

    def _log_density(self, x: Array) -> Array:
        return self.law._log_density(x - self.by)

    def _knots(self) -> Array:
        return jnp.append(self.law._knots(), 0.0) + self.by

    def _kinks(self) -> Array:
        if not self._continuous:
            return jnp.zeros(0)
        # A law does not list a kink at zero, which now lies at `by`.
        kinks = self.law._kinks()
        return jnp.append(jnp.where(kinks == 0, 0.0, kinks + self.by), self.by)

    def _ends(self) -> tuple[End, End]:
        lower, upper = self.law._ends()
        return (
            lower._replace(point=lower.point - self.by),
            upper._replace(point=upper.point + self.by),
        )

    def _size(self) -> Array:
        return typical_size(self, self.law._size() + jnp.abs(self.by))

    def _moment(self, k: int) -> Array:
        if k > 2:
            return super()._moment(k)  # The binomial expansion would cancel for a negative shift.
        mean = self.law._mean() + self.by
        return mean if k == 1 else self._variance() + finite_part(mean) ** 2

    def _variance(self) -> Array:
        return self.law._variance()

    def _limited_mean(self, x: ArrayLike) -> Array:
        return self.law._limited_mean(x - self.by) + self.by

    def _stop_loss(self, x: ArrayLike) -> Array:
        return self.law._stop_loss(x - self.by)

    def _shortfall(self, x: ArrayLike) -> Array:
        return self.law._shortfall(x - self.by)

    def _quadrature(self) -> tuple[Array, Array]:
        nodes, weights = self.law._quadrature()
        return nodes + self.by, weights

    def _quantile(self, p: ArrayLike) -> Array:
        return self.law._quantile(p) + self.by

    def _inverse(self, mass: Array, upper: Array) -> Array:
        return self.law._inverse(mass, upper) + self.by

    def _across_gaps(self) -> list[Array]:
        return self.law._across_gaps()

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self.law._sample(key, shape) + self.by

"""One law for ordinary losses and another for large ones."""

from collections.abc import Iterable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import as_float, clamp, divide, optional_float, require_scalar
from jaxrisk._core.checks import Check, between, non_negative
from jaxrisk.distributions._calculus.hooks import End
from jaxrisk.distributions._calculus.integrals import area
from jaxrisk.distributions._calculus.inversion import gaps
from jaxrisk.distributions._calculus.special import (
    boost_where,
    is_unboosted,
    log_or_minus_infinity,
    times,
)
from jaxrisk.distributions._law import Law, require_law


class Spliced(Law):
    """`body` up to `threshold`, and above it the threshold plus an excess with the law `tail`.

    P(Z > threshold + y) = tail_probability P(tail > y), and below the threshold the law is
    `body` given that it is at most the threshold. By default `tail_probability` is the body's
    own P(body > threshold), which leaves the body as it is.

    >>> from jaxrisk.distributions import Empirical, GeneralisedPareto
    >>> excess = GeneralisedPareto(shape=0.5, scale=2.0)
    >>> law = Spliced(Empirical([1.0, 2.0, 3.0, 9.0]), excess, threshold=5.0)
    >>> print(f"{law.survival(9.0):.4f}")
    0.0625
    """

    body: Law
    tail: Law
    threshold: Array
    tail_probability: Array | None

    def __init__(
        self,
        body: Law,
        tail: Law,
        *,
        threshold: ArrayLike,
        tail_probability: ArrayLike | None = None,
    ) -> None:
        self.body, self.tail = require_law(body, "body"), require_law(tail, "tail")
        self.threshold = as_float(threshold, "threshold")
        self.tail_probability = optional_float(tail_probability, "tail_probability")

    def _checks(self, name: str) -> Iterable[Check]:
        yield from self.body._checks(f"{name}.body")
        yield from self.tail._checks(f"{name}.tail")
        yield non_negative(f"{name}.threshold", self.threshold)
        if self.tail._signed:
            least = -self.tail._ends()[0].point
            message = f"{name}.tail reaches down to {{0}}; give the law of the excess, from 0 up."
            yield Check(least >= 0, message, (least,))
        if self.tail_probability is not None:
            require_scalar(self.tail_probability, f"{name}.tail_probability")
            yield between(f"{name}.tail_probability", self.tail_probability, 0, 1)
            yield Check(
                (self.body._cdf(self.threshold) > 0) | (self.tail_probability == 1),
                f"{name}.body has no mass up to the threshold {{0}}; give a higher threshold.",
                (self.threshold,),
            )

    @property
    def _continuous(self) -> bool:
        return self.body._continuous or self.tail._continuous

    @property
    def _signed(self) -> bool:
        return self.body._signed

    def _factors(self) -> tuple[Array, Array]:
        """What the body's and the tail's probabilities are multiplied by."""
        if self.tail_probability is None:
            return jnp.ones(()), self.body._survival(self.threshold)
        below = self.body._cdf(self.threshold)
        return divide(1 - self.tail_probability, below), self.tail_probability

    def _capped(self, x: Array) -> Array:
        return jnp.where(x < self.threshold, x, self.threshold)

    def _atoms(self) -> tuple[Array, Array]:
        (low, low_weights), (high, high_weights) = self.body._atoms(), self.tail._atoms()
        body, tail = self._factors()
        low_weights = jnp.where(low <= self.threshold, body * low_weights, 0.0)
        values = jnp.append(clamp(low, -jnp.inf, self.threshold), self.threshold + high)
        return values, jnp.append(low_weights, tail * high_weights)

    def _beyond(self, x: Array, upper: ArrayLike, boost: ArrayLike = 0.0) -> Array:
        body, tail = self._factors()
        below = x < self.threshold
        # The body's mass from x to the threshold is a difference: take it of the smaller terms.
        side = upper & (self.body._tail(self.threshold) < 0.5)
        raised = jnp.where(upper & ~below, 0.0, boost) if jnp.ndim(boost) else boost
        within = self.body._beyond(self._capped(x), side, raised)
        edge = self.body._beyond(self.threshold, side, boost_where(upper, raised))
        between = jnp.where(below, jnp.where(side, within - edge, edge - within), 0.0)
        large = self.tail._beyond(x - self.threshold, upper, boost)
        large = tail * large if is_unboosted(boost) else times(tail, large)
        return body * jnp.where(upper, between, within) + large

    def _log_density(self, x: Array) -> Array:
        body, tail = map(log_or_minus_infinity, self._factors())
        large = tail + self.tail._log_density(x - self.threshold)
        return jnp.where(x < self.threshold, body + self.body._log_density(x), large)

    def _knots(self) -> Array:
        ends = [self._capped(self.body._knots()), self.threshold + self.tail._knots()]
        return jnp.concatenate([*ends, self.threshold[None]])

    def _kinks(self) -> Array:
        low, high = self.body._kinks(), self.tail._kinks()
        low = jnp.where(low < self.threshold, low, 0.0)
        high = jnp.where(high > 0, self.threshold + high, 0.0)
        return jnp.concatenate([low, high, self.threshold[None]])

    def _ends(self) -> tuple[End, End]:
        (low, high), (least, most) = self.body._ends(), self.tail._ends()
        body, tail = self._factors()
        has_body = body * self.body._cdf(self.threshold) > 0
        lower = End.where(has_body, low, End.at(least.point - self.threshold))
        upper = most._replace(point=self.threshold + most.point)
        return lower, End.where(tail > 0, upper, End.at(self._capped(high.point)))

    def _size(self) -> Array:
        _, tail = self._factors()
        small = self.body._size()
        small = small if self._signed else jnp.minimum(small, self.threshold)
        size = (1 - tail) * small + tail * (self.threshold + self.tail._size())
        return jnp.where(size > 0, size, self.tail._size())

    def _moment(self, k: int) -> Array:
        if k > 1:
            return super()._moment(k)
        return self._limited_within(self.threshold) + times(self._factors()[1], self.tail._mean())

    def _limited_within(self, x: Array) -> Array:
        """E min(Z, x), for x up to the threshold."""
        if self.tail_probability is None:
            return self.body._limited_mean(x)
        (body, tail), passing = self._factors(), self.body._survival(self.threshold)
        by_limit = times(body, self.body._limited_mean(x) - x * passing) + tail * x
        # A body with little mass is scaled up, and its rounding with it.
        return jnp.where(passing < 0.5, by_limit, x - times(body, self.body._shortfall(x)))

    def _excess(self, x: Array) -> Array:
        return jnp.where(x < self.threshold, 0.0, x - self.threshold)

    def _limited_mean(self, x: ArrayLike) -> Array:
        x = jnp.asarray(x, float)
        large = self._factors()[1] * self.tail._limited_mean(self._excess(x))
        return self._limited_within(self._capped(x)) + large

    def _stop_loss(self, x: ArrayLike) -> Array:
        x, (body, tail) = jnp.asarray(x, float), self._factors()
        start, passing = self._capped(x), self.body._survival(self.threshold)
        below = None if self.tail_probability is None else self.body._cdf(self.threshold)
        small = area(self.body, start, self.threshold, passing, below)
        large = self.threshold - start + self.tail._stop_loss(self._excess(x))
        return body * jnp.where(x < self.threshold, small, 0.0) + times(tail, large)

    def _across_gaps(self) -> list[Array]:
        apart = gaps(self)[1].any()
        if self.tail_probability is not None:
            apart |= (self.tail_probability == 0) | (self.tail_probability == 1)
        factors = jnp.where(apart, jnp.stack(self._factors()), 0.0)
        return [factors, *self.body._across_gaps(), *self.tail._across_gaps()]

    def _quantile(self, p: ArrayLike) -> Array:
        body, tail = self._factors()
        large = p > (1 - tail) * (1 + 1e-14)
        inside = 1 - jnp.finfo(float).eps
        low = clamp(divide(jnp.where(large, 0.5 * body, p), body, 0.5), 0.0, inside)
        high = 1 - divide(jnp.where(large, 1 - jnp.asarray(p), 0.5 * tail), tail, 0.5)
        small = clamp(self.body._quantile(low), -jnp.inf, self.threshold)
        return jnp.where(large, self.threshold + self.tail._quantile(high), small)

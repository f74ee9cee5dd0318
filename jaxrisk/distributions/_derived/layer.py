"""Excess-of-loss cover: the part of a loss in a layer, and the part outside it."""

import abc
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxrisk._core.arrays import as_float, clamp, finite_part, optional_float, require_scalar
from jaxrisk._core.checks import Check, non_negative
from jaxrisk.distributions._calculus.hooks import End
from jaxrisk.distributions._calculus.integrals import area
from jaxrisk.distributions._calculus.special import boost_where
from jaxrisk.distributions._law import Law, require_law


class _Share(Law):
    """One party's part of a loss, which is a continuous, non-decreasing function of the loss."""

    law: Law
    deductible: Array
    limit: Array | None

    def __init__(
        self, law: Law, *, deductible: ArrayLike = 0.0, limit: ArrayLike | None = None
    ) -> None:
        self.law, self.deductible = require_law(law, "law"), as_float(deductible, "deductible")
        self.limit = optional_float(limit, "limit")

    @abc.abstractmethod
    def _part(self, loss: Array) -> Array:
        """This party's part of a finite loss."""

    def _checks(self, name: str) -> Iterable[Check]:
        yield from self.law._checks(f"{name}.law")
        yield non_negative(f"{name}.deductible", self.deductible)
        if self.limit is not None:
            require_scalar(self.limit, f"{name}.limit")
            message = f"{name}.limit is {{0}}; give a number, zero or more, or None for no limit."
            yield Check(self.limit >= 0, message, (self.limit,))

    @property
    def _continuous(self) -> bool:
        return self.law._continuous

    @property
    def _width(self) -> Array:
        return jnp.asarray(jnp.inf) if self.limit is None else self.limit

    @property
    def _limited(self) -> Array:
        return jnp.isfinite(self._width)

    @property
    def _top(self) -> Array:
        """The loss that exhausts the layer, or the deductible if none does."""
        return self.deductible + finite_part(self._width)

    def _exhausting(self, boost: ArrayLike = 0.0) -> Array:
        """The continuous mass of losses that exhaust the layer, times exp(boost)."""
        if self.limit is None:
            return jnp.zeros(())
        mass = self.law._beyond(self._top, True, boost_where(self._limited, boost))
        return jnp.where(self._limited, mass, 0.0)

    def _shortfall(self, x: ArrayLike) -> Array:
        return jnp.asarray(x) - self._limited_mean(x)

    def _quantile(self, p: ArrayLike) -> Array:
        return self._part(self.law._quantile(p))

    def _across_gaps(self) -> list[Array]:
        return self.law._across_gaps()

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self._part(self.law._sample(key, shape))


class Layer(_Share):
    """The law of min(max(Z - deductible, 0), limit): what "limit in excess of deductible" pays.

    The law is per loss, so losses below the deductible count as payments of zero, and the claim
    rate stays as it is. `limit` is the most that is paid; None or infinity means no limit.

    >>> from jaxrisk.distributions import Pareto
    >>> layer = Layer(Pareto(shape=2.0, scale=1.0), deductible=1.0, limit=2.0)
    >>> print(f"{layer.mean():.4f} {layer.retained().mean():.4f}")
    0.2500 0.7500
    """

    def retained(self) -> Law:
        """The law of the rest of the loss, which stays with the cedant."""
        return _Retained(self.law, deductible=self.deductible, limit=self.limit)

    def _part(self, loss: Array) -> Array:
        # Ties take the derivative for a rising deductible or limit, the only one there is at 0.
        excess = jnp.where(loss > self.deductible, loss - self.deductible, 0.0)
        return jnp.where(excess > self._width, self._width, excess)

    def _atoms(self) -> tuple[Array, Array]:
        values, weights = self.law._atoms()
        values = self._part(values)
        if self._continuous:
            values = jnp.append(values, 0.0)
            weights = jnp.append(weights, self.law._head(self.deductible))
        if self._continuous and self.limit is not None:
            values = jnp.append(values, finite_part(self.limit))
            weights = jnp.append(weights, self._exhausting())
        return values, weights

    def _beyond(self, x: Array, upper: ArrayLike, boost: ArrayLike = 0.0) -> Array:
        empty = jnp.where(upper, x >= self._width, x < 0)
        boost = jnp.where(empty, 0.0, boost) if jnp.ndim(boost) else boost
        above = self.law._beyond(self.deductible + clamp(x, 0.0, self._width), True, boost)
        if upper is True:
            mass = above - self._exhausting(boost)
        else:
            paying = self.law._beyond(
                self.deductible, True, boost_where(~jnp.asarray(upper), boost)
            )
            mass = jnp.where(upper, above - self._exhausting(boost), paying - above)
        return jnp.where(empty, 0.0, mass)

    def _log_density(self, x: Array) -> Array:
        inside = (x >= 0) & (x < self._width)
        return jnp.where(inside, self.law._log_density(self.deductible + x), -jnp.inf)

    def _knots(self) -> Array:
        # The law's own knots may end below a remote deductible.
        remote = jax.lax.stop_gradient(self.deductible) * 2.0 ** np.arange(-7, 1)
        knots = jnp.append(self.law._knots() - self.deductible, remote)
        return jnp.concatenate([jnp.zeros(1), clamp(knots, 0.0, self._width), self._kinks()])

    def _kinks(self) -> Array:
        kinks = self.law._kinks() - self.deductible
        kinks = jnp.where((kinks > 0) & (kinks < self._width), kinks, 0.0)
        if self.limit is None or not self._continuous:
            return kinks
        return jnp.append(kinks, finite_part(self.limit))

    def _ends(self) -> tuple[End, End]:
        lower, upper = self.law._ends()
        top = End.where(self._limited, End.at(self._part(upper.point)), upper)
        return End.at(-self._part(-lower.point)), top._replace(point=self._part(upper.point))

    def _size(self) -> Array:
        size = self.law._size()
        # The cap keeps the size finite and typical when the mean is neither.
        capped, paying = self._limited_mean(100 * (size + self.deductible)), self._survival(0.0)
        usable = (capped > 0) & (paying > 0)
        return jnp.where(usable, capped / jnp.where(usable, paying, 1.0), size)

    def _moment(self, k: int) -> Array:
        return self._stop_loss(0.0) if k == 1 else super()._moment(k)

    def _stop_loss(self, x: ArrayLike) -> Array:
        start = self.deductible + clamp(x, 0.0, self._width)
        if self.limit is None:
            paid = self.law._stop_loss(start)
        else:
            paid = area(self.law, start, self._top, endless=~self._limited)
        return paid - jnp.where(jnp.asarray(x) < 0, x, 0.0)

    def _limited_mean(self, x: ArrayLike) -> Array:
        paid = area(self.law, self.deductible, self.deductible + clamp(x, 0.0, self._width))
        return paid + jnp.where(jnp.asarray(x) < 0, x, 0.0)


class _Retained(_Share):
    """The law of min(Z, deductible) + max(Z - deductible - limit, 0)."""

    @property
    def _signed(self) -> bool:
        return self.law._signed

    def _part(self, loss: Array) -> Array:
        through = self._limited & (loss > self._top)
        kept = jnp.where(loss > self.deductible, self.deductible, loss)
        return jnp.where(through, loss - finite_part(self._width), kept)

    def _loss(self, x: Array) -> Array:
        """The largest loss that leaves `x`, where there is one."""
        return jnp.where(x < self.deductible, x, x + finite_part(self._width))

    def _absorbed(self, boost: ArrayLike = 0.0) -> Array:
        """The continuous mass of losses that end inside the layer, times exp(boost)."""
        return self.law._beyond(self.deductible, True, boost) - self._exhausting(boost)

    def _atoms(self) -> tuple[Array, Array]:
        values, weights = self.law._atoms()
        if not self._continuous:
            return self._part(values), weights
        return jnp.append(self._part(values), self.deductible), jnp.append(
            weights, self._absorbed()
        )

    def _beyond(self, x: Array, upper: ArrayLike, boost: ArrayLike = 0.0) -> Array:
        below = x < self.deductible
        # With no limit, nothing is left above the deductible.
        capped = ~below & ~self._limited
        loss = jnp.where(capped, self.deductible, self._loss(x))
        mass = self.law._beyond(loss, upper, boost_where(~(capped & upper), boost))
        spans = jnp.where(upper, below, ~below & self._limited)
        absorbed = self._absorbed(jnp.where(spans, boost, 0.0) if jnp.ndim(boost) else boost)
        return jnp.where(capped & upper, 0.0, mass - jnp.where(spans, absorbed, 0.0))

    def _log_density(self, x: Array) -> Array:
        inside = (x < self.deductible) | self._limited
        return jnp.where(inside, self.law._log_density(self._loss(x)), -jnp.inf)

    def _knots(self) -> Array:
        return jnp.append(self._part(self.law._knots()), self.deductible)

    def _kinks(self) -> Array:
        if not self._continuous:
            return jnp.zeros(0)
        return jnp.append(self._part(self.law._kinks()), self.deductible)

    def _ends(self) -> tuple[End, End]:
        lower, upper = self.law._ends()
        top = End.where(self._limited, upper, End.at(0.0))
        return (
            lower._replace(point=-self._part(-lower.point)),
            top._replace(point=self._part(upper.point)),
        )

    def _size(self) -> Array:
        size = self.law._size()
        passing = jnp.where(self._limited, self.law._survival(self._top), 0.0)
        gains = self.law._cdf(-1e-9 * size) if self._signed else 0.0
        kept = jnp.minimum(size, self.deductible + size * (passing + gains))
        return jnp.where(self.deductible > 0, kept, size)

    def _passed(self, loss: Array) -> Array:
        """The mean that comes back to the cedant from above `loss`, which is above the layer."""
        return jnp.where(self._limited, self.law._stop_loss(loss), 0.0)

    def _moment(self, k: int) -> Array:
        if k > 1:
            return super()._moment(k)
        return self.law._limited_mean(self.deductible) + self._passed(self._top)

    def _stop_loss(self, x: ArrayLike) -> Array:
        below = jnp.where(x < self.deductible, x, self.deductible)
        above = clamp(x, self.deductible, jnp.inf) + finite_part(self._width)
        return area(self.law, below, self.deductible) + self._passed(above)

    def _limited_mean(self, x: ArrayLike) -> Array:
        below = jnp.where(x < self.deductible, x, self.deductible)
        above = clamp(x, self.deductible, jnp.inf) + finite_part(self._width)
        passed = jnp.where(self._limited, area(self.law, self._top, above), 0.0)
        return self.law._limited_mean(below) + passed

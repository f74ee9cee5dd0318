"""A random choice among laws."""

from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxrisk._core.arrays import as_float, finite_part
from jaxrisk._core.checks import Check
from jaxrisk.distributions._calculus.atoms import probability_checks, require_vector
from jaxrisk.distributions._calculus.hooks import End
from jaxrisk.distributions._calculus.inversion import gaps, reparametrised
from jaxrisk.distributions._calculus.special import is_unboosted, log_or_minus_infinity, times
from jaxrisk.distributions._law import Law, require_law


class Mixture(Law):
    """The law that is `laws[i]` with probability `weights[i]`.

    >>> from jaxrisk.distributions import Exponential
    >>> law = Mixture([Exponential(mean=1.0), Exponential(mean=11.0)], weights=[0.9, 0.1])
    >>> print(f"{law.mean():.4f}")
    2.0000
    """

    laws: tuple[Law, ...]
    weights: Array

    def __init__(self, laws: Sequence[Law], *, weights: ArrayLike | Sequence[ArrayLike]) -> None:
        if not isinstance(laws, Sequence) or not laws:
            raise ValueError(f"laws must be a list of at least one law, not {laws!r}.")
        self.laws = tuple(require_law(law, f"laws[{i}]") for i, law in enumerate(laws))
        self.weights = as_float(weights, "weights")
        require_vector(self.weights, "weights", len(self.laws))

    def _checks(self, name: str) -> Iterable[Check]:
        for i, law in enumerate(self.laws):
            yield from law._checks(f"{name}.laws[{i}]")
        yield from probability_checks(f"{name}.weights", self.weights)

    @property
    def _continuous(self) -> bool:
        return any(law._continuous for law in self.laws)

    @property
    def _signed(self) -> bool:
        return any(law._signed for law in self.laws)

    @property
    def _shares(self) -> Array:
        return self.weights / self.weights.sum()

    def _each(self, f: Callable[[Law], Array]) -> Array:
        return jnp.stack([f(law) for law in self.laws], axis=-1)

    def _average(self, f: Callable[[Law], Array]) -> Array:
        terms = (times(share, f(law)) for share, law in zip(self._shares, self.laws, strict=True))
        return sum(terms, jnp.zeros(()))

    def _pooled(self, rules: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
        weights = [share * rule[1] for share, rule in zip(self._shares, rules, strict=True)]
        return jnp.concatenate([rule[0] for rule in rules]), jnp.concatenate(weights)

    def _atoms(self) -> tuple[Array, Array]:
        return self._pooled([law._atoms() for law in self.laws])

    def _quadrature(self) -> tuple[Array, Array]:
        return self._pooled([law._quadrature() for law in self.laws])

    def _beyond(self, x: Array, upper: ArrayLike, boost: ArrayLike = 0.0) -> Array:
        if not is_unboosted(boost):
            return self._average(lambda law: law._beyond(x, upper, boost))
        # No term is infinite, so a plain sum does.
        parts = zip(self._shares, self.laws, strict=True)
        return sum((share * law._beyond(x, upper) for share, law in parts), jnp.zeros(()))

    def _log_density(self, x: Array) -> Array:
        logs = self._each(lambda law: law._log_density(x))
        largest = jax.lax.stop_gradient(jnp.where(self.weights > 0, logs, -jnp.inf).max(axis=-1))
        ratios = jnp.exp(jnp.minimum(logs - finite_part(largest)[..., None], 600.0))
        return largest + finite_part(log_or_minus_infinity(ratios @ self._shares))

    def _knots(self) -> Array:
        return jnp.concatenate([law._knots() for law in self.laws])

    def _kinks(self) -> Array:
        return jnp.concatenate([law._kinks() for law in self.laws])

    def _ends(self) -> tuple[End, End]:
        def outermost(ends: Sequence[End]) -> End:
            stacked = End(*map(jnp.stack, zip(*ends, strict=True)))
            point, index, rate = End.where(self.weights > 0, stacked, End.at(-jnp.inf))
            return End(point.max(), index.min(), rate.min())

        lower, upper = zip(*(law._ends() for law in self.laws), strict=True)
        return outermost(lower), outermost(upper)

    def _size(self) -> Array:
        def nonzero(law: Law) -> Array:
            values, weights = law._atoms()
            return jnp.maximum(1 - weights @ (values == 0), 1e-100)

        weights = self._shares * self._each(nonzero)
        return weights @ self._each(lambda law: law._size()) / weights.sum()

    def _moment(self, k: int) -> Array:
        return self._average(lambda law: law._moment(k))

    def _variance(self) -> Array:
        means = self._each(lambda law: law._mean())
        means = jnp.where(jnp.isfinite(means), means, 0.0)
        between = self._shares @ (means - self._shares @ means) ** 2
        return between + self._average(lambda law: law._variance())

    def _limited_mean(self, x: ArrayLike) -> Array:
        return self._average(lambda law: law._limited_mean(x))

    def _stop_loss(self, x: ArrayLike) -> Array:
        return self._average(lambda law: law._stop_loss(x))

    def _shortfall(self, x: ArrayLike) -> Array:
        return self._average(lambda law: law._shortfall(x))

    def _mgf_minus_one(self, s: ArrayLike) -> Array:
        return self._average(lambda law: law._mgf_minus_one(s))

    def _across_gaps(self) -> list[Array]:
        # A part without weight is never drawn, so it may lie beyond all the draws.
        apart = gaps(self)[1].any() | (self.weights == 0).any()
        inner = [number for law in self.laws for number in law._across_gaps()]
        return [jnp.where(apart, self.weights, 0.0), *inner]

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        fixed = jax.lax.stop_gradient(self)
        key, *keys = jax.random.split(key, len(self.laws) + 1)
        choice = jax.random.choice(key, len(self.laws), shape, p=fixed._shares)
        draws = [law._sample(key, shape) for law, key in zip(fixed.laws, keys, strict=True)]
        return reparametrised(self, jax.lax.select_n(choice, *draws))

    def _phase_type(self) -> tuple[Array, Array] | None:
        parts = [part for law in self.laws if (part := law._phase_type()) is not None]
        if len(parts) < len(self.laws):
            return None
        initial = [share * part[0] for share, part in zip(self._shares, parts, strict=True)]
        return jnp.concatenate(initial), block_diag(*(part[1] for part in parts))

"""Laws that consist of atoms."""

from collections.abc import Iterable, Sequence

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import as_float, as_known_float, divide
from jaxrisk._core.checks import Check
from jaxrisk.distributions._calculus.atoms import probability_checks, require_vector
from jaxrisk.distributions._calculus.hooks import End
from jaxrisk.distributions._law import Law


class _Atomic(Law):
    @property
    def _continuous(self) -> bool:
        return False

    @property
    def _signed(self) -> bool:
        return True

    def _mass(self) -> Array:
        return jnp.zeros(())

    def _beyond(self, x: Array, upper: ArrayLike, boost: ArrayLike = 0.0) -> Array:
        return jnp.zeros(jnp.broadcast_shapes(*map(jnp.shape, (x, upper, boost))))

    def _knots(self) -> Array:
        return jnp.zeros(1)

    def _ends(self) -> tuple[End, End]:
        values, weights = self._atoms()
        lower, upper = (jnp.where(weights > 0, x, -jnp.inf).max() for x in (-values, values))
        return End.at(lower), End.at(upper)

    def _across_gaps(self) -> list[Array]:
        return [self._atoms()[1]]

    def _size(self) -> Array:
        values, weights = self._atoms()
        return divide(weights @ jnp.abs(values), weights @ (values != 0), 1.0)

    def _variance(self) -> Array:
        values, weights = self._atoms()
        return weights @ (values - weights @ values) ** 2

    def _quantile(self, p: ArrayLike) -> Array:
        values, weights = self._atoms()
        order = jnp.argsort(values)
        cumulative = jnp.cumsum(weights[order])
        # A probability within rounding of an atom's upper edge belongs to that atom.
        return values[order][jnp.searchsorted(cumulative, p * cumulative[-1] * (1 - 1e-14))]


def _all_finite(name: str, values: Array) -> Check:
    require_vector(values, name)
    message = f"{name} holds {{0}} at position {{1}}; give finite numbers."
    return Check(jnp.isfinite(values), message, (values, jnp.arange(values.size)))


class Discrete(_Atomic):
    """The law that takes each of `values`, of shape (n,), with the matching probability.

    >>> law = Discrete(values=[1.0, 5.0], probabilities=[0.75, 0.25])
    >>> print(f"{law.mean():.4f}")
    2.0000
    """

    values: Array
    probabilities: Array

    def __init__(
        self,
        *,
        values: ArrayLike | Sequence[ArrayLike],
        probabilities: ArrayLike | Sequence[ArrayLike],
    ) -> None:
        self.values = as_known_float(values, "values")
        self.probabilities = as_float(probabilities, "probabilities")
        require_vector(self.values, "values")
        require_vector(self.probabilities, "probabilities", self.values.size)

    def _checks(self, name: str) -> Iterable[Check]:
        yield _all_finite(f"{name}.values", self.values)
        yield from probability_checks(f"{name}.probabilities", self.probabilities)

    def _atoms(self) -> tuple[Array, Array]:
        return self.values, self.probabilities / self.probabilities.sum()


class Empirical(_Atomic):
    """The law that gives equal probability to each number in `sample`, of shape (n,).

    The numbers are kept as `values`, since `sample` is a method.

    >>> print(f"{Empirical([1.0, 2.0, 2.0, 7.0]).survival(2.0):.4f}")
    0.2500
    """

    values: Array

    def __init__(self, sample: ArrayLike | Sequence[ArrayLike]) -> None:
        self.values = as_known_float(sample, "sample")
        require_vector(self.values, "sample")

    def _checks(self, name: str) -> Iterable[Check]:
        return [_all_finite(f"{name}.sample", self.values)]

    def _atoms(self) -> tuple[Array, Array]:
        return self.values, jnp.full_like(self.values, 1 / self.values.size)

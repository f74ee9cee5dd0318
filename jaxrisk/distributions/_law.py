"""What every law can do: the public methods, and the hooks that solvers call."""

import abc
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxrisk._core.arrays import as_float, finite_part, require_count
from jaxrisk._core.checks import Check, Status, between, checked
from jaxrisk._core.undefined import undefined_where, with_infinities
from jaxrisk._printing import with_numbers
from jaxrisk.distributions._calculus import integrals, inversion
from jaxrisk.distributions._calculus.atoms import sum_above, sum_up_to
from jaxrisk.distributions._calculus.hooks import End
from jaxrisk.distributions._calculus.special import log_or_minus_infinity


class Law(eqx.Module):
    """The law of a random amount Z: a claim, a waiting time or a jump.

    Methods that take a number also take an array, and return its shape. All are differentiable
    in their argument and in the law's parameters. To add a law, see `FromSurvival`.

    >>> from jaxrisk import distributions as dist
    >>> law = dist.Pareto(shape=2.0, scale=1.0)
    >>> print(f"{law.survival(9.0):.4f} {law.mean():.4f} {law.variance()}")
    0.0100 1.0000 inf
    """

    # `jax.jit(law.survival)` hashes the law, and arrays have no hash of their own.
    __hash__ = object.__hash__  # pyright: ignore

    __str__ = with_numbers

    def survival(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """P(Z > x), with its relative accuracy kept far into the tail."""
        return _call(self, "survival", as_float(x, "x"))

    def cdf(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """P(Z <= x)."""
        return _call(self, "cdf", as_float(x, "x"))

    def density(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """The derivative of `cdf` from the right. Atoms add nothing to it."""
        self._require_density()
        return _call(self, "density", as_float(x, "x"))

    def log_density(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """The logarithm of `density`, for likelihoods. It does not underflow in the tail."""
        self._require_density()
        return _call(self, "log_density", as_float(x, "x"))

    def quantile(self, p: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """The least x with P(Z <= x) >= p. At 0 and 1 it gives the ends of the support."""
        return _call(self, "quantile", as_float(p, "p"))

    def mean(self) -> Float[Array, ""]:
        """E Z, which may be infinite."""
        return self.moment(1)

    def variance(self) -> Float[Array, ""]:
        """E (Z - E Z)², which is infinite if E Z² is."""
        return _call(self, "variance", None)

    def moment(self, k: int) -> Float[Array, ""]:
        """E Z^k for a whole number k, which may be infinite."""
        return _call(self, "moment", require_count(k, "k", 0))

    def limited_mean(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """E min(Z, x)."""
        return _call(self, "limited_mean", as_float(x, "x"))

    def stop_loss(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """E max(Z - x, 0)."""
        return _call(self, "stop_loss", as_float(x, "x"))

    def mgf(self, s: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """E exp(sZ), which may be infinite. For s < 0 this is the Laplace transform."""
        return _call(self, "mgf", as_float(s, "s"))

    def sample(self, key: PRNGKeyArray, shape: int | Sequence[int] = ()) -> Array:
        """Independent draws. Each is differentiable as the quantile at a fixed probability.

        Draws do not follow mass across a gap in the support, so the derivative in a number that
        moves it there, such as a probability of a `Discrete` law, is NaN.
        """
        sizes = tuple(map(operator.index, shape if isinstance(shape, Sequence) else [shape]))
        if any(size < 0 for size in sizes):
            raise ValueError(f"shape is {shape}; give sizes of zero or more.")
        return _call(self, "sample", (key, sizes))

    def _require_density(self) -> None:
        if not self._continuous:
            raise ValueError("This law has only atoms, so it has no density. Use cdf instead.")

    # The hooks below are unchecked and elementwise, and their gradients are finite for every
    # finite argument. A law is a continuous part plus atoms. It must define the first five.

    @abc.abstractmethod
    def _checks(self, name: str) -> Iterable[Check]:
        """Conditions on the parameters, for a law that the user knows as `name`."""

    @abc.abstractmethod
    def _beyond(self, x: Array, upper: ArrayLike, boost: ArrayLike = 0.0) -> Array:
        """The continuous mass above x where `upper`, and below x elsewhere, times exp(boost).

        Taking the factor inside keeps exp(sx) P(Z > x) right where each alone is out of range.
        """

    @abc.abstractmethod
    def _knots(self) -> Float[Array, " knot"]:
        """Cuts, in any order, between which a 12-point Gauss rule integrates the tail.

        They include the kinks, and reach a tail of 1e-40 or else 1e16 times the scale.
        """

    @abc.abstractmethod
    def _ends(self) -> tuple[End, End]:
        """The top of -Z and the top of Z."""

    @abc.abstractmethod
    def _size(self) -> Array:
        """A finite, typical magnitude of a nonzero value. Its gradient has no meaning."""

    @property
    def _continuous(self) -> bool:
        """Whether the law's structure has a continuous part."""
        return True

    @property
    def _signed(self) -> bool:
        """Whether the law's structure allows negative values."""
        return False

    def _atoms(self) -> tuple[Float[Array, " atom"], Float[Array, " atom"]]:
        """Values and their weights. Values may repeat, and weights may be zero."""
        return jnp.zeros(0), jnp.zeros(0)

    def _kinks(self) -> Float[Array, " kink"]:
        """Where `_tail` is not smooth, apart from zero. One that does not apply is 0."""
        return jnp.zeros(0)

    def _phase_type(self) -> tuple[Array, Array] | None:
        """The initial probabilities and the generator, if the structure is phase-type."""
        return None

    def _across_gaps(self) -> list[Array]:
        """The numbers whose change moves mass across a gap in the support."""
        return []

    def _mass(self) -> Array:
        """The mass of the continuous part."""
        return 1 - self._atoms()[1].sum()

    def _tail(self, x: ArrayLike) -> Array:
        return self._beyond(jnp.asarray(x, float), True)

    def _head(self, x: ArrayLike) -> Array:
        return self._beyond(jnp.asarray(x, float), False)

    def _survival(self, x: ArrayLike) -> Array:
        return self._tail(x) + sum_above(*self._atoms(), x)

    def _cdf(self, x: ArrayLike) -> Array:
        return self._head(x) + sum_up_to(*self._atoms(), x)

    def _density(self, x: Array) -> Array:
        return jnp.exp(self._log_density(x))

    def _log_density(self, x: Array) -> Array:
        return log_or_minus_infinity(-jax.jvp(self._tail, (x,), (jnp.ones_like(x),))[1])

    def _tail_index(self) -> Array:
        return self._ends()[1].tail_index

    def _mgf_bound(self) -> Array:
        return self._ends()[1].rate

    def _moment(self, k: int) -> Array:
        """E Z^k for k >= 1."""
        return integrals.moment(self, k)

    def _mean(self) -> Array:
        return self._moment(1)

    def _variance(self) -> Array:
        second = self._moment(2)
        spread = finite_part(second) - finite_part(self._mean()) ** 2
        return jnp.where(jnp.isinf(second), jnp.inf, jnp.where(spread < 0, 0.0, spread))

    def _limited_mean(self, x: ArrayLike) -> Array:
        return integrals.limited_mean(self, jnp.asarray(x, float))

    def _stop_loss(self, x: ArrayLike) -> Array:
        return integrals.excess(self, jnp.asarray(x, float), 1)

    def _shortfall(self, x: ArrayLike) -> Array:
        """E max(x - Z, 0)."""
        return integrals.excess(self, -jnp.asarray(x, float), -1)

    def _mgf_minus_one(self, s: ArrayLike) -> Array:
        """E exp(sZ) - 1, without cancellation near s = 0."""
        return integrals.mgf_minus_one(self, jnp.asarray(s, float))

    def _quadrature(self) -> tuple[Float[Array, " node"], Float[Array, " node"]]:
        """Nodes and weights for E f(Z) with a smooth f, atoms included."""
        return integrals.quadrature(self)

    def _quantile(self, p: ArrayLike) -> Array:
        """For 0 < p < 1."""
        return inversion.quantile(self, jnp.asarray(p, float))

    def _inverse(self, mass: Array, upper: Array) -> Array:
        """The quantile with `mass` above it where `upper`, and below it elsewhere.

        Unlike `_quantile` it reaches the far tail, where 1 - mass rounds to one.
        """
        return inversion.inverse(self, mass, upper)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self._quantile(jax.random.uniform(key, shape, minval=jnp.finfo(float).eps / 4))


def require_law(value: Any, name: str) -> Law:
    if not isinstance(value, Law):
        raise ValueError(f"{name} must be a law, such as Exponential(mean=1.0), not {value!r}.")
    return value


@checked
def _call(law: Law, method: str, argument: Any) -> tuple[Array, Status]:
    """A public method."""
    checks = list(law._checks(type(law).__name__.lstrip("_")))
    if method == "sample":
        value = undefined_where(True, law._sample(*argument), law._across_gaps())
    elif method == "variance":
        value = law._variance()
    elif method == "moment":
        value = law._moment(argument) if argument else jnp.ones(())
    elif method == "mgf":
        checks.append(Check(jnp.isfinite(argument), "s is {0}; give a finite number.", (argument,)))
        value = 1 + law._mgf_minus_one(argument)
    elif method == "quantile":
        checks.append(between("p", argument, 0, 1))
        lower, upper = law._ends()
        inside = (argument > 0) & (argument < 1)
        value = law._quantile(jnp.where(inside, argument, 0.5))
        value = jnp.where(inside, value, jnp.where(argument > 0, upper.point, 0 - lower.point))
    else:
        checks.append(Check(~jnp.isnan(argument), "x is nan; give a number."))
        value = _on_extended_line(law, method, argument)
    message = f"The law's {method} is undefined: it is infinite in both directions, or overflows."
    checks.append(Check(~jnp.isnan(value), message))
    return with_infinities(value, (law, argument)), Status.of(checks)


def _on_extended_line(law: Law, method: str, x: Array) -> Array:
    """A function of x, with its limits at infinite x."""
    if method == "limited_mean":
        left, right = -jnp.inf, law._mean()
    else:
        left, right = {
            "survival": (1.0, 0.0),
            "cdf": (0.0, 1.0),
            "density": (0.0, 0.0),
            "log_density": (-jnp.inf, -jnp.inf),
            "stop_loss": (jnp.inf, 0.0),
        }[method]
    value = getattr(law, f"_{method}")(finite_part(x))
    return jnp.where(jnp.isinf(x), jnp.where(x > 0, right, left), value)

"""The mean of another method's answers over a random factor on the claim rate.

At the factor that uses up the loading, ψ has a kink, and just below it a layer that narrows as the
capital grows. So the factor's probabilities are cut there, and each side gets the tanh-sinh rule of
Takahasi and Mori (1974), whose nodes crowd toward both ends. The rule on every other node gives the
error estimate.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrisk._core.arrays import divide, finite_part, within
from jaxrisk._core.checks import Check, Status, accurate
from jaxrisk._core.functions import evaluate, trace_functions
from jaxrisk.distributions import Law
from jaxrisk.ruin._methods.base import Curve, Method, Points, Reading
from jaxrisk.ruin._model.chain import Chain
from jaxrisk.ruin._model.mixing import with_rate_times
from jaxrisk.ruin._model.surplus import Surplus
from jaxrisk.ruin._problem import Problem

_REACH = 3  # The rule ends within 2e-14 of each side's probability.
_NEGLIGIBLE = 1e-100


@dataclasses.dataclass(frozen=True)
class Mixed(Method):
    inner: Method
    density: int  # Nodes for each unit of the rule's variable.

    @property
    def name(self) -> str:  # pyright: ignore
        return self.inner.name

    @property
    def is_pointwise(self) -> bool:  # pyright: ignore
        return self.inner.is_pointwise

    def solve(self, problem: Problem) -> Curve:
        assert problem.mixing is not None
        surplus, fixed = problem.chain.only(), []
        factors, weights = _rule(problem.mixing, _critical(surplus), self.density)

        def solve(factor: Array) -> tuple[Any, Status]:
            chain = Chain.of(trace_functions(with_rate_times(surplus, factor)))
            curve = self.inner.solve(dataclasses.replace(problem, chain=chain, mixing=None))
            arrays, rest = eqx.partition(curve, eqx.is_array)
            fixed.append(rest)
            return arrays, Status.of(curve.checks())

        arrays, faults = jax.lax.map(solve, factors)
        return _Mean(problem, eqx.combine(arrays, fixed[-1]), weights, faults)


def _critical(surplus: Surplus) -> Array:
    """The factor at which the expected claims equal the premium."""
    outgo = surplus._claim_rate(0.0) * finite_part(surplus._claim_sizes()[0])
    return divide(evaluate(surplus.premium, 0.0, 0.0), outgo, 1.0)


def _rule(law: Law, cut: Array, density: int) -> tuple[Array, Float[Array, " node"]]:
    """Factors and their weights: those below `cut`, and then those above."""
    t = np.arange(-_REACH * density, _REACH * density + 1) / density
    near, far = (1 / (1 + np.exp(sign * np.pi * np.sinh(t))) for sign in (1, -1))
    shares = np.cosh(t) * near * far
    below, above = law._cdf(cut), law._survival(cut)
    lower = jnp.append(below * far, below + above * far)
    upper = jnp.append(above + below * near, above * near)
    mass = jnp.where(upper < lower, upper, lower)
    factors = law._inverse(jnp.where(mass > _NEGLIGIBLE, mass, 0.5), upper < lower)
    return factors, jnp.append(below * shares, above * shares) / shares.sum()


class _Mean(Curve):
    curves: Curve  # Stacked, one for each factor.
    weights: Float[Array, " node"]
    faults: Status

    def _map(self, function: Callable[[Curve], Any]) -> Any:
        arrays, rest = eqx.partition(self.curves, eqx.is_array)
        return jax.lax.map(lambda one: function(eqx.combine(one, rest)), arrays)

    def read(self, u: Points, start: Array | None = None) -> Reading:
        def read(curve: Curve) -> tuple[Array, Array]:
            value, error, allowed, checks = curve.read(u)
            # A node may miss the tolerance, since only the mean must keep it. One that fails
            # for another reason may be out by as much as a probability can.
            is_known = Status.each(checks, u.size).ok | (error > allowed)
            error = jnp.where(is_known & jnp.isfinite(value), jnp.minimum(error, 1.0), 1.0)
            return finite_part(value), error

        values, errors = self._map(read)
        errors = jnp.where(self.faults.ok[:, None], errors, 1.0)
        value = within(self.weights @ values, 0.0, 1.0)
        signs = np.tile((-1.0) ** np.arange(self.weights.size // 2), 2)
        error = jnp.abs((signs * self.weights) @ values) + self.weights @ errors
        error = jax.lax.stop_gradient(error)
        # The rule's error is absolute, so a very small probability keeps no relative accuracy.
        allowed = jnp.broadcast_to(self.problem.tolerance, u.shape)
        remedy = "Raise tolerance, or give a Discrete law as mixing."
        return Reading(value, error, allowed, [accurate(error, allowed, remedy)])

    def span(self) -> tuple[Array, Array]:
        """From the middle of the factors with a loading. Those with less reach much further."""
        lengths, ends = self._map(lambda curve: curve.span())
        middle = self.weights.size // 4
        return lengths[middle], 1e3 * ends[middle]

    def checks(self) -> list[Check]:
        matters = self.weights > self.problem.tolerance
        first = jnp.argmax(matters & ~self.faults.ok)
        status = jax.tree.map(lambda x: x[first], self.faults)
        return [x._replace(holds=x.holds | ~matters[first]) for x in status.checks()]

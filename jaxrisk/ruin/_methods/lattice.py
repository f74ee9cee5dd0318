"""Ruin by a horizon in the classical model, exactly, when claims are multiples of one amount.

Then ψ has kinks that travel and never fade, and no fixed mesh follows them. Seal's formula is a
finite sum instead. With S the total claims, and s_x = (x - u) / c the time at which the reserve
would climb back through zero after claims of x,

    1 - ψ(u, T) = P(S_T <= u + cT) - Σ_{u < x <= u + cT} P(S(s_x) = x) φ(T - s_x),

where φ(t) = E max(1 - S_t / ct, 0) is the chance of survival with no capital.
"""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from jaxrisk._core.arrays import divide, within
from jaxrisk._core.checks import Check
from jaxrisk._numerics.space.tails import Tail
from jaxrisk.ruin._methods.base import Curve, Method, Points, Reading
from jaxrisk.ruin._problem import Problem

_POINTS = 512
_ROUNDING = 1e-12
_FINEST = 64  # The span is sought down to this fraction of the least claim.


def span(tail: Tail) -> Float[Array, ""]:
    """The largest amount of which all atoms are multiples, or zero."""
    real = tail.atoms > 0
    least = tail.atoms[jnp.argmax(real)]
    ratios = divide(tail.atoms, least) * jnp.arange(1, _FINEST + 1)[:, None]
    fits = jnp.all(jnp.abs(ratios - jnp.round(ratios)) < 1e-10, axis=1)
    return jnp.where(fits.any(), least / (1 + jnp.argmax(fits)), 0.0)


@dataclasses.dataclass(frozen=True)
class Seal(Method):
    name: ClassVar[str] = "lattice"

    def solve(self, problem: Problem) -> Curve:
        chain, horizon = problem.chain, problem.horizon
        assert horizon is not None
        tail, gains = jax.tree.map(lambda x: x[0], (chain.tails(1), chain.tails(-1)))
        drift, _, rate, _ = chain.coefficients(0.0, jnp.zeros(1))
        step = span(tail)
        applies = (step > 0) & (drift[0, 0] > 0) & gains.is_empty()
        applies &= drift[0, 0] * horizon < _POINTS * step
        step, premium = jnp.where(applies, step, 1.0), jnp.where(applies, drift[0, 0], 1.0)
        index = jnp.round(tail.atoms / step).astype(int)
        masses = divide(tail.masses, tail.masses.sum())
        parts = jnp.stack([masses, masses * (tail.atoms - index * step)], axis=1)
        single = jnp.zeros((_POINTS, 2)).at[index].add(parts, mode="drop")
        sums = jax.lax.cond(applies, _sums, lambda _: (jnp.zeros((_POINTS, _POINTS)),) * 2, single)
        return _Lattice(
            problem, step, premium, rate[0] * tail.masses.sum(), horizon, applies, *sums
        )


def _sums(single: Float[Array, "point 2"]) -> tuple[Array, Array]:
    """`sums` and `offsets` for any number of claims, from those for one."""
    points = jnp.arange(_POINTS)
    shifted = jnp.tril(jnp.moveaxis(single[points[:, None] - points], -1, 0))

    def add_claim(law: Array, _: None) -> tuple[Array, Array]:
        return shifted[0] @ law, law

    _, sums = jax.lax.scan(add_claim, (points == 0).astype(float), length=_POINTS)
    return sums, points[:, None] * jnp.roll(sums @ shifted[1].T, 1, axis=0)


class _Lattice(Curve):
    step: Float[Array, ""]  # The span of the lattice.
    premium: Float[Array, ""]
    rate: Float[Array, ""]
    horizon: Float[Array, ""]
    applies: Bool[Array, ""]
    sums: Float[Array, "count point"]  # P(n claims add up to k steps).
    # E[the claims' distance from the lattice; that event]: zero, but not its derivative.
    offsets: Float[Array, "count point"]

    def span(self) -> tuple[Array, Array]:
        return jax.lax.stop_gradient((self.step, _POINTS * self.step))

    def read(self, u: Points, start: Array | None = None) -> Reading:
        """Zero where the lattice does not cover the capital."""

        def covers(u: Array) -> Array:
            return self.applies & (u + self.premium * self.horizon < (_POINTS - 1) * self.step)

        def at(u: Array) -> Array:
            return jax.lax.cond(covers(u), lambda: 1 - self._survival(u), lambda: 0.0)

        value = within(jax.lax.map(jax.checkpoint(at), u), 0.0, 1.0)
        error, allowed = jnp.where(covers(u), _ROUNDING, jnp.inf), self.problem.allowed(value)
        check = Check(error <= allowed, "The claims are not on a lattice.")
        return Reading(value, error, allowed, [check])

    def _counts(self, t: Array) -> Float[Array, "count time"]:
        """Poisson probabilities. Those of a mean of zero keep their derivatives."""
        n, mean = jnp.arange(_POINTS)[:, None], self.rate * t
        safe = jnp.where(mean > 0, mean, 1.0)
        general = jnp.exp(n * jnp.log(safe) - gammaln(n + 1.0) - safe)
        at_zero = (n == 0) + (n == 1) * mean + (n == 2) * mean**2 / 2
        return jnp.where(mean > 0, general, at_zero * jnp.exp(-mean))

    def _survival(self, u: Array) -> Array:
        levels = self.step * jnp.arange(_POINTS)
        below = jnp.cumsum(self.sums, axis=1)
        partial_means = jnp.cumsum(self.sums * levels + self.offsets, axis=1)
        # Whole numbers of steps decide every comparison, so that rounding cannot split a tie.
        top = jnp.floor((u + self.premium * self.horizon) / self.step).astype(int)
        crossed = (levels > u) & (jnp.arange(_POINTS) <= top)
        room = jnp.maximum(top - jnp.arange(_POINTS), 0)

        def weights(levels: Array) -> Array:
            time = jnp.where(crossed, (levels - u) / self.premium, 0.0)
            left = self.horizon - time
            terms = below[:, room] - divide(partial_means[:, room], self.premium * left) * (
                room > 0
            )
            from_zero = jnp.sum(self._counts(left) * terms, axis=0)
            return jnp.where(crossed, self._counts(time) * from_zero, 0.0)

        weight, slope = jax.jvp(weights, (levels,), (jnp.ones_like(levels),))
        at_horizon = self._counts(self.horizon[None])[:, 0] @ below[:, top]
        return at_horizon - jnp.sum(weight * self.sums + slope * self.offsets)

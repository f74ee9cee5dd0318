"""What one path of a surplus is worth to an estimate."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrisk._core.checks import Check
from jaxrisk._core.functions import Function
from jaxrisk.ruin.internal import capital_check, scalar
from jaxrisk.simulate._surplus.process import Path


class Payoff(eqx.Module):
    """A weight for the outcome, times exp(-discount τ) τ^power penalty, with τ at most the horizon.

    These are numbers, so that every question but a penalty shares one compiled simulation.
    """

    claim: Array
    oscillation: Array
    survival: Array
    power: Array
    discount: Array
    penalty: Function | None

    @classmethod
    def of(
        cls,
        *,
        claim: float = 1,
        oscillation: float = 1,
        survival: float = 0,
        power: int = 0,
        discount: ArrayLike | None = None,
        penalty: Function | None = None,
    ) -> "Payoff":
        numbers = [jnp.asarray(x, float) for x in (claim, oscillation, survival, power)]
        force = scalar(0.0 if discount is None else discount, "discount")
        return cls(*numbers, force, penalty)  # pyright: ignore

    def checks(self, u: Array) -> list[Check]:
        is_plain = (self.claim == self.oscillation) & (self.power == 0) & (self.discount == 0)
        signed, unsigned = (capital_check(u, may_be_negative=x) for x in (True, False))
        return [
            signed,
            unsigned._replace(holds=unsigned.holds | (is_plain & (self.penalty is None))),
            Check(
                jnp.isfinite(self.discount),
                "discount is {0}; give a finite force.",
                (self.discount,),
            ),
        ]

    def __call__(self, path: Path, horizon: Array) -> Array:
        weight = jnp.where(path.by_claim, self.claim, self.oscillation)
        if self.penalty is not None:
            weight *= self.penalty(path.before, jnp.abs(path.reserve))
        weight = jnp.where(jnp.isinf(path.ruin_time), self.survival, weight)
        time = jnp.minimum(path.ruin_time, horizon)
        return jnp.where(
            weight == 0, 0.0, weight * jnp.exp(-self.discount * time) * time**self.power
        )

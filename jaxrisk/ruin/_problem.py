"""A question put to a model: what is paid at ruin, by when, and how accurately."""

import dataclasses
from typing import Literal, TypedDict

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrisk._numerics.functions import Function
from jaxrisk._numerics.tails import Tail
from jaxrisk.ruin._chain import Chain

Cause = Literal["claim", "oscillation"]

TRIAL_ORDER, FINAL_ORDER = 10, 13  # Nodes in each element.


class Options(TypedDict, total=False):
    """The numerical settings that every ruin solver takes as keywords. See `ruin.solve`."""

    tolerance: ArrayLike | None
    elements: int | None
    steps: int | None
    max_steps: int | None
    solver: diffrax.AbstractSolver | None


@dataclasses.dataclass(frozen=True)
class Resolution:
    """`Options` without the tolerance. A change in any of these recompiles."""

    elements: int | None = None
    steps: int = 16
    max_steps: int = 4096
    solver: diffrax.AbstractSolver | None = None


class Payoff(eqx.Module):
    """E[exp(-discount τ) weight(τ) penalty(reserve before, deficit); ruin from `cause` in time]."""

    discount: Array | None = None
    penalty: Function | None = None
    cause: Cause | None = eqx.field(static=True, default=None)
    power: int = eqx.field(static=True, default=0)  # The weight is τ to this power,
    from_horizon: bool = eqx.field(static=True, default=False)  # or (horizon - τ) to it.

    @property
    def is_probability(self) -> bool:
        return self.penalty is None and self.power == 0

    @property
    def is_plain(self) -> bool:
        return self.is_probability and self.discount is None and self.cause is None

    @property
    def killing(self) -> Array:
        return jnp.zeros(()) if self.discount is None else self.discount

    def without_claim(self) -> Array:
        """The penalty when the reserve reaches zero continuously."""
        if self.cause == "claim":
            return jnp.zeros(())
        return jnp.ones(()) if self.penalty is None else self.penalty(0.0, 0.0)


class Problem(eqx.Module):
    chain: Chain
    claims: Tail
    gains: Tail
    claim_sizes: Array  # A typical magnitude in each state.
    payoff: Payoff
    horizon: Array | None
    tolerance: Array
    relative: Array  # The relative error allowed in a probability, down to `floor`.
    floor: Array
    resolution: Resolution = eqx.field(static=True)

    @property
    def elements(self) -> int:
        if self.resolution.elements is not None:
            return self.resolution.elements
        atoms = self.claims.atoms.shape[1]
        is_sample = atoms > 2 or (atoms > 0 and not self.claims.series.size)
        count = 32 + 8 * self.chain.may_grow() + (32 if is_sample else 8 * atoms)
        # A dense solve costs the cube of regimes × elements.
        return count if self.chain.width <= 3 else 3 * count // 4

    @property
    def unknowns(self) -> int:
        return self.chain.width * self.elements * FINAL_ORDER

    def allowed(self, values: Array, typical: Array) -> Array:
        """The error allowed in each of `values`, given their typical size near zero capital."""
        if self.payoff.is_probability:
            return jnp.minimum(
                self.tolerance, self.relative * jnp.maximum(jnp.abs(values), self.floor)
            )
        return self.tolerance * jnp.maximum(jnp.abs(values), typical)

    def times(self, count: int) -> Array:
        return self.chain.times(self.horizon, count)

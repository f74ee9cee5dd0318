"""The numbers of the classical model, R = u + c t + σ W - (the sum of the claims)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxrisk._core.arrays import divide
from jaxrisk._core.undefined import undefined_derivative
from jaxrisk.distributions import Law
from jaxrisk.ruin._problem import Problem

_ROUNDING = 1e-13  # A margin this small, relative to its parts, is no margin.


class Classical(NamedTuple):
    """Where ruin is certain, a harmless premium stands in and keeps NaN out of the gradient."""

    law: Law
    rate: Array  # λ.
    premium: Array  # c.
    diffusion: Array  # σ² / 2.
    margin: Array  # c - λ E Z.
    size: Array  # Of a typical claim.
    is_certain: Bool[Array, ""]

    @classmethod
    def of(cls, problem: Problem) -> "Classical":
        surplus, size = problem.chain.only(), problem.claim_sizes[0]
        law, rate = surplus.claims, surplus._claim_rate(0.0)
        assert law is not None
        premium, diffusion = surplus._drift(0.0, 0.0), surplus._variance(0.0, 0.0) / 2
        mean = law._mean()
        outgo = rate * jnp.where(jnp.isfinite(mean), mean, 0.0)
        is_losing = premium - outgo <= _ROUNDING * (jnp.abs(premium) + outgo)
        is_losing |= (mean == jnp.inf) & (rate > 0)
        is_exposed = ((rate > 0) & (mean > 0)) | (diffusion > 0) | (premium < 0)
        # With nothing coming in or going out, the least change may make ruin certain.
        jump = undefined_derivative(is_losing & ~is_exposed, (premium, outgo))
        premium = jnp.where(is_losing, 2 * outgo + size, premium) + jump
        return cls(law, rate, premium, diffusion, premium - outgo, size, is_losing & is_exposed)

    def span(self) -> tuple[Array, Array]:
        """The decay length is exact for exponential claims."""
        length = divide(self.premium * self.size + self.diffusion, self.margin)
        return jax.lax.stop_gradient((length, 1e30 * length))

"""A solution on one mesh, as a function of the capital."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrisk._numerics.arrays import divide
from jaxrisk._numerics.convolution import projected_tail
from jaxrisk._numerics.elements import Elements
from jaxrisk._numerics.tails import Tail
from jaxrisk.ruin._domain import Domain
from jaxrisk.ruin._problem import Problem


class Nodal(NamedTuple):
    """What a solver gives at the nodes."""

    values: Float[Array, "state node"]
    history: Float[Array, "time state node"]  # All that the mesh has to resolve.
    far_error: Float[Array, "state node"]  # From ending the mesh.
    finished: Bool[Array, ""]


def truncation_loss(elements: Elements, values: Array, domain: Domain) -> Array:
    """An estimate of the value that is taken as zero at the end of the mesh."""
    point = domain.end * jnp.where(domain.is_capped, 1 / 256, 0.85)
    return jnp.abs(elements.interpolate(values, point[None])).max()


class Curve(eqx.Module):
    """Each atom of the claims puts a kink in ψ, and a sample has more of them than a mesh has edges.

    They come from the source term λ (1 - ψ(0)) P(Z > r), whose integral is known exactly. So the
    part of that integral which the polynomials miss is added back.
    """

    elements: Elements
    values: Float[Array, "state node"]
    kink_weight: Float[Array, "state node"]
    smoothed_kinks: Float[Array, "state node"]

    @classmethod
    def of(cls, problem: Problem, elements: Elements, values: Array) -> "Curve":
        payoff, chain = problem.payoff, problem.chain
        if not problem.claims.atoms.size or payoff.penalty is not None or payoff.power:
            return cls(elements, values, jnp.zeros_like(values), jnp.zeros_like(values))

        def smoothed(tail: Tail) -> Array:
            slopes = projected_tail(elements, tail.atomic())
            return elements.antiderivative(slopes, tail.atomic_integral(elements.edges[1:]))

        at_zero = elements.interpolate(values, jnp.zeros(1))
        at_zero = at_zero if chain.routing is None else chain.routing @ at_zero
        drift, _, rate, _ = chain.coefficients(0.0, elements.nodes)
        step = rate[:, None] * ((payoff.cause != "oscillation") - at_zero)
        # The kinks are those of an upward drift only.
        carried = drift > 0
        carried = jnp.repeat(elements.split(carried).all(axis=-1), elements.order, axis=-1)
        weight = divide(step, jnp.where(carried, drift, 0.0))
        return cls(elements, values, weight, jax.vmap(smoothed)(problem.claims))

    def __call__(self, claims: Tail, x: Float[Array, " point"]) -> Float[Array, "state point"]:
        if not claims.atoms.size:
            return self.elements.interpolate(self.values, x)
        parts = jnp.stack([self.values, self.kink_weight, self.smoothed_kinks])
        values, weight, smoothed = self.elements.interpolate(parts, x)
        inside = jnp.where(x < self.elements.edges[-1], x, self.elements.edges[-1])
        return values + weight * (smoothed - jax.vmap(lambda z: z.atomic_integral(inside))(claims))

"""The kinks that atoms of the claims put into ψ, which are known and need no mesh.

With Λ the integral of the atoms' tail, an upward drift c and no diffusion, the rough part of ψ is

    (λ / c) [exp(-λT) Λ(u + cT) - (1 - ψ(0)) Λ(u)].

The first term travels, so it is taken out of the equation before stepping. The second stands
still, so the part of it that the polynomials miss is added back afterwards.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._core.arrays import divide
from jaxrisk._numerics.space.convolution import projected_tail
from jaxrisk._numerics.space.elements import Elements
from jaxrisk._numerics.space.tails import Tail
from jaxrisk.ruin._methods.mesh.problem import MeshProblem


def has_kinks(problem: MeshProblem) -> bool:
    payoff = problem.payoff
    return problem.claims.atoms.size > 0 and payoff.is_probability and payoff.cause != "oscillation"


def smoothed(elements: Elements, tail: Tail) -> Float[Array, " node"]:
    """Λ as the upwind scheme represents it."""
    slopes = projected_tail(elements, tail.atomic())
    return elements.antiderivative(slopes, tail.atomic_integral(elements.edges[1:]))


def standing_weight(problem: MeshProblem, elements: Elements, at_zero: Array) -> Array:
    """The multiple of -Λ in ψ, at the nodes."""
    chain = problem.chain
    at_zero = at_zero if chain.routing is None else chain.routing @ at_zero
    drift, _, rate, _ = chain.coefficients(0.0, elements.nodes)
    rises = jnp.repeat(elements.split(drift > 0).all(axis=-1), elements.order, axis=-1)
    return divide(rate[:, None] * (1 - at_zero), jnp.where(rises, drift, 0.0))


class Travelling(NamedTuple):
    """weight exp(-decay τ) Λ(r + speed τ) in each state, at a time τ before the horizon."""

    weight: Float[Array, " state"]
    decay: Float[Array, " state"]
    speed: Float[Array, " state"]

    @classmethod
    def of(cls, problem: MeshProblem) -> "Travelling | None":
        """None unless the reserve moves in straight lines between claims."""
        chain = problem.chain
        if problem.horizon is None or not has_kinks(problem) or chain.functions:
            return None
        if chain.any(lambda x: x._diffuses() or x._invests()):
            return None
        drift, _, rate, switching = chain.coefficients(0.0, jnp.zeros(1))
        rises = drift[:, 0] > 1e-4 * rate * problem.claim_sizes
        speed = jnp.where(rises, drift[:, 0], 0.0)
        stays = 1.0 if chain.routing is None else jnp.diag(chain.routing)
        return cls(
            divide(rate, speed), rate * stays - jnp.diag(switching) + problem.payoff.killing, speed
        )

    def exact(self, claims: Tail, left: ArrayLike, x: Array) -> Float[Array, "state point"]:
        values = jax.vmap(Tail.atomic_integral)(claims, x + (self.speed * left)[:, None])
        return (self.weight * jnp.exp(-self.decay * left))[:, None] * values

    def nodal(
        self, claims: Tail, left: ArrayLike, elements: Elements
    ) -> Float[Array, "state node"]:
        def shifted(tail: Tail, distance: Array) -> Array:
            atoms = jnp.where(tail.atoms > distance, tail.atoms - distance, 0.0)
            return smoothed(elements, Tail(tail.knots, tail.series, atoms, tail.masses))

        values = jax.vmap(shifted)(claims, self.speed * left)
        return (self.weight * jnp.exp(-self.decay * left))[:, None] * values

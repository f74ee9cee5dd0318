"""The terms of each state's generator on the mesh, with the switching between states.

Each is a fixed matrix times a coefficient at the nodes, so only the coefficients are evaluated
again as time passes.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._numerics.space.elements import Affine, Elements
from jaxrisk.ruin._equations.claims import ClaimMatrices
from jaxrisk.ruin._methods.mesh.operator import Operator
from jaxrisk.ruin._methods.mesh.penalty import penalty_source
from jaxrisk.ruin._methods.mesh.problem import MeshProblem
from jaxrisk.ruin._model.surplus import Surplus


class Generator(eqx.Module):
    problem: MeshProblem
    elements: Elements
    derivatives: tuple[Affine, ...]
    claims: Affine | None  # Its `below` is the expected penalty of a claim that ruins.
    downward: Float[Array, "state node node"] | None  # As in `ClaimMatrices`.
    jumps: Affine | None

    @classmethod
    def of(
        cls, problem: MeshProblem, elements: Elements, slip: Array | None, decay: Array
    ) -> "Generator":
        """Beyond the mesh, ψ falls as the power `decay` of the reserve."""
        chain, jumps, claims, downward = problem.chain, None, None, None
        if chain.any(Surplus._jumps):
            jumps = chain.map(lambda surplus: _jumps(surplus, elements, decay))
        if chain.has_claims():
            claims, downward = ClaimMatrices.of(elements, problem.claims, problem.gains)
            if problem.payoff.cause == "oscillation":
                claims = claims._replace(below=jnp.zeros_like(claims.below))
            elif problem.payoff.penalty is not None:
                claims = claims._replace(below=_penalties(problem, elements, 0.0))
        derivatives = (
            elements.derivatives() if slip is None else jax.vmap(elements.derivatives)(slip)
        )
        return cls(problem, elements, derivatives, claims, downward, jumps)

    def at(self, t: ArrayLike) -> Operator:
        chain, payoff = self.problem.chain, self.problem.payoff
        drift, variance, rate, switching = chain.coefficients(t, self.elements.nodes)
        forward, backward, second = self.derivatives
        terms = [
            (jnp.where(drift >= 0, drift, 0.0), forward),
            (jnp.where(drift < 0, drift, 0.0), backward),
        ]
        if chain.any(Surplus._diffuses):
            terms.append((variance / 2, second))
        if chain.any(Surplus._diffuses) and chain.may_grow():
            # A variance that vanishes at zero cannot take the reserve there.
            is_free = (chain.coefficients(t, jnp.zeros(1)).variance == 0) & (drift[:, :1] >= 0)
            terms.append((jnp.where(is_free, variance / 2, 0.0), self.elements.freeing(second)))
        if self.jumps is not None:
            terms.append((jnp.ones_like(drift), self.jumps))
        claims = self.claims
        if claims is not None and _penalty_varies(self.problem):
            claims = claims._replace(below=_penalties(self.problem, self.elements, t))
        killing = jnp.full(chain.size, payoff.killing)
        return Operator(terms, claims, rate, chain.routing, switching, killing, chain.width)


def _penalty_varies(problem: MeshProblem) -> bool:
    return problem.chain.is_rescaled() and problem.payoff.penalty is not None


def _penalties(
    problem: MeshProblem, elements: Elements, t: ArrayLike
) -> Float[Array, "state node"]:
    penalty = problem.payoff.penalty
    assert penalty is not None
    unit = problem.chain.unit(t)
    return jax.lax.map(lambda tail: penalty_source(elements, tail, penalty, unit), problem.claims)


def _jumps(surplus: Surplus, elements: Elements, decay: Array) -> Affine:
    none = jnp.zeros_like(elements.nodes)
    parts = [term.matrix(elements, decay) for term in surplus._jumps()]
    return jax.tree.map(lambda *x: sum(x), Affine(jnp.outer(none, none), none, none), *parts)

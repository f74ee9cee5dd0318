"""The generator of every surplus model, discretised a term at a time. In state i,

    Aψ = b ψ' + ½ v ψ'' + λ E[ψ(r - Z) - ψ(r)] + κ E[ψ(r S) - ψ(r)] + Σ_j q_ij ψ_j.

Each term is a fixed matrix times a coefficient at the nodes, so only the coefficients are
evaluated again as time passes.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._numerics.convolution import projected_tail, shift_form
from jaxrisk._numerics.elements import Affine, Elements
from jaxrisk._numerics.polynomials import gauss_panels
from jaxrisk._numerics.tails import Tail
from jaxrisk.distributions import Law
from jaxrisk.ruin._operator import Operator
from jaxrisk.ruin._penalty import penalty_source
from jaxrisk.ruin._problem import Problem
from jaxrisk.ruin._surplus import Surplus


class Generator(eqx.Module):
    problem: Problem
    elements: Elements
    derivatives: tuple[Affine, ...]
    claims: Affine | None  # Its `below` is the expected penalty of a claim that ruins.
    jumps: Affine | None

    @classmethod
    def of(
        cls, problem: Problem, elements: Elements, slip: Array | None, decay: Array
    ) -> "Generator":
        """Beyond the mesh, ψ falls as the power `decay` of the reserve."""
        chain, jumps = problem.chain, None
        if chain.any(Surplus._has_jumps):
            jumps = chain.map(lambda surplus: _jump_term(surplus, elements, decay))
        claims = _claim_term(problem, elements) if chain.has_claims() else None
        derivatives = (
            elements.derivatives() if slip is None else jax.vmap(elements.derivatives)(slip)
        )
        return cls(problem, elements, derivatives, claims, jumps)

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
        if self.jumps is not None:
            terms.append((jnp.ones_like(drift), self.jumps))
        claims = self.claims
        if claims is not None and _penalty_varies(self.problem):
            claims = claims._replace(below=_ruinous(self.problem, self.elements, t))
        killing = jnp.full(chain.size, payoff.killing)
        return Operator(terms, claims, rate, chain.routing, switching, killing, chain.width)


def _penalty_varies(problem: Problem) -> bool:
    rescaled = problem.chain.any(lambda surplus: surplus.claim_scale is not None)
    return rescaled and problem.payoff.penalty is not None


def _ruinous(problem: Problem, elements: Elements, t: ArrayLike) -> Float[Array, "state node"]:
    penalty = problem.payoff.penalty
    if problem.payoff.cause == "oscillation":
        return jnp.zeros((problem.chain.size, elements.nodes.size))
    if penalty is None:
        return jax.lax.map(lambda tail: projected_tail(elements, tail), problem.claims)
    unit = problem.chain.unit(t)
    return jax.lax.map(lambda tail: penalty_source(elements, tail, penalty, unit), problem.claims)


def _claim_term(problem: Problem, elements: Elements) -> Affine:
    mass = gauss_panels(elements.edges, elements.order)[1].ravel()
    tails, size = problem.claims, problem.chain.size

    def form(tail: Tail) -> Array:
        return jax.lax.cond(
            tail.is_empty(), lambda: jnp.zeros((mass.size,) * 2), lambda: shift_form(elements, tail)
        )

    if problem.gains.series.size or problem.gains.atoms.size:
        # One loop over both sides, so that the assembly compiles once.
        sizes = tails.knots.shape[1], tails.atoms.shape[1]
        gains = jax.vmap(lambda tail: tail.padded(*sizes))(problem.gains)
        forms = jax.lax.map(form, jax.tree.map(lambda *x: jnp.concatenate(x), tails, gains))
        forms, above = forms[:size] + forms[size:].mT, -forms[size:].sum(axis=1) / mass
    else:
        forms, above = jax.lax.map(form, tails), jnp.zeros((size, mass.size))
    return Affine(forms / mass[:, None], _ruinous(problem, elements, 0.0), above)


def factor_quadrature(law: Law, power: int) -> tuple[Array, Array]:
    """Nodes for the logarithm of a jump factor to the given power, and their weights."""
    nodes, weights = law._quadrature()
    return power * jnp.log(jnp.where(nodes > 0, nodes, 1.0)), weights


def _jump_term(surplus: Surplus, elements: Elements, decay: Array) -> Affine:
    nodes, end = elements.nodes, elements.edges[-1]
    eye = jnp.eye(nodes.size)
    matrix, above = jnp.zeros_like(eye), jnp.zeros_like(nodes)
    for rate, factors in surplus._jumps():
        moved, escaped = eye, jnp.zeros_like(nodes)
        for law, power in factors:
            logs, weights = factor_quadrature(law, power)
            points = nodes[:, None] * jnp.exp(logs)
            outside = points > end
            step = elements.averaging(points, jnp.where(outside, 0.0, weights))
            beyond = jnp.where(outside, jnp.where(outside, points / end, 1.0) ** -decay, 0.0)
            escaped += moved @ (beyond @ weights)
            moved = step if moved is eye else moved @ step
        matrix, above = matrix + rate * (moved - eye), above + rate * escaped
    return Affine(matrix, jnp.zeros_like(nodes), above)

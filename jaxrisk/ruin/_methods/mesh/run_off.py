"""Ruin by a horizon for a reserve that runs down at a constant rate and only jumps up.

ψ then drops to zero at the capital that lasts exactly to the horizon, by the chance of no jump.
Time steps would smear that edge. Kendall's identity gives ψ directly: with a = λ / |c|, and g_n
the density of the sum of n gains,

    ψ(u, T) = exp(-a u) + a u Σ_n (1/n) ∫ Poisson(n - 1; a (u + x)) g_n(x) dx,

where x runs from 0 to |c| T - u.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrisk._numerics.polynomials import gauss_panels
from jaxrisk._numerics.space.convolution import projected_tail
from jaxrisk._numerics.space.elements import Affine, Elements
from jaxrisk.ruin._methods.mesh.problem import MeshProblem

_MOST_EXPECTED = 25  # With more gains than this expected, the edge is too small to matter.
_TERMS = 72


class RunOff(NamedTuple):
    applies: Bool[Array, ""]
    front: Float[Array, ""]  # |c| T.
    intensity: Float[Array, ""]  # a.
    share: Float[Array, ""]  # The chance that a jump is not zero.

    @classmethod
    def of(cls, problem: MeshProblem) -> "RunOff | None":
        """None if the model's structure rules it out."""
        payoff = problem.payoff
        counts_all = payoff.is_probability and payoff.discount is None and payoff.cause != "claim"
        if problem.horizon is None or not (counts_all and problem.chain.is_classical()):
            return None
        if not problem.gains.series.size:
            return None
        drift, _, rate, _ = problem.chain.coefficients(0.0, jnp.zeros(1))
        share = problem.chain.map(lambda x: x.claims._head(0.0))[0]  # pyright: ignore
        applies = (drift[0, 0] * problem.horizon < 0) & (share > 0) & problem.claims.is_empty()
        applies &= jnp.all(problem.gains.masses == 0)
        applies &= rate[0] * share * problem.horizon < _MOST_EXPECTED
        speed, share = jnp.where(applies, -drift[0, 0], 1.0), jnp.where(applies, share, 1.0)
        return cls(applies, speed * problem.horizon, rate[0] * share / speed, share)

    def probability(
        self, problem: MeshProblem, elements: Elements, backward: Affine, jumps: Affine
    ) -> tuple[Float[Array, " node"], Float[Array, " element"]]:
        """ψ at the nodes, and what the polynomials miss of the laws of the sums."""
        u, mass = elements.nodes, gauss_panels(elements.edges, elements.order)[1].ravel()
        tail = projected_tail(elements, jax.tree.map(lambda x: x[0], problem.gains)) / self.share
        # The adjoint of the generator's jump term adds one gain to a sum.
        add_gain = (jumps.matrix[0].T * mass) / mass[:, None] / self.share
        means = self.intensity * (u[:, None] + u)

        def add_term(state: tuple[Array, ...], n: Array) -> tuple[tuple[Array, ...], Array]:
            cdf, poisson, total = state
            total += poisson * (backward.matrix @ cdf) / n
            return (cdf + add_gain @ cdf, poisson * means / n, total), cdf

        start = 1 - tail, jnp.exp(-means), jnp.zeros_like(means)
        (_, _, total), cdfs = jax.lax.scan(add_term, start, jnp.arange(1.0, _TERMS))
        room = (self.front - u)[:, None]
        cuts = jnp.where(elements.edges < room, elements.edges, jnp.maximum(room, 0.0))
        points, weights = (
            x.reshape(u.size, -1) for x in gauss_panels(cuts, elements.order // 2 + 1)
        )
        integrals = jnp.sum(total * elements.averaging(points, weights), axis=1)
        values = jnp.exp(-self.intensity * u) + self.intensity * u * integrals
        missed = (elements.neglected(cdfs) / jnp.arange(1.0, _TERMS)[:, None]).max(axis=0)
        return jnp.where(u < self.front, values, 0.0), missed * (elements.edges[:-1] < self.front)

"""Ruin at any time: one linear solve, and the boundary condition at a large reserve."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core.arrays import divide
from jaxrisk.ruin._methods.mesh.curve import Nodal, truncation_loss
from jaxrisk.ruin._methods.mesh.domain import Domain
from jaxrisk.ruin._methods.mesh.far_field import FarField
from jaxrisk.ruin._methods.mesh.generator import Generator


def solve_forever(generator: Generator, domain: Domain, far: FarField) -> Nodal:
    problem, elements = generator.problem, generator.elements
    payoff, operator = problem.payoff, generator.at(0.0)
    source = operator.from_ruin(payoff.without_claim())
    if payoff.is_plain:
        # Where ψ is 1, killing with a payment of 1 changes nothing but makes the system regular.
        drift, variance, rate, _ = problem.chain.coefficients(0.0, domain.scale[None])
        pace = rate + (jnp.abs(drift[:, 0]) + variance[:, 0] / domain.scale) / domain.scale
        killing = jnp.where(far.doomed == 1, jax.lax.stop_gradient(pace), 0.0)
        operator = eqx.tree_at(lambda x: x.killing, operator, killing)
        source += killing[:, None] + operator.from_far(far.doomed)

    solve = operator.inverse()
    undiscounted = payoff.killing == 0
    flows_out = far.unique & (far.doomed[0] == 1) & undiscounted & (not payoff.is_plain)
    fades = far.unique & (far.doomed[0] == 0) & undiscounted & domain.is_capped
    fades &= (payoff.power == 0) & (
        far.grows | (payoff.penalty is None and problem.claims.series.size > 0)
    )

    def complete(paid: Array) -> tuple[Array, Array]:
        """Adds the value of reaching the end of the mesh, and says how uncertain that is."""
        # If ruin is certain, large reserves only come down, and the end needs no condition.
        last = elements.interpolate(jnp.stack([paid, reached]), domain.end[None])[..., 0]
        free = divide(last[0] @ far.weights, 1 - last[1] @ far.weights)
        near, further = far.far_values(generator, paid, reached)
        value = jnp.where(fades, near, jnp.where(flows_out, free, 0.0))
        ignored = truncation_loss(elements, paid - far.doomed[:, None] * payoff.is_plain, domain)
        doubt = jnp.where(fades, jnp.abs(near - further), jnp.where(flows_out, 0.0, ignored))
        return paid + value * reached, doubt

    paid, reached = jnp.moveaxis(
        solve(jnp.stack([source, operator.from_far(far.profile)], -1)), -1, 0
    )
    values, doubt = complete(paid)
    for k in range(1, payoff.power + 1):
        values, doubt = complete(solve(k * values[..., None])[..., 0])
    if payoff.is_plain:
        values = jnp.where(far.doomed[:, None] == 1, 1.0, values)
    return Nodal.steady(elements, values, doubt * jnp.abs(reached))

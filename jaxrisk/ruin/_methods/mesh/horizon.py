"""Ruin by a horizon: diffrax integrates the backward equation in the time that is left,

∂ψ/∂τ = A(t) ψ + (the rate at which ruin pays),  with ψ = 0 at τ = 0.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._numerics.time.radau import Radau, factor_stages
from jaxrisk.ruin._methods.mesh.curve import Nodal, truncation_loss
from jaxrisk.ruin._methods.mesh.domain import Domain
from jaxrisk.ruin._methods.mesh.generator import Generator
from jaxrisk.ruin._methods.mesh.kinks import Travelling
from jaxrisk.ruin._methods.mesh.operator import Operator, Values
from jaxrisk.ruin._methods.mesh.periods import Periods

_FORGOTTEN = 0.125  # The first steps have thin layers, whose errors have faded by the end.


class _Equation(eqx.Module):
    """In the time of `Periods`. A second column is the chance of reaching the mesh's end."""

    generator: Generator
    periods: Periods
    steady: Operator | None
    kinks: Travelling | None

    def operator(self, t: Array) -> Operator:
        return self.generator.at(t) if self.steady is None else self.steady

    def start(self) -> Values:
        problem, elements = self.generator.problem, self.generator.elements
        values = jnp.zeros((problem.chain.size, elements.nodes.size, 2))
        if self.kinks is None:
            return values
        return values.at[..., 0].set(-self.kinks.nodal(problem.claims, 0.0, elements))

    def vector_field(self, s: Any, values: Values, _: Any) -> Values:
        problem, (t, speed) = self.generator.problem, self.periods(s)
        operator, payoff, left = self.operator(t), problem.payoff, self.periods.dates[-1] - t
        weight = (left if payoff.from_horizon else t) ** payoff.power
        paid = weight * operator.from_ruin(payoff.without_claim())
        if self.kinks is not None:
            # The kinks' own drift and decay are exact, so only where they jump to remains.
            known = self.kinks.nodal(problem.claims, left, self.generator.elements)
            jumps = eqx.tree_at(lambda x: x.terms, operator, [])
            paid += jumps(known[..., None])[..., 0] + self.kinks.decay[:, None] * known
        sources = jnp.stack([paid, operator.from_far(jnp.ones(len(values)))], axis=-1)
        return speed * (operator(values) + sources)

    def roughness(self, s: Any, values: Values, _: Any) -> Array:
        found = self.generator.elements.roughness(values[..., 0])
        return jax.lax.stop_gradient(jnp.where(s >= _FORGOTTEN, found, 0.0))

    def factor(self, s0: Any, s1: Any) -> list[Callable[[Array], Array]]:
        t, speed = self.periods((s0 + s1) / 2)
        operator = self.operator(t)
        return factor_stages(lambda shift: operator.factor(1.0, shift), speed * (s1 - s0))


def solve_by_steps(generator: Generator, domain: Domain, periods: Periods) -> Nodal:
    problem, elements = generator.problem, generator.elements
    resolution = problem.resolution
    steady = None if problem.chain.varies_in_time() else generator.at(0.0)
    equation = _Equation(generator, periods, steady, Travelling.of(problem))
    typical = jax.lax.stop_gradient(_typical(equation, domain))
    least = problem.allowed(jnp.zeros(()), typical)
    # Radau's error estimate is of order 6 and its result of order 11, so it needs no margin.
    margin = 3.0 if resolution.solver is None else 0.01
    fewest = jnp.maximum(resolution.steps, periods.needed)
    controller = diffrax.PIDController(
        rtol=margin * problem.tolerance,
        atol=margin * least,
        norm=lambda error: jnp.abs(error[..., 0]).max(),
        dtmin=jnp.minimum(1e-4, 1e-2 / fewest) if resolution.solver is None else 1e-9,
        dtmax=1 / fewest,
    )
    if periods.dates.size > 2:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=periods.joins())
    watched = diffrax.SubSaveAt(steps=True, fn=equation.roughness)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(equation.vector_field),
        resolution.solver or Radau(equation.factor),
        0.0,
        1.0,
        1e-4,
        equation.start(),
        saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(t1=True), watched]),
        stepsize_controller=controller,
        adjoint=diffrax.DirectAdjoint(),
        max_steps=resolution.max_steps,
        throw=False,
    )
    assert solution.ys is not None
    (final,), roughness = solution.ys
    values, reached = final[..., 0], final[..., 1]
    return Nodal(
        values,
        truncation_loss(elements, values, domain) * jnp.abs(reached),
        0.1 * problem.allowed(values, typical),
        jnp.where(roughness < jnp.inf, roughness, 0.0).max(axis=0),
        solution.result == diffrax.RESULTS.successful,
    )


def _typical(equation: _Equation, domain: Domain) -> Array:
    """The size of one payoff."""
    payoff, size = equation.generator.problem.payoff, jnp.ones(())
    if payoff.penalty is not None:
        size = jnp.abs(payoff.without_claim())
        if (claims := equation.generator.claims) is not None:
            size += jnp.abs(claims.below * (equation.generator.elements.nodes < domain.scale)).max()
    size *= equation.periods.dates[-1] ** payoff.power
    return jnp.where(size > 0, size, 1.0)

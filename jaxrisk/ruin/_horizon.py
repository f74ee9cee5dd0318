"""Ruin by a horizon: the backward equation, integrated in the time that is left."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrisk._numerics.arrays import clamp, divide
from jaxrisk._numerics.breaks import find_breaks
from jaxrisk._numerics.checks import Check
from jaxrisk._numerics.functions import Function
from jaxrisk._numerics.radau import Radau, factor_stages
from jaxrisk.ruin._curve import Nodal, truncation_loss
from jaxrisk.ruin._domain import Domain
from jaxrisk.ruin._generator import Generator
from jaxrisk.ruin._operator import Operator, Values
from jaxrisk.ruin._problem import Problem
from jaxrisk.ruin._surplus import Surplus

_MOST_DATES = 255
_LOOKS = 16385  # Times at which the coefficients are searched for jumps and turns.
_SNAPSHOTS = np.linspace(0.0, 1.0, 17)[1:]


class Clock(eqx.Module):
    """Runs from 0 at the horizon to 1 at time zero, and gives each smooth piece an equal share.

    So the dates at which a coefficient jumps are ordinary parameters of a smooth equation.
    """

    dates: Float[Array, " date"]  # Increasing from zero, and padded with the horizon.
    pieces: Int[Array, ""]
    turns: Int[Array, ""]  # How often a coefficient, or its derivative in a parameter, turns.

    @classmethod
    def of(cls, problem: Problem, scale: Array) -> tuple["Clock", list[Check]]:
        chain, horizon = problem.chain, problem.horizon
        assert horizon is not None
        dates, checks = jnp.zeros(0), []
        if any(f.has_switches(0) for f in chain.functions()):

            def switches(t: Array) -> Array:
                def of_state(surplus: Surplus) -> Array:
                    found = [f.switches(0, *(t, scale)[: f.arity]) for f in surplus._functions()]
                    return jnp.concatenate([jnp.zeros(0), *found])

                rates = [x.switches(0, t, 0, 0) for x in chain.generators if isinstance(x, Function)]
                return jnp.concatenate([chain.map_padded(of_state, 0.0).ravel(), *rates])

            dates = find_breaks(switches, problem.times(4097), _MOST_DATES + 1)
            message = (
                f"The model's functions of time have more than {_MOST_DATES} jumps or kinks before "
                "the horizon. Use fewer, or smooth functions."
            )
            checks.append(Check(jnp.isinf(dates[-1]), message))
            inside = dates < horizon * (1 - 1e-12)
            dates = jnp.where(inside, dates, horizon)
            if chain.any(lambda x: x.claim_scale is not None):
                before, after = (jax.vmap(chain.unit)(dates + k * horizon) for k in (-1e-13, 1e-13))
                message = "claim_scale jumps at t = {0}; give a continuous function, as by jnp.interp."
                checks.append(Check(~inside | jnp.isclose(before, after, 1e-9, 0), message, (dates,)))
        pieces = 1 + jnp.sum(dates < horizon)
        dates = jnp.concatenate([jnp.zeros(1), dates, horizon[None]])
        return cls(dates, pieces, _count_turns(problem, scale)), checks

    def __call__(self, s: Any) -> tuple[Array, Array]:
        """The time, and how fast it passes."""
        position = (1 - s) * self.pieces
        # diffrax stops just short of each join and starts just after it.
        piece = self.pieces - 1 - jnp.sum(s > self.joins())
        start, length = self.dates[piece], self.dates[piece + 1] - self.dates[piece]
        t = start + (position - piece) * length
        if self.dates.size > 2:
            # Rounding must not carry a time across a jump.
            margin = jnp.minimum(1e-11 * self.dates[-1], length / 2)
            t += jax.lax.stop_gradient(clamp(t, start + margin, start + length - margin) - t)
        return t, length * self.pieces

    def joins(self) -> Array:
        index = jnp.arange(1, self.dates.size - 1)
        return jnp.where(index < self.pieces, index / self.pieces, 2.0)


def _count_turns(problem: Problem, scale: Array) -> Array:
    """A step controller sees only the value, so it would miss a season of amplitude zero."""
    if not problem.chain.varies_in_time():
        return jnp.zeros((), int)
    problem, scale = jax.lax.stop_gradient((problem, scale))

    def along_time(chain: Any) -> Array:
        def at(t: Array) -> Array:
            drift, variance, rate, switching = chain.coefficients(t, scale[None])
            return jnp.concatenate([drift[:, 0], variance[:, 0], rate, jnp.diag(switching)])

        return jax.vmap(at)(problem.times(_LOOKS))

    numbers, rest = eqx.partition(problem.chain, eqx.is_inexact_array)
    ones = jax.tree.map(jnp.ones_like, numbers)
    curves = jnp.hstack(jax.jvp(lambda x: along_time(eqx.combine(x, rest)), (numbers,), (ones,)))
    slopes = jnp.diff(curves, axis=0)
    rising = slopes > 1e-12 * jnp.abs(curves).max(axis=0)
    return jnp.sum(rising[1:] != rising[:-1], axis=0).max()


def solve_by_horizon(generator: Generator, domain: Domain, clock: Clock, is_final: bool) -> Nodal:
    """A trial solve takes fewer steps, so that its distance from the final one bounds both."""
    problem, elements = generator.problem, generator.elements
    payoff, resolution = problem.payoff, problem.resolution
    varies = problem.chain.varies_in_time()
    steady = None if varies else generator.at(0.0)
    horizon = clock.dates[-1]

    def operator_at(s: Any) -> tuple[Operator, Array, Array]:
        t, speed = clock(s)
        return generator.at(t) if steady is None else steady, t, speed

    def slope(s: Any, values: Values, _: Any) -> Values:
        # The second column is the chance of reaching the end of the mesh.
        operator, t, speed = operator_at(s)
        weight = (horizon - t if payoff.from_horizon else t) ** payoff.power
        paid = weight * operator.from_ruin(payoff.without_claim())
        sources = jnp.stack([paid, operator.from_far(jnp.ones(len(values)))], axis=-1)
        return speed * (operator(values) + sources)

    def factor(s0: Any, s1: Any) -> list[Callable[[Array], Array]]:
        operator, _, speed = operator_at((s0 + s1) / 2)
        return factor_stages(lambda shift: operator.factor(1.0, shift), speed * (s1 - s0))

    term = diffrax.ODETerm(slope)
    start = jnp.zeros((problem.chain.size, elements.nodes.size, 2))
    steps = resolution.steps if is_final else max(1, 3 * resolution.steps // 4)
    if varies or resolution.solver is not None:
        solver = resolution.solver or Radau(factor)
        history, finished = _adaptive(term, solver, start, generator, domain, clock, is_final)
    else:
        solves = factor(0.0, 1 / steps)
        solver, finished = Radau(lambda *_: solves, constant=True), jnp.array(True)

        def advance(values: Values, k: Array) -> tuple[Values, Values]:
            values = solver.step(term, k / steps, (k + 1) / steps, values, None, None, False)[0]
            return values, values

        _, history = jax.lax.scan(advance, start, jnp.arange(steps, dtype=float))
    values, reached = history[-1, ..., 0], history[-1, ..., 1]
    doubt = truncation_loss(elements, values, domain) * jnp.abs(reached)
    # The first steps have thin layers, whose errors are long forgotten at the end.
    return Nodal(values, history[len(history) // 4 :, ..., 0], doubt, finished)


def _adaptive(
    term: diffrax.ODETerm,
    solver: diffrax.AbstractSolver,
    start: Values,
    generator: Generator,
    domain: Domain,
    clock: Clock,
    is_final: bool,
) -> tuple[Array, Array]:
    problem = generator.problem
    resolution, payoff = problem.resolution, problem.payoff
    tolerance, horizon, nodes = jax.lax.stop_gradient(
        (problem.tolerance, clock.dates[-1], generator.elements.nodes)
    )
    # Radau's error estimate is of order 6 and its result of order 11, so it needs no margin.
    tolerance *= (0.3 if is_final else 3.0) * (10.0 if resolution.solver is None else 0.03)
    typical = horizon**payoff.power
    if payoff.penalty is not None:
        sizes = jax.lax.stop_gradient(generator.at(0.0).from_ruin(payoff.without_claim()))
        rates = jax.lax.stop_gradient(generator.at(0.0).claim_rate.max())
        typical *= jnp.abs(payoff.without_claim()) + divide(
            jnp.abs(jnp.interp(domain.scale / 4, nodes, sizes.max(axis=0))), rates
        )
    typical = jax.lax.stop_gradient(jnp.where(typical > 0, typical, 1.0))
    fewest = jnp.maximum(resolution.steps, 2 * clock.turns) * (1.0 if is_final else 0.75)
    controller = diffrax.PIDController(
        rtol=tolerance,
        atol=tolerance * typical,
        norm=lambda error: jnp.abs(error[..., 0]).max(),
        dtmin=jnp.minimum(1e-4, 1e-2 / fewest) if resolution.solver is None else 1e-9,
        dtmax=1 / fewest,
    )
    if clock.dates.size > 2:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=clock.joins())
    solution = diffrax.diffeqsolve(
        term,
        solver,
        0.0,
        1.0,
        1e-4,
        start,
        saveat=diffrax.SaveAt(t1=True) if is_final else diffrax.SaveAt(ts=_SNAPSHOTS),
        stepsize_controller=controller,
        adjoint=diffrax.DirectAdjoint() if is_final else diffrax.ForwardMode(),
        max_steps=resolution.max_steps,
        throw=False,
    )
    assert solution.ys is not None
    return solution.ys, solution.result == diffrax.RESULTS.successful

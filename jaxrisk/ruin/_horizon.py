"""Ruin by a horizon: the backward equation, integrated in the time that is left."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._numerics.arrays import divide
from jaxrisk._numerics.radau import Radau, factor_stages
from jaxrisk.ruin._clock import Clock
from jaxrisk.ruin._curve import Nodal, truncation_loss
from jaxrisk.ruin._domain import Domain
from jaxrisk.ruin._generator import Generator
from jaxrisk.ruin._kinks import Travelling
from jaxrisk.ruin._lattice import span
from jaxrisk.ruin._operator import Operator, Values

_MOST_EVEN_STEPS = 128
_TRIAL_SHARE = 0.75  # A trial takes fewer steps, so its distance from the final solve bounds both.
_FORGOTTEN = 0.125  # The first steps have thin layers, whose errors have faded by the end.


class _Equation(eqx.Module):
    """In the clock's time. A second column holds the chance of reaching the end of the mesh."""

    generator: Generator
    clock: Clock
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

    def slope(self, s: Any, values: Values, _: Any) -> Values:
        problem, (t, speed) = self.generator.problem, self.clock(s)
        operator, payoff, left = self.operator(t), problem.payoff, self.clock.dates[-1] - t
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
        return jnp.where(s >= _FORGOTTEN, self.generator.elements.neglected(values[..., 0]), 0.0)

    def factor(self, s0: Any, s1: Any) -> list[Callable[[Array], Array]]:
        t, speed = self.clock((s0 + s1) / 2)
        operator = self.operator(t)
        return factor_stages(lambda shift: operator.factor(1.0, shift), speed * (s1 - s0))


def solve_by_horizon(generator: Generator, domain: Domain, clock: Clock, is_final: bool) -> Nodal:
    problem, elements = generator.problem, generator.elements
    run_off = domain.run_off
    if run_off is None:
        return _by_steps(generator, domain, clock, is_final)

    def directly() -> Nodal:
        assert generator.claims is not None
        backward = generator.derivatives[1]
        values, missed = run_off.probability(problem, elements, backward, generator.claims)
        nodal = Nodal.steady(elements, values[None], jnp.zeros_like(values[None]))
        return nodal._replace(passing=missed[None])

    return jax.lax.cond(
        run_off.applies, directly, lambda: _by_steps(generator, domain, clock, is_final)
    )


def _by_steps(generator: Generator, domain: Domain, clock: Clock, is_final: bool) -> Nodal:
    problem, elements = generator.problem, generator.elements
    steady = None if problem.chain.varies_in_time() else generator.at(0.0)
    equation = _Equation(generator, clock, steady, Travelling.of(problem))
    if steady is None or problem.resolution.solver is not None:
        final, roughest, finished = _adaptive_steps(equation, domain, is_final)
    else:
        (final, roughest), finished = _even_steps(equation, is_final), jnp.array(True)
    values, reached = final[..., 0], final[..., 1]
    far_error = truncation_loss(elements, values, domain) * jnp.abs(reached)
    passing = jnp.maximum(roughest - 2 * elements.neglected(values), 0)
    return Nodal(values, far_error, _ripple(equation, domain, final), passing, finished)


def _ripple(equation: _Equation, domain: Domain, final: Values) -> Array:
    """Claims on a lattice make the ruin time's density a sawtooth, which long steps miss."""
    problem = equation.generator.problem
    if problem.claims.series.size or not problem.claims.atoms.size:
        return jnp.zeros(final.shape[:-1])
    drift, variance, _, _ = problem.chain.coefficients(0.0, domain.scale[None])
    distance = jnp.abs(drift) * equation.clock.dates[-1]
    period = divide(jax.vmap(span)(problem.claims)[:, None], distance)
    steps = max(problem.resolution.steps, _MOST_EVEN_STEPS)
    is_missed = (variance == 0) & (period * steps < 2)
    return jnp.where(is_missed, period / 8, 0.0) * jnp.abs(equation.slope(1.0, final, None)[..., 0])


def _even_steps(equation: _Equation, is_final: bool) -> tuple[Values, Array]:
    """With constant coefficients, equal steps share one factorisation."""
    fewest, elements = equation.generator.problem.resolution.steps, equation.generator.elements
    most = max(fewest, _MOST_EVEN_STEPS)
    steps = jnp.clip(equation.clock.needed, fewest, most)
    steps = jnp.ceil(steps * (1.0 if is_final else _TRIAL_SHARE))
    solves = equation.factor(0.0, 1 / steps)
    solver, term = Radau(lambda *_: solves, constant=True), diffrax.ODETerm(equation.slope)

    def advance(k: Array, values: Values, roughest: Array) -> tuple[Values, Array]:
        moved = solver.step(term, k / steps, (k + 1) / steps, values, None, None, False)[0]
        values = jnp.where(k < steps, moved, values)
        if not is_final:
            roughest = jnp.maximum(roughest, equation.roughness(k / steps, values, None))
        return values, roughest

    # A scan has both modes of derivative. Without the checkpoint, it stores the factors each step.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def advance_if_needed(state: tuple[Values, Array], k: Array) -> tuple[tuple, None]:
        is_needed = eqxi.unvmap_any(k < steps)
        return jax.lax.cond(is_needed, advance, lambda _, *same: same, k, *state), None

    values = equation.start()
    start = values, jnp.zeros((len(values), elements.count))
    return jax.lax.scan(advance_if_needed, start, jnp.arange(most, dtype=float))[0]


def _adaptive_steps(equation: _Equation, domain: Domain, is_final: bool) -> tuple[Array, ...]:
    problem, clock = equation.generator.problem, equation.clock
    resolution = problem.resolution
    # Radau's error estimate is of order 6 and its result of order 11, so it needs no margin.
    margin = (0.3 if is_final else 3.0) * (10.0 if resolution.solver is None else 0.03)
    tolerance, typical = jax.lax.stop_gradient(
        (margin * problem.tolerance, _typical(equation, domain))
    )
    fewest = jnp.maximum(resolution.steps, clock.needed) * (1.0 if is_final else _TRIAL_SHARE)
    controller = diffrax.PIDController(
        rtol=tolerance,
        atol=tolerance * typical,
        norm=lambda error: jnp.abs(error[..., 0]).max(),
        dtmin=jnp.minimum(1e-4, 1e-2 / fewest) if resolution.solver is None else 1e-9,
        dtmax=1 / fewest,
    )
    if clock.dates.size > 2:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=clock.joins())
    watched = diffrax.SubSaveAt(
        t1=is_final, steps=not is_final, fn=lambda *x: equation.roughness(*jax.lax.stop_gradient(x))
    )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(equation.slope),
        resolution.solver or Radau(equation.factor),
        0.0,
        1.0,
        1e-4,
        equation.start(),
        saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(t1=True), watched]),
        stepsize_controller=controller,
        adjoint=diffrax.DirectAdjoint() if is_final else diffrax.ForwardMode(),
        max_steps=resolution.max_steps,
        throw=False,
    )
    assert solution.ys is not None
    final, roughness = solution.ys
    roughest = jnp.where(roughness < jnp.inf, roughness, 0.0).max(axis=0)
    return final[0], jax.lax.stop_gradient(roughest), solution.result == diffrax.RESULTS.successful


def _typical(equation: _Equation, domain: Domain) -> Array:
    """The size of one payoff."""
    payoff, size = equation.generator.problem.payoff, jnp.ones(())
    if payoff.penalty is not None:
        size = jnp.abs(payoff.without_claim())
        if (claims := equation.generator.claims) is not None:
            size += jnp.abs(claims.below * (equation.generator.elements.nodes < domain.scale)).max()
    size *= equation.clock.dates[-1] ** payoff.power
    return jnp.where(size > 0, size, 1.0)

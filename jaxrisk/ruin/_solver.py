"""Solving to a tolerance: adapt the mesh at a low order, then solve on it once at a higher one.

Only the last solve is differentiated. Its distance from the trial solve is the error estimate.
The stages are compiled apart, so that calls outside `jax.jit` share them.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrisk._numerics.elements import Elements
from jaxrisk._numerics.polynomials import gauss
from jaxrisk._numerics.remesh import equidistribute, interpolate, place_edges
from jaxrisk.ruin._curve import Curve, Nodal
from jaxrisk.ruin._far_field import FarField
from jaxrisk.ruin._forever import solve_forever
from jaxrisk.ruin._generator import Generator
from jaxrisk.ruin._horizon import solve_by_horizon
from jaxrisk.ruin._problem import FINAL_ORDER, TRIAL_ORDER
from jaxrisk.ruin._setting import Setting

_MOST_TRIALS = 6


class Trial(NamedTuple):
    curve: Curve
    excess: Float[Array, ""]  # The worst element's error over what is allowed.
    finished: Bool[Array, ""]


_Search = tuple[Int[Array, ""], Array, Trial]  # The meshes tried, the next one, the best so far.


class Final(NamedTuple):
    curve: Curve
    errors: Float[Array, "state element"]
    far_errors: Float[Array, "state element"]
    typical: Float[Array, ""]
    finished: Bool[Array, ""]


def _solve_on(setting: Setting, elements: Elements, is_final: bool) -> Nodal:
    problem, domain, limit = setting.problem, setting.domain, setting.limit
    slip = domain.slip(elements.edges) if is_final else None
    if isinstance(limit, FarField):
        return solve_forever(Generator.of(problem, elements, slip, limit.decay), domain, limit)
    generator = Generator.of(problem, elements, slip, jnp.zeros(()))
    return solve_by_horizon(generator, domain, limit, is_final)


def _typical(setting: Setting, elements: Elements, values: Array) -> Array:
    payoff, horizon = setting.problem.payoff, setting.problem.horizon
    if payoff.from_horizon and horizon is not None:
        return horizon**payoff.power
    return jnp.where(elements.nodes <= 4 * setting.domain.scale, jnp.abs(values), 0.0).max()


def adapt(setting: Setting, is_valid: Array) -> Trial:
    """Moves the edges until the polynomials miss less than the tolerance in every element."""
    return _adapt(jax.lax.stop_gradient(setting), is_valid)


@eqx.filter_jit
def _adapt(setting: Setting, is_valid: Array) -> Trial:
    problem, domain, count = setting.problem, setting.domain, setting.problem.elements
    guess = jnp.append(0.0, jnp.cumsum(domain.wanted)) * count / domain.wanted.sum()

    def attempt(state: _Search) -> _Search:
        done, edges, best = state
        elements = Elements(edges, TRIAL_ORDER)
        nodal = _solve_on(setting, elements, is_final=False)
        curve = Curve.of(problem, elements, nodal.values)
        allowed = problem.allowed(nodal.values, _typical(setting, elements, nodal.values))
        allowed = elements.split(allowed).min(axis=-1) + 1e-300
        errors = ((curve.roughness() + nodal.passing) / allowed).max(axis=0)
        trial = Trial(curve, errors.max(), nodal.finished)
        is_better = (done == 0) | (trial.excess < best.excess)
        best = jax.tree.map(lambda new, old: jnp.where(is_better, new, old), trial, best)
        # Derivatives may vary where the value does not, so part of the first guess stays.
        least = 0.3 * jnp.diff(interpolate(jnp.log(edges), domain.logs, guess))
        return done + 1, equidistribute(edges, errors, least, domain.pins, 0.7 * TRIAL_ORDER), best

    def is_unsettled(state: _Search) -> Array:
        done, _, best = state
        return is_valid & (best.excess > 1) & best.finished & (done < _MOST_TRIALS)

    edges = place_edges(domain.logs, domain.wanted, domain.pins, count)
    zeros = jnp.zeros((problem.chain.size, count * TRIAL_ORDER))
    curve = Curve(Elements(edges, TRIAL_ORDER), zeros, zeros, zeros)
    start = jnp.array(0), edges, Trial(curve, jnp.array(jnp.inf), jnp.array(True))
    return jax.lax.while_loop(is_unsettled, attempt, start)[2]


@eqx.filter_jit
def finish(setting: Setting, trial: Trial) -> Final:
    problem = setting.problem
    elements = Elements(setting.domain.moving(trial.curve.elements.edges), FINAL_ORDER)
    nodal = _solve_on(setting, elements, is_final=True)
    curve = Curve.of(problem, elements, nodal.values)

    problem, elements, nodal, fixed = jax.lax.stop_gradient((problem, elements, nodal, curve))
    local = np.concatenate([[0.0], gauss(2 * FINAL_ORDER)[0], [1 - 1e-9]])
    points = (elements.edges[:-1, None] + elements.widths[:, None] * local).ravel()
    apart = jnp.abs(fixed(problem, points) - trial.curve(problem, points))
    errors = apart.reshape(problem.chain.size, elements.count, -1).max(axis=-1)
    errors += elements.split(nodal.ripple).max(axis=-1)
    far_errors = elements.split(nodal.far_error).max(axis=-1)
    typical = jax.lax.stop_gradient(_typical(setting, elements, nodal.values))
    return Final(curve, errors, far_errors, typical, trial.finished & nodal.finished)

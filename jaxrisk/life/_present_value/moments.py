"""The mean, the central moments and the parts of the variance of a Markov model."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrisk._core.checks import Check
from jaxrisk._jax.jacobians import with_jacobian
from jaxrisk._jax.loops import Mode
from jaxrisk.life._equations import moments as equations
from jaxrisk.life._equations.schedule import Schedule
from jaxrisk.life._equations.terms import Terms
from jaxrisk.life._equations.thiele import Reserves
from jaxrisk.life._methods.markov import Ending, all_hold, input_checks, without_closing
from jaxrisk.life._methods.plain import dates
from jaxrisk.life._methods.plain.interval import Integrator
from jaxrisk.life._methods.plain.reserves import unless_it_jumps
from jaxrisk.life._model.basis import Basis, Transition
from jaxrisk.life._model.policy import Policy


class Loss(NamedTuple):
    """Whose present value it is."""

    policy: Policy
    basis: Basis
    t: Array
    state: str
    duration: Array
    premium: Array


class Moments(NamedTuple):
    mean: Array
    central: Float[Array, " order"]  # From the second on.
    parts: dict[Transition, Float[Array, " year"]]  # Of the variance.


def moments(
    loss: Loss, order: int, tolerance: Array, years: int = 0
) -> tuple[Moments, list[Check]]:
    """The mean and the central moments up to `order`; or the variance and its parts in `years`."""
    checks = input_checks(
        loss.policy, loss.basis, loss.t, tolerance, loss.basis.states.index(loss.state)
    )
    solve = functools.partial(_solve, max(order, 2), years)
    outputs = order + years * len(loss.basis.intensities)
    inputs, effort = (loss, tolerance, all_hold(checks)), loss.policy.term - loss.t
    found, ending = with_jacobian(solve, *inputs, outputs=outputs, effort=effort)
    message = "A moment of the present value is not finite. Use a larger unit of money."
    is_finite = Check(jnp.isfinite(found.mean + found.central), message)
    return found, [*checks, *ending.checks(loss.policy.age, tolerance), is_finite]


def _solve(order: int, years: int, mode: Mode, wanted: Array, *inputs: Any) -> tuple[Any, Ending]:
    loss, tolerance, is_valid = inputs
    terms = Terms(Schedule(loss.policy, loss.t), loss.basis, by_regime=True)
    equation = equations.Moments(Reserves(terms, loss.premium, by_payment=False), order, years)
    end = dates.solve(equation, dates.Settings(tolerance, Integrator(), mode, wanted & is_valid))
    state, nothing = terms.named(loss.state), jnp.zeros(equation.columns)
    mean, *central = (
        x.get(state, nothing) * equation.unit**q
        for q, x in enumerate([end.y[0], *end.y[1]], start=1)
    )
    parts = dict(zip(equation.moves, central[0].reshape(-1, years), strict=True)) if years else {}
    found = Moments(mean[0], jnp.stack(central).sum(1), parts)
    found = without_closing(equation, unless_it_jumps(jnp.array(True), loss, found))
    return found, Ending.of(equation, end, {}, tolerance, "thiele")

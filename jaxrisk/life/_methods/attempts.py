"""Each Markov method in the form that `select` calls: from a question to a value and its end."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._jax.loops import Mode, while_running
from jaxrisk.life._equations.kolmogorov import Projection
from jaxrisk.life._equations.schedule import Schedule
from jaxrisk.life._equations.terms import ByName, Terms
from jaxrisk.life._equations.thiele import Reserves
from jaxrisk.life._methods import explicit
from jaxrisk.life._methods.exact import exponential
from jaxrisk.life._methods.exact.one_life import Exact, most_dates, over_all_dates
from jaxrisk.life._methods.markov import (
    Ending,
    without_closing,
)
from jaxrisk.life._methods.plain import dates, reserves
from jaxrisk.life._methods.plain.dates import Settings
from jaxrisk.life._methods.plain.interval import Integrator
from jaxrisk.life._methods.question import Job, Question, Wanted, earliest


def _projection(question: Question, job: Job) -> Projection:
    policy, basis, t, place, _, _, curve = question
    terms = Terms(
        Schedule(policy, t), basis, by_regime=curve is not None, has_interest=not job.is_forward
    )
    weights = {terms.named(j): (place == i).astype(float) for i, j in enumerate(basis.states)}
    return Projection(terms, weights, job.years, curve and curve._reader(terms))


def _paid(
    job: Job, question: Question, equation: Projection, end: dates.Progress, method: str
) -> tuple[Any, Ending]:
    payments = without_closing(equation, equation.values(end.y, end.ledger))
    ending = Ending.of(equation, end, payments, question.tolerance, method)
    return job.wanted.of(question.policy, question.premium, payments), ending


def by_commutation(job: Job, question: Question, is_valid: Array) -> tuple[Any, Ending]:
    equation = _projection(question, job)
    end = Exact(equation, question.basis).solve(question.tolerance, is_valid)
    return _paid(job, question, equation, end, "commutation")


def by_exponentials(
    job: Job, mode: Mode, wanted: Array, question: Question, is_valid: Array
) -> tuple[Any, Ending]:
    equation = _projection(question, job)
    step = functools.partial(exponential.step, equation)
    first = dates.first_forward(equation, is_valid)
    if (most := most_dates(equation.terms, question.basis)) < math.inf:
        end = over_all_dates(step, first, most)
    else:
        end = while_running(step, first, mode, dates.record_room(equation, 0))
    return _paid(job, question, equation, end, "exponential")


def by_explicit_steps(
    job: Job,
    is_differentiated: bool,
    mode: Mode,
    wanted: Array,
    question: Question,
    is_valid: Array,
) -> tuple[Any, Ending]:
    equation = _projection(question, job)
    end = explicit.solve(equation, question.tolerance, mode, wanted & is_valid, is_differentiated)
    value, ending = _paid(job, question, equation, end, "explicit")
    return value, ending._replace(retry=ending.retry & is_valid)


def by_kolmogorov(
    job: Job, integrator: Integrator, mode: Mode, wanted: Array, question: Question, is_valid: Array
) -> tuple[Any, Ending]:
    equation = _projection(question, job)
    end = dates.solve(equation, Settings(question.tolerance, integrator, mode, wanted & is_valid))
    value, ending = _paid(job, question, equation, end, "thiele")
    return value, ending._replace(retry=ending.retry & is_valid)


def by_thiele(
    job: Job, integrator: Integrator, mode: Mode, wanted: Array, question: Question, is_valid: Array
) -> tuple[Any, Ending]:
    policy, basis, t, place, premium, tolerance, _ = question
    terms = Terms(Schedule(policy, earliest(policy, t)), basis, by_regime=True)
    equation = Reserves(terms, premium)
    settings = Settings(tolerance, integrator, mode, wanted & is_valid)

    def by_payment(V: ByName) -> ByName:
        values = equation.in_states(V, basis.states)[..., place, :]
        return {name: unit * values[..., i] for i, (name, unit) in enumerate(terms.units.items())}

    if not t.ndim:
        end, jumps = reserves.solve(equation, settings)
        value = job.wanted.of(policy, premium, by_payment(end.y))
        value = jax.tree.map(lambda x: jnp.broadcast_to(x, place.shape), value)
    elif job.wanted is Wanted.RESERVE:

        def reading(V: ByName) -> Array:
            return equation.reserve(equation.in_states(V, basis.states))[..., place]

        value, end, jumps = reserves.at_times(equation, reading, t, settings)
    else:

        def reading(V: ByName) -> Array:
            return equation.in_states(V, basis.states)[..., place, :]

        values, end, jumps = reserves.at_times(equation, reading, t, settings)
        value = {name: unit * values[..., i] for i, (name, unit) in enumerate(terms.units.items())}
    ending = Ending.of(equation, end, by_payment(end.y), tolerance, "thiele")
    value = without_closing(equation, reserves.unless_it_jumps(jumps, question, value))
    return value, ending._replace(retry=ending.retry & is_valid)

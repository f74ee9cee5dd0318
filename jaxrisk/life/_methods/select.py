"""The one place that picks a method.

| Method      | Takes                                                                             |
|-------------|-----------------------------------------------------------------------------------|
| volterra    | Any model with duration                                                           |
| commutation | One living state, whose rates and amounts are constant between dates              |
| exponential | Up to three unknowns, whose rates are constant between dates                      |
| explicit    | A wide batch of small graphs, at one time and state. It hands stiff members on    |
| thiele      | Every Markov model. Only it takes `solver=`, and payments that are not linear     |

For probabilities and cash flows, the last row integrates Kolmogorov's equation instead.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core.checks import Status
from jaxrisk._jax.jacobians import Attempt, Quick, with_jacobian
from jaxrisk._jax.loops import Mode
from jaxrisk._jax.programs import depends_on_argument
from jaxrisk.life._equations.terms import ByName, total
from jaxrisk.life._methods import attempts
from jaxrisk.life._methods.duration.solve import duration_check, value_sojourns
from jaxrisk.life._methods.exact.one_life import Exact, most_dates
from jaxrisk.life._methods.markov import (
    Valuation,
    all_hold,
    basis_checks,
    input_checks,
    time_check,
)
from jaxrisk.life._methods.plain.interval import Integrator
from jaxrisk.life._methods.question import Job, Question, Wanted, earliest, outline
from jaxrisk.life._model.durations import has_duration
from jaxrisk.life._model.random_interest import MarkovInterest
from jaxrisk.life._model.timeline import Moment

T = TypeVar("T")


_MOST_EXPONENTIAL = 3
_MOST_EXPLICIT = 12  # With more unknowns, stages that are written out compile too slowly.
_FEW_STATES = 3
_MANY_STATES = 40  # From so many on, factoring the Jacobian is dearer than trying without.


def valuation(question: Question, duration: Array, job: Job) -> tuple[Valuation, ByName]:
    """At times and durations of one shape. A vector of states adds a last axis.

    The value of each payment comes too, without a derivative, unless there are many times.
    """
    policy, basis, t, place = question[:4]
    if has_duration(policy, basis):
        return _with_duration(question, duration, job)
    exact = _exact_method(question, job)
    if exact or job.is_forward or (job.solver and t.size > 1) or not t.size * place.size:
        found, payments = _at_each(
            lambda t, place: _markov(question._replace(t=t, place=place), job, exact),
            t[..., None] if place.ndim else t,
            place,
        )
    else:
        found, payments = _in_one_solve(question, job)
    return found._replace(checks=[duration_check(duration), *found.checks]), payments


def _in_one_solve(question: Question, job: Job) -> tuple[Valuation, ByName]:
    t, place, terms = question.t, question.place, outline(question)
    asked, shape = (
        question._replace(t=t.ravel() if t.size > 1 else t.reshape(())),
        t.shape + place.shape,
    )
    if t.size == 1 or len(terms.states) > _FEW_STATES or terms.certain:
        found, payments = _markov(asked, job, None)
        value = jax.tree.map(lambda x: x.reshape(shape), found.value)
    else:
        # Under `jit`, calls for the states in turn then share one solve. A table would be checked
        # for states that were not asked for.
        living = [question.basis.states.index(x) for x in terms.states]
        found, payments = _markov(asked._replace(place=jnp.array(living)), job, None)

        def chosen(values: Array) -> Array:
            each = zip(living, values.T[..., None], strict=True)
            return total(jnp.where(place.ravel() == i, x, 0.0) for i, x in each).reshape(shape)

        value = jax.tree.map(chosen, found.value)
    return found._replace(value=value, error=jnp.broadcast_to(found.error, shape)), payments


def _exact_method(question: Question, job: Job) -> str | None:
    """These are so cheap that a solve for each time and state beats one with dense output."""
    terms = outline(question)
    timeline = terms.schedule.timeline
    if job.solver or not terms.is_linear or question.curve or timeline.follows_functions:
        return None
    marks = timeline.first_marks()
    if depends_on_argument(lambda time: terms.coefficients(Moment(marks, time, time))):
        return None
    if job.years is None and Exact.accepts(terms, question.basis):
        return "commutation"
    return "exponential" if len(terms.states) + len(terms.delayed) <= _MOST_EXPONENTIAL else None


def _attempts(question: Question, job: Job, exact: str | None) -> tuple[Attempt, Quick | None]:
    """The method that is sure to serve, and what to try before it."""
    if exact:
        return functools.partial(attempts.by_exponentials, job), None
    solve = functools.partial(attempts.by_kolmogorov if job.is_forward else attempts.by_thiele, job)
    terms = outline(question)
    is_fused = terms.is_linear and len(terms.states) + len(terms.delayed) <= _MOST_EXPLICIT
    is_fused &= question.t.ndim == question.place.ndim == 0 and not (terms.chain or question.curve)
    has_many = len(terms.states) >= _MANY_STATES

    def quick(is_wide: bool, is_differentiated: bool) -> Attempt | None:
        if is_wide and is_fused:
            return functools.partial(attempts.by_explicit_steps, job, is_differentiated)
        if is_wide or has_many:
            return functools.partial(solve, Integrator(may_be_stiff=False))
        return None

    return functools.partial(solve, Integrator(job.solver)), None if job.solver else quick


def _markov(question: Question, job: Job, exact: str | None) -> tuple[Valuation, ByName]:
    policy, basis, t, place, _, tolerance, _ = question
    checks = input_checks(policy, basis, earliest(policy, t), tolerance, place)
    if t.ndim:
        checks += [time_check(policy, t), *basis_checks(policy, basis, t.max(), place)]
    if exact == "commutation":
        value, ending = attempts.by_commutation(job, question, all_hold(checks))
    elif exact and not job.years and most_dates(outline(question), basis) < math.inf:
        # Its loop has a bound, so JAX differentiates it by itself.
        value, ending = attempts.by_exponentials(
            job, Mode.ANY, jnp.array(True), question, all_hold(checks)
        )
    else:
        each = len(policy._payments()) if job.wanted is Wanted.PAYMENTS else 1
        general, quick = _attempts(question, job, exact)
        value, ending = with_jacobian(
            general,
            question,
            all_hold(checks),
            outputs=t.size * place.size * each * (job.years or 1),
            effort=policy.term - t.min(),
            quick=quick,
        )
    checks += ending.checks(policy.age, tolerance)
    return Valuation(value, ending.error, checks, ending.method), ending.payments


def _with_duration(question: Question, duration: Array, job: Job) -> tuple[Valuation, ByName]:
    policy, basis, t, place, premium, tolerance, _ = question

    def solve(t: Array, place: Array, duration: Array) -> tuple[Valuation, ByName]:
        found = value_sojourns(policy, basis, t, place, duration, tolerance, job.solver)
        value = job.wanted.of(policy, premium, found.value)
        value = jax.tree.map(lambda x: jnp.broadcast_to(x, found.error.shape), value)
        return found._replace(value=value), jax.lax.stop_gradient(found.value)

    if place.ndim:
        t, duration = t[..., None], duration[..., None]
    # One solve serves all times, unless the interest starts afresh at each.
    if isinstance(basis.interest, MarkovInterest):
        return _at_each(solve, t, place, duration)
    return solve(t, place, duration)


def _at_each(solve: Callable[..., tuple[Valuation, T]], *arrays: Array) -> tuple[Valuation, T]:
    def with_status(*point: Array) -> tuple[Any, Status]:
        found, rest = solve(*point)
        return (found._replace(checks=[]), rest), Status.of(found.checks)

    (found, rest), status = for_each(with_status, *arrays)
    return found._replace(checks=status.checks(), method=found.method.max(initial=0)), rest


def for_each(function: Callable[..., tuple[T, Status]], *arrays: Array) -> tuple[T, Status]:
    """`function` of each element of the broadcast `arrays`, and the first failure among them."""
    arrays = tuple(jnp.broadcast_arrays(*arrays))
    shape = arrays[0].shape
    if not shape:
        return function(*arrays)
    results, statuses = jax.vmap(function)(*(array.ravel() for array in arrays))
    results = jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)
    return results, statuses.first_failure() if math.prod(shape) else Status.of([])

"""The one place that picks a method.

| Method      | Takes                                                                             |
|-------------|-----------------------------------------------------------------------------------|
| volterra    | Any model with duration                                                           |
| commutation | One living state, whose rates and amounts are constant between dates              |
| exponential | Up to three unknowns, whose rates are constant between dates                      |
| explicit    | A wide batch of small graphs, at one time and state. It hands stiff members on    |
| thiele      | Every Markov model. Only it takes `solver=`, and payments that are not linear     |

For probabilities and cash flows, the last row integrates Kolmogorov's equation in place of Thiele's.
"""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core.checks import Status
from jaxrisk._jax.jacobians import Attempt, Quick, with_jacobian
from jaxrisk._jax.loops import Mode, while_running
from jaxrisk._jax.programs import depends_on_argument
from jaxrisk.life._equations.kolmogorov import Projection
from jaxrisk.life._equations.schedule import Schedule
from jaxrisk.life._equations.terms import ByName, Terms, total
from jaxrisk.life._equations.thiele import Reserves
from jaxrisk.life._methods import explicit, exponential, plain, reserves
from jaxrisk.life._methods.duration.solve import duration_check, value_sojourns
from jaxrisk.life._methods.exact import Exact, most_dates, over_all_dates
from jaxrisk.life._methods.interval import Integrator
from jaxrisk.life._methods.markov import (
    Ending,
    Valuation,
    all_hold,
    basis_checks,
    input_checks,
    time_check,
    without_closing,
)
from jaxrisk.life._methods.plain import Settings
from jaxrisk.life._model.basis import Basis
from jaxrisk.life._model.durations import has_duration
from jaxrisk.life._model.policy import Policy
from jaxrisk.life._model.random_interest import MarkovInterest
from jaxrisk.life._model.timeline import TIE, Moment

T = TypeVar("T")

Solver = diffrax.AbstractSolver | None

_MOST_EXPONENTIAL = 3
_MOST_EXPLICIT = 12  # With more unknowns, stages that are written out compile too slowly.
_FEW_STATES = 3
_MANY_STATES = 40  # From so many on, factoring the Jacobian is dearer than trying without.


class Wanted(enum.Enum):
    """Only this is differentiated, so that one number costs one reverse pass."""

    PAYMENTS = enum.auto()
    RESERVE = enum.auto()
    PREMIUM = enum.auto()  # For a linear model. It is NaN unless the premiums are worth something.

    def of(self, policy: Policy, premium: Array, payments: ByName) -> Any:
        if self is Wanted.PAYMENTS:
            return payments
        outgo, income = policy._balance(payments)
        return outgo - premium * income if self is Wanted.RESERVE else outgo / income


class Question(NamedTuple):
    """`t` and `place`, the state's place in the basis, are each one number or a vector."""

    policy: Policy
    basis: Basis
    t: Array
    place: Array
    premium: Array
    tolerance: Array
    curve: Any = None  # The solved reserves, for a forward solve whose terms depend on them.


@dataclasses.dataclass(frozen=True)
class Job:
    """With `is_forward`, only Kolmogorov's equation serves. With `years`, values are by year."""

    wanted: Wanted
    solver: Solver = None
    is_forward: bool = False
    years: int | None = None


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
        asked = question._replace(t=t.ravel() if t.size > 1 else t.reshape(()))
        living = [basis.states.index(x) for x in outline(question).states]
        if t.size > 1 and len(living) <= _FEW_STATES and not outline(question).certain:
            # Under `jit`, calls for the states in turn then share one solve.
            found, payments = _markov(asked._replace(place=jnp.array(living)), job, None)

            def chosen(values: Array) -> Array:
                parts = (
                    jnp.where(place == x, values[:, i].reshape(-1, *[1] * place.ndim), 0.0)
                    for i, x in enumerate(living)
                )
                return total(parts)

            found = found._replace(value=jax.tree.map(chosen, found.value))
        else:
            found, payments = _markov(asked, job, None)
        shape = t.shape + place.shape
        value = jax.tree.map(lambda x: x.reshape(shape), found.value)
        found = found._replace(value=value, error=jnp.broadcast_to(found.error, shape))
    return found._replace(checks=[duration_check(duration), *found.checks]), payments


def outline(question: Question) -> Terms:
    """The terms from issue, for their structure. A mistake in that structure raises."""
    input_checks(question.policy, question.basis, jnp.zeros(()), question.tolerance)
    return Terms(Schedule(question.policy, jnp.zeros(())), question.basis)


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
        return functools.partial(_by_exponentials, job), None
    solve = functools.partial(_projected if job.is_forward else _by_thiele, job)
    terms = outline(question)
    is_fused = terms.is_linear and len(terms.states) + len(terms.delayed) <= _MOST_EXPLICIT
    is_fused &= question.t.ndim == question.place.ndim == 0 and not (terms.chain or question.curve)
    has_many = len(terms.states) >= _MANY_STATES

    def quick(is_wide: bool, is_differentiated: bool) -> Attempt | None:
        if is_wide and is_fused:
            return functools.partial(_by_explicit_steps, job, is_differentiated)
        return (
            functools.partial(solve, Integrator(may_be_stiff=False))
            if is_wide or has_many
            else None
        )

    return functools.partial(solve, Integrator(job.solver)), None if job.solver else quick


def _markov(question: Question, job: Job, exact: str | None) -> tuple[Valuation, ByName]:
    policy, basis, t, place, _, tolerance, _ = question
    checks = input_checks(policy, basis, _earliest(policy, t), tolerance, place)
    if t.ndim:
        checks += [time_check(policy, t), *basis_checks(policy, basis, t.max(), place)]
    if exact == "commutation":
        equation = _projection(question, job)
        end = Exact(equation, basis).solve(tolerance, all_hold(checks))
        value, ending = _paid(job, question, equation, end, "commutation")
    elif exact and most_dates(_projection(question, job).terms, basis) < math.inf:
        value, ending = _by_exponentials(job, Mode.ANY, jnp.array(True), question, all_hold(checks))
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


def _earliest(policy: Policy, t: Array) -> Array:
    """Or else a time outside the term, for the checks to name."""
    if not t.ndim:
        return t
    return t[jnp.argmin(jnp.where((t >= -TIE) & (t <= policy.term + TIE), t, -jnp.inf))]


def _projection(question: Question, job: Job) -> Projection:
    policy, basis, t, place, _, _, curve = question
    terms = Terms(
        Schedule(policy, t), basis, by_regime=curve is not None, has_interest=not job.is_forward
    )
    weights = {terms.named(j): (place == i).astype(float) for i, j in enumerate(basis.states)}
    return Projection(terms, weights, job.years, curve and curve._reader(terms))


def _paid(
    job: Job, question: Question, equation: Projection, end: plain.Progress, method: str
) -> tuple[Any, Ending]:
    payments = without_closing(equation, equation.values(end.y, end.ledger))
    ending = Ending.of(equation, end, payments, question.tolerance, method)
    return job.wanted.of(question.policy, question.premium, payments), ending


def _by_exponentials(
    job: Job, mode: Mode, wanted: Array, question: Question, is_valid: Array
) -> tuple[Any, Ending]:
    equation = _projection(question, job)
    step, first = (
        functools.partial(exponential.step, equation),
        plain.first_forward(equation, is_valid),
    )
    if (most := most_dates(equation.terms, question.basis)) < math.inf:
        end = over_all_dates(step, first, most)
    else:
        end = while_running(step, first, mode, plain.record_room(equation, 0))
    return _paid(job, question, equation, end, "exponential")


def _by_explicit_steps(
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


def _projected(
    job: Job, integrator: Integrator, mode: Mode, wanted: Array, question: Question, is_valid: Array
) -> tuple[Any, Ending]:
    equation = _projection(question, job)
    end = plain.solve(equation, Settings(question.tolerance, integrator, mode, wanted & is_valid))
    value, ending = _paid(job, question, equation, end, "thiele")
    return value, ending._replace(retry=ending.retry & is_valid)


def _by_thiele(
    job: Job, integrator: Integrator, mode: Mode, wanted: Array, question: Question, is_valid: Array
) -> tuple[Any, Ending]:
    policy, basis, t, place, premium, tolerance, _ = question
    terms = Terms(Schedule(policy, _earliest(policy, t)), basis, by_regime=True)
    equation, settings = (
        Reserves(terms, premium),
        Settings(tolerance, integrator, mode, wanted & is_valid),
    )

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

"""Solving the equation from one time and state, with the checks on its input and its accuracy."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrisk._core.checks import Check, Status, accurate, positive
from jaxrisk._core.undefined import undefined_slope
from jaxrisk._jax.jacobians import by_forward_mode
from jaxrisk.life._equations.kolmogorov import Book, Kolmogorov
from jaxrisk.life._equations.schedule import Schedule
from jaxrisk.life._methods.exact import Stepwise
from jaxrisk.life._methods.reverse import reversible
from jaxrisk.life._methods.stepping import MAX_STEPS, March, Progress
from jaxrisk.life._methods.unwinding import Plan, unwind
from jaxrisk.life._model.basis import Basis, intensity_name
from jaxrisk.life._model.intensities import Insured, intensity_checks
from jaxrisk.life._model.policy import Policy
from jaxrisk.life._model.timeline import TIE, Moment

T = TypeVar("T")

Solver = diffrax.AbstractSolver | None


class Valuation(NamedTuple):
    payments: Book
    error: Array  # Relative to the sum of the payments' sizes.
    checks: list[Check]


class _Outcome(NamedTuple):
    payments: Book
    error: Array
    finished: Array
    time: Array
    steps: Array
    suspects: dict[str, Array]  # The coefficients just beyond where the solver stopped.


def weights_of(place: ArrayLike, basis: Basis) -> Array:
    return (jnp.arange(len(basis.states)) == place).astype(float)


def balance(payments: Book) -> tuple[Array, Array]:
    """Benefits and expenses; and premiums less commissions, which the premium factor scales."""

    def total(*groups: str) -> Array:
        return sum((x for name, x in payments.items() if name.startswith(groups)), jnp.zeros(()))

    return total("benefits", "expenses"), total("premiums") - total("commissions")


def income_check(income: Array) -> Check:
    message = "The premiums, less commissions, are worth {0}; they must be worth more than zero."
    return Check(income > 0, message, (income,))


def input_checks(policy: Policy, basis: Basis, t: Array, tolerance: Array) -> list[Check]:
    checks = [*policy._checks(basis), positive("tolerance", tolerance)]
    message = "t is {0}; give a time from 0 to the term, {1}."
    checks.append(Check((t >= -TIE) & (t <= policy.term + TIE), message, (t, policy.term)))
    insured = Insured(policy.age, policy.year, t, policy.term)
    for transition, intensity in basis.intensities.items():
        checks += intensity_checks(intensity, intensity_name(transition), insured)
    return checks + basis.interest._checks(t, Schedule(policy, t).timeline.end)


def value_payments(
    policy: Policy,
    basis: Basis,
    t: Array,
    weights: Array,
    tolerance: Array,
    solver: Solver,
    equation: Callable[..., Any] = Kolmogorov,
    *args: Any,
) -> Valuation:
    """The value at `t` of each payment, for a life spread over the states by `weights`.

    `equation(schedule, basis, *args)` is a `Kolmogorov`, or another with the same methods.
    """
    checks = input_checks(policy, basis, t, tolerance)
    valid = functools.reduce(jnp.logical_and, (jnp.all(check.holds) for check in checks))
    if (
        equation is Kolmogorov
        and solver is None
        and (exact := Stepwise(policy, basis, t)).applies()
    ):
        end = exact.march(*exact.equation.initial(weights), tolerance, valid)
        closing = jnp.asarray(exact.equation.closing)
        outcome = _outcome(exact.equation, end, undefined_slope(closing > 0, closing))
    else:
        plan = functools.partial(_plan, equation, solver)
        solve = by_forward_mode(functools.partial(_solve, plan))
        if equation is Kolmogorov and solver is None:
            solve = reversible(solve, functools.partial(unwind, plan))
        outcome = solve(policy, basis, t, weights, tolerance, valid, args, effort=policy.term - t)

    finished, where = outcome.finished > 0, (outcome.time, policy.age + outcome.time)
    message = f"The solver reached only time {{0}} in {MAX_STEPS} steps. Raise tolerance=, or use "
    message += "the default solver; check that the term and each frequency are as meant."
    checks.append(Check(finished | (outcome.steps <= MAX_STEPS), message, where))
    for name, value in outcome.suspects.items():
        message = f"At time {{0}} (age {{1}}), {name}."
        checks.append(Check(finished | jnp.isfinite(value), message, where))
    message = (
        "The reserve is not finite at time {0} (age {1}). Look there for a function with a pole, "
        "or for a q of one that is refunded in full or leads round in a circle."
    )
    checks.append(Check(finished, message, where))
    for name, value in outcome.payments.items():
        message = f"The value of {name} is {{0}}; its amount must be finite whenever it is due."
        checks.append(Check(jnp.isfinite(value), message, (value,)))
    remedy = "Raise tolerance=, or look for a pole in a function of age or time."
    checks.append(accurate(outcome.error, tolerance, remedy))
    return Valuation(outcome.payments, outcome.error, checks)


def _solve(plan: Plan, *args: Any) -> _Outcome:
    march, conclude = plan(*args)
    return conclude(march.run())


def _plan(
    make_equation: Callable[..., Any],
    solver: Solver,
    wide: bool,
    policy: Policy,
    basis: Basis,
    t: Array,
    weights: Array,
    tolerance: Array,
    valid: Array,
    args: tuple[Any, ...],
) -> tuple[March, Callable[[Progress], _Outcome]]:
    schedule = Schedule(policy, t)
    equation = make_equation(schedule, basis, *args)
    y, book = equation.initial(weights)
    march = March(
        equation, schedule.timeline, y, book, schedule.last, tolerance, solver, valid, wide
    )
    closing = jnp.asarray(equation.closing)
    return march, lambda end: _outcome(equation, end, undefined_slope(True, closing))


def _outcome(equation: Any, end: Progress, undefined: Array) -> _Outcome:
    """`undefined` is zero, with a NaN slope in each q of one, where survival has no derivative."""
    payments = {name: x + undefined for name, x in equation.values(end.y, end.book).items()}
    suspects = equation.coefficients(Moment(end.marks, end.time, 10 * TIE))
    report = end.finished.astype(float), end.time, end.steps, suspects
    return _Outcome(payments, end.error, *jax.lax.stop_gradient(report))


def for_each(function: Callable[..., tuple[T, Status]], *arrays: Array) -> tuple[T, Status]:
    """`function` of each element of the broadcast `arrays`, and the first failure among them."""
    arrays = tuple(jnp.broadcast_arrays(*arrays))
    shape = arrays[0].shape
    if not shape:
        return function(*arrays)
    results, statuses = jax.vmap(function)(*(array.ravel() for array in arrays))
    results = jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)
    if 0 in shape:
        return results, Status.of([])
    first = jnp.argmin(statuses.ok)
    return results, jax.tree.map(lambda x: x[first], statuses)

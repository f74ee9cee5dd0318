"""Solving the equation with duration, with the checks on its input and its accuracy."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import divide
from jaxrisk._core.checks import Check, Status, accurate
from jaxrisk._core.undefined import undefined_derivative
from jaxrisk._jax.jacobians import by_forward_mode
from jaxrisk.life._equations.schedule import Schedule
from jaxrisk.life._equations.terms import ByName
from jaxrisk.life._methods.duration import collocation
from jaxrisk.life._methods.duration.sojourns import STUCK
from jaxrisk.life._methods.duration.volterra import Thiele, horizon, running_on
from jaxrisk.life._methods.markov import METHODS, Valuation, all_hold, input_checks
from jaxrisk.life._model.basis import Basis, intensity_name
from jaxrisk.life._model.calendars import TIE
from jaxrisk.life._model.durations import AtDuration, DurationTable, has_duration, parts_of_kind
from jaxrisk.life._model.flows import Measure, replaced
from jaxrisk.life._model.intensities import ByReserve, Insured, intensity_checks
from jaxrisk.life._model.policy import Policy
from jaxrisk.life._model.timeline import MOST_EDGES


class _Outcome(NamedTuple):
    error: Array  # In money.
    excess: Array  # The largest error of a payment, over what the tolerance allows it.
    finished: Array
    listed: Array  # Every jump of the user's functions found room.
    faults: dict[str, Array]
    where: tuple[Array, Array]


def duration_check(duration: Array) -> Check:
    holds = jnp.isfinite(duration) & (duration >= 0)
    return Check(holds, "duration is {0}; give a finite number, zero or more.", (duration,))


def model_checks(
    policy: Policy, basis: Basis, t: Array, tolerance: Array, place: Any = None
) -> list[Check]:
    """`input_checks`, for a policy whose claims may run on past the term."""
    _check_limits(policy, basis)
    if not (annuities := running_on(policy)):
        return input_checks(policy, basis, t, tolerance, place)
    checks = input_checks(policy, basis, jnp.minimum(t, policy.term), tolerance, place)
    end, states = horizon(policy), {state for x in annuities.values() for state in x.states}
    message = "t is {0}; give a time from 0 to the end of the claims that run on, {1}."
    checks.append(Check(t <= end + TIE, message, (t, end)))
    insured = Insured(policy.age, policy.year, t, end)
    for transition, intensity in basis.intensities.items():
        if transition[0] in states:
            checks += intensity_checks(intensity, intensity_name(transition), insured)
    return checks + basis.interest._checks(t, Schedule(replaced(policy, term=end), t).timeline.end)


def _check_limits(policy: Policy, basis: Basis) -> None:
    limited = [key for key, x in basis.intensities.items() if parts_of_kind(x, AtDuration)]
    flows = policy._flows().values()
    if has_duration(policy, basis) and (
        parts_of_kind((policy, basis), ByReserve) or any(x.measure is Measure.FACTOR for x in flows)
    ):
        raise ValueError(
            "ByReserve and Conversion are solved only in a model without duration. With duration, "
            "use ReserveRefund or ReserveFee, or an amount that is a function of time."
        )
    shares = (x for x in flows if x.measure is Measure.SHARE)
    refunded = [key for x in shares for key in x.transitions(basis.intensities)]
    for key in limited:
        if not isinstance(basis.intensities[key], AtDuration):
            raise ValueError(
                f"{intensity_name(key)} is certain, so it cannot be scaled or shifted."
            )
        if [source for source, _ in limited].count(key[0]) > 1:
            raise ValueError(f"{key[0]} has more than one AtDuration; only the first could happen.")
        if key in refunded:
            raise ValueError(f"A ReserveRefund cannot be paid on {key[0]}→{key[1]}, an AtDuration.")


def value_sojourns(
    policy: Policy,
    basis: Basis,
    t: Array,
    place: Array,
    duration: Array,
    tolerance: Array,
    solver: Any,
    equation: Callable[..., Thiele] = Thiele,
    *args: Any,
    layer: ArrayLike = 0,
) -> Valuation:
    """The value of each payment at `t`, in the state at `place` in the basis, after `duration`.

    These three and `layer` broadcast, and one solve serves them all. `equation` takes the
    arguments of `Thiele` and then `args`.
    """
    if solver is not None:
        raise ValueError("A model with duration is solved by quadrature. Leave solver= out.")
    t, place, layer, duration = jnp.broadcast_arrays(t, place, layer, duration)
    method = jnp.asarray(METHODS.index("volterra"))
    if not t.size:
        nothing = {name: jnp.zeros(t.shape) for name in policy._payments()}
        return Valuation(nothing, jnp.zeros(t.shape), [], method)
    times, end = t.ravel(), horizon(policy)
    inside = (times >= -TIE) & (times <= end + TIE)
    start = jnp.asarray(times[jnp.argmin(jnp.where(inside, times, -jnp.inf))], float)
    checks = [*model_checks(policy, basis, start, tolerance, place), duration_check(duration)]
    valid = all_hold(checks)
    solve = functools.partial(_solve, equation)
    points = (
        start,
        times.astype(float),
        place.ravel(),
        layer.ravel(),
        duration.ravel().astype(float),
    )
    values, outcome = by_forward_mode(solve, policy, basis, *points, tolerance, valid, args)

    time, stayed = outcome.where
    for fault, found in outcome.faults.items():
        message = f"At time {{0}} (age {{1}}) and duration {{2}}, {fault}."
        checks.append(Check(~found, message, (time, policy.age + time, stayed)))
    message = f"A ByDuration jumps at {MOST_EDGES} durations or more. Give it as a DurationTable."
    checks.append(Check(outcome.listed, message))
    message = (
        f"The solver needs more than {_capacity(policy, basis)} panels of time. Raise tolerance=; "
        "check that the term and each frequency are as meant."
    )
    checks.append(Check(outcome.finished, message))
    for name, value in values.items():
        message = f"The value of {name} is {{0}}; its amount must be finite whenever it is due."
        checks.append(Check(jnp.isfinite(value), message, (value,)))
    remedy = "Raise tolerance=, or look for a pole in a function of age or duration."
    checks.append(accurate(outcome.excess * tolerance, tolerance, remedy))

    payments = {k: x.reshape(t.shape + x.shape[1:]) for k, x in values.items()}
    size = sum(jnp.abs(x).reshape(t.size, -1).sum(-1) for x in values.values())
    error = jax.lax.stop_gradient(divide(outcome.error, size)).reshape(t.shape)
    return Valuation(payments, error, Status.of(checks).checks(), method)


def _frequency(policy: Policy) -> int:
    return max([x.frequency or 0 for x in policy._flows().values()] + [0])


def _capacity(policy: Policy, basis: Basis) -> int:
    """Room for the dates of a whole life, and for a few edges between each two."""
    return 1024 * (1 + bool(parts_of_kind(basis, DurationTable))) + 256 * min(
        _frequency(policy), 26
    )


def _solve(
    make_equation: Callable[..., Thiele],
    policy: Policy,
    basis: Basis,
    start: Array,
    t: Array,
    place: Array,
    layer: Array,
    duration: Array,
    tolerance: Array,
    valid: Array,
    args: tuple[Any, ...],
) -> tuple[ByName, _Outcome]:
    longest = jax.lax.stop_gradient(horizon(policy) - start + duration.max())
    longest = jnp.where(valid, longest, 0.0)
    equation = make_equation(policy, basis, start, longest, _capacity(policy, basis), valid, *args)
    live = equation.markov.states
    state = jnp.asarray(np.array([live.index(x) if x in live else -1 for x in basis.states]))[place]
    unknown = jnp.maximum(state, 0) * equation.layers + layer
    questions = collocation.Questions(unknown, t, duration, state >= 0)
    entered = basis._entered_from(place)[np.array([basis.states.index(x) for x in live])]
    # Instalments make the panels short, and then fewer nodes are enough.
    degree = 8 if _frequency(policy) >= 4 else 12
    found = collocation.solve(
        equation,
        questions,
        jnp.repeat(entered, equation.layers),
        tolerance=tolerance,
        degree=degree,
        chained=equation.chained,
    )

    # A jump that was not found may move. And of many directions, only the first have a status.
    excess = collocation.excesses(equation, found, tolerance).max()
    trusted = found.finished & (excess <= 1) & ~found.rough
    inputs = jax.tree.leaves(eqx.filter((policy, basis, t, duration, args), eqx.is_inexact_array))
    undefined = undefined_derivative(True, equation.kinks) + undefined_derivative(~trusted, inputs)
    values = found.values[..., 0] if equation.years is None else found.values
    payments, error = {}, jnp.zeros(t.size)
    for column, (name, unit) in enumerate(equation.money(layer).items()):
        payments[name] = unit * values[:, column] + undefined
        error += jnp.abs(unit) * found.errors[:, column]

    faults = dict(enumerate(equation.faults(), start=1))
    faults[STUCK] = "the solver is stuck; look there for a function with a pole"
    faults = {text: found.fault == number for number, text in faults.items()}
    padded = [x[-1] for x in equation.schedule.timeline.edges if x.size == MOST_EDGES]
    listed = jnp.all(jnp.array(padded) > longest)
    where = found.fault_time, found.fault_duration
    return payments, _Outcome(error, excess, found.finished, listed, faults, where)

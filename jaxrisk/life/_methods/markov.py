"""What every solve of a Markov model shares: the checks on its input, and the report of its end."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core.checks import Check, accurate, positive
from jaxrisk._core.undefined import undefined_derivative
from jaxrisk.life._equations.schedule import Schedule
from jaxrisk.life._equations.terms import ByName
from jaxrisk.life._methods.plain.dates import MAX_STEPS, Equation, Progress
from jaxrisk.life._model.basis import Basis, intensity_name
from jaxrisk.life._model.calendars import TIE
from jaxrisk.life._model.intensities import Insured, intensity_checks
from jaxrisk.life._model.policy import Policy
from jaxrisk.life._model.timeline import Moment

METHODS = ("commutation", "exponential", "explicit", "thiele", "volterra")


class Valuation(NamedTuple):
    value: Any
    error: Array  # Relative to the sum of the payments' sizes.
    checks: list[Check]
    method: Array  # Its place in `METHODS`.


class Ending(NamedTuple):
    """How a solve ended. It has no derivative."""

    payments: ByName
    error: Array
    finished: Array
    time: Array
    steps: Array
    suspects: ByName  # The coefficients just beyond where the solver stopped.
    retry: Array
    method: Array

    @classmethod
    def of(
        cls, equation: Equation, end: Progress, payments: ByName, tolerance: Array, method: str
    ) -> "Ending":
        beyond = Moment(end.marks, end.time, (-10 if equation.is_backward else 10) * TIE)
        retry = ~(end.finished & (end.error <= tolerance))
        suspects, number = equation.suspects(beyond, end.y), jnp.asarray(METHODS.index(method))
        found = cls(payments, end.error, end.finished, end.time, end.steps, suspects, retry, number)
        return jax.lax.stop_gradient(found)

    def checks(self, age: Array, tolerance: Array) -> list[Check]:
        place = self.time, age + self.time
        message = (
            f"The solver reached only time {{0}} in {MAX_STEPS} steps. Raise tolerance=, or use "
        )
        message += "the default solver; check that the term and each frequency are as meant."
        checks = [Check(self.finished | (self.steps < MAX_STEPS), message, place)]
        for name, value in self.suspects.items():
            message = f"At time {{0}} (age {{1}}), {name}."
            checks.append(Check(self.finished | jnp.isfinite(value), message, place))
        message = (
            "The reserve is not finite at time {0} (age {1}). Look there for an amount that is not "
            "finite, a function with a pole, or a q of one that pays more than the reserve or "
            "leads round in a circle."
        )
        checks.append(Check(self.finished, message, place))
        for name, value in self.payments.items():
            message = f"The value of {name} is {{0}}; its amount must be finite whenever it is due."
            checks.append(Check(jnp.isfinite(value), message, (value,)))
        remedy = "Raise tolerance=, or look for a pole in a function of age or time."
        return [*checks, accurate(self.error, tolerance, remedy)]


def input_checks(
    policy: Policy, basis: Basis, t: Array, tolerance: Array, place: Any = None
) -> list[Check]:
    checks = [*policy._checks(basis), positive("tolerance", tolerance), time_check(policy, t)]
    return checks + basis_checks(policy, basis, t, place)


def time_check(policy: Policy, t: Array) -> Check:
    message = "t is {0}; give a time from 0 to the term, {1}."
    return Check((t >= -TIE) & (t <= policy.term + TIE), message, (t, policy.term))


def basis_checks(policy: Policy, basis: Basis, t: Array, place: Any = None) -> list[Check]:
    """A table need not cover a state that cannot be reached from those at `place`."""
    insured, checks = Insured(policy.age, policy.year, t, policy.term), []
    entered = jnp.zeros(0) if place is None else basis._entered_from(place)
    for transition, intensity in basis.intensities.items():
        if place is not None:
            source = basis.states.index(transition[0])
            insured = insured._replace(is_met=entered[source] | jnp.any(place == source))
        checks += intensity_checks(intensity, intensity_name(transition), insured)
    return checks + basis.interest._checks(t, Schedule(policy, t).timeline.end)


def all_hold(checks: list[Check]) -> Array:
    return functools.reduce(jnp.logical_and, (jnp.all(check.holds) for check in checks))


def without_closing(equation: Equation, values: Any) -> Any:
    """With a NaN derivative in each q of one that is reached, where survival has none."""
    closing = jnp.asarray(equation.terms.closing)
    undefined = undefined_derivative(closing > 0, closing)
    return jax.tree.map(lambda x: x + undefined, values)

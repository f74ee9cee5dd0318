"""What is asked of a method."""

import dataclasses
import enum
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk.life._equations.schedule import Schedule
from jaxrisk.life._equations.terms import ByName, Terms
from jaxrisk.life._methods.markov import (
    input_checks,
)
from jaxrisk.life._model.basis import Basis
from jaxrisk.life._model.calendars import TIE
from jaxrisk.life._model.policy import Policy

Solver = diffrax.AbstractSolver | None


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


def outline(question: Question) -> Terms:
    """The terms from issue, for their structure. A mistake in that structure raises."""
    input_checks(question.policy, question.basis, jnp.zeros(()), question.tolerance)
    return Terms(Schedule(question.policy, jnp.zeros(())), question.basis)


def earliest(policy: Policy, t: Array) -> Array:
    """Or else a time outside the term, for the checks to name."""
    if not t.ndim:
        return t
    return t[jnp.argmin(jnp.where((t >= -TIE) & (t <= policy.term + TIE), t, -jnp.inf))]

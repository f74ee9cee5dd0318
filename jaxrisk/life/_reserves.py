"""Reserves and the equivalence premium."""

from collections.abc import Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._core.arrays import as_float, divide
from jaxrisk._core.checks import Check, Status, checked, finite, reported
from jaxrisk._numerics.implicit import as_root
from jaxrisk._numerics.roots import find_root
from jaxrisk._printing import with_numbers
from jaxrisk.life._arguments import (
    as_solver,
    as_tolerance,
    broadcast_times,
    income_check,
    place_of,
    require_premiums,
)
from jaxrisk.life._equations.schedule import largest_size
from jaxrisk.life._equations.terms import total
from jaxrisk.life._horizon import window
from jaxrisk.life._methods.markov import METHODS
from jaxrisk.life._methods.question import Job, Question, Solver, Wanted, outline
from jaxrisk.life._methods.select import for_each, valuation
from jaxrisk.life._model.basis import Basis
from jaxrisk.life._model.durations import parts_of_kind
from jaxrisk.life._model.intensities import ByReserve
from jaxrisk.life._model.policy import Policy


class Solution(eqx.Module):
    """What `solve` gives. Each array has the shape that `reserve` gives, and is NaN on failure.

    Attributes:
        value: the reserve.
        error: an estimate of its absolute error.
        premium: the premium factor that would make the reserve zero, or NaN if no premium is
            due. At issue it is the equivalence premium.
        payments: the present value of each payment as written, before the premium factor, under
            names such as "benefits[0]". A `ReserveRefund`, `ReserveFee` or `Conversion` has no
            entry: it acts through the values of the others.
        status: `status.ok`, and the reason for a failure as `status.message()`.
        method: the method that gave `value`.

    >>> from jaxrisk import life
    >>> basis = life.Basis({("alive", "dead"): 0.02}, interest=life.Interest(force=0.03))
    >>> policy = life.Policy(age=40, term=20, state="alive", benefits=[life.Annuity("alive", 1)])
    >>> print(f"{life.solve(policy, basis).payments['benefits[0]']:.6f}")
    12.642411
    """

    value: Array
    error: Array
    premium: Array
    payments: dict[str, Array]
    status: Status
    _method: Array

    __str__ = with_numbers

    @property
    def method(self) -> "str | np.ndarray":
        """One of "commutation", "exponential", "explicit", "thiele" and "volterra".

        For a batch it is an array of them. Read it outside `jit`.
        """
        names = np.asarray(METHODS)[np.asarray(self._method)]
        return names if names.ndim else str(names)


def reserve(
    policy: Policy,
    basis: Basis,
    t: Any = 0.0,
    state: str | Sequence[str] | None = None,
    duration: ArrayLike = 0.0,
    premium: ArrayLike = 1.0,
    *,
    tolerance: ArrayLike | None = None,
    solver: diffrax.AbstractSolver | None = None,
) -> Float[Array, "..."]:
    """The expected present value at `t` of benefits and expenses, less `premium` times premiums.

    It solves Thiele's equation, dV_j/dt = δ V_j - b_j - Σ_k μ_jk (b_jk + V_k - V_j), and includes
    the advance payments and endowments due at `t`. A negative `t` is before issue.
    `duration` is the time already spent in `state`,
    and the result has the broadcast shape of it and `t`. `state` is by default the state at issue;
    a list of states adds a last axis. `tolerance` is relative to the sum of the payments' values,
    without their signs: by default 1e-8, or 1e-7 with duration or a `ByReserve`. `solver` replaces
    the default integrator of a Markov model.

    >>> from jaxrisk import life
    >>> basis = life.Basis({("alive", "dead"): 0.02}, interest=life.Interest(force=0.03))
    >>> policy = life.Policy(age=40, term=20, state="alive", benefits=[life.Annuity("alive", 1)])
    >>> print(f"{life.reserve(policy, basis):.6f}")
    12.642411
    """
    return _reserve(*_arguments(policy, basis, t, state, duration, premium, tolerance, solver))


def premium(
    policy: Policy,
    basis: Basis,
    *,
    tolerance: ArrayLike | None = None,
    solver: diffrax.AbstractSolver | None = None,
) -> Float[Array, ""]:
    """The factor on the policy's premiums that makes the reserve at issue zero.

    It is (benefits + expenses) / (premiums - commissions), each as an expected present value.
    With a `ByReserve` those depend on the premium, which is then found as a root.

    >>> from jaxrisk import life
    >>> basis = life.Basis({("alive", "dead"): 0.02}, interest=life.Interest(force=0.03))
    >>> policy = life.Policy(
    ...     age=40, term=20, state="alive",
    ...     benefits=[life.Insurance("alive", "dead", 1000)], premiums=[life.Annuity("alive", 1)],
    ... )
    >>> print(f"{life.premium(policy, basis):.6f}")
    20.000000
    """
    return _premium(*_arguments(policy, basis, 0.0, None, 0.0, 1.0, tolerance, solver))


def solve(
    policy: Policy,
    basis: Basis,
    t: Any = 0.0,
    state: str | Sequence[str] | None = None,
    duration: ArrayLike = 0.0,
    premium: ArrayLike = 1.0,
    *,
    tolerance: ArrayLike | None = None,
    solver: diffrax.AbstractSolver | None = None,
) -> Solution:
    """`reserve` with its parts, its error and its status. A bad number does not raise.

    >>> from jaxrisk import life
    >>> basis = life.Basis({("alive", "dead"): 0.02}, interest=life.Interest(force=0.03))
    >>> policy = life.Policy(age=40, term=-1, state="alive", benefits=[life.Annuity("alive", 1)])
    >>> life.solve(policy, basis).status.message()
    'term is -1; give a finite number, zero or more.'
    """
    arguments = _arguments(policy, basis, t, state, duration, premium, tolerance, solver)
    return _solution(*arguments, True)


def solve_reserve(*arguments: Any, tolerance: ArrayLike | None) -> Solution:
    """As `solve`, but it spares the search for a `premium` that is a root, and leaves that NaN."""
    return _solution(*_arguments(*arguments, tolerance, None), False)  # pyright: ignore


def _solution(*arguments: Any) -> Solution:
    (*fields, method), status = _report(*arguments)
    return Solution(*fields, status, method)  # pyright: ignore


def _arguments(
    policy: Policy,
    basis: Basis,
    t: Any,
    state: Any,
    duration: Any,
    premium: Any,
    tolerance: Any,
    solver: Any,
) -> tuple[Question, Array, Solver]:
    # States are passed as numbers, so that one compiled solver serves them all.
    if isinstance(state, list | tuple):
        place = np.array([place_of(name, policy, basis) for name in state], dtype=int)
    else:
        place = np.array(place_of(state, policy, basis))
    t, duration = as_float(t, "t"), as_float(duration, "duration")
    if t.shape != duration.shape:
        t, duration = broadcast_times(t=t, duration=duration)
    numbers = t, place, as_float(premium, "premium"), as_tolerance(tolerance, policy, basis)
    return Question(policy, basis, *numbers), duration, as_solver(solver)  # pyright: ignore


@reported
def _report(
    question: Question, duration: Array, solver: Solver, with_root: bool
) -> tuple[tuple[Any, ...], Status]:
    question, discount, checks = _in_window(question)
    policy, premium = question.policy, question.premium
    found, _ = valuation(question, duration, Job(Wanted.PAYMENTS, solver))
    found = found._replace(value={name: discount * x for name, x in found.value.items()})
    outgo, income = (jnp.broadcast_to(x, found.error.shape) for x in policy._balance(found.value))
    if not parts_of_kind(question, ByReserve):
        fair = divide(outgo, income, jnp.nan)
    elif with_root and policy.premiums:
        t = question.t[..., None] if question.place.ndim else question.t

        def root(t: Array, place: Array) -> tuple[Array, Status]:
            fair, status = _root(question._replace(t=t, place=place), solver)
            return jnp.where(status.ok, fair, jnp.nan), Status.of([])

        fair = for_each(root, t, question.place)[0]
    else:
        fair = jnp.full_like(outgo, jnp.nan)
    fields = outgo - premium * income, found.error * _size(question, found.value), fair, found.value
    return (*fields, found.method), Status.of([*checks, *found.checks])


def _in_window(question: Question) -> tuple[Question, Array, list[Check]]:
    policy, t, discount, checks = window(*question[:3])
    discount = discount[..., None] if question.place.ndim else discount
    return (
        question._replace(policy=policy, t=t),
        discount,
        [finite("premium", question.premium), *checks],
    )


def _size(question: Question, payments: dict[str, Array]) -> Array:
    """What the tolerance is relative to."""
    factors = question.policy._factors(question.premium)
    return total(jnp.abs(factors[name] * value) for name, value in payments.items())


@checked
def _reserve(question: Question, duration: Array, solver: Solver) -> tuple[Array, Status]:
    question, discount, checks = _in_window(question)
    found, _ = valuation(question, duration, Job(Wanted.RESERVE, solver))
    return discount * found.value, Status.of(checks + found.checks)


@checked
def _premium(question: Question, duration: Array, solver: Solver) -> tuple[Array, Status]:
    require_premiums(question.policy)
    question, _, checks = _in_window(question)
    if parts_of_kind(question, ByReserve):
        return _root(question, solver)
    found, payments = valuation(question, duration, Job(Wanted.PREMIUM, solver))
    income = question.policy._balance(payments)[1]
    return found.value, Status.of([*checks, *found.checks, income_check(income)])


def _root(question: Question, solver: Solver) -> tuple[Array, Status]:
    """The premium at which the reserve is zero, where the reserve is not linear in it."""
    policy, job = question.policy, Job(Wanted.RESERVE, solver)
    units = outline(question).units
    fixed, priced = (
        largest_size(
            jnp.array([x for k, x in units.items() if policy._groups()[k].is_priced == kind])
        )
        for kind in (False, True)
    )
    unit = jax.lax.stop_gradient(fixed / priced / jnp.maximum(policy.term - question.t, 1))

    def gain(x: Array) -> tuple[Array, Status]:
        asked = question._replace(premium=unit * x)
        found, payments = valuation(asked, jnp.zeros(()), job)
        # Closer to zero than this, the reserve is the solver's noise.
        is_zero = jnp.abs(found.value) <= 1e-3 * question.tolerance * _size(asked, payments)
        status = Status.of([*found.checks, income_check(policy._balance(payments)[1])])
        return jnp.where(status.ok, jnp.where(is_zero, 0.0, -found.value), jnp.nan), status

    def equations(question: Question, premium: Array) -> Array:
        return valuation(question._replace(premium=premium[0]), jnp.zeros(()), job)[0].value[None]

    root, is_found, status = find_root(gain, 0.0, 1e-14, 60)
    message = "No premium makes the reserve zero; the search ended at {0}. Check each ByReserve."
    checks = [*status.checks(), Check(is_found, message, (unit * root,))]
    return as_root(equations, question, unit * root[None])[0], Status.of(checks)

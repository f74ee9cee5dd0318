"""Reserves and the equivalence premium."""

from collections.abc import Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._core.arrays import as_float, divide
from jaxrisk._core.checks import Status, checked, finite, reported
from jaxrisk.life._arguments import (
    as_solver,
    as_tolerance,
    broadcast_times,
    place_of,
    require_premiums,
)
from jaxrisk.life._equations.kolmogorov import Book
from jaxrisk.life._methods.markov import (
    Solver,
    Valuation,
    balance,
    for_each,
    income_check,
)
from jaxrisk.life._methods.select import valuation
from jaxrisk.life._model.basis import Basis
from jaxrisk.life._model.durations import has_duration
from jaxrisk.life._model.policy import Policy
from jaxrisk.life._model.random_interest import MarkovInterest


class Solution(eqx.Module):
    """What `solve` gives. Each array has the shape that `reserve` gives, and is NaN on failure.

    Attributes:
        value: the reserve.
        error: an estimate of its absolute error.
        premium: the premium factor that would make the reserve zero, or NaN if no premium is
            due. At issue it is the equivalence premium.
        payments: the present value of each payment as written, before the premium factor, under
            names such as "benefits[0]". A payment that depends on the reserve has no entry:
            it acts through the values of the others.
        status: `status.ok`, and the reason for a failure as `status.message()`.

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
    the advance payments and endowments due at `t`. `duration` is the time already spent in `state`,
    and the result has the broadcast shape of it and `t`. `state` is by default the state at issue;
    a list of states adds a last axis. `tolerance` is relative to the sum of the payments' values,
    without their signs: by default 1e-8, or 1e-7 for a model with duration. `solver` replaces the
    default steps of a Markov model.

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

    >>> from jaxrisk import life
    >>> basis = life.Basis({("alive", "dead"): 0.02}, interest=life.Interest(force=0.03))
    >>> policy = life.Policy(
    ...     age=40, term=20, state="alive",
    ...     benefits=[life.Insurance("alive", "dead", 1000)], premiums=[life.Annuity("alive", 1)],
    ... )
    >>> print(f"{life.premium(policy, basis):.6f}")
    20.000000
    """
    return _premium(policy, basis, as_tolerance(tolerance, policy, basis), as_solver(solver))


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
    fields, status = _report(*arguments)
    return Solution(*fields, status)


def _arguments(
    policy: Policy,
    basis: Basis,
    t: Any,
    state: Any,
    duration: Any,
    premium: Any,
    tolerance: Any,
    solver: Any,
) -> tuple[Any, ...]:
    # States are passed as numbers, so that one compiled solver serves them all.
    if isinstance(state, list | tuple):
        place = np.array([place_of(name, policy, basis) for name in state], dtype=int)
    else:
        place = np.array(place_of(state, policy, basis))
    numbers = as_float(t, "t"), place, as_float(duration, "duration"), as_float(premium, "premium")
    return policy, basis, *numbers, as_tolerance(tolerance, policy, basis), as_solver(solver)


def _solve(
    policy: Policy,
    basis: Basis,
    t: Array,
    place: Array,
    duration: Array,
    premium: Array,
    tolerance: Array,
    solver: Solver,
) -> tuple[tuple[Array, Array, Array, Book], Status]:
    checks = [finite("premium", premium)]

    def result(found: Valuation) -> tuple[tuple[Array, Array, Array, Book], Status]:
        outgo, income = (jnp.broadcast_to(x, found.error.shape) for x in balance(found.payments))
        sizes = {
            k: -abs(x) if k.startswith("commissions") else abs(x) for k, x in found.payments.items()
        }
        fixed, scaled = balance(sizes)
        error = found.error * (fixed + jnp.abs(premium) * scaled)
        fields = outgo - premium * income, error, divide(outgo, income, jnp.nan), found.payments
        return fields, Status.of(checks + found.checks)

    def at(
        t: Array, place: Array, duration: Array
    ) -> tuple[tuple[Array, Array, Array, Book], Status]:
        return result(valuation(policy, basis, t, place, duration, tolerance, solver))

    t, duration = broadcast_times(t=t, duration=duration)
    if place.ndim:
        t, duration = t[..., None], duration[..., None]
    # One solve with duration serves all times, unless the interest starts afresh at each.
    if has_duration(policy, basis) and not isinstance(basis.interest, MarkovInterest):
        return at(t, place, duration)
    return for_each(at, t, place, duration)


_report = reported(_solve)


@checked
def _reserve(*args: Any) -> tuple[Array, Status]:
    (value, *_), status = _solve(*args)
    return value, status


@checked
def _premium(
    policy: Policy, basis: Basis, tolerance: Array, solver: Solver
) -> tuple[Array, Status]:
    place, zero = jnp.asarray(place_of(None, policy, basis)), jnp.zeros(())
    require_premiums(policy)
    found = valuation(policy, basis, zero, place, zero, tolerance, solver)
    outgo, income = balance(found.payments)
    return outgo / income, Status.of([*found.checks, income_check(income)])

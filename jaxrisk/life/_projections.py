"""Transition probabilities and expected cash flows."""

import functools
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._core.arrays import as_float, require_scalar
from jaxrisk._core.checks import Check, Status, checked, finite, non_negative
from jaxrisk.life._arguments import as_solver, as_tolerance, as_years, broadcast_times, place_of
from jaxrisk.life._equations.kolmogorov import Book, Kolmogorov
from jaxrisk.life._methods.duration.volterra import TakenFromReserve, Thiele, horizon
from jaxrisk.life._methods.markov import Solver, balance, for_each
from jaxrisk.life._methods.select import valuation
from jaxrisk.life._model.basis import Basis
from jaxrisk.life._model.interest import Interest
from jaxrisk.life._model.policy import Endowment, Policy, ReserveFee, ReserveRefund, replaced
from jaxrisk.life._model.timeline import TIE
from jaxrisk.life._reserve_payments import PaidFromReserve


def probabilities(
    policy: Policy,
    basis: Basis,
    at: Any,
    t: ArrayLike = 0.0,
    state: str | None = None,
    duration: Any = 0.0,
    *,
    tolerance: ArrayLike | None = None,
    solver: diffrax.AbstractSolver | None = None,
) -> dict[str, Float[Array, "..."]]:
    """The probability of each state at time `at`, for a life `duration` into `state` at `t`.

    It solves Kolmogorov's forward equation, dp/dt = p M. Each probability is shaped like `at`. The
    policy gives the age, year and default state at issue; its term and payments play no part.

    >>> from jaxrisk import life
    >>> basis = life.Basis({("alive", "dead"): 0.02}, interest=life.Interest(force=0.03))
    >>> policy = life.Policy(age=40, term=20, state="alive")
    >>> print(f"{life.probabilities(policy, basis, at=10)['alive']:.6f}")
    0.818731
    """
    place = place_of(state, policy, basis)
    sums = [Endowment(name, 1.0) for name in basis.states]
    pure = Policy(age=policy.age, term=0, state=policy.state, benefits=sums, year=policy.year)
    times = as_float(at, "at"), as_float(t, "t"), as_float(duration, "duration")
    accuracy = as_tolerance(tolerance, pure, basis), as_solver(solver)
    found = _probabilities(pure, _without_interest(basis), *times, place, *accuracy)
    return dict(zip(basis.states, found, strict=True))


@checked
def _probabilities(
    policy: Policy,
    basis: Basis,
    at: Array,
    t: Array,
    duration: Array,
    place: int,
    tolerance: Array,
    solver: Solver,
) -> tuple[list[Array], Status]:
    def until(at: Array, t: Array, duration: Array) -> tuple[list[Array], Status]:
        pure = replaced(policy, term=at)
        found = valuation(pure, basis, t, place, duration, tolerance, solver)
        message = "at is {0}; give a finite time at or after t, {1}."
        checks = [non_negative("t", t), Check(jnp.isfinite(at) & (at >= t - TIE), message, (at, t))]
        return [found.payments[name] for name in pure._payments()], Status.of(checks + found.checks)

    return for_each(until, *broadcast_times(at=at, t=t, duration=duration))


def cash_flows(
    policy: Policy,
    basis: Basis,
    t: ArrayLike = 0.0,
    state: str | None = None,
    duration: ArrayLike = 0.0,
    premium: ArrayLike = 1.0,
    *,
    years: int | None = None,
    tolerance: ArrayLike | None = None,
    solver: diffrax.AbstractSolver | None = None,
) -> dict[str, Float[Array, " years"]]:
    """The expected amount of each payment in each policy year, for a life in `state` at `t`.

    The keys are names such as "benefits[0]". Amounts are not discounted; they have the sign with
    which they are written, and premiums and commissions are multiplied by `premium`. Entry k
    covers the times from k to k + 1. At an anniversary, a payment in advance belongs to the new
    year and any other to the old. `years` is the number of entries, by default enough for the
    term and the claims that run on; a traced term needs it. `duration` is the time already spent
    in `state`.

    >>> from jaxrisk import life
    >>> basis = life.Basis({("alive", "dead"): 0.02}, interest=life.Interest(force=0.03))
    >>> cover = [life.Insurance("alive", "dead", 1000)]
    >>> policy = life.Policy(age=40, term=2, state="alive", benefits=cover)
    >>> print(life.cash_flows(policy, basis)["benefits[0]"].round(2))
    [19.8  19.41]
    """
    place = place_of(state, policy, basis)
    require_scalar(policy.term, "term")
    with jax.ensure_compile_time_eval():
        years = as_years(years, horizon(policy).max(), "cash_flows")
    numeric = as_float(t, "t"), as_float(duration, "duration"), as_float(premium, "premium")
    accuracy = as_tolerance(tolerance, policy, basis), as_solver(solver)
    flows = _cash_flows(policy, basis, place, years, *numeric, *accuracy)
    return {name: flows[name] for name in policy._payments()}


@checked
def _cash_flows(
    policy: Policy,
    basis: Basis,
    place: int,
    years: int,
    t: Array,
    duration: Array,
    premium: Array,
    tolerance: Array,
    solver: Solver,
) -> tuple[Book, Status]:
    message = "years is {0}, but payments last until {1}; give enough years to cover the term."
    enough = Check(horizon(policy) <= years + TIE, message, (years, horizon(policy)))
    checks = [finite("t", t), finite("duration", duration), finite("premium", premium)]
    rest = t, place, duration, tolerance, solver
    markov = functools.partial(Kolmogorov, valued=False, years=years)
    with_duration = functools.partial(Thiele, valued=False, years=years)
    found = valuation(policy, _without_interest(basis), *rest, markov, with_duration)
    checks += [*found.checks, enough]
    scaled = ("premiums", "commissions")
    flows = {k: premium * x if k.startswith(scaled) else x for k, x in found.payments.items()}

    def from_reserve(name: str, year: Array) -> tuple[Array, Status]:
        found = valuation(policy, basis, *rest, PaidFromReserve, TakenFromReserve, name, year)
        outgo, income = balance(found.payments)
        return outgo - premium * income, Status.of(found.checks)

    for name, payment in policy._payments().items():
        if isinstance(payment, ReserveRefund | ReserveFee):
            each_year = functools.partial(from_reserve, name)
            flows[name], status = for_each(each_year, jnp.arange(years, dtype=float))
            checks += status.checks()
    return flows, Status.of(checks)


def _without_interest(basis: Basis) -> Basis:
    return eqx.tree_at(lambda x: x.interest, basis, Interest(force=0.0))

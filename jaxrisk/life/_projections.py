"""Transition probabilities and expected cash flows."""

import functools
from collections.abc import Iterable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._core.arrays import as_float, require_scalar
from jaxrisk._core.checks import Check, Status, checked, finite, non_negative
from jaxrisk.life._arguments import as_solver, as_tolerance, as_years, broadcast_times, place_of
from jaxrisk.life._equations.terms import ByName
from jaxrisk.life._methods.duration.solve import value_sojourns
from jaxrisk.life._methods.duration.volterra import TakenFromReserve, Thiele, horizon
from jaxrisk.life._methods.question import Job, Question, Solver, Wanted
from jaxrisk.life._methods.select import for_each, valuation
from jaxrisk.life._model.basis import Basis
from jaxrisk.life._model.calendars import TIE
from jaxrisk.life._model.durations import has_duration, parts_of_kind
from jaxrisk.life._model.flows import Measure, replaced
from jaxrisk.life._model.intensities import ByReserve
from jaxrisk.life._model.interest import Interest
from jaxrisk.life._model.payments import Endowment
from jaxrisk.life._model.policy import Policy
from jaxrisk.life._reserve_curve import solved_reserves


def probabilities(
    policy: Policy,
    basis: Basis,
    at: Any,
    t: ArrayLike = 0.0,
    state: str | None = None,
    duration: Any = 0.0,
    premium: ArrayLike = 1.0,
    *,
    tolerance: ArrayLike | None = None,
    solver: diffrax.AbstractSolver | None = None,
) -> dict[str, Float[Array, "..."]]:
    """The probability of each state at time `at`, for a life `duration` into `state` at `t`.

    It solves Kolmogorov's forward equation, dp/dt = p M. Each probability is shaped like `at`. The
    policy gives the age, year and default state at issue; its term, its payments and `premium` play
    a part only if an intensity depends on the reserve.

    >>> from jaxrisk import life
    >>> basis = life.Basis({("alive", "dead"): 0.02}, interest=life.Interest(force=0.03))
    >>> policy = life.Policy(age=40, term=20, state="alive")
    >>> print(f"{life.probabilities(policy, basis, at=10)['alive']:.6f}")
    0.818731
    """
    place = place_of(state, policy, basis)
    if not parts_of_kind(basis, ByReserve):
        policy, basis = _with_benefits(policy, ()), _without_interest(basis)
    at, t, duration = (as_float(*x) for x in ((at, "at"), (t, "t"), (duration, "duration")))
    numbers = as_float(premium, "premium"), as_tolerance(tolerance, policy, basis)
    question = Question(policy, basis, t, jnp.asarray(place), *numbers)
    found = _probabilities(question, at, duration, as_solver(solver))
    return dict(zip(basis.states, found, strict=True))


def _with_benefits(policy: Policy, benefits: Iterable[Endowment]) -> Policy:
    return Policy(age=policy.age, term=0, state=policy.state, benefits=benefits, year=policy.year)


@checked
def _probabilities(
    question: Question, at: Array, duration: Array, solver: Solver
) -> tuple[list[Array], Status]:
    policy, basis, t, _, premium, tolerance, _ = question
    curve, checks = solved_reserves(policy, basis, t.min(initial=jnp.inf), premium, tolerance)
    sums = _with_benefits(policy, [Endowment(name, 1.0) for name in basis.states])
    job = Job(Wanted.PAYMENTS, solver, is_forward=True)

    def until(at: Array, t: Array, duration: Array) -> tuple[list[Array], Status]:
        pure = question._replace(policy=replaced(sums, term=at), t=t, curve=curve)
        found, _ = valuation(pure, duration, job)
        message = "at is {0}; give a finite time at or after t, {1}."
        checks = [non_negative("t", t), Check(jnp.isfinite(at) & (at >= t - TIE), message, (at, t))]
        return [found.value[name] for name in sums._payments()], Status.of(checks + found.checks)

    found, status = for_each(until, *broadcast_times(at=at, t=t, duration=duration))
    return found, Status.of(checks + status.checks())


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
    in `state`. A `Conversion` pays nothing itself, and scales the later payments.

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
    numbers = as_float(premium, "premium"), as_tolerance(tolerance, policy, basis)
    question = Question(policy, basis, as_float(t, "t"), jnp.asarray(place), *numbers)
    flows = _cash_flows(question, as_float(duration, "duration"), years, as_solver(solver))
    return {name: flows[name] for name in policy._payments()}


@checked
def _cash_flows(
    question: Question, duration: Array, years: int, solver: Solver
) -> tuple[ByName, Status]:
    policy, basis, t, _, premium, tolerance, _ = question
    checks = [finite("t", t), finite("duration", duration), finite("premium", premium)]
    if has_duration(policy, basis):
        flows, more = _with_duration(question, duration, years, solver)
    else:
        curve, more = solved_reserves(policy, basis, t, premium, tolerance)
        asked = question._replace(basis=basis if curve else _without_interest(basis), curve=curve)
        found, _ = valuation(asked, duration, Job(Wanted.PAYMENTS, solver, True, years))
        flows, more = found.value, more + found.checks
    message = "years is {0}, but payments last until {1}; give enough years to cover the term."
    checks += [*more, Check(horizon(policy) <= years + TIE, message, (years, horizon(policy)))]
    scales = {name: premium if x.is_priced else 1.0 for name, x in policy._groups().items()}
    return {k: x * flows.get(k, jnp.zeros(years)) for k, x in scales.items()}, Status.of(checks)


def _with_duration(
    question: Question, duration: Array, years: int, solver: Solver
) -> tuple[ByName, list[Check]]:
    policy, basis, t, place, premium, tolerance, _ = question
    rest = t, place, duration, tolerance, solver
    yearly = functools.partial(Thiele, valued=False, years=years)
    flows, _, checks, _ = value_sojourns(policy, _without_interest(basis), *rest, yearly)

    def from_reserve(name: str, year: Array) -> tuple[Array, Status]:
        found = value_sojourns(policy, basis, *rest, TakenFromReserve, name, year)
        return Wanted.RESERVE.of(policy, premium, found.value), Status.of(found.checks)

    for name, flow in policy._flows().items():
        if flow.measure is Measure.SHARE:
            each_year = functools.partial(from_reserve, name)
            flows[name], status = for_each(each_year, jnp.arange(years, dtype=float))
            checks += status.checks()
    return flows, checks


def _without_interest(basis: Basis) -> Basis:
    return eqx.tree_at(lambda x: x.interest, basis, Interest(force=0.0))

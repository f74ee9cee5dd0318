"""Transition probabilities and expected cash flows."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._numerics.arrays import as_float, is_traced, require_scalar
from jaxrisk._numerics.checks import Check, Status, checked, finite, non_negative
from jaxrisk._numerics.clocks import TIE, Moment
from jaxrisk._numerics.linear_solvers import Pair
from jaxrisk.life._basis import Basis
from jaxrisk.life._durations import has_duration
from jaxrisk.life._equation import Book, Flows, Kolmogorov
from jaxrisk.life._interest import Interest
from jaxrisk.life._policy import Endowment, Policy, ReserveFee, ReserveRefund, replaced
from jaxrisk.life._reserves import (
    as_solver,
    as_tolerance,
    balance,
    broadcast_times,
    place_of,
    weights_of,
)
from jaxrisk.life._schedule import Schedule
from jaxrisk.life._stay_equation import TakenFromReserve, Thiele, horizon
from jaxrisk.life._stay_valuation import duration_check, value_stays
from jaxrisk.life._valuation import Solver, Valuation, for_each, value_payments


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
        found = _value(pure, basis, t, place, duration, tolerance, solver, Kolmogorov, Thiele)
        message = "at is {0}; give a finite time at or after t, {1}."
        checks = [non_negative("t", t), Check(jnp.isfinite(at) & (at >= t - TIE), message, (at, t))]
        return [found.payments[name] for name in pure._payments()], Status.of(checks + found.checks)

    return for_each(until, *broadcast_times(at=at, t=t, duration=duration))


def _value(
    policy: Policy,
    basis: Basis,
    t: Array,
    place: int,
    duration: Array,
    tolerance: Array,
    solver: Solver,
    markov: Callable[..., Any],
    with_duration: Callable[..., Thiele],
    *args: Any,
) -> Valuation:
    """By whichever of two equations suits the model."""
    if has_duration(policy, basis):
        point = t, jnp.asarray(place), duration
        return value_stays(policy, basis, *point, tolerance, solver, with_duration, *args)
    weights = weights_of(place, basis)
    found = value_payments(policy, basis, t, weights, tolerance, solver, markov, *args)
    return found._replace(checks=[duration_check(duration), *found.checks])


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
    if years is None:
        require_scalar(policy.term, "term")
        with jax.ensure_compile_time_eval():
            end = horizon(policy)
        if is_traced(end):
            raise ValueError("Under a JAX transformation, give cash_flows its number of years=.")
        term = float(end.max())
        years = max(math.ceil(term - TIE), 1) if math.isfinite(term) else 1
    if not isinstance(years, numbers.Integral) or years < 1:
        raise ValueError(f"years is {years!r}; give a whole number, one or more.")
    numeric = as_float(t, "t"), as_float(duration, "duration"), as_float(premium, "premium")
    accuracy = as_tolerance(tolerance, policy, basis), as_solver(solver)
    flows = _cash_flows(policy, basis, place, int(years), *numeric, *accuracy)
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
    found = _value(policy, _without_interest(basis), *rest, markov, with_duration)
    checks += [*found.checks, enough]
    scaled = ("premiums", "commissions")
    flows = {k: premium * x if k.startswith(scaled) else x for k, x in found.payments.items()}

    def from_reserve(name: str, year: Array) -> tuple[Array, Status]:
        found = _value(policy, basis, *rest, _PaidFromReserve, TakenFromReserve, name, year)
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


class _PaidFromReserve:
    """The expected amount in one `year` of the payment `name`, which is a share of the reserve.

    That amount is itself a reserve: of the shares of lives that the payment takes during the year.
    So the plain probabilities feed a second copy of the equation, which values what it is fed.
    """

    def __init__(self, schedule: Schedule, basis: Basis, name: str, year: Array) -> None:
        self.lives = Kolmogorov(schedule, basis, valued=False)
        self.shares = Kolmogorov(schedule, basis)
        self.closing, self.coefficients = self.shares.closing, self.shares.coefficients
        self._stream, self._year = self.lives.of_reserve[name], year
        self._anniversary = schedule.anniversaries()

    def initial(self, weights: Array) -> tuple[Pair, Book]:
        (lives, _), _ = self.lives.initial(weights)
        (shares, integrals), book = self.shares.initial(0 * weights)
        return (lives[: len(self.lives.states)] + shares, integrals), book

    def values(self, y: Pair, book: Book) -> Book:
        return self.shares.values(y, book)

    def pace(self, now: Moment) -> Array:
        return self.shares.pace(now)

    def slope(self, now: Moment, state: tuple[Array, ...]) -> Pair:
        lives, shares = self._split(state)
        (change, _), flows = self.lives.change(now, lives)
        taken = self._taken(now, self.lives.split(lives)[0], flows)
        (growth, paid), _ = self.shares.change(now, shares, taken)
        return self._join(change, growth), paid

    def begin(self, now: Moment, y: Pair) -> Pair:
        lives, shares = self._split(y[0])
        (lives, _), flows = self.lives.jump(now, (lives, y[1]))
        (shares, paid), _ = self.shares.jump(now, (shares, y[1]), self._taken(now, {}, flows))
        return self._join(lives, shares), paid

    def ring(self, now: Moment, rings: list[Array], y: Pair, book: Book) -> tuple[Pair, Book]:
        lives, shares = self._split(y[0])
        (shares, paid), book = self.shares.ring(now, rings, (shares, y[1]), book)
        return (self._join(lives, shares), paid), book

    def _taken(self, now: Moment, p: Book, flows: Flows) -> Book:
        counted = now.marks[self._anniversary] - 1 == self._year
        rates = self.lives.rates(self._stream, now, p, flows)
        return jax.tree.map(lambda rate: jnp.where(counted, rate, 0.0), rates)

    def _split(self, state: tuple[Array, ...]) -> Pair:
        count, unclaimed = len(self.lives.states), (jnp.zeros(()),) * len(self.lives.delayed)
        return state[:count] + unclaimed, state[count:]

    def _join(self, lives: tuple[Array, ...], shares: tuple[Array, ...]) -> tuple[Array, ...]:
        return lives[: len(self.lives.states)] + shares

"""A contract and its payments. Times are years since issue."""

import copy
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import as_float, optional_float, require_scalar
from jaxrisk._core.checks import Check, finite, non_negative
from jaxrisk._core.functions import Function, number_or_function
from jaxrisk._core.names import require_known
from jaxrisk.life._model.basis import Basis, Transition
from jaxrisk.life._model.intensities import ByDuration
from jaxrisk.life._model.timeline import TIE

Amount = ArrayLike | Callable[..., Any] | ByDuration
States = str | Sequence[str]
Part = TypeVar("Part", bound=eqx.Module)


def as_names(value: Any, name: str) -> tuple[str, ...]:
    states = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not states or not all(isinstance(state, str) for state in states):
        raise ValueError(f"{name} is {value!r}; give a state's name, or a list of names.")
    return tuple(dict.fromkeys(states))


def _frequency(value: Any) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 or value < 1:
        raise ValueError(
            f"frequency is {value!r}; give a whole number of payments a year, "
            "or None for continuous payment."
        )
    return int(float(value))


def _size(value: Any, name: str) -> Any:
    """A number, a function of time, or a `ByDuration`."""
    return value if isinstance(value, ByDuration) else number_or_function(value, name, 1)


def _size_checks(name: str, size: Array | Function) -> list[Check]:
    return [] if isinstance(size, Function | ByDuration) else [finite(name, size)]


def _window_checks(name: str, start: Array | None, stop: Array | None) -> list[Check]:
    checks = [] if start is None else [non_negative(f"start of {name}", start)]
    if stop is not None:
        require_scalar(stop, f"stop of {name}")
        first = 0.0 if start is None else start
        message = f"stop of {name} is {{0}}; give a time at or after its start, {{1}}."
        checks.append(Check(stop >= first - TIE, message, (stop, first)))
    return checks


class Annuity(eqx.Module):
    """A yearly `rate`, paid while in `state` (or any of a list) from `start` until `stop`.

    The rate is a number or a function of time. It is paid continuously, or in `frequency`
    instalments a year counted from `start`: in advance, at each date before `stop`, or in
    `arrears`, at each date after `start` up to and including `stop`. The term ends it in any case.

    It is paid only while the duration, the time since the last transition, lies between `waiting`
    and `max_duration`. An instalment is paid in full if the duration on its date does: from
    `waiting` to just below `max_duration` in advance, and from just above `waiting` to
    `max_duration` in arrears. With `run_on`, a stay that began before the annuity ends (at `stop`
    or the term) is paid for up to that many years longer. The rate may be a `ByDuration`.

    >>> income = Annuity("disabled", 30000.0, waiting=0.25, max_duration=5.25, run_on=5.25)
    >>> pension = Annuity("alive", 12000.0, start=25.0, frequency=12)
    """

    states: tuple[str, ...] = eqx.field(static=True)
    rate: Array | Function
    start: Array | None
    stop: Array | None
    waiting: Array | None
    max_duration: Array | None
    run_on: Array | None
    frequency: int | None = eqx.field(static=True)
    arrears: bool = eqx.field(static=True)

    def __init__(
        self,
        state: States,
        rate: Amount,
        *,
        start: ArrayLike | None = None,
        stop: ArrayLike | None = None,
        waiting: ArrayLike | None = None,
        max_duration: ArrayLike | None = None,
        run_on: ArrayLike | None = None,
        frequency: int | None = None,
        arrears: bool = False,
    ) -> None:
        if arrears and frequency is None:
            raise ValueError("An annuity in arrears needs a frequency, such as frequency=12.")
        self.states, self.rate = as_names(state, "state"), _size(rate, "rate")
        self.start, self.stop = optional_float(start, "start"), optional_float(stop, "stop")
        self.waiting, self.run_on = (
            optional_float(waiting, "waiting"),
            optional_float(run_on, "run_on"),
        )
        self.max_duration = optional_float(max_duration, "max_duration")
        self.frequency, self.arrears = _frequency(frequency), bool(arrears)

    def _checks(self, name: str, term: Array) -> list[Check]:
        checks = _size_checks(f"rate of {name}", self.rate)
        checks += _window_checks(name, self.start, self.stop)
        for field, years in ("waiting", self.waiting), ("run_on", self.run_on):
            checks += [] if years is None else [non_negative(f"{field} of {name}", years)]
        if (last := self.max_duration) is not None:
            require_scalar(last, f"max_duration of {name}")
            first = 0.0 if self.waiting is None else self.waiting
            message = (
                f"max_duration of {name} is {{0}}; it counts from the start of the stay, "
                "so give at least the waiting period, {1}."
            )
            checks.append(Check(last >= first - TIE, message, (last, first)))
        return checks


class Insurance(eqx.Module):
    """An `amount` paid on a transition from `source` to `target` between `start` and `stop`.

    Either state may be a list. The amount is a number or a function of the time of the
    transition. It is paid at once, or at the end of that 1/`frequency` of a policy year, even if
    that is after the term. A `ByDuration` amount reads the time spent in the source.

    >>> cover = Insurance("alive", "dead", lambda t: 1e5 * (1 - t / 20))
    """

    sources: tuple[str, ...] = eqx.field(static=True)
    targets: tuple[str, ...] = eqx.field(static=True)
    amount: Array | Function
    start: Array | None
    stop: Array | None
    frequency: int | None = eqx.field(static=True)

    def __init__(
        self,
        source: States,
        target: States,
        amount: Amount,
        *,
        start: ArrayLike | None = None,
        stop: ArrayLike | None = None,
        frequency: int | None = None,
    ) -> None:
        self.sources, self.targets = as_names(source, "source"), as_names(target, "target")
        self.amount = _size(amount, "amount")
        self.start, self.stop = optional_float(start, "start"), optional_float(stop, "stop")
        self.frequency = _frequency(frequency)

    def _checks(self, name: str, term: Array) -> list[Check]:
        window = _window_checks(name, self.start, self.stop)
        return _size_checks(f"amount of {name}", self.amount) + window


class Endowment(eqx.Module):
    """An `amount` paid at time `at`, by default the term, if then in `state` (or any of a list).

    >>> maturity = Endowment("alive", 1e5)
    >>> initial_expense = Endowment("alive", 200.0, at=0.0)
    """

    states: tuple[str, ...] = eqx.field(static=True)
    amount: Array | Function
    at: Array | None

    def __init__(self, state: States, amount: Amount, *, at: ArrayLike | None = None) -> None:
        self.states, self.amount = as_names(state, "state"), _size(amount, "amount")
        self.at = optional_float(at, "at")

    def _checks(self, name: str, term: Array) -> list[Check]:
        checks = _size_checks(f"amount of {name}", self.amount)
        if self.at is not None:
            require_scalar(self.at, f"at of {name}")
            message = f"at of {name} is {{0}}; give a time from 0 to the term, {{1}}."
            inside = (self.at >= -TIE) & (self.at <= term + TIE)
            checks.append(Check(inside, message, (self.at, term)))
        return checks


class ReserveRefund(eqx.Module):
    """A `share` of the reserve of `source`, paid on a transition to `target`.

    The share is a number or a function of time. A negative reserve is refunded like any other.

    >>> surrender_value = ReserveRefund("alive", "lapsed", share=0.9, start=2.0)
    """

    sources: tuple[str, ...] = eqx.field(static=True)
    targets: tuple[str, ...] = eqx.field(static=True)
    share: Array | Function
    start: Array | None
    stop: Array | None

    def __init__(
        self,
        source: States,
        target: States,
        share: Amount = 1.0,
        *,
        start: ArrayLike | None = None,
        stop: ArrayLike | None = None,
    ) -> None:
        self.sources, self.targets = as_names(source, "source"), as_names(target, "target")
        self.share = number_or_function(share, "share", 1)
        self.start, self.stop = optional_float(start, "start"), optional_float(stop, "stop")

    def _checks(self, name: str, term: Array) -> list[Check]:
        window = _window_checks(name, self.start, self.stop)
        return _size_checks(f"share of {name}", self.share) + window


class ReserveFee(eqx.Module):
    """A yearly `rate` times the reserve, paid out continuously while in `state`.

    >>> management_fee = ReserveFee("alive", 0.005)
    """

    states: tuple[str, ...] = eqx.field(static=True)
    rate: Array | Function
    start: Array | None
    stop: Array | None

    def __init__(
        self,
        state: States,
        rate: Amount,
        *,
        start: ArrayLike | None = None,
        stop: ArrayLike | None = None,
    ) -> None:
        self.states, self.rate = as_names(state, "state"), number_or_function(rate, "rate", 1)
        self.start, self.stop = optional_float(start, "start"), optional_float(stop, "stop")

    def _checks(self, name: str, term: Array) -> list[Check]:
        window = _window_checks(name, self.start, self.stop)
        return _size_checks(f"rate of {name}", self.rate) + window


Payment = Annuity | Insurance | Endowment | ReserveRefund | ReserveFee

GROUPS = ("benefits", "expenses", "premiums", "commissions")


class Policy(eqx.Module):
    """A contract on a life of `age` in `state` at issue, which ends after `term` years.

    The insurer pays `benefits` and `expenses`. It receives `premiums` and pays `commissions`, both
    written as positive amounts and both multiplied by the premium factor. `year` is the calendar
    year at issue, which only an `Improved` intensity needs.

    >>> policy = Policy(
    ...     age=40.0, term=20.0, state="alive",
    ...     benefits=[Insurance("alive", "dead", 1e5)],
    ...     premiums=[Annuity("alive", 1.0, frequency=12)],
    ... )
    """

    age: Array
    term: Array
    state: str = eqx.field(static=True)
    benefits: tuple[Payment, ...]
    expenses: tuple[Payment, ...]
    premiums: tuple[Payment, ...]
    commissions: tuple[Payment, ...]
    year: Array | None

    def __init__(
        self,
        *,
        age: ArrayLike,
        term: ArrayLike,
        state: str,
        benefits: Iterable[Payment] = (),
        premiums: Iterable[Payment] = (),
        expenses: Iterable[Payment] = (),
        commissions: Iterable[Payment] = (),
        year: ArrayLike | None = None,
    ) -> None:
        if not isinstance(state, str):
            raise ValueError(f"state is {state!r}; give the name of the state at issue.")
        self.age, self.term, self.state = as_float(age, "age"), as_float(term, "term"), state
        self.benefits = _payments(benefits, "benefits")
        self.expenses = _payments(expenses, "expenses")
        self.premiums = _payments(premiums, "premiums")
        self.commissions = _payments(commissions, "commissions")
        self.year = optional_float(year, "year")
        if any(isinstance(p, ReserveRefund | ReserveFee) for p in self.premiums + self.commissions):
            raise ValueError(
                "A ReserveRefund or ReserveFee belongs among the benefits or expenses, "
                "since the premium factor does not scale it."
            )

    def _payments(self) -> dict[str, Payment]:
        """Every payment, under a name such as "benefits[0]"."""
        return {f"{g}[{i}]": p for g in GROUPS for i, p in enumerate(getattr(self, g))}

    def _checks(self, basis: Basis) -> list[Check]:
        require_known(self.state, basis.states, "The policy's state")
        checks = [non_negative("age", self.age), non_negative("term", self.term)]
        if self.year is not None:
            checks.append(finite("year", self.year))
        for name, payment in self._payments().items():
            moves = isinstance(payment, Insurance | ReserveRefund)
            for state in payment.sources + payment.targets if moves else payment.states:
                require_known(state, basis.states, f"A state of {name}")
            if moves and not transitions_of(payment, basis):
                raise ValueError(
                    f"{name} is paid on {' or '.join(payment.sources)}→"
                    f"{' or '.join(payment.targets)}, but the basis has no such transition."
                )
            checks += payment._checks(name, jnp.asarray(self.term))
        return checks


def transitions_of(payment: Insurance | ReserveRefund, basis: Basis) -> list[Transition]:
    return [(i, j) for i, j in basis.intensities if i in payment.sources and j in payment.targets]


def _payments(payments: Any, name: str) -> tuple[Payment, ...]:
    listed = tuple(payments) if isinstance(payments, Iterable) else None
    if listed is None or not all(isinstance(payment, Payment) for payment in listed):
        raise ValueError(f"{name} must be a list of payments, such as [Annuity(...)].")
    return listed


def replaced(part: Part, **fields: Any) -> Part:
    """A copy of a policy or a payment with other fields. Unlike `eqx.tree_at`, also static ones."""
    changed = copy.copy(part)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed

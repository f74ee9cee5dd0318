"""The kinds of payment. Times are years since issue."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import optional_float
from jaxrisk._core.functions import Function, number_or_function
from jaxrisk.life._model.flows import (
    Amount,
    Flow,
    Measure,
    Payment,
    States,
    Timing,
    as_frequency,
    as_names,
    as_size,
)


class Annuity(Payment):
    """A yearly `rate`, paid while in `state` (or any of a list) from `start` until `stop`.

    The rate is a number or a function of time. It is paid continuously, or in `frequency`
    instalments a year counted from `start`: in advance, at each date before `stop`, or in
    `arrears`, at each date after `start` up to and including `stop`. The term ends it in any case.

    It is paid only while the duration, the time since the last transition, lies between `waiting`
    and `max_duration`. An instalment is paid in full if the duration on its date does: from
    `waiting` to just below `max_duration` in advance, and from just above `waiting` to
    `max_duration` in arrears. With `run_on`, a stay that began before the annuity ends (at `stop`
    or the term) is paid for up to that many years longer. The rate may be a `ByDuration` or a
    `ByReserve`.

    `escalation` is a yearly rate of increase, in steps on each anniversary of `start`. An
    instalment in arrears belongs to the year that it closes.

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
    escalation: Array | None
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
        escalation: ArrayLike | None = None,
    ) -> None:
        if arrears and frequency is None:
            raise ValueError("An annuity in arrears needs a frequency, such as frequency=12.")
        self.states, self.rate = as_names(state, "state"), as_size(rate, "rate")
        self.start, self.stop = optional_float(start, "start"), optional_float(stop, "stop")
        self.waiting, self.run_on = (
            optional_float(waiting, "waiting"),
            optional_float(run_on, "run_on"),
        )
        self.escalation = optional_float(escalation, "escalation")
        self.max_duration = optional_float(max_duration, "max_duration")
        self.frequency, self.arrears = as_frequency(frequency), bool(arrears)

    def _flow(self) -> Flow:
        terms = {
            k: getattr(self, k)
            for k in ("start", "stop", "waiting", "max_duration", "run_on", "escalation")
        }
        timing = Timing.INSTALMENTS if self.frequency else Timing.CONTINUOUS
        return Flow(
            timing,
            self.states,
            self.rate,
            "rate",
            frequency=self.frequency,
            arrears=self.arrears,
            **terms,
        )


class Insurance(Payment):
    """An `amount` paid on a transition from `source` to `target` between `start` and `stop`.

    Either state may be a list. The amount is a number or a function of the time of the
    transition. It is paid at once, or at the end of that 1/`frequency` of a policy year, even if
    that is after the term. A `ByDuration` amount reads the time spent in the source, and a
    `ByReserve` its reserve. `escalation` raises it on each anniversary of `start`.

    >>> cover = Insurance("alive", "dead", lambda t: 1e5 * (1 - t / 20))
    """

    sources: tuple[str, ...] = eqx.field(static=True)
    targets: tuple[str, ...] = eqx.field(static=True)
    amount: Array | Function
    start: Array | None
    stop: Array | None
    escalation: Array | None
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
        escalation: ArrayLike | None = None,
    ) -> None:
        self.sources, self.targets = as_names(source, "source"), as_names(target, "target")
        self.amount = as_size(amount, "amount")
        self.start, self.stop = optional_float(start, "start"), optional_float(stop, "stop")
        self.frequency, self.escalation = (
            as_frequency(frequency),
            optional_float(escalation, "escalation"),
        )

    def _flow(self) -> Flow:
        terms: Any = {k: getattr(self, k) for k in ("start", "stop", "frequency", "escalation")}
        return Flow(Timing.TRANSITION, self.sources, self.amount, "amount", self.targets, **terms)


class Endowment(Payment):
    """An `amount` paid at time `at`, by default the term, if then in `state` (or any of a list).

    >>> maturity = Endowment("alive", 1e5)
    >>> initial_expense = Endowment("alive", 200.0, at=0.0)
    """

    states: tuple[str, ...] = eqx.field(static=True)
    amount: Array | Function
    at: Array | None

    def __init__(self, state: States, amount: Amount, *, at: ArrayLike | None = None) -> None:
        self.states, self.amount = as_names(state, "state"), as_size(amount, "amount")
        self.at = optional_float(at, "at")

    def _flow(self) -> Flow:
        return Flow(Timing.DATE, self.states, self.amount, "amount", at=self.at)


class ReserveRefund(Payment):
    """A `share` of the reserve of `source`, paid on a transition to `target`.

    The share is a number or a function of time. A negative reserve is refunded like any other;
    for a floor, give an `Insurance` a `ByReserve` amount.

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

    def _flow(self) -> Flow:
        terms: Any = {"measure": Measure.SHARE, "start": self.start, "stop": self.stop}
        return Flow(Timing.TRANSITION, self.sources, self.share, "share", self.targets, **terms)


class ReserveFee(Payment):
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

    def _flow(self) -> Flow:
        terms: Any = {"measure": Measure.SHARE, "start": self.start, "stop": self.stop}
        return Flow(Timing.CONTINUOUS, self.states, self.rate, "rate", **terms)


class Conversion(Payment):
    """On a transition from `source` to `target`, all later payments are scaled by `factor`.

    The factor is a number, a function of the time of the transition, or a `ByReserve`. With
    `free_policy_factor` it makes a paid-up policy. The reserve of `target` is that for a factor of
    one. List it among the benefits.

    Args:
        source: A state, or a list of them.
        target: The state after the conversion. Give it the benefits in full, and no premiums.
        factor: What is left of each later payment.

    >>> halved = Conversion("alive", "paid up", 0.5)
    """

    sources: tuple[str, ...] = eqx.field(static=True)
    targets: tuple[str, ...] = eqx.field(static=True)
    factor: Array | Function

    def __init__(self, source: States, target: States, factor: Amount) -> None:
        self.sources, self.targets = as_names(source, "source"), as_names(target, "target")
        self.factor = as_size(factor, "factor")

    def _flow(self) -> Flow:
        return Flow(
            Timing.TRANSITION, self.sources, self.factor, "factor", self.targets, Measure.FACTOR
        )

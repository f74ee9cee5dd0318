"""When each payment is due, in terms of the clocks of a timeline."""

import enum
import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core.functions import Function
from jaxrisk.life._model.policy import (
    Annuity,
    Endowment,
    Insurance,
    Policy,
    ReserveFee,
    ReserveRefund,
)
from jaxrisk.life._model.timeline import (
    TIE,
    Coefficient,
    Every,
    Moment,
    Once,
    Timeline,
    ceil,
    floor,
    nudged,
)


class _Rank(enum.IntEnum):
    """The order of dates that fall together, which picks the side of a one-sided derivative."""

    START = enum.auto()
    PAYMENT = enum.auto()
    TERM = enum.auto()
    SETTLEMENT = enum.auto()
    END = enum.auto()
    ANNIVERSARY = enum.auto()  # Before a birthday, whose certain deaths belong to the new year.


class Instalments(NamedTuple):
    """Sums due when a clock rings. `ends_year` puts an anniversary's in the year that it ends."""

    clock: int
    size: Coefficient
    ends_year: bool
    numbers: tuple[Array, Array] | None = None  # Of an annuity's first and last instalment.


class Schedule:
    """The dates of a policy from time `start` on.

    The timeline runs past the term only to settle claims at the end of their period. `last` is
    the place of the clock that ends it.
    """

    def __init__(self, policy: Policy, start: Array) -> None:
        self.policy = policy
        payments = policy._payments().values()
        periods = sorted(
            {p.frequency for p in payments if isinstance(p, Insurance) and p.frequency}
        )
        ends = [ceil(policy.term, frequency) / frequency for frequency in periods]
        end = functools.reduce(jnp.maximum, ends) if ends else policy.term
        self.timeline = Timeline(start, end)
        self.term = self.timeline.add(Once(policy.term), _Rank.TERM)
        self.last = self.timeline.add(Once(end), _Rank.END) if ends else self.term

    def passing(self, date: Array, key: Hashable = None) -> int:
        """A clock for a date that ends something, after the payments that are due on it."""
        return self.timeline.add(Once(date, date < self.timeline.start - TIE), _Rank.TERM, key)

    def during_term(self, coefficient: Coefficient) -> Coefficient:
        if self.last == self.term:
            return coefficient
        return lambda now: _unless(now.marks[self.term], coefficient(now))

    def while_in_force(
        self, payment: Annuity | Insurance | ReserveRefund | ReserveFee, size: Coefficient
    ) -> Coefficient:
        """`size` between the payment's start and stop, and otherwise zero."""

        def clock(date: Array | None, rank: int) -> int | None:
            if date is None:
                return None
            return self.timeline.add(Once(date, date < self.timeline.start - TIE), rank)

        start, stop = clock(payment.start, _Rank.START), clock(payment.stop, _Rank.PAYMENT)

        def windowed(now: Moment) -> Array:
            value = size(now) if start is None else _unless(~now.marks[start], size(now))
            return value if stop is None else _unless(now.marks[stop], value)

        return self.during_term(windowed)

    def per_unit(self, size: Array | Function) -> tuple[Coefficient, Array]:
        """A continuous size as a coefficient of order one, and the money that one stands for."""
        if not isinstance(size, Function):
            return lambda _: jnp.ones(()), size
        start, end = self.timeline.start, self.policy.term
        sample = jnp.abs(size(start + (end - start) * np.linspace(0, 1, 9)))
        largest = jax.lax.stop_gradient(jnp.max(jnp.where(jnp.isfinite(sample), sample, 0.0)))
        unit, follow = jnp.where(largest > 0, largest, 1.0), self.timeline.follow(size)
        return lambda now: follow(now) / unit, unit

    def settlement(self, frequency: int) -> int:
        """The clock at which the claims of each period are paid."""
        periods = Every(0.0, frequency, jnp.maximum(ceil(self.timeline.start, frequency), 1))
        return self.timeline.add(periods, _Rank.SETTLEMENT, ("settlement", frequency))

    def anniversaries(self) -> int:
        """A clock whose mark, less one, is the policy year."""
        return self.timeline.add(Every(0.0, 1, floor(self.timeline.start) + 1), _Rank.ANNIVERSARY)

    def endowment(self, payment: Endowment) -> Instalments:
        clock = self.term
        if payment.at is not None:
            due = Once(payment.at, payment.at < self.timeline.start - TIE)
            clock = self.timeline.add(due, _Rank.PAYMENT)
        return Instalments(clock, _on_date(payment.amount), ends_year=True)

    def instalments(self, annuity: Annuity) -> Instalments:
        frequency, rate = annuity.frequency, _on_date(annuity.rate)
        assert frequency is not None
        sharing, key = [annuity], None
        if annuity.start is None:
            key = ("instalments", frequency)
            annuities = (p for p in self.policy._payments().values() if isinstance(p, Annuity))
            sharing = [p for p in annuities if p.start is None and p.frequency == frequency]
        firsts, lasts = zip(*map(self._numbers, sharing), strict=True)
        dates = Every(
            0.0 if annuity.start is None else annuity.start,
            frequency,
            functools.reduce(jnp.minimum, firsts),
            functools.reduce(jnp.maximum, lasts),
        )
        clock = self.timeline.add(dates, _Rank.PAYMENT, key)
        first, last = self._numbers(annuity)

        def size(now: Moment) -> Array:
            number = now.marks[clock]
            return _unless((number < first) | (number > last), rate(now) / frequency)

        return Instalments(clock, size, annuity.arrears, (first, last))

    def _numbers(self, annuity: Annuity) -> tuple[Array, Array]:
        """The first and last instalment still due, numbered by periods from the annuity's start."""
        assert annuity.frequency is not None
        origin, term = 0.0 if annuity.start is None else annuity.start, self.policy.term
        stop = term if annuity.stop is None else jnp.minimum(annuity.stop, term)
        since, until = jnp.maximum(self.timeline.start - origin, 0), stop - origin
        if annuity.arrears:
            return floor(since, annuity.frequency) + 1, floor(until, annuity.frequency)
        return ceil(since, annuity.frequency), ceil(until, annuity.frequency) - 1


def _unless(condition: Array, value: Array) -> Array:
    return jnp.where(condition, jnp.zeros_like(value), value)


def _on_date(size: Array | Function) -> Callable[[Moment], Array]:
    """A size read at a date, which is first freed of rounding: the function may jump there."""
    if not isinstance(size, Function):
        return lambda _: size

    def read(now: Moment) -> Array:
        # The barrier keeps a true division, which rounds as the user's own decimals do.
        grid = jax.lax.optimization_barrier(jnp.asarray(_ROUND_TIMES))
        tidy = jnp.round(now.time * grid) / grid
        return size(nudged(now.time, jnp.where(jnp.abs(tidy - now.time) < 1e-12, tidy, now.time)))

    return read


_ROUND_TIMES = (
    1e3 * 12 * 13 * 73
)  # Decimals, months, weeks and days are all multiples of its inverse.

"""When each payment is due, in terms of the calendars of a timeline."""

import enum
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core.arrays import clamp, either
from jaxrisk._core.functions import Function
from jaxrisk.life._model.calendars import TIE, Every, Once, ceil, floor
from jaxrisk.life._model.flows import Flow, Size, Timing
from jaxrisk.life._model.intensities import ByReserve
from jaxrisk.life._model.policy import Policy
from jaxrisk.life._model.timeline import BEFORE_BIRTHDAYS, Coefficient, Moment, Timeline, nudged


class _Rank(enum.IntEnum):
    """The order of dates that fall together, which picks the side of a one-sided derivative."""

    START = enum.auto()
    PAYMENT = enum.auto()
    TERM = enum.auto()
    SETTLEMENT = enum.auto()
    END = enum.auto()
    ANNIVERSARY = enum.auto()  # Before a birthday, whose certain deaths belong to the new year.


class Instalments(NamedTuple):
    """Sums on a calendar's dates. `ends_year` puts an anniversary's in the year that it ends."""

    calendar: int
    size: Coefficient
    ends_year: bool
    numbers: tuple[Array, Array] | None = None  # Of an annuity's first and last instalment.


class Schedule:
    """The dates of a policy from time `start` on.

    The timeline runs past the term only to settle claims at the end of their period. `last` is
    the place of the calendar that ends it.
    """

    def __init__(self, policy: Policy, start: Array, flows: dict[str, Flow] | None = None) -> None:
        self.policy, self.flows = policy, policy._flows() if flows is None else flows
        claims = (x for x in self.flows.values() if x.timing is Timing.TRANSITION)
        periods = sorted({x.frequency for x in claims if x.frequency})
        ends = [ceil(policy.term, frequency) / frequency for frequency in periods]
        end = functools.reduce(jnp.maximum, ends) if ends else policy.term
        self.timeline = Timeline(start, end)
        self.term = self.timeline.add(Once(policy.term), _Rank.TERM)
        self.last = self.timeline.add(Once(end), _Rank.END) if ends else self.term

    def passing(self, date: Array, key: Hashable = None) -> int:
        """A calendar for a date that ends something, after the payments that are due on it."""
        return self.timeline.add(Once(date, date < self.timeline.start - TIE), _Rank.TERM, key)

    def during_term(self, coefficient: Coefficient) -> Coefficient:
        if self.last == self.term:
            return coefficient
        return lambda now: _unless(now.marks[self.term], coefficient(now))

    def while_in_force(self, payment: Flow, size: Coefficient) -> Coefficient:
        """`size` between the payment's start and stop, and otherwise zero."""

        def calendar(date: Array | None, rank: int) -> int | None:
            if date is None:
                return None
            return self.timeline.add(Once(date, date < self.timeline.start - TIE), rank)

        start, stop = calendar(payment.start, _Rank.START), calendar(payment.stop, _Rank.PAYMENT)

        def windowed(now: Moment) -> Array:
            flags = [] if start is None else [~now.marks[start]]
            flags += [] if stop is None else [now.marks[stop]]
            if not flags:
                return size(now)
            is_outside = functools.reduce(jnp.logical_or, flags)
            if callable(payment.size):  # It may be NaN outside, which would spoil reverse mode.
                since = 0.0 if payment.start is None else payment.start
                until = (
                    self.policy.term
                    if payment.stop is None
                    else jnp.minimum(payment.stop, self.policy.term)
                )
                middle = jax.lax.stop_gradient(jnp.maximum(since, (since + until) / 2))
                time, elapsed = either(is_outside, (middle, 0.0), (now.start, now.elapsed))
                now = now._replace(start=time, elapsed=elapsed)
            return _unless(is_outside, size(now))

        return self.during_term(windowed)

    def unit(self, size: Size, typical_reserve: Array) -> Array:
        """The money that makes a size of order one. A number is its own unit, even if zero."""
        if (function := _function_of(size)) is None:
            return size  # pyright: ignore
        start, end = self.timeline.start, self.policy.term
        points = start + (end - start) * np.linspace(0, 1, 9), typical_reserve * np.c_[[0, 1]]
        return largest_size(function(*points[: function.arity]))

    def follow(self, size: Size) -> Coefficient:
        if isinstance(size, ByReserve):
            return self.timeline.follow_reserve(size.function)
        return self.timeline.follow(size)  # pyright: ignore

    def per_unit(self, size: Size, unit: Array) -> Coefficient:
        if _function_of(size) is None:
            return lambda _: jnp.ones(())
        follow = self.follow(size)
        return lambda now: follow(now) / unit

    def escalated(self, payment: Flow, size: Coefficient) -> Coefficient:
        """`size`, raised on each anniversary of the payment's start."""
        if payment.escalation is None:
            return size
        origin = 0.0 if payment.start is None else payment.start
        years = Every(origin, 1, jnp.maximum(ceil(self.timeline.start - origin), 1))
        calendar, growth = self.timeline.add(years, BEFORE_BIRTHDAYS), jnp.log1p(payment.escalation)
        return lambda now: size(now) * jnp.exp(growth * (now.marks[calendar] - 1))

    def settlement(self, frequency: int) -> int:
        """The calendar at which the claims of each period are paid."""
        periods = Every(0.0, frequency, jnp.maximum(ceil(self.timeline.start, frequency), 1))
        return self.timeline.add(periods, _Rank.SETTLEMENT, ("settlement", frequency))

    def anniversaries(self) -> int:
        """A calendar whose mark, less one, is the policy year."""
        return self.timeline.add(Every(0.0, 1, floor(self.timeline.start) + 1), _Rank.ANNIVERSARY)

    def on_date(self, payment: Flow, unit: Array) -> Instalments:
        calendar = self.term
        if payment.at is not None:
            due = Once(payment.at, payment.at < self.timeline.start - TIE)
            calendar = self.timeline.add(due, _Rank.PAYMENT)
        size, date = (
            _on_date(payment.size, unit),
            self.policy.term if payment.at is None else payment.at,
        )
        return Instalments(calendar, lambda now: size(date, now.reserve), ends_year=True)

    def instalments(self, annuity: Flow, unit: Array) -> Instalments:
        frequency, rate = annuity.frequency, _on_date(annuity.size, unit)
        assert frequency is not None
        sharing, key = [annuity], None
        if annuity.start is None:
            key = ("instalments", frequency)
            annuities = (p for p in self.flows.values() if p.timing is Timing.INSTALMENTS)
            sharing = [p for p in annuities if p.start is None and p.frequency == frequency]
        firsts, lasts = zip(*map(self._numbers, sharing), strict=True)
        dates = Every(
            0.0 if annuity.start is None else annuity.start,
            frequency,
            functools.reduce(jnp.minimum, firsts),
            functools.reduce(jnp.maximum, lasts),
        )
        calendar = self.timeline.add(dates, _Rank.PAYMENT, key)
        first, last = self._numbers(annuity)

        def size(now: Moment) -> Array:
            number = now.marks[calendar]
            # Never another date: a NaN from there would spoil reverse mode, although unused.
            date = (
                jnp.asarray(dates.origin)
                + jax.lax.stop_gradient(clamp(number, first, jnp.maximum(first, last))) / frequency
            )
            amount = rate(date, now.reserve) / frequency
            if annuity.escalation is not None:
                years = jnp.floor(
                    (jax.lax.stop_gradient(number) - annuity.arrears + 0.5) / frequency
                )
                amount *= jnp.exp(jnp.log1p(annuity.escalation) * years)
            return _unless((number < first) | (number > last), amount)

        return Instalments(calendar, size, annuity.arrears, (first, last))

    def _numbers(self, annuity: Flow) -> tuple[Array, Array]:
        """The first and last instalment still due, numbered by periods from the annuity's start."""
        assert annuity.frequency is not None
        origin, term = 0.0 if annuity.start is None else annuity.start, self.policy.term
        stop = term if annuity.stop is None else jnp.minimum(annuity.stop, term)
        since, until = jnp.maximum(self.timeline.start - origin, 0), stop - origin
        if annuity.arrears:
            return floor(since, annuity.frequency) + 1, floor(until, annuity.frequency)
        return ceil(since, annuity.frequency), ceil(until, annuity.frequency) - 1


def largest_size(sizes: Array) -> Array:
    """Of those that are finite, or else one. It has no derivative."""
    sizes = jnp.abs(jax.lax.stop_gradient(sizes))
    largest = jnp.max(jnp.where(jnp.isfinite(sizes), sizes, 0.0), initial=0.0)
    return jnp.where(largest > 0, largest, 1.0)


def _unless(condition: Array, value: Array) -> Array:
    return jnp.where(condition, jnp.zeros_like(value), value)


def _function_of(size: Size) -> Function | None:
    return size.function if isinstance(size, ByReserve) else size if callable(size) else None  # pyright: ignore


def _on_date(size: Size, unit: Array) -> Callable[[Array, Any], Array]:
    """A size in units, read at a date that is first freed of rounding: it may jump there."""
    if (function := _function_of(size)) is None:
        return lambda *_: jnp.ones(())

    def read(date: Array, reserve: Any) -> Array:
        # The barrier keeps a true division, which rounds as the user's own decimals do.
        grid = jax.lax.optimization_barrier(jnp.asarray(_ROUND_TIMES))
        tidy = jnp.round(date * grid) / grid
        time = nudged(date, jnp.where(jnp.abs(tidy - date) < 1e-12, tidy, date))
        return function.at(*[time, reserve][: function.arity]) / unit  # pyright: ignore

    return read


# Decimals, months, weeks and days are all multiples of its inverse.
_ROUND_TIMES = 1e3 * 12 * 13 * 73

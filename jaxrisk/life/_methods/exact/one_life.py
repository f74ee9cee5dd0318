"""Exact steps for one living state whose rates are constant between dates, as on a yearly table.

The discounted probability then falls exponentially from each date to the next, and instalments
add up geometrically, so they need not be stepped to. The number of dates has a static bound, so
the loop is a scan, and reverse mode gives every derivative for the price of a few values.
"""

import functools
import math
from collections.abc import Callable, Container
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core.arrays import stored
from jaxrisk._core.functions import Function
from jaxrisk._jax.batches import WIDE, members
from jaxrisk._jax.loops import repeat_while
from jaxrisk._jax.tracers import in_any_member
from jaxrisk._numerics.time.exponential import mean_growth
from jaxrisk.life._equations.kolmogorov import Projection
from jaxrisk.life._equations.terms import Terms
from jaxrisk.life._methods.exact.commutation import Commutation
from jaxrisk.life._methods.plain.dates import Progress, first_forward
from jaxrisk.life._model.basis import Basis
from jaxrisk.life._model.calendars import ceil, floor
from jaxrisk.life._model.durations import parts_of_kind
from jaxrisk.life._model.tables import LifeTable
from jaxrisk.life._model.timeline import Marks, Moment

_LONGEST_LIFE = 150
_MOST_DATES = 1024
_ROUNDING = 2e-16

Step = Callable[[Progress], Progress]


class Exact:
    def __init__(self, equation: Projection, basis: Basis) -> None:
        self.equation, self._schedule, self._basis = equation, equation.terms.schedule, basis
        self._periodic = _periodic(equation.terms)
        self._commutation = Commutation(equation.terms, basis, self._periodic)

    @staticmethod
    def accepts(terms: Terms, basis: Basis) -> bool:
        """Given that no rate changes between dates."""
        is_level = not parts_of_kind(terms.schedule.policy, Function)
        is_level &= all(terms.schedule.flows[name].escalation is None for name in terms.dated)
        return (
            len(terms.states) == 1
            and is_level
            and most_dates(terms, basis, _periodic(terms)) <= _MOST_DATES
        )

    def solve(self, tolerance: Array, wanted: Array) -> Progress:
        timeline = self._schedule.timeline
        first = first_forward(self.equation, wanted)
        advance = jax.jit(self._step)  # Traced once, for both loops.
        if self._commutation.apply():
            is_shared = members((self._schedule.policy, timeline.start, self._basis))
            is_shared = is_shared >= WIDE * members(self._basis)
            by_columns = functools.partial(self._by_columns, advance, tolerance / _ROUNDING / 4)
            first = jax.lax.cond(is_shared, by_columns, lambda x: x, first)

        end = over_all_dates(
            advance, first, most_dates(self.equation.terms, self._basis, self._periodic)
        )
        return end._replace(error=_ROUNDING * (end.error + end.steps + 8))

    def _by_columns(self, advance: Step, allowed: Array, first: Progress) -> Progress:
        """A step for each other date. After one that ends on a birthday come whole years."""
        commutation, calendars = self._commutation, self._schedule.timeline.calendars
        columns, birthday = commutation.columns(), commutation.birthday
        assert birthday is not None

        def step_and_span(old: Progress) -> Progress:
            new = advance(old)
            wanted = new.running & (new.marks[birthday] > old.marks[birthday])

            def span_years(old: Progress) -> Progress:
                new = commutation.span_years(columns, old, wanted, allowed)
                flags = [jnp.array(False)] * len(calendars)
                return new._replace(marks=self._catch_up(new.marks, new.time, flags, wanted))

            return jax.lax.cond(in_any_member(wanted), span_years, lambda x: x, new)

        others = (x for i, x in enumerate(calendars) if i != birthday and i not in self._periodic)
        changes = sum(x.most(0) for x in others) + len(self.equation.terms.dated)
        return repeat_while(lambda x: x.running, step_and_span, first, 2 * int(changes) + 1, run=1)

    def _step(self, old: Progress) -> Progress:
        timeline = self._schedule.timeline
        date, flags = timeline.next_date(old.marks, without=self._periodic)
        equation, now = self.equation, Moment(old.marks, old.time)
        (p, *waiting), integrals = equation.begin(now, old.y)
        unit = (jnp.ones(()), *(jnp.zeros(()) for _ in waiting))
        (growth, *claims), paid = equation.slope(now, (unit, integrals))
        growth = stored(growth)
        moves = old.running & jnp.isfinite(growth)
        date = jnp.where(moves, date, old.time)
        flags, gap = [is_due & moves for is_due in flags], date - old.time

        interest = equation.terms.interest(now)
        exposure = p * gap * jnp.divide(*mean_growth(growth * gap))
        awaited = p * gap * jnp.divide(*mean_growth((growth + interest) * gap))
        waiting = [
            jnp.exp(-interest * gap) * (unpaid + rate * awaited)
            for unpaid, rate in zip(waiting, claims, strict=True)
        ]
        integrals = tuple(x + rate * exposure for x, rate in zip(integrals, paid, strict=True))
        y = (p * jnp.exp(growth * gap), *waiting), integrals

        marks = timeline.advance(old.marks, flags)
        marks = self._catch_up(marks, date, flags, moves)
        ledger = old.ledger | {
            name: old.ledger[name] + p * self._instalments(name, now, marks, growth)
            for name, (_, due) in equation.terms.dated.items()
            if due.numbers is not None
        }
        y, ledger = equation.event(Moment(old.marks, date), flags, y, ledger)
        y = jax.tree.map(lambda new, kept: jnp.where(moves, new, kept), y, old.y)
        moves &= jnp.isfinite(y[0][0])
        ends = flags[self._schedule.last] & moves
        steps, running = old.steps + moves, moves & ~ends
        return Progress(
            date, marks, y, ledger, old.width, steps, old.error, running, old.finished | ends
        )

    def _catch_up(self, marks: Marks, date: Array, flags: list[Array], moves: Array) -> list[Any]:
        """Passes the instalments up to `date`. At a tie, the calendars' ranks decide."""
        timeline, marks = self._schedule.timeline, list(marks)
        order = timeline.order()
        for place in self._periodic:
            calendar: Any = timeline.calendars[place]
            goes_later = sum(flags[other] for other in order[: order.index(place)]) > 0
            since, frequency = jax.lax.stop_gradient(date - calendar.origin), calendar.frequency
            ahead = jnp.where(goes_later, ceil(since, frequency), floor(since, frequency) + 1)
            marks[place] = jnp.where(moves, jnp.maximum(marks[place], ahead), marks[place])
        return marks

    def _instalments(self, name: str, now: Moment, marks: list[Any], growth: Array) -> Array:
        """Their value up to the new `marks`, for each unit of probability now."""
        due = self.equation.terms.dated[name][1]
        calendar: Any = self._schedule.timeline.calendars[due.calendar]
        assert due.numbers is not None
        first = jnp.maximum(now.marks[due.calendar], jax.lax.stop_gradient(due.numbers[0]))
        after = jnp.minimum(marks[due.calendar], jax.lax.stop_gradient(due.numbers[1]) + 1)
        count, each = jnp.maximum(after - first, 0), growth / calendar.frequency
        wait = jnp.where(count > 0, calendar.origin + first / calendar.frequency - now.time, 0.0)
        size = due.size(now._replace(marks={due.calendar: first}))
        (above, below), (over, under) = mean_growth(each * count), mean_growth(each)
        return size * jnp.exp(growth * wait) * count * (above * under) / (below * over)


def _periodic(terms: Terms) -> set[int]:
    return {due.calendar for _, due in terms.dated.values() if due.numbers is not None}


def over_all_dates(step: Step, first: Progress, most: float) -> Progress:
    end = repeat_while(lambda x: x.running, step, first, math.ceil(most))
    # Past a table's close its birthdays go on, but nobody is left.
    is_empty = end.running & (sum(map(jnp.abs, end.y[0])) == 0)
    return end._replace(finished=end.finished | is_empty)


def most_dates(terms: Terms, basis: Basis, without: Container[int] = ()) -> float:
    """A bound, which is infinite if dates recur and some state has no table to end it."""
    tables = parts_of_kind(basis, LifeTable)
    ends = {source for source, _ in terms.certain} >= set(terms.states)
    years = max(_LONGEST_LIFE, *(x.ages.size for x in tables)) + 2 if ends else math.inf
    return terms.schedule.timeline.most_dates(years, without)

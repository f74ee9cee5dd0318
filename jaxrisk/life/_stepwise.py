"""Exact steps for one living state whose rates are constant between dates, as on a yearly table.

The discounted probability then falls exponentially from each date to the next, and instalments
add up geometrically, so they need not be stepped to. The number of dates has a static bound, so
the loop is a scan, and reverse mode gives every derivative for the price of a few values.
"""

import functools
import math
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._numerics.clocks import TIE, Clock, Every, Listed, Moment, Once, ceil, floor
from jaxrisk._numerics.functions import Function, depends_on_argument
from jaxrisk._numerics.linear_solvers import Pair
from jaxrisk._numerics.stepping import Progress
from jaxrisk._numerics.undefined import undefined_slope
from jaxrisk.life._basis import Basis
from jaxrisk.life._durations import parts_of_kind
from jaxrisk.life._equation import Book, Kolmogorov
from jaxrisk.life._policy import Policy
from jaxrisk.life._schedule import Schedule
from jaxrisk.life._tables import LifeTable

_LONGEST_LIFE = 150
_MOST_DATES = 1024
_BLOCK = 8  # Dates between two checkpoints of reverse mode, and two tests for the end.
_ROUNDING = 2e-16


class Stepwise:
    def __init__(self, policy: Policy, basis: Basis, t: Array) -> None:
        schedule = Schedule(policy, t)
        self.equation, self._schedule = Kolmogorov(schedule, basis), schedule
        dated = self.equation.dated.values()
        self._periodic = {due.clock for _, due in dated if due.numbers is not None}
        tables = parts_of_kind(basis, LifeTable)
        years = max(_LONGEST_LIFE, *(x.ages.size for x in tables)) + 2 if tables else math.inf
        clocks = enumerate(schedule.timeline.clocks)
        self._dates = sum(_most_dates(x, years) for i, x in clocks if i not in self._periodic)

    def applies(self) -> bool:
        schedule, equation = self._schedule, self.equation
        if len(equation.states) != 1 or self._dates > _MOST_DATES:
            return False
        if schedule.timeline.follows_functions or parts_of_kind(schedule.policy, Function):
            return False
        marks = [clock.first() for clock in schedule.timeline.clocks]
        return not depends_on_argument(
            lambda time: equation.coefficients(Moment(marks, time, time))
        )

    def march(self, y: Pair, book: Book, wanted: Array) -> Progress:
        timeline, zero = self._schedule.timeline, jnp.zeros(())
        marks, undefined = self._first_marks()
        y = (y[0][0] + undefined, *y[0][1:]), y[1]
        first = Progress(timeline.start, marks, y, book, zero, zero, zero, wanted, jnp.array(False))

        # Solving a turn again is cheaper than storing its many intermediate arrays.
        recomputed = functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore
        turn = recomputed(lambda old, _: (self._turn(old), None))

        def turns(progress: Progress) -> Progress:
            return jax.lax.scan(turn, progress, length=_BLOCK)[0]

        @recomputed
        def block(old: Progress, _: None) -> tuple[Progress, None]:
            return jax.lax.cond(eqxi.unvmap_any(old.running), turns, lambda x: x, old), None

        end = jax.lax.scan(block, first, length=math.ceil(self._dates / _BLOCK))[0]
        # Past a table's close its birthdays go on, but nobody is left.
        is_empty = end.running & (sum(map(jnp.abs, end.y[0])) == 0)
        return end._replace(error=_ROUNDING * (end.steps + 8), finished=end.finished | is_empty)

    def _turn(self, old: Progress) -> Progress:
        timeline = self._schedule.timeline
        date, rings = timeline.next_date(old.marks, without=self._periodic)
        equation, now = self.equation, Moment(old.marks, old.time)
        (p, *waiting), integrals = equation.begin(now, old.y)
        unit = (jnp.ones(()), *(jnp.zeros(()) for _ in waiting))
        (growth, *claims), paid = equation.slope(now, unit)
        moves = old.running & jnp.isfinite(growth)
        date = jnp.where(moves, date, old.time)
        rings, gap = [ring & moves for ring in rings], date - old.time

        interest, exposure = (
            equation.interest(now),
            p * gap * jnp.divide(*_mean_growth(growth * gap)),
        )
        awaited = p * gap * jnp.divide(*_mean_growth((growth + interest) * gap))
        waiting = [
            jnp.exp(-interest * gap) * (unpaid + rate * awaited)
            for unpaid, rate in zip(waiting, claims, strict=True)
        ]
        integrals = tuple(x + rate * exposure for x, rate in zip(integrals, paid, strict=True))
        y = (p * jnp.exp(growth * gap), *waiting), integrals

        marks = [x.advance(*a) for x, *a in zip(timeline.clocks, old.marks, rings, strict=True)]
        for place in self._periodic:
            passed = self._passed(place, date, rings)
            marks[place] = jnp.where(moves, jnp.maximum(marks[place], passed), marks[place])
        book = old.book | {
            name: old.book[name] + p * self._instalments(name, now, marks, growth)
            for name, (_, due) in equation.dated.items()
            if due.numbers is not None
        }
        y, book = equation.ring(Moment(old.marks, date), rings, y, book)
        y = jax.tree.map(lambda new, kept: jnp.where(moves, new, kept), y, old.y)
        moves &= jnp.isfinite(y[0][0])
        ends = rings[self._schedule.last] & moves
        steps, running = old.steps + moves, moves & ~ends
        return Progress(
            date, marks, y, book, old.width, steps, old.error, running, old.finished | ends
        )

    def _first_marks(self) -> tuple[list[Any], Array]:
        """The marks at the start, and a zero that says which derivatives do not exist.

        A birthday at the start is still ahead, for the sake of derivatives from the left. At a
        table's first age there is nothing to the left, so it is passed at once.
        """
        timeline = self._schedule.timeline
        marks, origins = [clock.first() for clock in timeline.clocks], [timeline.start]
        forces = [force(Moment(marks, timeline.start)) for force in self.equation.forces.values()]
        is_missing = jnp.isnan(jax.lax.stop_gradient(sum(forces)))
        for place, clock in enumerate(timeline.clocks):
            if isinstance(clock, Every) and place not in self._periodic:
                is_due = clock.date(marks[place]) <= timeline.start + TIE
                marks[place] = clock.advance(marks[place], is_missing & is_due)
                origins.append(clock.origin)  # pyright: ignore
        return marks, undefined_slope(is_missing, origins)

    def _passed(self, place: int, date: Array, rings: list[Array]) -> Array:
        """The number of the first instalment after `date`. At a tie, the clocks' ranks decide."""
        timeline = self._schedule.timeline
        clock: Any = timeline.clocks[place]
        order = timeline.order()
        goes_later = sum(rings[other] for other in order[: order.index(place)]) > 0
        since = jax.lax.stop_gradient(date - clock.origin)
        return jnp.where(
            goes_later, ceil(since, clock.frequency), floor(since, clock.frequency) + 1
        )

    def _instalments(self, name: str, now: Moment, marks: list[Any], growth: Array) -> Array:
        """Their value up to the new `marks`, for each unit of probability now."""
        due = self.equation.dated[name][1]
        clock: Any = self._schedule.timeline.clocks[due.clock]
        assert due.numbers is not None
        first = jnp.maximum(now.marks[due.clock], jax.lax.stop_gradient(due.numbers[0]))
        after = jnp.minimum(marks[due.clock], jax.lax.stop_gradient(due.numbers[1]) + 1)
        count, each = jnp.maximum(after - first, 0), growth / clock.frequency
        wait = jnp.where(count > 0, clock.origin + first / clock.frequency - now.time, 0.0)
        size = due.size(now._replace(marks={due.clock: first}))
        (above, below), (over, under) = _mean_growth(each * count), _mean_growth(each)
        return size * jnp.exp(growth * wait) * count * (above * under) / (below * over)


def _most_dates(clock: Clock, years: float) -> float:
    if isinstance(clock, Every):
        return clock.until + 1 if isinstance(clock.until, int) else clock.frequency * years
    if isinstance(clock, Listed):
        return clock.dates.size
    return 1 if isinstance(clock, Once) else math.inf


def _mean_growth(x: Array) -> tuple[Array, Array]:
    """(exp(x) - 1) / x as a fraction, since division is slow. Its derivatives are exact at zero."""
    is_small = jnp.abs(x) < 0.25
    small, large = jnp.where(is_small, x, 0.0), jnp.where(is_small, 1.0, x)
    series = jnp.zeros_like(x)
    for k in range(12, 0, -1):
        series = series * small + 1 / math.factorial(k)
    return jnp.where(is_small, series, jnp.exp(x) - 1), large

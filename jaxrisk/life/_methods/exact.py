"""Exact steps for one living state whose rates are constant between dates, as on a yearly table.

The discounted probability then falls exponentially from each date to the next, and instalments
add up geometrically, so they need not be stepped to. The number of dates has a static bound, so
the loop is a scan, and reverse mode gives every derivative for the price of a few values.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core.arrays import stored
from jaxrisk._core.functions import Function, depends_on_argument
from jaxrisk._core.undefined import undefined_slope
from jaxrisk._jax.batches import WIDE, members
from jaxrisk._jax.tracers import in_any_member
from jaxrisk._numerics.time.exponential import mean_growth
from jaxrisk.life._equations.kolmogorov import Book, Kolmogorov
from jaxrisk.life._equations.schedule import Schedule
from jaxrisk.life._methods.commutation import Leaps
from jaxrisk.life._methods.runge_kutta import Pair
from jaxrisk.life._methods.stepping import Progress
from jaxrisk.life._model.basis import Basis
from jaxrisk.life._model.durations import parts_of_kind
from jaxrisk.life._model.policy import Policy
from jaxrisk.life._model.tables import LifeTable
from jaxrisk.life._model.timeline import TIE, Clock, Every, Listed, Marks, Moment, Once, ceil, floor

_LONGEST_LIFE = 150
_MOST_DATES = 1024
_BLOCK = 8  # Dates between two checkpoints of reverse mode, and two tests for the end.
_ROUNDING = 2e-16

Turn = Callable[[Progress], Progress]

# Solving a turn again is cheaper than storing its many intermediate arrays.
_recomputed = functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore


class Stepwise:
    def __init__(self, policy: Policy, basis: Basis, t: Array) -> None:
        schedule = Schedule(policy, t)
        self.equation, self._schedule, self._basis = Kolmogorov(schedule, basis), schedule, basis
        dated = self.equation.dated.values()
        self._periodic = {due.clock for _, due in dated if due.numbers is not None}
        self._leaps = Leaps(self.equation, schedule.timeline, basis, self._periodic)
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

    def march(self, y: Pair, book: Book, tolerance: Array, wanted: Array) -> Progress:
        timeline, zero = self._schedule.timeline, jnp.zeros(())
        marks, undefined = self._first_marks()
        y = (y[0][0] + undefined, *y[0][1:]), y[1]
        first = Progress(timeline.start, marks, y, book, zero, zero, zero, wanted, jnp.array(False))

        turn = jax.jit(self._turn)  # Traced once, for both loops.
        if self._leaps.apply():
            is_shared = members((self._schedule.policy, timeline.start, self._basis))
            is_shared = is_shared >= WIDE * members(self._basis)
            with_leaps = functools.partial(self._with_leaps, turn, tolerance / _ROUNDING / 4)
            first = jax.lax.cond(is_shared, with_leaps, lambda x: x, first)

        def turns(progress: Progress) -> Progress:
            return jax.lax.scan(_recomputed(lambda x, _: (turn(x), None)), progress, length=_BLOCK)[
                0
            ]

        end = _while_running(lambda x: _repeat(turns, x, math.ceil(self._dates / _BLOCK)), first)
        # Past a table's close its birthdays go on, but nobody is left.
        is_empty = end.running & (sum(map(jnp.abs, end.y[0])) == 0)
        error = _ROUNDING * (end.error + end.steps + 8)
        return end._replace(error=error, finished=end.finished | is_empty)

    def _with_leaps(self, turn: Turn, allowed: Array, first: Progress) -> Progress:
        """Enough turns for the dates other than birthdays, each with a leap if it ends on one."""
        leaps, clocks = self._leaps, self._schedule.timeline.clocks
        columns, birthday = leaps.columns(), leaps.birthday
        assert birthday is not None

        def turn_and_leap(old: Progress) -> Progress:
            new = turn(old)
            wanted = new.running & (new.marks[birthday] > old.marks[birthday])

            def leap(old: Progress) -> Progress:
                new = leaps.leap(columns, old, wanted, allowed)
                rings = [jnp.array(False)] * len(clocks)
                return new._replace(marks=self._catch_up(new.marks, new.time, rings, wanted))

            return jax.lax.cond(in_any_member(wanted), leap, lambda x: x, new)

        others = (x for i, x in enumerate(clocks) if i != birthday and i not in self._periodic)
        changes = sum(_most_dates(x, 0) for x in others) + len(self.equation.dated)
        return _repeat(turn_and_leap, first, 2 * int(changes) + 1)

    def _turn(self, old: Progress) -> Progress:
        timeline = self._schedule.timeline
        date, rings = timeline.next_date(old.marks, without=self._periodic)
        equation, now = self.equation, Moment(old.marks, old.time)
        (p, *waiting), integrals = equation.begin(now, old.y)
        unit = (jnp.ones(()), *(jnp.zeros(()) for _ in waiting))
        (growth, *claims), paid = equation.slope(now, unit)
        growth = stored(growth)
        moves = old.running & jnp.isfinite(growth)
        date = jnp.where(moves, date, old.time)
        rings, gap = [ring & moves for ring in rings], date - old.time

        interest, exposure = (
            equation.interest(now),
            p * gap * jnp.divide(*mean_growth(growth * gap)),
        )
        awaited = p * gap * jnp.divide(*mean_growth((growth + interest) * gap))
        waiting = [
            jnp.exp(-interest * gap) * (unpaid + rate * awaited)
            for unpaid, rate in zip(waiting, claims, strict=True)
        ]
        integrals = tuple(x + rate * exposure for x, rate in zip(integrals, paid, strict=True))
        y = (p * jnp.exp(growth * gap), *waiting), integrals

        marks = [x.advance(*a) for x, *a in zip(timeline.clocks, old.marks, rings, strict=True)]
        marks = self._catch_up(marks, date, rings, moves)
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

    def _catch_up(self, marks: Marks, date: Array, rings: list[Array], moves: Array) -> list[Any]:
        """Passes the instalments up to `date`. At a tie, the clocks' ranks decide."""
        timeline, marks = self._schedule.timeline, list(marks)
        order = timeline.order()
        for place in self._periodic:
            clock: Any = timeline.clocks[place]
            goes_later = sum(rings[other] for other in order[: order.index(place)]) > 0
            since, frequency = jax.lax.stop_gradient(date - clock.origin), clock.frequency
            ahead = jnp.where(goes_later, ceil(since, frequency), floor(since, frequency) + 1)
            marks[place] = jnp.where(moves, jnp.maximum(marks[place], ahead), marks[place])
        return marks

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
        (above, below), (over, under) = mean_growth(each * count), mean_growth(each)
        return size * jnp.exp(growth * wait) * count * (above * under) / (below * over)


def _while_running(turn: Turn, progress: Progress) -> Progress:
    return jax.lax.cond(in_any_member(progress.running), turn, lambda x: x, progress)


def _repeat(turn: Turn, first: Progress, most: int) -> Progress:
    body = _recomputed(lambda old, _: (_while_running(turn, old), None))
    return jax.lax.scan(body, first, length=most)[0]


def _most_dates(clock: Clock, years: float) -> float:
    if isinstance(clock, Every):
        return clock.until + 1 if isinstance(clock.until, int) else clock.frequency * years
    if isinstance(clock, Listed):
        return clock.dates.size
    return 1 if isinstance(clock, Once) else math.inf

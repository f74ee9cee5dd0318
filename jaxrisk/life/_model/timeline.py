"""The dates of a solve, passed one at a time, forward or backward.

Each calendar has a *mark*, which says how many of its dates have passed. What is in force
between two dates is decided from the marks, never by comparing times. So rounding moves nothing,
and tied dates, which are passed one by one with intervals of length zero between them, keep their
derivatives. That holds at the start too: a date that falls there is still ahead, so that every
derivative is taken from one side.
"""

import dataclasses
import math
from collections.abc import Callable, Container, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import clamp
from jaxrisk._core.functions import Function
from jaxrisk._numerics.breaks import Switches
from jaxrisk.life._model.calendars import (
    MARGIN,
    TIE,
    Breaks,
    Calendar,
    Every,
)

# The rank of a jump in an amount, so that certain deaths on a birthday get the new one.
BEFORE_BIRTHDAYS = 100

Marks = Sequence[Any]


def nudged(x: Array, target: Array) -> Array:
    """The value of `target`, which is within rounding of `x`, with the derivative of `x`."""
    return jax.lax.stop_gradient(target) + (x - jax.lax.stop_gradient(x))


MOST_EDGES = 128  # A function may jump at fewer durations than this.


def _inside(x: Array, low: Array, high: Array) -> Array:
    return nudged(x, clamp(x, low + MARGIN, high - MARGIN))


def _all_breaks(switches: Switches, end: Array) -> Array:
    """The breaks between zero and `end`, padded with infinity."""
    calendar = Breaks(switches, jnp.asarray(2 * TIE), end)

    def record(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        found, count, last = carry
        _, following = calendar._after(last)
        return found.at[count].set(following), count + 1, following

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[1] < MOST_EDGES) & jnp.isfinite(carry[2])

    first = jnp.full(MOST_EDGES, jnp.inf), jnp.zeros((), int), jnp.asarray(TIE, float)
    return jax.lax.while_loop(unfinished, record, first)[0]


class Sojourn(NamedTuple):
    """How long the present state has lasted, in a model where that matters.

    `passed` counts, for each of the timeline's `edges`, those that the duration has passed. Like
    the marks, it decides what is in force.
    """

    duration: Array
    passed: Sequence[Array]
    entered: Array
    entry_marks: Marks
    earlier: Array  # It began before the solve did, so that `entry_marks` do not apply.


class Moment(NamedTuple):
    """A point within a step. The two parts of its time stay apart, for precision near a pole."""

    marks: Marks
    start: Array
    elapsed: ArrayLike = 0.0
    sojourn: Sojourn | None = None
    reserve: Array | None = None  # Of the state that pays or is left.

    @property
    def time(self) -> Array:
        return self.start + self.elapsed


Coefficient = Callable[[Moment], Array]


@dataclasses.dataclass
class Timeline:
    """The calendars of one solve from `start` to `end`, gathered while its equation is built.

    A solve that keeps track of durations sets `longest`, the longest that can occur. Then `edges`
    gathers the durations at which something jumps, and `curves` gives the value and switches of
    each function that may also break along a curve in time and duration.
    """

    start: Array
    end: Array
    calendars: list[Calendar] = dataclasses.field(default_factory=list)
    ranks: list[float] = dataclasses.field(default_factory=list)
    follows_functions: bool = False
    has_poles: bool = False
    longest: Array | None = None
    edges: list[Array] = dataclasses.field(default_factory=list)
    curves: list[Callable[[Moment], tuple[Array, Array]]] = dataclasses.field(default_factory=list)
    _shared: dict[Hashable, int] = dataclasses.field(default_factory=dict)

    def add(self, calendar: Calendar, rank: float = math.inf, key: Hashable = None) -> int:
        """The calendar's place among the marks. Of tied dates, the lowest rank is passed first.

        Changes of a coefficient keep the default, so that none is read beyond the end.
        Clocks with the same `key` are the same calendar, and are kept once.
        """
        if key in self._shared:
            return self._shared[key]
        if key is not None:
            self._shared[key] = len(self.calendars)
        self.calendars.append(calendar)
        self.ranks.append(rank)
        return len(self.calendars) - 1

    def place_of(self, key: Hashable) -> int | None:
        return self._shared.get(key)

    def follow(self, field: Array | Function, origins: Sequence[ArrayLike] = (0.0,)) -> Coefficient:
        """A number, or a function of `origin + time` for each origin, with its jumps as dates."""
        if not isinstance(field, Function):
            return lambda _: field
        return self._follow(field, origins, False)

    def follow_reserve(self, field: Function) -> Coefficient:
        """A function of time and the reserve. Its jumps in time alone become dates."""
        return self._follow(field, [0.0], True)

    def _follow(
        self, field: Function, origins: Sequence[ArrayLike], by_reserve: bool
    ) -> Coefficient:
        function, self.follows_functions = field.traced(), True
        without = len(origins) if by_reserve else None

        def arguments(time: Array, reserve: Any = 0.0) -> list[Array]:
            return [time + origin for origin in origins] + [reserve] * by_reserve

        def switches(time: Array) -> Array:
            parts = [function.switches(i, *arguments(time), without=without) for i in jumping]
            return jnp.concatenate(parts)

        jumping = [i for i in range(len(origins)) if function.has_switches(i, without)]
        if not jumping:
            return lambda now: function.at(*arguments(now.time, now.reserve))
        place = self.add(Breaks(switches, self.start, self.end), BEFORE_BIRTHDAYS)

        def value(now: Moment) -> Array:
            piece = now.marks[place]
            middle = _inside(jnp.add(*(clamp(x, self.start, self.end) for x in piece)) / 2, *piece)
            at = arguments(_inside(now.time, *piece), now.reserve)
            return function.within_piece(arguments(middle)[: len(origins)], *at)

        return value

    def add_edges(self, edges: Array) -> int:
        """The place of these increasing durations in `Sojourn.passed`."""
        if self.longest is None:
            raise ValueError("This is solved only for models that do not depend on duration.")
        self.edges.append(jnp.atleast_1d(edges))
        return len(self.edges) - 1

    def follow_sojourn(self, field: Function, origin: Array) -> Coefficient:
        """A function of (`origin` + time, duration).

        Its jumps at a fixed time, duration or time of entry become dates and edges.
        """
        function, self.follows_functions = field.traced(), True
        edges = jnp.zeros(0)
        if function.has_switches(1) and self.longest is not None:
            # No round number, where the function may also jump with the time of entry.
            entry = jax.lax.stop_gradient(origin + self.start + 1e-3 / np.pi)
            edges = _all_breaks(lambda u: function.switches(1, entry + u, u), self.longest)
        place, calendar = self.add_edges(edges), None
        bounds = jnp.pad(edges, 1, constant_values=(-np.inf, np.inf))
        if function.has_switches(0):
            breaks = Breaks(lambda t: function.switches(0, origin + t, 0.0), self.start, self.end)
            calendar = self.add(breaks)

        def arguments(now: Moment) -> tuple[Array, Array]:
            sojourn = now.sojourn
            assert sojourn is not None
            passed = sojourn.passed[place]
            duration = _inside(sojourn.duration, bounds[passed], bounds[passed + 1])
            if calendar is None:
                return origin + now.time, duration
            entered = _inside(sojourn.entered, *sojourn.entry_marks[calendar])
            entered = jnp.where(sojourn.earlier, sojourn.entered + MARGIN, entered)
            time = _inside(nudged(now.time, entered + duration), *now.marks[calendar])
            return origin + time, duration

        def value(now: Moment) -> Array:
            return function(*arguments(now))

        if calendar is not None and edges.size:
            self.curves.append(lambda now: (value(now), function.switches(1, *arguments(now))))
        return value

    def order(self) -> list[int]:
        """The calendars' places, in the order in which tied dates are passed."""
        return sorted(range(len(self.calendars)), key=self.ranks.__getitem__)

    def most_dates(self, years: float, without: Container[int] = ()) -> float:
        return sum(x.most(years) for place, x in enumerate(self.calendars) if place not in without)

    def first_marks(self) -> list[Any]:
        return [calendar.first() for calendar in self.calendars]

    def marks_after(self, place: int, time: Array) -> list[Any]:
        """The marks as the source in `place` passes its date at `time`."""
        passed = self.order()[: self.order().index(place) + 1]
        return [x.mark_at(time, other in passed) for other, x in enumerate(self.calendars)]

    def marks_around(self, time: Array) -> list[Any]:
        """For reading coefficients at `time`, with no search. At a date they are the old ones."""
        time = jnp.maximum(jax.lax.stop_gradient(time), self.start + 2 * TIE)
        near = time - 3 * TIE, time + MARGIN
        return [near if isinstance(x, Breaks) else x.mark_at(time, False) for x in self.calendars]

    def next_date(self, marks: Marks, without: Container[int] = ()) -> tuple[Array, list[Array]]:
        """The next date, and for each source whether it is the one that is due then."""
        dates = [calendar.date(mark) for calendar, mark in zip(self.calendars, marks, strict=True)]
        return _earliest(dates, [place for place in self.order() if place not in without])

    def previous_date(self, marks: Marks) -> tuple[Array, list[Array]]:
        """The last date passed and its source; or else the start, where none is due."""
        dates = [
            -calendar.previous(mark) for calendar, mark in zip(self.calendars, marks, strict=True)
        ]
        date, due = _earliest(dates, self.order()[::-1])
        return jnp.where(date < jnp.inf, -date, self.start), [x & (date < jnp.inf) for x in due]

    def past_birthdays(self, marks: Marks, is_wanted: Array) -> tuple[list[Any], list[Array]]:
        """With the years of tables that begin at the start passed; and the dates of those.

        Such a date is otherwise still ahead, for the sake of derivatives from the left. At a
        table's first age there is nothing to the left.
        """
        marks, dates = list(marks), []
        for place, calendar in enumerate(self.calendars):
            if isinstance(calendar, Every) and self.ranks[place] == math.inf:
                is_due = is_wanted & ((date := calendar.date(marks[place])) <= self.start + TIE)
                marks[place] = calendar.advance(marks[place], is_due)
                dates.append(jnp.where(is_due, date, 0.0))
        return marks, dates

    def advance(self, marks: Marks, due: Sequence[Array]) -> list[Any]:
        return [x.advance(*rest) for x, *rest in zip(self.calendars, marks, due, strict=True)]

    def retreat(self, marks: Marks, due: Sequence[Array]) -> list[Any]:
        return [x.retreat(*rest) for x, *rest in zip(self.calendars, marks, due, strict=True)]


def _earliest(dates: list[Array], order: list[int]) -> tuple[Array, list[Array]]:
    date, chosen = dates[order[0]], jnp.asarray(order[0])
    for place in order[1:]:
        earlier = dates[place] < date - TIE
        date, chosen = jnp.where(earlier, dates[place], date), jnp.where(earlier, place, chosen)
    return date, [jnp.asarray(chosen == place) for place in range(len(dates))]

"""Sources of dates, read one date at a time.

A clock's *mark* says how far it has run. What is in force between two dates is decided from the
marks, never by comparing times. So rounding moves nothing, and tied dates, which are passed one
by one with steps of length zero between them, keep their derivatives. That holds at the start
too: a date that falls there is still ahead, so that every derivative is taken from one side.
"""

import dataclasses
import math
from collections.abc import Callable, Container, Hashable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import clamp
from jaxrisk._core.functions import Function
from jaxrisk._jax.tracers import in_any_member
from jaxrisk._numerics.breaks import Switches, find_breaks

TIE = 1e-10  # Dates closer than this are one date. In years, it is three milliseconds.

Marks = Sequence[Any]


def floor(x: ArrayLike, unit: float = 1.0) -> Array:
    """The number of whole steps of 1/`unit` in `x`, forgiving rounding."""
    return jnp.floor((x + TIE) * unit)


def ceil(x: ArrayLike, unit: float = 1.0) -> Array:
    return jnp.ceil((x - TIE) * unit)


def nudged(x: Array, target: Array) -> Array:
    """The value of `target`, which is within rounding of `x`, with the derivative of `x`."""
    return jax.lax.stop_gradient(target) + (x - jax.lax.stop_gradient(x))


class Clock(Protocol):
    def first(self) -> Any:
        """The mark at the start."""

    def date(self, mark: Any) -> Array:
        """The next date, or infinity."""
        ...

    def advance(self, mark: Any, rings: Array) -> Any:
        """The mark after the next date if `rings`, and otherwise the same mark."""


class Once(NamedTuple):
    """One date. The mark says whether it has passed."""

    at: Array
    passed: ArrayLike = False

    def first(self) -> Array:
        return jnp.asarray(self.passed)

    def date(self, mark: Array) -> Array:
        return jnp.where(mark, jnp.inf, self.at)

    def advance(self, mark: Array, rings: Array) -> Array:
        return mark | rings


class Every(NamedTuple):
    """The dates `origin + k / frequency`, from k = `since` to `until`. The mark is the next k."""

    origin: ArrayLike
    frequency: int
    since: Array
    until: ArrayLike = np.inf

    def first(self) -> Array:
        return jax.lax.stop_gradient(self.since)

    def date(self, mark: Array) -> Array:
        return jnp.where(mark > self.until, jnp.inf, self.origin + mark / self.frequency)

    def advance(self, mark: Array, rings: Array) -> Array:
        return jnp.where(rings, mark + 1, mark)


class Listed(NamedTuple):
    """Those of the increasing `dates` from `start` on. The mark is the next one's index."""

    dates: Array
    start: Array

    def first(self) -> Array:
        return jnp.sum(self.dates < self.start - TIE)

    def date(self, mark: Array) -> Array:
        return jnp.append(self.dates, jnp.inf)[mark]

    def advance(self, mark: Array, rings: Array) -> Array:
        return mark + rings


class Breaks(NamedTuple):
    """The times at which a function jumps or bends. The mark is the last and the next."""

    switches: Switches
    start: Array
    end: Array

    def first(self) -> tuple[Array, Array]:
        return self._after(self.start - TIE)

    def date(self, mark: tuple[Array, Array]) -> Array:
        return mark[1]

    def advance(self, mark: tuple[Array, Array], rings: Array) -> tuple[Array, Array]:
        def search() -> tuple[Array, Array]:
            last, following = self._after(jnp.where(rings, mark[1], self.start))
            return jnp.where(rings, last, mark[0]), jnp.where(rings, following, mark[1])

        return jax.lax.cond(in_any_member(rings), search, lambda: mark)

    def _after(self, time: Array) -> tuple[Array, Array]:
        # The grid is finest nearby, where a function with many breaks has its next one.
        time = jax.lax.stop_gradient(time)
        span = jnp.maximum(self.end - time, 0) + 2 * TIE
        grid = time + _MARGIN + span * np.linspace(0, 1, 256) ** 2
        return time, find_breaks(self.switches, grid, 1)[0]


_MARGIN = 1e-11  # How far inside its piece a function is read, at the piece's ends.
MOST_EDGES = 128  # A function may jump at fewer durations than this.


def _inside(x: Array, low: Array, high: Array) -> Array:
    return nudged(x, clamp(x, low + _MARGIN, high - _MARGIN))


def _all_breaks(switches: Switches, end: Array) -> Array:
    """The breaks between zero and `end`, padded with infinity."""
    clock = Breaks(switches, jnp.asarray(2 * TIE), end)

    def record(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        found, count, last = carry
        _, following = clock._after(last)
        return found.at[count].set(following), count + 1, following

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[1] < MOST_EDGES) & jnp.isfinite(carry[2])

    first = jnp.full(MOST_EDGES, jnp.inf), jnp.zeros((), int), jnp.asarray(TIE, float)
    return jax.lax.while_loop(unfinished, record, first)[0]


class Stay(NamedTuple):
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
    stay: Stay | None = None

    @property
    def time(self) -> Array:
        return self.start + self.elapsed


Coefficient = Callable[[Moment], Array]


@dataclasses.dataclass
class Timeline:
    """The clocks of one solve from `start` to `end`, gathered while its equation is built.

    A solve that keeps track of durations sets `longest`, the longest that can occur. Then `edges`
    gathers the durations at which something jumps, and `curves` gives the value and switches of
    each function that may also break along a curve in time and duration.
    """

    start: Array
    end: Array
    clocks: list[Clock] = dataclasses.field(default_factory=list)
    ranks: list[float] = dataclasses.field(default_factory=list)
    follows_functions: bool = False
    longest: Array | None = None
    edges: list[Array] = dataclasses.field(default_factory=list)
    curves: list[Callable[[Moment], tuple[Array, Array]]] = dataclasses.field(default_factory=list)
    _shared: dict[Hashable, int] = dataclasses.field(default_factory=dict)

    def add(self, clock: Clock, rank: float = math.inf, key: Hashable = None) -> int:
        """The clock's place among the marks. Of tied dates, the lowest rank is passed first.

        Changes of a coefficient keep the default, so that none is read beyond the end.
        Clocks with the same `key` are the same clock, and are kept once.
        """
        if key in self._shared:
            return self._shared[key]
        if key is not None:
            self._shared[key] = len(self.clocks)
        self.clocks.append(clock)
        self.ranks.append(rank)
        return len(self.clocks) - 1

    def place_of(self, key: Hashable) -> int | None:
        return self._shared.get(key)

    def follow(self, field: Array | Function, origins: Sequence[ArrayLike] = (0.0,)) -> Coefficient:
        """A number, or a function of `origin + time` for each origin, with its jumps as dates."""
        if not isinstance(field, Function):
            return lambda _: field
        function, self.follows_functions = field.traced(), True

        def arguments(time: Array) -> list[Array]:
            return [time + origin for origin in origins]

        def switches(time: Array) -> Array:
            return jnp.concatenate([function.switches(i, *arguments(time)) for i in jumping])

        jumping = [i for i in range(len(origins)) if function.has_switches(i)]
        if not jumping:
            return lambda now: function(*arguments(now.time))
        place = self.add(Breaks(switches, self.start, self.end))

        def value(now: Moment) -> Array:
            return function(*arguments(_inside(now.time, *now.marks[place])))

        return value

    def add_edges(self, edges: Array) -> int:
        """The place of these increasing durations in `Stay.passed`."""
        if self.longest is None:
            raise ValueError("This is solved only for models that do not depend on duration.")
        self.edges.append(jnp.atleast_1d(edges))
        return len(self.edges) - 1

    def follow_stay(self, field: Function, origin: Array) -> Coefficient:
        """A function of (`origin` + time, duration).

        Its jumps at a fixed time, duration or time of entry become dates and edges.
        """
        function, self.follows_functions = field.traced(), True
        edges = jnp.zeros(0)
        if function.has_switches(1) and self.longest is not None:
            # No round number, where the function may also jump with the time of entry.
            entry = jax.lax.stop_gradient(origin + self.start + 1e-3 / np.pi)
            edges = _all_breaks(lambda u: function.switches(1, entry + u, u), self.longest)
        place, clock = self.add_edges(edges), None
        bounds = jnp.pad(edges, 1, constant_values=(-np.inf, np.inf))
        if function.has_switches(0):
            breaks = Breaks(lambda t: function.switches(0, origin + t, 0.0), self.start, self.end)
            clock = self.add(breaks)

        def arguments(now: Moment) -> tuple[Array, Array]:
            stay = now.stay
            assert stay is not None
            passed = stay.passed[place]
            duration = _inside(stay.duration, bounds[passed], bounds[passed + 1])
            if clock is None:
                return origin + now.time, duration
            entered = _inside(stay.entered, *stay.entry_marks[clock])
            entered = jnp.where(stay.earlier, stay.entered + _MARGIN, entered)
            time = _inside(nudged(now.time, entered + duration), *now.marks[clock])
            return origin + time, duration

        def value(now: Moment) -> Array:
            return function(*arguments(now))

        if clock is not None and edges.size:
            self.curves.append(lambda now: (value(now), function.switches(1, *arguments(now))))
        return value

    def order(self) -> list[int]:
        """The clocks' places, in the order in which tied dates are passed."""
        return sorted(range(len(self.clocks)), key=self.ranks.__getitem__)

    def next_date(self, marks: Marks, without: Container[int] = ()) -> tuple[Array, list[Array]]:
        """The next date, and for each clock whether it is the one that rings then."""
        dates = [clock.date(mark) for clock, mark in zip(self.clocks, marks, strict=True)]
        order = [place for place in self.order() if place not in without]
        date, chosen = dates[order[0]], jnp.asarray(order[0])
        for place in order[1:]:
            earlier = dates[place] < date - TIE
            date, chosen = jnp.where(earlier, dates[place], date), jnp.where(earlier, place, chosen)
        return date, [jnp.asarray(chosen == place) for place in range(len(dates))]

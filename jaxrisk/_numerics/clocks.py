"""Sources of dates, read one date at a time.

A clock's *mark* says how far it has run. What is in force between two dates is decided from the
marks, never by comparing times. So rounding moves nothing, and tied dates, which are passed one
by one with steps of length zero between them, keep their derivatives. That holds at the start
too: a date that falls there is still ahead, so that every derivative is taken from one side.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Protocol

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrisk._numerics.arrays import clamp
from jaxrisk._numerics.breaks import Switches, find_breaks
from jaxrisk._numerics.functions import Function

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

        return jax.lax.cond(eqxi.unvmap_any(rings), search, lambda: mark)

    def _after(self, time: Array) -> tuple[Array, Array]:
        # The grid is finest nearby, where a function with many breaks has its next one.
        time = jax.lax.stop_gradient(time)
        span = jnp.maximum(self.end - time, 0) + 2 * TIE
        grid = time + _MARGIN + span * np.linspace(0, 1, 256) ** 2
        return time, find_breaks(self.switches, grid, 1)[0]


_MARGIN = 1e-11  # How far inside its piece a function is read, at the piece's ends.


class Moment(NamedTuple):
    """A point within a step. The two parts of its time stay apart, for precision near a pole."""

    marks: Marks
    start: Array
    elapsed: ArrayLike = 0.0

    @property
    def time(self) -> Array:
        return self.start + self.elapsed


Coefficient = Callable[[Moment], Array]


@dataclasses.dataclass
class Timeline:
    """The clocks of one solve from `start` to `end`, gathered while its equation is built."""

    start: Array
    end: Array
    clocks: list[Clock] = dataclasses.field(default_factory=list)
    ranks: list[float] = dataclasses.field(default_factory=list)
    follows_functions: bool = False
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
            last, following = now.marks[place]
            inside = clamp(now.time, last + _MARGIN, following - _MARGIN)
            return function(*arguments(nudged(now.time, inside)))

        return value

    def next_date(self, marks: Marks) -> tuple[Array, list[Array]]:
        """The next date, and for each clock whether it is the one that rings then."""
        dates = [clock.date(mark) for clock, mark in zip(self.clocks, marks, strict=True)]
        order = sorted(range(len(dates)), key=self.ranks.__getitem__)
        date, chosen = dates[order[0]], jnp.asarray(order[0])
        for place in order[1:]:
            earlier = dates[place] < date - TIE
            date, chosen = jnp.where(earlier, dates[place], date), jnp.where(earlier, place, chosen)
        return date, [jnp.asarray(chosen == place) for place in range(len(dates))]

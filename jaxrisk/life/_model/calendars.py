"""Calendars: the sources of dates, such as one date, instalments, or a function's jumps.

A calendar's *mark* says how many of its dates have passed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import either
from jaxrisk._jax.tracers import in_any_member
from jaxrisk._numerics.breaks import Switches, find_breaks

TIE = 1e-10  # Dates closer than this are one date. In years, it is three milliseconds.
MARGIN = 1e-11  # How far inside its piece a function is read, at the piece's ends.


def floor(x: ArrayLike, unit: float = 1.0) -> Array:
    """The number of whole steps of 1/`unit` in `x`, forgiving rounding."""
    return jnp.floor((x + TIE) * unit)


def ceil(x: ArrayLike, unit: float = 1.0) -> Array:
    return jnp.ceil((x - TIE) * unit)


class Calendar(Protocol):
    """A source of increasing dates."""

    def first(self) -> Any:
        """The mark at the start."""

    def mark_at(self, time: Array, is_inclusive: bool) -> Any:
        """The mark at `time`. A date on it has passed if it `is_inclusive`."""

    def date(self, mark: Any) -> Array:
        """The next date, or infinity."""
        ...

    def previous(self, mark: Any) -> Array:
        """The last date passed since the start, or minus infinity."""
        ...

    def advance(self, mark: Any, is_due: Array) -> Any:
        """The mark after the next date if it `is_due`, and otherwise the same mark."""

    def retreat(self, mark: Any, is_due: Array) -> Any:
        """The mark before the previous date if it `is_due`, and otherwise the same mark."""

    def most(self, years: float) -> float:
        """A bound on the number of dates in so many years."""
        ...


def _lean(time: Array, is_inclusive: bool) -> Array:
    return jax.lax.stop_gradient(time) + (TIE if is_inclusive else -TIE)


class Once(NamedTuple):
    """One date. The mark says whether it has passed."""

    at: Array
    passed: ArrayLike = False

    def first(self) -> Array:
        return jnp.asarray(self.passed)

    def mark_at(self, time: Array, is_inclusive: bool) -> Array:
        return self.first() | (self.at < _lean(time, is_inclusive))

    def date(self, mark: Array) -> Array:
        return jnp.where(mark, jnp.inf, self.at)

    def previous(self, mark: Array) -> Array:
        return jnp.where(mark & ~self.first(), self.at, -jnp.inf)

    def advance(self, mark: Array, is_due: Array) -> Array:
        return mark | is_due

    def retreat(self, mark: Array, is_due: Array) -> Array:
        return mark & ~is_due

    def most(self, years: float) -> float:
        return 1


class Every(NamedTuple):
    """The dates `origin + k / frequency`, from k = `since` to `until`. The mark is the next k."""

    origin: ArrayLike
    frequency: int
    since: Array
    until: ArrayLike = np.inf

    def first(self) -> Array:
        return jax.lax.stop_gradient(self.since)

    def mark_at(self, time: Array, is_inclusive: bool) -> Array:
        ahead = jnp.ceil((_lean(time, is_inclusive) - self.origin) * self.frequency)
        return jax.lax.stop_gradient(jnp.maximum(jnp.minimum(ahead, self.until + 1), self.since))

    def date(self, mark: Array) -> Array:
        return jnp.where(mark > self.until, jnp.inf, self._numbered(mark))

    def previous(self, mark: Array) -> Array:
        return jnp.where(mark > self.since, self._numbered(mark - 1), -jnp.inf)

    def advance(self, mark: Array, is_due: Array) -> Array:
        return jnp.where(is_due, mark + 1, mark)

    def retreat(self, mark: Array, is_due: Array) -> Array:
        return jnp.where(is_due, mark - 1, mark)

    def most(self, years: float) -> float:
        return self.until + 1 if isinstance(self.until, int) else self.frequency * years

    def _numbered(self, number: Array) -> Array:
        return jax.lax.stop_gradient(number) / self.frequency + self.origin


class Listed(NamedTuple):
    """Those of the increasing `dates` from `start` on. The mark is the next one's index."""

    dates: Array
    start: Array

    def first(self) -> Array:
        return jnp.sum(self.dates < self.start - TIE)

    def mark_at(self, time: Array, is_inclusive: bool) -> Array:
        return jnp.maximum(jnp.sum(self.dates < _lean(time, is_inclusive)), self.first())

    def date(self, mark: Array) -> Array:
        return jnp.append(self.dates, jnp.inf)[mark]

    def previous(self, mark: Array) -> Array:
        date = jnp.append(-jnp.inf, self.dates)[mark]
        return jnp.where(date < self.start - TIE, -jnp.inf, date)

    def advance(self, mark: Array, is_due: Array) -> Array:
        return mark + is_due

    def retreat(self, mark: Array, is_due: Array) -> Array:
        return mark - is_due

    def most(self, years: float) -> float:
        return self.dates.size


class Breaks(NamedTuple):
    """The times at which a function jumps or bends. The mark is the previous and the next."""

    switches: Switches
    start: Array
    end: Array

    def first(self) -> tuple[Array, Array]:
        return self._after(self.start - TIE)

    def mark_at(self, time: Array, is_inclusive: bool) -> tuple[Array, Array]:
        return self._before(_lean(time, is_inclusive))

    def date(self, mark: tuple[Array, Array]) -> Array:
        return mark[1]

    def previous(self, mark: tuple[Array, Array]) -> Array:
        return mark[0]

    def advance(self, mark: tuple[Array, Array], is_due: Array) -> tuple[Array, Array]:
        return self._moved(self._after, mark[1], mark, is_due)

    def retreat(self, mark: tuple[Array, Array], is_due: Array) -> tuple[Array, Array]:
        return self._moved(self._before, mark[0], mark, is_due)

    def most(self, years: float) -> float:
        return years  # A guess: the search has no bound.

    def _moved(self, search: Callable[..., Any], time: Array, mark: Any, is_due: Array) -> Any:
        def moved() -> Any:
            return either(is_due, search(jnp.where(is_due, time, self.start)), mark)

        return jax.lax.cond(in_any_member(is_due), moved, lambda: mark)

    def _after(self, time: Array) -> tuple[Array, Array]:
        time = jax.lax.stop_gradient(time)
        return time, _first_break(self.switches, time, self.end + TIE)

    def _before(self, time: Array) -> tuple[Array, Array]:
        time = jax.lax.stop_gradient(time)
        return -_first_break(lambda x: self.switches(-x), -time, TIE - self.start), time


def _first_break(switches: Switches, since: Array, until: Array) -> Array:
    # The grid is finest nearby, where a function with many breaks has its next one.
    span = jnp.maximum(until - since, TIE)
    return find_breaks(switches, since + MARGIN + span * np.linspace(0, 1, 256) ** 2, 1)[0]

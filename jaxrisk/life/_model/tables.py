"""Life tables, ultimate or select, as intensities."""

from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._core.arrays import as_float
from jaxrisk._core.checks import Check
from jaxrisk.life._model.calendars import TIE, Every, ceil, floor
from jaxrisk.life._model.intensities import BIRTHDAY, AbstractIntensity, Hazard, Insured
from jaxrisk.life._model.timeline import Moment, Timeline

Fractional = Literal["constant_force", "uniform_deaths"]
_Lookup = Callable[[Moment], tuple[Array, Array]]  # The cell in force, and when its year began.

_CLOSED = -1.0  # In place of an infinite force.
_LAST_SURVIVORS = 1e-14  # Under uniform deaths a q of one has a pole, which this rounds off.


class LifeTable(AbstractIntensity):
    """The probabilities `q` of leaving within a year, at consecutive whole `ages`.

    Within a year the force is `-log(1 - q)`, or `q / (1 - s q)` after a fraction `s` of it if
    `fractional` is "uniform_deaths". A q of one closes the table, and a policy may run past it.

    `select[i, k]` is the q in policy year `k` (from 0) of a life whose age last birthday at issue
    is `select_ages[i]`. After the last column `q` applies, at the attained age. NaN marks an empty
    cell, in either; a policy that needs one is refused. So is an age at issue above the last of
    `select_ages`, unless `past_select` is "ultimate": then `q` applies from issue.

    >>> table = LifeTable(ages=[60, 61, 62], q=[0.01, 0.02, 1.0])
    >>> print(f"{table(61.5):.6f}")
    0.020203
    """

    ages: Float[Array, " age"]
    q: Float[Array, " age"]
    select_ages: Float[Array, " issue"] | None
    select: Float[Array, "issue year"] | None
    fractional: Fractional = eqx.field(static=True)
    past_select: Literal["refuse", "ultimate"] = eqx.field(static=True)

    def __init__(
        self,
        *,
        ages: Any,
        q: Any,
        select_ages: Any = None,
        select: Any = None,
        fractional: Fractional = "constant_force",
        past_select: Literal["refuse", "ultimate"] = "refuse",
    ) -> None:
        if past_select not in ("refuse", "ultimate"):
            raise ValueError(f'past_select is {past_select!r}; give "refuse" or "ultimate".')
        self.past_select = past_select
        if fractional not in ("constant_force", "uniform_deaths"):
            raise ValueError(
                f'fractional is {fractional!r}; give "constant_force" or "uniform_deaths".'
            )
        self.ages, self.q, self.fractional = as_float(ages, "ages"), as_float(q, "q"), fractional
        if self.ages.ndim != 1 or self.ages.size == 0 or self.q.shape != self.ages.shape:
            raise ValueError(
                f"A LifeTable needs one q for each age, but ages has shape {self.ages.shape} "
                f"and q has shape {self.q.shape}."
            )
        if (select is None) != (select_ages is None):
            raise ValueError("A select table needs both select_ages= and select=.")
        if select is None:
            self.select_ages = self.select = None
            return
        issue, rows = as_float(select_ages, "select_ages"), as_float(select, "select")
        if rows.ndim != 2 or rows.size == 0 or rows.shape[:1] != issue.shape:
            raise ValueError(
                "select needs a row for each of select_ages and a column for each policy year, "
                f"but their shapes are {rows.shape} and {issue.shape}."
            )
        self.select_ages, self.select = issue, rows

    def __call__(self, age: ArrayLike) -> Array:
        """The ultimate force at `age`, or NaN outside the table."""
        if self.select is not None:
            raise ValueError(
                "A select table depends on the age at issue, not on age alone. "
                "Give it to the Basis itself, or change it with Scaled or Shifted."
            )
        whole = floor(age)
        q = _cell(self.q, whole - self.ages[0])
        if self.fractional == "constant_force":
            return -jnp.log1p(-q)
        return q / (1 - (age - whole) * q)

    def _hazard(self, insured: Insured, timeline: Timeline) -> Hazard:
        age, start, end = insured.age, insured.start, insured.end
        birthdays = Every(-age, 1, ceil(age + start))
        birthday = timeline.add(birthdays, key=None if insured.shifted else BIRTHDAY)
        ultimate = self._cells(self.q)
        timeline.has_poles |= self.fractional == "uniform_deaths"

        def at_age(now: Moment) -> tuple[Array, Array]:
            whole = now.marks[birthday] - 1
            return _cell(ultimate, whole - self.ages[0], _CLOSED), whole - age

        lookup = at_age if self.select is None else self._selected(at_age, age, timeline)

        def read(now: Moment) -> tuple[Array, Array]:
            """The cell in force, and how much of its year had passed when the step began."""
            cell, began = lookup(now)
            # The year that ends at the start is read only for derivatives, and closes nothing.
            absent = (cell == _CLOSED) & (began + 1 <= start + TIE)
            return jnp.where(absent, jnp.nan, cell), now.start - began

        def force(now: Moment) -> Array:
            cell, passed = read(now)
            cell = jnp.where(cell == _CLOSED, 0.0, cell)
            if self.fractional == "constant_force":
                return cell
            alive = (1 - cell * passed) - cell * now.elapsed
            return cell / jnp.where(alive > 100 * _LAST_SURVIVORS, alive, _LAST_SURVIVORS)

        last, closes = _first_gap(jnp.nan_to_num(self.q), floor(age + start) - self.ages[0])
        closes &= self.ages[0] + last < age + end - TIE
        closing = jnp.where(closes, _cell(self.q, last), 0.0)
        if self.select is not None:
            row, year = self.select[self._row(age)], jnp.arange(self.select.shape[1])
            closing += jnp.sum(
                jnp.where((row == 1) & (year < jnp.minimum(end - TIE, self._period(age))), row, 0.0)
            )
        return Hazard(force, lambda now: read(now)[0] == _CLOSED, closing)

    def _selected(self, ultimate: _Lookup, age: Array, timeline: Timeline) -> _Lookup:
        assert self.select is not None
        period, cells = self.select.shape[1], self._cells(self.select).ravel()
        years = Every(0.0, 1, jnp.maximum(ceil(timeline.start), 1), period)
        anniversary, offset = timeline.add(years, key=("select", period)), self._row(age) * period

        def lookup(now: Moment) -> tuple[Array, Array]:
            (cell, began), year = ultimate(now), now.marks[anniversary] - 1
            early = year < self._period(age)
            return jnp.where(early, _cell(cells, offset + year), cell), jnp.where(
                early, year, began
            )

        return lookup

    def _cells(self, q: Array) -> Array:
        """What a step reads: the force, or q under uniform deaths. Empty cells count as closed."""
        open_ = q < 1
        safe = jnp.where(open_, q, 0.0)
        if self.fractional == "constant_force":
            return jnp.where(open_, -jnp.log1p(-safe), _CLOSED)
        return jnp.where(open_, safe, jnp.where(q == 1, 1.0, _CLOSED))

    def _period(self, age: Array) -> Array:
        """The years of selection, for this age at issue."""
        assert self.select is not None
        assert self.select_ages is not None
        is_past = (self.past_select == "ultimate") & (floor(age) > self.select_ages[-1])
        return jnp.where(is_past, 0, self.select.shape[1])

    def _row(self, age: Array) -> Array:
        assert self.select_ages is not None
        return _index(floor(age) - self.select_ages[0], self.select_ages.size)

    def _checks(self, name: str, insured: Insured) -> list[Check]:
        age, start, end = insured.age, insured.start, insured.end
        checks = _table_checks(name, "ages", self.ages, "q", self.q)
        needed = (end > start + TIE) & insured.is_met
        if self.select is not None:
            assert self.select_ages is not None
            issue, period = self.select_ages, self._period(age)
            checks += _table_checks(name, "select_ages", issue, "select", self.select)
            selected = needed & (floor(start) < period)
            listed = (floor(age) >= issue[0]) & (floor(age) <= issue[-1])
            message = f"The age at issue is {{0}}, but {name} selects only at ages {{1}} to {{2}}. "
            message += 'For an older life, past_select="ultimate" takes the ultimate rates.'
            checks.append(Check(~selected | listed, message, (age, issue[0], issue[-1])))
            last = jnp.minimum(ceil(end), period) - 1
            year, closed = _first_gap(self.select[self._row(age)], floor(start))
            message = f"{name} has no select q for age {{0}} at issue in policy year {{1}}."
            filled = ~selected | closed | (year > last)
            checks.append(Check(filled, message, (floor(age), year + 1)))
            needed &= (end > period + TIE) & ~(selected & closed)
            start = jnp.maximum(start, period)
        gap, closed = _first_gap(self.q, floor(age + start) - self.ages[0])
        missing = self.ages[0] + gap
        message = (
            f"The policy needs {name} at age {{0}}, which its table (ages {{1}} to {{2}}) lacks. "
            "Change the age or the term, or extend the table."
        )
        covered = ~needed | closed | (missing >= ceil(age + end))
        return [*checks, Check(covered, message, (missing, self.ages[0], self.ages[-1]))]


def _index(position: Array, size: int) -> Array:
    return jnp.clip(position.astype(jnp.int32), 0, size - 1)


def _cell(values: Array, position: Array, outside: float = jnp.nan) -> Array:
    inside = (position >= 0) & (position < values.size)
    return jnp.where(
        inside,
        values.at[_index(position, values.size)].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        ),
        outside,
    )


def _first_gap(q: Array, position: Array) -> tuple[Array, Array]:
    """The first place from `position` on with no q or a q of one, and whether it is the latter."""
    places = jnp.where(q < 1, q.size, jnp.arange(q.size)).astype(float)
    gap = _cell(jax.lax.cummin(places, reverse=True), position)
    gap = jnp.where(jnp.isnan(gap), position, gap)
    return gap, _cell(q, gap) == 1


def _table_checks(name: str, ages_name: str, ages: Array, q_name: str, q: Array) -> list[Check]:
    if ages.ndim != 1:
        raise ValueError(f"{name} is a batch of tables. Use jax.vmap to solve for several.")
    expected = jnp.round(ages[0]) + jnp.arange(ages.size)
    by_age = ages.reshape(ages.shape + (1,) * (q.ndim - 1))
    return [
        Check(
            ages == expected,
            f"{ages_name} of {name} has {{0}} where {{1}} belongs; give consecutive whole ages.",
            (ages, expected),
        ),
        Check(
            jnp.isnan(q) | ((q >= 0) & (q <= 1)),
            f"{q_name} of {name} is {{0}} at age {{1}}; give a probability from 0 to 1.",
            (q, by_age),
        ),
    ]

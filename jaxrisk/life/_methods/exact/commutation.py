"""Many whole years of age at once, from commutation columns.

With flat interest, what a year of age pays depends on that age alone, so many years are the
difference of two rows of a table of sums. Instalments also depend on how long after the birthday
they fall, which a short power series carries. The table repays its cost when many policies share
it. The columns only ever replace exact steps, and are left out if they would lose too many digits.
"""

import functools
import math
from collections.abc import Container
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrisk._numerics.time.exponential import mean_growth
from jaxrisk.life._equations.terms import Terms
from jaxrisk.life._methods.plain.dates import Progress
from jaxrisk.life._model.basis import Basis
from jaxrisk.life._model.calendars import TIE, Every, ceil
from jaxrisk.life._model.intensities import BIRTHDAY, Insured, hazard
from jaxrisk.life._model.interest import Interest
from jaxrisk.life._model.timeline import Moment, Timeline

_AGES = 150
_TERMS, _RADIUS = 10, 1 / 8  # Within this radius, so many terms of exp are exact to rounding.
_MOST_CANCELLED = 1e4


class Columns(NamedTuple):
    """Each sum runs from its age up to the next `barrier`, for one life of that age."""

    barrier: Int[Array, " age"]  # The next year that the columns cannot span.
    logs: Float[Array, " age"]  # Of the discounted probability.
    continuous: list[Float[Array, " age"]]
    instalments: dict[int, list[Float[Array, " age"]]]  # By frequency, a series in the lag.


class Commutation:
    def __init__(self, terms: Terms, basis: Basis, periodic: Container[int]) -> None:
        timeline = terms.schedule.timeline
        self._terms, self._timeline, self._basis = terms, timeline, basis
        self.birthday = timeline.place_of(BIRTHDAY)
        self._others = [
            place
            for place in range(len(timeline.calendars))
            if place != self.birthday and place not in periodic
        ]
        self._annuities = {k: due for k, (_, due) in terms.dated.items() if due.numbers}

    def apply(self) -> bool:
        """Whether the birthdays are the only dates, but for instalments, that go on for ever."""
        if self.birthday is None or not isinstance(self._basis.interest, Interest):
            return False
        others = (self._timeline.calendars[place] for place in self._others)
        endless = any(isinstance(x, Every) and not isinstance(x.until, int) for x in others)
        return not (endless or self._terms.shares)

    def columns(self) -> Columns:
        forces, is_open = _forces_by_age(self._basis)
        growth = -self._terms.interest(Moment((), jnp.zeros(()))) - sum(forces.values())
        frequencies = {self._clock(name).frequency for name in self._annuities}
        for frequency in frequencies:
            is_open &= jnp.abs(growth) <= 2 * frequency * _RADIUS
        growth = jnp.where(is_open, growth, 0.0)

        exposure = jnp.divide(*mean_growth(growth))
        continuous = [
            exposure * (1.0 if x.states else sum(forces[key] for key in x.transitions))
            for x in self._terms.continuous.values()
        ]

        def series(frequency: int) -> list[Array]:
            year = frequency * exposure / jnp.divide(*mean_growth(growth / frequency))
            centred = year * jnp.exp(growth / (2 * frequency))
            return [centred * growth**k / math.factorial(k) for k in range(_TERMS)]

        def add(later: Array, year: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            total = jnp.where(year[0], year[1] + year[2] * later, 0.0)
            return total, total

        yearly, structure = jax.tree.flatten((continuous, {x: series(x) for x in frequencies}))
        rows = is_open, jnp.array(yearly).reshape(-1, _AGES).T, jnp.exp(growth)
        _, sums = jax.lax.scan(add, jnp.zeros(len(yearly)), rows, reverse=True)
        barrier = jax.lax.cummin(jnp.where(is_open, _AGES, jnp.arange(_AGES)), reverse=True)
        return Columns(barrier, jnp.cumsum(growth) - growth, *structure.unflatten(list(sums.T)))

    def span_years(
        self, columns: Columns, old: Progress, wanted: Array, allowed: Array
    ) -> Progress:
        """From a birthday just passed, to the last before anything else changes.

        The marks of the instalments are left behind. `error` gains the factor on the rounding,
        and stays within what is `allowed`.
        """
        assert self.birthday is not None
        now, (p,) = Moment(old.marks, old.time), old.y[0]
        limits = [self._timeline.calendars[place].date(old.marks[place]) for place in self._others]
        annuities = {name: self._next_instalments(name, now) for name in self._annuities}
        limits += [change for _, _, change in annuities.values()]
        age = jnp.clip(old.marks[self.birthday] - 1, 0, _AGES - 1).astype(jnp.int32)
        ahead = jax.lax.stop_gradient(functools.reduce(jnp.minimum, limits) - old.time)
        years = jnp.minimum(ceil(ahead) - 1, _row(columns.barrier, age) - age)
        years = jnp.where(wanted & (years > 0), years, 0.0)
        end = age + years.astype(jnp.int32)
        kept = jnp.exp(_row(columns.logs, end) - _row(columns.logs, age))

        def between(column: Array) -> Array:
            return _row(column, age) - kept * _row(column, end)

        cancelled = jnp.ones(())
        for column in [*columns.continuous, *(x[0] for x in columns.instalments.values())]:
            whole, part = jax.lax.stop_gradient((_row(column, age), between(column)))
            cancelled = jnp.maximum(cancelled, whole / (jnp.abs(part) + 1e-300))
        spans = (years > 0) & (cancelled <= _MOST_CANCELLED)
        spans &= old.error + cancelled + years <= allowed
        years, weight = jnp.where(spans, years, 0.0), jnp.where(spans, p, 0.0)

        streams = zip(old.y[1], self._terms.continuous.values(), columns.continuous, strict=True)
        integrals = tuple(y + weight * x.size(now) * between(column) for y, x, column in streams)
        ledger = dict(old.ledger)
        for name, (size, lag, _) in annuities.items():
            terms = map(between, reversed(columns.instalments[self._clock(name).frequency]))
            ledger[name] += weight * size * functools.reduce(lambda x, y, z=lag: x * z + y, terms)
        marks = [x + years if i == self.birthday else x for i, x in enumerate(old.marks)]
        return old._replace(
            time=old.time + years,
            marks=marks,
            y=((jnp.where(spans, p * kept, p),), integrals),
            ledger=ledger,
            error=old.error + jnp.where(spans, cancelled + years, 0.0),
        )

    def _clock(self, name: str) -> Every:
        return self._timeline.calendars[self._annuities[name].calendar]  # pyright: ignore

    def _next_instalments(self, name: str, now: Moment) -> tuple[Array, Array, Array]:
        """Their size, their lag behind the middle of a period, and when they start or stop."""
        due, calendar = self._annuities[name], self._clock(name)
        first, last = jax.lax.stop_gradient(due.numbers)  # pyright: ignore
        first, period = jnp.maximum(now.marks[due.calendar], first), 1 / calendar.frequency
        wait = calendar.origin + first * period - now.time
        is_paid = (wait <= period + TIE) & (first <= last)
        change = calendar.origin + jnp.where(is_paid, last + 1, first) * period
        return (
            jnp.where(is_paid, due.size(now._replace(marks={due.calendar: first})), 0.0),
            jnp.where(is_paid, wait - period / 2, 0.0),
            jnp.where(first <= last, change, jnp.inf),
        )


def _forces_by_age(basis: Basis) -> tuple[dict[tuple[str, str], Array], Array]:
    """The ultimate forces in each year of age, and whether all are finite and none negative."""
    zero, ages = jnp.zeros(()), jnp.arange(_AGES, dtype=float)
    timeline, newborn = Timeline(zero, zero + _AGES), Insured(zero, None, zero, zero + _AGES)
    hazards = {key: hazard(x, newborn, timeline) for key, x in basis.intensities.items()}
    marks = [
        ages + 1 if place == timeline.place_of(BIRTHDAY) else ages + 1 + calendar.until  # pyright: ignore
        for place, calendar in enumerate(timeline.calendars)
    ]
    now, is_open, forces = Moment(marks, ages), ages < _AGES - 1, {}
    for key, found in hazards.items():
        forces[key] = jnp.broadcast_to(found.force(now), ages.shape)
        is_open &= (forces[key] >= 0) & (forces[key] < jnp.inf)
        if found.certain is not None:
            is_open &= ~found.certain(now)
    return {key: jnp.where(is_open, force, 0.0) for key, force in forces.items()}, is_open


def _row(column: Array, age: Array) -> Array:
    return column.at[age].get(mode="promise_in_bounds", wrap_negative_indices=False)

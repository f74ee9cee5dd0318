"""Intensities, interest and payments, read straight from their definitions.

Nothing here uses the solvers' dates or equations, so that a simulation is a check on them. Only
what depends on the reserve reads a solved one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrisk import life
from jaxrisk._core.functions import evaluate
from jaxrisk.life.internal import TIE, Flow, Measure


class Now(NamedTuple):
    age: Array  # At issue.
    year: Array | None
    time: Array
    duration: Array
    reserve: Array | None = None  # Of the present state, as solved.


def force(intensity: Any, now: Now) -> Array:
    """The intensity, which is infinite where a table has closed."""
    x, age = intensity, now.age + now.time
    if isinstance(x, life.Gompertz | life.Makeham):
        return x(age)
    if isinstance(x, life.LifeTable):
        return _from_table(x, now)
    if isinstance(x, life.ByDuration):
        return x.function(age, now.duration)
    if isinstance(x, life.ByReserve):
        return size(x, now)
    if isinstance(x, life.DurationTable):
        return x.at(age, now.duration)
    if isinstance(x, life.AtDuration):
        return jnp.zeros_like(age)
    if isinstance(x, life.Scaled):
        return _times(evaluate(x.factor, now.time), force(x.intensity, now))
    if isinstance(x, life.Shifted):
        inner = force(x.intensity, _rated(x, now))
        return inner if x.force is None else inner + evaluate(x.force, now.time)
    if isinstance(x, life.Improved):
        assert now.year is not None
        year = now.year + now.time
        if x.factor is not None:
            return _times(x.factor(age, year), force(x.intensity, now))
        assert x.rate is not None
        assert x.base_year is not None
        return _times((1 - evaluate(x.rate, age)) ** (year - x.base_year), force(x.intensity, now))
    return evaluate(x, age)


def _times(factor: Array, inner: Array) -> Array:
    return jnp.where((factor == 0) & jnp.isinf(inner), 0.0, factor * inner)


def _rated(shifted: life.Shifted, now: Now) -> Now:
    return now if shifted.years is None else now._replace(age=now.age + shifted.years)


def _from_table(table: life.LifeTable, now: Now) -> Array:
    def cell(values: Array, place: Array) -> Array:
        return values.at[place.astype(int)].get(mode="fill", wrap_negative_indices=False)

    age = now.age + now.time
    q, passed = cell(table.q, jnp.floor(age) - table.ages[0]), age % 1
    if table.select is not None and table.select_ages is not None:
        own = table.select[(jnp.floor(now.age + TIE) - table.select_ages[0]).astype(int)]
        early = now.time < table._period(now.age)
        q, passed = jnp.where(early, cell(own, now.time), q), jnp.where(early, now.time % 1, passed)
    found = -jnp.log1p(-q) if table.fractional == "constant_force" else q / (1 - passed * q)
    # The checks on the input allow an empty cell only after the table has closed.
    return jnp.where(jnp.isnan(q), jnp.inf, found)


def until_change(intensity: Any, now: Now) -> ArrayLike:
    """The time until a table's next cell. A function's jumps are left to the step size."""
    x = intensity
    if isinstance(x, life.LifeTable):
        birthday = until_multiple(now.age + now.time)
        return birthday if x.select is None else jnp.minimum(birthday, until_multiple(now.time))
    if isinstance(x, life.DurationTable):
        column = until(x.durations, now.duration).min()
        by_age = x.ages is not None and x.by == "attained_age"
        return jnp.minimum(column, until_multiple(now.age + now.time)) if by_age else column
    if isinstance(x, life.AtDuration):
        return until(x.duration, now.duration)
    if isinstance(x, life.Shifted):
        return until_change(x.intensity, _rated(x, now))
    if isinstance(x, life.Scaled | life.Improved):
        return until_change(x.intensity, now)
    return jnp.inf


def until(point: ArrayLike, present: Array) -> Array:
    return jnp.where(point > present + TIE, point - present, jnp.inf)


def until_multiple(present: Array, frequency: int = 1) -> Array:
    return (jnp.floor((present + TIE) * frequency) + 1) / frequency - present


def interest(model: Any, time: Array, regime: Array) -> Array:
    """The force of interest."""
    annual = model.force is None
    rates = model.annual if annual else model.force
    if isinstance(model, life.Interest):
        return jnp.log1p(evaluate(rates, time)) if annual else evaluate(rates, time)
    forces = jnp.log1p(rates) if annual else rates
    if isinstance(model, life.MarkovInterest):
        return jnp.broadcast_to(forces[regime], time.shape)
    widths = jnp.diff(model.maturities, prepend=0.0)
    if isinstance(model, life.SpotCurve):
        forces = jnp.diff(forces * model.maturities, prepend=0.0) / widths
    last = forces @ widths / widths.sum() if model.extrapolation == "flat_spot" else forces[-1]
    return jnp.append(forces, last)[jnp.sum(time[..., None] - model.start > model.maturities, -1)]


def size(amount: Any, now: Now) -> Array:
    if isinstance(amount, life.ByDuration):
        return amount.function(now.age + now.time, now.duration)
    if isinstance(amount, life.ByReserve):
        assert now.reserve is not None
        return amount.function(now.time, now.reserve)
    return evaluate(amount, now.time)


def paid(flow: Flow, now: Now) -> Array:
    """In money."""
    amount = size(flow.size, now)
    if flow.escalation is not None:
        lean = -TIE if flow.arrears else TIE
        amount *= (1 + flow.escalation) ** jnp.floor(now.time + lean - start_of(flow))
    return amount * now.reserve if flow.measure is Measure.SHARE else amount  # pyright: ignore


def start_of(payment: Flow) -> Array:
    return jnp.zeros(()) if payment.start is None else payment.start


def end_of(payment: Flow, term: Array, now: Now) -> Array:
    """When the payment stops, for the stay in hand."""
    end = term if payment.stop is None else jnp.minimum(payment.stop, term)
    if payment.run_on is None:
        return end
    return jnp.where(now.time - now.duration <= end + TIE, end + payment.run_on, end)


def payable(annuity: Flow, term: Array, now: Now) -> Array:
    """Whether time and duration are in their windows, which are closed at one end."""
    lean = -TIE if annuity.arrears else TIE if annuity.frequency else 0.0
    time, duration = now.time + lean, now.duration + lean
    found = (time >= start_of(annuity)) & (time < end_of(annuity, term, now))
    if annuity.waiting is not None:
        found &= duration >= annuity.waiting
    return found if annuity.max_duration is None else found & (duration < annuity.max_duration)

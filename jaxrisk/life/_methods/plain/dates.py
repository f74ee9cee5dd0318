"""An equation from date to date, forward or backward, with the events on them."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import either
from jaxrisk._core.undefined import undefined_derivative
from jaxrisk._jax.loops import Mode, while_running
from jaxrisk.life._equations.kolmogorov import Projection
from jaxrisk.life._equations.terms import ByName, Terms
from jaxrisk.life._methods.plain.controller import ROUNDING, Limits
from jaxrisk.life._methods.plain.dense_output import Pieces
from jaxrisk.life._methods.plain.interval import Integrator, integrate
from jaxrisk.life._model.calendars import TIE
from jaxrisk.life._model.timeline import Marks, Moment, nudged

MAX_STEPS = 200_000

_LONG_TERM = 64  # Years of dates that reverse mode records in one pass.
_MOST_RECORDED = 512


class Equation(Protocol):
    """An equation for a pytree y, with a ledger that changes only at dates.

    If it has several `columns`, they are the last axis of each leaf of y, and are independent.
    """

    terms: Terms

    @property
    def is_backward(self) -> bool: ...

    @property
    def columns(self) -> int: ...

    def first(self) -> tuple[Any, Any]:
        """y and the ledger, where the solve begins."""
        ...

    def slope(self, now: Moment, y: Any, /) -> Any: ...

    def begin(self, now: Moment, y: Any, /) -> Any:
        """What happens at once as an interval begins. Doing it twice must change nothing."""
        ...

    def end(self, now: Moment, y: Any, /) -> Any:
        """y, with any part that follows from the rest brought up to date."""
        ...

    def event(self, now: Moment, due: Sequence[Array], y: Any, ledger: Any, /) -> tuple[Any, Any]:
        """What happens at a date, which the marks have not passed. `due` flags its source."""
        ...

    def carried(self, y: Any, ledger: Any, /) -> Any:
        """The ledger after an interval of some length."""
        ...

    def sizes(self, magnitudes: Any, /) -> Any:
        """What the error of each unknown is relative to."""
        ...

    def suspects(self, now: Moment, y: Any, /) -> ByName:
        """All that must be finite, each under what to say if it is not."""
        ...


class Settings(NamedTuple):
    tolerance: Array
    integrator: Integrator
    mode: Mode
    wanted: Array  # If not, the solve stops at once.
    first_step: ArrayLike = np.inf  # At most.


class Progress(NamedTuple):
    time: Array  # Of the last date, or for a method with its own steps, of the last step.
    marks: Marks
    y: Any
    ledger: Any
    width: Array
    steps: Array
    error: Array  # The sum over steps of the largest relative error of any unknown.
    running: Array
    finished: Array
    reached: Any = None  # The share of the present interval that is done, and the time there.
    seen: Any = None  # What was kept of the dense output.


def first_progress(equation: Equation, wanted: Array, width: Array) -> Progress:
    timeline, zero = equation.terms.schedule.timeline, jnp.zeros(())
    (y, ledger), time, marks = equation.first(), timeline.start, timeline.first_marks()
    return Progress(time, marks, y, ledger, width, zero, zero, wanted, jnp.array(False))


def first_forward(equation: Projection, wanted: Array, width: ArrayLike = 0.0) -> Progress:
    """For a method with steps of its own. At a table's first age, the start has no derivative."""
    first = first_progress(equation, wanted, jnp.asarray(width, float))
    terms, now = equation.terms, Moment(first.marks, first.time)
    if not terms.certain:
        return first
    is_missing = jnp.isnan(jax.lax.stop_gradient(sum(equation.intensities(now).values())))
    marks, dates = terms.schedule.timeline.past_birthdays(first.marks, is_missing)
    undefined = undefined_derivative(is_missing, [first.time, *dates])
    return first._replace(marks=marks, y=(tuple(x + undefined for x in first.y[0]), first.y[1]))


def record_room(equation: Equation, spare: int) -> int:
    dates = equation.terms.schedule.timeline.most_dates(_LONG_TERM)
    return int(min(dates + spare, _MOST_RECORDED))


def span_of(equation: Equation) -> Array:
    timeline = equation.terms.schedule.timeline
    return jax.lax.stop_gradient(jnp.maximum(timeline.end - timeline.start, TIE))


def solve(
    equation: Equation,
    settings: Settings,
    seen: Any = None,
    observe: Callable[[Any, Pieces], Any] | None = None,
) -> Progress:
    """Over the whole timeline. It stops short, unfinished, where the slope is not finite.

    With dense output, `observe(seen, pieces)` keeps what it needs of each few steps.
    """
    tolerance, integrator, mode, wanted, first_step = settings
    schedule, span = equation.terms.schedule, span_of(equation)
    timeline, is_backward = schedule.timeline, equation.is_backward
    integrator = dataclasses.replace(integrator, is_smooth=not timeline.follows_functions)
    # A user's function may have a peak, which a long step would miss.
    widest = span / (8 if timeline.follows_functions else 3) * (1 + 1e-9)
    narrowest = ROUNDING * (jnp.abs(jax.lax.stop_gradient(timeline.start)) + span)
    first = first_progress(equation, wanted, jnp.minimum(span / 8, first_step))
    if is_backward:
        now = Moment(timeline.marks_after(schedule.last, timeline.end), timeline.end)
        due = [jnp.array(place == schedule.last) for place in range(len(now.marks))]
        now = now._replace(marks=timeline.retreat(now.marks, due))
        y = equation.event(now, due, first.y, first.ledger)[0]
        first = first._replace(time=now.start, marks=now.marks, y=y)
    zero = jnp.zeros(())
    first = first._replace(reached=(zero, jax.lax.stop_gradient(first.time), zero), seen=seen)
    pack, unpack = _packing(first.y, equation.columns)

    def interval(old: Progress) -> Progress:
        date, due = (timeline.previous_date if is_backward else timeline.next_date)(old.marks)
        date = jnp.where(old.running, date, old.time)
        gap, (since, _, intervals) = date - old.time, old.reached
        length = jax.lax.stop_gradient(jnp.maximum(jnp.abs(gap), TIE))
        # A function is read just inside the interval, since it may have a pole at either end.
        margin = jax.lax.stop_gradient(
            jnp.minimum(4e-16 * (abs(date) + abs(old.time)) / length, 0.5)
        )

        def moment(s: Array, marks: Marks) -> Moment:
            inside = jnp.clip(s, margin, 1 - margin) * jax.lax.stop_gradient(gap)
            return Moment(marks, old.time, nudged(s * date - s * old.time, inside))

        def slope(s: Array, y: Array) -> Array:
            return gap * pack(equation.slope(moment(s, marks), unpack(y)))

        # Between tied dates the slope matters only to derivatives, and need not exist.
        is_tied = length <= TIE
        is_skipped = is_tied & ~is_moderate(equation.slope(moment(since, old.marks), old.y))
        marks = timeline.past_birthdays(old.marks, is_skipped)[0]  # So that no NaN is read.
        begun = either(is_skipped, old.y, equation.begin(moment(since, marks), old.y))
        most = MAX_STEPS if integrator.may_be_stiff else 300 + 8 * intervals
        widths = (x / length for x in (old.width, narrowest, widest))
        limits = Limits._make(
            [tolerance, length / span, *widths, old.steps, jnp.asarray(most, float)]
        )
        y, powers, report = integrate(
            slope,
            lambda magnitudes: pack(equation.sizes(unpack(magnitudes))),
            pack(begun),
            jnp.where(old.running & ~is_skipped, since, 1.0),
            limits,
            integrator,
        )
        arrives = old.running & (report.reached >= 1)
        y = unpack(y + undefined_derivative(is_skipped, gap))
        y = either(is_skipped, y, equation.end(moment(report.reached, marks), y))
        # Over a tie the ledger gains only a derivative, and none of the jump at the last date.
        before, after = (equation.carried(x, old.ledger) for x in (begun, y))
        across = jax.tree.map(lambda x, a, b: x + (b - a), old.ledger, before, after)
        ledger = either(arrives, either(is_tied, across, after), old.ledger)
        due = [flag & arrives for flag in due]
        passed = (timeline.retreat if is_backward else timeline.advance)(old.marks, due)
        y, ledger = equation.event(
            Moment(passed if is_backward else old.marks, date), due, y, ledger
        )
        is_last = ~functools.reduce(jnp.logical_or, due) if is_backward else due[schedule.last]
        seen = old.seen
        if observe is not None:
            assert powers is not None
            assert report.edges is not None
            edges = jnp.where(is_tied, jnp.inf, report.edges)
            pieces = Pieces.of(old.time, date, edges, powers)
            if equation.terms.certain:
                pieces = pieces.changed(
                    edges, lambda s, y: pack(equation.end(moment(s, marks), unpack(y)))
                )
            seen = observe(seen, pieces._replace(powers=jax.vmap(jax.vmap(unpack))(pieces.powers)))
        there = jax.lax.stop_gradient(old.time + report.reached * gap)
        new = Progress(
            time=jnp.where(arrives, date, old.time),
            marks=passed,
            y=y,
            ledger=ledger,
            width=jnp.where(is_tied, old.width, report.tally.width * length),
            steps=report.tally.steps,
            error=old.error + report.tally.error,
            running=~report.is_stuck & ~(arrives & is_last) & (report.tally.steps < most),
            finished=arrives & is_last,
            reached=(jnp.where(arrives, 0.0, report.reached), there, intervals + arrives),
        )
        return either(old.running, new, old._replace(seen=None))._replace(seen=seen)

    end = while_running(interval, first, mode, record_room(equation, 8))
    return end._replace(time=end.reached[1])


def is_moderate(slope: Any) -> Array:
    """Neither NaN nor at a pole."""
    return functools.reduce(
        jnp.logical_and, ((abs(x) < 1e10).all() for x in jax.tree.leaves(slope))
    )


def _packing(y: Any, columns: int) -> tuple[Callable[[Any], Array], Callable[[Array], Any]]:
    """Between a pytree like `y` and one matrix."""
    leaves, structure = jax.tree.flatten(y)
    shapes = [jnp.shape(x) for x in leaves]
    ends = np.cumsum([0, *(jnp.size(x) // columns for x in leaves)])

    def pack(y: Any) -> Array:
        parts = zip(jax.tree.leaves(y), shapes, strict=True)
        return jnp.concatenate(
            [jnp.broadcast_to(x, shape).reshape(-1, columns) for x, shape in parts]
        )

    def unpack(matrix: Array) -> Any:
        parts = zip(ends, ends[1:], shapes, strict=False)
        return structure.unflatten(matrix[a:b].reshape(shape) for a, b, shape in parts)

    return pack, unpack

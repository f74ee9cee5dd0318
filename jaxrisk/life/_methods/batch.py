"""A specialisation for linear models in small graphs: Kolmogorov's equation by hand-fused steps.

One loop takes either a step toward the next date or a step onto it, so a batch costs as many
steps as its longest member needs. Reverse mode passes through the steps themselves, which is the
discrete adjoint. `docs/benchmarks.md` has its gain over the plain route.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core.arrays import either, is_float, stored
from jaxrisk._core.undefined import undefined_slope
from jaxrisk._jax.loops import Mode, while_running
from jaxrisk._jax.programs import hoisted
from jaxrisk.life._equations.kolmogorov import Pair, Projection
from jaxrisk.life._methods.controller import (
    DERIVATIVE_SLACK,
    allowance,
    along_chord,
    growth,
    roughness,
)
from jaxrisk.life._methods.plain import MAX_STEPS, Progress, first_progress, record_room, span_of
from jaxrisk.life._methods.runge_kutta import Slope, dopri8_step, exponential_step
from jaxrisk.life._model.timeline import TIE, Moment

_FINEST = 1e-10  # Below this tolerance, the rounding of so many explicit steps adds up.
_MOST_BETWEEN = 400  # A member that needs more explicit steps than this between dates is stiff.
# A step times the pace. Up to this, a derivative that the value does not show is good to 1e-7.
_REACH = 1.5


def solve(
    equation: Projection,
    tolerance: Array,
    mode: Mode,
    wanted: Array,
    is_exact: bool,
    is_differentiated: bool,
) -> Progress:
    """By exact steps if every rate is constant between dates. Explicit ones may stop unfinished."""
    schedule, span = equation.terms.schedule, span_of(equation)
    timeline, tolerance = schedule.timeline, jax.lax.stop_gradient(tolerance)
    is_watched = timeline.follows_functions and not is_exact
    widest = span * (1 + 1e-9) / (8 if is_watched else 1)
    reach = _REACH * jnp.minimum(tolerance / 1e-8, 1) ** (1 / 8)

    def step(old: Progress) -> Progress:
        date, due = timeline.next_date(old.marks)
        now, gap = Moment(old.marks, old.time), jnp.where(old.running, date - old.time, 0.0)
        longest = old.width
        if not is_exact:
            longest = jax.lax.stop_gradient(jnp.fmin(longest, reach / equation.terms.pace(now)))
        parts = jax.lax.stop_gradient(jnp.maximum(jnp.ceil((gap - TIE) / longest), 1))
        width, is_tied = stored(gap / parts), gap <= TIE
        y0 = equation.begin(now, old.y)

        def slope(elapsed: Array, y: Pair) -> Pair:
            return equation.slope(now._replace(elapsed=elapsed), y)

        y1, errors = (exponential_step if is_exact else dopri8_step)(slope, width, y0)
        sizes = equation.sizes(jax.tree.map(lambda a, b: jnp.maximum(abs(a), abs(b)), y0, y1))
        error = _largest_ratio(errors, sizes)
        if is_watched:
            error = jnp.maximum(error, _roughness(slope, width, y0, y1, sizes, is_differentiated))
        error, size = stored(jax.lax.stop_gradient((error, abs(width))))
        excess = error / allowance(tolerance, size / span, old.steps)
        is_finite = error < jnp.inf
        if is_exact:  # Only a probability that all but vanishes in one step needs a shorter one.
            excess = jnp.minimum(excess, _largest_ratio(y0, sizes=equation.sizes(_abs(y1))) / 1e3)
            excess = jax.lax.stop_gradient(jnp.where(size < 1e-6 * span, 0.0, excess))
        is_kept = old.running & is_finite & (excess <= 1)
        arrives = is_kept & (parts == 1)

        time = jnp.where(arrives, date, jnp.where(is_kept, old.time + width, old.time))
        due = [flag & arrives for flag in due]
        y = either(is_kept, y1, old.y)
        y, ledger = equation.event(Moment(old.marks, time), due, y, old.ledger)
        proposal = size * growth(excess, 1 if is_exact else 8)
        proposal = jnp.where(arrives, jnp.maximum(proposal, old.width), proposal)
        is_hopeless = ~is_finite | (old.steps >= MAX_STEPS)
        if not is_exact:
            is_hopeless |= ~is_tied & (longest * _MOST_BETWEEN < span / (1 + old.steps / 8))
        return Progress(
            time=time,
            marks=timeline.advance(old.marks, due),
            y=y,
            ledger=ledger,
            width=jnp.minimum(proposal, widest),
            steps=old.steps + old.running,
            error=old.error + jnp.where(is_kept, error, 0.0),
            running=old.running & ~due[schedule.last] & ~is_hopeless,
            finished=old.finished | due[schedule.last],
        )

    first = first_progress(
        equation, wanted if is_exact else wanted & (tolerance >= _FINEST), widest
    )
    first = past_first_ages(equation, first)
    return while_running(step, first, mode, record_room(equation, 12))


def _abs(y: Pair) -> Pair:
    return jax.tree.map(jnp.abs, y)


def _largest_ratio(errors: Any, sizes: Any) -> Array:
    ratios = jax.tree.map(lambda error, size: jnp.abs(error) / size, errors, sizes)
    return functools.reduce(jnp.maximum, jax.tree.leaves(ratios))


def _roughness(
    slope: Slope, width: Array, y0: Pair, y1: Pair, sizes: Pair, is_differentiated: bool
) -> Array:
    """The error from a kink in a user's function, or from a derivative of it that is not resolved.

    For that, every number that the slope reads is moved at once, each by an unrelated share.
    """
    pure, numbers = hoisted(slope, width, y0)
    numbers, width, y0, y1 = jax.lax.stop_gradient((numbers, width, y0, y1))
    floats = {i: x for i, x in enumerate(numbers) if is_float(x)}

    def samples(floats: dict[int, Array]) -> Pair:
        moved = functools.partial(pure, list((dict(enumerate(numbers)) | floats).values()))
        return along_chord(moved, 0.0, width, y0, y1)

    if not is_differentiated:
        return _largest_ratio(jax.tree.map(roughness, samples(floats)), sizes)
    random = np.random.default_rng(0)
    moves = {i: random.uniform(0.5, 1.5, x.shape).astype(x.dtype) for i, x in floats.items()}
    values, changes = jax.jvp(samples, (floats,), (moves,))
    scales = jax.tree.map(lambda x, size: jnp.abs(x).max() + size, changes, sizes)
    in_changes = _largest_ratio(jax.tree.map(roughness, changes), scales) / DERIVATIVE_SLACK
    return jnp.maximum(_largest_ratio(jax.tree.map(roughness, values), sizes), in_changes)


def past_first_ages(equation: Projection, first: Progress) -> Progress:
    """At a table's first age, the start has no derivative."""
    terms, now = equation.terms, Moment(first.marks, first.time)
    if not terms.certain:
        return first
    is_missing = jnp.isnan(jax.lax.stop_gradient(sum(equation.intensities(now).values())))
    marks, dates = terms.schedule.timeline.past_birthdays(first.marks, is_missing)
    undefined = undefined_slope(is_missing, [first.time, *dates])
    return first._replace(marks=marks, y=(tuple(x + undefined for x in first.y[0]), first.y[1]))

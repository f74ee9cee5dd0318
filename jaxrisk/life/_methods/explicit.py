"""A specialisation for a wide batch of small linear models: Kolmogorov's equation by fused steps.

The unknowns are tuples of scalars, which under `vmap` become one contiguous array each.
One loop takes either a step toward the next date or a step onto it, so a batch costs as many
steps as its longest member needs. Reverse mode passes through the steps themselves, which is the
discrete adjoint. `docs/benchmarks.md` has its gain over the plain route.
"""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core.arrays import either, is_float, stored
from jaxrisk._jax.loops import Mode, while_running
from jaxrisk._jax.programs import hoisted
from jaxrisk.life._equations.kolmogorov import Pair, Projection
from jaxrisk.life._equations.terms import total
from jaxrisk.life._methods.plain.controller import (
    DERIVATIVE_SLACK,
    allowance,
    along_chord,
    growth,
    roughness,
)
from jaxrisk.life._methods.plain.dates import (
    MAX_STEPS,
    Progress,
    first_forward,
    record_room,
    span_of,
)
from jaxrisk.life._model.calendars import TIE
from jaxrisk.life._model.timeline import Moment

Slope = Callable[[Array, Pair], Pair]  # Of the time elapsed in the step.

_FINEST = 1e-10  # Below this tolerance, the rounding of so many explicit steps adds up.
_MOST_BETWEEN = 400  # A member that needs more explicit steps than this between dates is stiff.
# A step times the pace. Up to this, a derivative that the value does not show is good to 1e-7.
_REACH = 1.1


def solve(
    equation: Projection,
    tolerance: Array,
    mode: Mode,
    wanted: Array,
    is_differentiated: bool,
) -> Progress:
    """It stops unfinished for a member that is stiff."""
    schedule, span = equation.terms.schedule, span_of(equation)
    timeline, tolerance = schedule.timeline, jax.lax.stop_gradient(tolerance)
    is_watched = timeline.follows_functions
    widest = span * (1 + 1e-9) / (8 if is_watched else 1)
    reach = _REACH * jnp.minimum(tolerance / 1e-8, 1) ** (1 / 8)

    def step(old: Progress) -> Progress:
        date, due = timeline.next_date(old.marks)
        now, gap = Moment(old.marks, old.time), jnp.where(old.running, date - old.time, 0.0)
        longest = jax.lax.stop_gradient(jnp.fmin(old.width, reach / equation.terms.pace(now)))
        parts = jax.lax.stop_gradient(jnp.maximum(jnp.ceil((gap - TIE) / longest), 1))
        width, is_tied = stored(gap / parts), gap <= TIE
        y0 = equation.begin(now, old.y)

        def slope(elapsed: Array, y: Pair) -> Pair:
            return equation.slope(now._replace(elapsed=elapsed), y)

        y1, errors = _dopri8_step(slope, width, y0)
        sizes = equation.sizes(jax.tree.map(lambda a, b: jnp.maximum(abs(a), abs(b)), y0, y1))
        error = _largest_ratio(errors, sizes)
        if is_watched:
            error = jnp.maximum(error, _roughness(slope, width, y0, y1, sizes, is_differentiated))
        error, size = stored(jax.lax.stop_gradient((error, abs(width))))
        excess = error / allowance(tolerance, size / span, old.steps)
        is_finite = error < jnp.inf
        is_kept = old.running & is_finite & (excess <= 1)
        arrives = is_kept & (parts == 1)

        time = jnp.where(arrives, date, jnp.where(is_kept, old.time + width, old.time))
        due = [flag & arrives for flag in due]
        y = either(is_kept, y1, old.y)
        y, ledger = equation.event(Moment(old.marks, time), due, y, old.ledger)
        proposal = size * growth(excess, 8)
        proposal = jnp.where(arrives, jnp.maximum(proposal, old.width), proposal)
        is_hopeless = ~is_finite | (old.steps >= MAX_STEPS)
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

    first = first_forward(equation, wanted & (tolerance >= _FINEST), widest)
    return while_running(step, first, mode, record_room(equation, 12))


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


def _dopri8_step(slope: Slope, width: Array, y0: Pair) -> tuple[Pair, Pair]:
    """The 8(7) pair of `diffrax.Dopri8`, and its error.

    diffrax loops over the stages. Written out they fuse, which is several times as fast.
    """
    tableau = diffrax.Dopri8.tableau

    @jax.jit  # Traced once, for all the stages.
    def stage(time: Array, state: tuple[Array, ...]) -> Pair:
        change, integrands = slope(time, (stored(state), y0[1]))
        return stored(change), integrands

    slopes = [stage(jnp.zeros(()), y0[0])]

    def increment(weights: np.ndarray, *slopes: Array) -> Array:
        return width * total(float(w) * k for w, k in zip(weights, slopes, strict=False) if w)

    def advance(weights: np.ndarray, part: int) -> tuple[Array, ...]:
        columns = zip(y0[part], *(x[part] for x in slopes), strict=True)
        return tuple(y + increment(weights, *column) for y, *column in columns)

    # The tableau's last stage serves only to start the next step.
    for node, row in zip(tableau.c[:-1], tableau.a_lower[:-1], strict=True):
        slopes.append(stage(float(node) * width, advance(row, 0)))
    y1 = advance(tableau.b_sol, 0), advance(tableau.b_sol, 1)
    # The pair's difference is the error of order 7. That of order 8 reached a quarter of it.
    return y1, jax.tree.map(functools.partial(increment, tableau.b_error / 3), *slopes)

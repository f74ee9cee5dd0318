"""Exact steps for a few states whose rates are constant between dates, as on yearly tables.

For p' = A p, a step of length h multiplies p by exp(hA), and its mean over the step is φ(hA) p,
with φ(Z) = (exp(Z) - I) / Z. The series of φ is summed for a fraction of the step, which is then
doubled: φ(2Z) = φ(Z) + φ(Z) (exp(Z) - I) / 2. Stiffness only adds doublings.

Matrices are lists of scalars, which under `vmap` become one contiguous array each.
"""

import copy
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core.arrays import either, stored
from jaxrisk._jax.loops import repeat_while
from jaxrisk.life._equations.kolmogorov import Pair, Projection
from jaxrisk.life._equations.terms import total
from jaxrisk.life._methods.plain.dates import MAX_STEPS, Progress
from jaxrisk.life._model.timeline import Moment

_Matrix = list[list[Array]]

_TERMS, _RADIUS = 13, 0.5  # Within this radius, so many terms of φ are exact to rounding.
_MOST_DOUBLINGS = 48
_EPSILON = 2e-16


def step(equation: Projection, old: Progress) -> Progress:
    """To the next date."""
    schedule, now = equation.terms.schedule, Moment(old.marks, old.time)
    date, due = schedule.timeline.next_date(old.marks)
    date = jnp.where(old.running, date, old.time)
    level = copy.copy(equation)
    level.terms = equation.terms.held_at(now)
    y, error = _advance(level, now, date - old.time, level.begin(now, old.y))
    moves = old.running & (error < jnp.inf)
    due = [flag & moves for flag in due]
    y, ledger = equation.event(Moment(old.marks, date), due, either(moves, y, old.y), old.ledger)
    return old._replace(
        time=jnp.where(moves, date, old.time),
        marks=schedule.timeline.advance(old.marks, due),
        y=y,
        ledger=ledger,
        steps=old.steps + moves,
        error=old.error + jnp.where(moves, error, 0.0),
        running=moves & ~due[schedule.last] & (old.steps < MAX_STEPS),
        finished=old.finished | due[schedule.last],
    )


def _advance(equation: Projection, now: Moment, width: Array, y: Pair) -> tuple[Pair, Array]:
    """The unknowns after the step, and their relative error from rounding."""
    size, eye = range(len(y[0])), [[jnp.asarray(x) for x in row] for row in np.eye(len(y[0]))]
    columns = [equation.slope(now, (tuple(unit), y[1]))[0] for unit in eye]
    whole = stored([[width * column[i] for column in columns] for i in size])
    norm = jax.lax.stop_gradient(total(abs(x) for row in whole for x in row))
    count = jnp.ceil(jnp.log2((norm / _RADIUS).astype(jnp.float32)))
    count = jnp.where(count > 0, jnp.minimum(count, _MOST_DOUBLINGS + 1), 0).astype(int)
    small = jax.tree.map(lambda x: x / (1 << count), whole)

    def horner(mean: _Matrix, share: Array) -> tuple[_Matrix, None]:
        return jax.tree.map(lambda x, one: one + share * x, _times(small, mean), eye), None

    def is_unfinished(old: tuple[Any, ...]) -> Array:
        return old[0] > 0

    def double(old: tuple[Any, ...]) -> tuple[Any, ...]:
        # The diagonal is kept both with and without its one: the first is exact for a fast decay,
        # and the second for a slow one.
        left, mean, rise, kept = old
        mean = jax.tree.map(lambda a, b: a + b / 2, mean, _times(mean, rise))
        cross = _times(*[_with_diagonal(rise, [0.0 for _ in size])] * 2)
        rise = [
            [cross[i][j] + rise[i][j] * (kept[i] + (1 if i == j else kept[j])) for j in size]
            for i in size
        ]
        kept = [jnp.where(x > 0.5, 1 + rise[i][i], x * x + cross[i][i]) for i, x in enumerate(kept)]
        return either(left > 0, (left - 1, mean, rise, kept), old)

    shares = jnp.asarray(1 / np.arange(_TERMS, 1.0, -1))
    mean = jax.lax.scan(horner, eye, shares, unroll=len(eye) <= 2)[0]  # More compile too slowly.
    rise = _times(small, mean)
    first: Any = count, mean, rise, [1 + rise[i][i] for i in size]
    doubled = functools.partial(repeat_while, is_unfinished, double, most=_MOST_DOUBLINGS, run=1)
    left, mean, rise, kept = repeat_while(
        is_unfinished, doubled, first, 1, run=1
    )  # Most often none.
    average = _applied(mean, y[0])
    paid = equation.slope(now, (average, y[1]))[1]
    integrals = tuple(old + width * x for old, x in zip(y[1], paid, strict=True))
    # Each transition that a life expects to make loses a rounding error of the slow decay.
    moves = total(abs(whole[i][i] * average[i]) for i in size) / (total(map(abs, average)) + 1e-300)
    error = jnp.where(left > 0, jnp.inf, _EPSILON * (2 + moves))
    return (_applied(_with_diagonal(rise, kept), y[0]), integrals), jax.lax.stop_gradient(error)


def _with_diagonal(matrix: _Matrix, diagonal: list[Any]) -> _Matrix:
    return [[*row[:i], diagonal[i], *row[i + 1 :]] for i, row in enumerate(matrix)]


def _applied(matrix: _Matrix, vector: Any) -> tuple[Array, ...]:
    return tuple(total(a * b for a, b in zip(row, vector, strict=True)) for row in matrix)


def _times(a: _Matrix, b: _Matrix) -> _Matrix:
    return [list(_applied([list(x) for x in zip(*b, strict=True)], row)) for row in a]

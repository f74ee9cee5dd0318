"""Steps for a small linear equation in a wide batch: Dormand and Prince's, and the exact one.

The unknown is a pair (state, integrals) of tuples of scalars, which under `vmap` become one
contiguous array each. The slope is linear in the state, and does not depend on the integrals.
"""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core.arrays import either, stored
from jaxrisk._jax.tracers import in_any_member
from jaxrisk.life._equations.kolmogorov import Pair
from jaxrisk.life._equations.terms import total

Slope = Callable[[Array, Pair], Pair]  # Of the time elapsed in the step.
_Matrix = list[list[Array]]

_TERMS, _RADIUS = 14, 0.5  # Within this radius, so many terms of exp are exact to rounding.
_SQUARINGS = 3, 45  # A few are cheap, and the rest are run only for a stiff member.
_EPSILON = 2e-16


def dopri8_step(slope: Slope, width: Array, y0: Pair) -> tuple[Pair, Pair]:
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
    # The pair's difference is the error of order 7. That of order 8 is far below a tenth of it.
    return y1, jax.tree.map(functools.partial(increment, tableau.b_error / 10), *slopes)


def exponential_step(slope: Slope, width: Array, y0: Pair) -> tuple[Pair, Pair]:
    """The exact step for constant coefficients, and its rounding error.

    For y' = A y the mean over the step is φ(hA) y, with φ(Z) = (exp(Z) - I) / Z. Its series is
    summed for a fraction of the step, and then doubled: φ(2Z) = φ(Z) + φ(Z) (exp(Z) - I) / 2.
    """
    size, zero = len(y0[0]), jnp.zeros(())
    units = (tuple(jnp.asarray(x) for x in unit) for unit in np.eye(size))
    columns = [slope(zero, (unit, y0[1]))[0] for unit in units]
    norm = jax.lax.stop_gradient(abs(width) * total(abs(x) for column in columns for x in column))
    halvings = jnp.maximum(jnp.frexp(jnp.where(norm < jnp.inf, norm / _RADIUS, 0.0))[1], 0)
    fraction = width * jnp.ldexp(1.0, -halvings)
    small = stored([[fraction * column[i] for column in columns] for i in range(size)])

    def horner(mean: _Matrix, share: Array) -> tuple[_Matrix, None]:
        return jax.tree.map(lambda x, one: one + share * x, _times(small, mean), eye), None

    def double(old: tuple[_Matrix, _Matrix], done: Array) -> tuple[Any, None]:
        mean, rise = old
        mean = jax.tree.map(lambda a, b: a + b / 2, mean, _times(mean, rise))
        rise = jax.tree.map(lambda a, b: 2 * a + b, rise, _times(rise, rise))
        return either(done < halvings, (mean, rise), old), None

    def doubled(done: int, count: int, both: Any) -> Any:
        def run(both: Any) -> Any:
            return jax.lax.scan(double, both, done + jnp.arange(count))[0]

        # Without the checkpoint, reverse mode fills the untaken branch's arrays with zeros.
        run = jax.checkpoint(run, prevent_cse=False)  # pyright: ignore
        return jax.lax.cond(in_any_member(halvings > done), run, lambda x: x, both)

    eye = [[jnp.asarray(x) for x in row] for row in np.eye(size)]
    mean = jax.lax.scan(horner, eye, jnp.asarray(1 / np.arange(_TERMS, 1.0, -1)))[0]
    both = doubled(0, _SQUARINGS[0], (mean, _times(small, mean)))
    mean, rise = doubled(*_SQUARINGS, both)
    state = tuple(y + x for y, x in zip(y0[0], _applied(rise, y0[0]), strict=True))
    average = _applied(mean, y0[0])
    paid = slope(zero, (average, y0[1]))[1]
    y1 = state, tuple(y + width * x for y, x in zip(y0[1], paid, strict=True))
    # Each transition that a life expects to make loses a rounding error of the slow decay.
    moves = total(abs(width * columns[i][i] * x) for i, x in enumerate(average))
    lost = _EPSILON * (1 + moves / (total(map(abs, average)) + 1e-300))
    lost = jnp.where(halvings <= sum(_SQUARINGS), lost, jnp.inf)
    return y1, jax.tree.map(lambda a, b: _EPSILON * abs(a) + lost * abs(b), y0, y1)


def _applied(matrix: _Matrix, vector: Any) -> tuple[Array, ...]:
    return tuple(total(a * b for a, b in zip(row, vector, strict=True)) for row in matrix)


def _times(a: _Matrix, b: _Matrix) -> _Matrix:
    return [list(_applied([list(x) for x in zip(*b, strict=True)], row)) for row in a]

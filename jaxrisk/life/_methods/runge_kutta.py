"""Two diffrax solvers for small linear equations whose unknown is a pair (state, integrals).

Both parts are tuples of scalars, which under `vmap` become one contiguous array each. The
derivative is linear in the state, and does not depend on the integrals.
"""

import functools
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core.arrays import stored
from jaxrisk._numerics.dense import linear_solve
from jaxrisk._numerics.polynomials import radau_pair

Pair = tuple[tuple[Array, ...], tuple[Array, ...]]


class _Stateless(diffrax.AbstractAdaptiveSolver):
    term_structure: ClassVar[Any] = diffrax.ODETerm
    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)


class UnrolledDopri8(_Stateless):
    """Dormand and Prince's explicit 8(7) pair, with no loop over the stages, so that XLA fuses."""

    def order(self, terms: Any) -> int:
        return 8

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        tableau, width = diffrax.Dopri8.tableau, t1 - t0

        @jax.jit  # Traced once, for all the stages.
        def stage(time: Array, state: tuple[Array, ...]) -> Pair:
            slope, integrands = terms.vf(time, (stored(state), y0[1]), args)
            return stored(slope), integrands

        slopes = [stage(t0, y0[0])]

        def increment(weights: np.ndarray, *slopes: Array) -> Array:
            first, *rest = (float(w) * k for w, k in zip(weights, slopes, strict=False) if w)
            return width * sum(rest, first)

        def advance(weights: np.ndarray, part: int) -> tuple[Array, ...]:
            columns = zip(y0[part], *(slope[part] for slope in slopes), strict=True)
            return tuple(y + increment(weights, *column) for y, *column in columns)

        # The tableau's last stage serves only to start the next step.
        for node, row in zip(tableau.c[:-1], tableau.a_lower[:-1], strict=True):
            slopes.append(stage(t0 + float(node) * width, advance(row, 0)))
        y1 = advance(tableau.b_sol, 0), advance(tableau.b_sol, 1)
        # The pair's difference is the error of order 7. That of order 8 is far below a tenth of it.
        error = jax.tree.map(functools.partial(increment, tableau.b_error / 10), *slopes)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class LinearRadau(_Stateless):
    """Radau IIA of order 17, checked against order 13. It is L-stable, and needs no iteration."""

    _STAGES: ClassVar[int] = 9

    def order(self, terms: Any) -> int:
        return 2 * (self._STAGES - 2)  # The power of the step in the error estimate.

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        width, size = t1 - t0, len(y0[0])
        state, stages = jnp.stack(y0[0]), self._STAGES

        def slope(time: Array, state: Array) -> Array:
            return jnp.stack(jax.tree.leaves(terms.vf(time, (tuple(state), y0[1]), args)))

        def matrix(node: Array) -> Array:
            return jax.vmap(slope, (None, 0), 1)(t0 + node * width, jnp.eye(size))

        def collocate(nodes: Array, integrate: Array) -> Array:
            slopes = width * jax.vmap(matrix)(nodes)
            coupling = integrate[:, None, :, None] * slopes[:, :size].transpose(1, 0, 2)
            system = jnp.eye(stages * size) - coupling.reshape(stages * size, -1)
            values = linear_solve(system, jnp.tile(state, stages)).reshape(stages, size)
            gained = slopes[:, size:] * values[:, None, :] * integrate[-1][:, None, None]
            return jnp.concatenate([values[-1], gained.sum((0, 2))])

        nodes, matrices = radau_pair(stages)
        high, low = jax.vmap(collocate)(jnp.asarray(nodes), jnp.asarray(matrices))
        y1 = tuple(high[:size]), tuple(y + gain for y, gain in zip(y0[1], high[size:], strict=True))
        error = tuple((high - low)[:size]), tuple((high - low)[size:])
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

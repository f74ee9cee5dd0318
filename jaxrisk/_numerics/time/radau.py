"""A Radau IIA step for large stiff linear systems, as a diffrax solver.

It is L-stable and of order 11, and its stages decouple into three complex linear solves.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._numerics.polynomials import radau

_STAGES = 6
_MOST_ITERATIONS = 24

# Given a complex number c, a solver for (I - cA) x = b.
Resolvent = Callable[[Array], Callable[[Array], Array]]
Solves = list[Callable[[Array], Array]]


class _Tableau(NamedTuple):
    nodes: np.ndarray
    matrix: np.ndarray
    eigenvalues: np.ndarray  # One of each conjugate pair.
    to_eigen: np.ndarray
    from_eigen: np.ndarray
    initial_slope: np.ndarray  # The collocation polynomial's slope at 0, from its increments.


@functools.cache
def _tableau() -> _Tableau:
    nodes, matrix = radau(_STAGES)
    values, vectors = np.linalg.eig(matrix)
    upper = np.imag(values) > 0
    powers = np.polynomial.legendre.legvander(2 * np.append(0, nodes) - 1, _STAGES - 1)
    slope = powers[0] @ np.linalg.inv(matrix @ powers[1:])
    inverse = np.linalg.inv(vectors)
    return _Tableau(nodes, matrix, values[upper], inverse[upper], vectors[:, upper], slope)


def factor_stages(resolvent: Resolvent, step: Any) -> Solves:
    return [resolvent(step * value) for value in _tableau().eigenvalues]


class Radau(diffrax.AbstractAdaptiveSolver):
    """For y' = A(t) y + f(t). `factor(t0, t1)` gives `factor_stages` of A somewhere in the step.

    Those solves precondition an iteration. Derivatives come from the stage equations themselves,
    so the factors need none.
    """

    factor: Callable[[Any, Any], Solves]

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 2 * _STAGES - 1

    def error_order(self, terms: Any) -> int:
        return _STAGES + 1

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        tableau, size = _tableau(), t1 - t0
        solves = self.factor(t0, t1)

        def integrals(stages: Array) -> Array:
            times = t0 + size * tableau.nodes
            slopes = jax.vmap(lambda t, y: terms.vf(t, y, args))(times, stages)
            return size * jnp.tensordot(tableau.matrix, slopes, 1)

        def precondition(residual: Array) -> Array:
            parts = jnp.tensordot(tableau.to_eigen, residual, 1)
            solved = jnp.stack([solve(part) for solve, part in zip(solves, parts, strict=True)])
            return 2 * jnp.tensordot(tableau.from_eigen, solved, 1).real

        def transposed(residual: Array) -> Array:
            return jax.vjp(precondition, zero)[1](residual)[0]

        def left_side(stages: Array) -> Array:
            return stages - linear_part(stages)

        zero = jnp.zeros((_STAGES, *y0.shape))
        forcing, linear_part = jax.linearize(integrals, zero)
        stages = jax.lax.custom_linear_solve(
            left_side,
            y0 + forcing,
            functools.partial(self._iterate, precondition),
            functools.partial(self._iterate, transposed),
        )

        # The defect at the start of the step, damped where the system is stiff.
        slope = jnp.tensordot(tableau.initial_slope, stages - y0, 1)
        defect = size * terms.vf(t0, y0, args) - slope
        defect, residual = jax.lax.stop_gradient((defect, y0 + forcing - left_side(stages)))
        error = jnp.abs(solves[0](defect * tableau.eigenvalues[0]))
        error += jnp.abs(precondition(residual)[-1])
        dense = {"y0": y0, "y1": stages[-1]}
        return stages[-1], jax.lax.stop_gradient(error), dense, None, diffrax.RESULTS.successful

    def _iterate(self, precondition: Callable, left_side: Callable, target: Array) -> Array:
        def improve(state: tuple) -> tuple:
            x, residual, _, done = state
            change = precondition(residual)
            return x + change, residual - left_side(change), jnp.abs(change).max(), done + 1

        def unsettled(state: tuple) -> Array:
            x, _, change, done = state
            return (change > 1e-12 * jnp.abs(x).max()) & (done < _MOST_ITERATIONS)

        start = jnp.zeros_like(target), target, jnp.inf, 0
        return jax.lax.while_loop(unsettled, improve, start)[0]

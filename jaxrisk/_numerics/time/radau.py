"""Radau IIA collocation as a diffrax solver: the one implicit integrator.

With s stages it is L-stable and of order 2s - 1. Its stage equations are solved by iteration. In
the eigenvectors of its matrix they decouple into s/2 complex systems of the equation's own size,
which precondition that iteration (Hairer and Wanner, Solving Ordinary Differential Equations II,
section IV.8).
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core.arrays import stored
from jaxrisk._jax.programs import hoisted
from jaxrisk._jax.tracers import in_any_member
from jaxrisk._numerics.dense import linear_solve
from jaxrisk._numerics.polynomials import radau

DEGREE = 8  # The stages of `NewtonRadau`, and the degree of its polynomials.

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
def _tableau(stages: int = _STAGES) -> _Tableau:
    nodes, matrix = radau(stages)
    values, vectors = np.linalg.eig(matrix)
    upper = np.imag(values) > 0
    powers = np.polynomial.legendre.legvander(2 * np.append(0, nodes) - 1, stages - 1)
    slope = powers[0] @ np.linalg.inv(matrix @ powers[1:])
    inverse = np.linalg.inv(vectors)
    return _Tableau(nodes, matrix, values[upper], inverse[upper], vectors[:, upper], slope)


def factor_stages(resolvent: Resolvent, step: Any) -> Solves:
    return [resolvent(step * value) for value in _tableau().eigenvalues]


class _Collocation(diffrax.AbstractAdaptiveSolver):
    term_structure: ClassVar = diffrax.AbstractTerm

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)


class Radau(_Collocation):
    """For y' = A(t) y + f(t). `factor(t0, t1)` gives `factor_stages` of A somewhere in the step.

    Those solves precondition an iteration. Derivatives come from the stage equations themselves,
    so the factors need none.
    """

    factor: Callable[[Any, Any], Solves]

    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 2 * _STAGES - 1

    def error_order(self, terms: Any) -> int:
        return _STAGES + 1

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


def polynomial(powers: Any, share: Any) -> Any:
    """A step's polynomial at a `share` of the step, from the leading axis of `powers`.

    It is y0 + share q(2 share - 1): exact at the start, and well conditioned. The falling powers
    of q come first, and y0 last.
    """
    *rise, first = powers
    return first + share * functools.reduce(lambda q, power: q * (2 * share - 1) + power, rise)


def to_values(shares: np.ndarray) -> np.ndarray:
    """The matrix from the powers of a `polynomial` to its values."""
    return polynomial(np.eye(DEGREE + 1), shares[:, None])


class _Interpolation(diffrax.AbstractLocalInterpolation):
    t0: Any  # pyright: ignore
    t1: Any  # pyright: ignore
    powers: Array

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Array:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        return polynomial(self.powers, (t0 - self.t0) / (self.t1 - self.t0))


def _combined(matrix: np.ndarray, stages: Array) -> Array:
    """The product along the leading axis. Written out, it is quicker under `vmap` than a `dot`."""
    columns = matrix.T.reshape(*matrix.T.shape, *[1] * (stages.ndim - 1))
    return functools.reduce(jnp.add, map(jnp.multiply, jnp.unstack(stored(stages)), columns))


def roughness_rule(nodes: np.ndarray, is_smooth: bool = False) -> np.ndarray:
    """From slopes at `nodes`, which include 0 and 1, to two parts of a step's error.

    They are the last two Legendre coefficients. One alone vanishes for some positions of a kink.
    Together they came within a factor of two of the error at its worst position. If the slope
    `is_smooth`, the error is about a thirtieth of the last, and smaller weights are safe.
    """
    to_legendre = np.linalg.inv(np.polynomial.legendre.legvander(2 * nodes - 1, len(nodes) - 1))
    return to_legendre[-2:].T * ([0.002, 0.1] if is_smooth else [0.5, 1.0])


class NewtonRadau(_Collocation):
    """For any equation whose unknown is an array with independent columns after its first axis.

    The error estimate is that of the whole polynomial, which so serves as dense output.

    Attributes:
        jacobian: Of one column's slope at (t, y). With None the iteration is not preconditioned,
            which is quicker unless the equation is stiff.
        excess: An error over what a step may have, given (error, y0, y1, the step's length).
        is_smooth: Whether the slope is known to have no kink.
    """

    jacobian: Callable[[Array, Array], Array] | None
    excess: Callable[..., Array]
    is_smooth: bool

    interpolation_cls: ClassVar = _Interpolation

    def order(self, terms: Any) -> int:
        return 2 * DEGREE - 1

    def error_order(self, terms: Any) -> int:
        return DEGREE

    @eqx.filter_jit  # diffrax traces a step three times.
    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        tableau, size = _tableau(DEGREE), t1 - t0
        inverses = self._inverses(t0 + size / 2, y0, size)

        def integrals(rises: Array) -> Array:
            slopes = jax.vmap(lambda t, rise: terms.vf(t, y0 + rise, args))
            return _combined(tableau.matrix, size * slopes(t0 + size * tableau.nodes, rises))

        def precondition(residual: Array) -> Array:
            if inverses is None:
                return residual
            parts = jnp.tensordot(tableau.to_eigen, residual, 1)
            solved = jnp.einsum("eij,ej...->ei...", inverses, parts)
            return 2 * jnp.tensordot(tableau.from_eigen, solved, 1).real

        def improve(old: tuple) -> tuple:
            change = precondition(integrate(numbers, old[0]) - old[0])
            rises, left = old[0] + change, jnp.abs(change[-1]) + jnp.abs(change[DEGREE // 2])
            excess = self.excess(left, y0, y0 + rises[-1], size)
            # A plain iteration contracts ever faster, so its last ratio bounds what is left. A
            # preconditioned one gains most in its first step.
            is_bounded = (inverses is None) & (old[2] < jnp.inf)
            ratio = jnp.where(is_bounded, jnp.fmin(2 * excess / old[2], 1), 1.0)
            goes_on = (ratio * excess > 0.2) & ((excess < old[2]) | (old[3] < DEGREE))
            return rises, ratio * left, excess, old[3] + 1, goes_on & (old[3] < _MOST_ITERATIONS)

        # Euler's step is a good first guess unless the equation is stiff.
        rise = size * terms.vf(t0, y0, args)[None]
        guess = _combined(tableau.nodes[:, None] * (inverses is None), rise)
        integrate, numbers = hoisted(integrals, guess)  # Coefficients are read once for a step.
        first = guess, jnp.zeros_like(y0), jnp.inf, 0, jnp.array(True)
        rises, left, *_ = jax.lax.while_loop(
            lambda x: in_any_member(x[-1]), jax.jit(improve), first
        )

        rule = roughness_rule(np.append(0, tableau.nodes), self.is_smooth).T
        parts = _combined(rule[:, :1], rise) + _combined(
            rule[:, 1:] @ np.linalg.inv(tableau.matrix), rises
        )
        if inverses is not None:  # Damped where the equation is stiff.
            parts = jnp.einsum("ij,ej...->ei...", inverses[0], parts)
        powers = _combined(np.linalg.inv(to_values(tableau.nodes)[:, :-1]), rises)
        error, dense = (
            abs(parts[0]) + abs(parts[1]) + left,
            {"powers": jnp.concatenate([powers, y0[None]])},
        )
        return y0 + rises[-1], error, dense, None, diffrax.RESULTS.successful

    def _inverses(self, t: Array, y: Array, size: Array) -> Array | None:
        if self.jacobian is None:
            return None
        jacobian, eye = size * self.jacobian(t, y), jnp.eye(len(y))
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0.0)
        return jax.vmap(lambda x: linear_solve(eye - x * jacobian, eye))(
            _tableau(DEGREE).eigenvalues
        )

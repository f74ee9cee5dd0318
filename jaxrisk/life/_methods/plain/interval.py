"""An equation between two dates, integrated by `diffrax.diffeqsolve`, and its derivatives.

A step size controller sees only the unknowns that it is given. So the derivatives are made unknowns
too. For y' = f(y, θ), the matrix Y = ∂y/∂(θ, y0) obeys the sensitivity equation

    Y' = ∂f/∂y Y + ∂f/∂θ,

which is integrated along with y. Here θ holds only the numbers that f reads in this interval, such
as one cell of a table. So the cost does not grow with the size of the table.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxrisk._core.undefined import nan_tangent
from jaxrisk._jax.jacobians import moving_tangents, no_tangents, replaced
from jaxrisk._jax.programs import hoisted
from jaxrisk._numerics.time.radau import NewtonRadau
from jaxrisk.life._methods.plain.controller import DERIVATIVE_SLACK, Controller, Limits, Tally

Unknowns = Float[Array, "row column"]  # The columns are independent, and have the same Jacobian.
Slope = Callable[[list[Array], Array, Array], Array]

CHUNK = 16  # With dense output, an interval is integrated so many steps at a time.

_MOST_BY_COLUMNS = 64  # For more numbers, ∂f/∂θ is found in reverse mode.


@dataclasses.dataclass(frozen=True)
class Integrator:
    """`solver` is by default Radau's, whose iteration is preconditioned if it `may_be_stiff`."""

    solver: diffrax.AbstractSolver | None = None
    may_be_stiff: bool = True
    is_dense: bool = False
    is_smooth: bool = False


class Report(NamedTuple):
    reached: Array  # One, unless the solve is stuck or the dense output is full.
    tally: Tally
    is_stuck: Array
    edges: Float[Array, " step+1"] | None  # Of the steps with dense output, padded with infinity.


@dataclasses.dataclass(frozen=True, eq=False)
class _Equation:
    slope: Slope  # For unknowns with a last axis that holds a value and its derivatives.
    plain: Slope
    sizes: Callable[[Array], Array]
    integrator: Integrator


def integrate(
    slope: Callable[[Array, Unknowns], Unknowns],
    sizes: Callable[[Unknowns], Unknowns],
    y: Unknowns,
    since: Array,
    limits: Limits,
    integrator: Integrator,
) -> tuple[Unknowns, Float[Array, "step power row column"] | None, Report]:
    """From time `since` to one: the unknowns there, and any dense output.

    `sizes` turns the unknowns' magnitudes into what their errors are relative to. It must close
    over no tracer.
    """
    plain, numbers = hoisted(slope, since, y)
    equation = _Equation(
        lambda x, s, y: plain(x, s, y[..., 0])[..., None], plain, sizes, integrator
    )
    settings = jax.lax.stop_gradient((since, limits, jnp.ones(1)))
    (end, powers), report = _differentiable(equation)(numbers, y[..., None], settings)
    return end[..., 0], None if powers is None else powers[..., 0], report


def _solve(
    equation: _Equation, numbers: list[Array], y: Array, settings: Any
) -> tuple[Any, Report]:
    (since, limits, weights), integrator = settings, equation.integrator
    slope = eqx.Partial(equation.slope, numbers)
    is_watched = integrator.solver and not integrator.is_smooth
    controller = Controller(limits, equation.sizes, weights, slope if is_watched else None)
    jacobian = eqx.Partial(_jacobian, equation.plain, numbers) if integrator.may_be_stiff else None
    # Neither is ever differentiated. The first is quicker, but fails for a wrapped solver.
    adjoint = diffrax.RecursiveCheckpointAdjoint(1) if integrator.solver else diffrax.ForwardMode()
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda s, y, slope: slope(s, y)),
        integrator.solver or NewtonRadau(jacobian, controller.excess, integrator.is_smooth),
        since,
        1.0,
        None,
        y,
        slope,
        saveat=diffrax.SaveAt(t1=True, dense=integrator.is_dense, controller_state=True),
        stepsize_controller=controller,
        adjoint=adjoint,
        max_steps=CHUNK if integrator.is_dense else None,
        throw=False,
    )
    assert solution.ts is not None
    assert solution.ys is not None
    is_full = solution.result == diffrax.RESULTS.max_steps_reached
    is_stuck = (solution.ts[0] < 1) & ~is_full
    report = Report(solution.ts[0], solution.controller_state, is_stuck, None)  # pyright: ignore
    if (dense := solution.interpolation) is None:
        return (solution.ys[0], None), report
    is_step = (dense.ts[1:] < jnp.inf).reshape(-1, 1, 1, 1, 1)
    powers = jnp.where(is_step, dense.infos["powers"], 0.0)
    return (solution.ys[0], powers), report._replace(edges=dense.ts)


def _jacobian(plain: Slope, numbers: list[Array], s: Array, y: Array) -> Array:
    """What the columns' Jacobians have in common."""
    each = jax.jacfwd(lambda shift: plain(numbers, s, y[..., 0] + shift[:, None]))(
        jnp.zeros(len(y))
    )
    return jnp.where((each != 0).all(1), each[:, 0], 0.0)


def _differentiable(equation: _Equation) -> Callable[..., tuple[Any, Report]]:
    solve = jax.custom_jvp(functools.partial(_solve, equation))

    @functools.partial(solve.defjvp, symbolic_zeros=True)
    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        numbers, y, (since, limits, weights) = primals
        moving, (rows, columns, parts) = moving_tangents(tangents[0]), y.shape
        point, direction = _raveled(numbers, moving), ravel_pytree(moving)[0]
        count, shift = point.size, moving_tangents([tangents[1]]).get(0, jnp.zeros_like(y))

        # The columns are independent, so one direction moves a row of them all.
        eye = jnp.eye(rows * parts, count + rows * parts, count).reshape(rows, 1, parts, -1)
        first = jnp.concatenate([y[..., None], jnp.repeat(eye, columns, 1)], -1)
        scales = jnp.pad(1 / jnp.fmax(jnp.abs(point), 1), (1, rows * parts), constant_values=1)
        settings = since, limits, jax.lax.stop_gradient(jnp.outer(weights, scales).ravel())
        slope = functools.partial(_with_sensitivities, equation.slope, tuple(moving), parts)
        wider = _differentiable(dataclasses.replace(equation, slope=slope))
        found, report = wider(numbers, first.reshape(rows, columns, -1), settings)
        found = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], parts, -1), found)

        forced = report.tally.forced.reshape(parts, -1)
        report = report._replace(tally=report.tally._replace(forced=forced[:, 0]))
        is_known = forced[0, 1 : 1 + count] <= DERIVATIVE_SLACK**2 * limits.tolerance
        is_known &= jnp.isfinite(found[0][..., 1 : 1 + count]).all((0, 1, 2))
        unknown = nan_tangent(~is_known, direction, spares=True).sum() if count else 0.0

        def tangent(x: Array) -> Array:
            by_numbers = jnp.where(is_known, x[..., 1 : 1 + count], 0.0) * direction
            by_start = x[..., 1 + count :] * shift.swapaxes(0, 1).reshape(columns, 1, -1)
            return by_numbers.sum(-1) + by_start.sum(-1) + unknown

        values = jax.tree.map(lambda x: x[..., 0], found)
        return (values, report), (jax.tree.map(tangent, found), no_tangents(report))

    return solve


def _raveled(numbers: list[Array], places: Any) -> Array:
    return ravel_pytree({place: numbers[place] for place in places})[0].astype(float)


def _with_sensitivities(
    slope: Slope, places: tuple[int, ...], parts: int, numbers: list[Array], s: Array, both: Array
) -> Array:
    split = both.reshape(*both.shape[:2], parts, -1)
    y, sensitivities = split[..., 0], split[..., 1:]
    point, unravel = ravel_pytree({place: numbers[place] for place in places})
    count = sensitivities.shape[-1]

    def f(point: Array, y: Array) -> Array:
        return slope(replaced(numbers, unravel(point)), s, y)

    if point.size <= max(_MOST_BY_COLUMNS, 4 * y.size):
        directions = jnp.eye(count, point.size, dtype=point.dtype)
        along = functools.partial(jax.jvp, f, (point, y))
        value, changes = jax.vmap(along, ((0, -1),), (None, -1))((directions, sensitivities))
    else:
        along = functools.partial(jax.jvp, functools.partial(f, point), (y,))
        value, changes = jax.vmap(along, -1, (None, -1))((sensitivities,))
        changes = changes.at[..., : point.size].add(jax.jacrev(f)(point, y))
    return jnp.concatenate([value[..., None], changes], -1).reshape(both.shape)

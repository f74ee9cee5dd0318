"""Adaptive stepping of a linear equation from each date to the next.

One loop takes either a step toward the next date or a step onto it, so a batch costs as many
turns as its longest member needs, and nothing is sorted or padded. Call `march` inside
`forward.by_forward_mode`.
"""

import functools
from typing import Any, NamedTuple, Protocol

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxrisk._numerics.arrays import stored
from jaxrisk._numerics.clocks import TIE, Marks, Moment, Timeline
from jaxrisk._numerics.forward import largest_over_tangents
from jaxrisk._numerics.small_systems import LinearRadau, Pair, UnrolledDopri8
from jaxrisk._numerics.undefined import undefined_slope

MAX_STEPS = 200_000
NEGLIGIBLE = 1e-10  # Unknowns are of order one. Below this, their error is absolute.

_MOST_UNROLLED = 12  # With more unknowns in the state, unrolled stages compile too slowly.
_SAFETY = 0.8
_ROUNDING = 1e-13
_DERIVATIVE_SLACK = 10.0


class Equation(Protocol):
    """A linear equation for (state, integrals), with a `book` that changes only at dates."""

    def slope(self, now: Moment, state: tuple[Array, ...]) -> Pair: ...

    def pace(self, now: Moment) -> Array:
        """The fastest rate at which a part of the state decays."""
        ...

    def begin(self, now: Moment, y: Pair) -> Pair:
        """What happens at once at the start of a step. Doing it twice must change nothing."""
        ...

    def ring(self, now: Moment, rings: list[Array], y: Pair, book: Any) -> tuple[Pair, Any]:
        """What happens at a date. `rings` has a flag for each clock, and at most one is set."""
        ...


class Progress(NamedTuple):
    time: Array
    marks: Marks
    y: Pair
    book: Any
    width: Array
    steps: Array
    error: Array  # The sum over steps of the largest relative error of any unknown.
    running: Array
    finished: Array


def march(
    equation: Equation,
    timeline: Timeline,
    y: Pair,
    book: Any,
    *,
    last: int,
    tolerance: Array,
    solver: diffrax.AbstractSolver | None,
    wanted: Array,
    wide: bool,
) -> Progress:
    """Solves from the timeline's start until the clock in place `last` rings.

    It stops short, unfinished, where the slope is not finite, and at once unless `wanted`.
    The default solver is implicit, and compiles quickly. In a `wide` batch or with many unknowns,
    an explicit step takes its place whenever no member is stiff.
    """
    if solver is None and not wide and len(y[0]) <= _MOST_UNROLLED:
        solver = LinearRadau()
    span = jax.lax.stop_gradient(jnp.maximum(timeline.end - timeline.start, TIE))
    narrowest = _ROUNDING * jax.lax.stop_gradient(jnp.abs(timeline.start) + span)
    # A user's function may have a peak, which a long step would miss.
    widest = span / (8 if timeline.follows_functions else 3) * (1 + 1e-9)

    def turn(old: Progress) -> Progress:
        date, rings = timeline.next_date(old.marks)
        gap = date - old.time
        arrives = gap <= old.width + TIE
        width = jnp.where(arrives, gap, old.width)
        now = Moment(old.marks, old.time)
        y0 = equation.begin(now, old.y)
        y1, errors, order = _attempt(equation, now, width, y0, timeline.end, solver, old.running)

        size = jax.lax.stop_gradient(width)
        error = stored(_relative_error(*jax.lax.stop_gradient((y0, y1, errors))))
        # Half the tolerance is shared out by time, and half goes to steps through transients.
        share = jnp.abs(size) / span + 16 / (old.steps + 17) ** 2
        allowed = jnp.maximum(jax.lax.stop_gradient(tolerance) / 2 * share, _ROUNDING)
        in_tangents = largest_over_tangents(_tangent_error, (y0, y1, errors))
        excess = jnp.maximum(error, in_tangents / _DERIVATIVE_SLACK) / allowed
        finite = jnp.isfinite(error)

        # Between tied dates the slope matters only to derivatives, and need not exist.
        skipped = ~finite & (gap <= TIE)
        undefined = undefined_slope(True, gap)
        y1 = jax.tree.map(lambda a, b: jnp.where(skipped, a + undefined, b), y0, y1)
        # At a pole no step is small enough, but what is left there may be negligible.
        forced = (old.width <= narrowest) & ~(excess <= 1)
        error = jnp.where(forced, _largest(map(jnp.abs, jax.tree.leaves(errors))), error)
        accepted = old.running & (skipped | (finite & (forced | (excess <= 1))))

        # Single precision is enough for a guess, and its logarithm is vectorised.
        shrink = jnp.exp(-jnp.log(excess.astype(jnp.float32)) / jnp.float32(order)).astype(float)
        factor = jnp.clip(_SAFETY * shrink, 0.1, 5.0)
        proposal = size * jnp.where(finite, factor, 0.1)
        proposal = jnp.where(accepted & arrives, jnp.maximum(proposal, old.width), proposal)

        def keep(new: Any, previous: Any) -> Any:
            return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, previous)

        time = keep(jnp.where(arrives, date, old.time + width), old.time)
        rings = [ring & accepted & arrives for ring in rings]
        y, book = equation.ring(Moment(old.marks, time), rings, keep(y1, old.y), old.book)
        stuck = ~accepted & (old.width <= narrowest)
        return Progress(
            time=time,
            marks=[
                clock.advance(mark, ring)
                for clock, mark, ring in zip(timeline.clocks, old.marks, rings, strict=True)
            ],
            y=y,
            book=book,
            width=jnp.clip(proposal, narrowest, widest),
            steps=old.steps + old.running,
            error=old.error + jnp.where(accepted & ~skipped, jax.lax.stop_gradient(error), 0.0),
            running=old.running & ~rings[last] & ~stuck & (old.steps < MAX_STEPS),
            finished=old.finished | rings[last],
        )

    marks, zero = [clock.first() for clock in timeline.clocks], jnp.zeros(())
    first = Progress(timeline.start, marks, y, book, widest, zero, zero, wanted, jnp.array(False))
    # A turn leaves a finished member of a batch as it is, so vmap need not select the carry.
    return jax.lax.while_loop(lambda progress: eqxi.unvmap_any(progress.running), turn, first)


def _attempt(
    equation: Equation,
    now: Moment,
    width: Array,
    y: Pair,
    end: Array,
    solver: diffrax.AbstractSolver | None,
    running: Array,
) -> tuple[Pair, Pair, Any]:
    """One step, its error, and the power of the width in that error."""
    term = diffrax.ODETerm(lambda t, y, _: equation.slope(now._replace(elapsed=t), y[0]))

    def step(solver: diffrax.AbstractSolver) -> tuple[Pair, Pair]:
        if isinstance(solver, UnrolledDopri8 | LinearRadau):
            return solver.step(term, jnp.zeros(()), width, y, None, None, False)[:2]
        # diffrax's own solvers are much faster on one vector than on many scalars.
        vector, unravel = ravel_pytree(y)
        stacked = diffrax.ODETerm(lambda t, x, _: ravel_pytree(term.vf(t, unravel(x), None))[0])
        solver, span = _standalone(solver), (jnp.zeros(()), width, vector, None)
        y1, errors, _, _, result = solver.step(stacked, *span, solver.init(stacked, *span), False)
        assert errors is not None
        errors = jnp.where(result == diffrax.RESULTS.successful, errors, jnp.inf)
        return unravel(y1), unravel(errors)

    if solver is not None:
        return *step(solver), solver.order(term)
    explicit = UnrolledDopri8() if len(y[0]) <= _MOST_UNROLLED else diffrax.Dopri8()
    implicit = LinearRadau()
    # Stiff: too many explicit steps lie ahead, or this one would be unstable.
    reach = jnp.maximum((end - now.start) / 100, width / 3)
    stiff = running & (width > TIE) & (equation.pace(now._replace(elapsed=width)) * reach > 1)
    stiff = eqxi.unvmap_any(stiff)
    y1, errors = jax.lax.cond(stiff, lambda: step(implicit), lambda: step(explicit))
    return y1, errors, jnp.where(stiff, implicit.order(term), explicit.order(term))


def _standalone(solver: Any) -> diffrax.AbstractSolver:
    """Supplies what `diffeqsolve` would: forward mode, and tolerances for an inner iteration."""
    if isinstance(solver, diffrax.AbstractRungeKutta):
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "lax", is_leaf=lambda x: x is None)
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        finder = diffrax.VeryChord(rtol=1e-11, atol=1e-11 * NEGLIGIBLE)
        if not isinstance(solver.root_finder.rtol, float):
            solver = eqx.tree_at(lambda s: s.root_finder, solver, finder)
    return solver


def _largest(values: Any) -> Array:
    return functools.reduce(jnp.maximum, values)


def _magnitudes(y0: Pair, y1: Pair) -> list[Array]:
    pairs = zip(jax.tree.leaves(y0), jax.tree.leaves(y1), strict=True)
    return [jnp.maximum(jnp.abs(a), jnp.abs(b)) + NEGLIGIBLE for a, b in pairs]


def _relative_error(y0: Pair, y1: Pair, errors: Pair) -> Array:
    pairs = zip(jax.tree.leaves(errors), _magnitudes(y0, y1), strict=True)
    return _largest(jnp.abs(error) / size for error, size in pairs)


def _tangent_error(values: tuple[Pair, Pair, Pair], tangents: tuple[Pair, Pair, Pair]) -> Array:
    sizes = map(jnp.add, _magnitudes(*values[:2]), _magnitudes(*tangents[:2]))
    pairs = zip(jax.tree.leaves(tangents[2]), sizes, strict=True)
    return _largest(jnp.abs(error) / size for error, size in pairs)

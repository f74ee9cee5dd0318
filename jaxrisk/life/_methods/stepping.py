"""Adaptive stepping of a linear equation from each date to the next.

One loop takes either a step toward the next date or a step onto it, so a batch costs as many
turns as its longest member needs, and nothing is sorted or padded. Run a `March` inside
`forward.by_forward_mode`.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Protocol

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxrisk._core.arrays import either, stored
from jaxrisk._core.undefined import undefined_slope
from jaxrisk._jax.jacobians import largest_over_tangents
from jaxrisk._jax.tracers import in_any_member
from jaxrisk.life._methods.runge_kutta import LinearRadau, Pair, UnrolledDopri8
from jaxrisk.life._model.timeline import TIE, Marks, Moment, Timeline

MAX_STEPS = 200_000
NEGLIGIBLE = 1e-10  # Unknowns are of order one. Below this, their error is absolute.

_MOST_UNROLLED = 12  # With more unknowns in the state, unrolled stages compile too slowly.
_FINEST_EXPLICIT = 1e-10  # Below this tolerance, the rounding of so many steps adds up.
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


class Note(NamedTuple):
    """What a turn decided, which is all that `retrace` needs to repeat it."""

    accepted: Array
    stepped: Array  # Accepted, and not skipped.
    implicit: Array
    doubtful: Array  # Forced through a pole, where the error of a derivative is not negligible.


@dataclasses.dataclass
class March:
    """A solve from the timeline's start until the clock in place `last` rings.

    It stops short, unfinished, where the slope is not finite, and at once unless `wanted`.
    The default solver is implicit, and compiles quickly. In a `wide` batch or with many unknowns,
    an explicit step takes its place whenever no member is stiff.
    """

    equation: Equation
    timeline: Timeline
    y: Pair
    book: Any
    last: int
    tolerance: Array
    solver: diffrax.AbstractSolver | None
    wanted: Array
    wide: bool

    def __post_init__(self) -> None:
        if self.solver is None and not self.wide and len(self.y[0]) <= _MOST_UNROLLED:
            self.solver = LinearRadau()
        start, end = jax.lax.stop_gradient((self.timeline.start, self.timeline.end))
        self._span = jnp.maximum(end - start, TIE)
        self._narrowest = _ROUNDING * (jnp.abs(start) + self._span)
        # A user's function may have a peak, which a long step would miss.
        self._widest = self._span / (8 if self.timeline.follows_functions else 3) * (1 + 1e-9)

    def first(self) -> Progress:
        marks, zero = [clock.first() for clock in self.timeline.clocks], jnp.zeros(())
        counts = self._widest, zero, zero, self.wanted, jnp.array(False)
        return Progress(self.timeline.start, marks, self.y, self.book, *counts)

    def run(self) -> Progress:
        # A turn leaves a finished member of a batch as it is, so vmap need not select the carry.
        return jax.lax.while_loop(
            lambda old: in_any_member(old.running), lambda old: self.turn(old)[0], self.first()
        )

    def turn(self, old: Progress) -> tuple[Progress, Note]:
        aim, now = self._aim(old), Moment(old.marks, old.time)
        y0 = self.equation.begin(now, old.y)
        implicit = self._is_stiff(now, aim.width, old.running)
        y1, errors, order = self._attempt(now, aim.width, y0, implicit)

        size = jax.lax.stop_gradient(aim.width)
        error = stored(_relative_error(*jax.lax.stop_gradient((y0, y1, errors))))
        # Half the tolerance is shared out by time, and half goes to steps through transients.
        share = jnp.abs(size) / self._span + 16 / (old.steps + 17) ** 2
        allowed = jnp.maximum(jax.lax.stop_gradient(self.tolerance) / 2 * share, _ROUNDING)
        in_tangents = largest_over_tangents(_tangent_error, (y0, y1, errors))
        excess = jnp.maximum(error, in_tangents / _DERIVATIVE_SLACK) / allowed
        finite = jnp.isfinite(error)

        # Between tied dates the slope matters only to derivatives, and need not exist.
        skipped = ~finite & (aim.gap <= TIE)
        y1 = either(skipped, _plus(y0, undefined_slope(True, aim.gap)), y1)
        # At a pole no step is small enough, but what is left there may be negligible.
        forced = (old.width <= self._narrowest) & ~(excess <= 1)
        error = jnp.where(forced, _size(errors), error)
        accepted = old.running & (skipped | (finite & (forced | (excess <= 1))))
        stepped = accepted & ~skipped
        left = largest_over_tangents(lambda _, tangents: _size(tangents), errors)
        doubtful = stepped & forced & (left > _DERIVATIVE_SLACK**2 * self.tolerance)
        y1 = _plus(y1, undefined_slope(doubtful, y1))

        # Single precision is enough for a guess, and its logarithm is vectorised.
        shrink = jnp.exp(-jnp.log(excess.astype(jnp.float32)) / jnp.float32(order)).astype(float)
        factor = jnp.clip(_SAFETY * shrink, 0.1, 5.0)
        proposal = jnp.minimum(size, old.width) * jnp.where(finite, factor, 0.1)
        proposal = jnp.where(accepted & aim.arrives, jnp.maximum(proposal, old.width), proposal)

        ends = aim.rings[self.last] & accepted & aim.arrives
        stuck = ~accepted & (old.width <= self._narrowest)
        new = self._moved(old, aim, y1, accepted)._replace(
            width=jnp.clip(proposal, self._narrowest, self._widest),
            steps=old.steps + old.running,
            error=old.error + jnp.where(stepped, jax.lax.stop_gradient(error), 0.0),
            running=old.running & ~ends & ~stuck & (old.steps < MAX_STEPS),
            finished=old.finished | ends,
        )
        return new, Note(accepted, stepped, implicit, doubtful)

    def retrace(self, old: Progress, note: Note, spare: Progress) -> Progress:
        """The same turn, for reverse mode, where the NaN of a step that was not kept would spread.

        In place of such a step it takes one of no length from `spare`, where one was kept.
        """
        aim = self._aim(old)
        y0 = self.equation.begin(Moment(old.marks, old.time), old.y)
        kept = old.marks, old.time, aim.width, y0
        marks, time, width, y = either(note.stepped, kept, (spare.marks, spare.time, 0.0, spare.y))
        implicit = in_any_member(note.implicit)
        y1 = self._attempt(Moment(marks, time), width, y, implicit, reversible=True)[0]
        y1 = _plus(y1, undefined_slope(note.doubtful, y1))
        skipped = _plus(y0, undefined_slope(note.accepted & ~note.stepped, aim.gap))
        return self._moved(old, aim, either(note.stepped, y1, skipped), note.accepted)

    def _aim(self, old: Progress) -> "_Aim":
        date, rings = self.timeline.next_date(old.marks)
        gap = date - old.time
        arrives = gap <= old.width + TIE
        return _Aim(date, rings, gap, arrives, jnp.where(arrives, gap, old.width))

    def _moved(self, old: Progress, aim: "_Aim", y: Pair, accepted: Array) -> Progress:
        time = jnp.where(aim.arrives, aim.date, old.time + aim.width)
        time, y = either(accepted, (time, y), (old.time, old.y))
        rings = [ring & accepted & aim.arrives for ring in aim.rings]
        y, book = self.equation.ring(Moment(old.marks, time), rings, y, old.book)
        clocks = zip(self.timeline.clocks, old.marks, rings, strict=True)
        marks = [clock.advance(mark, ring) for clock, mark, ring in clocks]
        return old._replace(time=time, marks=marks, y=y, book=book)

    def _is_stiff(self, now: Moment, width: Array, running: Array) -> Array:
        """For some member, too many explicit steps lie ahead, or this one would be unstable."""
        if self.solver is not None:
            return jnp.array(False)
        reach = jnp.maximum((self.timeline.end - now.start) / 100, width / 3)
        pace = self.equation.pace(now._replace(elapsed=width))
        is_stiff = (pace * reach > 1) | (self.tolerance < _FINEST_EXPLICIT)
        return in_any_member(running & (width > TIE) & is_stiff)

    def _attempt(
        self, now: Moment, width: Array, y: Pair, is_stiff: Array, reversible: bool = False
    ) -> tuple[Pair, Pair, Any]:
        """One step, its error, and the power of the width in that error."""
        term = diffrax.ODETerm(lambda t, y, _: self.equation.slope(now._replace(elapsed=t), y[0]))

        def step(solver: diffrax.AbstractSolver) -> tuple[Pair, Pair]:
            if isinstance(solver, UnrolledDopri8 | LinearRadau):
                return solver.step(term, jnp.zeros(()), width, y, None, None, False)[:2]
            # diffrax's own solvers are much faster on one vector than on many scalars.
            vector, unravel = ravel_pytree(y)
            flat = diffrax.ODETerm(lambda t, x, _: ravel_pytree(term.vf(t, unravel(x), None))[0])
            solver, span = _standalone(solver, reversible), (jnp.zeros(()), width, vector, None)
            y1, errors, _, _, result = solver.step(flat, *span, solver.init(flat, *span), False)
            assert errors is not None
            errors = jnp.where(result == diffrax.RESULTS.successful, errors, jnp.inf)
            return unravel(y1), unravel(errors)

        if self.solver is not None:
            return *step(self.solver), self.solver.order(term)
        explicit = UnrolledDopri8() if len(y[0]) <= _MOST_UNROLLED else diffrax.Dopri8()
        solvers = LinearRadau(), explicit
        steps = [functools.partial(step, solver) for solver in solvers]
        if reversible:  # Or else each branch would fill the other's intermediate arrays with zeros.
            steps = [jax.checkpoint(x, prevent_cse=False) for x in steps]  # pyright: ignore
        order = jnp.where(is_stiff, solvers[0].order(term), solvers[1].order(term))
        return *jax.lax.cond(is_stiff, *steps), order


class _Aim(NamedTuple):
    """The next date, and the step toward it or onto it."""

    date: Array
    rings: list[Array]
    gap: Array
    arrives: Array
    width: Array


def _plus(y: Pair, term: Array) -> Pair:
    return jax.tree.map(lambda x: x + term, y)


def _standalone(solver: Any, reversible: bool) -> diffrax.AbstractSolver:
    """Supplies what `diffeqsolve` would: a kind of loop, and tolerances for an inner iteration."""
    if isinstance(solver, diffrax.AbstractRungeKutta):
        kind = "bounded" if reversible else "lax"
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, kind, is_leaf=lambda x: x is None)
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        finder = diffrax.VeryChord(rtol=1e-11, atol=1e-11 * NEGLIGIBLE)
        if not isinstance(solver.root_finder.rtol, float):
            solver = eqx.tree_at(lambda s: s.root_finder, solver, finder)
    return solver


def _largest(values: Any) -> Array:
    return functools.reduce(jnp.maximum, values)


def _size(y: Pair) -> Array:
    return _largest(map(jnp.abs, jax.tree.leaves(y)))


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

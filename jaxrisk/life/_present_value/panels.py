"""A policy as arrays over a graph, and its term cut into panels on which they are smooth."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrisk._core.arrays import divide
from jaxrisk._core.checks import Check
from jaxrisk._core.undefined import undefined_derivative
from jaxrisk._jax.tracers import in_any_member
from jaxrisk._numerics.polynomials import radau
from jaxrisk.life._equations.kolmogorov import Projection
from jaxrisk.life._equations.schedule import Schedule
from jaxrisk.life._equations.terms import Stream, Terms
from jaxrisk.life._model.calendars import TIE, Every
from jaxrisk.life._model.timeline import Marks, Moment
from jaxrisk.life._present_value.moments import Loss
from jaxrisk.life._reserve_curve import ReserveCurve

T = TypeVar("T")

STAGES = 9
NODES = 1 - radau(STAGES)[0]  # From just short of a panel's end back to its start.
TO_LEGENDRE = np.linalg.inv(np.polynomial.legendre.legvander(2 * NODES - 1, STAGES - 1))

_FEWEST = 32
_ROOM = 2048  # For panels between dates, and for the dates that do not recur.
_LONGEST = 128  # Years of recurring dates that there is room for.


class InForce(NamedTuple):
    """What is in force at one time. Money is signed, as a loss to the insurer."""

    force: Float[Array, " move"]
    certain: Bool[Array, " move"]
    lump: Float[Array, " move"]
    delayed: Float[Array, "claim move"]
    rate: Float[Array, " state"]
    interest: Array


class Panel(NamedTuple):
    start: Array
    width: Array
    marks: Marks
    are_due: Bool[Array, " clock"]  # At its end.


class Mesh(NamedTuple):
    panels: Panel
    length: Array
    finished: Array
    time: Array
    suspects: dict[str, Array]

    def checks(self, age: Array) -> list[Check]:
        finished, place = self.finished, (self.time, age + self.time)
        checks = [
            Check(finished | jnp.isfinite(value), f"At time {{0}} (age {{1}}), {name}.", place)
            for name, value in self.suspects.items()
        ]
        message = (
            "The present value was followed only to time {0} (age {1}): it has too many dates, or "
            "intensities that are too high for too long. Shorten the term, or use "
            "simulate.histories."
        )
        return [*checks, Check(finished, message, place)]


class Graph:
    """The states and moves of a policy from time `t`.

    All the states that nobody leaves and that pay nothing are one. `curve` has the solved reserves,
    if anything depends on them.
    """

    def __init__(self, loss: Loss, curve: ReserveCurve | None) -> None:
        self.schedule = Schedule(loss.policy, loss.t)
        self.terms = terms = Terms(self.schedule, loss.basis)
        self._paid = Projection(terms, {}, solved=curve and curve._reader(terms))
        factors = loss.policy._factors(loss.premium)
        self._money = {name: factors[name] * unit for name, unit in self._paid.units.items()}
        self._states, self._moves = [*terms.states, None], list(terms.forces)

        def place(name: str | None) -> int:
            return self._states.index(name if name in self._states else None)

        self.sources, self.targets = np.array([(place(i), place(j)) for i, j in self._moves]).T
        self.size, self.first = len(self._states), place(loss.state)
        self.leaving, self.entering = (np.eye(self.size)[x] for x in (self.sources, self.targets))
        calendars = (x for x in self.schedule.timeline.calendars if isinstance(x, Every))
        self.room = _ROOM + _LONGEST * (2 if curve else 1) * sum(x.frequency for x in calendars)

    def at(self, now: Moment) -> InForce:
        terms, read = self.terms, self._paid.read

        def on_moves(name: str, stream: Stream) -> Array:
            sizes = {key: read(stream.size, now, key[0]) for key in stream.transitions}
            return self._money[name] * jnp.array([sizes.get(key, 0.0) for key in self._moves])

        lump, rate = jnp.zeros(len(self._moves)), jnp.zeros(self.size)
        for name, stream in self._paid.continuous.items():
            lump += on_moves(name, stream)
            rate += self._money[name] * self._in(
                {j: read(stream.size, now, j) for j in stream.states}
            )
        delayed = jnp.array([on_moves(*x) for x in terms.delayed.items()]).reshape(-1, len(lump))
        force = jnp.stack(list(self._paid.intensities(now).values()))
        certain = jnp.array([terms.certain.get(move, lambda _: False)(now) for move in self._moves])
        return InForce(force, certain, lump, delayed, rate, terms.interest(now))

    def suspects(self, now: Moment) -> dict[str, Array]:
        return self._paid.suspects(now, None)

    def on(self, panel: Panel, nodes: Array | np.ndarray) -> tuple[InForce, Array]:
        """The terms at each node, and the panel's width."""
        read = jax.vmap(lambda u: self.at(Moment(panel.marks, panel.start, u * panel.width)))
        # Between tied dates they matter only to derivatives, and need not exist.
        tied = panel.width <= TIE

        def mended(x: Array) -> Array:
            if x.dtype == bool:
                return x
            return jnp.where(tied & ~jnp.isfinite(x), 0.0, x)

        terms = read(jnp.asarray(nodes))
        missing = tied & ~jnp.isfinite(terms.force).all()
        width = panel.width + undefined_derivative(missing, panel.width)
        return jax.tree.map(mended, terms), width

    def due(self, panel: Panel) -> Float[Array, " state"]:
        """The sums due at the panel's end."""
        now, total = Moment(panel.marks, panel.start + panel.width), jnp.zeros(self.size)
        for name, (states, (calendar, size, *_)) in self.terms.dated.items():
            sizes = self._in({j: self._paid.read(size, now, j, True) for j in states})
            total += jnp.where(panel.are_due[calendar], sizes, 0.0) * self._money[name]
        return total

    def settles(self, panel: Panel) -> Bool[Array, " claim"]:
        return panel.are_due[np.array(list(self.terms.settlements.values()), int)]

    def _in(self, sizes: dict[str, Array]) -> Array:
        return jnp.array([sizes.get(name, 0.0) for name in self._states])  # pyright: ignore


def repeat(count: Array, step: Callable[[Array, T], T], first: T) -> T:
    """`fori_loop`, for a `step` that changes nothing past `count`.

    Under `vmap` that spares a copy of the whole carry at every step.
    """
    return jax.lax.while_loop(
        lambda carry: in_any_member(carry[0] < count),
        lambda carry: (carry[0] + 1, step(*carry)),
        (jnp.zeros((), int), first),
    )[1]


def where(condition: Array, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def row(arrays: T, place: Array) -> T:
    return jax.tree.map(lambda x: x[place], arrays)


class _Cutting(NamedTuple):
    panels: Panel
    length: Array
    time: Array
    marks: Marks
    width: Array
    certain: Array
    running: Array
    finished: Array


def cut(graph: Graph, tolerance: Array, wanted: Array) -> Mesh:
    """Panels that end at every date, and on which the terms are polynomials.

    Where a transition becomes certain, the first panel has no width.
    """
    timeline = graph.schedule.timeline
    span = jax.lax.stop_gradient(jnp.maximum(timeline.end - timeline.start, TIE))
    tolerance = jax.lax.stop_gradient(jnp.clip(tolerance, 1e-13, 1e-8))
    reach = 2 * (tolerance / 1e-8) ** (1 / 13)
    widest = span / _FEWEST * (1 + 1e-9)

    def advance(old: _Cutting) -> _Cutting:
        date, are_due = timeline.next_date(old.marks)
        arrives = date - old.time <= old.width + TIE
        width = jnp.where(arrives, date - old.time, old.width)
        tried = jax.lax.stop_gradient(Panel(old.time, width, old.marks, jnp.stack(are_due)))
        terms, _ = jax.lax.stop_gradient(graph.on(tried, NODES))
        values = jnp.hstack([x.reshape(STAGES, -1) for x in terms])
        roughness = divide(jnp.abs(TO_LEGENDRE[-2:] @ values).max(0), jnp.abs(values).max(0))
        pace = terms.force @ graph.leaving + jnp.abs(terms.interest)[:, None]
        size = jnp.abs(tried.width)
        excess = (roughness.max() * size / (span * tolerance / 10)) ** (1 / 8)
        excess = jnp.maximum(excess, pace.max() * size / reach)
        finite = jnp.isfinite(values).all()

        closes = jnp.any(terms.certain[0] & ~old.certain)
        forced = old.width <= TIE
        accepted = old.running & (closes | (finite & (forced | (excess <= 1))))
        arrives &= ~closes
        width = jnp.where(closes, 0.0, width)
        are_due = [is_due & accepted & arrives for is_due in are_due]
        panel = Panel(old.time, width, old.marks, jnp.stack(are_due))
        proposal = size * jnp.where(finite, jnp.clip(0.9 / excess, 0.1, 5.0), 0.1)
        kept = accepted & (arrives | closes)
        proposal = jnp.where(kept, jnp.maximum(proposal, old.width), proposal)
        ended, count = are_due[graph.schedule.last], old.length + accepted
        return _Cutting(
            panels=jax.tree.map(lambda x, new: x.at[old.length].set(new), old.panels, panel),
            length=count,
            time=jnp.where(accepted, jnp.where(arrives, date, old.time + width), old.time),
            marks=timeline.advance(old.marks, are_due),
            width=jnp.clip(proposal, TIE, jnp.maximum(widest, TIE)),
            certain=jnp.where(accepted, terms.certain[0], old.certain),
            running=old.running & ~ended & (accepted | ~forced) & (count < graph.room - 1),
            finished=old.finished | ended,
        )

    marks = timeline.first_marks()
    blank = Panel(timeline.start, jnp.zeros(()), marks, jnp.zeros(len(marks), bool))
    panels = jax.tree.map(lambda x: jnp.zeros((graph.room, *x.shape), x.dtype), blank)
    nothing, no = jnp.zeros(len(graph.sources), bool), jnp.array(False)
    first = _Cutting(panels, jnp.zeros((), int), timeline.start, marks, widest, nothing, wanted, no)
    end = jax.lax.while_loop(lambda x: in_any_member(x.running), advance, first)
    suspects = graph.suspects(Moment(end.marks, end.time, 10 * TIE))
    return Mesh(
        end.panels, jnp.where(end.finished, end.length, 0), end.finished, end.time, suspects
    )

"""A policy as arrays over a graph, and its term cut into panels on which they are smooth."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrisk._core.arrays import divide
from jaxrisk._core.checks import Check
from jaxrisk._core.undefined import undefined_slope
from jaxrisk._jax.tracers import in_any_member
from jaxrisk._numerics.polynomials import radau
from jaxrisk.life._equations.kolmogorov import Kolmogorov, Stream
from jaxrisk.life._equations.schedule import Schedule
from jaxrisk.life._model.basis import Basis
from jaxrisk.life._model.policy import Policy
from jaxrisk.life._model.random_interest import MarkovInterest
from jaxrisk.life._model.timeline import TIE, Every, Marks, Moment

T = TypeVar("T")

STAGES = 9
NODES = 1 - radau(STAGES)[0]  # From just short of a panel's end back to its start.
TO_LEGENDRE = np.linalg.inv(np.polynomial.legendre.legvander(2 * NODES - 1, STAGES - 1))

_FEWEST = 32
_ROOM = 2048  # For panels between dates, and for the dates that do not recur.
_LONGEST = 128  # Years of recurring dates that there is room for.


class Terms(NamedTuple):
    """What is in force at one time. Money is signed, as a loss to the insurer."""

    force: Float[Array, " move"]
    certain: Bool[Array, " move"]
    lump: Float[Array, " move"]
    delayed: Float[Array, "claim move"]
    share: Float[Array, " move"]
    rate: Float[Array, " state"]
    fee: Float[Array, " state"]
    interest: Float[Array, " state"]


class Panel(NamedTuple):
    start: Array
    width: Array
    marks: Marks
    rings: Bool[Array, " clock"]  # At its end.


class Mesh(NamedTuple):
    panels: Panel
    length: Array
    finished: Array
    time: Array
    suspects: dict[str, Array]


def premium_signs(policy: Policy, premium: Array) -> dict[str, Array | float]:
    """The factor with which each payment enters the insurer's loss."""
    signs = {"premiums": -premium, "commissions": premium}
    return {name: signs.get(name.split("[")[0], 1.0) for name in policy._payments()}


class Graph:
    """The states and moves of a policy from time `t`, with random interest as part of the state.

    All the states that nobody leaves and that pay nothing are one. `names` has each move's
    transition, or "interest".
    """

    def __init__(
        self,
        policy: Policy,
        basis: Basis,
        t: Array,
        state: str,
        premium: Array,
        yearly: bool = False,
    ) -> None:
        self.schedule = Schedule(policy, t)
        self.equation = equation = Kolmogorov(self.schedule, basis)
        self.anniversary = self.schedule.anniversaries() if yearly else None
        self._signs = premium_signs(policy, premium)
        self._states, self._moves = [*equation.states, None], list(equation.forces)
        self._chain = chain = basis.interest if isinstance(basis.interest, MarkovInterest) else None
        self._regimes = count = 1 if chain is None else len(chain.generator)

        def place(name: str | None) -> int:
            return count * self._states.index(name if name in self._states else None)

        regimes, self._switches = range(count), np.nonzero(1 - np.eye(count))
        moves = [(place(i) + r, place(j) + r) for i, j in self._moves for r in regimes]
        self.names: list[Any] = [move for move in self._moves for _ in regimes]
        for name in self._states:
            moves += [(place(name) + r, place(name) + s) for r, s in np.transpose(self._switches)]
        self.names += ["interest"] * (len(moves) - len(self.names))
        self.sources, self.targets = np.array(moves).T
        self.size = count * len(self._states)
        self.leaving, self.entering = (np.eye(self.size)[x] for x in (self.sources, self.targets))
        self.first = place(state) + (0 if chain is None else chain.regime)
        clocks = (x for x in self.schedule.timeline.clocks if isinstance(x, Every))
        self.room = _ROOM + _LONGEST * sum(clock.frequency for clock in clocks)

    def terms(self, now: Moment) -> Terms:
        equation = self.equation

        def spread(name: str, stream: Stream) -> tuple[Array, Array]:
            size = stream.size(now) * equation.units.get(name, 1.0) * self._signs[name]
            on_moves = np.array([move in stream.transitions for move in self._moves])
            return self._on_moves(jnp.where(on_moves, size, 0.0)), self._in(stream.states, size)

        def total(streams: dict[str, Stream]) -> list[Array]:
            nothing = jnp.zeros(len(self.sources)), jnp.zeros(self.size)
            parts = [spread(name, stream) for name, stream in streams.items()]
            return [functools.reduce(jnp.add, x) for x in zip(nothing, *parts, strict=True)]

        (lump, rate), (share, fee) = total(equation.continuous), total(equation.of_reserve)
        delayed = jnp.array([spread(name, x)[0] for name, x in equation.delayed.items()])
        force = self._on_moves(jnp.stack([force(now) for force in equation.forces.values()]))
        certain = [equation.certain.get(move, lambda _: False)(now) for move in self._moves]
        certain = self._on_moves(jnp.array(certain))
        if self._chain is None:
            interest = jnp.full(self.size, equation.interest(now))
        else:
            interest = jnp.tile(self._chain._forces(), len(self._states))
            switches = jnp.tile(self._chain.generator[self._switches], len(self._states))
            force = jnp.concatenate([force[: len(self._moves) * self._regimes], switches])
        delayed = delayed.reshape(-1, len(self.sources))
        return Terms(force, certain, lump, delayed, share, rate, fee, interest)

    def on(self, panel: Panel, nodes: Array | np.ndarray) -> tuple[Terms, Array]:
        """The terms at each node, and the panel's width."""
        read = jax.vmap(lambda u: self.terms(Moment(panel.marks, panel.start, u * panel.width)))
        # Between tied dates they matter only to derivatives, and need not exist.
        tied = panel.width <= TIE

        def mended(x: Array) -> Array:
            if x.dtype == bool:
                return x
            return jnp.where(tied & ~jnp.isfinite(x), 0.0, x)

        terms = read(jnp.asarray(nodes))
        missing = tied & ~jnp.isfinite(terms.force).all()
        width = panel.width + undefined_slope(missing, panel.width)
        return jax.tree.map(mended, terms), width

    def due(self, panel: Panel) -> Float[Array, " state"]:
        """The sums due at the panel's end."""
        now, total = Moment(panel.marks, panel.start + panel.width), jnp.zeros(self.size)
        for name, (states, (clock, size, *_)) in self.equation.dated.items():
            total += self._in(
                states, jnp.where(panel.rings[clock], size(now), 0) * self._signs[name]
            )
        return total

    def settles(self, panel: Panel) -> Bool[Array, " claim"]:
        return panel.rings[np.array(list(self.equation.settlements.values()), int)]

    def _in(self, states: Any, size: Array) -> Array:
        chosen = np.repeat([name in states for name in self._states], self._regimes)
        return jnp.where(chosen, size, 0.0)

    def _on_moves(self, values: Array) -> Array:
        repeated = jnp.repeat(values, self._regimes)
        return jnp.pad(repeated, (0, len(self.sources) - len(repeated)))


def repeat(count: Array, step: Callable[[Array, T], T], first: T) -> T:
    """`fori_loop`, for a `step` that changes nothing past `count`.

    Under `vmap` that spares a copy of the whole carry at every turn.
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


def cut(graph: Graph, order: int, tolerance: Array, wanted: Array) -> Mesh:
    """Panels that end at every date, and resolve the terms and the moments up to `order`.

    Where a transition becomes certain, the first panel has no width.
    """
    timeline = graph.schedule.timeline
    span = jax.lax.stop_gradient(jnp.maximum(timeline.end - timeline.start, TIE))
    tolerance = jax.lax.stop_gradient(jnp.clip(tolerance, 1e-13, 1e-8))
    reach = 4 / max(order, 2) * (tolerance / 1e-8) ** (1 / 13)
    widest = span / _FEWEST * (1 + 1e-9)

    def turn(old: _Cutting) -> _Cutting:
        date, rings = timeline.next_date(old.marks)
        arrives = date - old.time <= old.width + TIE
        width = jnp.where(arrives, date - old.time, old.width)
        tried = jax.lax.stop_gradient(Panel(old.time, width, old.marks, jnp.stack(rings)))
        terms, _ = jax.lax.stop_gradient(graph.on(tried, NODES))
        values = jnp.hstack([x.reshape(STAGES, -1) for x in terms])
        roughness = divide(jnp.abs(TO_LEGENDRE[-2:] @ values).max(0), jnp.abs(values).max(0))
        pace = (terms.force * (1 + jnp.abs(terms.share))) @ graph.leaving
        pace += jnp.abs(terms.interest) + jnp.abs(terms.fee)
        size = jnp.abs(tried.width)
        excess = (roughness.max() * size / (span * tolerance / 10)) ** (1 / 8)
        excess = jnp.maximum(excess, pace.max() * size / reach)
        finite = jnp.isfinite(values).all()

        closes = jnp.any(terms.certain[0] & ~old.certain)
        forced = old.width <= TIE
        accepted = old.running & (closes | (finite & (forced | (excess <= 1))))
        arrives &= ~closes
        width = jnp.where(closes, 0.0, width)
        rings = [ring & accepted & arrives for ring in rings]
        panel = Panel(old.time, width, old.marks, jnp.stack(rings))
        proposal = size * jnp.where(finite, jnp.clip(0.9 / excess, 0.1, 5.0), 0.1)
        kept = accepted & (arrives | closes)
        proposal = jnp.where(kept, jnp.maximum(proposal, old.width), proposal)
        ended, count = rings[graph.schedule.last], old.length + accepted
        return _Cutting(
            panels=jax.tree.map(lambda x, new: x.at[old.length].set(new), old.panels, panel),
            length=count,
            time=jnp.where(accepted, jnp.where(arrives, date, old.time + width), old.time),
            marks=[
                clock.advance(mark, ring)
                for clock, mark, ring in zip(timeline.clocks, old.marks, rings, strict=True)
            ],
            width=jnp.clip(proposal, TIE, jnp.maximum(widest, TIE)),
            certain=jnp.where(accepted, terms.certain[0], old.certain),
            running=old.running & ~ended & (accepted | ~forced) & (count < graph.room - 1),
            finished=old.finished | ended,
        )

    marks = [clock.first() for clock in timeline.clocks]
    blank = Panel(timeline.start, jnp.zeros(()), marks, jnp.zeros(len(marks), bool))
    panels = jax.tree.map(lambda x: jnp.zeros((graph.room, *x.shape), x.dtype), blank)
    nothing, no = jnp.zeros(len(graph.sources), bool), jnp.array(False)
    first = _Cutting(panels, jnp.zeros((), int), timeline.start, marks, widest, nothing, wanted, no)
    end = jax.lax.while_loop(lambda x: in_any_member(x.running), turn, first)
    suspects = graph.equation.coefficients(Moment(end.marks, end.time, 10 * TIE))
    return Mesh(
        end.panels, jnp.where(end.finished, end.length, 0), end.finished, end.time, suspects
    )


class Report(NamedTuple):
    """How far a mesh got, in floats that can leave `by_forward_mode`."""

    finished: Array
    time: Array
    suspects: dict[str, Array]

    @classmethod
    def of(cls, mesh: Mesh) -> "Report":
        return jax.lax.stop_gradient(cls(mesh.finished.astype(float), mesh.time, mesh.suspects))

    def checks(self, age: Array) -> list[Check]:
        finished, place = self.finished > 0, (self.time, age + self.time)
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

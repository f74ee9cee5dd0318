"""A policy and a basis as the coefficients of an equation, each a function of a `Moment`."""

import copy
import functools
import graphlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core.arrays import stored
from jaxrisk.life._equations.schedule import Instalments, Schedule, largest_size
from jaxrisk.life._model.basis import Basis, Transition, intensity_name
from jaxrisk.life._model.durations import parts_of_kind
from jaxrisk.life._model.flows import Flow, Measure, Timing
from jaxrisk.life._model.intensities import ByReserve, Insured, hazard
from jaxrisk.life._model.random_interest import MarkovInterest
from jaxrisk.life._model.timeline import Coefficient, Moment

ByName = dict[str, Array]
Reader = Callable[[Coefficient, str], Array]  # A coefficient now, as one state sees it.

NEGLIGIBLE = 1e-10  # Unknowns are of order one. Below this, their error is absolute.
SWITCH = "interest", "interest"  # Stands for every move of random interest.


class Stream(NamedTuple):
    """A payment at a rate `size` while in `states`, or of `size` on each of `transitions`."""

    states: Sequence[str]
    transitions: Sequence[Transition]
    size: Coefficient


class Terms:
    """The intensities, the interest, and each payment by how it falls due.

    Attributes:
        states: Those that somebody leaves or that pay something. Any other has no reserve.
        certain: For a table, whether its q is one, so that the transition is made at once.
        by_reserve: The functions of the reserve within the equation, as opposed to its events.
        closing: The sum of the q's of one that the life reaches. They have no derivative.
        units: The money that a size of one stands for, in `continuous`, `delayed` and `dated`.
        delayed: Claims that are paid when their source of dates in `settlements` is next due.
        shares: Payments of a share of the reserve.
        factors: Transitions that scale all later payments.

    With `by_regime`, random interest is a part of the state. Otherwise the interest is the forward
    rate of the expected discount factor, which is all that a linear mean needs.
    """

    def __init__(
        self, schedule: Schedule, basis: Basis, by_regime: bool = False, has_interest: bool = True
    ) -> None:
        policy, timeline, self.schedule = schedule.policy, schedule.timeline, schedule
        insured = Insured(policy.age, policy.year, timeline.start, policy.term)
        hazards = {key: hazard(x, insured, timeline) for key, x in basis.intensities.items()}
        self.forces = {
            key: schedule.during_term(x.force if x.checked else _valid(x.force))
            for key, x in hazards.items()
        }
        self.certain = {k: schedule.during_term(x.certain) for k, x in hazards.items() if x.certain}
        self.closing = sum((x.closing for x in hazards.values() if x.closing is not None), 0.0)
        self.growth = functools.reduce(jnp.maximum, (x.growth for x in hazards.values()))
        self.interest = basis.interest._force(timeline) if has_interest else lambda _: jnp.zeros(())
        self.is_linear = not parts_of_kind((policy, basis), ByReserve)
        undated = [
            x.size
            for x in schedule.flows.values()
            if x.timing in (Timing.CONTINUOUS, Timing.TRANSITION)
        ]
        self.by_reserve = [x.function for x in parts_of_kind((undated, basis), ByReserve)]

        self.continuous: dict[str, Stream] = {}
        self.delayed: dict[str, Stream] = {}
        self.dated: dict[str, tuple[Sequence[str], Instalments]] = {}
        self.shares: dict[str, Stream] = {}
        self.factors: dict[str, Stream] = {}
        self.settlements: dict[str, int] = {}
        self.units = self._units()
        for name, flow in schedule.flows.items():
            self._add(name, flow, flow.transitions(hazards))

        used = {source for source, _ in hazards}.union(*(x.states for x in schedule.flows.values()))
        self.states = [state for state in basis.states if state in used]
        self.chain = basis.interest if isinstance(basis.interest, MarkovInterest) else None
        self.regimes = range(len(self.chain.generator) if self.chain and by_regime else 0)
        self.origins = {key: key for key in hazards}  # Each transition as the basis has it.
        self._regime: dict[str, int] = {}
        self._has_interest = has_interest
        if self.regimes:
            self._split_by_regime()

    def _units(self) -> ByName:
        sizes = {k: x.size for k, x in self.schedule.flows.items() if x.measure is Measure.MONEY}
        plain = (x for x in sizes.values() if not isinstance(x, ByReserve))
        typical = jnp.ones(())
        if not self.is_linear:
            typical = largest_size(jnp.array([self.schedule.unit(x, typical) for x in plain]))
        return {name: self.schedule.unit(size, typical) for name, size in sizes.items()}

    def _add(self, name: str, flow: Flow, transitions: list[Transition]) -> None:
        schedule = self.schedule
        if flow.timing in (Timing.DATE, Timing.INSTALMENTS):
            dates = schedule.on_date if flow.timing is Timing.DATE else schedule.instalments
            self.dated[name] = flow.states, dates(flow, self.units[name])
            return
        if flow.measure is Measure.MONEY:
            streams = self.delayed if flow.frequency else self.continuous
            size = schedule.escalated(flow, schedule.per_unit(flow.size, self.units[name]))
        else:
            streams = self.shares if flow.measure is Measure.SHARE else self.factors
            size = schedule.follow(flow.size)
        states = () if flow.timing is Timing.TRANSITION else flow.states
        streams[name] = Stream(states, transitions, schedule.while_in_force(flow, size))
        if flow.frequency:
            self.settlements[name] = schedule.settlement(flow.frequency)

    def _split_by_regime(self) -> None:
        def each_state(states: Iterable[str]) -> list[str]:
            return [self.named(state, regime) for state in states for regime in self.regimes]

        def each_move(keys: Iterable[Transition]) -> dict[Transition, Transition]:
            return {
                (self.named(i, r), self.named(j, r)): (i, j) for i, j in keys for r in self.regimes
            }

        for streams in self.continuous, self.delayed, self.shares, self.factors:
            for name, (states, transitions, size) in streams.items():
                streams[name] = Stream(each_state(states), list(each_move(transitions)), size)
        self.dated = {name: (each_state(states), due) for name, (states, due) in self.dated.items()}
        self.certain = {key: self.certain[old] for key, old in each_move(self.certain).items()}
        self.origins = each_move(self.forces)
        self.forces = {key: self.forces[old] for key, old in self.origins.items()}
        self.states = [x for state in self.states for x in self.add_state(state)]

    def add_state(self, state: str) -> list[str]:
        """Its name in each regime. It takes part in the moves of the interest."""
        names = [self.named(state, regime) for regime in self.regimes]
        self._regime |= dict(zip(names, self.regimes, strict=True))
        for i, j in ((i, j) for i in self.regimes for j in self.regimes if i != j):
            self.forces[names[i], names[j]] = lambda _, at=(i, j): self.chain.generator[at]  # pyright: ignore
            self.origins[names[i], names[j]] = SWITCH
        return names or [state]

    def named(self, state: str, regime: int | None = None) -> str:
        """In a regime of the interest, by default that of the valuation."""
        if not (self.regimes and self.chain):
            return state
        return f"{state}, regime {self.chain.regime if regime is None else regime}"

    def regime_of(self, state: str) -> int:
        return self._regime.get(state, 0)

    def interests(self, now: Moment, states: Iterable[str]) -> ByName:
        if not (self.regimes and self.chain and self._has_interest):
            return dict.fromkeys(states, self.interest(now))
        forces = self.chain._forces()
        return {state: forces[self._regime[state]] for state in states}

    def held_at(self, now: Moment) -> "Terms":
        """With the intensities worked out once. XLA would read a table again for each use."""
        held = copy.copy(self)
        forces, certain = (
            {k: x(now).astype(float) for k, x in d.items()} for d in (self.forces, self.certain)
        )
        forces, certain = stored((forces, certain))
        held.forces = {key: lambda _, x=x: x for key, x in forces.items()}
        held.certain = {key: lambda _, x=x: x > 0 for key, x in certain.items()}
        return held

    def pace(self, now: Moment) -> Array:
        """The fastest rate at which a probability decays or a law grows."""
        exits = {k: jnp.abs(x) for k, x in self.interests(now, self.states).items()}
        for (source, _), force in self.forces.items():
            exits[source] = exits.get(source, 0.0) + force(now)
        return functools.reduce(jnp.maximum, exits.values()) + self.growth

    def factors_on(self, read: Reader) -> dict[Transition, Array]:
        """The factor on later payments, for each transition that has one."""
        found: dict[Transition, Any] = {}
        for _, transitions, size in self.factors.values():
            found |= {key: found.get(key, 1.0) * read(size, key[0]) for key in transitions}
        return found

    def coefficients(self, now: Moment, read: Reader | None = None) -> ByName:
        """All that must be finite, each under what to say if it is not."""
        read = read or (lambda coefficient, _: coefficient(now))
        found = {
            "the interest is not finite, or is an annual rate of -1 or less": self.interest(now)
        }
        for key, origin in self.origins.items():
            if origin != SWITCH:
                fault = f"{intensity_name(origin)} is negative or is not finite"
                found[fault] = found.get(fault, 0.0) + read(self.forces[key], key[0])
        for name, x in (self.continuous | self.delayed | self.shares | self.factors).items():
            states = dict.fromkeys([*x.states, *(source for source, _ in x.transitions)])
            found[f"the size of {name} is not finite"] = total(read(x.size, j) for j in states)
        return found

    def closing_order(self) -> tuple[list[str], bool]:
        """The states that a table may close, each before its targets; and whether they circle."""
        sources = list(dict.fromkeys(source for source, _ in self.certain))
        before = {state: [i for i, j in self.certain if j == state] for state in sources}
        try:
            return list(graphlib.TopologicalSorter(before).static_order()), False
        except graphlib.CycleError:
            return sources, True


def total(terms: Iterable[Array]) -> Array:
    first, *rest = list(terms) or [jnp.zeros(())]
    return sum(rest, first)


def _valid(force: Coefficient) -> Coefficient:
    """A negative intensity stops the solver, as NaN does."""

    def checked(now: Moment) -> Array:
        value = force(now)
        return jnp.where(value >= 0, value, jnp.nan)

    return checked

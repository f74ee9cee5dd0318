"""The equation for the values of a policy's payments.

Thiele's equation for the reserves is V' = (δ - M) V - c. Its adjoint, p' = p (M - δ), runs forward
from the state and time of the valuation, and the reserve is the integral of p c. With no payment
that depends on the reserve, M is the generator and p holds discounted probabilities. Such a
payment adds to the diagonal of M.
"""

import functools
import graphlib
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core.arrays import divide
from jaxrisk.life._equations.schedule import Instalments, Schedule
from jaxrisk.life._methods.runge_kutta import Pair
from jaxrisk.life._model.basis import Basis, Transition, intensity_name
from jaxrisk.life._model.intensities import Insured, hazard
from jaxrisk.life._model.policy import (
    Annuity,
    Endowment,
    Insurance,
    Payment,
    ReserveFee,
    ReserveRefund,
    transitions_of,
)
from jaxrisk.life._model.timeline import Coefficient, Moment, ceil, floor

Book = dict[str, Array]
Flows = dict[Transition, Array]


class Stream(NamedTuple):
    """A payment at a rate `size` while in `states`, or of `size` on each of `transitions`."""

    states: Sequence[str]
    transitions: Sequence[Transition]
    size: Coefficient


class Kolmogorov:
    """The forward equation, as a `stepping.Equation`.

    The state is p, then for each periodic insurance the claims that await payment. The integrals
    are the values of the continuous payments, per unit. The book holds what was paid at dates.

    Unless `valued`, there is no interest, the reserve plays no part, and so p holds the plain
    probabilities. With `years`, the book has an entry for each policy year.
    """

    def __init__(
        self, schedule: Schedule, basis: Basis, *, valued: bool = True, years: int | None = None
    ) -> None:
        policy, timeline = schedule.policy, schedule.timeline
        insured = Insured(policy.age, policy.year, timeline.start, policy.term)
        hazards = {key: hazard(x, insured, timeline) for key, x in basis.intensities.items()}
        self.forces = {
            key: schedule.during_term(x.force if x.checked else _valid(x.force))
            for key, x in hazards.items()
        }
        self.certain = {k: schedule.during_term(x.certain) for k, x in hazards.items() if x.certain}
        self.closing = sum((x.closing for x in hazards.values() if x.closing is not None), 0.0)
        self.interest = basis.interest._force(timeline) if valued else lambda _: jnp.zeros(())
        self.valued, self.years = valued, years
        self.anniversary = None if years is None else schedule.anniversaries()

        self.units: Book = {}
        self.continuous: dict[str, Stream] = {}
        self.delayed: dict[str, Stream] = {}
        self.of_reserve: dict[str, Stream] = {}
        self.settlements: dict[str, int] = {}
        self.dated: dict[str, tuple[Sequence[str], Instalments]] = {}
        for name, payment in policy._payments().items():
            self._add(name, payment, schedule, basis)

        # A state that nobody leaves and that pays nothing needs no unknown.
        used = {source for source, _ in hazards}
        used.update(*(getattr(p, "states", ()) for p in policy._payments().values()))
        self.states = [state for state in basis.states if state in used]
        self._places = [basis.states.index(state) for state in self.states]

    def _add(self, name: str, payment: Payment, schedule: Schedule, basis: Basis) -> None:
        if isinstance(payment, Endowment):
            self.dated[name] = payment.states, schedule.endowment(payment)
        elif isinstance(payment, Annuity) and payment.frequency:
            self.dated[name] = payment.states, schedule.instalments(payment)
        elif isinstance(payment, Annuity):
            size, self.units[name] = schedule.per_unit(payment.rate)
            size = schedule.while_in_force(payment, size)
            self.continuous[name] = Stream(payment.states, (), size)
        elif isinstance(payment, Insurance):
            size, self.units[name] = schedule.per_unit(payment.amount)
            size = schedule.while_in_force(payment, size)
            streams = self.delayed if payment.frequency else self.continuous
            streams[name] = Stream((), transitions_of(payment, basis), size)
            if payment.frequency:
                self.settlements[name] = schedule.settlement(payment.frequency)
        elif isinstance(payment, ReserveRefund):
            size = schedule.while_in_force(payment, schedule.timeline.follow(payment.share))
            self.of_reserve[name] = Stream((), transitions_of(payment, basis), size)
        elif isinstance(payment, ReserveFee):
            size = schedule.while_in_force(payment, schedule.timeline.follow(payment.rate))
            self.of_reserve[name] = Stream(payment.states, (), size)

    def initial(self, weights: Array) -> tuple[Pair, Book]:
        """The unknowns and the book at the start, from a weight for each state of the basis."""
        zero = jnp.zeros(())
        state = tuple(weights[place] for place in self._places) + (zero,) * len(self.delayed)
        booked = [*self.dated, *self.delayed, *(self.continuous if self.years else ())]
        book = dict.fromkeys(booked, zero if self.years is None else jnp.zeros(self.years))
        return (state, (zero,) * len(self.continuous)), book

    def values(self, y: Pair, book: Book) -> Book:
        """What each payment has come to, in money."""
        if self.years is None:
            book = book | dict(zip(self.continuous, y[1], strict=True))
        return {name: self.units.get(name, 1.0) * value for name, value in book.items()}

    def coefficients(self, now: Moment) -> Book:
        """All that must be finite, each under what to say if it is not."""
        found = {"the interest is not finite, or is an annual rate of -1 or less": self.interest}
        for key, force in self.forces.items():
            found[f"{intensity_name(key)} turns negative or is not finite"] = force
        for name, stream in (self.continuous | self.delayed | self.of_reserve).items():
            found[f"the size of {name} is not finite"] = stream.size
        return {fault: coefficient(now) for fault, coefficient in found.items()}

    def slope(self, now: Moment, state: tuple[Array, ...]) -> Pair:
        return self.change(now, state)[0]

    def change(
        self, now: Moment, state: tuple[Array, ...], inflow: Book | None = None
    ) -> tuple[Pair, Flows]:
        """The slope, with any `inflow` to the states from outside, and the flows within it."""
        p, waiting = self.split(state)
        interest = self.interest(now)
        flows = {key: p[key[0]] * force(now) for key, force in self.forces.items()}
        change = {name: -interest * weight for name, weight in p.items()}
        for (source, target), flow in flows.items():
            change[source] -= flow
            if target in change:
                change[target] += flow
        feedback = [self.rates(x, now, p, flows) for x in self.of_reserve.values() if self.valued]
        for rates in [*feedback, inflow or {}]:
            for name, rate in rates.items():
                change[name] += rate
        change, passed_on = self._empty_closed_states(now, change)
        flows |= {key: flows[key] + flow for key, flow in passed_on.items()}
        claims, paid = self._paid(now, p, flows)
        claims = (new - interest * old for new, old in zip(claims, waiting, strict=True))
        return ((*change.values(), *claims), paid), flows

    def pace(self, now: Moment) -> Array:
        exits = dict.fromkeys(self.states, jnp.abs(self.interest(now)))
        for (source, _), force in self.forces.items():
            exits[source] += force(now)
        return functools.reduce(jnp.maximum, exits.values())

    def begin(self, now: Moment, y: Pair) -> Pair:
        return self.jump(now, y)[0]

    def jump(self, now: Moment, y: Pair, inflow: Book | None = None) -> tuple[Pair, Flows]:
        """The unknowns after any `inflow` and all certain transitions, and what those moved."""
        if not self.certain:
            return y, {}
        p, waiting = self.split(y[0])
        p |= {name: p[name] + weight for name, weight in (inflow or {}).items()}
        p, flows = self._empty_closed_states(now, p)
        claims, paid = self._paid(now, {}, flows)
        state = *p.values(), *map(jnp.add, waiting, claims)
        return (state, tuple(map(jnp.add, y[1], paid))), flows

    def ring(self, now: Moment, rings: list[Array], y: Pair, book: Book) -> tuple[Pair, Book]:
        (p, waiting), integrals, book = self.split(y[0]), y[1], dict(book)

        def enter(name: str, due: Array, amount: Array, year: Array) -> None:
            amount = jnp.where(due, amount, 0.0)
            if self.years is not None:
                amount = jnp.where(jnp.arange(self.years) == jnp.maximum(year, 0), amount, 0.0)
            book[name] += amount

        for name, (states, (clock, size, ends_year, _)) in self.dated.items():
            year = ceil(now.time) - 1 if ends_year else floor(now.time)
            enter(name, rings[clock], size(now) * _total([p[state] for state in states]), year)
        for place, (name, clock) in enumerate(self.settlements.items()):
            enter(name, rings[clock], waiting[place], ceil(now.time) - 1)
            waiting[place] = jnp.where(rings[clock], 0.0, waiting[place])
        if self.anniversary is not None:
            due = functools.reduce(jnp.logical_or, rings)
            for name, integral in zip(self.continuous, integrals, strict=True):
                enter(name, due, integral, now.marks[self.anniversary] - 1)
            integrals = tuple(jnp.where(due, 0.0, integral) for integral in integrals)
        return ((*p.values(), *waiting), integrals), book

    def split(self, state: tuple[Array, ...]) -> tuple[Book, list[Array]]:
        return dict(zip(self.states, state, strict=False)), list(state[len(self.states) :])

    @staticmethod
    def rates(stream: Stream, now: Moment, p: Book, flows: Flows) -> Book:
        """The stream's expected payments, by the state in which they arise."""
        weights = [(state, p[state]) for state in stream.states if state in p]
        weights += [(key[0], flows[key]) for key in stream.transitions if key in flows]
        size, states = stream.size(now), dict.fromkeys(state for state, _ in weights)
        return {x: size * _total([w for state, w in weights if state == x]) for x in states}

    def _paid(self, now: Moment, p: Book, flows: Flows) -> Pair:
        def paid(streams: dict[str, Stream]) -> tuple[Array, ...]:
            return tuple(_total([*self.rates(x, now, p, flows).values()]) for x in streams.values())

        return paid(self.delayed), paid(self.continuous)

    def _empty_closed_states(self, now: Moment, p: Book) -> tuple[Book, Flows]:
        """Sends on all that is in a state with a q of one. Two such exits take half each."""
        p, flows = dict(p), {}
        order, cyclic = _sources_in_order(list(self.certain))
        for source in order:
            exits = {key: x(now) for key, x in self.certain.items() if key[0] == source}
            flags = {key: certain.astype(float) for key, certain in exits.items()}
            # A refund feeds part of the outflow back, to leave again.
            refunds = [self.rates(x, now, {}, flags) for x in self.of_reserve.values()]
            refunded = _total([x[source] for x in refunds if source in x and self.valued])
            leaving = _total([*flags.values()]) - refunded
            closed = functools.reduce(jnp.logical_or, exits.values())
            each = p[source]
            if len(exits) > 1 or self.of_reserve:
                each = divide(each, leaving, jnp.where(each == 0, 0.0, jnp.inf))
            for key, certain in exits.items():
                flow = jnp.where(certain, each, 0.0)
                flows[key] = flows[key] + flow if key in flows else flow
                if key[1] in p:
                    p[key[1]] += flow
            p[source] = jnp.where(closed & (leaving != 0), 0.0, p[source])
        for key in self.certain if cyclic else ():
            # What is still here goes round a circle of certain transitions for ever.
            p[key[0]] = jnp.where(self.certain[key](now) & (p[key[0]] != 0), jnp.nan, p[key[0]])
        return p, flows


def _total(terms: Sequence[Array]) -> Array:
    return sum(terms[1:], terms[0]) if terms else jnp.zeros(())


def _valid(force: Coefficient) -> Coefficient:
    """A negative intensity stops the solver, as NaN does."""

    def checked(now: Moment) -> Array:
        value = force(now)
        return jnp.where(value >= 0, value, jnp.nan)

    return checked


def _sources_in_order(transitions: Sequence[Transition]) -> tuple[list[str], bool]:
    """An order of visits that follows every chain of `transitions`, and whether they circle."""
    sources = list(dict.fromkeys(source for source, _ in transitions))
    before = {state: [i for i, j in transitions if j == state] for state in sources}
    try:
        return list(graphlib.TopologicalSorter(before).static_order()), False
    except graphlib.CycleError:
        return sources * (len(sources) - 1) + sources[:1], True

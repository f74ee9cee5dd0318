"""Thiele's equation with duration, as a `terms.Renewal`.

Along a sojourn in state j, with the duration u growing as time does,

    d/dt V_j(t, u) = (δ + μ_j) V_j(t, u) - b_j(t, u) - Σ_k μ_jk(t, u) (b_jk(t, u) + V_k(t, 0)).

There is a column for each payment, per unit. A payment that depends on the reserve lowers the
decay. The coefficients are those of the Markov equation, with a factor for the duration.
"""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._numerics.polynomials import gauss
from jaxrisk.life._equations.schedule import Schedule, largest_size
from jaxrisk.life._equations.terms import Stream, Terms
from jaxrisk.life._methods.duration.dates import write_out
from jaxrisk.life._methods.duration.terms import Edges, Rates
from jaxrisk.life._model.basis import Basis, Transition, intensity_name
from jaxrisk.life._model.calendars import TIE, Once, ceil, floor
from jaxrisk.life._model.durations import AtDuration
from jaxrisk.life._model.flows import Flow, Timing, replaced
from jaxrisk.life._model.intensities import ByDuration
from jaxrisk.life._model.policy import Policy
from jaxrisk.life._model.timeline import Coefficient, Moment

_CERTAIN = 1e10  # The force that stands for a q of one.
_FEW = 4  # So many jumps of a hazard are each tracked back from every date.


def running_on(policy: Policy) -> dict[str, Flow]:
    return {name: x for name, x in policy._flows().items() if x.run_on is not None}


def horizon(policy: Policy) -> Array:
    """The time of the last payment, but for the settling of claims."""
    ends = (_end(x, policy) + x.run_on for x in running_on(policy).values())  # pyright: ignore
    return functools.reduce(lambda a, b: jnp.where(b >= a, b, a), ends, policy.term)


def _end(payment: Flow, policy: Policy) -> Array:
    if payment.stop is None:
        return policy.term
    return jnp.where(payment.stop <= policy.term, payment.stop, policy.term)


def _by_time_alone(policy: Policy, start: Array) -> Schedule:
    """Up to the horizon, with a size of one for each payment that depends on duration."""

    def plain(flow: Flow) -> Flow:
        if isinstance(flow.size, ByDuration):
            flow = flow._replace(size=jnp.ones(()))
        if not running_on(policy):
            return flow
        if flow.timing is Timing.DATE:
            return flow._replace(at=policy.term) if flow.at is None else flow
        return flow._replace(
            stop=_end(flow, policy) + (0.0 if flow.run_on is None else flow.run_on)
        )

    flows = {name: plain(flow) for name, flow in policy._flows().items()}
    return Schedule(replaced(policy, term=horizon(policy)), start, flows)


class Thiele:
    """Unless `valued`, the reserve plays no part. With `years`, each policy year is a period."""

    layers = 1

    def __init__(
        self,
        policy: Policy,
        basis: Basis,
        start: Array,
        longest: Array,
        capacity: int,
        wanted: Array,
        *,
        valued: bool = True,
        years: int | None = None,
    ) -> None:
        self.policy, self.valued, self.years = policy, valued, years
        self.schedule = schedule = _by_time_alone(policy, start)
        schedule.timeline.longest = self._longest = longest
        self.markov = markov = Terms(schedule, basis, has_interest=valued)
        self.anniversary = None if years is None else schedule.anniversaries()
        self.flows = policy._flows()
        self.names = [*markov.continuous, *markov.delayed, *markov.dated]
        self.states, self.columns = len(markov.states), max(len(self.names), 1)
        self.units = {name: markov.units[name] for name in self.names}

        self._windows: dict[int, str] = {}
        self._closings: set[int] = set()
        self._waits: dict[str, Array] = {}
        self._factors = {name: self._by_duration(name) for name in self.names}
        self._term = schedule.passing(policy.term)
        self._deadlines = [
            (x.states, self._began_in_time(k)) for k, x in running_on(policy).items()
        ]
        self._forced = {k: x for k, x in basis.intensities.items() if isinstance(x, AtDuration)}
        self.chained = any(target in markov.states for _, target in self._forced)
        limits = {source: x.duration for (source, _), x in self._forced.items()}
        self.limits = _stacked(limits.get(x, jnp.inf) for x in markov.states) if limits else None
        self.opening = (
            _stacked(self._waits.get(x, 0.0) for x in self.names) if self._waits else None
        )
        self.kinks = jnp.asarray(markov.closing)  # There is no derivative in what moves this.
        self._add_clocks()

        self.agenda = write_out(schedule.timeline, schedule.last, capacity, wanted)
        self.edges = [self._edges(*x) for x in enumerate(schedule.timeline.edges)]
        self.curves = schedule.timeline.curves
        self._discounts = {name: self._to_settlement(x) for name, x in markov.settlements.items()}
        self._dated_units()

    def _add_clocks(self) -> None:
        """For an equation that is built on this one."""

    def _by_duration(self, name: str) -> Coefficient:
        """The factor on a payment's size."""
        payment, timeline = self.flows[name], self.schedule.timeline
        factors: list[Coefficient] = []
        if isinstance(size := payment.size, ByDuration):
            first = len(timeline.edges)
            follow = timeline.follow_sojourn(size.function, self.policy.age)
            if name in self.markov.dated:
                self._windows[first] = name
            shares = np.linspace(0.01, 1, 9)
            ages = self.policy.age + timeline.start + (timeline.end - timeline.start) * shares
            unit = self.units[name] = largest_size(
                size.function(ages[:, None], self._longest * shares**2)
            )
            factors.append(lambda now: follow(now) / unit)
        if (wait := payment.waiting) is not None:
            if not payment.frequency:
                # A hazard may have a pole at zero, which no edge can be moved across.
                self._waits[name] = jnp.where(wait > 0, 0.0, wait)
                wait = jnp.where(wait > 0, wait, -1.0)
            factors.append(self._passed(name, wait, True))
        if payment.max_duration is not None:
            factors.append(self._passed(name, payment.max_duration, False))
        if payment.run_on is not None:
            factors.append(self._began_in_time(name))
        return lambda now: functools.reduce(_times, (f(now) for f in factors), jnp.ones(()))

    def _passed(self, name: str, duration: Array, wanted: bool) -> Coefficient:
        place = self.schedule.timeline.add_edges(duration)
        self._windows[place] = name
        if not wanted:
            self._closings.add(place)
        return lambda now: (now.sojourn.passed[place] > 0) == wanted  # pyright: ignore

    def _began_in_time(self, name: str) -> Coefficient:
        deadline = _end(self.flows[name], self.policy)
        calendar = self.schedule.passing(deadline, key=("deadline", name))

        def began(now: Moment) -> Array:
            sojourn = now.sojourn
            assert sojourn is not None
            return jnp.where(
                sojourn.earlier, sojourn.entered <= deadline + TIE, ~sojourn.entry_marks[calendar]
            )

        return began

    def _edges(self, place: int, durations: Array) -> Edges:
        timeline, dated, sources = self.schedule.timeline, self.markov.dated, self.agenda.calendars
        once = jnp.array([isinstance(calendar, Once) for calendar in timeline.calendars])[sources]
        lean = 1.6 if place in self._closings else 1.0  # An empty window is about to open.
        if (name := self._windows.get(place)) in dated:
            return Edges(durations, lean, sources == dated[name][1].calendar, cut=False)
        if name is not None:
            instalments = jnp.array([x.calendar for _, x in dated.values()], int)
            return Edges(durations, lean, once | ~jnp.isin(sources, instalments))
        few = jnp.sum((durations > 0) & (durations < self._longest)) <= _FEW
        return Edges(durations, durations > 0, once | few)

    def _dated_units(self) -> None:
        """Brings the sums due at dates to order one, as the continuous payments are."""
        agenda, self._sums = self.agenda, {}
        for name, (_, (calendar, size, *_)) in self.markov.dated.items():
            sums = jax.vmap(lambda marks, date, size=size: size(Moment(marks, date)))(
                agenda.all_marks, agenda.exact
            )
            due = (agenda.calendars == calendar) & (jnp.arange(sums.size) < agenda.length)
            sums = jnp.where(due, sums, 0.0)
            frequency = self.flows[name].frequency or 1
            unit = largest_size(sums * frequency)
            self._sums[name], self.units[name] = sums / unit, self.units[name] * unit

    def _to_settlement(self, calendar: int) -> Array:
        """The integral of the interest from the end of each piece to its claims' settlement."""
        agenda = self.agenda
        pieces = jnp.arange(agenda.dates.size)
        starts = jnp.append(agenda.start, agenda.dates[:-1])
        interest = jax.vmap(self._interest_after)(pieces, starts)
        total = jnp.cumsum(
            jnp.where((pieces < agenda.length) & ~jnp.isnan(interest), interest, 0.0)
        )
        settled = jnp.where(agenda.calendars == calendar, pieces, agenda.length - 1)
        return total[jax.lax.cummin(settled, reverse=True)] - total

    def _interest_after(self, piece: Array, time: Array) -> Array:
        """Up to the piece's end, which is at most a year away where this is needed."""
        (nodes, weights), width = gauss(10), self.agenda.dates[piece] - time
        marks = self.agenda.marks(piece)
        forces = jax.vmap(lambda x: self.markov.interest(Moment(marks, time, x)))(width * nodes)
        return width * (forces @ weights)

    def money(self, layer: Array) -> dict[str, Array]:
        """The name of each column, and the money that one stands for."""
        return self.units

    def sizes(self, values: Array) -> Array:
        return jnp.abs(values).sum(-1)

    def faults(self) -> list[str]:
        """What to say for each number in `Rates.fault`."""
        wrong = "turns negative, is not finite, or is needed outside its table"
        return [
            "the interest is not finite, or is an annual rate of -1 or less",
            *(f"{intensity_name(key)} {wrong}" for key in self.markov.forces),
            *(f"the size of {name} is not finite" for name in self._streams()),
            "a q of one is refunded in full, so that the reserve is not finite",
        ]

    def _streams(self) -> dict[str, Stream]:
        return self.markov.continuous | self.markov.delayed | self.markov.shares

    def _within(self, state: Array, names: Iterable[str]) -> Array:
        places = [self.markov.states.index(x) for x in names if x in self.markov.states]
        return functools.reduce(jnp.logical_or, (state == x for x in places), jnp.array(False))

    def lasts(self, now: Moment, state: Array) -> Array:
        lasts = ~now.marks[self._term]
        for states, began in self._deadlines:
            lasts |= self._within(state, states) & began(now) & ~now.marks[self.schedule.term]
        return lasts

    def _forces(self, now: Moment, state: Array) -> tuple[dict[Transition, Array], Array]:
        """The intensities out of the state, and whether it is closed."""
        forces, closed = {}, jnp.array(False)
        for key, force in self.markov.forces.items():
            value, here = force(now), self._within(state, key[:1])
            if key in self.markov.certain:
                certain = self.markov.certain[key](now)
                value, closed = jnp.where(certain, _CERTAIN, value), closed | (certain & here)
            forces[key] = jnp.where(here, value, 0.0)
        return forces, closed

    def _sizes(self, now: Moment, piece: Array, state: Array) -> dict[str, Array]:
        """Of each stream, per unit; zero unless the state has it."""
        sizes = {}
        for name, stream in self._streams().items():
            size = stream.size(now)
            if name in self._factors:
                size = _times(size, self._factors[name](now))
            if name in self._discounts:
                size *= jnp.exp(
                    -self._interest_after(piece, now.time) - self._discounts[name][piece]
                )
            here = self._within(state, [*stream.states, *(i for i, _ in stream.transitions)])
            sizes[name] = jnp.where(here, size, 0.0)
        return sizes

    def _flows(
        self, sizes: dict[str, Array], forces: dict[Transition, Array], staying: float
    ) -> dict[str, Array]:
        """The expected rate of each stream."""
        return {
            name: sizes[name]
            * (sum(forces[key] for key in x.transitions) if x.transitions else staying)
            for name, x in self._streams().items()
        }

    def _moves(self, forces: dict[Transition, Array]) -> Array:
        states = self.markov.states
        return _stacked(sum(x for key, x in forces.items() if key[1] == to) for to in states)

    def _columns(self, amounts: dict[str, Array]) -> Array:
        return _stacked(amounts.get(name, 0.0) for name in self.names or [""])

    def _combined(
        self,
        now: Moment,
        interest: Array,
        sizes: dict[str, Array],
        forces: dict[Transition, Array],
        staying: float,
    ) -> tuple[Array, Array, Array, Array]:
        """The decay, feed, moves and payments of `Rates`."""
        flows = self._flows(sizes, forces, staying)
        returned = sum(flows[name] for name in self.markov.shares if self.valued)
        decay = interest + sum(forces.values()) - returned
        return decay[None], jnp.zeros((1, 1)), self._moves(forces)[None], self._columns(flows)[None]

    def rates(self, now: Moment, piece: Array, state: Array) -> Rates:
        interest, (forces, closed) = self.markov.interest(now), self._forces(now, state)
        sizes = self._sizes(now, piece, state)
        decay, feed, moves, paid = self._combined(now, interest, sizes, forces, 1.0)
        valid = [*map(jnp.isfinite, [interest, *forces.values(), *sizes.values()])]
        valid.append(~closed | (decay.min() > 1))
        fault = jnp.zeros((), int)
        for number, holds in reversed(list(enumerate(valid, start=1))):
            fault = jnp.where(holds, fault, number)
        return Rates(decay, feed, moves, paid, fault)

    def forced(self, now: Moment, piece: Array, state: Array) -> Rates:
        flags = {
            key: self._within(state, key[:1] if key in self._forced else ()).astype(float)
            for key in self.markov.forces
        }
        zero, sizes = jnp.zeros(()), self._sizes(now, piece, state)
        return Rates(*self._combined(now, zero, sizes, flags, 0.0), zero.astype(int))

    def _due(
        self, before: Moment, after: Moment, piece: Array, state: Array, at_once: Array
    ) -> dict[str, Array]:
        sums = {}
        for name, (states, _) in self.markov.dated.items():
            arrears = self.flows[name].arrears
            here = self._within(state, states) & (~at_once | (not arrears))
            factor = self._factors[name](before if arrears else after)
            are_due = self.agenda.calendars[piece] == self.markov.dated[name][1].calendar
            sums[name] = jnp.where(here & are_due, _times(self._sums[name][piece], factor), 0.0)
        return sums

    def on_date(
        self, before: Moment, after: Moment, piece: Array, state: Array, at_once: Array
    ) -> tuple[Array, Array]:
        sums = self._columns(self._due(before, after, piece, state, at_once))
        return jnp.eye(self.layers), jnp.zeros((self.layers, self.columns)).at[-1].set(sums)

    def periods(self, piece: Array) -> tuple[Array, Array]:
        if self.years is None or self.anniversary is None:
            return jnp.ones(1), jnp.ones((self.columns, 1))
        date, years = self.agenda.exact[piece], jnp.arange(self.years)
        year = self.agenda.marks(piece)[self.anniversary] - 1
        ending = {name: x.ends_year for name, (_, x) in self.markov.dated.items()}
        booked = self._columns({k: ceil(date) - 1 if x else floor(date) for k, x in ending.items()})
        flags = (years == jnp.clip(x, 0, self.years - 1)[..., None] for x in (year, booked))
        return next(flags).astype(float), next(flags).astype(float)


class TakenFromReserve(Thiele):
    """The expected amount in one `year` of the payment `name`, which is a share of the reserve.

    The first layer holds plain probabilities. What the payment takes of them during the year feeds
    the second, which values it.
    """

    layers = 2

    def __init__(self, *args: Any) -> None:
        *common, self._name, self._year = args
        super().__init__(*common)

    def _add_clocks(self) -> None:
        self._anniversary = self.schedule.anniversaries()

    def _combined(
        self,
        now: Moment,
        interest: Array,
        sizes: dict[str, Array],
        forces: dict[Transition, Array],
        staying: float,
    ) -> tuple[Array, Array, Array, Array]:
        decay, _, moves, paid = super()._combined(now, interest, sizes, forces, staying)
        counted = now.marks[self._anniversary] - 1 == self._year
        taken = jnp.where(counted, self._flows(sizes, forces, staying)[self._name], 0.0)
        return (
            jnp.append(sum(forces.values()), decay),
            taken * np.eye(2, k=1),
            jnp.kron(moves, np.eye(2)),
            jnp.pad(paid, ((1, 0), (0, 0))),
        )


def _stacked(values: Iterable[Any]) -> Array:
    return jnp.stack([jnp.asarray(value, float) for value in values])


def _times(size: Array, factor: Array) -> Array:
    """A product in which a flag that is off hides even a size that is not finite."""
    return jnp.where(factor, size, 0.0) if factor.dtype == bool else size * factor

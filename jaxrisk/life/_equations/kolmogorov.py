"""Kolmogorov's equation for the probabilities of the states, which runs forward.

It is the adjoint of Thiele's equation. So when the payments are linear in the reserve, one solve
with discounted probabilities gives the value of every payment, for one time and state.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core.arrays import divide
from jaxrisk.life._equations.terms import NEGLIGIBLE, ByName, Stream, Terms, total
from jaxrisk.life._model.basis import Transition
from jaxrisk.life._model.calendars import ceil, floor
from jaxrisk.life._model.timeline import Coefficient, Moment

ByTransition = dict[Transition, Array]
# The probabilities and the claims that await payment; and the integrals of the other payments.
Pair = tuple[tuple[Array, ...], tuple[Array, ...]]
Solved = Callable[[Moment, str, bool], Array]  # The reserve of a state; just after a date, or not.


class Intensities(Protocol):
    def intensities(self, t: Any) -> ByTransition: ...


def kolmogorov(t: Any, p: ByName, contract: Intensities) -> ByName:
    """Kolmogorov's forward equation: the rate at which the probability of each state changes.

        dp_j/dt = Σ_k (p_k μ_kj - p_j μ_jk)

    Hand the function to `diffrax.ODETerm`, and integrate forward.

    Args:
        t: The years since issue.
        p: The probability of each state. A state that nobody leaves may be left out.
        contract: A `Contract`, which gives the intensities μ.

    >>> from jaxrisk import life
    >>> basis = life.Basis({("alive", "dead"): 0.02}, interest=life.Interest(force=0.03))
    >>> contract = life.Contract(life.Policy(age=40, term=20, state="alive"), basis)
    >>> print(f"{kolmogorov(5.0, {'alive': 0.5, 'dead': 0.5}, contract)['dead']:.2f}")
    0.01
    """
    change = {j: jnp.zeros_like(p[j]) for j in p}
    for (j, k), intensity in contract.intensities(t).items():
        change[j] -= p[j] * intensity
        if k in p:
            change[k] += p[j] * intensity
    return change


class Projection:
    """Kolmogorov's equation with the payments and their events, as a `dates.Equation`.

    The probabilities are discounted, and carry any factor on later payments. A share of the reserve
    returns that share of the life to its state, unless the reserve is `solved` already. The ledger
    holds what was paid on dates, in units; with `years`, it holds every payment by policy year.
    """

    is_backward, columns = False, 1

    def __init__(
        self, terms: Terms, weights: ByName, years: int | None = None, solved: Solved | None = None
    ) -> None:
        self.terms, self.years, self._weights, self._solved = terms, years, weights, solved
        self.anniversary = None if years is None else terms.schedule.anniversaries()
        self.units, self.continuous, self._returned = terms.units, terms.continuous, terms.shares
        if solved is not None:
            unit = functools.reduce(
                jnp.maximum, map(jnp.abs, terms.units.values()), jnp.array(1e-100)
            )
            self.units = terms.units | dict.fromkeys(terms.shares, unit)
            paid = {name: _of_reserve(x, unit) for name, x in terms.shares.items()}
            self.continuous, self._returned = terms.continuous | paid, {}

    def first(self) -> tuple[Pair, ByName]:
        terms, zero = self.terms, jnp.zeros(())
        state = [self._weights.get(j, zero) for j in terms.states] + [zero] * len(terms.delayed)
        booked = [*terms.dated, *terms.delayed, *(self.continuous if self.years else ())]
        ledger = dict.fromkeys(booked, zero if self.years is None else jnp.zeros(self.years))
        return (tuple(state), (zero,) * len(self.continuous)), ledger

    def values(self, y: Pair, ledger: ByName) -> ByName:
        """What each payment has come to, in money."""
        if self.years is None:
            ledger = ledger | dict(zip(self.continuous, y[1], strict=True))
        return {name: self.units[name] * value for name, value in ledger.items()}

    def intensities(self, t: Moment) -> ByTransition:
        return {key: self.read(force, t, key[0]) for key, force in self.terms.forces.items()}

    def slope(self, now: Moment, y: Pair) -> Pair:
        (p, waiting), interest = self._split(y[0]), self.terms.interest(now)
        moving = {key: p[key[0]] * x for key, x in self.intensities(now).items()}
        change = {j: x - interest * p[j] for j, x in kolmogorov(now, p, self).items()}
        for stream in self._returned.values():
            for j, rate in self._rates(stream, now, p, moving).items():
                change[j] += rate
        for key, factor in self._factors(now).items():
            if key[1] in p:
                change[key[1]] += (factor - 1) * moving[key]
        change, passed_on = self._empty_closed_states(now, change)
        moving |= {key: moving[key] + x for key, x in passed_on.items()}
        claims, paid = self._paid(now, p, moving)
        claims = (new - interest * old for new, old in zip(claims, waiting, strict=True))
        return (*change.values(), *claims), paid

    def begin(self, now: Moment, y: Pair) -> Pair:
        """After all certain transitions. Doing it twice changes nothing."""
        if not self.terms.certain:
            return y
        p, waiting = self._split(y[0])
        p, moved = self._empty_closed_states(now, p)
        claims, paid = self._paid(now, {}, moved)
        return (*p.values(), *map(jnp.add, waiting, claims)), tuple(map(jnp.add, y[1], paid))

    def end(self, now: Moment, y: Pair) -> Pair:
        return y

    def carried(self, y: Pair, ledger: ByName) -> ByName:
        return ledger

    def event(self, now: Moment, due: Sequence[Array], y: Pair, ledger: ByName) -> tuple[Any, Any]:
        (p, waiting), integrals, ledger = self._split(y[0]), y[1], dict(ledger)

        def enter(name: str, is_due: Array, amount: Array, year: Array) -> None:
            amount = jnp.where(is_due, amount, 0.0)
            if self.years is not None:
                amount = jnp.where(jnp.arange(self.years) == jnp.maximum(year, 0), amount, 0.0)
            ledger[name] += amount

        for name, (states, (calendar, size, ends_year, _)) in self.terms.dated.items():
            sizes = (jnp.where(due[calendar], self.read(size, now, j, True), 0.0) for j in states)
            amount = total(x * p[j] for x, j in zip(sizes, states, strict=True))
            enter(name, due[calendar], amount, ceil(now.time) - 1 if ends_year else floor(now.time))
        for place, (name, calendar) in enumerate(self.terms.settlements.items()):
            enter(name, due[calendar], waiting[place], ceil(now.time) - 1)
            waiting[place] = jnp.where(due[calendar], 0.0, waiting[place])
        if self.anniversary is not None:
            is_date = functools.reduce(jnp.logical_or, due)
            for name, integral in zip(self.continuous, integrals, strict=True):
                enter(name, is_date, integral, now.marks[self.anniversary] - 1)
            integrals = tuple(jnp.where(is_date, 0.0, integral) for integral in integrals)
        return ((*p.values(), *waiting), integrals), ledger

    def sizes(self, y: Pair) -> Pair:
        return jax.tree.map(lambda x: x + NEGLIGIBLE, y)

    def suspects(self, now: Moment, y: Any) -> ByName:
        return self.terms.coefficients(now, lambda coefficient, j: self.read(coefficient, now, j))

    def read(self, coefficient: Coefficient, now: Moment, state: str, after: bool = False) -> Array:
        """A coefficient as a state sees it; with `after`, just after what is due now."""
        if self._solved is None:
            return coefficient(now)
        return coefficient(now._replace(reserve=self._solved(now, state, after)))

    def _split(self, state: tuple[Array, ...]) -> tuple[ByName, list[Array]]:
        states = self.terms.states
        return dict(zip(states, state, strict=False)), list(state[len(states) :])

    def _factors(self, now: Moment) -> ByTransition:
        return self.terms.factors_on(lambda size, j: self.read(size, now, j))

    def _rates(self, stream: Stream, now: Moment, p: ByName, moving: ByTransition) -> ByName:
        """The stream's expected payments, by the state in which they arise."""
        weights = [(j, p[j]) for j in stream.states if j in p]
        weights += [(key[0], moving[key]) for key in stream.transitions if key in moving]
        return {
            j: self.read(stream.size, now, j) * total(x for i, x in weights if i == j)
            for j in dict(weights)
        }

    def _paid(self, now: Moment, p: ByName, moving: ByTransition) -> Pair:
        def paid(streams: dict[str, Stream]) -> tuple[Array, ...]:
            return tuple(total(self._rates(x, now, p, moving).values()) for x in streams.values())

        return paid(self.terms.delayed), paid(self.continuous)

    def _empty_closed_states(self, now: Moment, p: ByName) -> tuple[ByName, ByTransition]:
        """Sends on all that is in a state with a q of one. Two such exits take half each."""
        p, moved, certain = dict(p), {}, self.terms.certain
        order, is_cyclic = self.terms.closing_order()
        for source in order * (len(order) - 1) + order[:1] if is_cyclic else order:
            exits = {key: x(now) for key, x in certain.items() if key[0] == source}
            flags = {key: is_certain.astype(float) for key, is_certain in exits.items()}
            # A refund feeds part of the outflow back, to leave again.
            refunds = [self._rates(x, now, {}, flags) for x in self._returned.values()]
            leaving = total(flags.values()) - total(x[source] for x in refunds if source in x)
            is_closed = functools.reduce(jnp.logical_or, exits.values())
            each = p[source]
            if len(exits) > 1 or self._returned:
                each = divide(each, leaving, jnp.where(each == 0, 0.0, jnp.inf))
            for key, is_certain in exits.items():
                part = jnp.where(is_certain, each, 0.0)
                moved[key] = moved[key] + part if key in moved else part
                if key[1] in p:
                    p[key[1]] += part * self._factors(now).get(key, 1.0)
            p[source] = jnp.where(is_closed & (leaving != 0), 0.0, p[source])
        for key in certain if is_cyclic else ():
            # What is still here goes round a circle of certain transitions for ever.
            p[key[0]] = jnp.where(certain[key](now) & (p[key[0]] != 0), jnp.nan, p[key[0]])
        return p, moved


def _of_reserve(share: Stream, unit: Array) -> Stream:
    return share._replace(size=lambda now: share.size(now) * now.reserve / unit)  # pyright: ignore

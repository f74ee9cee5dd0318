"""Thiele's equation for the reserves, which runs backward from the term."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import divide, folded
from jaxrisk._core.undefined import undefined_derivative
from jaxrisk.life._equations.terms import NEGLIGIBLE, ByName, Reader, Terms, total
from jaxrisk.life._model.basis import Transition
from jaxrisk.life._model.calendars import TIE
from jaxrisk.life._model.timeline import Coefficient, Moment

T = TypeVar("T")

_POLE = 1e11  # A table has such a force only where uniform deaths leave nobody.
SWEEPS_OF_A_CIRCLE = 64
_NEWTON_STEPS = 8


class InForce(NamedTuple):
    """The coefficients of Thiele's equation at one time, by state or by transition."""

    interest: ByName
    intensities: dict[Transition, Array]
    rates: ByName
    amounts: dict[Transition, Array]


class Coefficients(Protocol):
    def at(self, t: Any, V: ByName) -> InForce: ...


def thiele(t: Any, V: ByName, contract: Coefficients) -> ByName:
    """Thiele's equation: the rate at which the reserve of each state changes.

        dV_j/dt = δ V_j - b_j - Σ_k μ_jk (b_jk + V_k - V_j)

    Here δ is the force of interest, μ_jk an intensity, b_j the rate of payment in state j, and
    b_jk the amount paid on a transition. Each may depend on time and on V_j. Hand the function to
    `diffrax.ODETerm`, and integrate from the term backward. `Contract.before` adds the amounts
    that are due on dates.

    Args:
        t: The years since issue.
        V: The reserve of each of `contract.states`. Any other state has none.
        contract: A `Contract`.

    >>> from jaxrisk import life
    >>> basis = life.Basis({("alive", "dead"): 0.02}, interest=life.Interest(force=0.03))
    >>> policy = life.Policy(age=40, term=20, state="alive", benefits=[life.Annuity("alive", 1)])
    >>> print(f"{thiele(5.0, {'alive': 10.0}, life.Contract(policy, basis))['alive']:.2f}")
    -0.50
    """
    interest, intensities, rates, amounts = contract.at(t, V)
    change = {j: interest[j] * V[j] - rates[j] for j in V}
    for (j, k), intensity in intensities.items():
        sum_at_risk = amounts[j, k] + V.get(k, 0.0) - V[j]
        change[j] -= intensity * sum_at_risk
    return change


class Reserves:
    """Thiele's equation with its events, as a `dates.Equation`.

    Each state has a vector, with the value of each payment in `names` for one unit. Without
    `by_payment` it has one number, the reserve in money. A claim that awaits settlement is a state
    too: its reserve is the discount factor to that date.
    """

    is_backward = True

    def __init__(self, terms: Terms, premium: Array, by_payment: bool = True) -> None:
        self.terms, self.names = terms, list(terms.units)
        factors = terms.schedule.policy._factors(premium)
        money = [factors[name] * unit for name, unit in terms.units.items()]
        self.money, self._by_payment = jnp.array(money or [0.0]), by_payment
        self.columns = len(self.money) if terms.is_linear and by_payment else 1
        calendars = dict.fromkeys(terms.settlements.values())
        self._awaiting = {
            x: terms.add_state(f"awaiting settlement {i + 1}") for i, x in enumerate(calendars)
        }
        self.states = [*terms.states, *(x for names in self._awaiting.values() for x in names)]

    def first(self) -> tuple[ByName, ByName]:
        """At the end. The ledger holds the reserves in money after the date in hand."""
        reserves = dict.fromkeys(self.states, jnp.zeros(self.money.shape[: self._by_payment]))
        return reserves, self.carried(reserves, {})

    def carried(self, V: ByName, _: ByName) -> ByName:
        return {} if self.terms.is_linear else {j: self.reserve(V[j]) for j in self.terms.states}

    def reserve(self, values: Array) -> Array:
        return folded(jnp.add, values * self.money) if self._by_payment else values

    def in_states(self, V: ByName, states: Sequence[str]) -> Array:
        """The values in these states of the basis, as the last axis but one."""
        zeros = jnp.zeros_like(V[self.states[0]])
        return jnp.stack([V.get(self.terms.named(j), zeros) for j in states], -2)

    def _entered(self, name: str, size: Array) -> Array:
        place = self.names.index(name)
        if not self._by_payment:
            return size * self.money[place]
        return jnp.where(np.arange(len(self.names)) == place, size, 0.0)

    def reader(self, now: Moment, V: ByName) -> Reader:
        """Reads a coefficient as a state sees it, each only once."""

        @functools.cache
        def read(coefficient: Coefficient, state: str | None) -> Array:
            return coefficient(
                now if state is None else now._replace(reserve=self.reserve(V[state]))
            )

        return lambda coefficient, state: read(coefficient, None if self.terms.is_linear else state)

    def at(self, t: Moment, V: ByName) -> InForce:
        terms, read = self.terms, self.reader(t, V)
        rates: dict[str, Any] = dict.fromkeys(V, 0.0)
        for name, (states, _, size) in (terms.continuous | terms.shares).items():
            for j in states:
                rates[j] += self._paid(name, read(size, j), j, V)
        intensities = {(j, k): read(force, j) for (j, k), force in terms.forces.items()}
        return InForce(
            terms.interests(t, V), intensities, rates, self.amounts(read, V, intensities)
        )

    def amounts(
        self, read: Reader, V: ByName, keys: Iterable[Transition]
    ) -> dict[Transition, Array]:
        """On these transitions. A factor on later payments counts as the value that it adds."""
        terms, amounts = self.terms, dict.fromkeys(keys, jnp.zeros(()))
        for name, (_, transitions, size) in (
            terms.continuous | terms.delayed | terms.shares
        ).items():
            for j, k in filter(amounts.__contains__, transitions):
                amounts[j, k] += self._paid(name, read(size, j), j, V)
        for (j, k), factor in terms.factors_on(read).items():
            if (j, k) in amounts:
                amounts[j, k] += (factor - 1) * V.get(k, 0.0)
        return amounts

    def _paid(self, name: str, size: Array, state: str, V: ByName) -> Array:
        if name in self.terms.shares:
            return size * V[state]
        if name in self.terms.delayed:
            awaiting = self._awaiting[self.terms.settlements[name]][self.terms.regime_of(state)]
            return self._entered(name, size) * V[awaiting]
        return self._entered(name, size)

    def slope(self, now: Moment, V: ByName) -> ByName:
        exits = self.certain_exits(now)
        V = self.closed(now, V, exits)
        change = thiele(now, V, self)
        for j, weights in exits.items():
            weight = restoring = total(weights.values())
            if self.terms.shares or not self.terms.is_linear:
                # An exit that refunds the whole reserve leaves it free to move.
                at_risk = functools.partial(self._at_risk, now, V, j, weights)
                restoring = self._restoring(at_risk, V[j] - 1e-7 * change[j])[1]
            change[j] = jnp.where(restoring > 1e-9 * weight, 0.0, change[j])
        return change

    def poles(self, now: Moment, V: ByName) -> dict[str, ByName]:
        """As `certain_exits`, for those whose force is at its pole."""
        if not self.terms.schedule.timeline.has_poles:
            return {}
        read = self.reader(now, V)
        forces = {key: read(self.terms.forces[key], key[0]) for key in self.terms.certain}
        return _by_source(
            {k: jnp.where(x > _POLE, x / (1e3 * _POLE), 0.0) for k, x in forces.items()}
        )

    def begin(self, now: Moment, V: ByName) -> ByName:
        """Just before a pole, all leave at once. The date of the pole then has no derivative."""
        if not (poles := self.poles(now, V)):
            return V
        new = self.closed(now, V, poles)
        moved = total(jnp.abs(new[j] - V[j]).sum() for j in V) > 1e-9
        undefined = undefined_derivative(moved, (self.terms.schedule.policy.age, now.start))
        return {j: x + undefined for j, x in new.items()}

    def end(self, now: Moment, V: ByName) -> ByName:
        return self.closed(now, V, self.certain_exits(now))

    def event(self, now: Moment, due: Sequence[Array], V: ByName, after: ByName) -> tuple[Any, Any]:
        """The reserves just before a date, from those just after."""
        V = dict(V)
        for name, (states, (calendar, size, *_)) in self.terms.dated.items():
            for j in states:
                amount = size(now._replace(reserve=after.get(j)))
                V[j] += self._entered(name, jnp.where(due[calendar], amount, 0.0))
        for calendar, states in self._awaiting.items():
            V |= {j: jnp.where(due[calendar], 1.0, V[j]) for j in states}
        return V, after

    def sizes(self, V: ByName) -> ByName:
        return {j: x + NEGLIGIBLE for j, x in V.items()}

    def suspects(self, now: Moment, V: ByName) -> ByName:
        return self.terms.coefficients(now, self.reader(now, V))

    def certain_exits(self, now: Moment) -> dict[str, ByName]:
        """For each state with a table, a weight of one for each exit whose q is one."""
        return _by_source({key: x(now).astype(float) for key, x in self.terms.certain.items()})

    def closed(self, now: Moment, V: ByName, exits: dict[str, ByName]) -> ByName:
        """With the reserve of each closed state at its limit: that of no sum at risk."""
        order, is_cyclic = self.terms.closing_order()

        def sweep(V: ByName) -> ByName:
            for j in reversed(order):
                V = V | {
                    j: V[j]
                    + self._to_root(
                        functools.partial(self._at_risk, now, V, j, exits[j]), V[j], exits[j]
                    )
                }
            return V

        is_direct = self.terms.is_linear and not is_cyclic
        count = SWEEPS_OF_A_CIRCLE if is_cyclic else _NEWTON_STEPS
        return sweep(V) if is_direct or not order else fixed_point(sweep, V, count)

    def _at_risk(self, now: Moment, V: ByName, j: str, exits: ByName, own: Array) -> Array:
        """The sum at risk on the certain exits from j, if it had the values `own`."""
        V = V | {j: own}
        amounts = self.amounts(self.reader(now, V), V, ((j, k) for k in exits))
        risks = ((weight, amounts[j, k] + V.get(k, 0.0) - own) for k, weight in exits.items())
        return total(jnp.where(weight > 0, weight * x, 0.0) for weight, x in risks)

    def _restoring(self, at_risk: Callable[[Array], Array], own: Array) -> tuple[Array, Array]:
        """The sum at risk, and how fast it falls as the reserve rises."""
        if self.terms.is_linear:
            risk, change = jax.jvp(at_risk, (own,), (jnp.ones_like(own),))
            return risk, -change.ravel()[0]
        risk, change = jax.jvp(at_risk, (own,), (self._one_of_money(),))
        return risk, -self.reserve(change)

    def _one_of_money(self) -> Array:
        return divide(self.money, jnp.sum(self.money**2)) if self._by_payment else jnp.ones(())

    def _to_root(self, at_risk: Callable[[Array], Array], own: Array, exits: ByName) -> Array:
        """A step toward no sum at risk, in one state's values. For a linear model it is exact."""
        weight = total(exits.values())
        if self.terms.is_linear and not self.terms.shares:
            return divide(at_risk(own), weight)
        risk, restoring = self._restoring(at_risk, own)
        if self.terms.is_linear:
            return divide(risk, restoring, jnp.where(jnp.abs(risk) < 1e-13, 0.0, jnp.inf))
        # Newton's step for the reserve in money. Where the sum at risk is level, as under a fixed
        # surrender charge, the reserve goes to zero or doubles. Then the payments' values follow.
        money, reserve = self.reserve(risk), self.reserve(own)
        is_level = jnp.abs(restoring) <= 1e-9 * weight
        far = jnp.where(money * reserve < 0, -reserve, reserve + divide(money, weight))
        far = jnp.where(jnp.abs(money) > 1e-12 * jnp.abs(reserve), far, 0.0)
        step = self._one_of_money() * divide(money, jnp.where(is_level, 0.0, restoring), far)
        rest = divide(at_risk(own + step), weight)
        return step + rest - self._one_of_money() * self.reserve(rest)

    def before(self, t: Array, V: ByName) -> ByName:
        """The reserves just before time `t`, from those just after."""
        calendars = self.terms.schedule.timeline.calendars
        marks = [calendar.mark_at(t, False) for calendar in calendars]
        due = [
            abs(calendar.date(mark) - t) <= TIE
            for calendar, mark in zip(calendars, marks, strict=True)
        ]
        return self.event(Moment(marks, t), due, V, self.carried(V, {}))[0]


def fixed_point(sweep: Callable[[T], T], first: T, count: int) -> T:
    """So many sweeps, and then NaN wherever the last still changed something."""
    old, new = jax.lax.scan(lambda x, _: ((x[1], sweep(x[1])), None), (first, first), length=count)[
        0
    ]

    def settled(old: Array, new: Array) -> ArrayLike:
        return jnp.where(jnp.abs(new - old) <= 1e-11 * (1 + jnp.abs(new)), new, jnp.nan)

    return jax.tree.map(settled, old, new)


def _by_source(weights: dict[Transition, Array]) -> dict[str, ByName]:
    return {j: {k: x for (i, k), x in weights.items() if i == j} for j, _ in weights}

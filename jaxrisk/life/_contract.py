"""A policy on a basis, for handing Thiele's and Kolmogorov's equations to diffrax directly."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrisk._core.arrays import as_float
from jaxrisk._core.checks import Status, finite, raise_failure
from jaxrisk._core.functions import trace_functions
from jaxrisk._jax.tracers import is_traced
from jaxrisk.life._arguments import as_tolerance
from jaxrisk.life._equations.schedule import Schedule
from jaxrisk.life._equations.terms import ByName, Terms
from jaxrisk.life._equations.thiele import InForce, Reserves
from jaxrisk.life._methods.markov import input_checks
from jaxrisk.life._model.basis import Basis, Transition
from jaxrisk.life._model.calendars import TIE
from jaxrisk.life._model.durations import has_duration, parts_of_kind
from jaxrisk.life._model.intensities import ByReserve
from jaxrisk.life._model.policy import Policy
from jaxrisk.life._model.timeline import Moment

T = TypeVar("T")


class Contract(eqx.Module):
    """The coefficients of `thiele` and `kolmogorov`, for a policy on a basis.

    A table's q of one is no intensity, so from there on the coefficients are NaN. `reserve` and the
    other solvers do handle it.

    Args:
        policy: The contract. It must not depend on duration.
        basis: Its intensities and interest.
        premium: The factor on the premiums.

    >>> import diffrax
    >>> from jaxrisk import life
    >>> basis = life.Basis({("alive", "dead"): 0.02}, interest=life.Interest(force=0.03))
    >>> policy = life.Policy(age=40, term=20, state="alive", benefits=[life.Endowment("alive", 1)])
    >>> contract = life.Contract(policy, basis)
    >>> last = contract.before(20.0, dict.fromkeys(contract.states, 0.0))
    >>> found = diffrax.diffeqsolve(
    ...     diffrax.ODETerm(life.thiele), diffrax.Tsit5(), 20.0, 0.0, -0.5, last, args=contract
    ... )
    >>> print(f"{found.ys['alive'][0]:.6f}")  # exp(-1)
    0.367879
    """

    _policy: Policy
    _basis: Basis
    _premium: Array
    _is_valid: Array

    def __init__(self, policy: Policy, basis: Basis, premium: ArrayLike = 1.0) -> None:
        tolerance = as_tolerance(None, policy, basis)
        if has_duration(policy, basis):
            raise ValueError("A Contract takes only a model without duration. Use life.reserve.")
        self._policy, self._basis = trace_functions((policy, basis))
        self._premium = as_float(premium, "premium")
        checks = input_checks(self._policy, self._basis, jnp.zeros(()), tolerance)
        raise_failure(status := Status.of([finite("premium", self._premium), *checks]))
        self._is_valid = status.ok

    @property
    def states(self) -> tuple[str, ...]:
        """Those that have a reserve.

        Random interest gives each state a name in each regime. Claims that are paid at the end of a
        period add a state, whose reserve is the discount factor to that date.
        """
        return tuple(self._equation().states)

    def dates(self) -> np.ndarray:
        """The times at which an amount is due or a coefficient jumps, from zero to the end."""
        if is_traced(self):
            raise ValueError("The number of dates depends on the policy, so list them outside jit.")
        schedule = self._equation().terms.schedule
        timeline, found = schedule.timeline, [0.0]

        @jax.jit
        def following(marks: Any) -> tuple[Array, Array, Any]:
            date, due = timeline.next_date(marks)
            return date, due[schedule.last], timeline.advance(marks, due)

        marks, is_last = timeline.first_marks(), False
        while not is_last:
            date, is_last, marks = following(marks)
            found += [float(date)] * bool(date > found[-1] + TIE)
        return np.array(found)

    def at(self, t: ArrayLike, V: ByName) -> InForce:
        """The interest, intensities, rates of payment and amounts on transitions, in that order."""
        equation = self._equation()
        now, V = self._moment(equation, t), jax.tree.map(jnp.asarray, V)
        found, certain = equation.at(now, V), equation.terms.certain
        unless_closed = {
            k: jnp.where(x(now), jnp.nan, found.intensities[k]) for k, x in certain.items()
        }
        return self._checked(found._replace(intensities=found.intensities | unless_closed))

    def intensities(self, t: ArrayLike) -> dict[Transition, Array]:
        """Of each transition, at time `t` since issue."""
        if parts_of_kind(self._basis, ByReserve):
            raise ValueError("An intensity depends on the reserve. Use life.probabilities.")
        terms = Terms(Schedule(self._policy, jnp.zeros(())), self._basis, by_regime=True)
        now = Moment(terms.schedule.timeline.marks_around(jnp.asarray(t)), jnp.asarray(t, float))
        closed = {key: x(now) for key, x in terms.certain.items()}
        return self._checked(
            {k: jnp.where(closed.get(k, False), jnp.nan, x(now)) for k, x in terms.forces.items()}
        )

    def before(self, t: ArrayLike, V: ByName) -> ByName:
        """The reserves just before time `t`, from those just after: with the amounts due then."""
        V = jax.tree.map(lambda x: jnp.asarray(x, float), V)
        return self._checked(self._equation().before(jnp.asarray(t, float), V))

    def _checked(self, tree: T) -> T:
        """Under a transformation, bad input gives NaN."""
        return jax.tree.map(lambda x: x * jnp.where(self._is_valid, 1.0, jnp.nan), tree)

    def _equation(self) -> Reserves:
        terms = Terms(Schedule(self._policy, jnp.zeros(())), self._basis, by_regime=True)
        return Reserves(terms, self._premium, by_payment=False)

    @staticmethod
    def _moment(equation: Reserves, t: ArrayLike) -> Moment:
        t = jnp.asarray(t, float)
        return Moment(equation.terms.schedule.timeline.marks_around(t), t)

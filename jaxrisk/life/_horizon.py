"""The two ends of a valuation: a time before issue, and a term that is the whole of life."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core.checks import Check
from jaxrisk._numerics.dense import linear_solve
from jaxrisk.life._equations.kolmogorov import Projection
from jaxrisk.life._equations.schedule import Schedule
from jaxrisk.life._equations.terms import Terms, total
from jaxrisk.life._methods.markov import input_checks
from jaxrisk.life._model.basis import Basis
from jaxrisk.life._model.calendars import TIE
from jaxrisk.life._model.durations import DurationTable, parts_of_kind
from jaxrisk.life._model.flows import replaced
from jaxrisk.life._model.intensities import ByDuration, ByReserve
from jaxrisk.life._model.policy import Policy
from jaxrisk.life._model.timeline import Moment

_LONGEST = 10_000.0
_STEP = 0.25
_FADED = 1e-14


class Window(NamedTuple):
    """A policy with a finite term, times from issue on, and the discount back from there."""

    policy: Policy
    t: Array
    discount: Array
    checks: list[Check]


def window(policy: Policy, basis: Basis, t: Array, order: int = 1) -> Window:
    """For moments up to `order`. Before issue nothing is paid, and no transition is made."""
    is_early = (t < -TIE) & (t > -jnp.inf)
    since, early = jnp.where(is_early, 0.0, t), jnp.where(is_early, t, 0.0)
    input_checks(policy, basis, jnp.zeros(()), jnp.ones(()))  # Raises for a mistake in structure.
    discount = jnp.exp(-basis.interest._until_issue(early))
    message = (
        "t is {0}, which is before issue. The interest until then must be a number, a smooth "
        "function, or a curve whose start= is t or earlier."
    )
    checks = [Check(~is_early | jnp.isfinite(discount), message, (t,))]
    if policy._is_whole_life:
        latest = jnp.max(jnp.where(jnp.isfinite(since), since, 0.0), initial=0.0)
        end = _faded(*jax.lax.stop_gradient((policy, basis, latest)), order)
        message = (
            f"term is inf, but the payments still have a value after {_LONGEST:,.0f} years. "
            "Check the interest and the intensities, or give a finite term."
        )
        checks.append(Check((policy.term < jnp.inf) | (end < _LONGEST), message))
        end = jnp.where(end < _LONGEST, end, latest)
        policy = replaced(
            policy, term=jnp.where(policy.term == jnp.inf, end, policy.term), _is_whole_life=False
        )
    return Window(policy, since, jnp.where(is_early, discount, 1.0), checks)


def _faded(policy: Policy, basis: Basis, t: Array, order: int) -> Array:
    """A whole number of years by which the discounted payments are negligible, from any state.

    It takes implicit Euler steps of Kolmogorov's equation, which understate a decay.
    """
    if parts_of_kind((policy, basis), ByReserve | ByDuration | DurationTable):
        raise ValueError("With a ByReserve, or rates or amounts by duration, give a finite term.")
    terms = Terms(Schedule(replaced(policy, term=jnp.asarray(_LONGEST)), t), basis)
    equation = Projection(terms, dict.fromkeys(terms.states, jnp.ones(())))
    (first, integrals), _ = equation.first()
    dates = [x for flow in terms.schedule.flows.values() for x in (flow.start, flow.stop, flow.at)]
    last_date = jnp.max(
        jnp.array([t, *(jnp.where(x < jnp.inf, x, 0) for x in dates if x is not None)])
    )

    def step(carry: tuple[Array, ...]) -> tuple[Any, ...]:
        time, p, largest, _ = carry
        now = Moment(terms.schedule.timeline.marks_around(time + _STEP / 2), time + _STEP / 2)
        p = jnp.stack(equation.begin(now, (tuple(p), integrals))[0])
        matrix = jax.jacfwd(lambda p: jnp.stack(equation.slope(now, (tuple(p), integrals))[0]))(p)
        p = linear_solve(jnp.eye(len(p)) - _STEP * matrix, p)
        p *= jnp.exp(-_STEP * (order - 1) * jnp.minimum(terms.interest(now), 0))
        sizes = {k: x.size for k, x in (terms.continuous | terms.delayed).items()}
        sizes |= {name: due.size for name, (_, due) in terms.dated.items()}
        left = abs(p[: len(terms.states)]).sum()
        paid = left * total(abs(terms.units[name] * size(now)) for name, size in sizes.items())
        largest = jnp.fmax(largest, paid)
        # A NaN ends the search too, and the solver then says where it lies.
        goes_on = (left > _FADED) | (paid > _FADED * largest)
        return time + _STEP, p, largest, goes_on & (time < _LONGEST)

    start = t, jnp.stack(first), jnp.zeros(()), policy.term == jnp.inf
    return jnp.ceil(jnp.maximum(jax.lax.while_loop(lambda x: x[-1], step, start)[0], last_date))

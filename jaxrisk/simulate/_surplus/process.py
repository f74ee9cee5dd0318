"""One path of a surplus model, from event to event.

Events do not depend on the reserve, so one path carries a reserve for each initial capital.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrisk._core.checks import Check, Status, non_negative, positive
from jaxrisk.ruin import Cox, Renewal, Surplus
from jaxrisk.ruin.internal import (
    Chain,
    Claims,
    Jump,
    Model,
    Premium,
    Returns,
    Volatility,
    require_terms,
)
from jaxrisk.simulate._surplus.arrivals import Periods, Renewals
from jaxrisk.simulate._surplus.events import Arrivals, Schedule, in_state
from jaxrisk.simulate._surplus.motion import move
from jaxrisk.simulate._surplus.steps import longest_step, stopping_dates

_TERMS = Premium, Volatility, Claims, Returns, Jump
_LOOKS = 16385  # Times at which functions of time are checked, and searched for their peaks.


class Path(NamedTuple):
    key: PRNGKeyArray
    passage: tuple[Array, Array]  # A normal and a uniform draw, which place ruin within its step.
    t: Float[Array, ""]
    state: Int[Array, ""]
    schedule: Schedule
    steps: Int[Array, ""]
    claims: Int[Array, ""]
    is_rate_bounded: Bool[Array, ""]
    reserve: Float[Array, " capital"]  # After ruin, it stays at minus the deficit.
    before: Float[Array, " capital"]  # The reserve just before ruin.
    ruin_time: Float[Array, " capital"]  # Infinite until ruin.
    by_claim: Bool[Array, " capital"]
    last_state: Int[Array, " capital"]  # The state at ruin, or so far.

    def is_sound(self) -> Array:
        return self.is_rate_bounded & ~jnp.isnan(self.reserve).any()

    def goes_on(self, until: Array) -> Array:
        return (self.t < until) & jnp.isinf(self.ruin_time).any()


class Process(eqx.Module):
    chain: Chain
    arrivals: Arrivals | Renewals | Periods
    initial: Float[Array, " state"]
    longest_steps: Float[Array, " state"]
    dates: Float[Array, " date"]
    max_steps: Int[Array, ""]

    @classmethod
    def of(
        cls,
        model: Model,
        horizon: Array,
        regime: Array | None,
        step: Array | None,
        max_steps: Array,
        checks: list[Check],
    ) -> tuple["Process", Status]:
        """If one of `checks` or of the model's own fails, no path takes a step."""
        arrivals = None
        if isinstance(model, Renewal | Cox):
            checks = [*checks, *model._checks()]
            if regime is None:  # Otherwise it starts in a state of its form as a Markov chain.
                arrivals = Renewals(model) if isinstance(model, Renewal) else Periods(model)
                model = model._poisson()
        chain = Chain.of(model)
        require_terms(chain.terms(), _TERMS, "The simulator does not take {}.")
        times = horizon * jnp.linspace(0.0, 1.0, _LOOKS if chain.varies_in_time() else 1)
        initial, start_checks = chain.start(regime)
        checks = [*checks, non_negative("horizon", horizon), *chain.checks(times), *start_checks]
        status = Status.of(checks + ([] if step is None else [positive("step", step)]))
        longest = chain.map(lambda surplus: longest_step(surplus, times, horizon, step))
        dates, budget = stopping_dates(chain, times, horizon), jnp.where(status.ok, max_steps, 0)
        return cls(
            chain, arrivals or Arrivals.of(chain, times), initial, longest, dates, budget
        ), status

    def start(self, key: PRNGKeyArray, u: Float[Array, " capital"]) -> Path:
        key, draw = jax.random.split(key)
        choice, wait, size, side = _uniforms(draw, 4)
        state = jnp.argmax(jnp.cumsum(self.initial) >= choice * self.initial.sum())
        count = jnp.zeros((), int)
        return Path(
            key=key,
            passage=(ndtri(size), side),
            t=jnp.zeros(()),
            state=state,
            schedule=self.arrivals.first(state, wait, jax.random.fold_in(draw, 1)),
            steps=count,
            claims=count,
            is_rate_bounded=jnp.array(True),
            reserve=u,
            before=jnp.zeros_like(u),
            ruin_time=jnp.where(u < 0, 0.0, jnp.full_like(u, jnp.inf)),
            by_claim=jnp.zeros(u.shape, bool),
            last_state=jnp.full(u.shape, state),
        )

    def advance(self, path: Path, until: Array) -> Path:
        """To the time `until`, or to the ruin of every reserve. Ask `status` if it got there."""
        return jax.lax.while_loop(
            lambda path: path.goes_on(until) & path.is_sound() & (path.steps < self.max_steps),
            lambda path: self._step(path, until),
            path,
        )

    def status(self, path: Path, until: Array) -> Status:
        rate = (
            "At t = {0}, claim_rate or a switching rate is negative, not finite, or in a peak too "
            f"narrow to see. Give valid rates, with peaks wider than 1/{_LOOKS - 1} of the horizon."
        )
        reserve = (
            "A reserve became nan by t = {0}. Give a premium, volatility and claim_scale that are "
            "finite at every time and at every reserve from zero up."
        )
        budget = (
            "A path used all its {0} steps and events by t = {1}. Raise max_steps, or give a "
            "shorter horizon or a longer step."
        )
        return Status.of(
            [
                Check(path.is_rate_bounded, rate, (path.t,)),
                Check(path.is_sound(), reserve, (path.t,)),
                Check(~path.goes_on(until), budget, (self.max_steps, path.t)),
            ]
        )

    def _step(self, path: Path, until: Array) -> Path:
        draw, sizes = (jax.random.fold_in(path.key, 2 * path.steps + k) for k in (0, 1))
        # Random numbers are most of the cost, so those that the model cannot use are not drawn.
        is_risky = self.chain.any(lambda x: x._returns().diffuses)
        count = 6 if is_risky else 4 if self.chain.any(Surplus._diffuses) else 2
        uniforms = _uniforms(draw, count)
        due, crossing = path.schedule.due, uniforms[min(2, count - 1)]
        normals = jnp.pad(ndtri(uniforms[3:]), (0, min(6 - count, 3)))
        # Without a barrier, XLA computes each of these again for every number that uses it.
        normals = jax.lax.optimization_barrier(normals)
        date = self.dates[jnp.searchsorted(self.dates, path.t, "right", method="scan_unrolled")]
        t = jnp.array([due, path.t + self.longest_steps[path.state], date, until]).min()
        h, is_alive, is_due = t - path.t, jnp.isinf(path.ruin_time), t == due

        moved = in_state(
            self.chain, path.state, lambda x: move(x, path.t, h, path.reserve, normals)
        )
        moved = jax.lax.optimization_barrier(moved)
        creeps = is_alive & moved.reaches_zero(crossing)
        creep_time = path.t + h * moved.share_before_zero(*path.passage)
        before = moved.reserve()

        event, schedule = self.arrivals.happen(path.state, path.schedule, uniforms, sizes)
        after = jnp.where(is_due, before * event.factor - event.claim, before)
        after = jnp.where(creeps, 0.0, after)
        # An infinite premium or volatility must not pass for ruin or for safety.
        after = jnp.where(jnp.isfinite(moved.end + moved.variance), after, jnp.nan)
        falls = is_alive & (after < 0)
        state = jnp.where(is_due, event.state, path.state)
        return Path(
            key=path.key,
            passage=path.passage,
            t=t,
            state=state,
            schedule=jax.tree.map(lambda *x: jnp.where(is_due, *x), schedule, path.schedule),
            steps=path.steps + 1,
            claims=path.claims + (is_due & event.is_claim),
            is_rate_bounded=event.is_rate_bounded | ~is_due,
            reserve=jnp.where(is_alive, after, path.reserve),
            before=jnp.where(falls, before, path.before),
            ruin_time=jnp.where(creeps, creep_time, jnp.where(falls, t, path.ruin_time)),
            by_claim=path.by_claim | falls,
            last_state=jnp.where(is_alive, path.state, path.last_state),
        )


def _uniforms(key: PRNGKeyArray, count: int) -> Array:
    """Strictly between 0 and 1."""
    return jax.random.uniform(key, (count,), minval=jnp.finfo(float).eps / 4)

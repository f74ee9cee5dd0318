"""The times of claims that are not Poisson. Each takes the place of `events.Arrivals`."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxrisk.ruin import Cox, Renewal
from jaxrisk.simulate._surplus.events import Event, Schedule


def _claim(model: Renewal | Cox, is_claim: Array, state: Array, key: PRNGKeyArray) -> Event:
    size = jnp.where(is_claim, model.claims._sample(key, ()), 0.0)
    return Event(is_claim, size, jnp.ones(()), state, jnp.array(True))


class Renewals(eqx.Module):
    model: Renewal

    def first(self, state: Array, uniform: Array, key: PRNGKeyArray) -> Schedule:
        return Schedule(self.model.waits._sample(key, ()))

    def happen(
        self, state: Array, schedule: Schedule, uniforms: Array, key: PRNGKeyArray
    ) -> tuple[Event, Schedule]:
        size, wait = jax.random.split(key)
        event = _claim(self.model, jnp.array(True), state, size)
        return event, Schedule(schedule.due + self.model.waits._sample(wait, ()))


class Periods(eqx.Module):
    """A schedule remembers the level of the claim rate, and when its period ends."""

    model: Cox

    def first(self, state: Array, uniform: Array, key: PRNGKeyArray) -> Schedule:
        model, (first, second, third) = self.model, jax.random.split(key, 3)
        if not model.stationary:
            return self._next(jnp.zeros(()), *self._period(key), uniform)
        # Time zero falls anywhere in a period that is picked in proportion to its length.
        levels, weights, scales = model._periods()
        level = jax.random.choice(first, levels, p=weights * scales)
        lengths, weights = model.durations._quadrature()
        length = jax.random.choice(second, lengths, p=weights * lengths) * model._scale(level)
        return self._next(jnp.zeros(()), level, length * jax.random.uniform(third), uniform)

    def happen(
        self, state: Array, schedule: Schedule, uniforms: Array, key: PRNGKeyArray
    ) -> tuple[Event, Schedule]:
        (t, (level, end)), (size, period) = schedule, jax.random.split(key)
        is_claim, (new_level, length) = t < end, self._period(period)
        level, end = jnp.where(is_claim, level, new_level), jnp.where(is_claim, end, t + length)
        return _claim(self.model, is_claim, state, size), self._next(t, level, end, uniforms[1])

    def _period(self, key: PRNGKeyArray) -> tuple[Array, Array]:
        first, second = jax.random.split(key)
        level = self.model.levels._sample(first, ())
        return level, self.model.durations._sample(second, ()) * self.model._scale(level)

    def _next(self, t: Array, level: Array, end: Array, uniform: Array) -> Schedule:
        return Schedule(jnp.minimum(t - jnp.log(uniform) / level, end), (level, end))

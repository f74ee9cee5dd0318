"""When a surplus jumps, and by how much: claims, jumps of the economy and changes of regime."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrisk._core.functions import Function
from jaxrisk.distributions import Law
from jaxrisk.ruin import Surplus
from jaxrisk.ruin.internal import Chain, Factor, Jump

T = TypeVar("T")

_HEADROOM = 1.1  # Over the highest rate seen, for a peak between the times that were looked at.
_MOST_COPIED = 64


def in_state(chain: Chain, state: Array, function: Callable[[Surplus], T]) -> T:
    """`function` of the surplus in one state."""

    def in_group(group: Surplus, members: tuple[int, ...]) -> T:
        index = jnp.argmax(np.array(members) == state) if len(members) > 1 else 0
        numbers = sum(x.size for x in jax.tree.leaves(group)) // len(members)
        if len(members) > 1 and numbers > _MOST_COPIED:
            # Every path would get its own copy of a large table, such as a sample of claims.
            return jax.tree.map(lambda x: x[index], jax.vmap(function)(group))
        return function(jax.tree.map(lambda x: x[index], group))

    results = [in_group(*pair) for pair in zip(chain.groups, chain.members, strict=True)]
    owners = np.zeros(chain.size, np.int32)
    for number, members in enumerate(chain.members):
        owners[list(members)] = number
    return jax.tree.map(lambda *x: jax.lax.select_n(jnp.asarray(owners)[state], *x), *results)


class Event(NamedTuple):
    """The reserve is multiplied by `factor` and pays `claim`, and the chain moves to `state`."""

    is_claim: Bool[Array, ""]
    claim: Float[Array, ""]
    factor: Float[Array, ""]
    state: Int[Array, ""]
    is_rate_bounded: Bool[Array, ""]  # False if a rate is negative, or above the ceiling.


class Schedule(NamedTuple):
    due: Float[Array, ""]  # The time of the next candidate event.
    memory: tuple[Array, ...] = ()


class Arrivals(eqx.Module):
    """Events by thinning: candidates come at a constant rate, and some of them change nothing.

    This is exact for rates that vary in time, as long as they stay under the ceiling.
    """

    chain: Chain
    ceilings: Float[Array, " state"]

    @classmethod
    def of(cls, chain: Chain, times: Float[Array, " time"]) -> "Arrivals":
        def highest(state: Array) -> Array:
            def total(t: Array) -> Array:
                own = in_state(chain, state, lambda surplus: _rates(surplus, t).sum())
                return own + _switching(chain, state, t).sum()

            return jax.vmap(total)(times).max()

        varies = chain.any(lambda x: isinstance(x.claim_rate, Function))
        varies |= any(map(callable, chain.generators))
        headroom = _HEADROOM if varies else 1 + 1e-12
        return cls(chain, headroom * jax.lax.map(highest, jnp.arange(chain.size)))

    def first(self, state: Array, uniform: Array, key: PRNGKeyArray) -> Schedule:
        return Schedule(self._wait(state, uniform))

    def happen(
        self, state: Array, schedule: Schedule, uniforms: Array, key: PRNGKeyArray
    ) -> tuple[Event, Schedule]:
        """The event that is due, and when the next one is."""
        event = self._event(state, schedule.due, uniforms[0], key)
        return event, Schedule(schedule.due + self._wait(event.state, uniforms[1]))

    def _wait(self, state: Array, uniform: Array) -> Array:
        """The time to the next candidate."""
        ceiling = self.ceilings[state]
        return jnp.where(ceiling > 0, -jnp.log(uniform) / ceiling, jnp.inf)

    def _event(self, state: Array, t: Array, uniform: Array, key: PRNGKeyArray) -> Event:
        chain, mark = self.chain, uniform * self.ceilings[state]

        def own_event(surplus: Surplus) -> tuple[Array, Array, Array, Array]:
            # Only one event happens, so all can draw their sizes with the same key.
            rates, claim, factor = _rates(surplus, t), jnp.zeros(()), jnp.ones(())
            kind = jnp.sum(jnp.cumsum(rates) <= mark)
            if surplus.claims is not None:
                size = surplus.claims._sample(key, ()) * surplus._claim_scale(t)
                claim = jnp.where(kind == 0, size, claim)
            for number, jump in enumerate(_economic_jumps(surplus), start=1):
                first, second = jax.random.split(key)
                ratio = _draw(jump.assets, first) / _draw(jump.prices, second)
                factor = jnp.where(kind == number, ratio, factor)
            return kind == 0, claim, factor, _total(rates)

        is_claim, claim, factor, own_rate = in_state(chain, state, own_event)
        switching = _switching(chain, state, t)
        level, regime = jnp.divmod(state, chain.width)
        target = jnp.sum(own_rate + jnp.cumsum(switching) <= mark)
        regime = jnp.where((mark >= own_rate) & (target < chain.width), target, regime)
        level = jnp.minimum(level + is_claim, len(chain.generators) - 1)
        is_bounded = own_rate + _total(switching) <= self.ceilings[state]
        return Event(is_claim, claim, factor, level * chain.width + regime, is_bounded)


def _economic_jumps(surplus: Surplus) -> list[Jump]:
    return [term for term in surplus._terms() if isinstance(term, Jump)]


def _rates(surplus: Surplus, t: Array) -> Array:
    return jnp.stack([surplus._claim_rate(t), *(jump.rate for jump in _economic_jumps(surplus))])


def _switching(chain: Chain, state: Array, t: Array) -> Float[Array, " width"]:
    if chain.width == 1:
        return jnp.zeros(1)
    level, regime = jnp.divmod(state, chain.width)
    row = chain.given_generators(t)[level, regime]
    return jnp.where(jnp.arange(chain.width) == regime, 0.0, row)


def _total(rates: Array) -> Array:
    return jnp.where(rates >= 0, rates, jnp.nan).sum()


def _draw(factor: Factor, key: PRNGKeyArray) -> Array:
    if isinstance(factor, Law):
        return factor._sample(key, ())
    return jnp.ones(()) if factor is None else factor

"""How far a path may go in one step, and the dates at which it must stop."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrisk._core.arrays import divide
from jaxrisk._core.functions import Function, evaluate
from jaxrisk._numerics.breaks import find_breaks
from jaxrisk.ruin import Surplus
from jaxrisk.ruin.internal import Chain
from jaxrisk.simulate._surplus.motion import log_real_index

_FEWEST_STEPS = 64
_STEPS_PER_TURN = 8
_RELATIVE_CHANGE = 0.02  # Of the reserve in a step, from the terms that depend on it.
_MOST_LOG_GROWTH = 30.0
_MOST_DATES = 256


def longest_step(surplus: Surplus, times: Array, horizon: Array, given: Array | None) -> Array:
    """Where the motion is exact, a step runs to the next event, whatever step is `given`."""
    trend, loadings = log_real_index(surplus)
    speed = jnp.abs(trend) + jnp.sum(loadings**2)
    premium = surplus.premium
    volatility = jnp.zeros(()) if surplus.volatility is None else surplus.volatility
    if isinstance(premium, Function) or isinstance(volatility, Function):
        is_exact = False
    else:
        is_exact = jnp.all(loadings == 0) & ((trend == 0) | (volatility == 0))
    unlimited = divide(_MOST_LOG_GROWTH, speed, jnp.inf)
    if given is not None:
        return jnp.where(is_exact, unlimited, jnp.minimum(given, unlimited))

    size = _typical_reserve(surplus, horizon)
    levels, steps = size * 2.0 ** jnp.arange(8), jnp.asarray(_FEWEST_STEPS)
    for field, power in ((premium, 1), (volatility, 2)):
        if isinstance(field, Function) and field.uses(1):
            some = times[:: max(len(times) // 16, 1), None]
            slopes = divide(field(some, levels) - field(some, 0.0), levels)
            speed += jnp.max(jnp.where(jnp.isfinite(slopes), jnp.abs(slopes), 0.0)) ** power
        if isinstance(field, Function) and field.uses(0):
            values = field(times, size)
            rising = jnp.diff(values) > 1e-12 * jnp.abs(values).max()
            steps = jnp.maximum(steps, _STEPS_PER_TURN * jnp.sum(rising[1:] != rising[:-1]))
    chosen = jnp.minimum(horizon / steps, divide(_RELATIVE_CHANGE, speed, jnp.inf))
    return jnp.where(is_exact, unlimited, chosen)


def stopping_dates(chain: Chain, times: Array, horizon: Array) -> Float[Array, " date"]:
    """Where a premium or a volatility jumps in time, in order. The last is infinite."""

    def breaking(surplus: Surplus) -> list[Function]:
        return [f for f in surplus._functions() if f.arity == 2 and f.has_switches(0)]

    def switches(t: Array) -> Array:
        def of_state(surplus: Surplus) -> Array:
            size = _typical_reserve(surplus, horizon)
            return jnp.hstack([jnp.zeros(0), *(f.switches(0, t, size) for f in breaking(surplus))])

        return chain.map_padded(of_state, 0.0).ravel()

    found = find_breaks(switches, times, _MOST_DATES) if chain.any(breaking) else jnp.zeros(0)
    return jax.lax.stop_gradient(jnp.append(found, jnp.inf))


def _typical_reserve(surplus: Surplus, horizon: Array) -> Array:
    if surplus.claims is not None:
        return surplus.claims._size() * surplus._claim_scale(0.0)
    reach = jnp.abs(evaluate(surplus.premium, 0.0, 0.0)) * horizon
    if surplus.volatility is not None:
        reach += jnp.abs(evaluate(surplus.volatility, 0.0, 0.0)) * jnp.sqrt(horizon)
    return reach / _FEWEST_STEPS

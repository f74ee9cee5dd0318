"""Coordinates in which a search cannot leave the parameters' ranges, and a step of one is large."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core.checks import Check
from jaxrisk._jax.tracers import is_traced
from jaxrisk._parameters import Parameters

Pair = tuple[float | None, float | None]
Bounds = Mapping[str, Pair] | Pair


def _is_pair(pair: Any) -> bool:
    is_listed = isinstance(pair, tuple | list) or getattr(pair, "ndim", 0) == 1
    return is_listed and len(pair) == 2 and not any(isinstance(x, tuple | list | str) for x in pair)


def _by_name(bounds: Any, names: tuple[str, ...]) -> Mapping[str, Any]:
    if bounds is None or isinstance(bounds, Mapping):
        return bounds or {}
    if _is_pair(bounds):
        return dict.fromkeys(names, bounds)
    if isinstance(bounds, tuple | list) and not bounds:
        return {}
    raise ValueError(
        f"bounds is {bounds!r}; give one pair for every parameter, as (0, None), or pairs by "
        f"name, as {{{names[0]!r}: (0, None)}}."
    )


class Ranges(NamedTuple):
    """The origin is the start. One bound gives a logarithm, and two give a logit."""

    start: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, parameters: Parameters, bounds: Bounds | None) -> "Ranges":
        low, high = jax.device_put((parameters.low, parameters.high))
        for name, pair in _by_name(bounds, parameters.names).items():
            if not _is_pair(pair):
                raise ValueError(f"The bounds of {name} are {pair!r}; give a pair, as (0, None).")
            places = jnp.array(parameters.places(name))
            low = low.at[places].set(-math.inf if pair[0] is None else pair[0])
            high = high.at[places].set(math.inf if pair[1] is None else pair[1])
        return cls(jax.lax.stop_gradient(parameters.values), low, high)

    def checks(self, names: tuple[str, ...]) -> list[Check]:
        start, low, high = self if is_traced(self) else jax.device_get(self)
        inside = (low < start) & (start < high)
        first = inside.argmin()
        advice = "Start it strictly inside, or leave it out of parameters=."
        values = start[first], low[first], high[first]
        name = "A parameter" if is_traced(first) else names[int(first)]
        message = f"{name} starts at {{0}}, but its range is from {{1}} to {{2}}. {advice}"
        return [Check(inside.all(), message, values)]

    @property
    def typical(self) -> Array:
        return jnp.where(self.start == 0, jnp.minimum(1.0, self.high - self.low), abs(self.start))

    @jax.jit
    def point(self, z: Array) -> Array:
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        low, high = jnp.where(has_low, self.low, 0.0), jnp.where(has_high, self.high, 0.0)
        above, below = self.start - low, high - self.start
        has_both = has_low & has_high
        odds = jnp.log(jnp.where(has_both, above, 1.0) / jnp.where(has_both, below, 1.0))
        grown = jnp.exp(jnp.where(has_low ^ has_high, z, 0.0))
        # From the nearer end, so that the slope does not round to zero.
        part = (high - low) * jax.nn.sigmoid(jnp.where(odds + z > 0, -odds - z, odds + z))
        between = jnp.where(odds + z > 0, high - part, low + part)
        return jnp.select(
            [has_both, has_low, has_high],
            [between, low + above * grown, high - below * grown],
            self.start + self.typical * z,
        )

    def slopes(self, z: Array) -> Array:
        return jax.jvp(self.point, (z,), (jnp.ones_like(z),))[1]

    def relative(self, change: Array, x: Array) -> Array:
        """The size of a change at x. Toward zero or a bound, the start sets the least scale."""
        return jnp.abs(change) / (jnp.abs(x) + 1e-3 * self.typical)

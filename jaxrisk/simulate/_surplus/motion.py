"""The reserve between two jumps.

Let G be assets over prices, each relative to its value at the start of a step. Then

    R = G X,    X = R(0) + ∫ (premium dt + volatility dW) / G,

and the reserve is ruined when X falls below zero. The two indices are drawn exactly. Nothing here
uses the solver's drift and variance of R, so that each is a check on the other.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrisk._core.arrays import divide
from jaxrisk._core.functions import Function
from jaxrisk.ruin import Growth, Surplus

_LARGEST = 1e150  # A reserve is held here, so that a long boom cannot overflow.


class Move(NamedTuple):
    """One step of each reserve. X runs from `start` to `end` as a Brownian bridge."""

    start: Float[Array, " capital"]
    end: Float[Array, " capital"]
    variance: Float[Array, " capital"]
    log_growth: Float[Array, ""]

    def reserve(self) -> Array:
        return jnp.minimum(self.end * jnp.exp(self.log_growth), _LARGEST)

    def reaches_zero(self, uniform: Array) -> Array:
        exponent = divide(2 * self.start * self.end, self.variance, jnp.inf)
        return (self.end < 0) | (exponent < -jnp.log(uniform))

    def share_before_zero(self, normal: Array, uniform: Array) -> Array:
        """The share s of the step that passes before zero is reached, given that it is.

        For a bridge, s / (1 - s) is inverse Gaussian. It is drawn by Michael, Schucany and Haas's
        method, arranged so that no variance gives the crossing of a straight line.
        """
        near, far = self.start, jnp.abs(self.end)
        spread = divide(normal**2 * self.variance, 2 * near)
        root = far + spread + jnp.sqrt(spread * (spread + 2 * far))
        early, late = divide(near, near + root), divide(near * root, near * root + far**2)
        share = jnp.where(uniform * (root + far) <= root, early, late)
        # X moves on a clock that runs at the speed 1 / G.
        g = self.log_growth
        return jnp.minimum(divide(-jnp.log1p(share * jnp.expm1(-g)), g, share), 1.0)


def log_real_index(surplus: Surplus) -> tuple[Array, Float[Array, " 2"]]:
    """The trend of log G, and its loadings on two independent Brownian motions."""

    def log_index(index: Growth | None, direction: Array) -> tuple[Array, Array]:
        drift = jnp.zeros(()) if index is None else index.drift
        volatility = 0.0 if index is None or index.volatility is None else index.volatility
        return drift - volatility**2 / 2, volatility * direction

    rho = 0.0 if surplus.correlation is None else surplus.correlation
    assets = log_index(surplus.investment, jnp.array([1.0, 0.0]))
    prices = log_index(surplus.inflation, jnp.array([rho, jnp.sqrt(1 - rho**2)]))
    return assets[0] - prices[0], assets[1] - prices[1]


def move(surplus: Surplus, t: Array, h: Array, reserve: Array, normals: Float[Array, " 3"]) -> Move:
    """Functions are read at the middle of the step, by Platen's explicit weak scheme."""

    def read(field: Array | Function | None, r: Array) -> Array:
        if isinstance(field, Function):
            return field(t + h / 2, jnp.maximum(r, 0.0))  # It need not be defined below zero.
        return jnp.full_like(r, 0.0 if field is None else field)

    g, drift_time, noise_time = jnp.zeros(()), h, h
    if surplus.investment is not None or surplus.inflation is not None:
        trend, loadings = log_real_index(surplus)
        g = trend * h + jnp.sqrt(h) * jnp.sum(loadings * normals[1:])
        # The means of ∫ dt / G and ∫ dt / G², given the end of G.
        wander = jnp.sum(loadings**2) * h
        drift_time = h * divide(-jnp.expm1(-g), g, 1.0) * jnp.exp(wander / 12)
        noise_time = h * divide(-jnp.expm1(-2 * g), 2 * g, 1.0) * jnp.exp(wander / 3)

    growth, root, normal = jnp.exp(g), jnp.sqrt(noise_time), normals[0]
    premium, volatility = read(surplus.premium, reserve), read(surplus.volatility, reserve)
    centre, spread = growth * (reserve + premium * drift_time), growth * volatility * root
    premium = (premium + read(surplus.premium, centre + spread * normal)) / 2
    above, below = (read(surplus.volatility, centre + side * spread) for side in (1, -1))
    noise = (above + below + 2 * volatility) * normal + (above - below) * (normal**2 - 1)
    end = reserve + premium * drift_time + noise * root / 4
    # Each end's distance from zero counts in units of the volatility half way there.
    halfway = read(surplus.volatility, reserve / 2) * read(surplus.volatility, growth * end / 2)
    return Move(reserve, end, jnp.abs(halfway) * noise_time, g)

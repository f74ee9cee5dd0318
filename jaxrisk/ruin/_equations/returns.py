"""The real return on the reserve between jumps: m r ψ' + ½ s² r² ψ''."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrisk.ruin._equations.term import Term

Pair = tuple[Array | None, Array | None]  # Of the assets, and of prices.


class Returns(Term):
    name = "investment or inflation"
    grows = True

    drifts: Pair
    volatilities: Pair
    correlation: Array | None

    @property
    def diffuses(self) -> bool:  # pyright: ignore
        return any(x is not None for x in self.volatilities)

    def rates(self) -> tuple[Array, Array]:
        """m and s²: the drift and the variance rate of assets over prices, by Itô's formula."""
        gain, loss, assets, prices, correlation = (
            jnp.zeros(()) if x is None else x
            for x in (*self.drifts, *self.volatilities, self.correlation)
        )
        covariance = assets * prices * correlation
        return gain - loss + prices**2 - covariance, assets**2 + prices**2 - 2 * covariance

    def drift(self, t: ArrayLike, r: ArrayLike) -> Array:
        return self.rates()[0] * r

    def variance(self, t: ArrayLike, r: ArrayLike) -> Array:
        return self.rates()[1] * r * r

    def pace(self) -> Array:
        drift, variance = self.rates()
        return jnp.abs(drift) + variance

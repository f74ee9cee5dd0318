"""A Brownian motion in the reserve: ½ σ² ψ''."""

from jaxtyping import Array, ArrayLike

from jaxrisk._core.functions import Function, evaluate
from jaxrisk.ruin._equations.term import Term


class Volatility(Term):
    name = "volatility"
    diffuses = True

    size: Array | Function

    def variance(self, t: ArrayLike, r: ArrayLike) -> Array:
        return evaluate(self.size, t, r) ** 2

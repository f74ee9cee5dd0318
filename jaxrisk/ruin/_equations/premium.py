"""The premium: c ψ'."""

from jaxtyping import Array, ArrayLike

from jaxrisk._core.functions import Function, evaluate
from jaxrisk.ruin._equations.term import Term


class Premium(Term):
    name = "premium"

    rate: Array | Function

    def drift(self, t: ArrayLike, r: ArrayLike) -> Array:
        return evaluate(self.rate, t, r)

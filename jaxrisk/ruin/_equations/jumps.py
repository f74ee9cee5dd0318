"""A jump of assets or prices, which multiplies the real reserve by S: κ E[ψ(r S) - ψ(r)]."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrisk._numerics.space.elements import Affine, Elements
from jaxrisk.distributions import Law
from jaxrisk.ruin._equations.term import Term

Factor = Array | Law | None


class Jump(Term):
    """S is the factor on the assets over that on prices. The two are independent."""

    name = "jumps of assets or prices"
    grows = True
    jumps = True

    rate: Array
    assets: Factor
    prices: Factor

    def matrix(self, elements: Elements, decay: Array) -> Affine:
        """By each factor's quadrature, at the nodes."""
        nodes, end = elements.nodes, elements.edges[-1]
        eye = jnp.eye(nodes.size)
        moved, escaped = eye, jnp.zeros_like(nodes)
        for logs, weights in self._logarithms():
            points = nodes[:, None] * jnp.exp(logs)
            outside = points > end
            step = elements.averaging(points, jnp.where(outside, 0.0, weights))
            beyond = jnp.where(outside, jnp.where(outside, points / end, 1.0) ** -decay, 0.0)
            escaped += moved @ (beyond @ weights)
            moved = step if moved is eye else moved @ step
        return Affine(self.rate * (moved - eye), jnp.zeros_like(nodes), self.rate * escaped)

    def power_rate(self, k: ArrayLike) -> Array:
        """κ (E S^-k - 1)."""
        log_moment = jnp.zeros(())
        for logs, weights in self._logarithms():
            log_moment += jnp.log1p(weights @ jnp.expm1(jnp.minimum(-logs * k, 200.0)))
        return self.rate * jnp.expm1(log_moment)

    def pace(self) -> Array:
        return self.rate * sum(weights @ jnp.abs(logs) for logs, weights in self._logarithms())

    def _logarithms(self) -> list[tuple[Array, Array]]:
        """For each factor, nodes for its part of log S, and their weights."""
        rules = []
        for factor, sign in (self.assets, 1), (self.prices, -1):
            if factor is not None:
                is_random = isinstance(factor, Law)
                nodes, weights = factor._quadrature() if is_random else (factor[None], jnp.ones(1))
                rules.append((sign * jnp.log(jnp.where(nodes > 0, nodes, 1.0)), weights))
        return rules

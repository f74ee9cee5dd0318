"""Linear algebra with the discretised generator at one time."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxrisk._numerics import dense
from jaxrisk._numerics.space.elements import Affine

Values = Inexact[Array, "state node column"]
Linear = Callable[[Values], Values]

_MANY_COLUMNS = 16  # Only a series in time has more, and its time step dwarfs the rounding.
_REFINEMENTS = 2  # They restore the relative accuracy of tiny values, which pivoting may lose.


class Operator(eqx.Module):
    terms: list[tuple[Float[Array, "state node"], Affine]]  # These keep the state.
    claims: Affine | None
    claim_rate: Float[Array, " state"]
    routing: Float[Array, "state state"] | None
    switching: Float[Array, "state state"]
    killing: Float[Array, " state"]
    width: int = eqx.field(static=True)

    def __call__(self, values: Values) -> Values:
        """The operator on functions that are zero outside the mesh."""
        result = -self.killing[:, None, None] * values
        for coefficient, term in self.terms:
            result += coefficient[..., None] * _times(term.matrix, values)
        if self.claims is not None:
            moved = _times(self.claims.matrix, self._routed(values))
            result += self.claim_rate[:, None, None] * moved
        if len(values) > 1 and values.shape[-1] > _MANY_COLUMNS:
            result += jnp.tensordot(self.switching, values, 1)
        elif len(values) > 1:
            # By differences: at a large reserve, the drift is below the rounding of rate × value.
            result += jnp.sum(self.switching[:, :, None, None] * (values - values[:, None]), axis=1)
        return result

    def from_ruin(self, without_claim: Array) -> Float[Array, "state node"]:
        """What the payoff at ruin adds."""
        result = without_claim * sum(coefficient * term.below for coefficient, term in self.terms)
        if self.claims is not None:
            result += self.claim_rate[:, None] * self.claims.below
        return result

    def from_far(self, values: Float[Array, " state"]) -> Float[Array, "state node"]:
        """What these values at the end of the mesh add."""
        result = values[:, None] * sum(coefficient * term.above for coefficient, term in self.terms)
        if self.claims is not None:
            result += (self.claim_rate * self._routed(values))[:, None] * self.claims.above
        return result

    def factor(self, identity: ArrayLike, weight: ArrayLike) -> Callable[[Values], Values]:
        """A solver for (identity - weight A) x = b. It is not differentiable in A.

        Claims only raise the level, so the levels are solved one by one, from the last.
        """
        self, weight = jax.lax.stop_gradient((self, jnp.asarray(weight)))
        width, levels = self.width, len(self.killing) // self.width
        local = jnp.asarray(
            sum(coefficient[..., None] * term.matrix for coefficient, term in self.terms)
        )
        nodes = local.shape[-1]
        claims = 0 * local if self.claims is None else self.claims.matrix
        claims = (self.claim_rate[:, None, None] * claims).reshape(levels, width, nodes, nodes)
        routing = jnp.eye(levels * width) if self.routing is None else self.routing
        rates = self.switching - jnp.diag(self.killing)

        def blocks(matrix: Array, offset: int) -> Array:
            """For each level, the rows that lead `offset` levels up."""
            found = jnp.diagonal(matrix.reshape(levels, width, levels, width), offset, 0, 2)
            return jnp.pad(jnp.moveaxis(found, -1, 0), ((0, offset), (0, 0), (0, 0)))

        def decompose(level: tuple[Array, ...]) -> tuple[Any, Array]:
            # The axes are (state, node, state, node).
            local, claims = (x[:, :, None, :] for x in level[:2])
            routing, rates = (x[:, None, :, None] for x in level[2:])
            matrix = jnp.eye(width)[:, None, :, None] * local + routing * claims
            matrix = (matrix + rates * jnp.eye(nodes)[:, None]).reshape(width * nodes, -1)
            matrix = identity * jnp.eye(len(matrix)) - weight * matrix
            largest = jnp.abs(matrix).max(axis=1)
            # Where nothing moves, nothing is paid. Rows differ in scale as the elements do.
            scale = jnp.where(largest == 0, 1, largest)
            matrix = jnp.asarray(matrix + jnp.diag(largest == 0)) / scale[:, None]
            return dense.factor(matrix), scale

        def solve_level(factors: tuple[Any, Array], target: Values) -> Values:
            columns = target.reshape(width * nodes, -1) / factors[1][:, None]
            return dense.substitute(factors[0], columns).reshape(target.shape)

        parts = local.reshape(claims.shape), claims, blocks(routing, 0), blocks(rates, 0)
        if levels == 1:
            only = decompose(tuple(part[0] for part in parts))
            return lambda target: solve_level(only, target)
        factors = jax.lax.map(decompose, parts)

        def substitute(above: Values, level: tuple[Any, ...]) -> tuple[Values, Values]:
            factors, claims, routing, rates, target = level
            known = claims @ jnp.tensordot(routing, above, 1) + jnp.tensordot(rates, above, 1)
            found = solve_level(factors, target + weight * known)
            return found, found

        def solve(target: Values) -> Values:
            targets = target.reshape(levels, width, nodes, -1)
            inputs = factors, claims, blocks(routing, 1), blocks(rates, 1), targets
            _, found = jax.lax.scan(substitute, jnp.zeros_like(targets[0]), inputs, reverse=True)
            return found.reshape(target.shape)

        return solve

    def inverse(self) -> Linear:
        """A solver for -A x = b, with derivatives of any order."""
        factored = self.factor(0.0, 1.0)

        def refined(inverse: Linear) -> Callable[[Linear, Values], Values]:
            def solve(left_side: Linear, target: Values) -> Values:
                def improve(_: int, x: Values) -> Values:
                    return x + inverse(target - left_side(x))

                return jax.lax.fori_loop(0, 1 + _REFINEMENTS, improve, jnp.zeros_like(target))

            return solve

        def transposed(target: Values) -> Values:
            return jax.vjp(factored, jnp.zeros_like(target))[1](target)[0]

        return lambda target: jax.lax.custom_linear_solve(
            lambda x: -self(x),
            target,
            refined(factored),
            refined(transposed),
        )

    def _routed(self, values: Array) -> Array:
        return values if self.routing is None else jnp.tensordot(self.routing, values, 1)


def _times(matrix: Array, values: Values) -> Values:
    return jnp.einsum("ij,sjc->sic" if matrix.ndim == 2 else "sij,sjc->sic", matrix, values)

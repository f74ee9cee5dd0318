"""Paulsen's bounds on the probability of ruin, from the distribution H of the perpetuity."""

from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrisk._core.arrays import divide, within
from jaxrisk._numerics.polynomials import gauss_panels
from jaxrisk.distributions import Law
from jaxrisk.ruin._model.surplus import Surplus
from jaxrisk.ruin._perpetuity.solver import Solved

Result = Float[Array, "*shape"]


class Bounds(eqx.Module):
    """lower <= ψ(u) <= upper, each shaped like `u`. It unpacks as `lower, upper`.

    >>> from jaxrisk import ruin
    >>> book = ruin.Surplus(premium=0.0, volatility=1.0, investment=ruin.Growth(drift=0.5))
    >>> lower, upper = ruin.Perpetuity(book).ruin_bounds(1.0)
    >>> print(f"{lower:.6f} {upper:.6f}")  # Without claims, both are exact: 2 Φ(-1).
    0.317311 0.317311
    """

    lower: Result
    upper: Result

    def __iter__(self) -> Iterator[Result]:
        return iter((self.lower, self.upper))


def bounds_of(surplus: Surplus, solved: Solved, u: Array) -> tuple[Bounds, Array, Array]:
    """The bounds, their errors, and H(0)."""
    (head, head_error), (least, least_error) = (solved.distribution(z) for z in (-u, jnp.zeros(())))
    creeps = (surplus._variance(0.0, 0.0) > 0) | (surplus._drift(0.0, 0.0) < 0)
    # The divisors, E H(deficit at ruin) at its least and at its most.
    divisors, errors, exposed = jnp.stack([least, least]), jnp.stack([least_error] * 2), creeps
    if (law := surplus.claims) is not None:
        claims = surplus._claim_rate(0.0) * law._survival(0.0) > 0
        rises, falls = _failure_rate(jax.lax.stop_gradient(law))
        mean, mean_error = _after_claim(solved, law)
        holds = jnp.stack([falls & ~creeps, rises])
        divisors = jnp.where(claims, jnp.where(holds, mean, jnp.stack([least, 1.0])), least)
        errors = jnp.where(claims & holds, mean_error, errors)
        exposed |= claims
    divisors = jnp.where(exposed, divisors, 1.0)
    ratios = jnp.where(exposed, head[..., None] / divisors, 0.0)
    error = jnp.where(exposed, (head_error[..., None] + ratios * errors) / jnp.abs(divisors), 0.0)
    upper, lower = jnp.moveaxis(within(ratios, 0, 1), -1, 0)
    return Bounds(lower, upper), error, least


def _after_claim(solved: Solved, law: Law) -> tuple[Array, Array]:
    """E[H(Z) | Z > 0] for a claim Z, and its error."""
    z, weights = law._atoms()
    if law._continuous:
        cuts = jnp.append(law._knots(), jax.lax.stop_gradient(-solved.curve.elements.edges))
        cuts = jnp.sort(jnp.append(jnp.where(cuts > 0, cuts, 0.0), 0.0))
        nodes, widths = (x.ravel() for x in gauss_panels(cuts, 12))
        density = law._density(jnp.where(nodes > 0, nodes, law._size()))
        z, weights = jnp.append(z, nodes), jnp.append(weights, widths * density)
    weights = divide(jnp.where(z > 0, weights, 0.0), law._survival(0.0))
    # Taking H(0) apart makes a singular density harmless.
    values, errors = solved.distribution(jnp.append(z, 0.0))
    return values[-1] + weights @ (values[:-1] - values[-1]), jnp.abs(weights) @ errors[:-1]


def _failure_rate(law: Law) -> tuple[Array, Array]:
    """Whether the failure rate above zero never falls, and whether it never rises."""
    values, weights = law._atoms()
    atoms = (values > 0) & (weights > 0)
    rises, falls = jnp.all(~atoms | (values == law._ends()[1].point)), ~atoms.any()
    if not law._continuous:
        return rises, falls
    z = gauss_panels(jnp.sort(jnp.append(jnp.maximum(law._knots(), 0.0), 0.0)), 6)[0].ravel()
    survival = law._survival(z)
    rates, seen = law._density(z) / survival, (z > 0) & (survival > 1e-30)
    highest = jax.lax.cummax(jnp.where(seen, rates, 0.0))
    lowest = jax.lax.cummin(jnp.where(seen, rates, jnp.inf))
    rises &= jnp.all(~seen | (rates >= highest * (1 - 1e-9)))
    return rises, falls & jnp.all(~seen | (rates <= lowest * (1 + 1e-9)))

"""Estimates from a sample that is held whole. Their derivatives are NaN."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core.checks import Check, Status, checked
from jaxrisk._core.undefined import without_derivative
from jaxrisk.simulate._sampling import (
    Estimate,
)


def mean(terms: Array, values: Array) -> Estimate:
    """Of `terms` that follow from the sample's `values`, and fail if those have."""
    terms = terms + 0 * values[0]  # Integers cannot show a failure.
    found = Estimate(terms.mean(0), terms.std(0, ddof=1) / len(terms) ** 0.5)
    return without_derivative(found, values)


@checked
def share_up_to(values: Array, x: Array) -> tuple[Estimate, Status]:
    share = jnp.searchsorted(jnp.sort(values), x, side="right").astype(float) / len(values)
    found = Estimate(share, jnp.sqrt(share * (1 - share) / (len(values) - 1)))
    valid = ~jnp.isnan(x) & ~jnp.isnan(values[0])
    status = Status.of([Check(valid, "A point is {0}; give a number.", (x,))])
    return without_derivative(found, (values, x)), status


@checked
def upper_tail(values: Array, p: Array) -> tuple[tuple[Estimate, Estimate], Status]:
    """The quantile and the tail expectation."""
    ordered, count = jnp.sort(values), len(values)

    def at(p: Array) -> Array:
        return ordered[jnp.clip(jnp.ceil(p * count - 1e-6) - 1, 0, count - 1).astype(int)]

    quantile, spread = at(p), jnp.sqrt(p * (1 - p) / count)
    excess = jnp.maximum(values.reshape(-1, *(1,) * p.ndim) - quantile, 0.0)
    tail = mean(quantile + excess / (1 - p), values)
    message = f"p is {{0}}; give a probability that leaves one of the {count} paths on each side."
    status = Status.of([Check(jnp.minimum(p, 1 - p) * count >= 1 - 1e-6, message, (p,))])
    found = Estimate(quantile, (at(p + spread) - at(p - spread)) / 2), tail
    return without_derivative(found, (values, p)), status

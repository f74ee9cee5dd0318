"""Sums over a law's atoms, in time n log n, so that a large sample is an ordinary law."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._core.checks import Check, between

_FEW = 32  # Up to this many atoms or points, comparing every pair is cheaper than sorting.


def sum_above(values: Array, terms: Array, x: ArrayLike, *, inclusive: bool = False) -> Array:
    """For each x, the sum of the `terms` whose value is above it."""
    x = jnp.asarray(x)
    if min(values.size, x.size) <= _FEW:
        above = values >= x[..., None] if inclusive else values > x[..., None]
        return jnp.where(above, terms, 0.0).sum(axis=-1)
    order = jnp.argsort(values)
    sums = jnp.append(jnp.cumsum(terms[order][::-1])[::-1], 0.0)
    return sums[jnp.searchsorted(values[order], x, side="left" if inclusive else "right")]


def sum_up_to(values: Array, terms: Array, x: ArrayLike) -> Array:
    """For each x, the sum of the `terms` whose value is at or below it."""
    return sum_above(-values, terms, -jnp.asarray(x), inclusive=True)


def nearest(values: Array, weights: Array, x: Array) -> Array:
    """For each x, the closest atom that has mass, or infinity if none has."""
    values = jnp.sort(jnp.where(weights > 0, values, jnp.inf))
    index = jnp.searchsorted(values, x)
    below, above = values[jnp.maximum(index - 1, 0)], values[jnp.minimum(index, values.size - 1)]
    return jnp.where(jnp.abs(x - below) < jnp.abs(above - x), below, above)


def require_vector(value: Array, name: str, size: int | None = None) -> None:
    if value.ndim != 1 or value.size == 0 or size not in (None, value.size):
        wanted = "at least one number" if size is None else f"{size} numbers"
        raise ValueError(f"{name} must be a list of {wanted}, but has shape {value.shape}.")


def probability_checks(name: str, weights: Float[Array, " n"]) -> list[Check]:
    require_vector(weights, name)
    total = weights.sum()
    message = f"The sum of {name} is {{0}}; give probabilities that sum to 1."
    return [between(name, weights, 0, 1), Check(jnp.abs(total - 1) <= 1e-6, message, (total,))]

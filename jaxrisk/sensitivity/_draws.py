"""Draws of a model's parameters from a fit, and the quantiles of the results."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrisk._core.undefined import without_derivative
from jaxrisk._numerics.dense import eigh
from jaxrisk._parameters import Parameters


def draw(
    chosen: Parameters, covariance: Array, count: int, key: PRNGKeyArray
) -> Float[Array, "draw parameter"]:
    """A Latin hypercube of normal draws, each parameter on a scale that keeps it in its range."""
    keys = jax.random.split(key, len(chosen.names))
    strata = jax.vmap(lambda key: jax.random.permutation(key, count), out_axes=1)(keys)
    steps = ndtri((strata + 0.5) / count) @ without_derivative(_root(covariance), covariance).T
    return _moved(chosen.values, steps, chosen.low, chosen.high)


def _root(covariance: Array) -> Array:
    """Unlike Cholesky's factor, it exists if some parameters are known or tied together."""
    sizes = jnp.sqrt(jnp.abs(jnp.diag(covariance := jax.lax.stop_gradient(covariance))))
    units = jnp.where(sizes == 0, 1.0, sizes)
    values, vectors = eigh(covariance / units / units[:, None])
    return sizes[:, None] * (vectors * jnp.sqrt(jnp.maximum(values, 0.0))) @ vectors.T


def _moved(x: Array, steps: Array, low: np.ndarray, high: np.ndarray) -> Array:
    """x + steps to first order: in the logarithm above one bound, and in the logit between two."""
    has_low = np.isfinite(low) & (x > low) & (x < high)
    has_both = has_low & np.isfinite(high)
    above, below = jnp.where(has_low, x - low, 1.0), jnp.where(has_both, high - x, 1.0)
    logit = jnp.log(above / below) + steps * (1 / above + 1 / below)
    between = (above + below) * jax.nn.sigmoid(logit)
    grown = above * jnp.exp(jnp.where(has_low & ~has_both, steps / above, 0.0))
    return jnp.where(has_low, low + jnp.where(has_both, between, grown), x + steps)


def ends(
    results: Float[Array, "draw *shape"], changes: Float[Array, "draw *shape"], probability: Array
) -> tuple[Array, Array]:
    """Of the central interval. A failed draw is beyond the end to which `changes` points.

    Those are of first order. A capital fails so: it grows without bound as the loading runs out.
    """
    count = len(results)
    place = (1 - probability) / 2 * count - 0.5  # Each draw stands at the middle of its stratum.
    index = jnp.clip(jnp.floor(place), 0, count - 2).astype(int)

    def lower(x: Array, changes: Array) -> Array:
        failed = jnp.where(changes > 0, jnp.inf, -jnp.inf)
        ordered = jnp.sort(jnp.where(jnp.isnan(x), failed, x), axis=0)
        first, second = ordered[index], ordered[index + 1]
        between = first + (place - index) * (second - first)
        return jnp.where(jnp.isinf(first), first, jnp.where(jnp.isinf(second), second, between))

    return lower(results, changes), -lower(-results, -changes)

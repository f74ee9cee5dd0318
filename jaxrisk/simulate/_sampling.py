"""Seeded averages over independent paths, in bounded memory. Nothing here knows the model."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxrisk._core.checks import Check, Status, checked
from jaxrisk._core.undefined import without_derivative

T = TypeVar("T")
Seed = int | ArrayLike | PRNGKeyArray

MOST_DRAWS = 2**31 - 1  # Paths, or steps on one path, that get keys of their own.
CHUNK_PATHS = 2048


class Estimate(eqx.Module):
    """A mean over independent paths. Both arrays are shaped like the capitals or points asked for.

    Attributes:
        value: The mean.
        standard_error: The sample's standard deviation over the root of the number of paths. It
            leaves out the bias of a time step, and is zero if all paths gave the same value.

    >>> from jaxrisk import simulate
    >>> from jaxrisk.ruin import Surplus
    >>> book = Surplus(premium=0.0, volatility=1.0)
    >>> found = simulate.ruin_probability(book, 1.0, 1.0, seed=0)
    >>> print(abs(found.value - 0.3173) < 3 * found.standard_error)  # Exactly 2 Φ(-1).
    True
    """

    value: Float[Array, "*shape"]
    standard_error: Float[Array, "*shape"]


def as_key(seed: Any) -> PRNGKeyArray:
    dtype, shape = getattr(seed, "dtype", None), getattr(seed, "shape", ())
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return seed
    if dtype == jnp.uint32 and shape == (2,):
        return jax.random.wrap_key_data(seed)
    if type(seed) is int or (
        dtype is not None and jnp.issubdtype(dtype, jnp.integer) and not shape
    ):
        return jax.random.key(seed)
    raise ValueError(f"seed is {seed!r}; give one integer or one jax.random key.")


def each_path(
    path: Callable[[PRNGKeyArray], tuple[T, Status]], key: PRNGKeyArray, indices: Array, count: Any
) -> tuple[T, Status]:
    """The paths with these numbers, and the first failure among those numbered below `count`.

    A path's draws depend on the key and its number alone, so chunks do not change a result.
    """
    results, statuses = jax.vmap(lambda index: path(jax.random.fold_in(key, index)))(indices)
    first = jnp.argmin(statuses.ok | (indices >= count))
    return results, jax.tree.map(lambda x: x[first], statuses)


def average(
    path: Callable[[PRNGKeyArray], tuple[Array, Status]],
    key: PRNGKeyArray,
    count: Array,
    chunk_size: int,
) -> tuple[Estimate, list[Check]]:
    """The mean of a vector over `count` paths. It stops at the first chunk with a failed path."""
    path = jax.jit(path)  # Traced once, for its shapes and for the loop.

    def add_chunk(carry: tuple[Array, Array, Array, Status]) -> tuple[Array, Array, Array, Status]:
        done, mean, squares, _ = carry
        indices = done + jnp.arange(chunk_size)
        values, status = each_path(path, key, indices, count)
        wanted, size = (indices < count)[:, None], jnp.minimum(chunk_size, count - done)
        # Squares about each chunk's own mean, so that nothing cancels.
        own = jnp.sum(values, axis=0, where=wanted) / size
        share = size / (done + size)
        squares += jnp.sum((values - own) ** 2, axis=0, where=wanted)
        squares += (own - mean) ** 2 * done * share
        return done + size, mean + (own - mean) * share, squares, status

    zeros, status = jax.tree.map(jnp.zeros_like, jax.eval_shape(path, key))
    _, mean, squares, status = jax.lax.while_loop(
        lambda carry: (carry[0] < count) & carry[3].ok,
        add_chunk,
        (jnp.zeros_like(count), zeros, zeros, status),
    )
    return Estimate(mean, jnp.sqrt(squares / count / (count - 1))), status.checks()


def _undifferentiated(function: Callable[..., tuple[T, Status]], *args: Any) -> tuple[T, Status]:
    """`function(*args)`, with NaN derivatives. A path's own would miss the jumps in its outcome."""
    numbers, rest = eqx.partition(args, eqx.is_inexact_array)
    result, status = function(*eqx.combine(jax.lax.stop_gradient(numbers), rest))
    return without_derivative(result, numbers), status


# Compiles a simulation, which is its first argument, and raises for a failure.
simulated = checked(_undifferentiated)

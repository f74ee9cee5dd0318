"""Long-run behaviour of finite Markov chains, without eigenvalue routines."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrisk._core.arrays import divide
from jaxrisk._numerics.dense import linear_solve

Square = Float[Array, "state state"]


def with_diagonal(rates: Square) -> Square:
    """The generator with these rates off the diagonal."""
    eye = jnp.eye(len(rates))
    return rates * (1 - eye) - eye * jnp.sum(rates * (1 - eye), axis=1)


def _normalised(generator: Square) -> Square:
    return divide(generator, jax.lax.stop_gradient(2 * jnp.abs(generator).max()))


def limit_matrix(generator: Square) -> Square:
    """Row i is the long-run law from state i. It has no derivative."""
    if len(generator) == 1:
        return jnp.ones((1, 1))

    def square(_: int, matrix: Array) -> Array:
        matrix = matrix @ matrix
        return matrix / matrix.sum(axis=1, keepdims=True)

    step = jnp.eye(len(generator)) + _normalised(jax.lax.stop_gradient(generator))
    return jax.lax.fori_loop(0, 80, square, step)


def is_unique(limit: Square) -> Bool[Array, ""]:
    """Whether the long-run law is the same from every state."""
    return jnp.all(jnp.abs(limit - limit[0]) < 1e-9)


def stationary(generator: Square, unique: Array) -> Float[Array, " state"]:
    """The stationary law if it is `unique`, and equal weights otherwise."""
    size = len(generator)
    if size == 1:
        return jnp.ones(1)
    system = jnp.where(unique, _normalised(generator).T + 1, size * jnp.eye(size))
    return linear_solve(system, jnp.ones(size))


def perron_gap(matrix: Square, pivot: Array) -> tuple[Float[Array, ""], Float[Array, " state"]]:
    """For a matrix that is not negative off its diagonal, a number with the sign of its top
    eigenvalue, and a vector that is the eigenvector where that number is zero.

    The number is the Schur complement on state `pivot`, which every other state must be able to
    reach. It is smooth, or infinite where the other states alone have a positive eigenvalue.
    """
    if len(matrix) == 1:
        return matrix[0, 0], jnp.ones(1)
    chosen = jnp.arange(len(matrix)) == pivot
    system = jnp.where(chosen[:, None], chosen, -matrix)
    vector, witness = linear_solve(system, jnp.stack([chosen, ~chosen], 1).astype(float)).T
    return jnp.where(jnp.all((witness > 0) | chosen), matrix[pivot] @ vector, jnp.inf), vector

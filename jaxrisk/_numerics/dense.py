"""Dense linear algebra that is safe under `vmap`. Use it in place of `jnp.linalg`.

On a CPU, jaxlib hands a batch of matrices to XLA's thread pool and waits for it on one of the
pool's own threads. Once every thread waits so, the program hangs: two batches on two cores are
enough. So here a batch goes in pieces, each too small to be handed over. lineax's LU
does not serve, since within `shard_map` it refuses every vector.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.lax.linalg import triangular_solve
from jaxtyping import Array, Inexact

Columns = Inexact[Array, "row column"]

_MOST_WORK = 80_000  # Multiplications in a piece. jaxlib hands over from 200,000 operations on.


def linear_solve(matrix: Inexact[Array, "row row"], target: Array) -> Array:
    """For a vector or a matrix of targets, with derivatives of any order in either mode."""
    kind = jnp.result_type(matrix, target)
    matrix, columns = matrix.astype(kind), target.astype(kind).reshape(len(matrix), -1)
    factors = factor(matrix)
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x,
        columns,
        lambda _, x: _substitution(False)(factors, x),
        lambda _, x: _substitution(True)(factors, x),
    ).reshape(target.shape)


def factor(matrix: Inexact[Array, "row row"]) -> Any:
    """The factors have no derivative."""
    return _factor(jax.lax.stop_gradient(matrix))


@jax.custom_vjp
def substitute(factors: Any, columns: Columns) -> Columns:
    """For use within `lax.custom_linear_solve`. `jax.vjp` in `columns` gives the transpose."""
    return _substitution(False)(factors, columns)


substitute.defvjp(
    lambda factors, columns: (substitute(factors, columns), factors),
    lambda factors, columns: (None, _substitution(True)(factors, columns)),
)


def eigh(matrix: Inexact[Array, "row row"]) -> tuple[Array, Array]:
    """The eigenvalues and vectors of a symmetric matrix, with no derivative."""
    return sequential_vmap(lambda x: tuple(jnp.linalg.eigh(x)))(jax.lax.stop_gradient(matrix))


def _in_pieces(function: Callable[..., Any], *inputs: Any) -> Any:
    """Maps over the axes that stand before the two of the last input."""
    *batch, rows, columns = inputs[-1].shape
    if not batch:
        return function(*inputs)
    count, piece = math.prod(batch), _MOST_WORK // max(rows * rows * max(rows, columns), 1)
    flat = jax.tree.map(lambda x: x.reshape(count, *x.shape[len(batch) :]), inputs)
    if count <= piece:
        found = jax.vmap(function)(*flat)
    else:
        found = jax.lax.map(lambda x: function(*x), flat, batch_size=piece if piece > 1 else None)
    return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), found)


@custom_vmap
def _factor(matrices: Array) -> Any:
    return _in_pieces(lambda x: tuple(jax.lax.linalg.lu(x)[::2]), matrices)


@_factor.def_vmap
def _factor_batch(size: int, is_batched: list[bool], matrices: Array) -> tuple[Any, Any]:
    factors = _factor(matrices)
    return factors, jax.tree.map(lambda _: True, factors)


@functools.cache
def _substitution(is_transposed: bool) -> Callable[[Any, Columns], Columns]:
    def one(factors: Any, columns: Columns) -> Columns:
        (lu, order), by = factors, functools.partial(triangular_solve, left_side=True)
        if not is_transposed:
            return by(lu, by(lu, columns[order], lower=True, unit_diagonal=True))
        halfway = by(lu, columns, transpose_a=True)
        return by(lu, halfway, lower=True, unit_diagonal=True, transpose_a=True)[jnp.argsort(order)]

    batched = custom_vmap(lambda factors, columns: _in_pieces(one, factors, columns))

    @batched.def_vmap
    def _(size: int, is_batched: list[Any], factors: Any, columns: Array) -> tuple[Array, bool]:
        if not any(jax.tree.leaves(is_batched[0])):
            together = jnp.moveaxis(columns, 0, -1)
            wide = together.reshape(*together.shape[:-2], together.shape[-2] * size)
            return jnp.moveaxis(batched(factors, wide).reshape(together.shape), -1, 0), True

        def spread(is_batched: bool, x: Array) -> Array:
            return x if is_batched else jnp.broadcast_to(x, (size, *x.shape))

        return batched(*jax.tree.map(spread, tuple(is_batched), (factors, columns))), True

    return batched

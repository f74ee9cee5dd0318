"""LU solves of large matrices that are safe under `vmap`.

On a CPU, jaxlib hands a batch of matrices to XLA's thread pool and waits for it on one of the
pool's own threads. Once every thread waits so, the program hangs. Two independent batches on two
cores are enough, so here a batch is solved one matrix at a time.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Inexact

Columns = Inexact[Array, "row column"]


def factor(matrix: Inexact[Array, "row row"]) -> Any:
    """The factors have no derivative."""
    return _factor(jax.lax.stop_gradient(matrix))


@sequential_vmap
def _factor(matrix: Array) -> Any:
    return lx.LU().init(lx.MatrixLinearOperator(matrix), {})


@functools.cache
def _solver(is_transposed: bool) -> Callable[[Any, Columns], Columns]:
    @custom_vmap
    def substitute(factors: Any, columns: Columns) -> Columns:
        factors = lx.LU().transpose(factors, {})[0] if is_transposed else factors
        return jax.vmap(lambda b: lx.LU().compute(factors, b, {})[0], 1, 1)(columns)

    @substitute.def_vmap
    def _(size: int, is_batched: list[Any], factors: Any, columns: Array) -> tuple[Array, bool]:
        if not any(jax.tree.leaves(is_batched[0])):
            together = jnp.moveaxis(columns, 0, -1)
            solved = substitute(factors, together.reshape(len(together), -1))
            return jnp.moveaxis(solved.reshape(together.shape), -1, 0), True

        def one(index: Array) -> Array:
            parts = factors, columns
            return substitute(
                *jax.tree.map(lambda b, x: x[index] if b else x, tuple(is_batched), parts)
            )

        return jax.lax.map(one, jnp.arange(size)), True

    return substitute


@jax.custom_vjp
def solve(factors: Any, columns: Columns) -> Columns:
    """For use within `lax.custom_linear_solve`. `jax.vjp` in `columns` gives the transpose."""
    return _solver(False)(factors, columns)


solve.defvjp(
    lambda factors, columns: (solve(factors, columns), factors),
    lambda factors, columns: (None, _solver(True)(factors, columns)),
)

"""Exponentials less one, of numbers and of many small matrices at once."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

Matrices = Inexact[Array, "row column *batch"]

_DEGREE = 6
_SMALL = 1 / 16  # At this norm the series is good to 1e-11.


def times(a: Matrices, b: Matrices) -> Matrices:
    """The matrix product. The batch comes last, where XLA vectorises it."""
    first, *rest = (a[:, k, None] * b[None, k] for k in range(len(b)))
    return sum(rest, first)


def expm1(matrices: Matrices, halvings: int | None = None) -> Matrices:
    """exp(A) - I, by scaling and squaring. Leaving out I keeps slow rates exact beside fast ones.

    Without a fixed count of `halvings` the norm decides, and only forward mode differentiates.
    """
    count = halvings
    if count is None:
        sizes = jax.lax.stop_gradient(jnp.abs(matrices.real) + jnp.abs(matrices.imag))
        norm = jnp.max(jnp.where(jnp.isfinite(sizes), sizes, 0.0).sum(1))
        count = jnp.clip(jnp.ceil(jnp.log2(norm / _SMALL)), 0, 60).astype(int)
    small = matrices * 0.5**count

    def horner(k: Array, tail: Matrices) -> Matrices:
        return (small + times(small, tail)) * (1 / (_DEGREE - k))

    series = jax.lax.fori_loop(1, _DEGREE, horner, small / _DEGREE)
    return jax.lax.fori_loop(0, count, lambda _, x: 2 * x + times(x, x), series)


def mean_growth(x: Array) -> tuple[Array, Array]:
    """(exp(x) - 1) / x as a fraction, since division is slow. Its derivatives are exact at zero."""
    is_small = jnp.abs(x) < 0.25
    small, large = jnp.where(is_small, x, 0.0), jnp.where(is_small, 1.0, x)
    series = jnp.zeros_like(x)
    for k in range(12, 0, -1):
        series = series * small + 1 / math.factorial(k)
    return jnp.where(is_small, series, jnp.exp(x) - 1), large

"""Gauss and Radau quadrature, and Legendre polynomials on the unit interval."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


@functools.cache
def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes in (0, 1), and weights that sum to one."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def gauss_panels(
    edges: Float[Array, "*batch edge"], count: int
) -> tuple[Float[Array, "*batch panel count"], Float[Array, "*batch panel count"]]:
    """Nodes and weights of a Gauss rule between each two neighbouring edges."""
    nodes, weights = gauss(count)
    widths = jnp.diff(edges)[..., None]
    return edges[..., :-1, None] + widths * nodes, widths * weights


@functools.cache
def radau(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of Radau IIA, and the matrix that integrates from zero to each."""
    series = np.polynomial.legendre
    roots = np.sort(series.legroots([0] * (count - 1) + [-1, 1]).real)
    roots[-1] = 1.0
    lagrange = np.linalg.inv(series.legvander(roots, count - 1))
    return (roots + 1) / 2, series.legval(roots, series.legint(lagrange, lbnd=-1)).T / 2


def radau_pair(count: int) -> tuple[np.ndarray, np.ndarray]:
    """That rule, and one with two stages fewer, padded so that one compiled solve serves both."""
    (nodes, matrix), (fewer, smaller) = radau(count), radau(count - 2)
    padded = np.pad(fewer, (2, 0), "edge"), np.pad(smaller, (2, 0))
    return np.stack([nodes, padded[0]]), np.stack([matrix, padded[1]])


def legendre(x: Float[Array, "*shape"], count: int) -> Float[Array, "*shape count"]:
    """The first `count` Legendre polynomials of [0, 1], each equal to one at 1."""
    y = 2 * x - 1
    values = [jnp.ones_like(y), y]
    for n in range(1, count - 1):
        values.append(((2 * n + 1) / (n + 1)) * y * values[n] - (n / (n + 1)) * values[n - 1])
    return jnp.stack(values[:count], axis=-1)


@functools.cache
def values_to_legendre(count: int) -> np.ndarray:
    """The matrix from values at the Gauss nodes to Legendre coefficients."""
    nodes, weights = gauss(count)
    basis = np.polynomial.legendre.legvander(2 * nodes - 1, count - 1)
    return (2 * np.arange(count) + 1)[:, None] * basis.T * weights


@functools.cache
def legendre_derivative(count: int) -> np.ndarray:
    """The matrix from a polynomial's Legendre coefficients to those of its derivative."""
    derivative = np.polynomial.legendre.legder(np.eye(count), scl=2)
    return np.vstack([derivative, np.zeros(count)])


def legendre_sums(
    x: Float[Array, "node part"], terms: Float[Array, "node part"], count: int
) -> Float[Array, "part count"]:
    """For each part, the sums of `terms` times the first Legendre polynomials of [0, 1] at x.

    It sums products of the Chebyshev polynomials of degrees 1, 2, 4, ..., and then changes basis.
    That is three times as fast as a loop over Legendre's recurrence.
    """

    @jax.checkpoint  # pyright: ignore
    def add_node(sums: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        return sums + _doubling_products(node[0], count, jnp.where) * node[1], None

    sums = jax.lax.scan(add_node, jnp.zeros((count, x.shape[1])), (x, terms))[0]
    return sums.T @ _from_products(count)


def _doubling_products(x: Any, count: int, where: Callable[..., Any]) -> Any:
    degrees, y, factor = np.arange(count)[:, None], 2 * x - 1, 1.0
    for bit in range((count - 1).bit_length()):
        factor, y = where(degrees >> bit & 1 == 1, factor * y, factor), 2 * y * y - 1
    return factor


@functools.cache
def _from_products(count: int) -> np.ndarray:
    products = _doubling_products(gauss(count)[0], count, np.where)
    return np.triu(np.linalg.inv(values_to_legendre(count) @ products.T))

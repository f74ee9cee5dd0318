"""A quadrature rule for the stop-loss function π(x) = E max(min(Z, P) - x, 0) of a capped claim.

π is the tail of a ladder height, times the mean claim. The rule has its nodes on a fixed grid of
equal cells from 0 to P, whatever the law, so one FFT gives π's Laplace transform at many points.
Only its weights depend on the law. They come from cutting the cells into parts, at the law's knots
and atoms, on each of which π is smooth.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrisk._core.arrays import divide
from jaxrisk._numerics.polynomials import gauss, legendre_sums, values_to_legendre
from jaxrisk.distributions import Law

ORDER = 16  # Nodes in each cell.
_SMOOTH = 12  # Gauss nodes in each part between a law's knots.
_GRADED = 24  # Parts of the first cell in the quick rule. Each is half as long as the next.


def stop_loss_rule(law: Law, cap: Array, cells: int) -> tuple[Float[Array, "cell node"], Array]:
    """Weights w with Σ w f(y) = ∫ π(cap y) f(y) dy / cap over 0 < y < 1, and π(0) / cap.

    The nodes y are (cell + the Gauss nodes of `ORDER`) / cells.
    """
    moments, mean = jnp.zeros((cells, ORDER)), jnp.zeros(())
    if law._continuous:
        moments, mean = _from_tail(law, cap / cells, cells)
    values, masses = law._atoms()
    if values.size:
        more, area = _from_atoms(values / (cap / cells), masses, cells)
        moments, mean = moments + more, mean + area
    return moments @ (values_to_legendre(ORDER) / cells**2), mean / cells


def quick_stop_loss_rule(law: Law, cap: Array, cells: int) -> tuple[Array, Array, Array]:
    """The same for a law with no kinks or atoms, and then the share of π(0) that is in doubt.

    The tail is read at fixed points, graded toward zero, so that the rule is a constant matrix
    times those readings. That is three times as fast, but a narrow law needs its own knots.
    """
    points, lengths, first, later = _fixed_parts(cells)
    tail = law._tail(cap / cells * points)
    sums = tail @ later  # For each part: its weights as a cell, its mean, and two last modes.
    areas = lengths * sums[:, ORDER]
    own = jnp.vstack([tail[:_GRADED].ravel() @ first, sums[_GRADED:, :ORDER]])
    beyond = np.triu(np.ones((cells, cells - 1))) @ areas[_GRADED:]
    weights = own + beyond[:, None] * gauss(ORDER)[1]
    doubt = divide(lengths @ jnp.abs(sums[:, ORDER + 1 :]).sum(axis=1), areas.sum(), 1.0)
    return weights / cells**2, areas.sum() / cells, jax.lax.stop_gradient(doubt)


@functools.cache
def _fixed_parts(cells: int) -> tuple[np.ndarray, ...]:
    """The points and the lengths of the parts, and the matrices for the first and later cells."""
    cuts = np.concatenate([[0.0], 2.0 ** np.arange(1 - _GRADED, 0), np.arange(1, cells + 1)])
    (nodes, weights), lengths = gauss(_SMOOTH), np.diff(cuts)
    points = cuts[:-1, None] + lengths[:, None] * nodes

    def by_parts(z: np.ndarray) -> np.ndarray:
        """The integrals from 0 to z of the Lagrange polynomials, since π' = -S."""
        inner, factors = gauss(ORDER)
        values = np.polynomial.legendre.legvander(2 * z[:, None] * inner - 1, ORDER - 1)
        return z[:, None] * (factors @ values) @ values_to_legendre(ORDER)

    first = np.outer(lengths[:_GRADED], weights).reshape(-1, 1) * by_parts(points[:_GRADED].ravel())
    modes = values_to_legendre(_SMOOTH)[[0, -2, -1]].T
    return points, lengths, first, np.hstack([weights[:, None] * by_parts(nodes), modes])


def _from_tail(law: Law, width: Array, cells: int) -> tuple[Array, Array]:
    """The Legendre moments of π on each cell, and π(0). The unit of money is a cell's width."""
    # Only a kink has to carry its knot with it as the law's parameters move.
    knots = law._knots() if law._kinks().size else jax.lax.stop_gradient(law)._knots()
    knots /= width
    knots = jnp.where((knots > 0) & (knots < cells), knots, 0.0)
    cuts = jnp.sort(jnp.append(np.arange(cells + 1.0), knots))
    starts, lengths = cuts[:-1], jnp.diff(cuts)
    cell = jnp.minimum(starts.astype(int), cells - 1)

    nodes, weights = map(jnp.asarray, gauss(_SMOOTH))
    offsets = nodes[:, None] * lengths
    # An empty part is read in its cell's middle, since the tail's slope at zero may be infinite.
    tail = lengths * law._tail(width * jnp.where(lengths > 0, starts + offsets, cell + 0.5))
    from_start = jax.lax.cumsum(weights @ tail, reverse=True)
    stop_loss = _to_end() @ tail + jnp.append(from_start[1:], 0.0)
    terms = weights[:, None] * lengths * stop_loss
    return _moments(starts - cell + offsets, terms, cell, cells), from_start[0]


def _from_atoms(values: Array, masses: Array, cells: int) -> tuple[Array, Array]:
    """The same for atoms. Each adds a triangle in its own cell, and a line in those before."""
    values = jnp.where(values < cells, jnp.where(values > 0, values, 0.0), cells)
    cell = jnp.minimum(values.astype(int), cells - 1)
    lengths = values - cell
    nodes, weights = map(jnp.asarray, gauss(ORDER // 2 + 1))
    terms = (weights * (1 - nodes))[:, None] * (masses * lengths**2)
    triangles = _moments(nodes[:, None] * lengths, terms, cell, cells)

    def beyond(terms: Array) -> Array:
        return jnp.append(jax.lax.cumsum(terms[1:], reverse=True), 0.0)

    mass, area = jax.ops.segment_sum(jnp.stack([masses, masses * lengths], 1), cell, cells).T
    slope = beyond(mass)
    lines = jnp.outer(beyond(area + slope) + slope / 2, np.arange(ORDER) == 0)
    return triangles + lines - jnp.outer(slope / 6, np.arange(ORDER) == 1), masses @ values


def _moments(
    x: Float[Array, "node part"], terms: Array, cell: Int[Array, " part"], cells: int
) -> Float[Array, "cell degree"]:
    """For each cell, the sums of `terms` times the Legendre polynomials of [0, 1] at x."""
    return jax.ops.segment_sum(legendre_sums(x, terms, ORDER), cell, cells)


@functools.cache
def _to_end() -> np.ndarray:
    """The matrix that integrates from each Gauss node to 1."""
    series = np.polynomial.legendre
    integrals = series.legint(values_to_legendre(_SMOOTH), lbnd=1)
    return -series.legval(2 * gauss(_SMOOTH)[0] - 1, integrals).T / 2

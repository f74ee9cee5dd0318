"""The Galerkin matrix of f -> E[f(x - Z) - f(x)] on discontinuous elements.

For a test polynomial p on one element and a trial polynomial q on another, the overlap
K(z) = ∫ p(x) q(x - z) dx is a polynomial in z on each of three stretches: while the shifted
element enters the other, while the shorter slides within the longer, and while it leaves. By
parts, E K(Z) - K(0) = ∫ S(z) K'(z) dz, so only the moments of the tail S on those stretches are
needed. Nothing cancels, however long an element is against Z.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrisk._numerics.polynomials import (
    gauss,
    legendre_derivative,
    legendre_sums,
    values_to_legendre,
)
from jaxrisk._numerics.space.elements import Elements, legendre_rows
from jaxrisk._numerics.space.tails import Tail


def projected_tail(elements: Elements, tail: Tail) -> Float[Array, " node"]:
    """The projection of S itself."""
    edges = elements.edges

    def containing(z: Array) -> Array:
        return jnp.searchsorted(edges, z, side="right", method="compare_all")[:, None] - 1

    return elements.from_moments(tail.moments(edges[:-1], edges[1:], containing, elements.order))


def shift_form(
    elements: Elements, tail: Tail
) -> tuple[Float[Array, "node node"], Float[Array, " node"]]:
    """∫ p(x) E[q(x - Z) - q(x)] dx for the nodal polynomials, taken as zero outside the mesh.

    The transpose is the form for x + Z. `projected_tail` comes with it, from the same moments.
    """
    count, order = elements.count, elements.order
    row, column = np.tril_indices(count)
    gaps = elements.edges[:, None] - elements.edges
    lefts_meet, rights_meet = gaps[row, column], gaps[row + 1, column + 1]
    row_is_longer = lefts_meet < rights_meet
    cuts = [
        jnp.where(row == column, 0.0, gaps[row, column + 1]),
        jnp.where(row_is_longer, lefts_meet, rights_meet),
        jnp.where(row_is_longer, rights_meet, lefts_meet),
        gaps[row + 1, column],
    ]
    low, high = (
        jnp.concatenate([*x, y]) for x, y in ((cuts[:-1], gaps[:-1, 0]), (cuts[1:], gaps[1:, 0]))
    )
    moments = tail.moments(low, high, functools.partial(_containing, gaps), 2 * order - 1)
    enter, slide, leave = moments[:-count].reshape(3, row.size, -1)

    widths = elements.widths[row], elements.widths[column]
    shorter = jnp.where(row_is_longer, widths[1], widths[0])
    row_share, column_share = shorter / widths[0], shorter / widths[1]
    entering, leaving = _overlap_slopes(order)
    starts = _restriction(jnp.append(row_share, column_share), order)
    start_of_row, start_of_column = starts.reshape(2, -1, order, order)
    mirror = (-1.0) ** np.add.outer(np.arange(order), np.arange(order))
    blocks = start_of_row @ jnp.tensordot(enter, entering, 1) @ (start_of_column * mirror).mT
    blocks += (start_of_row * mirror) @ jnp.tensordot(leave, leaving, 1) @ start_of_column.mT
    blocks += _sliding(slide[:, :order], row_share * column_share, row_is_longer)

    modes = values_to_legendre(order)
    form = jnp.zeros((count, count, order, order)).at[row, column].set(modes.T @ blocks @ modes)
    form = form.transpose(0, 2, 1, 3).reshape(count * order, count * order)
    return form, elements.from_moments(moments[-count:, :order])


def _containing(gaps: Array, z: Array) -> Array:
    """The stretches that hold each shift z, and then the element that does.

    Each overlap starts at the left edge of either the row or the shifted column.
    """
    count = gaps.shape[0] - 1
    each = jnp.broadcast_to(jnp.arange(count), (z.size, count))
    passed = gaps <= z[:, None, None]
    row = jnp.hstack([each, passed[:, :, :-1].sum(axis=1) - 1])
    column = jnp.hstack([count - passed[:, :-1].sum(axis=2), each])
    real = (column >= 0) & (row < count)
    row, column = jnp.where(real, row, 0), jnp.where(real, column, 0)
    stretch = (gaps[row, column] <= z[:, None]).astype(int) + (
        gaps[row + 1, column + 1] <= z[:, None]
    )
    pairs = count * (count + 1) // 2
    found = jnp.where(real, stretch * pairs + row * (row + 1) // 2 + column, 3 * pairs + count)
    return jnp.column_stack([found, 3 * pairs + passed[:, :, 0].sum(axis=1) - 1])


@functools.cache
def _overlap_slopes(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Legendre coefficients of K' as two unit elements enter and leave each other."""
    s, (t, weights) = gauss(2 * order - 1)[0][:, None], gauss(order)

    def values(x: np.ndarray) -> np.ndarray:
        return np.polynomial.legendre.legvander(2 * x - 1, order - 1)

    # K(s) = ∫ p(x) q(x + 1 - s) dx over [0, s], and q(1) = 1.
    slopes = values(s * t + 1 - s) @ legendre_derivative(order)
    entering = values(s[:, 0])[:, :, None] - np.einsum(
        "st,sti,stj->sij", s * weights, values(s * t), slopes
    )
    entering = np.tensordot(values_to_legendre(2 * order - 1), entering, 1)
    signs = (-1.0) ** np.indices(entering.shape).sum(axis=0)
    return entering, -signs * entering


def _restriction(share: Array, order: int) -> Float[Array, "pair order order"]:
    """Each Legendre polynomial on the first `share` of an element, in that part's own basis."""
    values = legendre_rows(share[:, None] * gauss(order)[0], order)
    return jnp.einsum("ipk,mk->pim", values, values_to_legendre(order))


def _sliding(moments: Array, share: Array, row_is_longer: Array) -> Array:
    order = moments.shape[1]
    nodes, weights = gauss(order)
    shift_weights = moments @ values_to_legendre(order)
    offsets = jnp.where(row_is_longer[:, None], nodes, 1 - nodes)
    share = share[:, None, None]
    points = ((1 - share) * offsets[:, None, :] + share * nodes[:, None]).reshape(-1, order)
    longer = legendre_sums(points.T, jnp.repeat(shift_weights, order, axis=0).T, order)
    longer = longer.reshape(-1, order, order)
    shorter = np.polynomial.legendre.legvander(2 * nodes - 1, order - 1) * weights[:, None]
    blocks = share * jnp.einsum("mi,ptm,tj->pij", legendre_derivative(order), longer, shorter)
    return jnp.where(row_is_longer[:, None, None], blocks, -blocks.mT)

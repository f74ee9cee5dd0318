"""The claims' Laplace exponent D(s) = Σ (exp(-sZ) - 1), in the mean, along a vertical line.

By parts, D(s) = -s ∫ G(z) exp(-sz) dz, with G as in `_table`. Cut the period into cells of width
h, and let y run from -1 to 1 in each. Taylor's series of exp(-shy / 2) then gives

    D(s) = -sh exp(-sh / 2) Σ_n (-sh / 2)^n / n! Σ_j exp(-shj) M[j, n],

where M[j, n] is the mean of G y^n over cell j. The sum over j is an FFT. So D is found to
rounding, however small a claim is against a cell.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxrisk._numerics.polynomials import gauss
from jaxrisk.aggregate._claims.table import Table, first_where, horner
from jaxrisk.aggregate._inversion.windows import DAMPING, GAIN_SHARE

_NODES = 12
# A lattice needs every frequency. Without one, the filter removes those where the series is slow.
SMOOTH_TERMS, LATTICE_TERMS = 16, 20


def frequencies(cells: int) -> np.ndarray:
    """s times the period."""
    return DAMPING + 2j * np.pi * np.arange(cells // 2 + 1)


def continuous_exponent(table: Table, period: Array, cells: int, signed: bool) -> Array:
    first, width = _first_cell(cells, signed), period / cells
    index, (nodes, weights) = np.arange(first, cells), gauss(_NODES)
    knots = table.edges[1:-1] / width
    knots = jnp.where(knots < first - 1, first - 1, jnp.where(knots > cells, cells, knots))
    home = jnp.floor(knots)

    # A cell that holds knots is integrated in pieces: one after each, and one before its first.
    whole = first_where(jnp.append(home, jnp.inf) > index[:, None])
    is_whole = (whole == 0) | (home[whole - 1] != index)
    after = jnp.where(jnp.append(home[1:] == home[:-1], False), jnp.roll(knots, -1), home + 1)
    before = jnp.where(jnp.append(False, home[1:] == home[:-1]), knots, home)
    starts, stops = jnp.append(before, knots), jnp.append(knots, after)
    pieces = starts[:, None] + (stops - starts)[:, None] * nodes
    panels = jnp.concatenate([whole, np.arange(knots.size), 1 + np.arange(knots.size)])
    values = table.values(panels, width * jnp.vstack([index[:, None] + nodes, pieces]))

    rule = weights[:, None] * (2 * nodes[:, None] - 1) ** np.arange(SMOOTH_TERMS)
    moments = jnp.where(is_whole[:, None], values[: index.size], 0.0) @ rule
    homes, terms = jnp.tile(home, 2), (stops - starts)[:, None] * weights * values[index.size :]
    powers = _powers(2 * (pieces - homes[:, None]) - 1, np.arange(SMOOTH_TERMS))
    return _sum_cells(
        _add_at(moments, homes - first, jnp.einsum("pj,pjn->pn", terms, powers)), cells
    )


def atomic_exponent(
    atoms: Array, masses: Array, period: Array, cells: int, terms: int = LATTICE_TERMS
) -> Array:
    """G is a step function, with a step down at each."""
    first, n = _first_cell(cells, True), np.arange(1, terms + 1)
    places = atoms / (period / cells)
    places = jnp.where(places < first, first, jnp.where(places > cells, cells, places))
    home = jnp.floor(places)
    # Within its own cell, a claim covers the part to its left, and a gain that to its right.
    ends = jnp.where(home[:, None] < 0, 1.0, (-1.0) ** n)
    parts = masses[:, None] * (_powers(2 * (places - home) - 1, n) - ends) / (2 * n)
    sums = jnp.column_stack([parts, masses])
    sums = _add_at(jnp.zeros((cells - first + 1, terms + 1)), home - first, sums)
    gains, claims = sums[:-first, -1], sums[-first:, -1]
    covered = [jnp.zeros(1), -jnp.cumsum(gains[:-1]), jax.lax.cumsum(claims[1:], reverse=True)]
    return _sum_cells(sums[:-1, :-1] + jnp.concatenate(covered)[:, None] * (n % 2 / n), cells)


def _first_cell(cells: int, signed: bool) -> int:
    """Leaving out the cells further below zero caps the gains."""
    return -(cells // GAIN_SHARE) if signed else 0


def _powers(y: Array, exponents: np.ndarray) -> Array:
    """y^n along a new last axis, by squaring, which is many times faster than `**`."""
    square, result = y[..., None], jnp.ones(())
    for bit in range(int(exponents.max()).bit_length()):
        result, square = result * jnp.where(exponents >> bit & 1, square, 1.0), square * square
    return result


def _add_at(moments: Array, rows: Array, parts: Array) -> Array:
    """Rows that are out of range are dropped."""
    return moments.at[rows.astype(int)].add(parts, mode="drop", wrap_negative_indices=False)


def _sum_cells(moments: Float[Array, "cell power"], cells: int) -> Complex[Array, " s"]:
    (size, terms), half = moments.shape, frequencies(cells) / (2 * cells)
    factorials = np.array([math.factorial(n) for n in range(terms)], float)
    damping = np.exp(-DAMPING / cells * np.arange(cells - size, cells))
    moments = moments.T * damping / factorials[:, None]
    if extra := size - cells:  # The cells below zero wrap around.
        moments = moments[:, extra:] + jnp.pad(moments[:, :extra], ((0, 0), (cells - extra, 0)))
    return horner(jnp.fft.rfft(moments), jnp.asarray(-half)) * (-2 * half * np.exp(-half))

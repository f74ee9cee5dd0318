"""The law of the paths that are not known exactly, by Fourier inversion.

The transform φ_j = E[exp(z Y); state j] obeys φ' = φ (M ∘ exp(z b_jk) + z diag b_j), with
discounted payments. A matrix exponential takes it across each cell of time, so that any number
of transitions within a cell count in full. The known paths are then taken out of it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxrisk._numerics.time.exponential import expm1, times
from jaxrisk.life._present_value.outcomes import TO_POWERS, WEIGHTS, Atoms, Table, evaluate
from jaxrisk.life._present_value.panels import STAGES, Graph, repeat, row

LEVELS = 4  # Each has four times the frequencies of the last, and twice the cells.
OUTSIDE = 1e-9  # The most probability on either side of the period.

_BLOCK = 512
_MOST = _BLOCK * 4 ** (LEVELS - 1)
_POINTS = 8 * _MOST


def frequencies(level: Any) -> Any:
    return _BLOCK * 4**level


def _ratio(x: Array) -> Array:
    """(exp(x) - 1) / x."""
    small = jnp.abs(x) < 1e-4
    return jnp.where(small, 1 + x / 2 + x * x / 6, (jnp.exp(x) - 1) / jnp.where(small, 1, x))


def transform(graph: Graph, table: Table, z: Array, cells: Array) -> tuple[Array, Array]:
    """E exp(z (Y - base)) over all paths, and over those with at most one transition."""
    first, eye = graph.first, np.eye(graph.size)[..., None]
    is_first, diagonal = eye[first], np.diag_indices(graph.size)

    def step(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (every, short), part = carry, number % cells
        panel = row(table.panels, jnp.minimum(number // cells, graph.room - 1))
        low, high = 2 * part / cells - 1, 2 * (part + 1) / cells - 1
        powers = np.arange(STAGES, 0, -1)
        integral = (high**powers - low**powers) / (2 * powers) @ TO_POWERS
        hazard, paid = integral @ panel.hazard, integral @ panel.rate
        lump = panel.lump.T @ TO_POWERS.T
        rise = (evaluate(lump, high) - evaluate(lump, low))[:, None] * z
        # Within a cell, a sum on a transition is spread evenly over its range.
        moves = hazard[:, None] * jnp.exp((cells * integral @ panel.lump)[:, None] * z - rise / 2)
        moves *= _ratio(rise)
        between = jnp.zeros((graph.size, graph.size, len(z)), z.dtype)
        between = between.at[graph.sources, graph.targets].add(moves)
        sojourn = (paid - paid[first])[:, None] * z - (hazard @ graph.leaving)[:, None]
        every += times(every[None], expm1(between.at[diagonal].set(sojourn)))[0]
        entered = (
            short[first]
            * between[first]
            * jnp.exp(sojourn[first])
            * _ratio(sojourn - sojourn[first])
        )
        short = short * jnp.exp(sojourn) + entered
        due = jnp.where(part == cells - 1, panel.due - panel.due[first], 0.0)
        shift = jnp.exp(due[:, None] * z)
        return every * shift, short * shift

    start = jnp.broadcast_to(is_first, (graph.size, len(z))).astype(z.dtype)
    every, short = repeat(table.length * cells, step, (start, start))
    return every.sum(0), short.sum(0)


def reach(graph: Graph, table: Table) -> tuple[Array, Array]:
    """Chernoff's bounds, outside each of which the present value lies with probability OUTSIDE."""
    table = jax.lax.stop_gradient(table)
    size = jnp.maximum(jnp.abs(table.panels.gain).max(), jnp.abs(table.panels.lump).max())
    rates = 2 ** np.arange(-9, 7, 0.5) / jnp.maximum(size, 1e3 * table.tie)
    values, _ = transform(graph, table, jnp.concatenate([-rates, rates]), jnp.array(1))
    bounds = (jnp.log(values).reshape(2, -1) - np.log(OUTSIDE)) / rates
    below, above = jnp.where(jnp.isfinite(bounds), bounds, jnp.inf).min(1)
    margin = (below + above) / 32
    return table.base - below - margin, table.base + above + margin


def support(table: Table) -> tuple[Array, Array]:
    """Values that no path passes, or infinities."""
    panels = table.panels

    def bound(sign: int) -> Array:
        paid = jnp.sum((sign * panels.rate).max(2) @ WEIGHTS) + (sign * panels.due).max(1).sum()
        return sign * jnp.where(jnp.all(sign * panels.lump <= 0), paid, jnp.inf)

    return jax.lax.stop_gradient((bound(-1), bound(1)))


def spectrum(
    graph: Graph, table: Table, known: Atoms, low: Array, high: Array, level: Array
) -> Complex[Array, " frequency"]:
    """The remainder's Fourier coefficients on the period from `low` to `high`."""

    def add(block: Array, found: Array) -> Array:
        z = -2j * np.pi / (high - low) * (block * _BLOCK + np.arange(_BLOCK))
        every, short = transform(graph, table, z, 2**level)

        def listed() -> Array:
            return known.masses @ jnp.exp((known.values - low)[:, None] * z)

        atoms = jax.lax.cond(jnp.any(known.masses != 0), listed, lambda: jnp.zeros_like(z))
        left = (every - short) * jnp.exp((table.base - low) * z) - atoms
        return jax.lax.dynamic_update_slice(found, left, [block * _BLOCK])

    return jax.lax.fori_loop(0, 4**level, add, jnp.zeros(_MOST, complex))


class Curves(NamedTuple):
    """The remainder's distribution function on an even grid, and two estimates of its error."""

    cdf: Float[Array, " point"]
    errors: Float[Array, "2 point"]
    resolution: Array  # As a share of the period.

    @classmethod
    def of(cls, fine: Array, coarse: Array, level: Array) -> "Curves":
        """From the spectra of this level and the last."""
        numbers, count = np.arange(_MOST), frequencies(level)

        def fade(count: Array) -> Array:
            return jnp.where(numbers < count, jnp.exp(-16 * (numbers / count) ** 8), 0.0)

        kept = fine * fade(count)
        terms = jnp.stack([kept, kept - fine * fade(count / 2), (fine - coarse) * fade(count / 4)])
        integrated = terms * np.append(0, 1 / (2j * np.pi * numbers[1:]))
        waves = jnp.fft.irfft(integrated, _POINTS) * _POINTS
        waves = jnp.pad(waves - waves[:, :1], ((0, 0), (0, 1)))
        curves = waves + terms[:, :1].real * np.linspace(0, 1, _POINTS + 1)
        return cls(curves[0], curves[1:], 1 / count)

    def differences(self, share: Array) -> Array:
        """The error estimates around a point. At an unresolved step itself, they may be zero."""
        around = share + self.resolution * np.linspace(-2, 2, 17)
        return jax.vmap(interpolate, (0, None))(self.errors, around)


def interpolate(values: Float[Array, " point"], share: Array) -> Array:
    position = jnp.clip(share, 0.0, 1.0) * _POINTS
    place = jnp.minimum(jnp.floor(position).astype(int), _POINTS - 1)
    return values[place] + (position - place) * (values[place + 1] - values[place])


def integral_above(values: Float[Array, " point"]) -> Float[Array, " point"]:
    """The integral from each point to the end of the period, taken as of length one."""
    pieces = (values[1:] + values[:-1]) / (2 * _POINTS)
    return jnp.append(jax.lax.cumsum(pieces, reverse=True), 0.0)

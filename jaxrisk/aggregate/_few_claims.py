"""The outcomes with few claims, summed exactly. They hold the total's large jumps and kinks.

Every way to choose up to `depth` atoms is listed. Each counts alone and with one continuous
claim, and those of full depth also with one more atom.
"""

import collections
import functools
import itertools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, Complex, Float

from jaxrisk.aggregate._claims.atoms import motion, running_sums
from jaxrisk.aggregate._claims.portfolio import log_generating
from jaxrisk.aggregate._claims.summands import Summands

_DEEPEST = 48


class Reading(NamedTuple):
    """What a part of the law of the total S gives at a point x."""

    cdf: Array
    shortfall: Array  # E max(x - S, 0), less this part's share of the expected sum of gains.
    motion: Array  # E[S - stop_gradient(S); S <= x] over the atoms: zero, but not its derivative.
    cdf_error: Array
    shortfall_error: Array


def _depth(summands: Summands) -> int:
    if summands.condensed is not None:
        return 0
    atoms, most = summands.atoms.size, 8192 if summands.table is None else 1024
    fitting = [n for n in range(_DEEPEST + 1) if math.comb(atoms + n, n) <= most]
    return max(*fitting, int(atoms < 32768)) if atoms else 0


@functools.cache
def _choices(atoms: int, depth: int) -> tuple[np.ndarray, np.ndarray]:
    """For each multiset of up to `depth` atoms, which it holds and how often."""
    rows, width = [], min(atoms, depth)
    for size in range(depth + 1):
        for choice in itertools.combinations_with_replacement(range(atoms), size):
            pairs = list(collections.Counter(choice).items())
            rows.append(pairs + [(0, 0)] * (width - len(pairs)))
    table = np.array(rows, dtype=np.int32).reshape(len(rows), width, 2)
    return table[..., 0], table[..., 1]


def _log_chances(summands: Summands, most: int) -> Array:
    """log(n! P(n claims) / count^n), for n from 0 to `most`."""
    count, dispersion, n = summands.count, summands.dispersion, np.arange(most + 1)
    logs = log_generating(-count, dispersion) + np.zeros(most + 1)
    if dispersion is None:
        return logs
    rising = jnp.cumsum(jnp.log1p(np.maximum(n - 1, 0) * dispersion))
    return logs + rising - n * jnp.log1p(dispersion * count)


def few_claims_transform(
    summands: Summands, atomic: Complex[Array, " s"], continuous: Complex[Array, " s"], boost: Array
) -> Complex[Array, " s"]:
    """E[exp(boost - sS); these outcomes], from the transforms of the two kinds of claim."""
    depth = _depth(summands)
    if not depth:
        none, one = jnp.exp(_log_chances(summands, 1) + boost)
        return none + one * (atomic + continuous)
    n, logs = np.arange(depth + 2), _log_chances(summands, depth + 1) + boost
    unit = jax.lax.stop_gradient(jnp.maximum(atomic[0].real, 1.0))
    scales = n * jnp.log(unit) - np.array([math.lgamma(k + 1) for k in n])
    alone, joined = jnp.exp(logs + scales), jnp.exp(logs[1:] + scales[:-1])

    def horner(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        return total * (atomic / unit) + pair[0] + pair[1] * continuous, None

    return jax.lax.scan(horner, alone[-1] + 0 * atomic, (alone[:-1], joined), reverse=True)[0]


class FewClaims(eqx.Module):
    sums: Float[Array, " choice"]
    alone: Float[Array, " choice"]
    # These two are probabilities once multiplied by the expected count of the further claim.
    with_continuous: Float[Array, " choice"]
    with_atom: Float[Array, " choice"]
    cumulative: Float[Array, "atom 3"]  # Of the atoms' masses, first moments and motion.
    hidden: Float[Array, ""]  # The mass of the likeliest atom, if that is not among these.
    powers: Float[Array, "panel 2 power"]  # Of the table of continuous claims.

    @classmethod
    def of(cls, summands: Summands) -> "FewClaims":
        atoms, masses, depth = summands.atoms, summands.masses, _depth(summands)
        which, often = _choices(atoms.size, depth)
        level, logs = often.sum(axis=1), _log_chances(summands, depth + 1)
        sums, weights = jnp.zeros(1), jnp.ones(1)
        unit = jax.lax.stop_gradient(jnp.maximum(masses.sum(), 1.0))
        if depth:

            def raise_once(term: Array, n: Array) -> tuple[Array, Array]:
                return term * masses / (unit * n), term

            _, terms = jax.lax.scan(raise_once, jnp.ones_like(masses), 1.0 + jnp.arange(depth + 1))
            sums, weights = (atoms[which] * often).sum(axis=1), terms[often, which].prod(axis=1)
        scales = np.arange(depth + 1) * jnp.log(unit)
        alone, joined = (weights * jnp.exp(x + scales)[level] for x in (logs[:-1], logs[1:]))
        with_atom = jnp.where(level == depth, joined / (depth + 1), 0.0)
        cumulative = running_sums(atoms, masses)
        hidden = _hidden(jax.lax.stop_gradient(summands), depth) if atoms.size else jnp.zeros(())
        powers = jnp.zeros(0) if summands.table is None else summands.table.with_integral()
        return cls(sums, alone, joined, with_atom, cumulative, hidden, powers)

    def at(self, summands: Summands, x: Array, slack: Array) -> Reading:
        """Atoms up to x + slack count as passed."""
        gap, moves = x - self.sums, motion(self.sums)
        passed = jnp.where(gap + slack >= 0, self.alone, 0.0)
        cdf, shortfall, moved = passed.sum(), passed @ gap, passed @ moves
        error = summands.grain * self.with_continuous[0]
        if summands.atoms.size:
            mass, moment, shift = self._sums_up_to(summands, gap + slack)
            cdf += self.with_atom @ mass
            shortfall += self.with_atom @ (gap * mass - moment)
            moved += self.with_atom @ (moves * mass + shift)
        if summands.table is not None:
            tail, area, errors = summands.table.at(self.powers, gap)
            count, gains = summands.continuous_count, summands.counts[1]
            above, is_zero = gap > 0, jnp.abs(gap) <= jnp.abs(slack)
            cdf += self.with_continuous @ jnp.where(is_zero, gains, above * count - tail)
            area = jnp.where(is_zero, gains * gap, jnp.where(above, gap, 0.0) * count - area)
            shortfall += self.with_continuous @ area
            error += self.with_continuous @ jnp.where(is_zero, 0.0, errors)
        return Reading(cdf, shortfall, moved, error, jnp.zeros(()))

    def _sums_up_to(self, summands: Summands, x: Float[Array, " choice"]) -> tuple[Array, ...]:
        if summands.condensed is None:
            return tuple(self.cumulative[jnp.searchsorted(summands.atoms, x, side="right")].T)
        sample, factors = summands.condensed.sample, summands.condensed.factors
        counts, index = (
            summands.condensed.counts,
            jnp.searchsorted(sample.values, x[:, None] / factors, side="right"),
        )
        mass, moment, shift = jnp.unstack(sample.sums[index], axis=-1)
        shift = shift * factors + moment * motion(factors)
        return mass @ counts, moment @ (counts * factors), shift @ counts


def _hidden(summands: Summands, depth: int) -> Array:
    """Many claims of a few sizes off a lattice make steps that are too fine for any spectrum."""
    first = jnp.searchsorted(summands.atoms, summands.atoms)
    masses = jax.ops.segment_sum(summands.masses, first, first.size)
    modes = jnp.floor(masses)
    log_mass = jnp.sum(xlogy(modes, masses) - masses - gammaln(modes + 1))
    log_mass += log_generating(-summands.continuous_count, summands.dispersion)
    return jnp.where((modes.sum() > depth + 1) & (summands.span == 0), jnp.exp(log_mass), 0.0)

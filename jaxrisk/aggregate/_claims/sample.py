"""A large sample, condensed once so that the cost of a total does not grow with it.

Outcomes with one claim read the whole sample, by its running sums. For the rest, neighbouring
claims form groups, and Gauss's two-point rule stands for each: two atoms with the group's mass and
first three moments (Golub and Welsch, 1969). It is exact for a group of one or two sizes.

The fourth moment that the rule misses gives the error estimate. A fourth difference across the
group has that moment and no lower one, so it changes the total about as much as the error does.
Where that is too much, the search reads the point again from the whole sample.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrisk._core.arrays import divide, within
from jaxrisk._core.checks import Status
from jaxrisk.aggregate._claims.atoms import lattice_span, orientation, running_sums
from jaxrisk.aggregate._claims.portfolio import Portfolio

_LARGE = 32768  # More atoms than this, and than there are cells, are condensed.
_Atoms = tuple[Float[Array, " atom"], Float[Array, " atom"]]  # Values and weights.


class Sample(eqx.Module):
    """The atoms of `sign` times the claims' law."""

    sign: Float[Array, ""]
    values: Float[Array, " claim"]  # Increasing.
    weights: Float[Array, " claim"]
    sums: Float[Array, "claim+1 3"]  # See `running_sums`.
    condensed: _Atoms
    residual: _Atoms
    span: Float[Array, ""]
    norm: Float[Array, ""]  # Of the weights.
    status: Status  # Of the law's checks.

    @classmethod
    def of(cls, portfolio: Portfolio, cells: int | None) -> "Sample | None":
        """None if the law has too few atoms to gain from it."""
        law, large = portfolio.claims, max(_LARGE, cells or 0)
        values, weights = law._atoms()
        if values.size <= large:
            return None
        sign = orientation(law)
        order = jnp.argsort(sign * values, stable=False)
        values, weights = sign * values[order], weights[order]
        # Discounting copies each atom to many times, and smooths what is lost between them.
        groups = large // (16 if portfolio.discount is None else 32)
        rules = _condense(values, weights, groups)
        weights = jnp.where(values == 0, 0.0, weights)
        norm, status = (
            jnp.linalg.norm(jax.lax.stop_gradient(weights)),
            Status.of(law._checks("claims")),
        )
        span = jnp.zeros(()) if law._continuous else lattice_span(values, weights)
        return cls(sign, values, weights, running_sums(values, weights), *rules, span, norm, status)


def _group(values: Array, weights: Array, count: int) -> Array:
    """Each value's group, below `count`. A group is small both in mass and in relative width."""
    bins, sizes = count // 2 - 2, jnp.abs(values)
    # The arcsine makes the groups lighter towards both ends, where each claim matters more.
    # Equal values have the rank of their middle, so a heavy atom is parted from both sides.
    ties = jnp.append(0, jnp.cumsum(jnp.diff(values) > 0))
    masses = jax.ops.segment_sum(weights, ties, ties.size, indices_are_sorted=True)
    rank = divide(jnp.cumsum(masses) - masses / 2, weights.sum())[ties]
    by_mass = jnp.floor(bins * (0.5 + jnp.arcsin(jnp.clip(2 * rank - 1, -1, 1)) / np.pi))
    logs = jnp.log(jnp.maximum(sizes, 1e-12 * sizes.max()))
    logs = jnp.where(sizes > 0, logs - jnp.where(sizes > 0, logs, jnp.inf).min(), 0.0)
    logs *= jnp.sign(values)
    by_size = jnp.floor(bins * divide(logs - logs[0], logs[-1] - logs[0]))
    is_apart = jnp.diff(jax.lax.cummax(by_mass + by_size + jnp.sign(values))) > 0
    return jnp.where(ties[-1] < count, ties, jnp.append(0, jnp.cumsum(is_apart)))


def _condense(values: Array, weights: Array, count: int) -> tuple[_Atoms, _Atoms]:
    """Two atoms for each group, and the five of its fourth difference."""
    fixed, shares = jax.lax.stop_gradient((values, weights))
    group = _group(fixed, shares, count)

    def total(terms: Array) -> Array:
        return jax.ops.segment_sum(terms, group, count, indices_are_sorted=True)

    ends = jnp.searchsorted(group, np.arange(count + 1))
    low, high = fixed[jnp.minimum(ends[:-1], group.size - 1)], fixed[ends[1:] - 1]
    width = jnp.maximum(high - low, 0.0)
    # A group without weight has atoms too, for the sake of the derivative in that weight.
    shares = (shares + 1e-100) / total(shares + 1e-100)[group]
    mean = low + total(shares * (values - low[group]))
    y = divide(values - mean[group], width[group])
    variance, third = total(shares * y**2), total(shares * y**3)
    is_spread = variance > 1e-30
    skew = divide(third, jnp.where(is_spread, 2 * variance, 0.0))
    half = jnp.where(is_spread, jnp.sqrt(jnp.where(is_spread, skew**2 + variance, 1.0)), 0.0)
    nodes = mean + width * jnp.stack([skew - half, skew + half])
    mass = total(weights)
    tilt = divide(total(weights * y) - mass * skew, half)
    masses = within(jnp.stack([mass - tilt, mass + tilt]) / 2, 0, jnp.inf)

    missed = total(weights * ((y - skew[group]) ** 2 - half[group] ** 2) ** 2)
    places = low[:, None] + width[:, None] * np.linspace(0, 1, 5)
    difference = missed[:, None] * np.array([1, -4, 6, -4, 1]) * 4**4 / 24
    residual = places.ravel(), jax.lax.stop_gradient(difference).ravel()
    return (nodes.T.ravel(), masses.T.ravel()), residual

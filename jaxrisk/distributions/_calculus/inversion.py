"""Quantiles of any law, and the derivatives of quantiles and random draws."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core.arrays import divide
from jaxrisk._core.checks import Check, accurate
from jaxrisk.distributions._calculus.atoms import nearest, sum_above, sum_up_to
from jaxrisk.distributions._calculus.hooks import Hooks

DIGITS = 1e-3  # The relative error allowed in the chance of passing a quantile.
# A probability within rounding of an atom's upper edge belongs to that atom.
_SLACK = 1e-14
# Where the density, in relative terms, is below this, too few draws fall to carry mass across.
_SPARSE = 1e-3


def first_true(holds: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
    """The least float at which a monotone condition holds, by bisecting the floats' bits.

    A root finder would not do: a distribution function has jumps and flat stretches, and the
    answer may be of any magnitude.
    """
    largest = jnp.asarray(jnp.finfo(float).max / 1e8, float)
    integer = jnp.dtype(f"int{8 * largest.itemsize}")

    def number(rank: Array) -> Array:
        return jnp.sign(rank) * jax.lax.bitcast_convert_type(jnp.abs(rank), largest.dtype)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        found = holds(number(middle))
        return jnp.where(found, low, middle), jnp.where(found, middle, high)

    top = jnp.full(shape, jax.lax.bitcast_convert_type(largest, integer))
    return number(jax.lax.fori_loop(0, 8 * largest.itemsize, halve, (-top, top))[1])


def inside_check(p: Array) -> Check:
    return Check((p > 0) & (p < 1), "p is {0}; give a number above 0 and below 1.", (p,))


def level_checks(p: Array, error: Array, tolerance: Array, remedy: str) -> list[Check]:
    """A distribution function with this `error` at the quantile is good enough to place it."""
    message = "p is {0}, too near 0 or 1 for probabilities with an error of {1}. Move it inward."
    return [
        accurate(error, tolerance, remedy),
        Check(error <= DIGITS * jnp.minimum(p, 1 - p), message, (p, error)),
    ]


def _mass(law: Hooks, x: Array, upper: Array, slack: float = 0.0) -> Array:
    """P(Z > x) where `upper`, and P(Z <= x) elsewhere."""
    atoms = law._atoms()
    above, below = (1 - slack) * sum_above(*atoms, x), (1 + slack) * sum_up_to(*atoms, x)
    return law._beyond(x, upper) + jnp.where(upper, above, below)


def quantile(law: Hooks, p: Array) -> Array:
    return inverse(law, jnp.where(p > 0.5, 1 - p, p), p > 0.5)


def inverse(law: Hooks, mass: Array, upper: Array) -> Array:
    """The least x with P(Z > x) <= mass where `upper`, and with P(Z <= x) >= mass elsewhere."""
    fixed, level = jax.lax.stop_gradient((law, mass))

    def reached(x: Array) -> Array:
        found = _mass(fixed, x, upper, _SLACK)
        return jnp.where(upper, found <= level, found >= level)

    x = first_true(reached, mass.shape)
    return _moving(law, x, lambda x: mass - _mass(law, x, upper))


def reparametrised(law: Hooks, draws: Array) -> Array:
    """`draws`, moving with the law's parameters as the quantiles at their probabilities do."""
    fixed, draws = jax.lax.stop_gradient((law, draws))
    upper = draws > fixed._size()
    level = _mass(fixed, draws, upper)
    return _moving(law, draws, lambda x: level - _mass(law, x, upper))


def gaps(law: Hooks) -> tuple[Array, Array]:
    """A point between each two knots or atoms, and whether it lies in a gap of the support."""
    law = jax.lax.stop_gradient(law)
    edges = jnp.sort(jnp.concatenate([law._knots(), law._atoms()[0], jnp.zeros(1)]))
    x = (edges[:-1] + edges[1:]) / 2
    flow = law._density(x) * jnp.maximum(jnp.abs(x), law._size())
    outside = jnp.minimum(law._cdf(x), law._survival(x))
    return x, (jnp.diff(edges) > 1e-12 * jnp.abs(x)) & (flow < _SPARSE * outside - _SLACK)


def _moving(law: Hooks, found: Array, residual: Callable[[Array], Array]) -> Array:
    """`found`, with the derivatives of the atom that it is on, or else of `residual`'s root."""
    values, weights = law._atoms()
    on_atom, atom = jnp.zeros(found.shape, bool), found
    if values.size:
        atom = nearest(values, weights, found)
        on_atom = jnp.abs(atom - found) <= 1e-14 * jnp.abs(found) + 1e-300
    root = jax.lax.custom_root(
        lambda x: jnp.where(on_atom, x - found, residual(x)),
        found,
        lambda _, x: x,
        lambda slope, y: y * divide(1.0, slope(jnp.ones_like(y))),
    )
    return jnp.where(on_atom, atom, root)

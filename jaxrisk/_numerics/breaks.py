"""Finding where a user's function jumps, so that a mesh can have an edge there."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxrisk._core.arrays import divide
from jaxrisk._core.undefined import nan_tangent
from jaxrisk._jax.jacobians import moving_tangents
from jaxrisk._numerics.implicit import explicit

Switches = Callable[[Array], Float[Array, " switch"]]

_BISECTIONS = 60
_SAME = 1e-11  # Roots this close, relatively, may have been found as one.


def find_breaks(
    switches: Switches, grid: Float[Array, " point"], count: int
) -> Float[Array, " count"]:
    """The first `count` points at which one of `switches` changes sign, padded with infinity.

    `grid` is increasing, and fine enough that no switch changes sign twice between two of its
    points. The breaks are differentiable in what `switches` closes over, but a number that would
    part two tied breaks has the derivative NaN. A number that several switches share must be one
    array, as `arrays.jit_sharing` keeps it.
    """
    grid = jax.lax.stop_gradient(grid)

    def signs(x: Array) -> Array:
        return switches(x) > 0

    def find_next(last: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        # Start just past the last break: `x < b` and `x > b` flip an ulp apart, but are one break.
        start = last + 1e-12 * (jnp.abs(last) + grid[1] - grid[0])
        points = jnp.maximum(grid, start)
        before = signs(start)
        changed = jnp.any(jax.vmap(signs)(points) != before, axis=1)
        first = jnp.argmax(changed)

        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            same = jnp.all(signs(middle) == before)
            return jnp.where(same, middle, low), jnp.where(same, high, middle)

        bracket = points[jnp.maximum(first - 1, 0)], points[first]
        _, found = jax.lax.fori_loop(0, _BISECTIONS, halve, bracket)
        found = jnp.where(changed.any(), found, grid[-1])
        # The earliest switch that flipped is the cause; later ones may only follow from it.
        # Rounding can flip a follower an ulp before its cause, so look a little further on.
        past = found + 1e-12 * (jnp.abs(found) + jnp.minimum(grid[-1] - grid[0], 1))
        cause = jnp.argmax((signs(found) != before) | (signs(past) != before))
        return found, (found, jnp.where(changed.any(), cause, -1))

    _, (points, causes) = jax.lax.scan(find_next, grid[0], length=count)

    def attach_derivative(point: Array, cause: Array) -> Array:
        return jax.lax.custom_root(
            lambda x: switches(x)[cause],
            point,
            lambda _, found: found,
            lambda slope, y: y * divide(1.0, slope(jnp.ones(()))),
        )

    found = jax.lax.stop_gradient(points)
    points = jax.vmap(attach_derivative)(found, causes)
    if jax.eval_shape(switches, grid[0]).size > 1:
        points += _parting(switches, found, causes, grid[1] - grid[0])
    return jnp.where(causes >= 0, points, jnp.inf)


def _parting(switches: Switches, points: Array, causes: Array, step: Array) -> Array:
    """Zeros, with a NaN slope in each number that moves a break's cause off another switch."""
    numbers, rest = eqx.partition(explicit(switches, jnp.zeros(()))[0], eqx.is_array)
    leaves, structure = jax.tree.flatten(numbers)

    @jax.custom_jvp
    def zeros(leaves: list[Array], points: Array, causes: Array, step: Array) -> Array:
        return jnp.where(points > 0, jnp.zeros_like(points), jnp.zeros_like(points))

    @functools.partial(zeros.defjvp, symbolic_zeros=True)
    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        leaves, points, causes, step = jax.lax.stop_gradient(primals)
        moving = moving_tangents(tangents[0])
        start, unravel = ravel_pytree({place: leaves[place] for place in moving})

        def at(moved: Array, x: Array) -> Array:
            replaced = unravel(moved)
            merged = [replaced.get(place, leaf) for place, leaf in enumerate(leaves)]
            return eqx.combine(jax.tree.unflatten(structure, merged), rest)(x)

        def parts(x: Array, cause: Array) -> Array:
            values, slopes = jax.jvp(functools.partial(at, start), (x,), (jnp.ones(()),))
            reach = _SAME * (jnp.abs(x) + step)
            is_root = jnp.abs(values) < reach * jnp.abs(slopes)
            # The cause's motion, against an average of all the roots' with unrelated weights.
            shares = jnp.where(is_root, np.sqrt(np.arange(values.size) + np.pi), 0.0)
            weights = jnp.stack([is_root & (jnp.arange(values.size) == cause), shares])
            weights = divide(divide(weights, weights.sum(axis=1, keepdims=True)), slopes)

            def gaps(x: Array) -> Array:
                ((own, average),) = jax.vmap(jax.vjp(lambda moved: at(moved, x), start)[1])(weights)
                differs = jnp.abs(own - average) > 1e-6 * (jnp.abs(own) + jnp.abs(average))
                return jnp.where(differs, jnp.abs(own - average), 0.0)

            # A gap that grows away from the root comes from rounding in x, and parts nothing.
            return (gaps(x) > gaps(x + 100 * reach) / 2) & is_root[cause]

        marked = nan_tangent(jax.vmap(parts)(points, causes), ravel_pytree(moving)[0])
        return zeros(*primals), marked.sum(axis=1)

    return zeros(leaves, points, causes, step)

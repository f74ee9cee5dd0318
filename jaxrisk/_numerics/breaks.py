"""Finding where a user's function jumps, so that a mesh can have an edge there."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrisk._numerics.arrays import divide

Switches = Callable[[Array], Float[Array, " switch"]]

_BISECTIONS = 60


def find_breaks(
    switches: Switches, grid: Float[Array, " point"], count: int
) -> Float[Array, " count"]:
    """The first `count` points at which one of `switches` changes sign, padded with infinity.

    `grid` is increasing, and fine enough that no switch changes sign twice between two of its
    points. The breaks are differentiable in what `switches` closes over.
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

    points = jax.vmap(attach_derivative)(jax.lax.stop_gradient(points), causes)
    return jnp.where(causes >= 0, points, jnp.inf)

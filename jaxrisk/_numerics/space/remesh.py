"""Placing a fixed number of elements on [0, end], so that shapes never change under jit."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_FIRST_GRADING = 2.0  # The log ratio of the pieces into which the first element is cut.
_MOST_CHANGE = 0.4, 4.0  # The fewest and most elements that may replace one.


def interpolate(x: Array, known: Array, values: Array) -> Array:
    """`jnp.interp` for short tables. It compiles to one kernel, with no search loop."""
    steps = jnp.diff(known)
    passed = jnp.clip((x[:, None] - known[:-1]) / jnp.where(steps > 0, steps, 1), 0, 1)
    return values[0] + jnp.sum(passed * jnp.diff(values), axis=1)


def place_edges(logs: Array, wanted: Array, pins: Array, count: int) -> Float[Array, " edge"]:
    """Edges for `count` elements from zero to exp(logs[-1]), with an edge at each pin.

    `wanted[k]` is the relative number of elements between `logs[k]` and `logs[k + 1]`. `pins` are
    increasing, distinct, inside the mesh, and padded with infinity.
    """
    total = jnp.append(0.0, jnp.cumsum(wanted)) * count / wanted.sum()
    pinned = jnp.isfinite(pins)
    marks = interpolate(jnp.log(jnp.where(pinned, pins, jnp.exp(logs[-1]))), logs, total)
    marks = jnp.concatenate([jnp.zeros(1), jnp.where(pinned, marks, count), total[-1:]])
    # Every stretch between pins gets one element, and the rest go where more are wanted.
    least = jnp.cumsum(jnp.append(True, pinned))
    more = jnp.cumsum(jnp.maximum(jnp.diff(marks) - 0.6, 0.0))
    index = jnp.append(0, least + jnp.round(more / more[-1] * (count - least[-1])).astype(int))
    edges = jnp.exp(interpolate(interpolate(jnp.arange(count + 1), index, marks), total, logs))
    edges = edges.at[0].set(0.0).at[-1].set(jnp.exp(logs[-1]))
    return edges.at[jnp.where(pinned, index[1:-1], count + 1)].set(pins, mode="drop")


def equidistribute(edges: Array, errors: Array, least: Array, pins: Array, rate: float) -> Array:
    """New edges that even out `errors`, if each falls as the power `rate` of the element's size.

    Each element is replaced by at least `least` elements.
    """
    count = errors.size
    roots = jnp.log(jnp.nan_to_num(errors, nan=1e30, posinf=1e30) + 1e-30) / rate

    def wanted(level: Array) -> Array:
        return jnp.maximum(jnp.clip(jnp.exp(roots - level), *_MOST_CHANGE), least)

    levels = roots.max() + jnp.linspace(-6, 1, 256)
    level = levels[jnp.argmax(jax.vmap(wanted)(levels).sum(axis=1) <= count)]
    logs = jnp.log(edges[1:])
    logs = jnp.append(logs[0] - _FIRST_GRADING * wanted(level)[0], logs)
    return place_edges(logs, wanted(level), pins, count)

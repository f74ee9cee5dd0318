"""The reserves between steps: a polynomial for each step of a backward solve."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrisk._core.arrays import within
from jaxrisk._numerics.time.radau import DEGREE, polynomial, to_values

_GROUP = 32
_NODES = (1 - np.cos(np.linspace(0, np.pi, DEGREE + 1))) / 2


class Pieces(NamedTuple):
    """From the latest to the earliest. Piece k holds from `lows[k]` up to the piece before it.

    Its `radau.polynomial` belongs to a step from its start, whose width is negative. The rows
    that are not used come last, and have a low of minus infinity.
    """

    lows: Float[Array, " piece"]
    starts: Float[Array, " piece"]
    widths: Float[Array, " piece"]
    powers: Any  # The leading axes are the piece and the power.
    high: Array

    @classmethod
    def of(cls, start: Array, end: Array, edges: Array, powers: Array) -> "Pieces":
        """For steps between `edges`, which are shares of the way from `start` back to `end`."""
        is_used = edges[1:] < jnp.inf
        times = start + jnp.where(edges < jnp.inf, edges, 1.0) * (end - start)
        widths = jnp.where(is_used, jnp.diff(jnp.minimum(edges, 1)) * (end - start), 1.0)
        lows = jnp.where(is_used, jax.lax.stop_gradient(times[1:]), -jnp.inf)
        high = jnp.where(is_used[0], jax.lax.stop_gradient(times[0]), -jnp.inf)
        return cls(lows, times[:-1], widths, powers, high)

    @classmethod
    def line(cls, time: Array, value: Any, slope: Any) -> "Pieces":
        """One piece for all that lies before `time`."""
        powers = jax.tree.map(
            lambda a, b: jnp.stack([*[0 * a] * (DEGREE - 1), b, a])[None], value, slope
        )
        high = jax.lax.stop_gradient(time)
        return cls(jnp.full(1, -1e300), time[None], jnp.ones(1), powers, high)

    def changed(self, edges: Array, change: Callable[[Array, Array], Array]) -> "Pieces":
        """With `change(share, value)` applied at the nodes of each polynomial."""
        edges, vandermonde = jnp.minimum(edges, 1), to_values(_NODES)
        shares = edges[:-1, None] + jnp.diff(edges)[:, None] * _NODES
        values = jnp.einsum("np,kp...->kn...", vandermonde, self.powers)
        moves = jax.vmap(jax.vmap(change))(shares, values) - values
        moves = jnp.where((self.lows > -jnp.inf).reshape(-1, 1, 1, 1), moves, 0.0)
        added = jnp.einsum("pn,kn...->kp...", np.linalg.inv(vandermonde), moves)
        return self._replace(powers=self.powers + added)

    def used(self) -> Array:
        return jnp.sum(self.lows > -jnp.inf)

    def place(self, t: Array) -> Array:
        """Of the piece that holds at `t`."""
        if len(self.lows) <= _GROUP:
            return sum((low >= t).astype(int) for low in self.lows)  # pyright: ignore
        # In two rounds, for one time. Within a user's function, a binary search compiles slowly.
        groups = jnp.pad(self.lows, (0, -len(self.lows) % _GROUP), constant_values=-np.inf).reshape(
            -1, _GROUP
        )
        group = jnp.sum(groups[1:, 0] >= t)
        return _GROUP * group + jnp.sum(_row(groups, group) >= t)

    def value(self, place: Array, t: Array, *rest: Any) -> Array:
        """At one time. `rest` indexes the polynomial's own axes."""
        return polynomial(_row(self.powers, place)[:, *rest], self._share(place, t))

    def bounded(self, place: Array, t: Array, *rest: Any) -> Array:
        """The same, for a time that rounding may have put just outside the piece."""
        return polynomial(_row(self.powers, place)[:, *rest], within(self._share(place, t), 0, 1))

    def _share(self, place: Array, t: Array) -> Array:
        return (t - _row(self.starts, place)) / _row(self.widths, place)

    def appended(self, count: Array, more: "Pieces") -> "Pieces":
        """With `more` written from row `count` on."""
        rows = jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, count, 0),
            self[:-1],
            more[:-1],
        )
        return Pieces._make([*rows, self.high])


def _row(array: Array, place: Array) -> Array:
    return array.at[place].get(mode="clip", wrap_negative_indices=False)

"""A timeline written out, for a solver that must read it backward and more than once.

Such a solver compares times, so tied dates would lose their derivatives. When any date is
differentiated, ties are therefore parted by `GAP`, in the order in which the clocks ring.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrisk._jax.tangents import is_differentiated
from jaxrisk.life._model.timeline import TIE, Marks, Timeline, nudged

GAP = 2.0**-35


class Chronicle(NamedTuple):
    """Piece k ends at `dates[k]`, when the clock in place `clocks[k]` rings."""

    start: Array
    dates: Float[Array, " piece"]
    exact: Float[Array, " piece"]  # The dates before ties were parted.
    clocks: Int[Array, " piece"]
    all_marks: Marks
    length: Array
    complete: Bool[Array, ""]

    def marks(self, piece: Array) -> Marks:
        return jax.tree.map(lambda marks: marks[piece], self.all_marks)


def write_out(timeline: Timeline, last: int, capacity: int, wanted: Array) -> Chronicle:
    """Runs the clocks until the one in place `last` rings, or `capacity` dates have passed."""

    def record(carry: tuple[Chronicle, Marks, Array]) -> tuple[Chronicle, Marks, Array]:
        old, marks, time = carry
        date, rings = timeline.next_date(marks)
        date = nudged(date, jnp.where(date < time + TIE, time, date))
        row = date, jnp.argmax(jnp.stack(rings)), marks
        exact, clocks, all_marks = jax.tree.map(
            lambda column, x: column.at[old.length].set(x),
            (old.exact, old.clocks, old.all_marks),
            row,
        )
        new = Chronicle(old.start, old.dates, exact, clocks, all_marks, old.length + 1, rings[last])
        return new, timeline.advance(marks, rings), date

    def unfinished(carry: tuple[Chronicle, Marks, Array]) -> Array:
        return wanted & ~carry[0].complete & (carry[0].length < capacity)

    marks, never = timeline.first_marks(), jnp.full(capacity, jnp.inf)
    columns = jax.tree.map(lambda mark: jnp.full(capacity, mark), marks)
    none = jnp.zeros(capacity, int)
    empty = Chronicle(timeline.start, never, never, none, columns, none[0], jnp.array(False))
    found, _, _ = jax.lax.while_loop(unfinished, record, (empty, marks, timeline.start))

    gaps = is_differentiated((found.exact, found.start)) * GAP * jnp.arange(1, capacity + 1)
    exact = jax.lax.stop_gradient(found.exact)
    parted = jax.lax.cummax(jnp.maximum(exact - gaps, timeline.start)) + gaps
    return found._replace(dates=jnp.where(exact < jnp.inf, nudged(found.exact, parted), jnp.inf))

"""A timeline written out, for a solver that must read it backward and more than once.

Such a solver compares times, so tied dates would lose their derivatives. When any date is
differentiated, ties are therefore parted by `GAP`, in the order in which the calendars fall due.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrisk._jax.tangents import is_differentiated
from jaxrisk.life._model.calendars import TIE
from jaxrisk.life._model.timeline import Marks, Timeline, nudged

GAP = 2.0**-35


class Agenda(NamedTuple):
    """Piece k ends at `dates[k]`, when the calendar in place `calendars[k]` rings."""

    start: Array
    dates: Float[Array, " piece"]
    exact: Float[Array, " piece"]  # The dates before ties were parted.
    calendars: Int[Array, " piece"]
    all_marks: Marks
    length: Array
    complete: Bool[Array, ""]

    def marks(self, piece: Array) -> Marks:
        return jax.tree.map(lambda marks: marks[piece], self.all_marks)


def write_out(timeline: Timeline, last: int, capacity: int, wanted: Array) -> Agenda:
    """Runs the calendars until the one in place `last` is due, or `capacity` dates have passed."""

    def record(carry: tuple[Agenda, Marks, Array]) -> tuple[Agenda, Marks, Array]:
        old, marks, time = carry
        date, due = timeline.next_date(marks)
        date = nudged(date, jnp.where(date < time + TIE, time, date))
        row = date, jnp.argmax(jnp.stack(due)), marks
        exact, calendars, all_marks = jax.tree.map(
            lambda column, x: column.at[old.length].set(x),
            (old.exact, old.calendars, old.all_marks),
            row,
        )
        new = Agenda(old.start, old.dates, exact, calendars, all_marks, old.length + 1, due[last])
        return new, timeline.advance(marks, due), date

    def unfinished(carry: tuple[Agenda, Marks, Array]) -> Array:
        return wanted & ~carry[0].complete & (carry[0].length < capacity)

    marks, never = timeline.first_marks(), jnp.full(capacity, jnp.inf)
    columns = jax.tree.map(lambda mark: jnp.full(capacity, mark), marks)
    none = jnp.zeros(capacity, int)
    empty = Agenda(timeline.start, never, never, none, columns, none[0], jnp.array(False))
    found, _, _ = jax.lax.while_loop(unfinished, record, (empty, marks, timeline.start))

    gaps = is_differentiated((found.exact, found.start)) * GAP * jnp.arange(1, capacity + 1)
    exact = jax.lax.stop_gradient(found.exact)
    parted = jax.lax.cummax(jnp.maximum(exact - gaps, timeline.start)) + gaps
    return found._replace(dates=jnp.where(exact < jnp.inf, nudged(found.exact, parted), jnp.inf))

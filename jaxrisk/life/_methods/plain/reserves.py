"""Reserves by the plain route: at one time, at many from one solve, or as a whole curve."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrisk._core.arrays import either
from jaxrisk._core.functions import Function
from jaxrisk._core.undefined import undefined_derivative
from jaxrisk._numerics.time.radau import polynomial
from jaxrisk.life._equations.terms import ByName, total
from jaxrisk.life._equations.thiele import Reserves
from jaxrisk.life._methods.plain import dates
from jaxrisk.life._methods.plain.dates import Progress, Settings
from jaxrisk.life._methods.plain.dense_output import Pieces
from jaxrisk.life._methods.plain.interval import CHUNK, Integrator
from jaxrisk.life._model.calendars import TIE
from jaxrisk.life._model.durations import parts_of_kind
from jaxrisk.life._model.intensities import ByReserve
from jaxrisk.life._model.timeline import Marks, Moment

ON_A_DATE = 1e-12  # For a curve, a time within this of a date is on it.

# From the values of each state, by payment, to what is wanted of them. It is linear.
Reading = Callable[[ByName], Array]


def solve(
    equation: Reserves,
    settings: Settings,
    seen: Any = None,
    observe: Callable[[Any, Pieces], Any] | None = None,
) -> tuple[Progress, Array]:
    """As `dates.solve`; and whether a `ByReserve` may have jumped as the reserve moved."""
    functions = [x for x in equation.terms.by_reserve if x.may_jump(1)]
    if functions and settings.integrator.solver is not None:
        return dates.solve(equation, settings), jnp.array(True)
    if not functions and observe is None:
        return dates.solve(equation, settings), jnp.array(False)

    def observe_both(both: tuple[Any, Array], pieces: Pieces) -> tuple[Any, Array]:
        jumps = both[1]
        for function in functions:
            for state in equation.terms.states:
                own = pieces._replace(powers=equation.reserve(pieces.powers[state]))
                jumps |= _jumps(*jax.lax.stop_gradient((function, own)))
        return None if observe is None else observe(both[0], pieces), jumps

    dense = settings._replace(integrator=Integrator(None, settings.integrator.may_be_stiff, True))
    end = dates.solve(equation, dense, (seen, jnp.array(False)), observe_both)
    return end._replace(seen=end.seen[0]), end.seen[1]


def unless_it_jumps(jumps: Array, inputs: Any, value: Any) -> Any:
    """When a `ByReserve` jumps is not tracked, so after such a jump no derivative is known."""
    if not any(x.function.may_jump(1) for x in parts_of_kind(inputs, ByReserve)):
        return value
    undefined = undefined_derivative(jumps, eqx.filter(inputs, eqx.is_inexact_array))
    return jax.tree.map(lambda x: x + undefined, value)


def _jumps(function: Function, pieces: Pieces) -> Array:
    """Whether the function jumps where one of its switches in the reserve changes sign."""

    def in_piece(place: Array) -> Array:
        def point(x: Array) -> tuple[Array, Array]:
            return pieces.starts[place] + x * pieces.widths[place], polynomial(
                pieces.powers[place], x
            )

        def signs(x: Array) -> Array:
            return function.switches(1, *point(x)) > 0

        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            return either(
                jnp.all(signs(middle) == before), (middle, bracket[1]), (bracket[0], middle)
            )

        ends = jnp.array(0.0), jnp.array(1.0)
        before = signs(ends[0])
        low, high = (function.at(*point(x)) for x in jax.lax.fori_loop(0, 50, halve, ends))
        first, last = (function.at(*point(x)) for x in ends)
        return jnp.abs(high - low) > 1e-3 * jnp.abs(last - first) + 1e-12 * jnp.abs(high)

    places = jnp.arange(len(pieces.lows))
    return jnp.any(jax.vmap(in_piece)(places) & (places < pieces.used()))


def _sides(equation: Reserves, reading: Reading, V: ByName) -> list[Array]:
    """The reading of the payments that count on their date, and then of any in arrears."""
    flows = equation.terms.schedule.flows
    arrears = np.array([flows[name].arrears for name in equation.names] or [False])
    masks = [~arrears, arrears] if arrears.any() else [~arrears]
    return [reading({j: jnp.where(mask, x, 0.0) for j, x in V.items()}) for mask in masks]


def _on_date(equation: Reserves, t: Array, marks: Marks, V: ByName) -> tuple[Pieces, Array]:
    """A piece for the reserves V on a date itself, and whether there is no slope to its left."""

    def slope(marks: Marks) -> ByName:
        return jax.lax.stop_gradient(equation.slope(Moment(marks, t), V))

    is_missing = ~dates.is_moderate(slope(marks))
    found = slope(equation.terms.schedule.timeline.past_birthdays(marks, is_missing)[0])
    found = jax.tree.map(lambda x: jnp.where(dates.is_moderate(found), x, 0.0), found)
    return Pieces.line(t, V, found), is_missing


def _at_term(equation: Reserves) -> Pieces:
    """The last step's polynomial does not serve: in a closed state it holds the death benefit."""
    schedule = equation.terms.schedule
    term, zeros = schedule.policy.term, equation.first()[0]
    marks = schedule.timeline.marks_around(term)
    return _on_date(equation, term, marks, equation.before(term, zeros))[0]


def at_times(
    equation: Reserves, reading: Reading, times: Float[Array, " time"], settings: Settings
) -> tuple[Array, Progress, Array]:
    """The reading at each time, from the polynomials of one solve from the earliest."""

    def observe(seen: list[Array], pieces: Pieces) -> list[Array]:
        def side(is_after: bool, old: Array, powers: Array) -> Array:
            leaning = times + (TIE if is_after else -TIE)
            places = jnp.minimum(pieces.place(leaning), jnp.maximum(pieces.used() - 1, 0))
            new = jax.vmap(pieces._replace(powers=powers).bounded)(places, times)
            return either(leaning <= pieces.high, new, old)

        sides = _sides(equation, reading, pieces.powers)
        return [side(*x) for x in zip((False, True), seen, sides, strict=False)]

    blank = _sides(equation, reading, equation.first()[0])
    seen = [jnp.zeros((len(times), *x.shape)) for x in blank]
    start, term = equation.terms.schedule.timeline.start, equation.terms.schedule.policy.term
    # A reserve grows from zero at the term. Early in a long step it would have few right digits.
    nearest = jax.lax.stop_gradient(jnp.where(times < term - TIE, term - times, jnp.inf).min())
    end, jumps = solve(equation, settings._replace(first_step=3 * nearest), seen, observe)
    line, is_missing = _on_date(equation, start, end.marks, end.y)
    first, *rest = observe(end.seen, line)
    values = total(
        [either(times >= term - TIE, observe([first], _at_term(equation))[0], first), *rest]
    )
    undefined = undefined_derivative(is_missing & (times <= start + TIE), times - start)
    return (values.T + undefined).T, end, jumps


def curve(
    equation: Reserves, reading: Reading, room: int, settings: Settings
) -> tuple[Pieces, Progress, Array]:
    """Every polynomial, with a last axis for the sides of `_sides`. `end.seen` counts them."""

    def observe(seen: tuple[Pieces, Array], pieces: Pieces) -> tuple[Pieces, Array]:
        powers = jnp.stack(_sides(equation, reading, pieces.powers), -1)
        return seen[0].appended(seen[1], pieces._replace(powers=powers)), seen[1] + pieces.used()

    def observe_in_term(seen: tuple[Pieces, Array], pieces: Pieces) -> tuple[Pieces, Array]:
        return observe(
            seen, pieces._replace(lows=jnp.where(pieces.high > term + TIE, -jnp.inf, pieces.lows))
        )

    # The first piece is the reserve of zero after the term, and the second that at the term.
    schedule = equation.terms.schedule
    term = jax.lax.stop_gradient(schedule.policy.term)
    blank = jnp.stack(_sides(equation, reading, equation.first()[0]), -1)
    rows = jax.tree.map(
        lambda x: jnp.repeat(x, room + CHUNK, 0), Pieces.line(term, blank, blank)[1:-1]
    )
    empty = Pieces._make([jnp.full(room + CHUNK, -jnp.inf).at[0].set(term), *rows, term])
    last = _at_term(equation)._replace(lows=term[None] - 2 * ON_A_DATE)
    end, jumps = solve(
        equation, settings, observe((empty, jnp.ones((), int)), last), observe_in_term
    )
    pieces, count = observe(
        end.seen, _on_date(equation, schedule.timeline.start, end.marks, end.y)[0]
    )
    return pieces._replace(lows=jax.lax.cummin(pieces.lows)), end._replace(seen=count), jumps

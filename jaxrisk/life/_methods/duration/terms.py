"""What an equation with duration tells its solver about a sojourn in a state.

A sojourn is a line of growing duration. It carries a weight y for each *layer* of its state, with
y' = y F - y d. It gains y c, and y m W for its moves, where W holds the values on entering each
state. An *unknown* is one layer of one state. A plain expectation has one layer, and y is the
discounted probability of staying.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from jaxtyping import Array, Bool, Float, Int

from jaxrisk.life._methods.duration.dates import Agenda
from jaxrisk.life._model.timeline import Moment


class Rates(NamedTuple):
    decay: Float[Array, " layer"]
    feed: Float[Array, "layer layer"]  # From each layer to later ones.
    moves: Float[Array, "layer unknown"]
    paid: Float[Array, "layer column"]
    fault: Int[Array, ""]  # Zero, or the number (from one) of a coefficient that is not valid.


class Edges(NamedTuple):
    """Durations at which something jumps."""

    durations: Float[Array, " edge"]
    lean: Array | float  # The side to which they are moved off a tie, when differentiated.
    dates: Bool[Array, " piece"]  # Those that leave a break in W, each of these durations before.
    cut: bool = True  # Whether a rate jumps there, and not only a sum due at a date.


class Renewal(Protocol):
    """The equation. `now.sojourn` is always set, and `piece` is a piece of the agenda."""

    agenda: Agenda
    states: int
    layers: int
    columns: int
    edges: list[Edges]  # In the order of `Sojourn.passed`.
    curves: list[Callable[[Moment], tuple[Array, Array]]]  # As in a `Timeline`.
    limits: Float[Array, " state"] | None  # The durations at which a move is forced.
    opening: Float[Array, " column"] | None  # Waits of zero, which have only derivatives.

    def sizes(self, values: Array) -> Float[Array, "question column"]:
        """What the tolerance is relative to."""
        ...

    def lasts(self, now: Moment, state: Array) -> Array:
        """Whether the sojourn can still gain anything."""
        ...

    def rates(self, now: Moment, piece: Array, state: Array) -> Rates: ...

    def forced(self, now: Moment, piece: Array, state: Array) -> Rates:
        """The moves and the sums paid at the limit."""
        ...

    def on_date(
        self, before: Moment, after: Moment, piece: Array, state: Array, at_once: Array
    ) -> tuple[Float[Array, "layer layer"], Float[Array, "layer column"]]:
        """The change of weights and the sums due as the piece ends.

        The two moments differ if the duration is then on an edge. `at_once`: no time has passed.
        """
        ...

    def periods(
        self, piece: Array
    ) -> tuple[Float[Array, " period"], Float[Array, "column period"]]:
        """Flags for the period under which rates, and the sums at the piece's end, are booked."""
        ...

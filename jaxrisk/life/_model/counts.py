"""A count of transitions, kept as a part of the state."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx

from jaxrisk._core.arrays import require_count
from jaxrisk._core.names import require_known
from jaxrisk.life._model.basis import Transition, as_intensities, states_of
from jaxrisk.life._model.flows import Payment, States, as_names
from jaxrisk.life._model.intensities import Intensity


class Counted(eqx.Module):
    """A graph whose states also count the transitions in `counting`, by default all.

    `intensities` is a map as for a `Basis`, or a function from the count (a Python integer) to
    such a map. The count starts at zero and stays at `max_count`, which so means "or more". The
    result is an ordinary graph, with a state for each state and count.

    >>> from jaxrisk import life
    >>> claims = life.Counted(
    ...     lambda n: {("well", "sick"): 0.1 * (1 + n), ("sick", "well"): 2.0},
    ...     counting=[("well", "sick")], max_count=2,
    ... )
    >>> claims.states("sick", counts=[1, 2])
    ('sick, count 1', 'sick, count 2')
    >>> basis = life.Basis(claims.intensities, interest=life.Interest(force=0.0))
    >>> first = claims.payments(lambda n: [life.Insurance("well", "sick", 1.0 if n == 0 else 0.0)])
    >>> policy = life.Policy(age=40, term=10, state=claims.state("well"), benefits=first)
    >>> print(f"{life.reserve(policy, basis):.6f}")
    0.632121
    """

    _graphs: tuple[dict[Transition, Intensity], ...]
    _counting: tuple[Transition, ...] = eqx.field(static=True)
    _states: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        intensities: Mapping[Transition, Any] | Callable[[int], Mapping[Transition, Any]],
        *,
        max_count: int,
        counting: Iterable[Transition] | None = None,
    ) -> None:
        max_count = require_count(max_count, "max_count")
        graphs = (
            intensities(n) if callable(intensities) else intensities for n in range(max_count + 1)
        )
        self._graphs = tuple(map(as_intensities, graphs))
        known = {key: None for graph in self._graphs for key in graph}
        self._counting = tuple(known if counting is None else counting)
        self._states = states_of(known)
        if not self._counting or any(key not in list(known) for key in self._counting):
            raise ValueError(
                f"counting is {counting!r}; give a list of the graph's transitions, "
                f"such as [{next(iter(known))!r}]."
            )

    @property
    def intensities(self) -> dict[Transition, Intensity]:
        """The transitions between states with their counts, for a `Basis`."""
        return {
            self._move(key, count): intensity
            for count, graph in enumerate(self._graphs)
            for key, intensity in graph.items()
        }

    def states(
        self, state: States | None = None, counts: Iterable[int] | None = None
    ) -> tuple[str, ...]:
        """Those that stand for `state` (or a list) with any of `counts`. Each is by default all."""
        names = self._states if state is None else as_names(state, "state")
        wanted = range(len(self._graphs)) if counts is None else list(counts)
        for name in names:
            require_known(name, self._states, "state")
        if any(count not in range(len(self._graphs)) for count in wanted):
            raise ValueError(
                f"counts are {wanted}; give numbers from 0 to {len(self._graphs) - 1}."
            )
        present = states_of(self.intensities)
        labels = (_label(name, count) for count in wanted for name in names)
        return tuple(label for label in labels if label in present)

    def state(self, state: str, count: int = 0) -> str:
        """The one that stands for `state` with this `count`."""
        if not (found := self.states(state, [count])):
            raise ValueError(f"No transition leads to or from {state!r} with a count of {count}.")
        return found[0]

    def payments(
        self, payments: Sequence[Payment] | Callable[[int], Sequence[Payment]]
    ) -> list[Payment]:
        """Payments written on the plain states, as payments on the counted ones.

        Give a list, or a function from the count to a list. A payment on a transition belongs to
        the count before it.
        """
        everywhere = range(len(self._graphs))
        if callable(payments):
            found = [self._placed(x, [count]) for count in everywhere for x in payments(count)]
        else:
            found = [self._placed(x, everywhere) for x in payments]
        return [payment for payment in found if payment is not None]

    def _placed(self, payment: Payment, counts: Sequence[int]) -> Payment | None:
        if not isinstance(payment, Payment):
            raise ValueError(f"{payment!r} is not a payment, such as Annuity(...).")
        if not (flow := payment._flow()).targets:
            states = self.states(flow.states, counts)
            return payment._on(states) if states else None
        sources, targets = self.states(flow.states), self.states(flow.targets)
        moves = [(i, j) for i, j in self.intensities if i in sources and j in targets]
        if not moves:
            raise ValueError(
                f"A payment is made on {' or '.join(flow.states)}→"
                f"{' or '.join(flow.targets)}, but the graph has no such transition."
            )
        sources = tuple(x for x in self.states(flow.states, counts) if x in dict(moves))
        return payment._on(sources, targets) if sources else None

    def _move(self, key: Transition, count: int) -> Transition:
        after = min(count + (key in self._counting), len(self._graphs) - 1)
        return _label(key[0], count), _label(key[1], after)


def _label(state: str, count: int) -> str:
    return f"{state}, count {int(count)}"

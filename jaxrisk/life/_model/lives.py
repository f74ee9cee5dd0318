"""Several independent lives as one graph of states."""

import itertools
from collections.abc import Mapping
from typing import Any

import equinox as eqx

from jaxrisk._core.names import require_known
from jaxrisk.life._model.basis import Transition, as_intensities, states_of
from jaxrisk.life._model.flows import Amount
from jaxrisk.life._model.intensities import Intensity
from jaxrisk.life._model.payments import Insurance


class Lives(eqx.Module):
    """Independent lives, whose joint state is the product of their own.

    Each keyword names a life, and gives its mortality or its own map of intensities. All are read
    at the policy's age, so give a life of another age as `Shifted(mortality, years=difference)`.
    A life is alive in any state but "dead".

    >>> from jaxrisk import life
    >>> couple = life.Lives(ann=0.01, bob=0.02)
    >>> couple.all_alive
    ('ann alive, bob alive',)
    >>> basis = life.Basis(couple.intensities, interest=life.Interest(force=0.03))
    >>> policy = life.Policy(
    ...     age=60, term=30, state=couple.state(), benefits=[life.Annuity(couple.any_alive, 1)]
    ... )
    >>> print(f"{life.reserve(policy, basis):.4f}")
    19.0959
    """

    _graphs: tuple[dict[Transition, Intensity], ...]
    _names: tuple[str, ...] = eqx.field(static=True)
    _states: tuple[tuple[str, ...], ...] = eqx.field(static=True)

    def __init__(self, **lives: Any) -> None:
        if len(lives) < 2:
            raise ValueError("Lives needs two or more, as in Lives(ann=table, bob=table).")
        graphs = (x if isinstance(x, Mapping) else {("alive", "dead"): x} for x in lives.values())
        self._graphs, self._names = tuple(map(as_intensities, graphs)), tuple(lives)
        self._states = tuple(map(states_of, self._graphs))

    @property
    def intensities(self) -> dict[Transition, Intensity]:
        """The transitions of the product, for a `Basis`. Replace some to add dependence."""
        return {
            (self._label(joint), self._label((*joint[:i], target, *joint[i + 1 :]))): intensity
            for joint in itertools.product(*self._states)
            for i, graph in enumerate(self._graphs)
            for (source, target), intensity in graph.items()
            if source == joint[i]
        }

    def states(self, **given: str) -> tuple[str, ...]:
        """The joint states in which each named life is in the given state."""
        for name, state in given.items():
            require_known(name, self._names, "A life")
            require_known(state, self._states[self._names.index(name)], f"The state of {name}")
        lives = zip(self._names, self._states, strict=True)
        choices = ((given[name],) if name in given else own for name, own in lives)
        return tuple(map(self._label, itertools.product(*choices)))

    def state(self, **given: str) -> str:
        """The one joint state in which each life not named is in its first state."""
        return self.states(**given)[0]

    @property
    def all_alive(self) -> tuple[str, ...]:
        """The states of the joint-life status."""
        return self._with_deaths(0)

    @property
    def any_alive(self) -> tuple[str, ...]:
        """The states of the last-survivor status."""
        return self._with_deaths(*range(len(self._names)))

    def first_death(self, amount: Amount, **terms: Any) -> Insurance:
        """Joint-life cover. `terms` are the other arguments of `Insurance`."""
        return Insurance(self.all_alive, self._with_deaths(1), amount, **terms)

    def last_death(self, amount: Amount, **terms: Any) -> Insurance:
        """Last-survivor cover. `terms` are the other arguments of `Insurance`."""
        return Insurance(self.any_alive, self._with_deaths(len(self._names)), amount, **terms)

    def _with_deaths(self, *counts: int) -> tuple[str, ...]:
        for name, states in zip(self._names, self._states, strict=True):
            if "dead" not in states:
                raise ValueError(f'{name} has no state "dead". Pick the states with states().')
        joints = itertools.product(*self._states)
        return tuple(self._label(joint) for joint in joints if joint.count("dead") in counts)

    def _label(self, joint: tuple[str, ...]) -> str:
        return ", ".join(f"{name} {state}" for name, state in zip(self._names, joint, strict=True))

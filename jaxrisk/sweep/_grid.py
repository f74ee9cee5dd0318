"""Scenarios, as axes that are never multiplied out."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxrisk._core.names import require_known
from jaxrisk._jax.tracers import is_traced
from jaxrisk._parameters import named_leaves


def stack(scenarios: Sequence[Any]) -> Any:
    """One pytree with a leading axis, from a list of models that differ only in their numbers.

    >>> from jaxrisk import distributions as dist, sweep
    >>> sweep.stack([dist.Pareto(shape=a, scale=1.0) for a in (2.0, 3.0)]).shape
    array([2., 3.])
    """
    if not (flat := [jax.tree.flatten(scenario) for scenario in scenarios]):
        return np.zeros(0)
    first, structure = flat[0]
    for number, (leaves, other) in enumerate(flat):
        if other != structure or list(map(np.shape, leaves)) != list(map(np.shape, first)):
            raise ValueError(
                f"Scenario {number} differs from the first in more than its numbers: in a class, "
                "a name, a function or a shape. Sweep each kind by itself."
            )
    columns = zip(*(leaves for leaves, _ in flat), strict=True)
    return jax.tree.unflatten(structure, [np.stack(column) for column in columns])


class Axis:
    """A pytree whose arrays have an entry for each scenario. A single number is shared by all."""

    def __init__(self, name: str, values: Any) -> None:
        values = stack(values) if isinstance(values, list | range) else values
        for label, leaf in named_leaves(values):
            if is_traced(leaf):
                raise ValueError("A sweep runs outside jit, vmap and grad. Within them, use vmap.")
            if not eqx.is_array_like(leaf) or np.asarray(leaf).dtype.kind not in "biuf":
                raise ValueError(
                    f"{label or name} holds {type(leaf).__name__}; scenarios must be numbers or "
                    "NumPy arrays of them. For text, sweep each case by itself."
                )
        numbers = jax.tree.map(np.asarray, values)
        self.name = name
        self.varying, self.shared = eqx.partition(numbers, lambda x: x.ndim > 0)
        lengths = {label or name: len(x) for label, x in named_leaves(self.varying)}
        if len(set(lengths.values())) != 1:
            found = ", ".join(f"{label} has {length}" for label, length in lengths.items())
            raise ValueError(
                f"Each array in {name} needs one entry for each scenario, but "
                f"{found or 'there is none'}. Let f close over what the scenarios share."
            )
        self.size = next(iter(lengths.values()))

    def take(self, positions: Any) -> Any:
        return jax.tree.map(lambda x: x[positions], self.varying)


class Grid:
    """Every combination of the named axes. A sweep passes them to its function by these names.

    Each axis is an array, a list of numbers or of models, or a pytree with a leading axis.

    >>> Grid(age=[30.0, 40.0, 50.0], rate=[0.01, 0.02]).shape
    (3, 2)
    """

    def __init__(self, **axes: Any) -> None:
        if not axes:
            raise ValueError("A Grid needs at least one axis, as in Grid(rate=[0.01, 0.02]).")
        self._axes = [Axis(name, values) for name, values in axes.items()]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of scenarios on each axis."""
        return tuple(axis.size for axis in self._axes)

    def _places(self, names: str | Sequence[str], setting: str) -> tuple[int, ...]:
        known = [axis.name for axis in self._axes]
        for name in (names := [names] if isinstance(names, str) else names):
            require_known(name, known, setting)
        return tuple(sorted({known.index(name) for name in names}))

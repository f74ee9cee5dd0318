"""What a sweep gives."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrisk._display import data_frame
from jaxrisk._parameters import named_leaves
from jaxrisk.sweep._grid import Axis

if TYPE_CHECKING:
    import polars as pl


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """NumPy arrays whose leading axes are those of the scenarios, less any summed over.

    Attributes:
        value: What the function gave, in its own structure.
        gradient: With `gradient=`, the value's derivatives, in the structure of a scenario. For a
            `Grid` that is a dict by axis.
        failures: How many bad scenarios each cell has: 0 or 1, unless it is a sum.

    >>> from jaxrisk import distributions as dist, sweep
    >>> found = sweep.run(lambda x: dist.Exponential(mean=x).variance(), [3.0, -1.0])
    >>> print(found.value, found.ok)
    [ 9. nan] [ True False]
    >>> print(found.message(1))
    Exponential.mean is -1; give a finite number above zero.
    """

    value: Any
    gradient: Any
    failures: np.ndarray
    _first_failure: np.ndarray = dataclasses.field(repr=False)
    _axes: list[Axis] = dataclasses.field(repr=False)
    _explain: Callable[[int], str] = dataclasses.field(repr=False)

    @property
    def ok(self) -> np.ndarray:
        """False where the value or the gradient holds NaN."""
        return self.failures == 0

    def message(self, index: int | tuple[int, ...] = ()) -> str:
        """Why this cell is bad, or "". It is found by solving that scenario again, by itself."""
        if np.ndim(self.failures[index]):
            raise ValueError(f"index is {index}; give a position on each of {self.ok.ndim} axes.")
        return self._explain(int(self._first_failure[index])) if self.failures[index] else ""

    def to_frame(self) -> "pl.DataFrame":
        """A polars frame with a row for each cell: its scenario, its results, `ok` and `reason`."""
        count, depth = self.failures.size, self.failures.ndim
        cells = np.indices(self.failures.shape).reshape(depth, count)
        columns: dict[str, Any] = {}

        def add(name: str, column: Any) -> None:
            while name in columns:
                name += "_"
            columns[name] = column

        for axis, positions in zip(self._axes, cells, strict=True):
            numbers = [(name, x) for name, x in named_leaves(axis.varying) if x.ndim == 1]
            for name, leaf in numbers or [("", np.arange(axis.size))]:
                add(_joined(axis.name, name), leaf[positions])
        for prefix, outputs in ("value", self.value), ("gradient", self.gradient):
            for name, leaf in named_leaves(outputs):
                is_named = prefix == "value" and name[:1].isalpha()
                if "._" not in f".{name}":
                    column = leaf.reshape(count, *leaf.shape[depth:])
                    add(name if is_named else _joined(prefix, name), column)
        add("ok", self.ok.ravel())
        reasons = [""] * count
        for position in np.flatnonzero(self.failures):
            reasons[position] = self._explain(int(self._first_failure.flat[position]))
        add("reason", reasons)
        return data_frame(columns)


def first_failure(result: Result, index: int) -> int:
    """The flat position, in the whole grid, of the first bad scenario of a cell."""
    return int(result._first_failure[index])


def ticks_of(result: Result) -> dict[str, np.ndarray]:
    """By the name of each axis, its numbers, or its positions if a scenario is not one number."""
    return {
        x.name: x.varying
        if isinstance(x.varying, np.ndarray) and x.varying.ndim == 1
        else np.arange(x.size)
        for x in result._axes
    }


def _joined(first: str, second: str) -> str:
    return first + "." * second[:1].isalnum() + second

"""Results with a row for each name, which print as a table."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxrisk._core.arrays import as_float
from jaxrisk._display import data_frame, text_table
from jaxrisk._jax.tracers import is_traced

if TYPE_CHECKING:
    import polars as pl


def result_of(f: Callable[[Any], Any], model: Any) -> Array:
    return as_float(f(model), "The result of f")


class Listing(eqx.Module):
    value: Array
    names: tuple[str, ...] = eqx.field(static=True)

    @abc.abstractmethod
    def _numbers(self) -> tuple[str, dict[str, Array]]:
        """What the names are of, and arrays that have them on their last axis."""

    def to_frame(self) -> "pl.DataFrame":
        """A polars frame with a row for each name, and for each `entry` if the result has many."""
        return data_frame(self._columns())

    def __str__(self) -> str:
        return repr(self) if is_traced(self) else text_table(self._columns())

    def _columns(self) -> dict[str, Any]:
        (kind, numbers), entries = self._numbers(), self.value.size
        columns: dict[str, Any] = {"entry": np.arange(entries).repeat(len(self.names))}
        columns = (columns if entries != 1 else {}) | {kind: self.names * entries}
        return columns | {name: x.ravel() for name, x in numbers.items()}

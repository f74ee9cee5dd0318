"""What each kind of model gives to the command."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from jaxtyping import Array

from jaxrisk.io.internal import Table
from jaxrisk.sensitivity import Stress

Tables = dict[str, Table]
Numbers = dict[str, Any]


class Display(NamedTuple):
    """A small table, for the terminal and the report."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


class Picture(NamedTuple):
    title: str
    draw: Callable[..., Any]  # Takes matplotlib axes as `ax`.


class Shock(NamedTuple):
    """Stresses on a job's `assumptions`, made for a time of valuation, with the size of each."""

    stresses: Callable[[Any], list[Stress]]
    sizes: Array


class Part(NamedTuple):
    """The job's results are sums over its parts, and over the `rows` of each.

    `outcome(row, numbers, wanted, shock)` gives those `wanted`, for other values of the file's
    numbers.
    """

    rows: Any
    outcome: Callable[[Any, Numbers, Sequence[str], Shock | None], dict[str, Array]]
    place: Callable[[int], str] = lambda position: ""  # Where a row stands in the user's file.


class Job(Protocol):
    units: dict[str, str]  # Of the results that a study may ask for.
    usual: Sequence[str]  # Those that it gets without asking.
    assumptions: Sequence[str]  # What a stress may change besides the file's numbers.

    def check(self) -> None:
        """Rejects the rows, or refuses the model, that a solver would refuse for its input."""

    def solve(self, checkpoint: Path | None) -> Tables: ...

    def parts(self) -> Iterator[Part]: ...

    def summarise(self, tables: Tables) -> list[Display]: ...

    def illustrate(self, tables: Tables) -> list[Picture]: ...


def within(checkpoint: Path | None, name: str) -> Path | None:
    return None if checkpoint is None else checkpoint / name

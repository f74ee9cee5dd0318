"""The sections [sweep], [stresses] and [calibration], which any model file may have."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxrisk._core.arrays import require_count
from jaxrisk._parameters import with_arrow
from jaxrisk.io._limits import require_within
from jaxrisk.io._model_files.schema import (
    FILE,
    Node,
    Reader,
    among,
    call,
    constant,
    evenly,
    flag,
    list_of,
    text,
    whole,
)
from jaxrisk.io._names import fold, quote, suggest
from jaxrisk.io._tables.sheet import Sheet
from jaxrisk.io._tables.units import is_time, stated_unit, without_sex

_SOLVENCY = ("mortality", "disability", "recovery", "lapse")
_UNIT = r"\s*\([^()]*\)$"


class Sweep(NamedTuple):
    scenarios: pl.DataFrame  # A column for each number that varies, and perhaps `id`.
    results: list[str] | None
    gradient: bool
    chunk_size: int | None


class Change(NamedTuple):
    scale: dict[str, float]
    add: dict[str, float]


class Calibration(NamedTuple):
    unknowns: list[str]
    targets: dict[str, float]


class Vocabulary(NamedTuple):
    """What a study may name: the file's numbers, the results, and what else a stress may change."""

    numbers: Sequence[str]
    results: Sequence[str]
    assumptions: Sequence[str]

    def number(self, name: str, node: Node, others: Sequence[str] = ()) -> str:
        """A number's path. Its first parts may be left out if that leaves no doubt."""
        known, name = list(dict.fromkeys([*others, *self.numbers])), with_arrow(name)
        if name in known:
            return name
        ends = {
            path: [fold(path.split(".", cut)[-1]) for cut in range(path.count(".") + 1)]
            for path in known
        }
        found = [x for x in known if ends[x][0] == fold(name)]
        found = found or [x for x in known if fold(name) in ends[x]]
        if len(found) > 1:
            raise node.error(f"{quote(name)} may be {' or '.join(map(quote, found))}.")
        if not found:
            raise node.error(f"the model has no number {quote(name)}. {suggest(name, known)}")
        return found[0]

    def by_number(self, node: Node, reader: Reader, others: Sequence[str] = ()) -> dict[str, Any]:
        found = {}
        for name, child in _dotted(node, ranges=reader is evenly):
            if (path := self.number(name, node, others)) in found:
                raise node.error(f"{quote(path)} comes twice.")
            found[path] = reader(child)
        return found

    def result(self, node: Node) -> str:
        return among(node, self.results, "result")


def _dotted(node: Node, ranges: bool) -> Iterator[tuple[str, Node]]:
    """A table's entries. TOML takes an unquoted `interest.annual` for a table within a table."""
    if not (isinstance(node.value, dict) and node.value):
        raise node.expected('a table such as { "interest.annual" = ... }')
    for key in node.value:
        child = node.child(key)
        if isinstance(child.value, dict) and not (ranges and _is_range(child.value)):
            yield from ((f"{key}.{name}", leaf) for name, leaf in _dotted(child, ranges))
        else:
            yield key, child


def _is_range(table: dict[str, Any]) -> bool:
    """A payment has a `start` and a `stop` too, but in a grid each would have a list or a range."""
    keys = (fold(key) for key, value in table.items() if not isinstance(value, list | dict))
    return any(key in ("start", "stop", "points") for key in keys)


def _scenario_values(sheet: Sheet, column: str, path: str, is_name: bool) -> np.ndarray:
    """In a header that is the number's name, only a final parenthesis can be a unit."""
    label = without_sex(sheet.label(column), sheet.columns)
    remedy = 'End the header with a plain unit, such as "(%)" or "(months)", or with none'
    if is_name:
        name = re.sub(_UNIT, "", label)
        # Names match whatever their punctuation, so a sign would be lost.
        if any(sign in name and sign not in path for sign in "%％‰‱"):
            raise sheet.unclear_unit(column, remedy, "its sign is not in a final parenthesis")
        label = label.removeprefix(name)
    stated = stated_unit(label, is_time=is_time(path))
    return sheet.numbers(column, sheet.divisor(column, remedy, stated))


def _sweep(node: Node, words: Vocabulary) -> Sweep:
    def from_file(
        node: Node, file: str, id: Any = None, columns: Any = None, **options: Any
    ) -> Any:
        wanted = [*filter(None, [id]), *(columns or {}).values()]
        sheet = node.context.load(Sheet.read, file, wanted=wanted, options=options)
        node.context.sheets[sheet] = f"{len(sheet):,} scenarios"
        found: dict[str, Any] = {} if id is None else {"id": sheet.text(id)}
        if are_names := columns is None:
            headers = [name for name in sheet.columns if id is None or name != sheet.find(id)]
            columns = {words.number(re.sub(_UNIT, "", x), node): x for x in headers}
            if twice := [name for name in headers if name not in columns.values()]:
                raise ValueError(f"{sheet.name} has {quote(twice[0])} in two columns.")
        for path, column in columns.items():
            found[path] = _scenario_values(sheet, column, path, are_names)
            sheet.require(found[path], column)
        return pl.DataFrame(found).filter(sheet.accepted())

    def combined(
        scenarios: Any = None,
        grid: Any = None,
        results: Any = None,
        gradient: bool = False,
        chunk_size: int | None = None,
    ) -> Sweep:
        axes = [] if scenarios is None else [scenarios]
        axes += [pl.DataFrame({k: x}, {k: pl.Float64}) for k, x in (grid or {}).items()]
        names = [name for axis in axes for name in axis.columns if name != "id"]
        if not (count := math.prod(axis.height for axis in axes)) or not names:
            raise ValueError("there are no scenarios. Give a grid, or a file of scenarios.")
        if len(set(names)) < len(names):
            raise ValueError("a number is set by both the scenarios and the grid.")
        require_within("scenarios", count, "the grid")
        if chunk_size is not None:
            require_count(chunk_size, "chunk_size")
        frame = axes[0]
        for axis in axes[1:]:
            frame = frame.join(axis, how="cross", maintain_order="left_right")
        return Sweep(frame, results or None, gradient, chunk_size)

    return call(
        combined,
        scenarios=call(from_file, **FILE, id=text, columns=lambda x: words.by_number(x, text)),
        grid=lambda x: words.by_number(x, evenly),
        results=list_of(words.result),
        gradient=flag,
        chunk_size=whole,
    )(node)


def _stresses(node: Node, words: Vocabulary) -> dict[str, Change | dict[str, list[str]]]:
    """Each entry is a change or, under `solvency_ii`, the transitions of each kind."""

    def amounts(node: Node) -> dict[str, float]:
        return words.by_number(node, constant, words.assumptions)

    def change(scale: Any = None, add: Any = None) -> Change:
        if not (scale or add):
            raise ValueError("a stress needs scale or add.")
        return Change(scale or {}, add or {})

    def transition(node: Node) -> str:
        known = [name for name in words.assumptions if "→" in name]
        return among(node._replace(value=with_arrow(text(node))), known, "transition")

    def solvency(**kinds: list[str]) -> dict[str, list[str]]:
        if not any(kinds.values()):
            raise ValueError('name some transitions, as in mortality = ["alive->dead"].')
        return kinds

    if not (isinstance(node.value, dict) and node.value):
        raise node.expected("a table with an entry for each stress")
    standard = call(solvency, **dict.fromkeys(_SOLVENCY, list_of(transition)))
    own = call(change, scale=amounts, add=amounts)
    return {x: (standard if fold(x) == "solvencyii" else own)(node.child(x)) for x in node.value}


def _calibration(node: Node, words: Vocabulary) -> Calibration:
    def unknowns(node: Node) -> list[str]:
        names = list_of(text)(node) if isinstance(node.value, list) else [text(node)]
        return list(dict.fromkeys(words.number(name, node) for name in names))

    def targets(node: Node) -> dict[str, float]:
        return {name: constant(field) for name, field in node.fields(words.results).items()}

    def matched(solve: list[str], targets: dict[str, float]) -> Calibration:
        if len(solve) != len(targets) or not solve:
            raise ValueError(f"there are {len(solve)} unknown(s) and {len(targets)} target(s).")
        return Calibration(solve, targets)

    return call(matched, solve=unknowns, targets=targets)(node)


STUDIES = {"sweep": _sweep, "stresses": _stresses, "calibration": _calibration}


def read_studies(root: Node, words: Vocabulary) -> dict[str, Any]:
    keys = (key for key in root.value if fold(key) in STUDIES)
    return {fold(key): STUDIES[fold(key)](root.child(key), words) for key in keys}

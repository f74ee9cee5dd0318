"""From the values of a TOML file to calls of constructors.

A reader is a function from a `Node` to what it stands for. `call` makes one from any function's
signature, so a key in a file is that function's argument, and `kinds` chooses among several.
Nothing in a file is ever executed: it can only name a kind that is listed in the source.
"""

import contextlib
import dataclasses
import datetime
import inspect
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import polars as pl

from jaxrisk._core.arrays import require_count
from jaxrisk._core.checks import SLIPS_ARE_QUIET
from jaxrisk.io._limits import require_within
from jaxrisk.io._names import choices, fold, fold_value, quote, suggest
from jaxrisk.io._tables.account import recorded
from jaxrisk.io._tables.dates import contract_years, read_date
from jaxrisk.io._tables.numbers import read_numbers
from jaxrisk.io._tables.sheet import Sheet
from jaxrisk.io._tables.units import UNITS

T = TypeVar("T")
Reader = Callable[["Node"], Any]

BACKSLASH_HINT = (
    "In double quotes a backslash starts an escape, such as \\t. Write a path with / between its "
    "folders, or put it in single quotes."
)
_FLAGS = {"true": True, "yes": True, "y": True, "1": True}
_FLAGS |= {"false": False, "no": False, "n": False, "0": False}


class Column(NamedTuple):
    """A number that each row has in a column."""

    name: str
    default: float | None
    unit: str | None
    is_rescaled: bool
    default_has_unit: bool  # As "5%" does.


class Span(NamedTuple):
    """The years between two dates, each a column's name or the same for all rows."""

    start: str | datetime.date
    end: str | datetime.date


class ModelError(ValueError):
    """A mistake whose message already says where in the model file it is."""


class BadCell(Exception):
    """The cell that a group of rows shares cannot be used. Holds the column and the reason."""


@dataclasses.dataclass
class Context:
    """What one reading of a model file knows, and what it finds out.

    With `cells` left as None, the reading tries every case and stands in for every column.
    """

    file: Path
    loaded: dict[Hashable, Any]  # Files already read, shared between readings.
    inputs: dict[Path, None]
    sheets: dict[Sheet, str] = dataclasses.field(default_factory=dict)  # With what each gave.
    account: dict[str, None] = dataclasses.field(default_factory=dict)  # What the readers said.
    warned: set[str] = dataclasses.field(default_factory=set)  # Places in the file.
    fits: dict[str, Any] = dataclasses.field(default_factory=dict)  # By their place in the file.
    comparisons: dict[str, Any] = dataclasses.field(default_factory=dict)  # Of fits with data.
    calibrated: Mapping[str, float] = dataclasses.field(default_factory=dict)
    has_rows: bool = False
    states: tuple[str, ...] = ()
    statuses: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    cells: Mapping[str, str | None] | None = None  # The text that this group of rows shares.
    values: Mapping[Hashable, Any] = dataclasses.field(default_factory=dict)
    # What the reading asked for: columns of text, rows' numbers, and the file's own by path.
    text_columns: dict[str, None] = dataclasses.field(default_factory=dict)
    variables: dict[Column | Span, None] = dataclasses.field(default_factory=dict)
    parameters: dict[str, float] = dataclasses.field(default_factory=dict)

    def fresh(self, **changes: Any) -> "Context":
        return dataclasses.replace(self, text_columns={}, variables={}, parameters={}, **changes)

    def parameter(self, path: str, value: float) -> Any:
        self.parameters[path] = value = self.calibrated.get(path, value)
        return self.values.get(path, value)

    def load(self, reader: Callable[..., T], file: str, **arguments: Any) -> T:
        path = self.file.parent / Path(file.replace("\\", "/")).expanduser()
        key = (reader, path, repr(arguments))
        if key not in self.loaded:
            if not file.isprintable() and not path.exists():
                raise ValueError(f"there is no file {quote(file)}. {BACKSLASH_HINT}")
            with recorded(self.account):
                self.loaded[key] = reader(path, **arguments)
            self.inputs[path] = None
        return self.loaded[key]


class Node(NamedTuple):
    value: Any
    path: str
    context: Context
    depth: int = 0
    parent: "Node | None" = None

    def child(self, key: str | int) -> "Node":
        require_within("levels of nesting", self.depth, self.context.file)
        path = f"{self.path}[{key + 1}]" if isinstance(key, int) else f"{self.path}.{key}"
        return Node(self.value[key], path.lstrip("."), self.context, self.depth + 1, self)

    def has(self, key: str) -> bool:
        return isinstance(self.value, dict) and fold(key) in map(fold, self.value)

    def fields(self, known: Iterable[str], required: Iterable[str] = ()) -> dict[str, "Node"]:
        """The entries of a table, under the spelling that `known` has for their keys."""
        spelling = {fold(name): name for name in known}
        if not isinstance(self.value, dict):
            raise self.expected(f"a table with the keys {', '.join(spelling.values())}")
        found = {}
        for key in self.value:
            if fold(key) not in spelling:
                raise self.error(f"unknown key {quote(key)}. {suggest(key, spelling.values())}")
            if spelling[fold(key)] in found:
                raise self.error(f"the key {quote(key)} comes twice.")
            found[spelling[fold(key)]] = self.child(key)
        if missing := [name for name in required if name not in found]:
            raise self.error(f"the key {quote(missing[0])} is missing.")
        return found

    def read(self, reader: Reader) -> Any:
        """Any value at all may be `{ column = ..., cases = ... }`, and so differ between rows."""
        if not self.has("cases"):
            return reader(self)
        fields = self.fields(["column", "cases"], required=["column"])
        cases = fields["cases"]
        if not (isinstance(cases.value, dict) and cases.value):
            raise cases.expected("a table with an entry for each value of the column")
        keys = {fold_value(key): key for key in cases.value}
        if len(keys) < len(cases.value):
            raise cases.error("two cases differ only in case or spacing.")
        column, cell = _shared_cell(fields["column"])
        if cell is None:
            return [cases.child(key).read(reader) for key in keys.values()][0]  # noqa: RUF015
        if (key := keys.get(cell, keys.get(cell.removesuffix(".0")))) is None:
            raise BadCell(column, f"has no case in {self.path}. {suggest(cell, keys.values())}")
        return cases.child(key).read(reader)

    def reread(self, reader: Reader, numbers: Mapping[Any, Any]) -> Any:
        """`read`, with other values, which may be traced, for some of the file's numbers."""
        return self._replace(context=self.context.fresh(values=numbers)).read(reader)

    def error(self, message: str) -> ModelError:
        return ModelError(f"{self.context.file}: {self.path + ': ' * bool(self.path)}{message}")

    def expected(self, what: str) -> ModelError:
        return self.error(f"expected {what}, but found {quote(self.value)}.")


def call(function: Callable[..., Any], /, **readers: Reader) -> Reader:
    """Reads a table as the arguments of `function`. Those not in `readers` are numbers.

    An argument named `node` gets the table's own node, and `**` takes the rest of `readers`.
    """
    signature = inspect.signature(function).parameters
    named = {n: p for n, p in signature.items() if p.kind != p.VAR_KEYWORD and n != "node"}
    required = [name for name, p in named.items() if p.default is p.empty]
    takes_any = any(p.kind == p.VAR_KEYWORD for p in signature.values())
    known = [*named, *(readers if takes_any else ())]

    def read(node: Node) -> Any:
        fields = node.fields(known, required)
        arguments = {name: field.read(readers.get(name, number)) for name, field in fields.items()}
        try:
            with _quiet_for_stand_ins(node.context):
                return function(**arguments, **({"node": node} if "node" in signature else {}))
        except ValueError as error:
            if type(error) is not ValueError:  # It names its place already.
                raise
            raise node.error(str(error)) from None

    return read


@contextlib.contextmanager
def _quiet_for_stand_ins(context: Context) -> Iterator[None]:
    """The one that stands in for a column is no slip of the user's."""
    has_stand_ins = any(variable not in context.values for variable in context.variables)
    token = SLIPS_ARE_QUIET.set(has_stand_ins)
    try:
        yield
    finally:
        SLIPS_ARE_QUIET.reset(token)


def kinds(
    readers: Mapping[str, Reader], default: str | None = None, otherwise: Reader | None = None
) -> Reader:
    """Chooses by the key `kind`, which `file` or a `default` makes needless.

    `otherwise` reads a plain value or a column.
    """

    def read(node: Node) -> Any:
        if not node.has("kind"):
            if "file" in readers and node.has("file"):
                return readers["file"](node)
            if otherwise and (not isinstance(node.value, dict) or node.has("column")):
                return otherwise(node)
            if default:
                return readers[default](node)
            for key in node.value if isinstance(node.value, dict) else ():
                if (hint := suggest(key, {"kind", "file"} & {"kind", *readers})).endswith("?"):
                    raise node.error(f"unknown key {quote(key)}. {hint}")
            file = " or `file`" if "file" in readers else ""
            named = choices([name for name in readers if name != "file"])
            raise node.error(f"expected a table with the key `kind`{file}. {named}")
        key = next(key for key in node.value if fold(key) == "kind")
        rest = {name: value for name, value in node.value.items() if name != key}
        return readers[among(node.child(key), readers, "kind")](node._replace(value=rest))

    return read


def list_of(reader: Reader) -> Reader:
    def read(node: Node) -> list[Any]:
        if not isinstance(node.value, list):
            raise node.expected("a list, in [ ] or under [[ ]] headings")
        return [node.child(index).read(reader) for index in range(len(node.value))]

    return read


def by_column(reader: Reader) -> Reader:
    """Lets a value that is not a number be `{ column = ... }` too."""

    def read(node: Node) -> Any:
        if not node.has("column"):
            return reader(node)
        column, cell = _shared_cell(node.fields(["column"])["column"])
        if cell is None:
            return node.context.states[0] if reader is _state else reader(node._replace(value="1"))
        try:
            return reader(node._replace(value=cell))
        except ModelError as error:
            raise BadCell(column, f"does not suit {str(error).split(': ', 1)[1]}") from None

    return read


def constant(node: Node) -> float:
    """A number that is the same for every row. It may be quoted, as in "3.5%"."""
    value = node.value
    if isinstance(value, str):
        point, comma = (series[0] for series in read_numbers(pl.Series([value.strip()])))
        value = point if "," not in value or comma is None else None if point else comma
    if isinstance(value, bool) or not isinstance(value, int | float) or value != value:
        raise node.expected("a number")
    return float(value) if abs(value) < 1e308 else math.inf if value > 0 else -math.inf


def number(node: Node) -> Any:
    """A constant, a column, or the years between two dates. The last two may be rescaled."""
    if not isinstance(node.value, dict):
        return node.context.parameter(node.path, constant(node))
    is_span = node.has("years_from") or node.has("years_to")
    keys = ["years_from", "years_to"] if is_span else ["column"]
    fields = node.fields([*keys, "times", "plus", *([] if is_span else ["default", "unit"])], keys)
    if is_span:
        variable = Span(*(_date_or_column(fields[key]) for key in keys))
    else:
        default = constant(fields["default"]) if "default" in fields else None
        unit = unit_name(fields["unit"]) if "unit" in fields else None
        has_unit = default is not None and any(x in str(fields["default"].value) for x in "%％‰")
        variable = Column(text(fields["column"]), default, unit, "times" in fields, has_unit)
    if not node.context.has_rows and all(isinstance(x, datetime.date) for x in variable):
        value = float(contract_years(*np.array(variable, "datetime64[D]")[:, None])[0])
    else:
        _require_rows(node)
        node.context.variables[variable] = None
        value = node.context.values.get(variable, 1.0)
    value = value * fields["times"].read(number) if "times" in fields else value
    return value + fields["plus"].read(number) if "plus" in fields else value


def numbers(node: Node) -> Any:
    """A number, or a list of them, or a list of such lists."""
    return list_of(numbers)(node) if isinstance(node.value, list) else number(node)


def generator(node: Node) -> Any:
    """A matrix of switching rates, whose diagonal follows a change in the rest of its row."""
    written = list_of(list_of(constant))(node)
    if any(len(row) != len(written) for row in written):
        raise node.expected("a square matrix")
    rows = []
    for i, row in enumerate(written):
        rates = [x if i == j else number(node.child(i).child(j)) for j, x in enumerate(row)]
        rates[i] -= sum(new - old for new, old in zip(rates, row, strict=True))
        rows.append(rates)
    return rows


def evenly(node: Node) -> list[float]:
    """A list of constants, or `{ start, stop, points }`."""

    def spaced(stop: float, start: float = 0.0, points: int = 21) -> list[float]:
        require_within("points on a curve", points, "points")
        return np.linspace(start, stop, require_count(points, "points")).tolist()

    if isinstance(node.value, dict):
        return call(spaced, start=constant, stop=constant, points=whole)(node)
    return list_of(constant)(node)


def text(node: Node) -> str:
    if not isinstance(node.value, str):
        raise node.expected("text in quotation marks")
    return node.value.strip() or node.value


def unit_name(node: Node) -> str:
    return among(node, UNITS, "unit")


def texts(node: Node) -> dict[str, str]:
    if not isinstance(node.value, dict):
        raise node.expected('a table such as { sex = "F" }')
    return {key: str(value) for key, value in node.value.items()}


def date(node: Node) -> datetime.date:
    day, month = read_date(str(node.value).split(":")[0].removesuffix(" 00"))
    if day is None or day != month:
        raise node.expected("a date such as 2025-12-31")
    return day


def _whole(node: Node) -> int:
    if (value := constant(node)) % 1 != 0:
        raise node.expected("a whole number")
    return int(value)


def _flag(node: Node) -> bool:
    if (value := _FLAGS.get(fold_value(str(node.value)))) is None:
        raise node.expected("true or false")
    return value


def _state(node: Node) -> str:
    if status := node.context.statuses.get(fold(text(node))):
        first, *others = status
        if others:
            problem = f"{quote(node.value)} is {len(status)} states, and one is needed here."
            raise node.error(f"{problem} {choices(list(status))}")
        return first
    return among(node, node.context.states, "state")


whole, flag, state = by_column(_whole), by_column(_flag), by_column(_state)

# What every file may be told about itself; see `Options`.
FILE: dict[str, Reader] = {
    **dict.fromkeys(["file", "encoding", "separator", "decimal", "dates", "sheet"], text),
    "where": texts,
}


def among(node: Node, known: Iterable[str], what: str) -> str:
    name, known = text(node), list(known)
    close = [option for option in known if fold(option) == fold(name)]
    if name not in known and len(close) != 1:
        raise node.error(f"unknown {what} {quote(name)}. {suggest(name, known)}")
    return name if name in known else close[0]


def _date_or_column(node: Node) -> str | datetime.date:
    is_column = isinstance(node.value, str) and read_date(node.value) == (None, None)
    return text(node) if is_column else date(node)


def _require_rows(node: Node) -> None:
    if not node.context.has_rows:
        raise node.error("a column cannot be used here; only a file of [policies] has rows.")


def _shared_cell(node: Node) -> tuple[str, str | None]:
    """The column that `node` names, and its text in the group of rows being read."""
    _require_rows(node)
    column, cells = text(node), node.context.cells
    node.context.text_columns[column] = None
    if cells is not None and cells[column] is None:
        raise BadCell(column, "is empty")
    return column, None if cells is None else cells[column]

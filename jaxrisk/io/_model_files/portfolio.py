"""A life model file and its policies, as batches that `jax.vmap` can take."""

import datetime
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import polars as pl

from jaxrisk._jax.tracers import is_traced
from jaxrisk.io._limits import require_within
from jaxrisk.io._model_files.life import SECTIONS, Case, read_case
from jaxrisk.io._model_files.schema import FILE, BadCell, Column, Context, Node, Span, call, text
from jaxrisk.io._model_files.studies import STUDIES
from jaxrisk.io._names import fold_value, quote
from jaxrisk.io._tables.account import notice
from jaxrisk.io._tables.dates import contract_years
from jaxrisk.io._tables.sheet import Sheet
from jaxrisk.io._tables.units import UNITS, is_respelled

_SET_UNIT = 'Set unit: "fraction" takes the cells as they are, and times can rescale them'


class Group(NamedTuple):
    """Rows that differ only in numbers. The leaves of `varying` have an entry for each row."""

    rows: np.ndarray
    varying: Case
    shared: Case
    cells: dict[str, Any] | None  # The text that the rows share.
    values: dict[Column | Span, np.ndarray]  # The numbers that each has.

    def take(self, positions: Any) -> Case:
        return jax.tree.map(lambda leaf: leaf[positions], self.varying)

    def case(self, position: int) -> Case:
        return eqx.combine(self.take(position), self.shared)


class Portfolio:
    """Without a section [policies], the file describes one policy, and `sheet` is None."""

    def __init__(self, root: Node) -> None:
        self.context = context = root.context
        fields = root.fields(["currency", "policies", *SECTIONS, *STUDIES], required=SECTIONS[:2])
        self._sections = {name: fields[name] for name in SECTIONS if name in fields}
        self.currency = text(fields["currency"]) if "currency" in fields else "money"
        self.sheet: Sheet | None = None
        self.labels, self.counts = pl.DataFrame({"line": [None]}, {"line": pl.Int64}), np.ones(1)
        context.has_rows = "policies" in fields
        case = read_case(self._sections)
        if "policies" in fields:
            call(self._open, **FILE, id=text, count=text)(fields["policies"])
        if self.sheet is None:
            self.groups = [Group(np.zeros(1, int), *eqx.partition(case, False), None, {})]
        else:
            self.groups = list(self._groups(self.sheet))
        cases = [case, *(group.shared for group in self.groups)]
        self.transitions = sorted({key for x in cases for key in x.basis.intensities})

    def reread(self, group: Group, numbers: dict[Any, Any]) -> Case:
        """The case for these values, which may be traced, of a row's and the file's numbers."""
        return self._read(self.context.fresh(cells=group.cells), numbers)

    def _read(self, context: Context, numbers: dict[Any, Any]) -> Case:
        context.values = numbers
        return read_case({name: x._replace(context=context) for name, x in self._sections.items()})

    def reject(self, rows: np.ndarray, reasons: list[str]) -> None:
        """For a fault that a solver finds, which may lie in any of the row's numbers."""
        if not reasons:
            return
        if self.sheet is None:
            raise ValueError(f"{self.context.file}: {reasons[0]}")
        columns = dict.fromkeys(name for x in self.context.variables for name in _columns(x))
        cells = [(f"{name} = " + self.sheet.text(name).gather(rows)) for name in columns]
        quoted = (", ".join(filter(None, row[1:])) for row in zip(rows, *cells, strict=True))
        reasons = [
            f"{why} ({row})" if row else why for why, row in zip(reasons, quoted, strict=True)
        ]
        self.sheet.reject(rows, None, reasons)

    def accepted(self) -> np.ndarray:
        return np.ones(1, bool) if self.sheet is None else self.sheet.accepted()

    def _open(
        self, file: str, id: str | None = None, count: str | None = None, **options: Any
    ) -> None:
        used = [name for variable in self.context.variables for name in _columns(variable)]
        wanted = [*filter(None, [id, count]), *self.context.text_columns, *used]
        self.sheet = sheet = self.context.load(
            Sheet.read, file, wanted=wanted, options=options, records=True
        )
        for column in wanted:
            sheet.text(column)
        self.context.sheets[sheet] = f"{len(sheet):,} rows"
        self.labels, self.counts = pl.DataFrame({"line": sheet.lines}), np.ones(len(sheet))
        if id is not None:
            ids = sheet.text(id)
            self.labels.insert_column(0, ids.alias("id"))
            if len(again := ids.filter(ids.is_duplicated()).drop_nulls()):
                note = f"{sheet.name}: {len(again):,} rows share an id, such as {quote(again[0])}."
                warnings.warn(note, stacklevel=1)
        if count is not None:
            self.counts = sheet.quantities(count)
            sheet.require(self.counts, count)
            sheet.reject(self.counts < 0, count, "is negative")

    def _groups(self, sheet: Sheet) -> Iterator[Group]:
        cells = {variable: _cells(sheet, variable) for variable in self.context.variables}
        values = {x: _values(sheet, x, cells[x]) for x in cells}
        for shared_text, rows in _alike(sheet, list(self.context.text_columns)):
            context = self.context.fresh(cells=shared_text)
            try:
                varying, shared = self._batch(
                    context, {v: x[rows] for v, x in values.items()}, rows
                )
            except BadCell as error:
                sheet.reject(rows, error.args[0], error.args[1].rstrip("."))
                continue
            # Only the cells that this group uses have to be good.
            for variable in context.variables:
                lacking = rows[np.isnan(values[variable][rows])]
                for column, found in cells[variable].items():
                    sheet.require(found, column, lacking)
            if (good := sheet.accepted()[rows]).any():
                own = {variable: values[variable][rows[good]] for variable in context.variables}
                varying = jax.tree.map(lambda leaf, good=good: leaf[good], varying)
                yield Group(rows[good], varying, shared, shared_text, own)

    def _batch(self, context: Context, values: dict, rows: np.ndarray) -> tuple[Case, Case]:
        """Reads the model with a batch in place of each column, and sees which leaves vary."""
        shared = []

        def build(row: list[Any]) -> Case:
            case = self._read(context, dict(zip(values, row, strict=True)))
            varying, rest = eqx.partition(case, is_traced)
            shared.append(rest)
            return varying

        varying = jax.vmap(build, axis_size=len(rows))(list(values.values()))
        return jax.tree.map(np.asarray, varying), shared[0]


def _columns(variable: Column | Span) -> list[str]:
    return (
        [variable.name]
        if isinstance(variable, Column)
        else [x for x in variable if isinstance(x, str)]
    )


def _cells(sheet: Sheet, variable: Column | Span) -> dict[str, np.ndarray]:
    if isinstance(variable, Span):
        return {column: sheet.dates(column) for column in _columns(variable)}
    name, unit = variable.name, variable.unit
    if variable.is_rescaled and unit is None:
        # `times` may be there to convert the header's unit, which must not be done twice.
        stated = sheet.stated_unit(name, sizes=False)
        if stated.doubt or stated.divisor not in (None, 1):
            remedy = 'Set unit beside times: the header\'s, or "fraction" for the cells as they are'
            if not is_respelled(sheet.label(name)):
                raise sheet.unclear_unit(name, remedy, stated.doubt)
            notice(f"{sheet.name}: the cells of {quote(name)} are taken as they are. {remedy}.")
        unit = "fraction"
    return {name: sheet.quantities(name, unit, _SET_UNIT)}


def _default(sheet: Sheet, column: Column) -> float:
    """The value of an empty cell, as a fraction or years."""
    if column.default is None:
        return np.nan
    if column.default == 0 or column.default_has_unit:
        return column.default
    if column.unit:
        return column.default / UNITS[column.unit]
    if sheet.stated_unit(column.name).divisor not in (None, 1):
        label = sheet.label(column.name)
        raise ValueError(
            f"{sheet.name}: default = {column.default:g} may or may not be in the unit of "
            f"{quote(label)}. Set unit beside default: it then holds for the cells and the default."
        )
    return column.default


def _values(sheet: Sheet, variable: Column | Span, cells: dict[str, np.ndarray]) -> np.ndarray:
    """NaN where a row lacks the number."""
    if isinstance(variable, Column):
        empty = sheet.text(variable.name).is_null().to_numpy()
        return np.where(empty, _default(sheet, variable), cells[variable.name])
    start, end = (
        np.full(len(sheet), np.datetime64(x)) if isinstance(x, datetime.date) else cells[x]
        for x in variable
    )
    known, years = ~np.isnat(start) & ~np.isnat(end), np.full(len(sheet), np.nan)
    years[known] = contract_years(start[known], end[known])
    return years


def _alike(sheet: Sheet, columns: list[str]) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
    """Each combination of text in `columns`, with the rows that have it."""
    if not columns:
        yield {}, np.arange(len(sheet))
        return
    keys = {}
    for position, column in enumerate(columns):
        cells = sheet.text(column)
        folded = {cell: fold_value(cell) for cell in cells.drop_nulls().unique()}
        keys[str(position)] = cells.replace(folded)
    groups = pl.DataFrame(keys).with_row_index().group_by(*keys, maintain_order=True).agg("index")
    require_within("groups of policies", groups.height, f"{sheet.name}, by {', '.join(columns)}")
    for number, combination in enumerate(groups.drop("index").iter_rows()):
        rows = groups["index"][number].to_numpy().astype(int)
        yield dict(zip(columns, combination, strict=True)), rows

"""A table with a header, whose columns can be had as text, numbers or dates.

Reading a column never fails on one cell. Bad rows are collected, each with its line, column,
value and reason, so that the caller can stop or carry on without them.
"""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from jaxrisk.io._names import choices, fold, fold_value, one_of, quote, suggest
from jaxrisk.io._tables import dates, totals
from jaxrisk.io._tables.account import notice
from jaxrisk.io._tables.footnotes import first_footnote
from jaxrisk.io._tables.grid import NO_SEPARATOR, Grid, Options, name_a_sheet, read_grids
from jaxrisk.io._tables.numbers import Readings, currencies, read_numbers
from jaxrisk.io._tables.text import read_bytes
from jaxrisk.io._tables.units import (
    PERIODS,
    SCALES,
    UNITS,
    Stated,
    is_respelled,
    plain_words,
    stated_scale,
    stated_unit,
    unit_of,
    without_sex,
)
from jaxrisk.io._tables.xlsx import UNCALCULATED

_HEADER_WITHIN = 100
_SHOWN = 10
_BRACKETS = r"\(.*\)|\[.*\]"
_UNIT = re.compile(
    r"[(\[]\D*(10[0, ]*)?\D*[)\]]|[-€$£¥]|(in )?[%‰‱]|per .*"
    r"|bps?|years?|months|weeks|days|EUR|USD|GBP",
    re.IGNORECASE,
)
_REJECTED = {"row": pl.Int64, "column": pl.String, "value": pl.String, "reason": pl.String}


class Sheet:
    """The rows under the header that best matches the `wanted` column names.

    In a sheet of `records`, such as claims or policies, rows that sum up others are left out.
    """

    def __init__(
        self, grids: Sequence[Grid], wanted: Sequence[str], options: Options, records: bool = False
    ) -> None:
        one_of("decimal", options.get("decimal"), ".,")
        wanted = [*wanted, *options.get("where", {})]
        grid, start = _find_header(grids, wanted)
        self.name, self._options, self._separator = grid.name, options, grid.separator
        self._is_workbook = grid.typed is not None
        self.title = " ".join(c for row in grid.text.head(start).rows() for c in row if c)
        header = grid.text.row(start, named=True)
        self._labels = {key: " ".join(label.split()) for key, label in header.items() if label}
        body = grid.cells.with_row_index("index").slice(start + 1).filter(_has_content(grid))
        if grid.unread and wanted and not any(map(self._key, wanted)):
            notice(f"{self.name} has none of the columns sought. {name_a_sheet(grid.unread)}")
        self._remarks: dict[str, None] = {}
        self._cells = self._without_margins(body, list(header), records)
        for column, value in options.get("where", {}).items():
            self._select(column, str(value))
        if not self._cells.height:
            raise ValueError(f"{self.name} has no rows under its header.")
        self._typed = None if grid.typed is None else grid.typed[self._cells["index"]]
        self._hides_percentages = grid.hides_percentages
        self._rejections = [pl.DataFrame(schema=_REJECTED)]
        self.lines: np.ndarray = self._cells["line"].to_numpy()
        self._reject_misshapen(list(header))

    @classmethod
    def read(
        cls, path: Path, wanted: Sequence[str], options: Options, records: bool = False
    ) -> "Sheet":
        return cls(read_grids(read_bytes(path), path, options), wanted, options, records)

    def __len__(self) -> int:
        return self._cells.height

    @property
    def columns(self) -> list[str]:
        return list(self._labels.values())

    def account(self, content: str) -> str:
        """A line on what the sheet gave, with the units and conventions that it was read by."""
        return "; ".join([f"Read {self.name}: {content}", *self._remarks])

    def find(self, *names: str) -> str | None:
        """The header of the first of `names` that the table has."""
        keys = (key for name in names if (key := self._key(name)))
        return self._labels.get(next(keys, ""))

    def numeric_columns(self) -> list[str]:
        def is_numeric(key: str) -> bool:
            cells = self._cells[key].drop_nulls().head(100)
            point, comma = read_numbers(cells.replace(UNCALCULATED, "0"))
            return 2 * point.fill_null(comma).count() > len(point)

        return [label for key, label in self._labels.items() if is_numeric(key)]

    def only_numeric_column(self, besides: Sequence[str | None]) -> str:
        """For a caller that was given no column."""
        found = [column for column in self.numeric_columns() if column not in besides]
        if len(found) != 1:
            listed = choices([column for column in found or self.columns if column not in besides])
            raise ValueError(
                f"{self.name} has {len(found)} columns of figures. Set column. {listed}"
            )
        return found[0]

    def label_first_column(self, label: str) -> str:
        """The header of the first column in use, which becomes `label` if it has none."""
        key = next(c for c in self._cells.columns if c.isdigit() and self._cells[c].count())
        self._labels = {key: label} | self._labels
        return self._labels[key]

    def label(self, column: str) -> str:
        """The column's header as the file has it."""
        return self._labels[self._known_key(column)]

    def text(self, column: str) -> pl.Series:
        cells = self._cells[self._known_key(column)]
        if self._is_workbook and (row := cells.index_of(UNCALCULATED)) is not None:
            raise ValueError(
                f"{self.name}, line {self._cells['line'][row]}, column {quote(self.label(column))}"
                ": the formula was never calculated, so the file holds no value for it. Open the "
                "workbook in a spreadsheet, recalculate all of it (Ctrl+Alt+F9 in Excel, "
                "Ctrl+Shift+F9 in LibreOffice) and save it, or write values in place of formulas."
            )
        return cells

    def numbers(
        self, column: str, divisor: float = 1.0, text: pl.Series | None = None
    ) -> np.ndarray:
        """NaN where a cell is empty or no number. `text` stands in for the column's own."""
        text = self.text(column) if text is None else text
        typed = text.clear(len(self)).cast(pl.Float64)
        if self._typed is not None:
            typed = self._typed[str(self._key(column))]
            # A cell that is shown as a percentage is stored as a fraction, whatever the unit.
            typed = typed / np.where(text.str.ends_with("%").fill_null(False), 1.0, divisor)
            text = text.set(typed.is_not_null(), None)
        readings = read_numbers(text, divisor)
        mark = self._options.get("decimal") or self._decimal_mark(column, text, readings)
        if mark == ",":
            self._remarks["decimal commas"] = None
        if divisor != 1:
            self._remarks[f"{quote(self.label(column))} in {unit_of(divisor)}"] = None
        values = (readings.point if mark == "." else readings.comma).fill_null(typed)
        return np.where(values.is_finite().fill_null(False), values.to_numpy(), np.nan)

    def quantities(
        self, column: str, unit: str | None = None, remedy: str = "Rename the column"
    ) -> np.ndarray:
        """`numbers` as fractions or years, where `unit` or else the header gives a unit."""
        return self.numbers(column, UNITS[unit] if unit else self.divisor(column, remedy))

    def stated_unit(self, column: str, *, sizes: bool = True) -> Stated:
        """What the header says of a column that may hold anything."""
        return stated_unit(without_sex(self.label(column), self.columns), sizes=sizes)

    def divisor(self, column: str, remedy: str, stated: Stated | None = None) -> float:
        """For the unit in the header of a column that may hold anything, or else `stated`."""
        return self._settled(column, stated or self.stated_unit(column), remedy) or 1.0

    def rate_divisor(self, column: str, unit: str | None) -> float | None:
        """For `unit`, or else the unit in the header of a column of rates, if there is either."""
        if unit:
            return SCALES[unit]
        stated = stated_scale(self.label(column), is_rate=True)
        return self._settled(column, stated, "Set unit")

    def has_unit(self, column: str, unit: str | None) -> bool:
        """Whether `unit`, the header, the title or the cells give the unit of a column of rates."""
        signed = self.text(column).str.contains("[%‰]").any()
        return bool(self.rate_divisor(column, unit) or signed or any(self.title_scale()))

    def title_scale(self) -> Stated:
        return stated_scale(self.title, is_rate=True, sizes=False)

    def rates(self, column: str, unit: str | None, most: float) -> np.ndarray:
        """`numbers` as fractions, by `unit`, the header or the title. No rate is above `most`."""
        if divisor := self.rate_divisor(column, unit):
            return self.numbers(column, divisor)
        plain, title = self.numbers(column), self.title_scale()
        if not any(title):
            return plain
        scaled = self.numbers(column, title.divisor or SCALES["percent"])
        if np.array_equal(plain, scaled, equal_nan=True):  # Each cell has its own sign.
            return plain
        if is_respelled(self.title) and not (np.abs(plain) > most).any():
            notice(
                f"{self.name}: {quote(self.label(column))} is read as fractions, though the title "
                "gives a unit. Set unit to confirm or change that."
            )
            return plain
        if title.doubt:
            raise self.unclear_unit(column, "Set unit", f"in the title, {title.doubt}")
        # A title may speak of other columns, so it counts only for figures that need a unit.
        if not (np.abs(plain) > most).any():
            raise self.unclear_unit(
                column, "The title gives one, which may not be its own. Set unit"
            )
        return scaled

    def unclear_unit(self, column: str, remedy: str, cause: str | None = None) -> ValueError:
        problem = f"the unit of {quote(self.label(column))} is not clear"
        return ValueError(f"{self.name}: {problem}{f': {cause}' if cause else ''}. {remedy}.")

    def _settled(self, column: str, stated: Stated, remedy: str) -> float | None:
        if stated.doubt:
            raise self.unclear_unit(column, remedy, stated.doubt)
        if stated.divisor is None or stated.divisor in PERIODS.values():
            return stated.divisor
        typed = self._typed
        if self._hides_percentages and typed is not None and typed[str(self._key(column))].count():
            raise ValueError(
                f"{self.name}: the cells of {quote(self.label(column))} may be formatted as "
                f"percentages, and so stored as fractions. {remedy}, or save the file as xlsx."
            )
        return stated.divisor

    def dates(self, column: str) -> np.ndarray:
        """NaT where a cell is empty or no date."""
        text, setting = self.text(column), self._options.get("dates")
        if setting and "%" in setting:
            found = {c: dates.read_formatted(c, setting) for c in text.drop_nulls().unique()}
        else:
            one_of("dates", setting, dates.ORDERS)
            text = text.str.replace(dates.TIME_OF_DAY, "")
            both = {c: dates.read_date(c) for c in text.drop_nulls().unique(maintain_order=True)}
            order = setting or dates.evident_order(both.values()) or self._date_order()
            doubtful = [c for c, (day, month) in both.items() if day != month]
            if doubtful and not order:
                raise ValueError(
                    f"{self.place(text.index_of(doubtful[0]) or 0, column)}: {quote(doubtful[0])}"
                    ' could have the day or the month first. Set dates="day first" or '
                    'dates="month first".'
                )
            if doubtful:
                self._remarks[f"dates with the {order}"] = None
            found = {c: pair[order == "month first"] for c, pair in both.items()}
        return (
            text.replace_strict(found, default=None, return_dtype=pl.Date).cast(pl.Date).to_numpy()
        )

    def require(self, values: np.ndarray, column: str, rows: np.ndarray | None = None) -> None:
        """Rejects the rows, among `rows`, for which `numbers` or `dates` found nothing."""
        rows = np.arange(len(self)) if rows is None else rows
        rows = rows[np.isnan(values[rows])]
        text = self.text(column).gather(rows)
        self.reject(rows[text.is_null().to_numpy()], column, "is empty")
        if values.dtype.kind == "M":
            self.reject(rows, column, 'is not a date with a full year (set dates, as "%d/%m/%y")')
        else:
            readable = read_numbers(text)
            other = (readable.point.is_not_null() | readable.comma.is_not_null()).to_numpy()
            self.reject(rows[other], column, "has another decimal mark (set decimal)")
            if len(mixed := currencies(self.text(column))) > 1:
                reason = f"is not a number in one currency: the column has {' and '.join(mixed)}"
                self.reject(rows, column, reason)
            self.reject(rows, column, "is not a number")

    def reject(self, rows: np.ndarray, column: str | None, reason: str | Sequence[str]) -> None:
        """`rows` are positions or a mask. A row keeps the first reason it is given."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        if rows.size:
            value = None if column is None else self.text(column).gather(rows)
            label = None if column is None else self.find(column)
            found = {"row": rows, "column": label, "value": value, "reason": reason}
            self._rejections.append(pl.DataFrame(found, schema=_REJECTED))

    def accepted(self) -> np.ndarray:
        """A mask of the rows that have not been rejected."""
        mask = np.ones(len(self), bool)
        mask[pl.concat(self._rejections)["row"].to_numpy()] = False
        return mask

    def rejected(self) -> pl.DataFrame:
        found = pl.concat(self._rejections).unique("row", keep="first").sort("row")
        lines = pl.Series(self.lines[found["row"].to_numpy()])
        return found.select(pl.lit(self.name).alias("file"), lines.alias("line"), pl.exclude("row"))

    def raise_rejected(self) -> None:
        if (rejected := self.rejected()).height:
            raise BadRows(rejected)

    def place(self, row: int, column: str) -> str:
        return f"{self.name}, line {self.lines[row]}, column {quote(self.find(column))}"

    def _known_key(self, column: str) -> str:
        if (key := self._key(column)) is None:
            hint = suggest(column, self.columns)
            raise ValueError(f"{self.name} has no column {quote(column)}. {hint}")
        return key

    def _key(self, name: str) -> str | None:
        """An exact match comes first: lx and Lx are different columns of a life table."""
        for same in (str, fold, _without_unit):
            target = name if same is str else fold(name)
            keys = [key for key, label in self._labels.items() if same(label) == target]
            if len(keys) > 1:
                raise ValueError(f"{self.name} has {len(keys)} columns {quote(name)}; rename one.")
            if keys:
                return keys[0]
        return None

    def _without_margins(self, body: pl.DataFrame, keys: list[str], records: bool) -> pl.DataFrame:
        """Moves a row of units into the header, and leaves out footnotes and totals."""
        if body.height > 1:
            units = {key: cell for key in keys if (cell := body[key][0])}
            if all(k in self._labels and _is_unit(unit) for k, unit in units.items()):
                notice(f"{self.name}, line {body['line'][0]}: read as a row of units.")
                self._labels |= {
                    k: f"{self._labels[k]} ({u.strip('()[]')})" for k, u in units.items()
                }
                body = body.slice(1)
        if (end := first_footnote(body.select(keys), body["line"], self._separator)) < body.height:
            text = next(filter(None, body.select(keys).row(end)))
            notice(f"{self._place(body['line'][end:])}: left out as a footnote, {quote(text)}.")
            body = body.head(end)
        body = body.with_columns(total=pl.coalesce(keys).str.contains(totals.LABEL))
        found = totals.find_totals(body.select(keys)) if records else totals.Totals([], [])
        rows = {*found.certain, *[body.height - 1] * (body.height > 1 and body["total"][-1])}
        for row in set(found.doubtful) - rows:
            notice(
                f"{self.name}, line {body['line'][row]}: kept, though it is the sum of the rows "
                "above. If it is their total, delete it."
            )
        if rows:
            lines = body["line"].gather(sorted(rows))
            notice(f"{self._place(lines)}: left out as a row of totals or averages.")
            body = body.filter(~pl.col("line").is_in(lines.to_list()))
        return body

    def _place(self, lines: pl.Series) -> str:
        more = f" and {len(lines) - _SHOWN:,} more" if len(lines) > _SHOWN else ""
        listed = ", ".join(map(str, lines.head(_SHOWN)))
        return f"{self.name}, line{'s' * (len(lines) > 1)} {listed}{more}"

    def _select(self, column: str, value: str) -> None:
        found = self.text(column).drop_nulls().unique(maintain_order=True).to_list()
        if not (matches := [cell for cell in found if fold_value(cell) == fold_value(value)]):
            hint = suggest(value, found)
            raise ValueError(f"{self.name} has no row whose {column} is {quote(value)}. {hint}")
        # A row that does not say where it belongs stays, to be rejected by name.
        text = self.text(column)
        self._cells = self._cells.filter(text.is_in(matches) | text.is_null())

    def _reject_misshapen(self, keys: list[str]) -> None:
        for column in self._options.get("where", {}):
            self.reject(self.text(column).is_null().to_numpy(), column, "is empty")
        self.reject(self._cells["total"].to_numpy(), None, "This is a row of totals.")
        if self._separator is None:
            return
        width, sep = int(max(self._labels, key=int)) + 1, self._separator
        beyond = pl.any_horizontal(False, *(pl.col(key).is_not_null() for key in keys[width:]))
        # Two stray quotation marks make one cell of all the rows between them.
        row_inside = rf"\n([^\n]*{re.escape(sep)}){{{width - 1}}}"
        swallowed = pl.any_horizontal(pl.col(keys).str.contains(row_inside))
        for test, reason in [
            (beyond, f"The row has more than the header's {width} cells. Quote any with {sep!r}."),
            (pl.col("fields") < width, f"The row has fewer than the header's {width} cells."),
            (swallowed, "A quotation mark opens here and takes in the next row."),
        ]:
            found = self._cells.with_columns(found=test.fill_null(False))["found"]
            self.reject(found.to_numpy(), None, reason)

    def _decimal_mark(self, column: str, text: pl.Series, readings: Readings) -> str:
        """The mark that the column's own cells prove, or else those of the other columns."""
        point, comma = readings.votes()
        doubtful = readings.doubtful()
        if self._separator in (",", " ", NO_SEPARATOR):
            point += int((doubtful & text.str.contains(".", literal=True)).sum())
        if point == comma and doubtful.any():
            others = (self._cells[key].head(1000) for key in self._labels)
            votes = np.sum([read_numbers(cells).votes() for cells in others], axis=0)
            if self._typed is not None or (votes > 0).sum() != 1:
                row = int(doubtful.arg_max() or 0)
                raise ValueError(
                    f"{self.place(row, column)}: {quote(text[row])} is ambiguous: "
                    f'{readings.point[row]:.10g} with decimal="." and {readings.comma[row]:.10g} '
                    'with decimal=",". Set decimal to the mark that the file uses.'
                )
            point, comma = votes
        return "." if point >= comma else ","

    def _date_order(self) -> str | None:
        cells = pl.concat([self._cells[key] for key in self._labels])
        dated = cells.str.extract(r"^(\d\d?[-/]\d\d?[-/]\d{4})\b").drop_nulls().unique()
        return dates.evident_order(map(dates.read_date, dated))


class BadRows(ValueError):
    """Rows that cannot be used. The message names the first few."""

    def __init__(self, rejected: pl.DataFrame) -> None:
        lines = []
        for file, line, column, value, reason in rejected.head(_SHOWN).rows():
            if column is None:
                lines.append(f"{file}, line {line}: {reason}")
            else:
                cell = "the cell" if value is None else quote(value)
                lines.append(f"{file}, line {line}, column {quote(column)}: {cell} {reason}.")
        if rejected.height > _SHOWN:
            lines.append(f"There are {rejected.height - _SHOWN:,} more bad rows.")
        super().__init__("\n".join(lines))


def _is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell) or _UNIT.fullmatch(plain_words(cell)))


def _without_unit(label: str) -> str:
    return fold(re.sub(_BRACKETS, "", label))


def _has_content(grid: Grid) -> pl.Expr:
    """Not an empty row, a ruled line or a comment."""
    cells = pl.col(grid.text.columns)
    filled = pl.sum_horizontal(cells.is_not_null())
    ruled = pl.sum_horizontal(cells.str.contains(r"^[-=_+ ]{3,}$"))
    comment = pl.col("0").str.contains(r"^#(\s|$)").fill_null(False) & (filled == 1)
    return (filled > ruled) & ~comment


def _find_header(grids: Sequence[Grid], wanted: Sequence[str]) -> tuple[Grid, int]:
    names = {fold(name) for name in wanted}
    found = [(*_best_row(grid, names), grid) for grid in grids]
    most = max(matches for matches, _, _ in found)
    best = [(grid, row) for matches, row, grid in found if matches == most]
    if len(best) > 1:
        sheets = "; ".join(grid.name for grid, _ in best)
        raise ValueError(f"Several sheets could hold the table: {sheets}. Set sheet to one.")
    return best[0]


def _best_row(grid: Grid, names: set[str]) -> tuple[int, int]:
    """How many of `names` the header has, and its position."""
    rows = [[cell for cell in row if cell] for row in grid.text.head(_HEADER_WITHIN).rows()]
    usual = int(np.median([len(row) for row in rows if row] or [0]))

    def rank(position: int) -> tuple[int, bool, bool]:
        row = rows[position]
        labels = {*map(fold, row), *map(_without_unit, row)}
        worded = any(re.search(r"[^\W\d]", cell) for cell in row)
        # A title may hold a wanted word too, but it is narrower than the table.
        return len(names & labels), worded and len(row) >= usual - (usual > 2), worded

    position = max(range(len(rows)), key=rank)
    if not rank(position)[2] and not rank(position)[0]:
        if grid.separator is None and not any(rows):
            return -1, 0
        raise ValueError(f"{grid.name} has no header. Add a first row that names the columns.")
    return rank(position)[0], position

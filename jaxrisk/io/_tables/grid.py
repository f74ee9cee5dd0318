"""The cells of a text file, a workbook or a Parquet file, before any has a meaning."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, TypedDict

import fastexcel
import polars as pl

from jaxrisk.io._limits import require_within
from jaxrisk.io._names import choices, fold, quote, suggest
from jaxrisk.io._tables import xlsx
from jaxrisk.io._tables.text import decode

_BATCH = 50_000  # Rows held as Python strings at a time.
_SEPARATORS = "\t;|, "
NO_SEPARATOR = "\x1f"  # For a file of one column: `csv` needs a character, and no text has it.


class Options(TypedDict, total=False):
    """Settings that every reader takes, for what a file cannot say by itself."""

    encoding: str
    separator: str
    decimal: str
    dates: str
    sheet: str
    where: dict[str, str]


class Grid(NamedTuple):
    """Trimmed text in columns "0", "1", ..., null where empty.

    `cells` also has each row's "line" in the file and its number of "fields". `typed` holds the
    cells that the file stores as numbers, which no decimal mark can put in doubt.
    """

    name: str
    cells: pl.DataFrame
    typed: pl.DataFrame | None = None
    separator: str | None = None
    hides_percentages: bool = False  # A stored 0.025 may be shown as 2.5%, and there is no telling.
    unread: tuple[str, ...] = ()  # The hidden sheets beside it.

    @property
    def text(self) -> pl.DataFrame:
        return self.cells.drop("line", "fields")


def read_grids(data: bytes, path: Path, options: Options) -> list[Grid]:
    """One grid for each sheet that has anything in it."""
    if unknown := sorted(set(options) - set(Options.__annotations__)):
        hint = suggest(unknown[0], Options.__annotations__)
        raise ValueError(f"There is no setting {quote(unknown[0])}. {hint}")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        grids = _from_workbook(data, path, options.get("sheet"))
    elif data.startswith(b"PAR1"):
        grids = [_from_parquet(data, path)]
    else:
        text = decode(data, path, options.get("encoding"))
        grids = [_from_text(text, path, options.get("separator"))]
    if not (grids := [grid for grid in grids if grid.text.width and grid.text.height]):
        raise ValueError(f"{path} is empty.")
    return grids


def _trim(frame: pl.DataFrame) -> pl.DataFrame:
    text = pl.col(pl.String).str.strip_chars()
    return frame.with_columns(pl.when(text != "").then(text))


def _from_text(text: str, path: Path, separator: str | None) -> Grid:
    require_within("rows", text.count("\n"), path)
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*(?=\n)', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() :]
    separator = separator or _detect_separator(text)
    if len(separator) != 1 or separator in '"\r\n':
        raise ValueError(
            "separator must be one character, other than a quotation mark or a line break, "
            f"not {quote(separator)}."
        )
    batches = []
    records = _records(text, separator, path)
    while batch := list(itertools.islice(records, _BATCH)):
        lines, rows = zip(*batch, strict=True)
        require_within("columns", max(map(len, rows)), path)
        columns = {
            str(number): pl.Series(column, dtype=pl.String)
            for number, column in enumerate(itertools.zip_longest(*rows))
        }
        batches.append(_trim(pl.DataFrame({"line": lines, "fields": map(len, rows), **columns})))
    return Grid(str(path), pl.concat(batches, how="diagonal"), separator=separator)


def _reader(lines: Iterable[str], separator: str) -> "csv._reader":  # pyright: ignore
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _records(text: str, separator: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line on which it starts."""
    # An empty line is added at the end, which comes back as a row unless a quote is still open.
    lines = (match[0] for match in re.finditer(r"[^\n]*\n", text + "\n\n"))
    reader, line, start, row = _reader(lines, separator), 1, 1, []
    try:
        for row in reader:
            start, line = line, reader.line_num + 1
            yield start, row
    except csv.Error:
        start, row = line, ["unfinished"]
    if row:
        raise ValueError(f"{path}, line {start}: a quotation mark opens here and never closes.")


def _detect_separator(text: str) -> str:
    """The character that cuts the most of the first rows into equally many fields."""
    sample = [line + "\n" for line in text[:200_000].split("\n")[:300] if line.strip()]

    def score(separator: str) -> int:
        try:
            rows = list(_reader(sample, separator))
        except csv.Error:
            return 0
        widths = Counter(len(row) for row in rows if len(row) > 1)
        width, count = max(widths.items(), key=lambda item: item[::-1], default=(0, 0))
        # In one column of numbers such as 1,5 or 1 250, the character is not in any header.
        lone_numbers = sum(bool(re.fullmatch(r"[-+\d.,\s%]+", line)) for line in sample)
        has_header = any(re.search(r"[^\W\d]", "".join(row[1:])) for row in rows)
        if separator in ", " and lone_numbers and not has_header:
            return 0
        if separator == " ":
            header = next((row for row in rows if len(row) == width), [])
            grouped = any(re.fullmatch(r"[-+]?\d{1,3}", row[0]) for row in rows if row)
            if count < len(rows) / 2 or (width < 3 and not grouped) or not header:
                return 0
        return count if count >= len(rows) / 4 or separator == "," else 0

    scores = {separator: score(separator) for separator in _SEPARATORS}
    # Commas and spaces also occur inside cells, so each must be clearly better to win.
    marked = max("\t;|", key=scores.__getitem__)
    if scores[marked] and scores[marked] >= 0.6 * scores[","]:
        return marked
    if scores[","] > scores[" "] / 2 or not scores[" "]:
        return "," if scores[","] else NO_SEPARATOR
    return " "


def _from_workbook(data: bytes, path: Path, sheet: str | None) -> list[Grid]:
    try:
        file = xlsx.prepared(data, path) if data.startswith(b"PK") else xlsx.Workbook(data)
        book = fastexcel.read_excel(file.data)
        names = [name for name in book.sheet_names if sheet is None or fold(name) == fold(sheet)]
        if sheet is not None and not names:
            hint = suggest(sheet, book.sheet_names)
            raise ValueError(f"{path} has no sheet {quote(sheet)}. {hint}")
        grids, hidden = [], []
        for name in names:
            place, is_hidden = f"{path}, sheet {quote(name)}", name in file.hidden
            for oversized, why in file.oversized:
                if oversized in (name, "") and (sheet is not None or not is_hidden):
                    raise ValueError(f"{place}: {why}.")
            if sheet is None and (is_hidden or not _is_visible(book, name, file)):
                hidden.append(name)
            else:
                grids.append(_from_sheet(book, name, place))
        if hidden and not any(grid.text.width for grid in grids):
            raise ValueError(f"{path} is empty but for its hidden sheets. {name_a_sheet(hidden)}")
        hides = not file.shows_percentages
        return [grid._replace(hides_percentages=hides, unread=tuple(hidden)) for grid in grids]
    except (fastexcel.FastExcelError, RuntimeError, *xlsx.DAMAGE) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"{path} cannot be opened as a workbook: {reason}") from None


def _is_visible(book: fastexcel.ExcelReader, sheet: str, file: xlsx.Workbook) -> bool:
    """For the formats other than xlsx, whose sheets have to be loaded to tell."""
    return file.shows_percentages or book.load_sheet(sheet, n_rows=0).visible == "visible"


def name_a_sheet(hidden: Iterable[str]) -> str:
    return f"A hidden sheet is read only if sheet names it. {choices(list(hidden))}"


def _from_sheet(book: fastexcel.ExcelReader, sheet: str, name: str) -> Grid:
    # As floats, text that looks like a number is parsed too. As booleans, no text has a value.
    text, numbers, truths = (
        book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=dtype).to_polars()
        for dtype in ("string", "float", "boolean")
    )
    require_within("columns", text.width, name)
    shown, typed = {}, {}
    for position, (cells, number, truth) in enumerate(zip(text, numbers, truths, strict=True)):
        is_number = truth.is_not_null() & ~cells.is_in(["true", "false"])
        fraction = cells.str.extract(f"^{xlsx.PERCENTAGE}(.*)").cast(pl.Float64, strict=False)
        percent = (100 * fraction).round_sig_figs(12).cast(pl.String).str.strip_suffix(".0") + "%"
        shown[str(position)] = percent.fill_null(cells)
        typed[str(position)] = number.set(~is_number.fill_null(False), None).fill_null(fraction)
    cells = _trim(pl.DataFrame(shown))
    cells = cells.with_columns(line=pl.int_range(pl.len()) + 1, fields=text.width)
    return Grid(name, cells, pl.DataFrame(typed))


def _from_parquet(data: bytes, path: Path) -> Grid:
    try:
        scan = pl.scan_parquet(io.BytesIO(data))
        require_within("rows", scan.select(pl.len()).collect().item(), path)
        schema = scan.collect_schema()
        require_within("columns", len(schema), path)
        flat = [c for c, kind in schema.items() if not kind.is_nested() and kind != pl.Binary]
        frame = scan.select(pl.selectors.by_name(flat)).collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise ValueError(f"{path} cannot be opened as Parquet: {error}") from None
    text, typed = {}, {}
    for number, column in enumerate(frame):
        shown = column.dt.to_string() if column.dtype.is_temporal() else column.cast(pl.String)
        if column.dtype.is_float():
            shown = shown.str.strip_suffix(".0")
        text[str(number)] = pl.concat([pl.Series([column.name]), shown])
        stored = shown.cast(pl.Float64) if column.dtype.is_numeric() else shown.clear(len(shown))
        typed[str(number)] = pl.concat(
            [pl.Series([None], dtype=pl.Float64), stored.cast(pl.Float64)]
        )
    # The header is line 0, so that a line is a row's number.
    cells = _trim(pl.DataFrame(text)).with_columns(line=pl.int_range(pl.len()), fields=len(text))
    return Grid(str(path), cells, pl.DataFrame(typed))

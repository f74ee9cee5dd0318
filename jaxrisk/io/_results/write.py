"""Result tables as CSV, Parquet, xlsx or JSON. A reader never sees half a file."""

import contextlib
import hashlib
import json
import os
import tempfile
from collections.abc import Callable, Iterable
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl
import xlsxwriter
import xlsxwriter.exceptions

RESULTS_FORMAT = 1
MANIFEST = "run.json"
REPORT = "report.html"
TYPES = {"text": pl.String, "integer": pl.Int64, "number": pl.Float64}
GUARDED = r"('*[=+\-@\t\r])"  # In CSV, text that starts so gets one more apostrophe.

_SHEET_ROWS = 1_048_575
_CELL_CHARACTERS = 32_767


class Table(NamedTuple):
    frame: pl.DataFrame
    units: dict[str, str]


About = dict[str, Any]


def write_results(
    tables: dict[str, Table],
    folder: Path,
    kind: str,
    inputs: Iterable[Path],
    report: str | None = None,
) -> list[Path]:
    """Writes a file for each table, and the manifest. None is replaced until all are whole."""
    inputs = list(inputs)
    common = {
        "format": RESULTS_FORMAT,
        "jaxrisk": metadata.version("jaxrisk"),
        "inputs": {str(path): {"sha256": sha256(path)} for path in inputs},
    }
    files = {folder / f"{name}.{kind}": table for name, table in tables.items()}
    manifest = folder / MANIFEST
    pages = {} if report is None else {folder / REPORT: report}
    paths = [*files, *pages, manifest]
    for path in paths:
        if path.exists() and any(path.samefile(source) for source in inputs):
            raise ValueError(f"{path} is an input of this model. Choose another output folder.")
    drafts = {path: path.with_name(f".{path.name}.{os.getpid()}") for path in paths}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        outdated = _listed_files(manifest) - {*paths}
        for path, table in files.items():
            WRITERS[kind](table.frame, drafts[path], common | {"units": table.units})
        listing = {path.name: _describe(table) for path, table in files.items()}
        listing |= {path.name: {} for path in pages}
        pages[manifest] = json.dumps(common | {"files": listing}, indent=2) + "\n"
        for path, text in pages.items():
            drafts[path].write_text(text, encoding="utf-8")
        for draft in drafts.values():
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
        # The last run's report and tables, in any format, would seem to belong to this run.
        for path in outdated:
            if path.suffix[1:] in (*WRITERS, "html") and not any(
                path.samefile(source) for source in inputs
            ):
                path.unlink()
    except (OSError, xlsxwriter.exceptions.FileCreateError, pl.exceptions.ComputeError) as error:
        raise ValueError(f"The results cannot be written to {folder}: {error}") from None
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()
    return list(drafts)


def _describe(table: Table) -> dict[str, Any]:
    columns = {
        name: "integer" if kind.is_integer() else "text" if kind == pl.String else "number"
        for name, kind in table.frame.schema.items()
    }
    return {"rows": table.frame.height, "columns": columns, "units": table.units}


def _listed_files(manifest: Path) -> set[Path]:
    try:
        names = set(json.loads(manifest.read_bytes())["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return set()
    return {path for path in manifest.parent.iterdir() if path.name in names}


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _write_csv(frame: pl.DataFrame, path: Path, about: About) -> None:
    # A spreadsheet runs a cell that starts like a formula, even a quoted one.
    text = pl.col(pl.String).str.replace(f"^{GUARDED}", "'$1")
    needs_mark = any(c.str.contains(r"[^\x00-\x7f]").any() for c in frame.select(text))
    frame.with_columns(text).write_csv(path, include_bom=needs_mark)


def _write_parquet(frame: pl.DataFrame, path: Path, about: About) -> None:
    frame.write_parquet(path, metadata={"jaxrisk": json.dumps(about)})


def _write_json(frame: pl.DataFrame, path: Path, about: About) -> None:
    with path.open("wb") as file:
        file.write(json.dumps(about).removesuffix("}").encode() + b', "rows": ')
        frame.write_json(file)
        file.write(b"}\n")


def _write_xlsx(frame: pl.DataFrame, path: Path, about: About) -> None:
    if frame.height > _SHEET_ROWS:
        raise ValueError(f"A sheet holds {_SHEET_ROWS:,} rows, not {frame.height:,}. Use Parquet.")
    for column in frame.select(pl.col(pl.String)):
        if len(rows := (column.str.len_chars() > _CELL_CHARACTERS).arg_true()):
            raise ValueError(
                f"A workbook's cell holds {_CELL_CHARACTERS:,} characters, but {column.name} has "
                f"{len(column[rows[0]]):,} in row {rows[0] + 1:,}. Use CSV or Parquet."
            )
    facts = [
        *((key, about[key]) for key in ("format", "jaxrisk")),
        *((f"sha256 of {name}", file["sha256"]) for name, file in about["inputs"].items()),
        *((f"unit of {column}", unit) for column, unit in about["units"].items()),
    ]
    options = {"constant_memory": True, "nan_inf_to_errors": True}
    with (
        # xlsxwriter removes its working files only if it succeeds.
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
        xlsxwriter.Workbook(path, options | {"tmpdir": scratch}) as book,
    ):
        for name, header, rows in [
            ("results", frame.columns, frame.iter_rows()),
            ("about", ["fact", "value"], facts),
        ]:
            sheet = book.add_worksheet(name)
            sheet.add_write_handler(str, lambda sheet, *cell: sheet.write_string(*cell))
            sheet.set_column(0, len(header) - 1, 20)
            sheet.freeze_panes(1, 0)
            sheet.write_row(0, 0, header, book.add_format({"bold": True}))
            for number, row in enumerate(rows, start=1):
                sheet.write_row(number, 0, row)


WRITERS: dict[str, Callable[[pl.DataFrame, Path, About], None]] = {
    "csv": _write_csv,
    "parquet": _write_parquet,
    "xlsx": _write_xlsx,
    "json": _write_json,
}

"""Reading back what `jaxrisk run` wrote."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

import fastexcel
import polars as pl

from jaxrisk.io._limits import require_format
from jaxrisk.io._results.write import GUARDED, MANIFEST, RESULTS_FORMAT, TYPES
from jaxrisk.io._tables.text import read_bytes


def read_results(folder: str | PathLike[str]) -> dict[str, pl.DataFrame]:
    """Each table of a run as a polars frame, from any format, with identifiers as they were read.

    The units and the inputs' hashes are in the folder's `run.json`.

    >>> import tempfile
    >>> from jaxrisk.cli import main
    >>> folder = tempfile.mkdtemp()
    >>> main(["new", "aggregate", folder]), main(["run", f"{folder}/model.toml"])
    Wrote model.toml ...
    (0, 0)
    >>> tables = read_results(f"{folder}/results")
    >>> list(tables), round(tables["summary"]["mean"][0])
    (['summary', 'quantiles', 'sensitivities'], 1009706)
    """
    manifest = Path(folder) / MANIFEST
    content = read_bytes(manifest)
    try:
        about = json.loads(content)
        require_format(about["format"], RESULTS_FORMAT)
        listed = {Path(name): x for name, x in about["files"].items() if "columns" in x}
        return {name.stem: _table(manifest.with_name(name.name), x) for name, x in listed.items()}
    except (
        ValueError,
        KeyError,
        TypeError,
        fastexcel.FastExcelError,
        pl.exceptions.PolarsError,
    ) as error:
        raise ValueError(f"The results in {folder} cannot be read: {error}") from None


def _table(path: Path, about: dict[str, Any]) -> pl.DataFrame:
    schema = {name: TYPES[kind] for name, kind in about["columns"].items()}
    if not path.is_file():
        raise ValueError(f"{path.name} is missing")
    if path.suffix == ".csv":
        frame = pl.read_csv(path.read_bytes(), schema=schema)
        frame = frame.with_columns(pl.col(pl.String).str.replace(f"^'{GUARDED}", "$1"))
    elif path.suffix == ".json":
        frame = pl.DataFrame(json.loads(path.read_bytes())["rows"], schema)
    elif path.suffix == ".xlsx":
        kinds: Any = {name: "string" if x == pl.String else "float" for name, x in schema.items()}
        sheet = fastexcel.read_excel(path.read_bytes()).load_sheet(0, dtypes=kinds)
        frame = sheet.to_polars().cast(schema)  # pyright: ignore
    else:
        frame = pl.read_parquet(path.read_bytes()).cast(schema)  # pyright: ignore
    if frame.height != about["rows"]:
        raise ValueError(f"{path.name} has {frame.height:,} rows, not {about['rows']:,}")
    return frame

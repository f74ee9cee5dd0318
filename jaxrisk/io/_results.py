"""Reading back what `jaxrisk run` wrote."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

import polars as pl

from jaxrisk.io._text import read_bytes
from jaxrisk.io._write import FORMAT_VERSION, GUARDED, MANIFEST, TYPES


def read_results(folder: str | PathLike[str]) -> dict[str, pl.DataFrame]:
    """Each table of a run as a polars frame, from any format, with identifiers as they were read.

    The units and the inputs' hashes are in the folder's `run.json`.
    """
    manifest = Path(folder) / MANIFEST
    content = read_bytes(manifest)
    try:
        about = json.loads(content)
        if (version := about["format"]) != FORMAT_VERSION:
            raise ValueError(f"its format is {version}, and this release reads {FORMAT_VERSION}")
        listed = {Path(name): x for name, x in about["files"].items() if "columns" in x}
        return {name.stem: _table(manifest.with_name(name.name), x) for name, x in listed.items()}
    except (ValueError, KeyError, TypeError, pl.exceptions.PolarsError) as error:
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
        frame = pl.read_excel(path, schema_overrides=schema, drop_empty_cols=False)
    else:
        frame = pl.read_parquet(path.read_bytes()).cast(schema)  # pyright: ignore
    if frame.height != about["rows"]:
        raise ValueError(f"{path.name} has {frame.height:,} rows, not {about['rows']:,}")
    return frame

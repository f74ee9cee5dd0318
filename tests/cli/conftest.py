import json
from pathlib import Path

import polars as pl
import pytest

from jaxrisk import io

COLUMNS = json.loads((Path(__file__).parents[1] / "format_1/columns.json").read_bytes())
TEXT = ["id", "parameter", "stress", "reason", "file", "column", "value"]
TYPES = dict.fromkeys(TEXT, pl.String) | {"line": pl.Int64}


@pytest.fixture
def keeps_format_1():
    """Holds a run to the tables and columns of format 1. A release may add others."""

    def check(folder, run):
        found = io.read_results(folder)
        for table, columns in COLUMNS[run].items():
            expected = {name: TYPES.get(name, pl.Float64) for name in columns}
            assert dict(found[table].select(columns).schema) == expected

    return check

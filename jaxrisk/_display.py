"""Results as text, and as data frames."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import polars as pl


def text_table(columns: Mapping[str, Any]) -> str:
    """Text is set to the left, and numbers to the right."""
    spelt = []
    for name, column in columns.items():
        values = np.asarray(column)
        is_text = values.dtype.kind in "UO"
        cells = [name, *(str(x) if is_text else f"{x + 0.0:.6g}" for x in values)]
        width = max(map(len, cells))
        spelt.append([cell.ljust(width) if is_text else cell.rjust(width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*spelt, strict=True))


def data_frame(columns: Mapping[str, Any]) -> "pl.DataFrame":
    import polars as pl  # Only now, so that solving loads no table library.

    return pl.DataFrame(
        {name: x if isinstance(x, list | tuple) else np.asarray(x) for name, x in columns.items()}
    )

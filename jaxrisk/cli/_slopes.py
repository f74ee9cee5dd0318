"""The sensitivities of a few results to each number of a model file."""

import functools
import warnings
from typing import Any

import polars as pl

from jaxrisk.cli._job import Display, Picture
from jaxrisk.io.internal import Table


def table(parameters: dict[str, float], slopes: dict[str, Any], units: dict[str, str]) -> Table:
    columns = {"parameter": list(parameters), "parameter_value": list(parameters.values())}
    # A result that is infinite has no slopes, and its column is still one of numbers.
    frame = pl.DataFrame(columns | slopes).cast(dict.fromkeys(slopes, pl.Float64))
    has_nan = pl.any_horizontal(pl.col(list(slopes)).is_nan())
    if unknown := frame.filter(has_nan)["parameter"].to_list():
        note = f"A sensitivity to {', '.join(unknown)} is NaN: it does not exist or is not known."
        warnings.warn(note, stacklevel=1)
    return Table(frame, {name: f"{units[name]}, per unit of the parameter" for name in slopes})


def _changes(slopes: Table) -> pl.DataFrame:
    result = pl.exclude("parameter", "parameter_value")
    changes = slopes.frame.with_columns(result * pl.col("parameter_value") / 100)
    # Where effects cancel, show zero and not the rounding that is left.
    return changes.with_columns(result * (result.abs() > 1e-10 * result.abs().max()))


def display(slopes: Table) -> Display:
    changes = _changes(slopes)
    header = [name.replace("_", " ") for name in changes.columns]
    return Display("Change for a parameter 1% larger, to first order", header, changes.rows())


def picture(slopes: Table, result: str) -> Picture:
    from jaxrisk.plot.internal import tornado

    changes, name = _changes(slopes), result.replace("_", " ")
    columns, label = (changes["parameter"], changes[result], None), "For a parameter 1% larger"
    return Picture(f"Change in the {name}", functools.partial(tornado, *columns, label=label))

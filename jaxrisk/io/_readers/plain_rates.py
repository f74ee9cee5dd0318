"""Life tables with a column of ages, the Human Mortality Database's among them."""

import re

import numpy as np
import polars as pl

from jaxrisk.io._names import fold, quote
from jaxrisk.io._readers.rates import Choices, Rates, yearly_rates
from jaxrisk.io._tables.grid import Grid, Options
from jaxrisk.io._tables.sheet import Sheet

AGE = ("age", "x", "age x", "attained age", "exact age", "age group", "alter", "âge", "edad")
_YEAR = ("year", "calendar year")
# In order of preference, for a table that has several.
_MEASURES = {
    "q": ("qx", "q", "nqx", "1000qx", "1000q", "qx per 1000", "qx per mille", "q per mille"),
    "l": ("lx", "l", "survivors"),
    "p": ("px",),
    "force": ("mux", "mu", "μx", "μ", "force", "force of mortality", "hazard", "mx", "nmx"),
}
# Person-years, deaths, expectations and commutation columns can all fall as survivors do.
_OTHER_COLUMN = r"(?<![^\W\d_])n?[LTdeDNCE][ _]?\(?x(?![^\W\d_])"


def plain_rates(grids: list[Grid], choices: Choices, options: Options) -> Rates:
    known = [name for names in _MEASURES.values() for name in names]
    wanted = [*AGE, *_YEAR, *([choices.column] if choices.column else known)]
    sheet = Sheet(grids, wanted, options)
    if choices.table is not None:
        raise ValueError(f"{sheet.name} is no SOA file. Choose with column or sheet, not table.")
    if (age := sheet.find(*AGE)) is None:
        raise ValueError(f"{sheet.name} has no column 'age'. Its columns are {sheet.columns}.")
    if "death rates" in sheet.title.casefold() and "Methods Protocol" in sheet.title:
        choices = choices._replace(measure=choices.measure or "force")
    column = choices.column or _only_column(sheet, age, choices.measure)
    measure = choices.measure or _named_measure(sheet.label(column))
    if not choices.measure and measure in (None, "l") and _is_other(sheet.label(column)):
        raise ValueError(
            f"{sheet.name}: by its name, {quote(sheet.label(column))} holds neither rates nor "
            'survivors (lx). Set column to another, or measure="l" if it does hold survivors.'
        )
    rows = _rows_of_year(sheet, choices.year)

    label = sheet.text(age).str.normalize("NFKC").str.replace(r"^<\s*1$", "0")
    starts = label.str.replace(r"(?i)\s*(\+|and over|[-–]\s*\d+)$", "")
    ages = sheet.numbers(age, sheet.divisor(age, "Give ages in years"), starts)
    sheet.require(ages, age, rows)
    sheet.reject(rows[(ages[rows] % 1 != 0) | (ages[rows] < 0)], age, "is not a whole age")
    rows = rows[np.argsort(ages[rows], kind="stable")]
    repeated = rows[1:][np.diff(ages[rows]) == 0]
    sheet.reject(repeated, age, 'comes twice (pick rows with where, as in {"sex": "F"})')
    ends = label.str.extract(r"\d\s*[-–]\s*(\d+)$").cast(pl.Float64).to_numpy()[rows]
    # Groups are written either as 1-4, 5-9 or as 1-5, 5-10.
    to_next = ages[rows[1:]] - ends[:-1]
    apart = (to_next < 0) | (to_next > 1)
    sheet.reject(rows[:-1][apart], age, "does not end where the next group starts")

    values = _figures(sheet, column, measure, choices.unit)
    # The Human Mortality Database writes a point where it has no figure.
    filled = (sheet.text(column) != ".").fill_null(False).to_numpy()[rows]
    inside = np.maximum.accumulate(filled) & np.maximum.accumulate(filled[::-1])[::-1]
    sheet.require(values, column, rows[inside])
    measure = measure or _evident_measure(values[rows[inside]])
    sheet.reject(rows[values[rows] < 0], column, "is negative")
    if measure in ("q", "p"):
        reason = 'is no probability (for figures per 1,000, set unit="per mille")'
        sheet.reject(rows[values[rows] > 1], column, reason)
    sheet.raise_rejected()

    ages = ages[rows]
    usual_groups = ages[:3].tolist() == [0, 1, 5] and (np.diff(ages[2:]) % 5 == 0).all()
    abridged = usual_groups or fold(column) in ("nqx", "nmx")
    gaps = choices.gaps or ("abridged" if abridged else None)
    width = None
    if inside.any() and not np.isnan(ends[last := int(np.flatnonzero(inside)[-1])]):
        known = to_next[: last + 1][~np.isnan(to_next[: last + 1])]
        width = ends[last] - ages[last] + (known[-1] if known.size else 1)
        if width < 1:
            raise ValueError(f"{sheet.place(rows[last], age)}: the group ends before it starts.")
    return yearly_rates(sheet.name, ages, values[rows], measure, gaps, width)


def _figures(sheet: Sheet, column: str, measure: str | None, unit: str | None) -> np.ndarray:
    if measure == "l":
        return sheet.numbers(column)  # Only their ratios count.
    return sheet.rates(column, unit, most=10 if measure == "force" else 1)


def _is_other(label: str) -> bool:
    return re.search(_OTHER_COLUMN, label) is not None


def _only_column(sheet: Sheet, age: str, measure: str | None) -> str:
    for name, headers in _MEASURES.items():
        column = sheet.find(*headers) if measure in (None, name) else None
        if column and (measure or name != "l" or not _is_other(column)):
            return column
    return sheet.only_numeric_column(besides=[age, sheet.find(*_YEAR)])


def _named_measure(column: str) -> str | None:
    """From a header such as "qx", "male lx" or "1000mx"."""
    words = {fold(column), *map(fold, re.split(r"[\W\d_]+", column))}
    return next((m for m, names in _MEASURES.items() if words & set(map(fold, names))), None)


def _evident_measure(values: np.ndarray) -> str:
    """Survivors fall from a radix of one or more, which no table of probabilities does."""
    return "l" if len(values) > 1 and values[0] >= 1 and (np.diff(values) <= 0).all() else "q"


def _rows_of_year(sheet: Sheet, year: int | None) -> np.ndarray:
    if (column := sheet.find(*_YEAR)) is None:
        if year is not None:
            raise ValueError(f"{sheet.name} has no column 'year'. Leave year out.")
        return np.arange(len(sheet))
    # A period such as 2015-2019 goes by its first year.
    years = sheet.numbers(column, text=sheet.text(column).str.replace(r"[-–]\d{4}$", ""))
    sheet.require(years, column)
    sheet.raise_rejected()
    first, last = years.min(), years.max()
    rows = np.flatnonzero(years == (first if year is None and first == last else year))
    if not rows.size:
        raise ValueError(f"{sheet.name} has the years {first:g} to {last:g}. Set year to one.")
    return rows

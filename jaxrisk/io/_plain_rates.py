"""Life tables with a column of ages, the Human Mortality Database's among them."""

import re

import numpy as np

from jaxrisk.io._grid import Grid, Options
from jaxrisk.io._names import fold
from jaxrisk.io._numbers import UNITS, stated_unit
from jaxrisk.io._rates import Choices, Rates, yearly_rates
from jaxrisk.io._sheet import Sheet

AGE = ("age", "x", "age x", "attained age", "exact age", "age group", "alter", "âge", "edad")
_YEAR = ("year", "calendar year")
# In order of preference, for a table that has several.
_MEASURES = {
    "q": ("qx", "q", "nqx", "1000qx", "1000q", "qx per 1000", "qx per mille", "q per mille"),
    "l": ("lx", "l", "survivors"),
    "p": ("px",),
    "force": ("mux", "mu", "μx", "μ", "force", "force of mortality", "hazard", "mx", "nmx"),
}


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
    measure = choices.measure or _named_measure(column)
    rows = _rows_of_year(sheet, choices.year)

    label = sheet.text(age).str.normalize("NFKC").str.replace(r"^<\s*1$", "0")
    ages = sheet.numbers(age, text=label.str.replace(r"(?i)\s*(\+|and over|[-–]\s*\d+)$", ""))
    sheet.require(ages, age, rows)
    sheet.reject(rows[(ages[rows] % 1 != 0) | (ages[rows] < 0)], age, "is not a whole age")
    rows = rows[np.argsort(ages[rows], kind="stable")]
    repeated = rows[1:][np.diff(ages[rows]) == 0]
    sheet.reject(repeated, age, 'comes twice (pick rows with where, as in {"sex": "F"})')

    unit = choices.unit or stated_unit(sheet.find(column) or "")
    if not unit and measure != "l" and stated_unit(sheet.title) == "per mille":
        unit = "per mille"
    values = sheet.numbers(column, UNITS[unit or "fraction"])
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

    ages, last = ages[rows], re.fullmatch(r"(\d+)\s*[-–]\s*(\d+)", label[int(rows[-1])])
    usual_groups = ages[:3].tolist() == [0, 1, 5] and (np.diff(ages[2:]) % 5 == 0).all()
    abridged = usual_groups or fold(column) in ("nqx", "nmx")
    gaps = choices.gaps or ("abridged" if abridged else None)
    width = int(last[2]) - int(last[1]) + 1 if last and inside[-1] else None
    return yearly_rates(sheet.name, ages, values[rows], measure, gaps, width)


def _only_column(sheet: Sheet, age: str, measure: str | None) -> str:
    for name, headers in _MEASURES.items():
        if measure in (None, name) and (column := sheet.find(*headers)):
            return column
    return sheet.only_numeric_column(besides=[age, sheet.find(*_YEAR)])


def _named_measure(column: str) -> str | None:
    """From a header such as "qx" or "male lx"."""
    words = {fold(column), *map(fold, re.split(r"[\W_]+", column))}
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

"""Life tables with a column of ages, the Human Mortality Database's among them."""

import re

import numpy as np
import polars as pl

from jaxrisk.io._names import fold, quote
from jaxrisk.io._readers.measures import (
    SYMBOLS,
    evident_measure,
    is_other,
    stated_measure,
    warn_of_doubt,
)
from jaxrisk.io._readers.rates import (
    MEASURES,
    Choices,
    Rates,
    age_range,
    with_open_group,
    yearly_rates,
)
from jaxrisk.io._tables.account import notice, state
from jaxrisk.io._tables.grid import Grid, Options
from jaxrisk.io._tables.sheet import Sheet
from jaxrisk.io._tables.units import SCALES

AGE = ("age", "x", "age x", "attained age", "exact age", "age group", "alter", "âge", "edad")
_YEAR = ("year", "calendar year")
_OPEN = (
    r"(?i)^(?:≥|>=)\s*|\s*(?:years?|yrs|jahre|ans)?\s*(?:\+|plus"
    r"|(?:and|or|&|und|oder|et|ou|y|e|en|of|og|och)\s+"
    r"(?:over|older|above|more|up|mehr|älter|plus|más|oltre|più|ouder|derover|äldre))$"
)
_HIGHEST_FORCE = 10


def plain_rates(grids: list[Grid], choices: Choices, options: Options) -> Rates:
    known = [name for names in SYMBOLS.values() for name in names]
    wanted = [*AGE, *_YEAR, *([choices.column] if choices.column else known)]
    sheet = Sheet(grids, wanted, options)
    if choices.table is not None:
        raise ValueError(f"{sheet.name} is no SOA file. Choose with column or sheet, not table.")
    if (age := sheet.find(*AGE)) is None:
        raise ValueError(f"{sheet.name} has no column 'age'. Its columns are {sheet.columns}.")
    column = choices.column or _only_column(sheet, age, choices.measure)
    stated = choices.measure or stated_measure(sheet, column)
    rows = _rows_of_year(sheet, choices.year)

    label = sheet.text(age).str.normalize("NFKC").str.replace(r"^<\s*1$", "0")
    starts = label.str.replace(_OPEN, "").str.replace(r"\s*[-–]\s*\d+$", "")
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

    values = _figures(sheet, column, stated, choices.unit)
    # The Human Mortality Database writes a point where it has no figure.
    filled = (sheet.text(column) != ".").fill_null(False).to_numpy()[rows]
    inside = np.maximum.accumulate(filled) & np.maximum.accumulate(filled[::-1])[::-1]
    sheet.require(values, column, rows[inside])
    measure = evident_measure(stated, values[rows[inside]])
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
    rates = yearly_rates(sheet.name, ages, values[rows], measure, gaps, width)
    warn_of_doubt(sheet, column, choices, stated, measure, rates)
    content = f"{quote(sheet.label(column))} as {MEASURES[measure]}, at {age_range(ages[inside])}"
    content += f", with gaps {gaps}" * bool(gaps and (np.diff(ages) > 1).any())
    row, last_age = int(rows[-1]), ages[-1]
    is_reached = rates.ages[-1] >= last_age - 1 and (rates.q[rates.ages < last_age] < 1).all()
    if re.search(_OPEN, label[row]) and is_reached:
        force = values[row] if measure == "force" else _central_rate(sheet, column, choices, row)
        if not force > 0 and rates.ages[-1] == last_age and 0 < rates.q[-1] < 1:
            force = -np.log1p(-rates.q[-1])  # The group's q is for one year.
        if force > 0:
            rates = with_open_group(rates, last_age, force)
            content += f", and a force of {force:.6g} from age {last_age:g} on"
        else:
            outcome = "all die on reaching it" if rates.q[-1] == 1 else "the table ends there"
            notice(
                f"{sheet.place(row, age)}: the open group {quote(label[row])} has no central rate, "
                f"so {outcome}. To follow its lives, add a column mx or ex."
            )
    state(sheet.account(content))
    return rates


def _central_rate(sheet: Sheet, column: str, choices: Choices, row: int) -> float:
    """Of an open group, from the column mx or ex that goes with `column`. NaN if there is none."""
    label = sheet.label(column)
    for symbol in ["mx", "nmx", "ex"]:
        beside = re.sub(r"(?i)(?<![^\W\d_])n?[qlp][ _]?(?:\(x\)|x)?(?![^\W\d_])", symbol, label)
        if other := sheet.find(*[beside] * (beside != label), symbol):
            with np.errstate(divide="ignore"):
                if symbol == "ex":
                    force = 1 / sheet.numbers(other)[row]
                else:
                    divisor = sheet.rate_divisor(other, None) or SCALES[choices.unit or "fraction"]
                    force = sheet.numbers(other, divisor)[row]
            if 0 < force <= _HIGHEST_FORCE:
                return force
    return np.nan


def _figures(sheet: Sheet, column: str, measure: str | None, unit: str | None) -> np.ndarray:
    if measure == "l":
        return sheet.numbers(column)  # Only their ratios count.
    return sheet.rates(column, unit, most=_HIGHEST_FORCE if measure == "force" else 1)


def _only_column(sheet: Sheet, age: str, measure: str | None) -> str:
    for name, headers in SYMBOLS.items():
        column = sheet.find(*headers) if measure in (None, name) else None
        if column and (measure or name != "l" or not is_other(column)):
            return column
    return sheet.only_numeric_column(besides=[age, sheet.find(*_YEAR)])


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

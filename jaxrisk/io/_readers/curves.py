"""Interest curves: EIOPA's layout, and any table of maturity and rate."""

from os import PathLike
from pathlib import Path
from typing import Any, Literal, Unpack

import numpy as np
import polars as pl

from jaxrisk import life
from jaxrisk.io._names import fold, one_of
from jaxrisk.io._tables.grid import Options
from jaxrisk.io._tables.sheet import Sheet
from jaxrisk.io._tables.units import PERIODS, SCALES, Scale, stated_period

_MATURITY = ("maturity", "term", "tenor", "duration", "years", "year", "t", "months", "country")
_RATE = ("rate", "spot", "spot rate", "zero rate", "yield", "forward", "forward rate")
_TENOR = r"(?i)\s*(d|days?|w|wk|weeks?|m|mo|months?|y|yrs?|years?)$"
_PER_YEAR = {name[0]: count for name, count in PERIODS.items()}
# EIOPA's workbook has these between the countries' names and their rates.
_EIOPA_PARAMETERS = r"(?i)^(coupon_?freq|llp|convergence|ufr|alpha|cra|va)$"
_HIGHEST_FRACTION = 0.5  # A bare rate above this may well be a percentage.


def read_curve(
    path: str | PathLike[str],
    *,
    column: str | None = None,
    maturity: str | None = None,
    unit: Scale | None = None,
    rates: Literal["spot", "forward"] | None = None,
    compounding: Literal["annual", "continuous"] = "annual",
    extrapolation: Literal["flat_forward", "flat_spot"] | None = None,
    **options: Unpack[Options],
) -> life.SpotCurve | life.ForwardCurve:
    """A curve from a table with a row for each maturity, such as EIOPA's.

    `column` names the rates and `maturity` the maturities, where the table leaves a choice. The
    rates are spot rates unless `rates` or their header says "forward". A maturity is in years,
    in the unit of its header, or a tenor such as 6M. Without `extrapolation` a policy may not
    outlast the curve.

    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "curve.csv")
    >>> _ = path.write_text("Tenor,Rate\\n6M,2.5%\\n10Y,3%\\n")
    >>> curve = read_curve(path, extrapolation="flat_forward")
    >>> curve.maturities.tolist(), curve.annual.tolist()
    ([0.5, 10.0], [0.025, 0.03])
    """
    one_of("rates", rates, ["spot", "forward"])
    one_of("compounding", compounding, ["annual", "continuous"])
    years, values, header = _points(Path(path), column, maturity, unit, options)
    forward = rates == "forward" if rates else "forward" in fold(header)
    if years[0] == 0:
        if forward or len(years) == 1:
            raise ValueError(f"{path} has the maturity 0. List each rate at the end of its period.")
        years, values = years[1:], values[1:]  # A spot rate over no time discounts nothing.
    curve = life.ForwardCurve if forward else life.SpotCurve
    quoted: dict[str, Any] = {
        "maturities": years,
        "annual" if compounding == "annual" else "force": values,
    }
    return curve(**quoted, extrapolation=extrapolation)


def _points(
    path: Path, column: str | None, maturity: str | None, unit: str | None, options: Options
) -> tuple[np.ndarray, np.ndarray, str]:
    """Maturities in years, their rates as fractions, and the rates' header."""
    one_of("unit", unit, SCALES)
    wanted = [*([maturity] if maturity else _MATURITY), *([column] if column else _RATE)]
    sheet = Sheet.read(path, wanted, options)
    named = maturity or sheet.find(*_MATURITY)
    maturity = named or sheet.label_first_column("maturity")
    column = column or sheet.only_numeric_column(besides=[sheet.find(maturity)])
    tenors, cells = sheet.text(maturity), sheet.text(column)
    if sheet.find(maturity) == sheet.find(column):
        raise ValueError(f"{sheet.name}: set maturity to the column that holds the maturities.")
    parameters = tenors.str.contains(_EIOPA_PARAMETERS).arg_true()
    rows = np.arange(parameters[-1] + 1 if len(parameters) else 0, len(sheet))

    period = stated_period(sheet.label(maturity), is_time=True)
    letters = tenors.str.extract(_TENOR).str.head(1).str.to_lowercase()
    if period.doubt and letters.gather(rows).has_nulls():
        remedy = (
            'Write it as in "Maturity (months)" or "Maturity (years)", or give tenors such as 6M'
        )
        raise sheet.unclear_unit(maturity, remedy, period.doubt)
    per_year = letters.replace_strict(_PER_YEAR, return_dtype=pl.Float64)
    years = sheet.numbers(maturity, text=tenors.str.replace(_TENOR, ""))
    years = years / per_year.fill_null(period.divisor or 1.0).to_numpy()
    sheet.require(years, maturity, rows)
    sheet.reject((years < 0) | (years > 1000), maturity, "is not a maturity of 0 to 1,000 years")
    if not named:
        reason = "does not rise like a maturity (set maturity to the right column)"
        sheet.reject(rows[1:][np.diff(years[rows]) < 0], maturity, reason)
    rows = rows[np.argsort(years[rows], kind="stable")]
    sheet.reject(rows[1:][np.diff(years[rows]) == 0], maturity, "comes twice")

    divisor = sheet.rate_divisor(column, unit)
    rates = sheet.numbers(column, divisor or 1.0)
    # Of several curves side by side, some may end early.
    filled = np.flatnonzero(cells.is_not_null().to_numpy()[rows])
    if filled.size and len(sheet.columns) > 2:
        rows = rows[: filled[-1] + 1]
    sheet.require(rates, column, rows)
    if divisor is None:
        signed = cells.str.contains("[%‰]").fill_null(False).to_numpy()[rows]
        in_doubt = signed.any() or any(sheet.title_scale())
        large = np.abs(rates[rows]) > (0 if in_doubt else _HIGHEST_FRACTION)
        reason = 'may be a percentage (set unit="percent" or unit="fraction")'
        sheet.reject(rows[large & ~signed], column, reason)
    sheet.raise_rejected()
    return years[rows], rates[rows], sheet.label(column)

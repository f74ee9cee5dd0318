"""Interest curves: EIOPA's layout, and any table of maturity and rate."""

from os import PathLike
from pathlib import Path
from typing import Any, Literal, Unpack

import numpy as np
import polars as pl

from jaxrisk import life
from jaxrisk.io._names import one_of, quote
from jaxrisk.io._readers.headers import CURVE, read_header
from jaxrisk.io._tables.account import notice, state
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
_HIGHEST_USUAL = 0.12  # A curve of bare rates that is mostly above this gets a warning.


class _Default(str):
    """Equal to a setting's default, and told from the same word given on purpose."""


_UNSET: Any = _Default("annual")


def read_curve(
    path: str | PathLike[str],
    *,
    column: str | None = None,
    maturity: str | None = None,
    unit: Scale | None = None,
    rates: Literal["spot", "forward"] | None = None,
    compounding: Literal["annual", "continuous"] = _UNSET,
    extrapolation: Literal["flat_forward", "flat_spot"] | None = None,
    **options: Unpack[Options],
) -> life.SpotCurve | life.ForwardCurve:
    """A curve from a table with a row for each maturity, such as EIOPA's.

    `column` names the rates and `maturity` the maturities, where the table leaves a choice. The
    rates are annual spot rates unless `rates`, `compounding` or their header says otherwise. A
    maturity is in years, in the unit of its header, or a tenor such as 6M. Without `extrapolation`
    a policy may not outlast the curve.

    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "curve.csv")
    >>> _ = path.write_text("Tenor,Rate\\n6M,2.5%\\n10Y,3%\\n")
    >>> curve = read_curve(path, extrapolation="flat_forward")
    >>> curve.maturities.tolist(), curve.annual.tolist()
    ([0.5, 10.0], [0.025, 0.03])
    """
    one_of("rates", rates, ["spot", "forward"])
    one_of("compounding", compounding, ["annual", "continuous"])
    one_of("unit", unit, SCALES)
    wanted = [*([maturity] if maturity else _MATURITY), *([column] if column else _RATE)]
    sheet = Sheet.read(Path(path), wanted, options)
    named = maturity or sheet.find(*_MATURITY)
    maturity = named or sheet.label_first_column("maturity")
    column = column or sheet.only_numeric_column(besides=[sheet.find(maturity)])
    kind, compounded = _stated(sheet, column, rates, None if compounding is _UNSET else compounding)
    years, values = _points(sheet, column, maturity, bool(named), unit)
    forward, times = (
        kind == "forward",
        int(compounded) if compounded and compounded.isdigit() else 1,
    )
    how = {"continuous": "continuously", "annual": "annually"}.get(
        compounded or "annual", f"{times} times a year"
    )
    content = f"{'forward' if forward else 'spot'} rates, compounded {how}"
    unset = {"rates": kind, "compounding": compounded, "unit": sheet.has_unit(column, unit)}
    _warn_of_doubt(sheet, column, maturity, values, content, [x for x in unset if not unset[x]])
    span = f"from {values[0]:.4%} at {years[0]:.4g} to {values[-1]:.4%} at {years[-1]:.4g} years"
    state(sheet.account(f"{quote(sheet.label(column))} as {content}, {span}"))
    if times > 1:
        values = (1 + values / times) ** times - 1
    if years[0] == 0:
        if forward or len(years) == 1:
            raise ValueError(f"{path} has the maturity 0. List each rate at the end of its period.")
        years, values = years[1:], values[1:]  # A spot rate over no time discounts nothing.
    curve = life.ForwardCurve if forward else life.SpotCurve
    quoted: dict[str, Any] = {
        "maturities": years,
        "force" if compounded == "continuous" else "annual": values,
    }
    return curve(**quoted, extrapolation=extrapolation)


def _stated(
    sheet: Sheet, column: str, rates: str | None, compounding: str | None
) -> tuple[str | None, str | None]:
    """Spot or forward, and how often they are compounded, by the settings or else the header."""
    label = sheet.label(column)
    said = read_header(label, CURVE).meanings
    kind = rates or next((x for x in said if x in ("forward", "spot")), None)
    if not rates and ("other" in said or ("par" in said and not kind)):
        held = "prices or discount factors" if "other" in said else "par or swap rates"
        raise ValueError(
            f"{sheet.name}: by its name, {quote(label)} holds {held}. Give spot or forward rates, "
            'or set rates="spot" or rates="forward" if that is what it holds.'
        )
    often = (x for x in said if x in ("continuous", "annual") or x.isdigit())
    return kind, compounding or next(often, None)


def _warn_of_doubt(
    sheet: Sheet, column: str, maturity: str, values: np.ndarray, content: str, unset: list[str]
) -> None:
    """Where something was assumed, and the words or the figures speak against it."""
    label, causes = sheet.label(column), []
    is_eiopa = sheet.label(maturity).casefold() == "country" or (
        sheet.text(maturity).str.contains(_EIOPA_PARAMETERS).any()
    )
    if unset and not is_eiopa and (unknown := read_header(label, CURVE).unknown):
        causes.append(f"{quote(' '.join(unknown))} is not understood")
    titled = set(read_header(sheet.title, CURVE).meanings)
    if ("rates" in unset and titled & {"forward", "par"} and "spot" not in titled) or (
        "compounding" in unset and titled & {"continuous", "2", "4", "12"}
    ):
        causes.append(f"the title is {quote(sheet.title)}")
    if "unit" in unset and (usual := np.median(np.abs(values))) > _HIGHEST_USUAL:
        causes.append(f"that makes the rates about {usual:.0%}")
    if causes:
        notice(
            f"{sheet.name}: {quote(label)} is read as {content}"
            f"{', in fractions' * ('unit' in unset)}, but {' and '.join(causes)}. "
            f"Set {' and '.join(unset)} to confirm or change that."
        )


def _points(
    sheet: Sheet, column: str, maturity: str, named: bool, unit: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Maturities in years, and their rates as fractions."""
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
    if filled.size and len(sheet.columns) > 2 and filled[-1] + 1 < len(rows):
        end = years[rows[filled[-1]]]
        notice(f"{sheet.name}: {quote(sheet.label(column))} has no rate after {end:g} years.")
        rows = rows[: filled[-1] + 1]
    sheet.require(rates, column, rows)
    if divisor is None:
        signed = cells.str.contains("[%‰]").fill_null(False).to_numpy()[rows]
        in_doubt = signed.any() or any(sheet.title_scale())
        large = np.abs(rates[rows]) > (0 if in_doubt else _HIGHEST_FRACTION)
        reason = 'may be a percentage (set unit="percent" or unit="fraction")'
        sheet.reject(rows[large & ~signed], column, reason)
    sheet.raise_rejected()
    return years[rows], rates[rows]

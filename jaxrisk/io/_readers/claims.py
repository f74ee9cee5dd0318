"""Files of claims: their sizes, and how often they came."""

import datetime
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Unpack

import numpy as np

from jaxrisk import distributions as dist
from jaxrisk.io._limits import require_within
from jaxrisk.io._names import quote
from jaxrisk.io._tables.account import notice
from jaxrisk.io._tables.dates import DAY, last_day, years_between
from jaxrisk.io._tables.grid import Options
from jaxrisk.io._tables.sheet import Sheet

_NOT_AMOUNTS = ("year", "date", "id")
_LONGEST_LULL = 5  # Years without a claim, beyond which a date on the far side may be a slip.
_LATEST_YEAR = 2200


def read_claims(
    path: str | PathLike[str],
    *,
    column: str | None = None,
    count: str | None = None,
    signed: bool = False,
    **options: Unpack[Options],
) -> dist.Empirical:
    """The empirical law of the amounts in one column of a CSV, xlsx or Parquet file.

    `column` may be left out if only one holds amounts. `count` names a column that says how many
    claims a row stands for. A negative amount is an error unless `signed`.

    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "claims.csv")
    >>> _ = path.write_text("Town;Loss\\nBergen;1.250,50\\nOslo;749,50\\n")
    >>> float(read_claims(path, column="loss").mean())
    1000.0
    """
    sheet, sample = claim_sizes(Path(path), column=column, count=count, signed=signed, **options)
    sheet.raise_rejected()
    return dist.Empirical(sample)


def read_claim_rate(
    path: str | PathLike[str],
    *,
    column: str,
    count: str | None = None,
    start: datetime.date | None = None,
    stop: datetime.date | None = None,
    **options: Unpack[Options],
) -> float:
    """Claims a year, from a column of dates or of calendar years.

    Claims were observed from `start` to `stop`, both days included. The default is the whole
    months from the first claim to the last, or the whole years if only years are given.

    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "claims.csv")
    >>> _ = path.write_text("date\\n2021-01-09\\n2021-07-30\\n2022-12-24\\n")
    >>> read_claim_rate(path, column="date")
    1.5
    """
    sheet, rate, _ = claim_rate(
        Path(path), column=column, count=count, start=start, stop=stop, **options
    )
    sheet.raise_rejected()
    return rate


def claim_sizes(
    path: Path,
    *,
    column: str | None = None,
    count: str | None = None,
    signed: bool = False,
    **options: Unpack[Options],
) -> tuple[Sheet, np.ndarray]:
    """The amounts of the good rows. The sheet knows the others."""
    sheet = Sheet.read(path, _given([column, count]), options, records=True)
    others = [sheet.find(name) for name in _given([count, *_NOT_AMOUNTS])]
    column = column or sheet.only_numeric_column(besides=others)
    amounts = sheet.numbers(column)
    sheet.require(amounts, column)
    if not signed:
        sheet.reject(amounts < 0, column, "is negative (set signed to allow that)")
    counts = _counts(sheet, count)
    counts = np.where(sheet.accepted(), counts, 0)
    if not counts.any():
        sheet.raise_rejected()
        raise ValueError(f"{sheet.name} has no claims.")
    require_within("rows", counts.sum(), sheet.name)
    return sheet, np.repeat(amounts, counts.astype(int))


def claim_rate(
    path: Path,
    *,
    column: str,
    count: str | None = None,
    start: datetime.date | None = None,
    stop: datetime.date | None = None,
    **options: Unpack[Options],
) -> tuple[Sheet, float, np.ndarray]:
    """The yearly rate of the good rows, and the first and last day of observation."""
    sheet = Sheet.read(path, _given([column, count]), options, records=True)
    counts, period = _counts(sheet, count), _period(sheet, column, start, stop)
    years = years_between(period[:1], period[1:] + DAY)[0]
    return sheet, float(counts[sheet.accepted()].sum() / years), period


def _given(names: Sequence[str | None]) -> list[str]:
    return [name for name in names if name is not None]


def _counts(sheet: Sheet, column: str | None) -> np.ndarray:
    if column is None:
        return np.ones(len(sheet))
    counts = sheet.numbers(column)
    sheet.require(counts, column)
    sheet.reject((counts < 0) | (counts % 1 != 0), column, "is not a count")
    return counts


def _warn_of_stray_dates(
    sheet: Sheet, column: str, days: np.ndarray, sets_start: bool, sets_stop: bool
) -> None:
    """A slip or a placeholder, such as 9999-12-31, stretches the period and dilutes the rate."""
    rows = np.flatnonzero(sheet.accepted())
    rows = rows[np.argsort(days[rows], kind="stable")]
    years = 1970 + days[rows].astype(float) / 365.25
    lulls = np.diff(years, prepend=years[0])
    at = int(lulls.argmax())
    is_early = 2 * at < len(rows) and years[at] < _LATEST_YEAR
    # Among few claims long lulls are usual, so it must also be far above the others.
    is_lull = lulls[at] > max(_LONGEST_LULL, 20 * (lulls.sum() - lulls[at]) / len(rows))
    if (is_lull and (len(rows) > 2 or lulls[at] > 50)) or years[-1] > _LATEST_YEAR:
        row = int(rows[at - 1 if is_early else at if is_lull else -1])
        if sets_start if is_early else sets_stop:
            notice(
                f"{sheet.place(row, column)}: {quote(sheet.text(column)[row])} is far from other "
                f"dates, so the claim rate is taken over {years[-1] - years[0]:,.0f} years. "
                "Correct the date, or set start and stop."
            )


def _period(
    sheet: Sheet, column: str, start: datetime.date | None, stop: datetime.date | None
) -> np.ndarray:
    if sheet.text(column).str.contains(r"^\d{4}([.,]0+)?$").mean() > 0.5:  # pyright: ignore
        years = sheet.numbers(column)
        sheet.require(years, column)
        sheet.reject(~np.isin(years, np.arange(1000, 3000)), column, "is not a year")
        spans = (np.nan_to_num(years).clip(0, 3000) - 1970).astype(int).astype("datetime64[Y]")
        earliest, latest = spans.astype("datetime64[D]"), last_day(spans)
    else:
        earliest = latest = sheet.dates(column)
        sheet.require(earliest, column)
        spans = earliest.astype("datetime64[M]")
    if start is not None:
        sheet.reject(latest < np.datetime64(start), column, f"is before the start, {start}")
    if stop is not None:
        sheet.reject(earliest > np.datetime64(stop), column, f"is after the stop, {stop}")
    if not (spans := spans[sheet.accepted()]).size:
        sheet.raise_rejected()
    _warn_of_stray_dates(sheet, column, earliest, start is None, stop is None)
    last = last_day(spans).max()
    return np.array([start or spans.min().astype("datetime64[D]"), stop or last], "datetime64[D]")

"""Dates as people write them, and the years between two of them."""

import datetime
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

DAY = np.timedelta64(1, "D")
ORDERS = ("day first", "month first")
TIME_OF_DAY = (
    r"(?i)(T|,?\s+)\d{1,2}:\d\d(:\d\d([.,]\d+)?)?\s*([ap]m)?\s*(Z|UTC|[-+]\d\d:?(\d\d)?)?$"
)

_MONTHS = "january february march april may june july august september october november december"
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30)

Reading = datetime.date | None


def read_date(text: str) -> tuple[Reading, Reading]:
    """The date if days come before months, and the date if they come after."""
    text = unicodedata.normalize("NFKC", text).casefold()
    if re.fullmatch(r"\d{5}(\.\d+)?", text):
        serial = _SPREADSHEET_EPOCH + datetime.timedelta(days=int(text[:5]))
        return serial, serial
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        return _certain(*compact.groups())
    parts = re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    if len(parts) != 3:
        return None, None
    if words := [part for part in parts if not part.isdecimal()]:
        months = [n for n, name in enumerate(_MONTHS.split(), 1) if name.startswith(words[0])]
        numbers = sorted((part for part in parts if part.isdecimal()), key=len)
        if len(words) > 1 or len(months) != 1:
            return None, None
        return _certain(numbers[1], str(months[0]), numbers[0])
    first, second, third = parts
    if len(first) == 4:
        return _certain(first, second, third)
    day_first, month_first = _date(third, second, first), _date(third, first, second)
    # Dotted dates are day first wherever they are in use.
    return day_first, (day_first if "." in text and day_first else month_first)


def read_formatted(text: str, pattern: str) -> Reading:
    try:
        return datetime.datetime.strptime(text, pattern).date()
    except ValueError:
        return None


def evident_order(readings: Iterable[tuple[Reading, Reading]]) -> str | None:
    """The order that some dates prove, as 25/03/2020 does, if none proves the other."""
    proofs = {ORDERS[day is None] for day, month in readings if (day is None) != (month is None)}
    return proofs.pop() if len(proofs) == 1 else None


def last_day(spans: np.ndarray) -> np.ndarray:
    """The last day of each month or year."""
    unit, _ = np.datetime_data(spans.dtype)
    return (spans + np.ones((), f"timedelta64[{unit}]")).astype("datetime64[D]") - DAY


def contract_years(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Years on a contract's clock: a month is a twelfth, and a day a 31st of a month.

    Instalments, waiting periods and terms fall on twelfths, so months must be equal. With days
    equal too, spans add up: the age at issue plus the time since is whole on a birthday. A short
    month's last day stands for the days that it lacks, so 31 January to 30 April is a quarter.
    """
    first, last = start.astype("datetime64[M]"), end.astype("datetime64[M]")
    days = ((end - last) - (start - first)) / DAY
    days = np.where(end == last_day(last), np.maximum(days, 0), days)
    return ((last - first).astype(int) + days / 31) / 12


def years_between(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Years of exposure: whole anniversaries, and the share of the days until the next one."""
    month = start.astype("datetime64[M]")

    def anniversary(years: np.ndarray) -> np.ndarray:
        first = month + years * np.timedelta64(12, "M")
        return np.minimum(first.astype("datetime64[D]") + (start - month), last_day(first))

    years = (end.astype("datetime64[Y]") - start.astype("datetime64[Y]")).astype(int)
    years = years - (anniversary(years) > end)
    last = anniversary(years)
    return years + (end - last) / (anniversary(years + 1) - last)


def _certain(year: str, month: str, day: str) -> tuple[Reading, Reading]:
    return _date(year, month, day), _date(year, month, day)


def _date(year: str, month: str, day: str) -> Reading:
    try:
        return datetime.date(int(year), int(month), int(day)) if len(year) == 4 else None
    except (ValueError, OverflowError):
        return None

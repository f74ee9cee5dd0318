"""Numbers as people write them: 1,250.50, 1.250,50, 1 250, (3), 3.5%, €40, 300,50 kr."""

from typing import NamedTuple

import polars as pl

from jaxrisk.io._tables.units import SCALES

_CODES = (
    "EUR|USD|GBP|CHF|DKK|SEK|NOK|ISK|PLN|CZK|HUF|RON|BGN|HRK|RSD|TRY|UAH|RUB|JPY|CNY|HKD|SGD|INR"
    "|KRW|AUD|NZD|CAD|MXN|BRL|ZAR|ILS|AED|DEM"
)
# Not just any letters: TEUR and mkr are multiples, and P17 is no amount.
CURRENCY = rf"(?:\b[A-Z]{{1,2}})?\$|\p{{Sc}}|(?i:{_CODES}|euros?|d?kr\.?|s?fr\.?|zł|kč|lei)|Ft"
_SYNONYMS = {"€": "eur", "euro": "eur", "euros": "eur", "£": "gbp", "us$": "usd", "zł": "pln"}


class Readings(NamedTuple):
    """A column read with each decimal mark, null where a cell cannot be read that way."""

    point: pl.Series
    comma: pl.Series

    def votes(self) -> tuple[int, int]:
        """How many cells can be read only with a point, and how many only with a comma."""
        point, comma = self.point.is_not_null(), self.comma.is_not_null()
        return int((point & ~comma).sum()), int((comma & ~point).sum())

    def doubtful(self) -> pl.Series:
        """The cells, such as 1,250, whose value depends on the mark."""
        return (self.point != self.comma).fill_null(False)


def read_numbers(text: pl.Series, divisor: float = 1.0) -> Readings:
    """`divisor` is the column's unit. It applies to cells with no % or ‰ of their own."""
    text = text.str.normalize("NFKC").str.replace_all("[−–]", "-")
    if len(currencies(text)) == 1:
        text = text.str.replace(rf"^([-+(]?)\s*(?:{CURRENCY})\s*|\s*(?:{CURRENCY})([-)]?)$", "$1$2")
    text = text.str.replace(r"(\d[.,])--?$", "${1}0")  # 300,- is a round sum, and not negative.
    text = text.str.replace(r"^\((.*)\)$", "-$1").str.replace(r"^(.*\d)-$", "-$1")
    divisors = pl.select(
        pl.when(text.str.ends_with("%"))
        .then(SCALES["percent"])
        .when(text.str.ends_with("‰"))
        .then(SCALES["per mille"])
        .otherwise(divisor)
    ).to_series()
    text = text.str.replace(r"\s*[%‰]$", "")
    return Readings(_read(text, ".", ",") / divisors, _read(text, ",", ".") / divisors)


def currencies(text: pl.Series) -> list[str]:
    """Those that stand before or after the figures."""
    pattern = rf"^[-+(]?\s*({CURRENCY})\s*[-+(]?[\d.,]|[\d.,)-]\s*({CURRENCY})[-)]?$"
    found = text.filter(text.str.contains(CURRENCY)).str.extract_groups(pattern).struct.unnest()
    names = {name.lower().rstrip(".") for column in found for name in column.drop_nulls().unique()}
    return sorted({_SYNONYMS.get(name) or name for name in names})


def _read(text: pl.Series, mark: str, group: str) -> pl.Series:
    gap = f"[{group} '’]"
    whole = (
        rf"[0-9]+|[1-9][0-9]{{0,2}}({gap}[0-9]{{3}})+|[1-9][0-9]?({gap}[0-9]{{2}})+{gap}[0-9]{{3}}"
    )
    valid = text.str.contains(rf"^[-+]?({whole})?([{mark}][0-9]*)?([eE][-+]?[0-9]+)?$")
    plain = text.str.replace_all(gap, "").str.replace(mark, ".", literal=True)
    value = plain.cast(pl.Float64, strict=False)
    return pl.select(pl.when(valid & value.is_finite()).then(value)).to_series()

"""Numbers as people write them: 1,250.50, 1.250,50, 1 250, (3), 3.5%, €40."""

from typing import NamedTuple

import polars as pl

from jaxrisk.io._tables.units import SCALES

_CURRENCY = r"\p{Sc}"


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
    if text.str.extract(f"({_CURRENCY})").drop_nulls().n_unique() == 1:
        text = text.str.replace(rf"\s*{_CURRENCY}\s*", "")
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


def _read(text: pl.Series, mark: str, group: str) -> pl.Series:
    gap = f"[{group} '’]"
    whole = (
        rf"[0-9]+|[1-9][0-9]{{0,2}}({gap}[0-9]{{3}})+|[1-9][0-9]?({gap}[0-9]{{2}})+{gap}[0-9]{{3}}"
    )
    valid = text.str.contains(rf"^[-+]?({whole})?([{mark}][0-9]*)?([eE][-+]?[0-9]+)?$")
    plain = text.str.replace_all(gap, "").str.replace(mark, ".", literal=True)
    value = plain.cast(pl.Float64, strict=False)
    return pl.select(pl.when(valid & value.is_finite()).then(value)).to_series()

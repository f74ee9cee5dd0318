"""Where the notes under a table begin."""

import re

import polars as pl

from jaxrisk.io._tables.numbers import read_numbers

_MOST = 100
# As in "* Provisional", "1) Estimated", "(a) Revised" and "Source: ...".
_MARK = r"^(?:[*†‡©¹²³]|[(\[]?\w[)\]]\s|[^\W\d]+(?: [^\W\d]+)? ?:(?:\s|$))"
_WORD = r"[^\W\d_]{2,}"
_YEAR = r"^(?:19|20)\d\d\.?$"


def first_footnote(cells: pl.DataFrame, lines: pl.Series, separator: str | None) -> int:
    """The position of the first row of the closing prose, or else the number of rows.

    A row with a figure is data, and so is a name that merely lacks its figures.
    """
    first = cells.height
    for position in range(cells.height - 1, max(cells.height - _MOST, 0), -1):
        row = cells.row(position)
        column = next(number for number, cell in enumerate(row) if cell)
        lead, *rest = [cell for cell in row if cell]
        above = cells[:, column].head(min(position, _MOST)).drop_nulls()
        is_apart = lines[position] > lines[position - 1] + 1 and (
            position < 2 or lines[1] == lines[0] + 1
        )
        if separator == " " and (re.search(_MARK, lead) or not any(map(_is_figure, rest))):
            lead, rest = " ".join([lead, *rest]), []
        is_marked = bool(re.search(_MARK, lead)) and _share(above, _MARK) < 0.5
        # A comma may part a source from its year.
        figures = [x for x in rest if _is_figure(x) and not (is_marked and re.search(_YEAR, x))]
        if figures or not re.search(_WORD, " ".join([lead, *rest])) or _is_key(lead, is_marked):
            break
        words = len(re.findall(_WORD, lead))
        among_names = _share(above, _WORD) >= 0.5
        is_prose = words >= (5 if among_names else 4 if cells.width == 1 or rest else 3)
        if is_marked or is_prose or (is_apart and words >= 1 + among_names):
            first = position
    return first


def _is_figure(cell: str) -> bool:
    if not re.search(r"\d", cell):
        return False
    return not re.search(_WORD, cell) or any(x.count() for x in read_numbers(pl.Series([cell])))


def _is_key(lead: str, is_marked: bool) -> bool:
    """An age, a date or an identifier, rather than words."""
    return not is_marked and bool(re.search(r"\d", lead)) and len(re.findall(_WORD, lead)) < 2


def _share(cells: pl.Series, pattern: str) -> float:
    return sum(bool(re.search(pattern, cell)) for cell in cells) / max(len(cells), 1)

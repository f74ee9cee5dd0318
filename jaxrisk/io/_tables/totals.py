"""Rows that sum up other rows, in a list of claims, policies or exposures.

Such a row holds the sum or the mean of a run of rows above it, and is labelled unlike them. Neither
is enough alone: a real claim may equal a sum, and a real label may be odd.
"""

import enum
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxrisk.io._tables.numbers import CURRENCY, read_numbers

_WORDS = r"totals?|sum|summe|gesamt|totaal|totale|i alt"
LABEL = rf"(?i)^((grand|sub)[ -]?)?({_WORDS}):?$"  # Says so whatever the figures are.
_IN_LABEL = rf"(?i)\b(sub)?({_WORDS})\b|gesamt|summe\b"
_SAMPLE = 200
_CLOSING = 3  # So many last rows are looked at whatever their labels.
_NO_CHANCE = 5  # A figure is not the sum of so many others by chance.
_LEVELS = 30  # A run starts at the top, or after one of so many totals before it.


class _Label(enum.IntEnum):
    """How far a row's labels set it apart."""

    ALIKE = 0
    SILENT = 1  # It has none.
    NEW = 2  # A name that no other row has, among names.
    LACKING = 3  # An empty cell, beside labels like the others.
    UNLIKE = 4
    SAYS_SO = 5


class Totals(NamedTuple):
    """Positions of rows."""

    certain: list[int]
    doubtful: list[int]  # The sum of the rows above, with no label to tell either way.


class _Match(NamedTuple):
    rows: int
    is_sum: bool
    columns: set[str]  # Those that hold a sum or a mean.
    others: int  # How many of the row's figures are neither.


def find_totals(cells: pl.DataFrame) -> Totals:
    if cells.height < 2:
        return Totals([], [])
    table = _Table(cells)
    rows = table.candidates()
    while True:
        found, doubtful = table.match(rows)
        # Totals are marked alike. If most rows so marked add up to nothing, it marks no total.
        sizes = Counter(table.kinds[rows].tolist())
        groups = defaultdict(list)
        for row in found:
            groups[table.kinds[row]].append(row)
        chance = [
            row
            for kind, group in groups.items()
            for row in group
            if not table.says_so[row]
            and not (found[row].is_sum and found[row].rows >= _NO_CHANCE)
            and (
                max(found[x].rows for x in group) < 2
                or (table.is_odd[row] and 2 * len(group) <= sizes[kind])
            )
        ]
        # A mean stands at the end, or next to another total.
        chance += [
            row
            for row, match in found.items()
            if not (match.is_sum or row + 1 == cells.height or {row - 1, row + 1} & found.keys())
        ]
        if not chance:
            return Totals(sorted(found), doubtful)
        rows = np.setdiff1d(rows, chance)


class _Table:
    def __init__(self, cells: pl.DataFrame) -> None:
        self.cells = cells = cells.select(column.name for column in cells if column.count())
        self.numeric = [column.name for column in cells if _is_numeric(column)]
        shapes = pl.DataFrame(_shapes(column, column.name in self.numeric) for column in cells)
        self.usual = {column.name: _usual(column) for column in shapes}
        odd = shapes.select(
            pl.when(pl.col(name) != usual).then(name).alias(name)
            if usual is not None
            else pl.when(pl.col(name) == "").then(name).alias(name)
            for name, usual in self.usual.items()
        )
        worded = pl.any_horizontal(pl.all().str.contains(_IN_LABEL).fill_null(False))
        self.shapes, self.says_so = shapes, cells.select(worded).to_series().to_numpy()
        if 2 * self.says_so.sum() > cells.height + 1:  # As "Total loss" may be a kind of claim.
            self.says_so = np.zeros(cells.height, bool)
        self.is_odd = odd.select(pl.any_horizontal(pl.all().is_not_null())).to_series().to_numpy()
        self.kinds = odd.hash_rows().to_numpy()
        self._figures: dict[str, np.ndarray] = {}

    def candidates(self) -> np.ndarray:
        marked = self.is_odd | self.says_so
        if marked.any() or self.cells.height <= _SAMPLE or self._ends_high():
            marked[-_CLOSING:] = True
        return np.flatnonzero(marked)

    def match(self, rows: np.ndarray) -> tuple[dict[int, _Match], list[int]]:
        """Those of `rows` that are totals, and those that may be."""
        found: dict[int, _Match] = {}
        doubtful, misses, height = [], Counter(), self.cells.height
        if not rows.size or not self.numeric:
            return found, doubtful
        values = self._values()
        # Sums of the figures and of their number. Totals drop out as they are found.
        parts = np.stack([np.nan_to_num(values), ~np.isnan(values)], axis=1)
        running, removed = np.cumsum(parts, axis=0), np.zeros_like(parts[0])
        starts = [removed]
        for row in rows.tolist():
            kind, is_closing = (self.kinds[row], self.says_so[row]), row >= height - _CLOSING
            if misses[kind] > _CLOSING and not is_closing:
                continue
            above = running[row] - parts[row] - removed
            runs = [above - start for start in [starts[0], *starts[:0:-1][:_LEVELS]]]
            best = self._best(values[row], runs if row else [running[-1] - parts[0]])
            label = _Label.ALIKE if best is None else self._label(row, best.columns)
            if best and _is_total(best, label, is_closing, row - 1 in found):
                found[row], removed = best, removed + parts[row]
                misses[kind] -= 1
                starts.append(above)
                continue
            misses[kind] += 1
            if best and label and best.is_sum and best.rows > 2 and row == height - 1:
                doubtful.append(row)
        return found, doubtful

    def _values(self) -> np.ndarray:
        """By row, column and decimal mark."""
        for name in set(self.numeric) - set(self._figures):
            self._figures[name] = np.stack(
                [x.to_numpy() for x in read_numbers(self.cells[name])], 1
            )
        return np.stack([self._figures[name] for name in self.numeric], axis=1)

    def _ends_high(self) -> bool:
        """Whether a last row could be a sum. Most long files need no more than this look."""
        for name in self.numeric:
            for reading in read_numbers(self.cells[name].tail(_SAMPLE)):
                figures = np.abs(np.nan_to_num(reading.to_numpy()))
                if figures[-_CLOSING:].max() > figures[:-_CLOSING].sum():
                    return True
        return False

    def _best(self, own: np.ndarray, runs: list[np.ndarray]) -> _Match | None:
        sums, counts = np.moveaxis(np.array(runs), 1, 0)
        half = _last_place(own) / 2  # Each figure may have been rounded for show.
        size, filled = np.abs(own), (counts > 0) & (own != 0)
        is_sum = filled & (np.abs(sums - own) <= np.minimum(half * (counts + 1), 1e-3 * size))
        means = sums / np.maximum(counts, 1)
        is_mean = filled & (np.abs(means - own) <= np.minimum(half, 1e-2 * size))
        # A figure that the rows share, such as their year, is their mean and shows nothing.
        shared = np.array([self._repeats(name) for name in self.numeric])
        summed, averaged = is_sum.any(axis=2), is_mean.any(axis=2)
        telling = summed | (averaged & ~shared)
        if not telling.any():
            return None
        run = int(np.argmax(2 * summed.sum(axis=1) + telling.sum(axis=1)))
        given = (np.nan_to_num(own) != 0).any(axis=1)
        return _Match(
            int(counts[run][telling[run]].max()),
            bool(summed[run].any()),
            {name for name, x in zip(self.numeric, (summed | averaged)[run], strict=True) if x},
            int((given & ~summed[run] & ~averaged[run]).sum()),
        )

    def _repeats(self, name: str) -> bool:
        first = self.cells[name].head(min(_SAMPLE, self.cells.height - 1)).drop_nulls()
        return first.n_unique() == 1

    def _label(self, row: int, figures: set[str]) -> _Label:
        lacks = identified = named = alike = False
        for name, usual in self.usual.items():
            shape, column = self.shapes[name][row], self.cells[name]
            if name in figures or usual == shape == "":
                continue
            if shape == "" or usual == "":
                lacks = True
            elif usual not in (None, shape) and (usual, shape) != ("a", "A"):
                return _Label.SAYS_SO if self.says_so[row] else _Label.UNLIKE
            elif usual in (None, "a"):
                is_new = (column == column[row]).sum() == 1
                named, alike = named or is_new, alike or not is_new
            else:
                sample = column.head(_SAMPLE).drop_nulls()
                alike, identified = True, identified or 2 * sample.n_unique() > len(sample) + 1
        if identified:
            return _Label.ALIKE
        if self.says_so[row]:
            return _Label.SAYS_SO
        if lacks:
            return _Label.LACKING if alike else _Label.UNLIKE
        return _Label.NEW if named else _Label.ALIKE if alike else _Label.SILENT


def _is_total(match: _Match, label: _Label, is_closing: bool, follows_total: bool) -> bool:
    if label == _Label.SAYS_SO:
        return (match.is_sum or is_closing) and (match.rows > 1 or match.others == 0)
    if match.others > len(match.columns):
        return False
    if label == _Label.LACKING:
        return match.is_sum and (match.others == 0 or match.rows >= _NO_CHANCE)
    if label == _Label.UNLIKE:
        return match.is_sum or is_closing or follows_total
    is_sure = follows_total or (match.is_sum and match.rows >= _NO_CHANCE)
    return label == _Label.NEW and is_closing and is_sure


def _is_numeric(column: pl.Series) -> bool:
    point, comma = read_numbers(column.drop_nulls().head(_SAMPLE))
    return 2 * point.fill_null(comma).count() >= len(point)


def _shapes(column: pl.Series, is_numeric: bool) -> pl.Series:
    """As "9-9-9" for a date, "a9" for P017, "A" for a short code, "a" for words and "" for none."""
    cell = pl.col(column.name)
    other = cell.str.replace_all(r"\p{L}+", "a").str.replace_all(r"\d+", "9")
    if is_numeric:
        worded = cell.str.replace(CURRENCY, "").str.contains(r"\p{L}{2}")
        other = pl.when(worded).then(pl.lit("9a")).otherwise(pl.lit("9"))
    shape = (
        pl.when(cell.is_null() | ~cell.str.contains(r"[\p{L}\d]"))
        .then(pl.lit(""))
        .when(cell.str.contains(r"\d"))
        .then(other)
        .when(cell.str.contains(r"^(\p{L}|\p{Lu}{2,3})$"))
        .then(pl.lit("A"))
        .otherwise(pl.lit("a"))
    )
    return column.to_frame().select(shape.alias(column.name)).to_series()


def _usual(shapes: pl.Series) -> str | None:
    """The shape of at least half the cells, and of two such the first."""
    counts = shapes.to_frame("shape").group_by("shape", maintain_order=True).len()
    shape, count = counts.row(counts["len"].arg_max() or 0)
    return shape if 2 * count >= len(shapes) - _CLOSING + 1 else None


def _last_place(figures: np.ndarray) -> np.ndarray:
    """The worth of each figure's last decimal."""
    place = np.full(figures.shape, 1e-8)
    for digits in range(7, -1, -1):
        place = np.where(np.round(figures, digits) == figures, 10.0**-digits, place)
    return np.maximum(place, 1e-12 * np.abs(figures))

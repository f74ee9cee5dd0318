"""What the tables of an SOA file mean: select and ultimate, abridged, by year, by duration."""

import re

import numpy as np

from jaxrisk.io._names import fold
from jaxrisk.io._readers.rates import (
    Choices,
    DurationRates,
    Rates,
    fill_gaps,
    require_probabilities,
    yearly_rates,
)
from jaxrisk.io._readers.soa import Block, Publication
from jaxrisk.io._tables.units import SCALES

_NO_DECREMENT = {
    "projectionscale": "an improvement scale, not a life table. Read it with read_improvement",
    "selectionfactors": "a table of selection factors, not of probabilities",
    "claimcostindisability": "a table of claim costs, not of probabilities",
    "premiumpersistency": "a table of premium persistency, not of a decrement",
}
_YEARS = {"year": 1.0, "month": 1 / 12, "week": 1 / 52, "day": 1 / 365}
_OLDEST_ENTRY = 120  # A table by policy year alone holds for entry at every age up to this.


def soa_rates(file: Publication, choices: Choices) -> Rates | DurationRates:
    if reason := _NO_DECREMENT.get(fold(file.content)):
        raise ValueError(f"{file.name} is {reason}.")
    if re.search(r"\bfactors\b|claim cost", file.title, re.IGNORECASE):
        raise ValueError(f"{file.name} holds factors or costs, not probabilities: {file.title}.")
    divisor = SCALES[choices.unit or "fraction"]
    blocks = [b._replace(values=b.values / divisor) for b in chosen_blocks(file, choices.table)]
    blocks = _join_age_ranges([_in_year(file.name, block, choices.year) for block in blocks])
    layout = [block.axes for block in blocks]
    for block in blocks:
        if "age" in block.axes and (age := block.keys[block.axes.index("age")][0]) > 1000:
            raise ValueError(f"{file.name} has ages from {age:g}, so its axes are mislabelled.")
    measure = choices.measure or ("l" if fold(file.content) == "lifetable" else "q")
    gaps = choices.gaps or ("abridged" if "abridged" in file.title.casefold() else None)

    def ultimate(block: Block) -> Rates:
        return yearly_rates(file.name, block.keys[0], block.values, measure, gaps)

    if layout == [("age",)]:
        return ultimate(blocks[0])
    if measure != "q":
        raise ValueError(f"{file.name}: only a table by age alone can have measure={measure!r}.")
    if all(len(axes) == 2 and axes[0] in _YEARS and axes[1] == "age" for axes in layout):
        return _by_duration(file, blocks, gaps)
    if layout == [("duration",)]:
        ages, block = np.arange(_OLDEST_ENTRY + 1.0), blocks[0]
        require_probabilities(file.name, block.keys[0], block.values, "duration")
        values = np.tile(block.values, (len(ages), 1))
        blocks = [block._replace(axes=("age", "duration"), keys=(ages, *block.keys), values=values)]
    select = _with_duration_axis(blocks[0], has_ultimate=len(blocks) == 2)
    if select.axes == ("age", "duration") and layout[1:] in ([], [("age",)]):
        rates = ultimate(blocks[1]) if blocks[1:] else Rates(np.zeros(0), np.zeros(0))
        return Rates(rates.ages, rates.q, *_select_rates(file.name, select, gaps))
    if len(blocks) == 1:
        raise ValueError(f"{file.name} has the axes {layout[0]}, which make no life table.")
    raise ValueError(several_tables(file))


def chosen_blocks(file: Publication, table: int | None) -> list[Block]:
    if table is not None and table not in range(1, len(file.blocks) + 1):
        raise ValueError(f"There is no table {table}. {several_tables(file)}")
    return file.blocks if table is None else [file.blocks[int(table) - 1]]


def several_tables(file: Publication) -> str:
    listed = (f"\n  {n}: {block.description}" for n, block in enumerate(file.blocks, start=1))
    return f"{file.name} holds {len(file.blocks)} table(s). Set table to one:{''.join(listed)}"


def _in_year(where: str, block: Block, year: int | None) -> Block:
    """One calendar year, or one year of birth, of a table that has several."""
    if "year" not in block.axes or block.keys[axis := block.axes.index("year")][0] < 1000:
        if year is not None:
            raise ValueError(f"{where} is not by calendar year. Leave year out.")
        return block
    years = block.keys[axis]
    if year not in years:
        raise ValueError(f"{where} has the years {years[0]:g} to {years[-1]:g}. Set year to one.")
    values = block.values.take(int(np.searchsorted(years, year or 0)), axis)
    other = slice(1 - axis, 2 - axis)
    return block._replace(axes=block.axes[other], keys=block.keys[other], values=values)


def _join_age_ranges(blocks: list[Block]) -> list[Block]:
    """The format allows one step between ages, so a table whose step changes comes in parts."""
    joined = blocks[:1]
    for block in blocks[1:]:
        last = joined[-1]
        same = block.axes == last.axes and all(map(np.array_equal, block.keys[1:], last.keys[1:]))
        step, last_step = np.diff(block.keys[0])[:1], np.diff(last.keys[0])[-1:]
        continues = 0 < block.keys[0][0] - last.keys[0][-1] <= step.sum()
        if same and block.axes[0] == "age" and continues and step.sum() > last_step.sum() > 0:
            keys = (np.append(last.keys[0], block.keys[0]), *last.keys[1:])
            joined[-1] = last._replace(
                keys=keys, values=np.concatenate([last.values, block.values])
            )
        else:
            joined.append(block)
    return joined


def _with_duration_axis(block: Block, has_ultimate: bool) -> Block:
    """A select period of one year is stored without its axis."""
    is_select = "duration" in block.fixed or "select age" in block.description.casefold()
    if block.axes != ("age",) or not (is_select and has_ultimate):
        return block
    keys = (block.keys[0], np.array([block.fixed.get("duration", 1.0)]))
    return block._replace(axes=("age", "duration"), keys=keys, values=block.values[:, None])


def _select_rates(where: str, block: Block, gaps: str | None) -> tuple[np.ndarray, np.ndarray]:
    (ages, durations), q = block.keys, block.values
    if durations[0] not in (0, 1) or (np.diff(durations) != 1).any():
        listed = ", ".join(f"{duration:g}" for duration in durations[:12])
        raise ValueError(f"{where} has the durations {listed}, and not every year from the first.")
    require_probabilities(where, ages, q)
    if "q[x-t]+t" in block.description.replace(" ", ""):
        # Rows are attained ages, so a life moves down a row each year.
        padded = np.vstack([q, np.full((len(durations), len(durations)), np.nan)])
        q = np.stack([padded[t : t + len(ages), t] for t in range(len(durations))], axis=1)
    given = np.flatnonzero(~np.isnan(q).all(axis=1))
    rows = slice(given[0], given[-1] + 1)
    return fill_gaps(where, ages[rows], q[rows], None if gaps == "abridged" else gaps)


def _by_duration(file: Publication, blocks: list[Block], gaps: str | None) -> DurationRates:
    """Week n runs from n - 1 to n weeks after entry, and likewise days, months and years."""
    edges, spans = [], []
    ages = blocks[0].keys[1]
    for block in blocks:
        unit, periods = block.axes[0], block.keys[0]
        named = re.findall(r"\b(day|week|month|year)s \d+-\d+\W*$", block.description.casefold())
        if named and named[0] != unit:
            raise ValueError(
                f"{file.name} describes a table in {named[0]}s, but its axis is {unit}."
            )
        if (np.diff(periods) != 1).any() or len(periods) == 1:
            raise ValueError(f"{file.name} skips {unit}s, so the span of each rate is unknown.")
        require_probabilities(file.name, periods, block.values, unit)
        start = (periods[0] - 1) * _YEARS[unit]
        if edges and start < edges[-1] - 2 * _YEARS["week"]:
            raise ValueError(f"Durations overlap. {several_tables(file)}")
        if edges and (
            start > edges[-1] + _YEARS["week"] or not np.array_equal(ages, block.keys[1])
        ):
            raise ValueError(f"The tables do not join up. {several_tables(file)}")
        edges += [*([] if edges else [start]), *(periods * _YEARS[unit])]
        spans += [_YEARS[unit]] * len(periods)
    if edges[0] < 0:
        raise ValueError(f"{file.name} counts durations from 0, so each rate's span is unknown.")
    q = np.vstack([block.values for block in blocks]).T
    ages, q = fill_gaps(file.name, ages, q, None if gaps == "abridged" else gaps)
    if 0 < edges[0] <= _elimination_period(blocks[0].description) + _YEARS["week"]:
        # Such a table is of the claims that outlast the elimination period.
        edges, spans, q = [0.0, *edges], [1.0, *spans], np.pad(q, [(0, 0), (1, 0)])
    with np.errstate(divide="ignore"):
        return DurationRates(ages, np.array(edges), -np.log1p(-q) / spans)


def _elimination_period(description: str) -> float:
    """In years, and zero if none is stated."""
    length, text = r"(\d+)[ -](day|week|month|year)s?", description.casefold()
    found = re.search(f"elimination period: {length}", text) or re.search(f"{length} elim", text)
    return int(found[1]) * _YEARS[found[2]] if found else 0.0

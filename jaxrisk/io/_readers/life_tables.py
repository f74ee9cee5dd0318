"""A life table in any of the known formats, as an intensity."""

from os import PathLike
from pathlib import Path
from typing import Literal, Unpack

import numpy as np

from jaxrisk import life
from jaxrisk.io._names import one_of, quote
from jaxrisk.io._readers.plain_rates import plain_rates
from jaxrisk.io._readers.rates import GAPS, MEASURES, Choices, DurationRates, age_range
from jaxrisk.io._readers.soa import Publication, read_publication
from jaxrisk.io._readers.soa_rates import soa_rates
from jaxrisk.io._tables.account import state
from jaxrisk.io._tables.grid import Options
from jaxrisk.io._tables.units import SCALES, Scale


def read_life_table(
    path: str | PathLike[str],
    *,
    year: int | None = None,
    table: int | None = None,
    column: str | None = None,
    measure: Literal["q", "p", "l", "force"] | None = None,
    unit: Scale | None = None,
    gaps: Literal["abridged", "step", "interpolate"] | None = None,
    fractional: Literal["constant_force", "uniform_deaths"] = "constant_force",
    past_select: Literal["refuse", "ultimate"] = "refuse",
    **options: Unpack[Options],
) -> life.LifeTable | life.DurationTable:
    """An intensity from SOA XTbML or CSV, a Human Mortality Database file, or a plain table.

    The result is a `LifeTable`, or a `DurationTable` for one by time since entering a state.
    `year`, `table` (from 1) and `column` choose among several in one file. `measure` and `unit`
    say what the figures are, where the header does not. `gaps` says what a figure means when
    ages are skipped. A file that needs one of these is refused with a message that names it.
    `fractional` and `past_select` are those of `LifeTable`.

    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "table.csv")
    >>> _ = path.write_text("Age,lx\\n98,400\\n99,100\\n100,0\\n")
    >>> read_life_table(path).q.tolist()
    [0.75, 1.0]
    """
    one_of("measure", measure, MEASURES)
    one_of("unit", unit, SCALES)
    one_of("gaps", gaps, GAPS)
    choices = Choices(year, table, column, measure, unit, gaps)
    file = read_publication(Path(path), options)
    if isinstance(file, Publication):
        if column is not None or "where" in options:
            raise ValueError(f"{path} is an SOA file. Choose with table, not column or where.")
        rates = soa_rates(file, choices)
        if isinstance(rates, DurationRates):
            content = f"rates by duration, for entry at {age_range(rates.ages)}"
        else:
            parts = [("select q for issue", rates.select_ages), ("q", rates.ages)]
            content = ", and ".join(
                f"{name} at {age_range(ages)}"
                for name, ages in parts
                if np.size(ages) and ages is not None
            )
        state(f"Read {file.name}: the SOA table {quote(file.title)}, as {content}")
    else:
        rates = plain_rates(file, choices, options)
    if isinstance(rates, DurationRates):
        if fractional != "constant_force":
            raise ValueError(
                f"{path} is by duration, so its force is constant. Leave fractional out."
            )
        return life.DurationTable(ages=rates.ages, durations=rates.edges, force=rates.force)
    if not rates.ages.size:
        rates = rates._replace(ages=np.zeros(1), q=np.full(1, np.nan))
    return life.LifeTable(**rates._asdict(), fractional=fractional, past_select=past_select)

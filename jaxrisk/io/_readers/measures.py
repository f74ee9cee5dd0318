"""Which function of a life table a column holds, by its header, the title and its figures."""

import re

import numpy as np

from jaxrisk.io._names import fold, quote
from jaxrisk.io._readers.headers import LIFE, read_header
from jaxrisk.io._readers.rates import MEASURES, Choices, Rates
from jaxrisk.io._tables.account import notice
from jaxrisk.io._tables.sheet import Sheet

# In order of preference, for a table that has several.
SYMBOLS = {
    "q": ("qx", "q", "nqx", "1000qx", "1000q", "qx per 1000", "qx per mille", "q per mille"),
    "l": ("lx", "l", "survivors"),
    "p": ("px",),
    "force": ("mux", "mu", "μx", "μ", "force", "force of mortality", "hazard", "mx", "nmx"),
}
# Person-years, deaths, expectations and commutation columns can all fall as survivors do.
_OTHER_COLUMN = r"(?<![^\W\d_])n?[LTdeDNCE][ _]?\(?x(?![^\W\d_])"
_HMD_TITLE = r"(?i)\((period|cohort) \d+x\d+\)|Methods Protocol|\bMPv\d"
_HIGHEST_USUAL_Q, _OLD = 0.1, 70  # Few decrements are above this at most ages up to that.


def is_other(label: str) -> bool:
    return re.search(_OTHER_COLUMN, label) is not None


def stated_measure(sheet: Sheet, column: str) -> str | None:
    """A measure, "survival" if it may be p or l, or None. Refuses a column that holds none."""
    label = sheet.label(column)
    symbol, said = _symbol(label), read_header(label, LIFE).meanings
    if not symbol and not said and re.search(_HMD_TITLE, sheet.title):
        label = sheet.title
        said = ["force" if x == "death rate" else x for x in read_header(label, LIFE).meanings]
    is_count = said == ["count"] and not re.search(r"(?i)\bp(er|ro)\b|rate|prob|[%‰/]", label)
    if (symbol in (None, "l") and is_other(sheet.label(column))) or (
        not symbol and ("other" in said or is_count)
    ):
        raise ValueError(
            f"{sheet.name}: by its name, {quote(label)} holds neither rates nor "
            'survivors (lx). Set column to another, or measure="l" if it does hold survivors.'
        )
    return symbol or next((x for x in said if x in (*MEASURES, "survival")), None)


def evident_measure(stated: str | None, values: np.ndarray) -> str:
    """Survivors fall from a radix of one or more, which no table of probabilities does."""
    if stated in MEASURES:
        return str(stated)
    if len(values) > 1 and values[0] >= 1 and (np.diff(values) <= 0).all():
        return "l"
    return "p" if stated == "survival" else "q"


def warn_of_doubt(
    sheet: Sheet, column: str, choices: Choices, stated: str | None, measure: str, rates: Rates
) -> None:
    """Where the measure or the unit was assumed, and the words or the figures speak against it."""
    label = sheet.label(column)
    has_unit = measure == "l" or sheet.has_unit(column, choices.unit)
    unset = ["measure"] * (stated not in MEASURES) + ["unit"] * (not has_unit)
    said, causes = read_header(label, LIFE), []
    if said.unknown and unset:
        causes.append(f"{quote(' '.join(said.unknown))} is not understood")
    if stated is None:
        titled = read_header(sheet.title, LIFE).meanings
        if {"death rate", "count"} & {*said.meanings} or titled == ["death rate"]:
            causes.append('a death rate may be a central rate (measure="force")')
        elif titled and not {"q", "count", measure} & {*titled}:
            causes.append(f"the title is {quote(sheet.title)}")
    if stated == "survival" and measure == "l":
        causes.append("the figures may be for one year each")
    young = rates.q[(rates.ages <= _OLD) & (rates.q < 1)]
    if unset and young.size and (usual := np.median(young)) > _HIGHEST_USUAL_Q:
        causes.append(f"that makes {usual:.0%} leave each year at ages up to {_OLD}")
    elif "measure" in unset and len(rates.q) > 1 and rates.q[0] > max(0.5, rates.q[-1]):
        causes.append(f"that makes q fall with age, from {rates.q[0]:.3g}")
    if causes:
        notice(
            f"{sheet.name}: {quote(label)} is read as {MEASURES[measure]}"
            f"{'' if has_unit else ', in fractions'}, but {' and '.join(causes)}. "
            f"Set {' and '.join(unset)} to confirm or change that."
        )


def _symbol(label: str) -> str | None:
    """From a header such as "qx", "male lx" or "1000mx"."""
    if complement := re.search(r"(?<![\w.])1 ?[-−–] ?([qp])(?:[ _]?\(?x|\b)", label):
        return "p" if complement[1] == "q" else "q"
    label = re.sub(r"(?i)\bin[ -]force\b", "", label)
    label = re.sub(r"\b([qlpmμ]|mu)[ _]?\(x\)|\b([pm])_x\b", r"\1\2x", label)
    words = {fold(label), *map(fold, re.split(r"[\W\d_]+", label))}
    return next((m for m, names in SYMBOLS.items() if words & set(map(fold, names))), None)

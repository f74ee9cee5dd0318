"""Published figures as one-year probabilities at every whole age."""

from typing import NamedTuple

import numpy as np

from jaxrisk.io._limits import LIMITS, require_within
from jaxrisk.io._tables.account import notice

GAPS = ("abridged", "step", "interpolate")
MEASURES = {
    "q": "probabilities of leaving (q)",
    "p": "probabilities of surviving a year (p)",
    "l": "survivors (l)",
    "force": "forces or central rates",
}
_NONE_LEFT = 1e-10  # An open age group is followed until this share of its lives is left.


class Rates(NamedTuple):
    """`q` by attained age, and `select` by age at selection and year since. NaN is no rate."""

    ages: np.ndarray
    q: np.ndarray
    select_ages: np.ndarray | None = None
    select: np.ndarray | None = None


class DurationRates(NamedTuple):
    """A constant `force` for each whole age at entry and each span between two `edges`."""

    ages: np.ndarray
    edges: np.ndarray
    force: np.ndarray


class Choices(NamedTuple):
    """What the caller of `read_life_table` has settled."""

    year: int | None = None
    table: int | None = None
    column: str | None = None
    measure: str | None = None
    unit: str | None = None
    gaps: str | None = None


def yearly_rates(
    where: str,
    ages: np.ndarray,
    values: np.ndarray,
    measure: str,
    gaps: str | None,
    last_width: float | None = None,
) -> Rates:
    """From figures at increasing ages. Empty cells at either end are outside the table."""
    given = np.flatnonzero(~np.isnan(values))
    if given.size < 1 + (measure == "l"):
        raise ValueError(f"{where} has too few values for a life table.")
    for outside in ages[: given[0]], ages[given[-1] + 1 :]:
        if outside.size:
            notice(f"{where} has no value at {age_range(outside)}, so the table leaves that out.")
    ages, values = ages[given[0] : given[-1] + 1], values[given[0] : given[-1] + 1]
    require_within("years of age or duration", ages[-1], where)
    if (empty := np.isnan(values)).any():
        raise ValueError(f"{where} has no value at age {ages[empty][0]:g}.")
    if measure == "l":
        return _from_survivors(where, ages, values)
    if measure == "force":
        # A force is yearly however wide the age group is.
        values, gaps = -np.expm1(-values), "step" if gaps == "abridged" else gaps
    q = 1 - values if measure == "p" else values
    require_probabilities(where, ages, q)
    ages, q = fill_gaps(where, ages, q, gaps, last_width)
    closed = np.flatnonzero(q == 1)
    # Some tables are padded past their closing age, with ones or zeros.
    if closed.size and np.isin(q[closed[0] :], [0, 1]).all():
        ages, q = ages[: closed[0] + 1], q[: closed[0] + 1]
    return Rates(ages, q)


def age_range(ages: np.ndarray) -> str:
    return f"age {ages[0]:g}" if len(ages) == 1 else f"ages {ages[0]:g} to {ages[-1]:g}"


def with_open_group(rates: Rates, age: float, force: float) -> Rates:
    """From `age` on the force is constant, and the table closes when next to no one is left."""
    years = min(np.ceil(-np.log(_NONE_LEFT) / force), LIMITS["years of age or duration"] - age)
    q = np.concatenate([rates.q[rates.ages < age], np.full(int(years), -np.expm1(-force)), [1.0]])
    return Rates(rates.ages[0] + np.arange(len(q)), q)


def require_probabilities(where: str, keys: np.ndarray, q: np.ndarray, axis: str = "age") -> None:
    if (wrong := np.argwhere((q < 0) | (q > 1))).size:
        place, value = f"{where}, {axis} {keys[wrong[0, 0]]:g}", q[tuple(wrong[0])]
        hint = ' If all the figures are per 1,000, set unit="per mille".' if value > 1 else ""
        raise ValueError(f"{place}: {value:g} is no probability.{hint}")


def fill_gaps(
    where: str, ages: np.ndarray, q: np.ndarray, gaps: str | None, last_width: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """`q` at every whole age, along its first axis."""
    widths = np.diff(ages).astype(int)
    if (widths == 1).all() and last_width in (None, 1):
        return ages, q
    if gaps is None:
        at = int(np.argmax(np.append(widths, 2) > 1))
        raise ValueError(
            f"{where} has no rate of its own for age {ages[at] + 1:g}. If the ages are grouped, "
            'set gaps to "abridged" (each q is for its whole group), "step" (a yearly q holds '
            'until the next age) or "interpolate" (yearly q at central ages).'
        )
    if gaps == "interpolate":
        every = np.arange(ages[0], ages[-1] + 1)
        return every, np.apply_along_axis(lambda column: np.interp(every, ages, column), 0, q)
    widths = np.append(widths, int(last_width or (widths[-1] if gaps == "abridged" else 1)))
    require_within("years of age or duration", widths.sum(), where)
    if gaps == "abridged":
        q = (1 - (1 - q.T) ** (1 / widths)).T
    return ages[0] + np.arange(widths.sum()), np.repeat(q, widths, axis=0)


def _from_survivors(where: str, ages: np.ndarray, lives: np.ndarray) -> Rates:
    if (rises := np.diff(lives) > 0).any() or lives[0] <= 0 or lives[-1] < 0:
        at = int(rises.argmax()) + 1 if rises.any() else int(lives.argmin())
        raise ValueError(
            f"{where}, age {ages[at]:g}: {lives[at]:g} survivors. They must start above zero, "
            "never rise, and never be negative."
        )
    steps = min(np.count_nonzero(lives), len(lives) - 1)
    q = 1 - lives[1 : steps + 1] / lives[:steps]
    return yearly_rates(where, ages[:steps], q, "q", "abridged", ages[steps] - ages[steps - 1])

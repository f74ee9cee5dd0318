"""Scales of mortality improvement, by age or by age and calendar year."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Literal, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrisk.io._names import fold, one_of, quote
from jaxrisk.io._readers.headers import read_header
from jaxrisk.io._readers.plain_rates import AGE
from jaxrisk.io._readers.rates import age_range
from jaxrisk.io._readers.soa import Block, Publication, read_publication
from jaxrisk.io._readers.soa_rates import chosen_blocks, several_tables
from jaxrisk.io._tables.account import notice, state
from jaxrisk.io._tables.grid import Grid, Options
from jaxrisk.io._tables.sheet import Sheet
from jaxrisk.io._tables.units import SCALES, Scale

_FASTEST = 0.25  # A yearly rate beyond this is a percentage, or a cumulative factor.
_FASTEST_USUAL = 0.06
_WORDS = {"rate": r"improvements?|reductions?|trend\w*|scale|\w*verbesserung\w*|amelioration"}
_BEYOND = {"nearest": "the nearest age's rates", "zero": "no improvement"}


def read_improvement(
    path: str | PathLike[str],
    *,
    base_year: int,
    table: int | None = None,
    column: str | None = None,
    unit: Scale | None = None,
    beyond: Literal["nearest", "zero"] | None = None,
    **options: Unpack[Options],
) -> Callable[[Array, Array], Array]:
    """The `factor` of (age, year) for `life.Improved`, from an SOA scale or rates by age.

    The factor is one in `base_year`, and is multiplied by `1 - rate(age, y)` from year `y - 1` to
    `y`, evenly through the year. A scale's last year goes on for ever. At ages outside the scale,
    `beyond` gives the rates of its "nearest" age, or "zero" improvement. Without it the factor is
    NaN there, and a policy that needs such an age is refused.

    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "scale.csv")
    >>> _ = path.write_text("age,rate\\n70,2%\\n71,1%\\n")
    >>> print(f"{read_improvement(path, base_year=2020)(70.5, 2022.0):.4f}")
    0.9604
    """
    one_of("unit", unit, SCALES)
    one_of("beyond", beyond, _BEYOND)
    file = read_publication(Path(path), options)
    block = (
        _soa_scale(file, table, unit)
        if isinstance(file, Publication)
        else _plain_scale(file, column, unit, options)
    )
    ages, rates = block.keys[0], block.values.reshape(len(block.keys[0]), -1)
    years = block.keys[1] if block.keys[1:] else np.array([base_year + 1.0])
    if any((np.diff(keys) != 1).any() for keys in (ages, years)):
        raise ValueError(
            f"{path} must have a rate at each age and in each year, once and in order."
        )
    if np.nanmax(np.abs(rates)) > _FASTEST:
        raise ValueError(
            f"{path} has the figure {np.nanmax(np.abs(rates)):g}, too large for a yearly rate of "
            'improvement. If it is a percentage, set unit="percent".'
        )
    if base_year < years[0] - 1:
        raise ValueError(f"base_year is {base_year}, but {path} starts from {years[0] - 1:g}.")
    if (rates < 0).sum() > 2 * (rates > 0).sum():
        note = f"{path} is mostly negative, so it is read as changes: -1% lowers mortality by 1%."
        notice(note)
        rates = -rates
    slopes = np.log1p(-rates)
    levels = np.cumsum(slopes, axis=1) - slopes
    first = years[0] - 1
    base = int(min(base_year - first, len(years) - 1))
    levels -= (levels[:, base] + slopes[:, base] * (base_year - first - base))[:, None]
    outside = f", and {_BEYOND[beyond]} at other ages" if beyond else ""
    state(
        f"Read {path}: yearly improvement from {base_year}, of {np.nanmin(rates):.2%} to "
        f"{np.nanmax(rates):.2%} at {age_range(ages)}{outside}"
    )
    arrays = map(jnp.asarray, (ages[0], first, levels, slopes))
    only_ages = None if beyond else (int(ages[0]), int(ages[-1]))
    return ImprovementScale(*arrays, beyond=beyond, only_ages=only_ages)


class ImprovementScale(eqx.Module):
    """The factor's logarithm at the start of each year, and its slope within the year."""

    first_age: Array
    first_year: Array
    levels: Float[Array, "age year"]
    slopes: Float[Array, "age year"]
    beyond: str | None = eqx.field(static=True, default=None)
    only_ages: tuple[int, int] | None = eqx.field(static=True, default=None)  # First and last.

    def __call__(self, age: Array, year: Array) -> Array:
        row, elapsed = jnp.floor(age) - self.first_age, year - self.first_year
        last = self.slopes.shape[1] - 1
        column = jnp.minimum(jnp.floor(elapsed), last) if last else jnp.zeros(())
        nearest = row if self.beyond is None else jnp.clip(row, 0, len(self.slopes) - 1)
        level, slope = (_cell(_cell(x, nearest), column) for x in (self.levels, self.slopes))
        factor = jnp.exp(level + slope * (elapsed - column))
        return jnp.where(row == nearest, factor, 1.0) if self.beyond == "zero" else factor


def _cell(values: Array, position: Array) -> Array:
    """`values[position]` for a whole number held as a float, and NaN outside."""
    inside = (position >= 0) & (position < len(values))
    return jnp.where(inside, values[position.astype(int)], jnp.nan)


def _soa_scale(file: Publication, table: int | None, unit: str | None) -> Block:
    if fold(file.content) != "projectionscale":
        raise ValueError(f"{file.name} is no improvement scale; its content is {file.content}.")
    block, *others = chosen_blocks(file, table)
    if others:
        raise ValueError(several_tables(file))
    if block.axes not in (("age",), ("age", "year")):
        raise ValueError(f"{file.name} has the axes {block.axes}, not age, or age and year.")
    return block._replace(values=block.values / SCALES[unit or "fraction"])


def _plain_scale(
    grids: list[Grid], column: str | None, unit: str | None, options: Options
) -> Block:
    sheet = Sheet(grids, [*AGE, column or "rate"], options)
    age = sheet.find(*AGE) or "age"
    ages = sheet.quantities(age)
    column = column or sheet.only_numeric_column(besides=[age])
    rates = sheet.rates(column, unit, most=_FASTEST)
    sheet.require(ages, age)
    sheet.reject(ages % 1 != 0, age, "is not a whole age")
    sheet.require(rates, column)
    sheet.raise_rejected()
    if not sheet.has_unit(column, unit):
        unknown, usual = read_header(sheet.label(column), _WORDS).unknown, np.median(np.abs(rates))
        causes = [f"{quote(' '.join(unknown))} is not understood"] * bool(unknown)
        causes += [f"that makes them about {usual:.0%}"] * bool(_FASTEST_USUAL < usual <= _FASTEST)
        if causes:
            notice(
                f"{sheet.name}: {quote(sheet.label(column))} is read as yearly improvement, "
                f"in fractions, but {' and '.join(causes)}. Set unit to confirm or change it."
            )
    return Block("", ("age",), (ages,), rates, {})

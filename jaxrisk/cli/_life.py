"""Valuing a portfolio: each policy's premium and reserve, and the sensitivities of their totals."""

import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import polars as pl

from jaxrisk import sweep
from jaxrisk._core.checks import raise_failure
from jaxrisk._jax.tracers import is_traced
from jaxrisk.cli import _policy, _slopes
from jaxrisk.cli._job import Display, Numbers, Part, Picture, Shock, Tables, within
from jaxrisk.io.internal import Case, Group, Node, Portfolio, Table
from jaxrisk.life.internal import has_duration
from jaxrisk.sweep.internal import Plan

# Rows solved at a time. They do not depend on the machine, so that any can share or resume a run.
_CHUNK, _CHUNK_WITH_CURVES, _CHUNK_WITH_DURATION = 8192, 128, 8
_SHOWN = 5


class LifeJob:
    usual: Sequence[str] = ("premium", "reserve")

    def __init__(self, root: Node) -> None:
        self._portfolio = portfolio = Portfolio(root)
        money = portfolio.currency
        premium = f"multiple of the premiums in the model ({money} a year if their rate is 1)"
        self._units = {"premium": premium, "reserve": money}
        self.units = {name: f"{unit}, in total" for name, unit in self._units.items()}
        self.assumptions: Sequence[str] = ["interest", *map("→".join, portfolio.transitions)]
        self._premiums = np.full(len(portfolio.counts), np.nan)
        self._plans: dict[Any, Plan] = {}

    def check(self) -> None:
        for group, positions, status in self._map(_policy.check, None):
            bad = np.flatnonzero(status.code)
            self._portfolio.reject(group.rows[positions[bad]], [status.message(i) for i in bad])

    def solve(self, checkpoint: Path | None) -> Tables:
        portfolio, money = self._portfolio, self._portfolio.currency
        values = np.full((len(portfolio.counts), 4), np.nan)
        slopes = np.zeros((2, len(self.assumptions)))
        solved = self._map(_policy.value_and_slopes, within(checkpoint, "valuation"))
        for group, positions, (found, changes) in solved:
            rows, good = group.rows[positions], np.isfinite(found).all(axis=1)
            reasons = [_policy.explain(group.case(position)) for position in positions[~good]]
            portfolio.reject(rows[~good], reasons)
            values[rows] = found
            own = sorted(group.shared.basis.intensities)  # Groups may differ in their transitions.
            places = [0, *(1 + portfolio.transitions.index(key) for key in own)]
            slopes[:, places] += np.tensordot(portfolio.counts[rows[good]], changes[good], 1)
        good = self._some_accepted()
        premium, reserve, error, matured = values.T
        self._premiums = np.where(matured == 0, premium, np.nan)
        each = portfolio.labels.with_columns(
            count=portfolio.counts,
            premium=premium,
            reserve=reserve,
            reserve_error=error,
            matured=portfolio.counts * matured,
        ).filter(good)
        units = {name: f"{unit}, for one policy" for name, unit in self._units.items()}
        error_unit = {"reserve_error": f"{money}, estimated"}
        totals = portfolio.counts[good] @ values[good]
        return {
            "valuation": Table(each, units | error_unit),
            "totals": Table(
                pl.DataFrame(
                    [[portfolio.counts[good].sum(), *totals]],
                    ["count", *units, *error_unit, "matured"],
                    orient="row",
                ),
                self.units | error_unit,
            ),
            "sensitivities": self._sensitivities(slopes),
        }

    def parts(self) -> Iterator[Part]:
        portfolio = self._portfolio
        self._some_accepted()
        for group in portfolio.groups:
            if not len(positions := self._in_order(group)):
                continue
            rows = group.rows[positions]
            numbers = [column[positions] for column in group.values.values()]
            columns = numbers, portfolio.counts[rows], self._premiums[rows]
            lines = portfolio.labels["line"].gather(rows) if portfolio.sheet else None
            yield Part(
                columns,
                functools.partial(self._outcome, group),
                lambda at, lines=lines: (
                    "" if lines is None else f"The policy in line {lines[at]}: "
                ),
            )

    def _outcome(
        self, group: Group, row: Any, numbers: Numbers, wanted: Sequence[str], shock: Shock | None
    ) -> dict[str, Any]:
        cells, count, agreed = row
        case = self._portfolio.reread(group, dict(zip(group.values, cells, strict=True)) | numbers)
        matured, case = _policy.has_matured(case), _policy.in_force(case)

        def change(t: Any) -> _policy.Change:
            return lambda basis: basis if shock is None else _policy.stressed(basis, shock, t)

        found = {"premium": _policy.premium(case, change(0.0))}
        if "reserve" in wanted:
            is_set = shock is None or case.valuation.premium is not None
            # A matured policy has no agreed premium, and a longer term may bring it back.
            premium = jnp.where(is_set | jnp.isnan(agreed), found["premium"], agreed)
            solution = _policy.solution(case, premium, change(case.valuation.t))
            if not is_traced(solution.value):
                raise_failure(solution.status)
            found["reserve"] = solution.value
        return {name: count * jnp.where(matured, 0.0, found[name]) for name in wanted}

    def summarise(self, tables: Tables) -> list[Display]:
        each, money = tables["valuation"].frame, self._portfolio.currency
        first = each.select(each.columns[0], "premium", "reserve").head(_SHOWN)
        # A reserve that is zero but for rounding would otherwise show as 1e-12.
        first = first.with_columns(pl.col("reserve").round(6))
        count, premium, reserve, error, matured = tables["totals"].frame.row(0)
        totals = {"policies": f"{count:,.15g}"}
        totals |= {"of them matured": f"{matured:,.15g}"} if matured else {}
        totals |= {"premium": premium, "reserve": round(reserve, 6), "error": f"{error:.1g}"}
        title = "Change in the totals, to first order (the reserve at unchanged premiums)"
        return [
            Display(f"Policies ({first.height} of {each.height:,})", first.columns, first.rows()),
            Display(f"Totals, in {money}", [*totals], [[*totals.values()]]),
            Display(title, ["assumption", "premium", "reserve"], _changes(tables)),
        ]

    def illustrate(self, tables: Tables) -> list[Picture]:
        from jaxrisk import plot
        from jaxrisk.plot import internal as _draw

        names, _, changes = zip(*_changes(tables), strict=True)
        draw = functools.partial(_draw.tornado, names, changes, None, label="Change in the reserve")
        found = [Picture("Sensitivity of the total reserve", draw)]
        accepted = self._portfolio.accepted()
        if not (is_in_force := accepted & ~np.isnan(self._premiums)).any():
            return found
        row = int(np.argmax(is_in_force))
        group = next(group for group in self._portfolio.groups if row in group.rows)
        case = group.case(int(np.argmax(group.rows == row)))
        model, key = (
            (case.contract(self._premiums[row]), case.basis),
            tables["valuation"].frame[int(accepted[:row].sum()), 0],
        )
        name = "the policy" if key is None else f"policy {key}"
        for title, chart in ("Reserves", plot.reserves), ("Cash flows", plot.cash_flows):
            draw = functools.partial(chart, *model, premium=self._premiums[row])
            found.append(Picture(f"{title} of {name}, as seen from issue", draw))
        return found

    def _sensitivities(self, slopes: np.ndarray) -> Table:
        """The parameters are a shift of every interest rate, and a factor on each intensity."""
        parameters = dict.fromkeys(self.assumptions, 1.0) | {"interest": 0.0}
        units = self.units | {"reserve": f"{self.units['reserve']} at unchanged premiums"}
        return _slopes.table(parameters, dict(zip(self.usual, slopes, strict=True)), units)

    def _some_accepted(self) -> np.ndarray:
        if not (good := self._portfolio.accepted()).any():
            assert self._portfolio.sheet is not None
            self._portfolio.sheet.raise_rejected()
        return good

    def _in_order(self, group: Group) -> np.ndarray:
        """Places of the rows not yet rejected. A chunk lasts as long as its longest policy."""
        whole = eqx.combine(group.varying, group.shared)
        left = np.asarray(whole.policy.term) - np.asarray(whole.valuation.t)
        order = np.lexsort(np.broadcast_arrays(left, np.floor(whole.policy.term), group.rows)[:2])
        return order[self._portfolio.accepted()[group.rows[order]]]

    def _map(
        self, function: Callable[[Case], Any], checkpoint: Path | None
    ) -> Iterator[tuple[Group, np.ndarray, Any]]:
        """`function` of each group's good rows, with their places in the group.

        Tables go in as arguments, so groups that differ only in them share one compilation.
        """
        largest = max((len(group.rows) for group in self._portfolio.groups), default=1)
        for number, group in enumerate(self._portfolio.groups):
            if not len(positions := self._in_order(group)):
                continue
            grid = sweep.Grid(row=(group.take(positions), positions), shared=[group.shared])
            leaves, structure = jax.tree.flatten((group.take(0), group.shared))
            key = function, structure, tuple(map(np.shape, leaves))
            try:
                if key not in self._plans:
                    size = min(_CHUNK, 1 << (largest - 1).bit_length())
                    whole = group.case(0)
                    # With duration they are solved one by one, so padding would be waste.
                    if function is not _policy.check and has_duration(whole.policy, whole.basis):
                        size = min(size, _CHUNK_WITH_DURATION)
                    if function is not _policy.check and whole.technical is not None:
                        size = min(size, _CHUNK_WITH_CURVES)  # Each row holds a reserve curve.
                    f = functools.partial(_of_row, function)
                    self._plans[key] = Plan(f, grid, block=(size, 1))
            except ValueError as error:
                raise ValueError(f"{self._portfolio.context.file}: {error}") from None
            found = self._plans[key].execute(grid, within(checkpoint, str(number))).value
            yield group, positions, jax.tree.map(lambda x: x[:, 0], found)


def _of_row(function: Callable[[Case], Any], row: tuple[Case, Any], shared: Case) -> Any:
    return function(eqx.combine(row[0], shared))


def _changes(tables: Tables) -> list[tuple[str, float, float]]:
    rows = tables["sensitivities"].frame["parameter", "premium", "reserve"].rows()
    return [
        (name + (" +1%" if position else " +1 point"), premium / 100, reserve / 100)
        for position, (name, premium, reserve) in enumerate(rows)
    ]

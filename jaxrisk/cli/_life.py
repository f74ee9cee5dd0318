"""Valuing a portfolio: each policy's premium and reserve, and the sensitivities of their totals."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jaxtyping import Array, Float

from jaxrisk import life
from jaxrisk._numerics.checks import Check, Status
from jaxrisk._numerics.clocks import Coefficient, Timeline
from jaxrisk.cli import _terminal
from jaxrisk.io._life_model import Case
from jaxrisk.io._portfolio import Group, Portfolio
from jaxrisk.io._schema import Node
from jaxrisk.io._write import Table
from jaxrisk.life._durations import has_duration
from jaxrisk.life._interest import AbstractInterest
from jaxrisk.life._reserves import as_tolerance
from jaxrisk.life._stay_valuation import duration_check, stay_checks

_CHUNK = 2048  # Rows solved at a time. Every chunk of a run is as long, so it compiles once.
_SHOWN = 5


class LifeJob:
    def __init__(self, root: Node) -> None:
        self._portfolio = Portfolio(root)
        largest = max((len(group.rows) for group in self._portfolio.groups), default=1)
        self._chunk = min(_CHUNK, max(64, 1 << (largest - 1).bit_length()))

    def check(self) -> None:
        for group, positions, status in self._map(_check):
            bad = np.flatnonzero(status.code)
            self._portfolio.reject(group.rows[positions[bad]], [status.message(i) for i in bad])

    def solve(self) -> dict[str, Table]:
        portfolio, money = self._portfolio, self._portfolio.currency
        values, slopes = np.full((len(portfolio.counts), 3), np.nan), 0.0
        with _terminal.progress() as bar:
            task = bar.add_task("Valuing", total=portfolio.accepted().sum())
            for group, positions, (found, changes) in self._map(_value_and_slopes):
                rows, good = group.rows[positions], np.isfinite(found).all(axis=1)
                reasons = [_explain(group.case(position)) for position in positions[~good]]
                portfolio.reject(rows[~good], reasons)
                values[rows] = found
                slopes += np.tensordot(portfolio.counts[rows[good]], changes[good], 1)
                bar.advance(task, len(rows))
        if not (good := portfolio.accepted()).any():
            assert portfolio.sheet is not None
            portfolio.sheet.raise_rejected()

        premium, reserve, error = values.T
        each = portfolio.labels.with_columns(
            count=portfolio.counts, premium=premium, reserve=reserve, reserve_error=error
        ).filter(good)
        units = {
            "premium": f"multiple of the premiums in the model ({money} a year if their rate is 1)",
            "reserve": f"{money}, for one policy",
            "reserve_error": f"{money}, estimated",
        }
        totals = portfolio.counts[good] @ values[good]
        return {
            "valuation": Table(each, units),
            "totals": Table(
                pl.DataFrame(
                    [[portfolio.counts[good].sum(), *totals]], ["count", *units], orient="row"
                ),
                units | {"reserve": money},
            ),
            "sensitivities": self._sensitivities(np.asarray(slopes)),
        }

    def summarise(self, tables: dict[str, Table]) -> None:
        each, money = tables["valuation"].frame, self._portfolio.currency
        first = each.select(each.columns[0], "premium", "reserve").head(_SHOWN)
        # A reserve that is zero but for rounding would otherwise show as 1e-12.
        first = first.with_columns(pl.col("reserve").round(6))
        _terminal.show(f"Policies ({first.height} of {each.height:,})", first.columns, first.rows())
        count, premium, reserve, error = tables["totals"].frame.row(0)
        totals = [f"{count:,.15g}", premium, round(reserve, 6), f"{error:.1g}"]
        _terminal.show(f"Totals, in {money}", ["policies", "premium", "reserve", "error"], [totals])
        changes = [
            (name + (" +1%" if position else " +1 point"), premium / 100, reserve / 100)
            for position, (name, premium, reserve) in enumerate(
                tables["sensitivities"].frame.rows()
            )
        ]
        title = "Change in the totals, to first order (the reserve at unchanged premiums)"
        _terminal.show(title, ["assumption", "premium", "reserve"], changes)

    def _sensitivities(self, slopes: np.ndarray) -> Table:
        transitions = sorted(self._portfolio.groups[0].shared.basis.intensities)
        names = ["interest", *("→".join(transition) for transition in transitions)]
        frame = pl.DataFrame({"parameter": names, "premium": slopes[0], "reserve": slopes[1]})
        unit = "per unit added to every interest rate, or per unit of a factor on the intensity"
        reserve = f"{self._portfolio.currency} {unit}, at unchanged premiums"
        return Table(frame, {"premium": f"total premium {unit}", "reserve": reserve})

    def _map(self, function: Callable[[Case], Any]) -> Iterator[tuple[Group, np.ndarray, Any]]:
        """`function` of every row not yet rejected, in chunks, with their places in the group."""
        accepted = self._portfolio.accepted()
        for group in self._portfolio.groups:
            whole = eqx.combine(group.varying, group.shared)
            # A chunk takes as long as its longest policy, so like goes with like.
            left = np.asarray(whole.policy.term) - np.asarray(whole.valuation.t)
            order = np.lexsort(
                np.broadcast_arrays(left, np.floor(whole.policy.term), group.rows)[:2]
            )
            order = order[accepted[group.rows[order]]]
            # Policies with duration are solved one by one in any case, so padding would be waste.
            alone = function is not _check and has_duration(whole.policy, whole.basis)
            size = 1 if alone else self._chunk
            for start in range(0, len(order), size):
                positions = order[start : start + size]
                chunk = group.take(np.resize(positions, size))
                try:
                    found = _batch(function, chunk, group.shared, size)
                except ValueError as error:
                    raise ValueError(f"{self._portfolio.context.file}: {error}") from None
                count = len(positions)
                yield group, positions, jax.tree.map(lambda x, n=count: np.asarray(x)[:n], found)


@eqx.filter_jit
def _batch(function: Callable[[Case], Any], varying: Case, shared: Case, size: int) -> Any:
    return jax.vmap(lambda row: function(eqx.combine(row, shared)), axis_size=size)(varying)


def _check(case: Case) -> Status:
    policy, now = case.policy, case.valuation
    tolerance = as_tolerance(now.tolerance, policy, case.basis)
    checks = stay_checks(policy, _as_of(case.basis, now.t), now.t, tolerance)
    checks.append(duration_check(now.duration))
    if _needs_premium(case):
        checks += stay_checks(policy, case.basis, jnp.zeros(()), tolerance)
    return Status.of(checks)


def _needs_premium(case: Case) -> bool:
    return case.valuation.premium is None and bool(case.policy.premiums)


def _as_of(basis: life.Basis, t: Array) -> life.Basis:
    """A curve is today's, so its maturities count from the valuation and not from issue."""
    if isinstance(basis.interest, life.Interest):
        return basis
    return eqx.tree_at(lambda x: x.interest.start, basis, t)


def _value(
    case: Case, change: Callable[[life.Basis], life.Basis] = lambda basis: basis
) -> tuple[Array, life.Solution]:
    policy, now = case.policy, case.valuation
    if _needs_premium(case):
        premium = life.premium(policy, change(case.basis), tolerance=now.tolerance)
    else:
        premium = now.premium if policy.premiums else jnp.zeros(())
    assert premium is not None
    # A premium, once agreed, does not follow the assumptions.
    agreed, basis = jax.lax.stop_gradient(premium), change(_as_of(case.basis, now.t))
    solution = life.solve(
        policy, basis, now.t, now.state, now.duration, agreed, tolerance=now.tolerance
    )
    return premium, solution


def _value_and_slopes(case: Case) -> tuple[Float[Array, "3"], Float[Array, "2 assumption"]]:
    """The premium, the reserve and its error; and the derivatives of the first two."""

    def changed(changes: Array) -> tuple[Array, Array]:
        premium, solution = _value(case, lambda basis: _changed(basis, changes))
        values = jnp.stack([premium, solution.value, solution.error])
        return values[:2], values

    slopes, values = jax.jacfwd(changed, has_aux=True)(jnp.zeros(1 + len(case.basis.intensities)))
    return values, slopes


def _changed(basis: life.Basis, changes: Array) -> life.Basis:
    """Adds the first change to every interest rate. The others scale an intensity each."""
    intensities = {
        key: x if isinstance(x, life.AtDuration) else life.Scaled(x, factor=1 + changes[position])
        for position, (key, x) in enumerate(sorted(basis.intensities.items()), start=1)
    }
    parts = intensities, _ParallelShift(basis.interest, changes[0])
    return eqx.tree_at(lambda x: (x.intensities, x.interest), basis, parts)


class _ParallelShift(AbstractInterest):
    """Shifts the rates inside the solver, whose derivative costs a pass for each number it sees."""

    interest: Any
    shift: Array

    def _force(self, timeline: Timeline) -> Coefficient:
        field = "annual" if self.interest.force is None else "force"
        rates = getattr(self.interest, field) + self.shift
        return eqx.tree_at(lambda x: getattr(x, field), self.interest, rates)._force(timeline)

    def _checks(self, start: Array, end: Array) -> list[Check]:
        return self.interest._checks(start, end)


def _explain(case: Case) -> str:
    """Outside a transformation a solver says why it fails."""
    try:
        return _value(case)[1].status.message() or "The result is not finite."
    except ValueError as error:
        return str(error)

"""Sweeps, stresses and calibration, for any kind of job."""

import functools
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl

from jaxrisk import sensitivity, sweep
from jaxrisk._core.checks import Status
from jaxrisk._numerics.newton import newton
from jaxrisk.cli._job import Display, Job, Part, Picture, Shock, Tables, within
from jaxrisk.io.internal import Calibration, Change, Sweep, Table
from jaxrisk.sweep.internal import Plan, first_failure

_SHOWN = 12


class _Totals:
    """A job's results for each scenario, summed over its rows. It compiles once for each part.

    `outcome(part, row, scenario)` gives the results for one row. A scenario is a vector.
    """

    def __init__(
        self,
        job: Job,
        outcome: Callable[[Part, Any, Any], Any],
        with_slopes: bool,
        chunk_size: int | None = None,
    ) -> None:
        self._parts, self._outcome, self._with_slopes = list(job.parts()), outcome, with_slopes
        self._chunk_size, self._plans = chunk_size, dict[int, Plan]()

    def __call__(self, scenarios: np.ndarray, checkpoint: Path | None = None) -> "_Found":
        results = []
        for number, part in enumerate(self._parts):
            grid = sweep.Grid(row=part.rows, scenario=scenarios)
            if number not in self._plans:
                f = functools.partial(self._one, part)
                self._plans[number] = Plan(f, grid, self._chunk_size, sum_over="row")
            results.append(self._plans[number].execute(grid, within(checkpoint, str(number))))

        def message(index: int) -> str:
            for part, result in zip(self._parts, results, strict=True):
                if not result.ok[index]:
                    position = first_failure(result, index) // len(scenarios)
                    row = jax.tree.map(lambda x, at=position: x[at], part.rows)
                    return part.place(position) + self._explain(part, row, scenarios[index])
            return ""

        values, slopes = jax.tree.map(lambda *x: sum(x), *(x.value for x in results))
        return _Found(values, slopes, message)

    def _one(self, part: Part, row: Any, scenario: Any) -> tuple[Any, Any]:
        def twice(scenario: Any) -> tuple[Any, Any]:
            return (self._outcome(part, row, scenario),) * 2

        if not self._with_slopes:
            return twice(scenario)[0], None
        return jax.jacrev(twice, has_aux=True)(scenario)[::-1]

    def _explain(self, part: Part, row: Any, scenario: np.ndarray) -> str:
        try:
            self._outcome(part, row, scenario)
        except ValueError as error:
            return str(error)
        return "The result has no derivative here, or is at the edge of its tolerance."


class _Found(NamedTuple):
    values: dict[str, np.ndarray]
    slopes: Any  # For each result, with the scenario's numbers on the last axis.
    message: Callable[[int], str]


def _at_numbers(names: Sequence[str], wanted: Sequence[str]) -> Callable[..., Any]:
    def outcome(part: Part, row: Any, scenario: Any) -> dict[str, Any]:
        return part.outcome(row, dict(zip(names, scenario, strict=True)), wanted, None)

    return outcome


def run_sweep(job: Job, study: Sweep, checkpoint: Path | None) -> Table:
    numbers, wanted = study.scenarios.drop("id", strict=False), study.results or job.usual
    totals = _Totals(job, _at_numbers(numbers.columns, wanted), study.gradient, study.chunk_size)
    found = totals(numbers.to_numpy(), within(checkpoint, "sweep"))
    columns, units = {x: found.values[x] for x in wanted}, {x: job.units[x] for x in wanted}
    for result, (place, number) in itertools.product(wanted, enumerate(numbers.columns)):
        if study.gradient:
            columns[name := f"d {result} / d {number}"] = found.slopes[result][:, place]
            units[name] = f"{job.units[result]}, per unit of {number}"
    reasons = pl.Series("reason", [found.message(i) for i in range(numbers.height)], pl.String)
    frame = study.scenarios.hstack(pl.DataFrame(columns).fill_nan(None)).with_columns(reasons)
    return Table(frame, units)


def run_stresses(
    job: Job, study: dict[str, Any], numbers: dict[str, float], checkpoint: Path | None
) -> Table:
    def named(t: Any) -> dict[str, sensitivity.Stress]:
        found = {}
        for name, x in study.items():
            if isinstance(x, Change):
                more = {name: sensitivity.Stress(scale=x.scale, add=x.add)}
            else:
                more = sensitivity.solvency_ii(**x, t=t)
            if twice := found.keys() & more.keys():
                raise ValueError(f"stresses: {twice.pop()!r} is also a name of solvency_ii.")
            found |= more
        return found

    def outcome(part: Part, row: Any, sizes: Any) -> dict[str, Any]:
        changed: dict[str, Any] = {}
        for size, stress in zip(sizes, named(0.0).values(), strict=True):
            for name in {*stress.scale, *stress.add} - {*job.assumptions}:
                scale, add = stress.scale.get(name, 1.0), stress.add.get(name, 0.0)
                old = changed.get(name, numbers[name])
                changed[name] = old * (1 + size * (scale - 1)) + size * add  # pyright: ignore
        shock = Shock(lambda t: list(named(t).values()), jnp.asarray(sizes))
        return part.outcome(row, dict(sorted(changed.items())), job.usual, shock)

    names = list(named(0.0))
    base = _Totals(job, outcome, True)(np.zeros((1, len(names))), within(checkpoint, "base"))
    found = _Totals(job, outcome, False)(np.eye(len(names)), within(checkpoint, "stresses"))
    for index, name in enumerate(names):
        if reason := found.message(index) or base.message(0):
            raise ValueError(f"Under the stress {name!r}: {reason}")
    columns: dict[str, Any] = {"stress": names}
    for result in job.usual:
        columns[result] = found.values[result]
        columns[f"{result}_change"] = found.values[result] - base.values[result]
        columns[f"{result}_first_order"] = base.slopes[result][0]
    units = {x + end: job.units[x] for x in job.usual for end in ("", "_change", "_first_order")}
    return Table(pl.DataFrame(columns), units)


def run_calibration(job: Job, study: Calibration, numbers: dict[str, float]) -> Table:
    totals, first = _Totals(job, _at_numbers(study.unknowns, [*study.targets]), True), True

    def linearised(x: Any) -> tuple[Any, Any]:
        nonlocal first
        found = totals(np.asarray(x)[None])
        if first and (reason := found.message(0)):
            raise ValueError(reason)
        first, misses = False, [found.values[k][0] - x for k, x in study.targets.items()]
        return jnp.array(misses), jnp.array([found.slopes[name][0] for name in study.targets])

    guess = [numbers[name] for name in study.unknowns]
    root, checks = newton(linearised, jnp.array(guess), 1e-8, 60, in_python=True)
    if message := Status.of(checks).message():
        raise ValueError("calibration: " + message.split("; otherwise")[0].rstrip(".") + ".")
    columns = {"parameter": study.unknowns, "guess": guess, "parameter_value": np.asarray(root)}
    return Table(pl.DataFrame(columns), {})


def summarise(tables: Tables) -> list[Display]:
    titles = {
        "fitted": "Fitted by maximum likelihood",
        "fit_against_file": "The fitted claims beside the file's",
        "calibration": "Calibrated; all other results use these values",
        "stresses": "Stresses: the result, its change, and that change to first order",
        "sweep": "Sweep",
    }
    found = []
    for name, title in titles.items():
        if name in tables:
            frame = tables[name].frame
            if name == "sweep":
                title += f" ({min(frame.height, _SHOWN)} of {frame.height:,} scenarios)"
                frame = frame.head(_SHOWN)
                frame = frame.drop("reason") if (frame["reason"] == "").all() else frame
            found.append(Display(title, [x.replace("_", " ") for x in frame.columns], frame.rows()))
    return found


def illustrate(job: Job, tables: Tables, study: Sweep | None) -> list[Picture]:
    from jaxrisk.plot.internal import heat_map, line, tornado

    found = []
    if "stresses" in tables:
        frame, result = tables["stresses"].frame, job.usual[-1]
        columns = frame["stress"], frame[f"{result}_change"], frame[f"{result}_first_order"]
        label = f"Change in the {result.replace('_', ' ')}"
        draw = functools.partial(tornado, *columns, label=label)
        found.append(Picture("Stresses", draw))
    if study is not None and len(names := study.scenarios.drop("id", strict=False).columns) <= 2:
        frame = tables["sweep"].frame
        for result in study.results or job.usual:
            columns = [frame[name].to_numpy() for name in [*names, result]]
            chart = heat_map if len(names) == 2 else line
            draw = functools.partial(chart, *columns, labels=[*names, result.replace("_", " ")])
            found.append(Picture(f"Sweep of the {result.replace('_', ' ')}", draw))
    return found

"""The quantiles and tail expectations of total claims, and their sensitivities."""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import polars as pl
from jaxtyping import Array

from jaxrisk._numerics.checks import Status, raise_failure
from jaxrisk.cli import _slopes
from jaxrisk.cli._job import Display, Numbers, Part, Picture, Shock, Tables
from jaxrisk.io._aggregate_model import read_aggregate
from jaxrisk.io._schema import Node
from jaxrisk.io._write import Table


class AggregateJob:
    assumptions: Sequence[str] = ()
    usual: Sequence[str] = ("quantile", "tail_expectation")

    def __init__(self, root: Node) -> None:
        self._file = file = read_aggregate(root)
        retained = [] if file.questions.retention is None else ["stop_loss"]
        self.units = dict.fromkeys(["mean", *self.usual, *retained], file.currency)

    def check(self) -> None:
        raise_failure(Status.of(self._file.model._checks()))

    def solve(self, checkpoint: Path | None) -> Tables:
        file, wanted, money = self._file, list(self.units), self._file.currency
        probability, retention, levels, settings = file.questions
        values = self._outcome(None, {}, wanted, None)
        found = jax.jacrev(lambda x: self._outcome(None, x, wanted, None))(file.parameters)
        slopes = {
            name: [
                float(found[name][x]) if np.isfinite(values[name]) else None
                for x in file.parameters
            ]
            for name in wanted
        }
        summary = {"probability": probability} | (
            {} if retention is None else {"retention": retention}
        )
        summary |= {name: float(values[name]) for name in wanted}
        summary["standard_deviation"] = float(file.model.variance()) ** 0.5
        quantiles = file.model.quantile(levels, **settings)
        curve = {
            "probability": levels,
            "quantile": np.asarray(quantiles),
            "tail_expectation": np.asarray(file.model.tail_expectation(levels, **settings)),
            "probability_error": np.asarray(file.model.solve(quantiles, **settings).error),
        }
        units = dict.fromkeys(summary, money) | {"probability": "probability"}
        return {
            "summary": Table(pl.DataFrame([summary]), units),
            "quantiles": Table(
                pl.DataFrame(curve),
                {name: units.get(name, "probability, estimated") for name in curve},
            ),
            "sensitivities": _slopes.table(file.parameters, slopes, self.units),
        }

    def parts(self) -> Iterator[Part]:
        yield Part(np.zeros(1), self._outcome)

    def _outcome(
        self, row: Any, numbers: Numbers, wanted: Sequence[str], shock: Shock | None
    ) -> dict[str, Array]:
        total = self._file.model_with(numbers)
        probability, retention, _, settings = self._file.questions_with(numbers)
        solvers = {
            "mean": total.mean,
            "quantile": lambda: total.quantile(probability, **settings),
            "tail_expectation": lambda: total.tail_expectation(probability, **settings),
            "stop_loss": lambda: total.stop_loss(retention, **settings),
        }
        return {name: solvers[name]() for name in wanted}

    def summarise(self, tables: Tables) -> list[Display]:
        (summary, units), curve = (
            tables["summary"],
            tables["quantiles"].frame.drop("probability_error"),
        )
        rows = [(x.name.replace("_", " "), x[0], units[x.name]) for x in summary]
        return [
            Display("Total claims", ["quantity", "value", "unit"], rows),
            Display(
                "The tail", ["probability", "quantile", "tail expectation"], curve.head(12).rows()
            ),
            _slopes.display(tables["sensitivities"]),
        ]

    def illustrate(self, tables: Tables) -> list[Picture]:
        from jaxrisk.plot import _draw

        curve, labels = tables["quantiles"].frame, ["Total claims", "Probability of more"]
        columns = curve["quantile"], 1 - curve["probability"]
        return [
            Picture("The tail", functools.partial(_draw.line, *columns, labels=labels, log=True)),
            _slopes.picture(tables["sensitivities"], "quantile"),
        ]

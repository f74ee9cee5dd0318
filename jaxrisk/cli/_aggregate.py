"""The quantiles and tail expectations of total claims, and their sensitivities."""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import polars as pl
from jaxtyping import Array

from jaxrisk._core.arrays import as_float
from jaxrisk._core.checks import raise_failure
from jaxrisk.aggregate.internal import Question, require_valid
from jaxrisk.cli import _slopes
from jaxrisk.cli._job import Display, Numbers, Part, Picture, Shock, Tables
from jaxrisk.io.internal import Node, Table, read_aggregate

_QUESTIONS = {
    "quantile": Question.QUANTILE,
    "tail_expectation": Question.TAIL_EXPECTATION,
    "stop_loss": Question.STOP_LOSS,
}


class AggregateJob:
    assumptions: Sequence[str] = ()
    usual: Sequence[str] = ("quantile", "tail_expectation")

    def __init__(self, root: Node) -> None:
        self._file = file = read_aggregate(root)
        retained = [] if file.questions.retention is None else ["stop_loss"]
        self.units = dict.fromkeys(["mean", *self.usual, *retained], file.currency)

    def check(self) -> None:
        require_valid(self._file.model)

    def solve(self, checkpoint: Path | None) -> Tables:
        file, wanted, money = self._file, list(self.units), self._file.currency
        probability, retention, levels, settings = file.questions
        asked = self._asked(wanted, probability, retention)
        on_curve = [Question.QUANTILE, Question.TAIL_EXPECTATION]
        questions = np.append(
            [_QUESTIONS[name] for name in asked], np.repeat(on_curve, len(levels))
        )
        arguments = as_float([*asked.values(), *levels, *levels], "probability")

        # One solve gives the summary, the curve and the sensitivities, so it is compiled once.
        def answers(numbers: Numbers) -> tuple[tuple[Array, Array], Any]:
            total = file.model_with(numbers)
            found, status = total._ask(questions, arguments, settings)
            return (total.mean(), found[0]), (found, status)

        mean, variance = float(file.model.mean()), float(file.model.variance())
        rates, (found, status) = jax.device_get(jax.jacfwd(answers, has_aux=True)(file.parameters))
        raise_failure(status)
        values = {"mean": mean} | dict(zip(asked, found[0].tolist(), strict=False))
        columns = np.array([[rates[0][x], *rates[1][x][: len(asked)]] for x in file.parameters]).T
        slopes = {
            name: [x if np.isfinite(values[name]) else None for x in column]
            for name, column in zip(wanted, columns.reshape(len(wanted), -1).tolist(), strict=True)
        }
        summary = {"probability": probability} | (
            {} if retention is None else {"retention": retention}
        )
        summary |= values | {"standard_deviation": variance**0.5}
        (quantiles, tails), (errors, _) = (x[len(asked) :].reshape(2, -1) for x in found)
        curve = {
            "probability": levels,
            "quantile": quantiles,
            "tail_expectation": tails,
            "probability_error": errors,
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
        found = {"mean": total.mean()} if "mean" in wanted else {}
        if asked := self._asked(wanted, probability, retention):
            arguments = as_float(list(asked.values()), "probability")
            values = total._checked([_QUESTIONS[name] for name in asked], arguments, settings)
            found |= dict(zip(asked, values, strict=True))
        return {name: found[name] for name in wanted}

    @staticmethod
    def _asked(wanted: Sequence[str], probability: Any, retention: Any) -> dict[str, Any]:
        """The argument of each wanted result that needs the distribution."""
        return {x: retention if x == "stop_loss" else probability for x in wanted if x != "mean"}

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
        from jaxrisk.plot.internal import line

        curve, labels = tables["quantiles"].frame, ["Total claims", "Probability of more"]
        columns = curve["quantile"], 1 - curve["probability"]
        return [
            Picture("The tail", functools.partial(line, *columns, labels=labels, log=True)),
            _slopes.picture(tables["sensitivities"], "quantile"),
        ]

"""The ruin curve, the capital and the premium for a target, and their sensitivities."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import polars as pl
from jaxtyping import Array

from jaxrisk import ruin
from jaxrisk._numerics.checks import Status
from jaxrisk.cli import _terminal
from jaxrisk.io._ruin_model import RuinModel
from jaxrisk.io._schema import Node
from jaxrisk.io._write import Table

Question = Callable[[Any], Array]

_SHOWN = 11


class RuinJob:
    def __init__(self, root: Node) -> None:
        self._model, self._root = RuinModel(root), root

    def check(self) -> None:
        self._require(Status.of(self._model.surplus._checks()))

    def solve(self) -> dict[str, Table]:
        model, money = self._model, self._model.currency
        target, held, capitals, settings = model.questions
        questions: dict[str, Question] = {
            "capital_for_target": lambda x: ruin.capital(x, target=target, **settings)
        }
        if held is not None:
            questions["premium_for_target"] = lambda x: ruin.premium(
                x, held, target=target, **settings
            )
            questions["ruin_probability"] = lambda x: ruin.probability(x, held, **settings)
        answers, slopes = {}, {}
        for name, question in questions.items():
            answers[name], slopes[name] = self._differentiate(question)
        if capitals is None:
            capitals = _round_capitals(max(1.25 * answers["capital_for_target"], held or 0.0))
        curve = ruin.solve(model.surplus, capitals, **settings)
        self._require(curve.status)

        given = {"target": target, "capital": held, "horizon": settings.get("horizon")}
        given = {name: value for name, value in given.items() if value is not None}
        summary = {**given, "premium": float(model.surplus.premium), **answers}
        units = dict.fromkeys(["capital", "capital_for_target"], money) | {"horizon": "years"}
        units |= dict.fromkeys(["premium", "premium_for_target"], f"{money} a year")
        units |= dict.fromkeys(["target", "ruin_probability"], "probability")
        points = {"capital": capitals, "ruin_probability": curve.value, "error": curve.error}
        parameters = {
            "parameter": [path.removeprefix("surplus.") for path in model.parameters],
            "value": list(model.parameters.values()),
        }
        return {
            "targets": Table(pl.DataFrame([summary]), {name: units[name] for name in summary}),
            "ruin_curve": Table(
                pl.DataFrame({name: np.asarray(column) for name, column in points.items()}),
                {"capital": money, "ruin_probability": "probability", "error": "estimated"},
            ),
            "sensitivities": Table(
                pl.DataFrame(parameters | slopes),
                {name: f"{units[name]} per unit of the parameter" for name in slopes},
            ),
        }

    def summarise(self, tables: dict[str, Table]) -> None:
        curve, (targets, units) = tables["ruin_curve"].frame, tables["targets"]
        curve = curve.gather_every(math.ceil(curve.height / _SHOWN))
        rows = [(capital, value, f"{error:.1g}") for capital, value, error in curve.rows()]
        title = "Ruin by the horizon" if "horizon" in targets else "Ruin at any time"
        _terminal.show(title, ["capital", "probability", "error"], rows)
        rows = [(x.name.replace("_", " "), x[0], units[x.name]) for x in targets]
        _terminal.show("Targets", ["quantity", "value", "unit"], rows)
        slopes = tables["sensitivities"].frame
        changes = slopes.with_columns(pl.exclude("parameter", "value") * pl.col("value") / 100)
        header = [name.replace("_", " ") for name in changes.columns]
        _terminal.show("Change for a parameter 1% larger, to first order", header, changes.rows())

    def _differentiate(self, question: Question) -> tuple[float, list[float]]:
        """The answer, and its derivative in each number of the file."""
        model = self._model
        # The model is built outside the compiled part, so that new claims need no new compilation.
        surplus, to_parameters = jax.vjp(model.with_parameters, model.parameters)
        try:
            value, in_model = jax.jit(jax.value_and_grad(question))(surplus)
            if np.isnan(value):
                question(model.surplus)  # Outside a transformation it says why it fails.
        except ValueError as error:
            raise self._root.error(str(error)) from None
        (slopes,) = to_parameters(in_model)
        return float(value), [float(slopes[path]) for path in model.parameters]

    def _require(self, status: Status) -> None:
        if message := status.message():
            raise self._root.error(message)


def _round_capitals(least: float) -> np.ndarray:
    """Twenty equal steps of a round size, from zero to `least` or a little beyond."""
    unit = 10.0 ** math.floor(math.log10((least or 1.0) / 20))
    step = next(size for size in (1, 2, 2.5, 4, 5, 10) if 20 * size * unit >= (least or 1.0))
    return np.arange(21) * step * unit

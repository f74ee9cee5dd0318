"""The ruin curve, the capital and the premium for a target, and their sensitivities."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import polars as pl
from jaxtyping import Array

from jaxrisk import ruin
from jaxrisk._numerics.arrays import as_float
from jaxrisk._numerics.checks import Status
from jaxrisk.cli import _terminal
from jaxrisk.io._ruin_model import RuinModel
from jaxrisk.io._schema import Node
from jaxrisk.io._write import Table

_SHOWN = 11


class Answer(NamedTuple):
    value: float
    slopes: list[float]


class RuinJob:
    def __init__(self, root: Node) -> None:
        self._model, self._root = RuinModel(root), root

    def check(self) -> None:
        if message := Status.of(self._model.surplus._checks()).message():
            raise self._root.error(message)

    def solve(self) -> dict[str, Table]:
        try:
            return self._tables(*self._answers())
        except ValueError as error:
            raise self._root.error(str(error)) from None

    def _answers(self) -> tuple[dict[str, Answer], pl.DataFrame]:
        """A target holds ψ fixed, so ψ's own gradient gives every sensitivity.

        Differentiating `ruin.premium` gives the same, after more compiling. No `jax.jit` is used,
        so that all these calls share the solver's compiled stages.
        """
        surplus, (target, held, capitals, settings) = self._model.surplus, self._model.questions
        capital = float(ruin.capital(surplus, target=target, **settings))
        if capitals is None:
            capitals = _round_capitals(max(1.25 * capital, held or 0.0))

        def solved(solution: ruin.Solution) -> ruin.Solution:
            if message := solution.status.message():
                raise ValueError(message)
            return solution

        def gradient(model: ruin.Surplus, u: float) -> tuple[float, ruin.Surplus, Array]:
            def value(model: ruin.Surplus, u: Array) -> tuple[Array, ruin.Solution]:
                solution = ruin.solve(model, u, **settings)
                return solution.value, solution

            slopes, solution = jax.grad(value, (0, 1), has_aux=True)(model, as_float(u, "capital"))
            return float(solved(solution).value), *slopes

        _, in_model, in_u = gradient(surplus, capital)
        factor = -1 / in_u if capital > 0 else 0.0
        answers = {"capital_for_target": Answer(capital, self._slopes(in_model, factor))}
        if held is not None:
            premium = ruin.premium(surplus, held, target=target, **settings)
            _, in_model, _ = gradient(_with_premium(surplus, premium), held)
            slopes = self._slopes(_with_premium(in_model, 0.0), -1 / np.asarray(in_model.premium))
            answers["premium_for_target"] = Answer(float(premium), slopes)
            value, in_model, _ = gradient(surplus, held)
            answers["ruin_probability"] = Answer(value, self._slopes(in_model))
        curve = solved(ruin.solve(surplus, capitals, **settings))
        columns = {"capital": capitals, "ruin_probability": curve.value, "error": curve.error}
        return answers, pl.DataFrame({name: np.asarray(x) for name, x in columns.items()})

    def _slopes(self, in_model: ruin.Surplus, factor: Any = 1.0) -> list[float]:
        """From derivatives in the model's fields to those in the numbers of the file."""
        parameters = self._model.parameters
        (slopes,) = jax.vjp(self._model.with_parameters, parameters)[1](in_model)
        return [float(factor * slopes[path]) + 0.0 for path in parameters]

    def _tables(self, answers: dict[str, Answer], curve: pl.DataFrame) -> dict[str, Table]:
        model, money = self._model, self._model.currency
        target, held, _, settings = model.questions
        slopes = {name: answer.slopes for name, answer in answers.items()}
        given = {"target": target, "capital": held, "horizon": settings.get("horizon")}
        given = {name: value for name, value in given.items() if value is not None}
        summary = {**given, "premium": float(np.asarray(model.surplus.premium))}
        summary |= {name: answer.value for name, answer in answers.items()}
        units = dict.fromkeys(["capital", "capital_for_target"], money) | {"horizon": "years"}
        units |= dict.fromkeys(["premium", "premium_for_target"], f"{money} a year")
        units |= dict.fromkeys(["target", "ruin_probability"], "probability")
        parameters = {
            "parameter": [path.removeprefix("surplus.") for path in model.parameters],
            "value": list(model.parameters.values()),
        }
        return {
            "targets": Table(pl.DataFrame([summary]), {name: units[name] for name in summary}),
            "ruin_curve": Table(
                curve,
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
        result = pl.exclude("parameter", "value")
        changes = slopes.with_columns(result * pl.col("value") / 100)
        # Where effects cancel, show zero and not the rounding that is left.
        changes = changes.with_columns(result * (result.abs() > 1e-10 * result.abs().max()))
        header = [name.replace("_", " ") for name in changes.columns]
        _terminal.show("Change for a parameter 1% larger, to first order", header, changes.rows())


def _with_premium(model: ruin.Surplus, premium: Any) -> ruin.Surplus:
    return eqx.tree_at(lambda x: x.premium, model, as_float(premium, "premium"))


def _round_capitals(least: float) -> np.ndarray:
    """Twenty equal steps of a round size, from zero to `least` or a little beyond."""
    unit = 10.0 ** math.floor(math.log10((least or 1.0) / 20))
    step = next(size for size in (1, 2, 2.5, 4, 5, 10) if 20 * size * unit >= (least or 1.0))
    return np.arange(21) * step * unit

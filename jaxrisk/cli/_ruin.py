"""The ruin curve, the capital and the premium for a target, and their sensitivities."""

import functools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import polars as pl
from jaxtyping import Array

from jaxrisk import ruin
from jaxrisk._numerics.arrays import as_float
from jaxrisk._numerics.checks import Status, raise_failure
from jaxrisk.cli import _slopes
from jaxrisk.cli._job import Display, Numbers, Part, Picture, Shock, Tables
from jaxrisk.io._ruin_model import read_ruin
from jaxrisk.io._schema import Node
from jaxrisk.io._write import Table
from jaxrisk.ruin._setting import model_checks

_SHOWN = 11


class Answer(NamedTuple):
    value: float
    slopes: list[float]


class RuinJob:
    assumptions: Sequence[str] = ()

    def __init__(self, root: Node) -> None:
        self._file = file = read_ruin(root)
        self.units = {"capital_for_target": file.currency}
        if file.questions.capital is not None:
            self.units["premium_for_target"] = f"{file.currency} a year"
            self.units["ruin_probability"] = "probability"
        self.usual: Sequence[str] = list(self.units)[-1:]

    def check(self) -> None:
        settings = self._file.questions.settings
        checks = model_checks(self._file.model, settings.get("horizon"), settings.get("regime"))
        raise_failure(Status.of(checks))

    def solve(self, checkpoint: Path | None) -> Tables:
        return self._tables(*self._answers())

    def parts(self) -> Iterator[Part]:
        yield Part(np.zeros(1), self._outcome)

    def _outcome(
        self, row: Any, numbers: Numbers, wanted: Sequence[str], shock: Shock | None
    ) -> dict[str, Array]:
        model = self._file.model_with(numbers)
        target, held, _, settings = self._file.questions_with(numbers)
        solvers = {
            "capital_for_target": lambda: ruin.capital(model, target=target, **settings),
            "premium_for_target": lambda: ruin.premium(model, held, target=target, **settings),
            "ruin_probability": lambda: ruin.probability(model, held, **settings),
        }
        return {name: solvers[name]() for name in wanted}

    def _answers(self) -> tuple[dict[str, Answer], pl.DataFrame]:
        """A target holds ψ fixed, so ψ's own gradient gives every sensitivity.

        Differentiating `ruin.premium` gives the same, after more compiling. No `jax.jit` is used,
        so that all these calls share the solver's compiled stages.
        """
        surplus, (target, held, capitals, settings) = self._file.model, self._file.questions
        capital = float(ruin.capital(surplus, target=target, **settings))
        if capitals is None:
            capitals = _round_capitals(max(1.25 * capital, held or 0.0))

        def solved(solution: ruin.Solution) -> ruin.Solution:
            raise_failure(solution.status)
            return solution

        def gradient(model: Any, u: float) -> tuple[float, Any, Array]:
            def value(model: Any, u: Array) -> tuple[Array, ruin.Solution]:
                solution = ruin.solve(model, u, **settings)
                return solution.value, solution

            slopes, solution = jax.grad(value, (0, 1), has_aux=True)(model, as_float(u, "capital"))
            return float(solved(solution).value), *slopes

        _, in_model, in_u = gradient(surplus, capital)
        factor = -1 / in_u if capital > 0 else 0.0
        answers = {"capital_for_target": Answer(capital, self._slopes(in_model, factor))}
        if held is not None:
            price = functools.partial(ruin.premium, u=held, target=target, **settings)
            premium = price(surplus)
            if hasattr(surplus, "premium"):
                _, in_model, _ = gradient(_with_premium(surplus, premium), held)
                slopes = self._slopes(_with_premium(in_model, 0.0), -1 / in_model.premium)
            else:
                slopes = self._slopes(jax.grad(price)(surplus))
            answers["premium_for_target"] = Answer(float(premium), slopes)
            value, in_model, _ = gradient(surplus, held)
            answers["ruin_probability"] = Answer(value, self._slopes(in_model))
        curve = solved(ruin.solve(surplus, capitals, **settings))
        columns = {
            "capital": capitals,
            "ruin_probability": curve.value,
            "ruin_probability_error": curve.error,
        }
        return answers, pl.DataFrame({name: np.asarray(x) for name, x in columns.items()})

    def _slopes(self, in_model: Any, factor: Any = 1.0) -> list[float]:
        """From derivatives in the model's fields to those in the numbers of the file."""
        parameters = self._file.parameters
        (slopes,) = jax.vjp(self._file.model_with, parameters)[1](in_model)
        return [float(factor * slopes[path]) + 0.0 for path in parameters]

    def _tables(self, answers: dict[str, Answer], curve: pl.DataFrame) -> Tables:
        file, money = self._file, self._file.currency
        target, held, _, settings = file.questions
        premium = getattr(file.model, "premium", None)
        given = {"target": target, "capital": held, "horizon": settings.get("horizon")}
        given["premium"] = None if premium is None else float(premium)
        summary = {name: value for name, value in given.items() if value is not None}
        summary |= {name: answer.value for name, answer in answers.items()}
        units = self.units | {"target": "probability", "capital": money, "horizon": "years"}
        units["premium"] = f"{money} a year"
        slopes = {name: answer.slopes for name, answer in answers.items()}
        return {
            "summary": Table(pl.DataFrame([summary]), {name: units[name] for name in summary}),
            "ruin_curve": Table(
                curve,
                {
                    "capital": money,
                    "ruin_probability": "probability",
                    "ruin_probability_error": "probability, estimated",
                },
            ),
            "sensitivities": _slopes.table(file.parameters, slopes, units),
        }

    def summarise(self, tables: Tables) -> list[Display]:
        curve, (summary, units) = tables["ruin_curve"].frame, tables["summary"]
        curve = curve.gather_every(math.ceil(curve.height / _SHOWN))
        points = [(capital, value, f"{error:.1g}") for capital, value, error in curve.rows()]
        title = "Ruin by the horizon" if "horizon" in summary else "Ruin at any time"
        rows = [(x.name.replace("_", " "), x[0], units[x.name]) for x in summary]
        return [
            Display(title, ["capital", "probability", "error"], points),
            Display("Summary", ["quantity", "value", "unit"], rows),
            _slopes.display(tables["sensitivities"]),
        ]

    def illustrate(self, tables: Tables) -> list[Picture]:
        from jaxrisk import plot

        file, capitals = self._file, tables["ruin_curve"].frame["capital"].to_numpy()
        draw = functools.partial(plot.ruin_curve, file.model, capitals, **file.questions.settings)
        return [
            Picture("The probability of ruin", draw),
            _slopes.picture(tables["sensitivities"], "capital_for_target"),
        ]


def _with_premium(model: Any, premium: Any) -> Any:
    return eqx.tree_at(lambda x: x.premium, model, as_float(premium, "premium"))


def _round_capitals(least: float) -> np.ndarray:
    """Twenty equal steps of a round size, from zero to `least` or a little beyond."""
    unit = 10.0 ** math.floor(math.log10((least or 1.0) / 20))
    step = next(size for size in (1, 2, 2.5, 4, 5, 10) if 20 * size * unit >= (least or 1.0))
    return np.arange(21) * step * unit

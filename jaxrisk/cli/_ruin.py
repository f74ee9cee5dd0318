"""The ruin curve, the capital and the premium for a target, and their sensitivities."""

import functools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np
import polars as pl
from jaxtyping import Array

from jaxrisk import ruin
from jaxrisk._core.checks import raise_failure
from jaxrisk.cli import _progress, _slopes
from jaxrisk.cli._job import Display, Numbers, Part, Picture, Shock, Tables
from jaxrisk.io.internal import Node, Table, read_ruin
from jaxrisk.ruin.internal import Request, Result, Survey, input_status

_SHOWN = 11
_STEPS = 20  # Of the curve, unless the file gives one.

_input_status = eqx.filter_jit(input_status)


class RuinJob:
    """With a list of horizons, each result has a name for each, such as `ruin_probability_5y`."""

    assumptions: Sequence[str] = ()

    def __init__(self, root: Node) -> None:
        self._file = file = read_ruin(root)
        self._units = {"capital_for_target": file.currency}
        if file.questions.capital is not None:
            self._units["premium_for_target"] = f"{file.currency} a year"
            self._units["ruin_probability"] = "probability"
        endings = list(file.questions.by_horizon())
        self._results = {name + x: (name, x) for x in endings for name in self._units}
        self.units = {full: self._units[name] for full, (name, _) in self._results.items()}
        self.usual: Sequence[str] = [list(self._units)[-1] + x for x in endings]
        self._model_of = lambda x: file.model_with(dict(zip(file.parameters, x, strict=True)))

    def check(self) -> None:
        for settings in self._file.questions.by_horizon().values():
            request = Request.of(
                self._file.model, settings.get("horizon"), settings.get("regime"), {}
            )
            raise_failure(_input_status(request))

    def parts(self) -> Iterator[Part]:
        yield Part(np.zeros(1), self._outcome)

    def _outcome(
        self, row: Any, numbers: Numbers, wanted: Sequence[str], shock: Shock | None
    ) -> dict[str, Array]:
        model, questions = self._file.model_with(numbers), self._file.questions_with(numbers)
        target, held, settings = questions.target, questions.capital, questions.by_horizon()
        solvers = {
            "capital_for_target": functools.partial(ruin.capital, model, target=target),
            "premium_for_target": functools.partial(ruin.premium, model, held, target=target),
            "ruin_probability": functools.partial(ruin.probability, model, held),
        }
        asked = {full: self._results[full] for full in wanted}
        return {full: solvers[name](**settings[x]) for full, (name, x) in asked.items()}

    def solve(self, checkpoint: Path | None) -> Tables:
        questions = self._file.questions
        surveys, answers = dict[str, Survey](), dict[str, Result]()
        for ending, settings in questions.by_horizon().items():
            when = f" by {settings['horizon']:g} years" if "horizon" in settings else ""
            _progress.step(f"solving for ruin{when}")
            surveys[ending] = survey = self._survey(**settings)
            _progress.step(f"finding the capital{when}")
            answers["capital_for_target" + ending] = survey.capital()
            if questions.capital is not None:
                _progress.step(f"finding the premium{when}")
                answers["premium_for_target" + ending] = survey.premium(questions.capital)
                answers["ruin_probability" + ending] = survey.probability(questions.capital)
        _progress.step("drawing the ruin curve")
        most = max(answers["capital_for_target" + ending].value for ending in surveys)
        capitals = questions.curve
        if capitals is None:
            capitals = _round_capitals(max(1.25 * most, questions.capital or 0.0))
        slopes = {name: (x.gradient + 0.0).tolist() for name, x in answers.items()}
        return {
            "summary": self._summary(answers),
            "ruin_curve": self._curve(surveys, capitals),
            "sensitivities": _slopes.table(self._file.parameters, slopes, self.units),
        }

    def _survey(self, horizon: Any = None, regime: Any = None, **options: Any) -> Survey:
        file, curve = self._file, self._file.questions.curve
        request = Request.of(file.model, horizon, regime, options)  # pyright: ignore
        numbers = np.array(list(file.parameters.values()), float)
        count = _STEPS if curve is None else curve.size - 1
        return Survey(self._model_of, numbers, request, file.questions.target, count)

    def _summary(self, answers: dict[str, Result]) -> Table:
        file, money, rows = self._file, self._file.currency, []
        premium = getattr(file.model, "premium", None)
        for ending, settings in file.questions.by_horizon().items():
            given = {"target": file.questions.target, "capital": file.questions.capital}
            given["horizon"] = settings.get("horizon", math.inf if ending else None)
            given["premium"] = None if premium is None else float(premium)
            row = {name: value for name, value in given.items() if value is not None}
            rows.append(row | {name: answers[name + ending].value for name in self._units})
        units = self._units | {"target": "probability", "capital": money, "horizon": "years"}
        units["premium"] = f"{money} a year"
        return Table(pl.DataFrame(rows), {name: units[name] for name in rows[0]})

    def _curve(self, surveys: dict[str, Survey], capitals: np.ndarray) -> Table:
        units = {
            "capital": self._file.currency,
            "ruin_probability": "probability",
            "ruin_probability_error": "probability, estimated",
        }
        frames = [
            pl.DataFrame(dict(zip(units, (capitals, *survey.curve(capitals)), strict=True)))
            for survey in surveys.values()
        ]
        if (horizons := self._file.questions.horizons) is None:
            return Table(frames[0], units)
        pairs = zip(frames, horizons, strict=True)
        frame = pl.concat(x.select(pl.lit(t).alias("horizon"), pl.all()) for x, t in pairs)
        return Table(frame, {"horizon": "years"} | units)

    def summarise(self, tables: Tables) -> list[Display]:
        (summary, units), displays = tables["summary"], []
        for title, curve in self._curves(tables).items():
            curve = curve.gather_every(math.ceil(curve.height / _SHOWN))
            points = [(capital, value, f"{error:.1g}") for capital, value, error in curve.rows()]
            displays.append(Display(title, ["capital", "probability", "error"], points))
        rows = [(x.name.replace("_", " "), *x, units[x.name]) for x in summary]
        header = ["quantity", *["value"] * summary.height, "unit"]
        return [
            *displays,
            Display("Summary", header, rows),
            _slopes.display(tables["sensitivities"]),
        ]

    def _curves(self, tables: Tables) -> dict[str, pl.DataFrame]:
        """By title."""
        frame, questions = tables["ruin_curve"].frame, self._file.questions
        if questions.horizons is None:
            has_horizon = "horizon" in questions.settings
            return {"Ruin by the horizon" if has_horizon else "Ruin at any time": frame}
        titles = [
            f"Ruin by {t:g} years" if t < math.inf else "Ruin at any time"
            for t in questions.horizons
        ]
        return dict(zip(titles, frame.partition_by("horizon", include_key=False), strict=True))

    def illustrate(self, tables: Tables) -> list[Picture]:
        from jaxrisk.plot.internal import draw_curve

        file, pictures = self._file, []
        settings = file.questions.by_horizon()
        for (title, curve), ending in zip(self._curves(tables).items(), settings, strict=True):
            columns = [x.to_numpy() for x in curve.sort("capital")]
            when = [settings[ending].get(name) for name in ("horizon", "regime")]
            draw = functools.partial(draw_curve, file.model, *columns, *when)
            pictures.append(Picture(title if ending else "The probability of ruin", draw))
        last = "capital_for_target" + list(settings)[-1]
        return [*pictures, _slopes.picture(tables["sensitivities"], last)]


def _round_capitals(least: float) -> np.ndarray:
    """Twenty equal steps of a round size, from zero to `least` or a little beyond."""
    unit = 10.0 ** math.floor(math.log10((least or 1.0) / _STEPS))
    step = next(size for size in (1, 2, 2.5, 4, 5, 10) if _STEPS * size * unit >= (least or 1.0))
    return np.arange(_STEPS + 1) * step * unit

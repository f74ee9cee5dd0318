"""From a model file to its results: what `run` and `check` do for every kind of model."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import polars as pl

from jaxrisk.cli import _progress, _studies, _terminal
from jaxrisk.cli._aggregate import AggregateJob
from jaxrisk.cli._job import Job, Tables
from jaxrisk.cli._life import LifeJob
from jaxrisk.cli._ruin import RuinJob
from jaxrisk.io.internal import (
    BadRows,
    Context,
    ModelError,
    Node,
    Table,
    Vocabulary,
    comparison_table,
    open_model,
    read_studies,
    suggest,
    write_results,
)

# Each kind of model is known by a section that only it has.
_JOBS: dict[str, Callable[[Node], Job]] = {
    "policy": LifeJob,
    "surplus": RuinJob,
    "total": AggregateJob,
}


class Settings(NamedTuple):
    output: Path | None
    format: str
    report: bool
    skip_bad_rows: bool
    checkpoint: Path | None


def check(model: Path) -> None:
    root, _, _ = _prepare(model)
    _progress.step(None)
    _stop_at_bad_rows(root.context, "")
    for line in _describe(root.context):
        _terminal.say(line)
    _terminal.say("No mistakes found.")


def run(model: Path, settings: Settings) -> None:
    started = time.perf_counter()
    root, job, studies = _prepare(model)
    context = root.context
    with _blaming(context.file):
        job, tables = _solve(root, job, studies, settings)
    if (rejected := _rejected(context)).height:
        tables["rejected"] = Table(rejected, {})
    if jax.process_index():
        return
    notes = []
    if count := rejected.height and rejected.select("file", "line").n_unique():
        notes.append(
            f"{count:,} bad row(s) are left out of every result; see rejected.{settings.format}."
        )
    if count := "sweep" in tables and (tables["sweep"].frame["reason"] != "").sum():
        notes.append(f"{count:,} scenario(s) failed; sweep.{settings.format} gives the reasons.")
    displays, page = job.summarise(tables) + _studies.summarise(tables), None
    if settings.report:
        _progress.step("drawing the report")
        from jaxrisk.cli._report import report

        pictures = job.illustrate(tables) + _studies.illustrate(job, tables, studies.get("sweep"))
        page = report(context, _describe(context), notes, displays, pictures)
    _progress.step("writing the results")
    folder = settings.output or context.file.parent / "results"
    files = write_results(tables, folder, settings.format, context.inputs, page)
    _progress.step(None)
    for line in _describe(context):
        _terminal.say(line)
    for display in displays:
        _terminal.show(*display)
    names = ", ".join(file.name for file in files)
    _terminal.say(f"\nWrote {names} in {folder}, in {time.perf_counter() - started:.1f} s.")
    for note in notes:
        _terminal.complain("Note", note)


def _solve(root: Node, job: Job, studies: dict[str, Any], settings: Settings) -> tuple[Job, Tables]:
    context, checkpoint, tables = root.context, settings.checkpoint, Tables()

    def stop_at_bad_rows() -> None:
        if not settings.skip_bad_rows:
            advice = "\nNothing was written. To carry on without such rows, add --skip-bad-rows."
            _stop_at_bad_rows(context, advice)

    stop_at_bad_rows()
    if context.fits:
        tables["fitted"] = _fitted(context)
    if context.comparisons:
        tables["fit_against_file"] = comparison_table(context)
    if "calibration" in studies:
        _progress.step("calibrating")
        if settings.skip_bad_rows and isinstance(job, LifeJob):
            job.solve(None)  # Some bad rows show only in the solver.
        found = _studies.run_calibration(job, studies["calibration"], context.parameters)
        tables["calibration"] = found
        context.calibrated = dict(found.frame["parameter", "parameter_value"].rows())
        context.parameters = {}
        job = _job_for(root)
    _progress.step("solving")
    tables = job.solve(checkpoint) | tables
    stop_at_bad_rows()
    if "stresses" in studies:
        _progress.step("running the stresses")
        study = studies["stresses"]
        tables["stresses"] = _studies.run_stresses(job, study, context.parameters, checkpoint)
    if "sweep" in studies:
        _progress.step("running the sweep")
        tables["sweep"] = _studies.run_sweep(job, studies["sweep"], checkpoint)
    return job, tables


def _prepare(model: Path) -> tuple[Node, Job, dict[str, Any]]:
    _progress.step("reading the model")
    root = open_model(model / "model.toml" if model.is_dir() else model)
    job = _job_for(root)
    words = Vocabulary([*root.context.parameters], [*job.units], job.assumptions)
    studies = read_studies(root, words)
    with _blaming(root.context.file):
        job.check()
    return root, job, studies


def _job_for(root: Node) -> Job:
    for section, job in _JOBS.items():
        if root.has(section):
            return job(root)
    for key in root.value:
        if key != "policies" and (hint := suggest(key, _JOBS)).endswith("?"):
            raise root.error(f"unknown key {key!r}. {hint}")
    raise root.error(f"there must be a section {' or '.join(f'[{name}]' for name in _JOBS)}.")


@contextlib.contextmanager
def _blaming(file: Path) -> Iterator[None]:
    """A solver's message does not know which file it is about."""
    try:
        yield
    except ValueError as error:
        if type(error) is not ValueError or str(error).startswith(str(file)):
            raise
        raise ValueError(f"{file}: {error}") from None


def _fitted(context: Context) -> Table:
    rows = [
        (*pair, error)
        for fit, estimates in context.fits.values()
        for pair, error in zip(estimates.items(), fit.standard_errors.tolist(), strict=True)
    ]
    return Table(
        pl.DataFrame(rows, ["parameter", "parameter_value", "standard_error"], orient="row"), {}
    )


def _rejected(context: Context) -> pl.DataFrame:
    found = [sheet.rejected() for sheet in context.sheets]
    return pl.concat(found).unique(maintain_order=True) if found else pl.DataFrame()


def _stop_at_bad_rows(context: Context, advice: str) -> None:
    if (rejected := _rejected(context)).height:
        raise ModelError(f"{BadRows(rejected)}{advice}")


def _describe(context: Context) -> list[str]:
    read = [sheet.account(content) for sheet, content in context.sheets.items()]
    return [f"Model {context.file}", *read, *context.account]

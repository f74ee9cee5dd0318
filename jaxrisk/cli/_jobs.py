"""From a model file to its results: what `run` and `check` do for every kind of model."""

import time
from pathlib import Path
from typing import Protocol

import polars as pl

from jaxrisk.cli import _terminal
from jaxrisk.cli._life import LifeJob
from jaxrisk.cli._ruin import RuinJob
from jaxrisk.io._model_file import open_model
from jaxrisk.io._names import suggest
from jaxrisk.io._schema import Context, Node
from jaxrisk.io._sheet import BadRows
from jaxrisk.io._write import Table, write_results


class Job(Protocol):
    def check(self) -> None:
        """Rejects the rows, or refuses the model, that a solver would refuse for its input."""

    def solve(self) -> dict[str, Table]: ...

    def summarise(self, tables: dict[str, Table]) -> None: ...


# Each kind of model is known by a section that only it has.
_JOBS = {"policy": LifeJob, "surplus": RuinJob}


def check(model: Path) -> None:
    _, context = _prepare(model)
    _stop_at_bad_rows(context, "")
    _describe(context)
    _terminal.say("No mistakes found.")


def run(model: Path, output: Path | None, kind: str, skip_bad_rows: bool) -> None:
    started = time.perf_counter()
    advice = "\nNothing was written. To carry on without such rows, add --skip-bad-rows."
    job, context = _prepare(model)
    if not skip_bad_rows:
        _stop_at_bad_rows(context, advice)
    tables = job.solve()
    if not skip_bad_rows:
        _stop_at_bad_rows(context, advice)
    if (rejected := _rejected(context)).height:
        tables["rejected"] = Table(rejected, {})
    folder = output or context.file.parent / "results"
    files = write_results(tables, folder, kind, context.inputs)
    _describe(context)
    job.summarise(tables)
    names = ", ".join(file.name for file in files)
    _terminal.say(f"\nWrote {names} in {folder}, in {time.perf_counter() - started:.1f} s.")
    if rejected.height:
        count = rejected.select("file", "line").n_unique()
        note = f"{count:,} bad row(s) are left out of every result; see rejected.{kind}."
        _terminal.complain("Note", note)


def _prepare(model: Path) -> tuple[Job, Context]:
    root = open_model(model / "model.toml" if model.is_dir() else model)
    job = _job_for(root)
    job.check()
    return job, root.context


def _job_for(root: Node) -> Job:
    for section, job in _JOBS.items():
        if root.has(section):
            return job(root)
    for key in root.value:
        if key != "policies" and (hint := suggest(key, _JOBS)).endswith("?"):
            raise root.error(f"unknown key {key!r}. {hint}")
    raise root.error(f"there must be a section {' or '.join(f'[{name}]' for name in _JOBS)}.")


def _rejected(context: Context) -> pl.DataFrame:
    found = [sheet.rejected() for sheet in context.sheets]
    return pl.concat(found).unique(maintain_order=True) if found else pl.DataFrame()


def _stop_at_bad_rows(context: Context, advice: str) -> None:
    if (rejected := _rejected(context)).height:
        raise ValueError(f"{BadRows(rejected)}{advice}")


def _describe(context: Context) -> None:
    _terminal.say(f"Model {context.file}")
    for sheet, description in context.sheets.items():
        _terminal.say(f"Read {sheet.name}: {description}")

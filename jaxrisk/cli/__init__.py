"""The `jaxrisk` command. Nothing heavy is imported until a command needs it."""

import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import App, Parameter

from jaxrisk.cli import _cache, _machines, _progress, _terminal

__all__ = ["main"]

_app = App(
    name="jaxrisk",
    help="Premiums, reserves and ruin probabilities, with their sensitivities, from a model file.",
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)

_STARTERS = Path(__file__).with_name("starters")


@_app.command
def new(kind: Literal["life", "ruin", "aggregate"], folder: Path, /) -> None:
    """Write a commented starter model, with synthetic data.

    Parameters
    ----------
    kind
        A portfolio of policies, an insurer's surplus, or a year's total claims.
    folder
        Where to write it. No file is overwritten.
    """
    files = sorted((_STARTERS / kind).iterdir())
    if taken := [file.name for file in files if (folder / file.name).exists()]:
        raise ValueError(f"{folder / taken[0]} already exists. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for file in files:
        (folder / file.name).write_bytes(file.read_bytes())
    _terminal.say(f"Wrote {', '.join(file.name for file in files)} in {folder}.")
    _terminal.say(f"Next: jaxrisk run {shlex.quote(str(folder / 'model.toml'))}")


@_app.command
def check(model: Path, /) -> None:
    """Check a model file and every row of its data, without solving.

    Parameters
    ----------
    model
        The model file, or its folder.
    """
    _configure_jax()
    with _progress.shown("loading JAX"):
        from jaxrisk.cli import _commands

        _commands.check(model)


@_app.command
def run(
    model: Path,
    /,
    *,
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
    format: Literal["csv", "parquet", "xlsx", "json"] = "csv",
    report: bool = False,
    skip_bad_rows: bool = False,
    checkpoint: Path | None = None,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
) -> None:
    """Solve a model file, print a summary and write the results.

    Parameters
    ----------
    model
        The model file, or its folder.
    output
        The folder for the results. The default is `results`, beside the model file.
    format
        The kind of file to write.
    report
        Also write `report.html`, with the assumptions, results and plots.
    skip_bad_rows
        Carry on without the rows that cannot be used, and list them in the table `rejected`.
    checkpoint
        A folder that keeps finished chunks, so that the same command resumes after a stop.
    coordinator
        To share the work among machines: HOST:PORT of process 0, which writes the results.
    processes
        How many processes share the work.
    process_id
        Which of them this is, from 0.
    """
    _configure_jax()
    with _machines.joined(coordinator, processes, process_id), _progress.shown("loading JAX"):
        from jaxrisk.cli import _commands

        _commands.run(model, _commands.Settings(output, format, report, skip_bad_rows, checkpoint))


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs the command and returns its exit status."""
    notes: set[str] = set()

    def note(message: Warning | str, *_: object, **__: object) -> None:
        if not _cache.mend(str(message)) and str(message) not in notes:
            notes.add(str(message))
            _terminal.complain("Note", str(message))

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = note
            _app(arguments)
    except (ValueError, OSError) as error:
        if os.environ.get("JAXRISK_TRACEBACK"):
            raise
        _terminal.complain("Error", str(error))
        return 1
    except KeyboardInterrupt:
        _terminal.complain("Error", "Interrupted.")
        return 130
    return 0


def _configure_jax() -> None:
    """JAX reads these as it loads. A program that has loaded it already keeps its own settings."""
    if "jax" in sys.modules:
        return
    if "device_count" not in os.environ.get("XLA_FLAGS", ""):
        os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(_machines.cores()))
    _cache.turn_on()

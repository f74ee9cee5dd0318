"""Running a sweep, a chunk at a time."""

import contextlib
import functools
import hashlib
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxrisk._core.arrays import require_count
from jaxrisk.sweep import _team
from jaxrisk.sweep._checkpoint import Checkpoint
from jaxrisk.sweep._chunks import Chunks, Piece, block_for
from jaxrisk.sweep._grid import Grid
from jaxrisk.sweep._kernel import Kernel
from jaxrisk.sweep._result import Result

_CHUNK_BYTES = 2**28
_LARGEST_CHUNK = 2**16


def run(
    f: Callable[..., Any],
    scenarios: Any,
    chunk_size: int | None = None,
    *,
    gradient: bool | str | Sequence[str] = False,
    sum_over: str | Sequence[str] = (),
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Result:
    """`f` of every scenario, compiled once. A bad scenario is flagged, and spoils no other.

    Args:
        f: Takes one scenario, or for a `Grid` one keyword for each axis, and gives any pytree.
        scenarios: A pytree with a leading axis, a list of numbers or models, or a `Grid`.
        chunk_size: The most scenarios to solve at once. By default it follows from the size of
            the arrays that `f` makes.
        gradient: Whether to differentiate in the scenario too, or in which axes of a `Grid`.
        sum_over: Axes of a `Grid` to add up as the sweep goes. A sum with a bad term is NaN.
        checkpoint: A folder that keeps each finished chunk. The same call then resumes.
        progress: Whether to show a bar, if the standard error is a terminal.

    >>> from jaxrisk import sweep
    >>> grid = sweep.Grid(amount=[100.0, 200.0], rate=[0.0, 0.5])
    >>> sweep.run(lambda amount, rate: amount / (1 + rate), grid, sum_over="amount").value
    array([300., 200.])
    """
    if isinstance(grid := scenarios, Grid):
        plan = Plan(f, grid, chunk_size, gradient, sum_over)
    elif sum_over or not isinstance(gradient, bool):
        raise ValueError("Only the axes of a sweep.Grid have names. Give a Grid.")
    else:
        is_columns = isinstance(scenarios, list) and any(map(_has_axis, scenarios))
        grid = Grid(scenario=tuple(scenarios) if is_columns else scenarios)
        plan = Plan(f, grid, chunk_size, gradient, by_name=False)
    return plan.execute(grid, checkpoint, progress)


def _has_axis(entry: Any) -> bool:
    return eqx.is_array(entry) and entry.ndim > 0


class Plan:
    """A compiled sweep. It serves any grid that differs from `grid` only in its arrays' entries."""

    def __init__(
        self,
        f: Callable[..., Any],
        grid: Grid,
        chunk_size: int | None = None,
        gradient: bool | str | Sequence[str] = False,
        sum_over: str | Sequence[str] = (),
        *,
        by_name: bool = True,
        block: tuple[int, ...] | None = None,
    ) -> None:
        if isinstance(gradient, bool):
            gradient = [axis.name for axis in grid._axes if gradient]
        self._summed = grid._places(sum_over, "sum_over")
        self._kernel = Kernel(f, grid, grid._places(gradient, "gradient"), by_name)
        if chunk_size is None:
            chunk_size = max(1, min(_CHUNK_BYTES // self._kernel.working_bytes(), _LARGEST_CHUNK))
        self._block = block or block_for(grid.shape, require_count(chunk_size, "chunk_size"))
        self._kernel.compile_for(self._block)

    def execute(
        self, grid: Grid, folder: str | os.PathLike[str] | None = None, progress: bool = True
    ) -> Result:
        """Process 0 alone keeps the checkpoint, so the machines need no shared disk."""
        chunks, is_leader = Chunks(grid.shape, self._block, self._summed), jax.process_index() == 0
        whole = chunks.empty(self._kernel.outputs, chunks.shape)
        store, is_saved = None, np.zeros(len(chunks), bool)
        if folder is not None or jax.process_count() > 1:
            inputs = self._inputs(grid, chunks)
            _team.require_same(hashlib.sha256(repr(inputs).encode()).hexdigest())
            with _team.together():
                if folder is not None and is_leader:
                    store = Checkpoint(Path(folder), inputs, whole)
                    is_saved[:] = [store.load(number) is not None for number in range(len(chunks))]
                    if self._kernel.calls_python():
                        _refuse_to_resume(folder, bool(is_saved.any()))
            is_saved = _team.gather(is_saved)[0]

        solved = self._solve(grid, chunks, np.flatnonzero(~is_saved).tolist(), store)
        with _progress(len(chunks), progress and is_leader) as advance:
            # Sums are taken in one order, so that a resumed sweep gives the same digits.
            for number in range(len(chunks)):
                piece = (store and store.load(number)) if is_saved[number] else next(solved)
                if piece is not None:
                    chunks.add(whole, number, piece)
                elif is_leader:
                    raise OSError(f"Chunk {number} has gone from {folder}. Run the sweep again.")
                advance()
        if is_saved.any():
            whole = _team.gather(whole)[0]
        value, gradient = whole.outputs
        axes = [grid._axes[place] for place in chunks.kept]
        explain = functools.lru_cache(10_000)(functools.partial(self._explain, grid))
        return Result(value, gradient, whole.failures, whole.first_failure, axes, explain)

    def _solve(
        self, grid: Grid, chunks: Chunks, numbers: list[int], store: Checkpoint | None
    ) -> Iterator[Piece]:
        """In rounds of one chunk for each process."""
        count, rank = jax.process_count(), jax.process_index()
        for start in range(0, len(numbers), count):
            turn, own = numbers[start : start + count], None
            with _team.together():
                if rank < len(turn):
                    outputs = self._kernel.solve(grid, chunks.positions(turn[rank]))
                    own = chunks.reduce(turn[rank], outputs)
            pieces = _team.gather(own or chunks.empty(self._kernel.outputs, chunks.block))
            with _team.together():
                for number, piece in zip(turn, pieces, strict=False):
                    if store is not None:
                        store.save(number, piece)
            yield from pieces[: len(turn)]

    def _inputs(self, grid: Grid, chunks: Chunks) -> dict[str, Any]:
        release = metadata.version("jaxrisk")
        layout = {"shape": chunks.shape, "block": chunks.block, "summed": chunks.summed}
        return layout | {"fingerprint": f"{release} {self._kernel.fingerprint(grid)}"}

    def _explain(self, grid: Grid, position: int) -> str:
        index = np.unravel_index(position, grid.shape)
        where = ", ".join(f"{grid._axes[x].name} {index[x]}" for x in self._summed)
        return f"At {where}: " * bool(where) + self._kernel.explain(grid, index)


@contextlib.contextmanager
def _progress(total: int, wanted: bool) -> Iterator[Callable[[], None]]:
    if not (wanted and sys.stderr is not None and sys.stderr.isatty()):
        yield lambda: None
        return
    from rich.console import Console  # Only now, so that solving loads no terminal library.
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Solving", total=total)
        yield lambda: bar.advance(task)


def _refuse_to_resume(folder: str | os.PathLike[str], has_chunks: bool) -> None:
    """Now if it has begun, and otherwise with a warning for later."""
    message = (
        f"The sweep in {folder} cannot be resumed: f uses a callback, such as jax.pure_callback, "
        "and a change in that Python code or its data cannot be seen."
    )
    if has_chunks:
        raise ValueError(
            f"{message} Choose another folder, or write f in JAX. Nothing in it was changed."
        )
    warnings.warn(message, stacklevel=4)

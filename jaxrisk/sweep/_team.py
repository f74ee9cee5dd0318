"""The processes of `jax.distributed`, which all make the same calls in the same order."""

import contextlib
from collections.abc import Iterator
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

T = TypeVar("T")


def gather(own: T) -> list[T]:
    """What each process has."""
    if jax.process_count() == 1:
        return [own]
    try:
        stacked = multihost_utils.process_allgather(own)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise ConnectionError(
            "Another process of the sweep has stopped. With a checkpoint, start them all again "
            f"to resume. ({str(error).splitlines()[0][:200]})"
        ) from None
    return [jax.tree.map(lambda x, i=i: x[i, ...], stacked) for i in range(jax.process_count())]


def require_same(text: str) -> None:
    digests = gather(np.frombuffer(text.encode(), np.uint8))
    if any((digest != digests[0]).any() for digest in digests):
        raise ValueError("The processes were given different sweeps. Give each the same inputs.")


@contextlib.contextmanager
def together() -> Iterator[None]:
    """An error in one process ends them all, where the others would wait for it for ever."""
    try:
        yield
    except Exception:
        gather(np.array(True))
        raise
    if any(failed := list(map(bool, gather(np.array(False))))):
        raise ConnectionError(f"Process {failed.index(True)} of the sweep failed; see its message.")

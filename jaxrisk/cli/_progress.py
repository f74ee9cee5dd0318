"""Says what the command is doing, on the standard error, once a wait has grown long."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

from jaxrisk.cli import _terminal

_PATIENCE = 2.0  # Seconds of silence before a new step is named.
_REMINDER = 10.0  # And before the same step is named again.

_current: str | None = None


def step(doing: str | None) -> None:
    """Names the work that starts now. None means that there is no more to wait for."""
    global _current
    _current = doing


@contextlib.contextmanager
def shown(doing: str) -> Iterator[None]:
    """Only on a terminal, like a sweep's bar: a script may take any other output for a fault."""
    step(doing)
    stop = threading.Event()
    watcher = threading.Thread(target=_watch, args=(stop,), daemon=True)
    if sys.stderr.isatty():
        watcher.start()
    try:
        yield
    finally:
        stop.set()
        if watcher.is_alive():
            watcher.join()


def _watch(stop: threading.Event) -> None:
    started = last = time.monotonic()
    named = None
    while not stop.wait(0.1):
        now, doing = time.monotonic(), _current
        if doing is not None and now - last >= (_REMINDER if doing == named else _PATIENCE):
            _terminal.complain("Working", f"{doing} ({now - started:.0f} s so far)")
            last, named = now, doing

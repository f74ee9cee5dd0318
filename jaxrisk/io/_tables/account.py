"""How files were read, for a caller that wants to tell its user."""

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

_LINES: ContextVar[dict[str, None] | None] = ContextVar("lines", default=None)


@contextlib.contextmanager
def recorded(lines: dict[str, None]) -> Iterator[None]:
    """Adds to `lines` what the readers state, and the notices that they give."""
    token = _LINES.set(lines)
    try:
        yield
    finally:
        _LINES.reset(token)


def state(line: str) -> None:
    if (lines := _LINES.get()) is not None:
        lines[line] = None


def notice(line: str) -> None:
    """For what was left out or assumed, which every caller must hear of."""
    state(line)
    warnings.warn(line, stacklevel=2)

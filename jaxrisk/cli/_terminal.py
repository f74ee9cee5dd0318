"""Printing. Text from a user's file is never taken as markup or as a control code."""

import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


def say(text: str = "") -> None:
    _console(sys.stdout).print(_plain(text, sys.stdout), soft_wrap=True)


def complain(label: str, text: str) -> None:
    line = Text.assemble((f"{label}: ", "bold"), _plain(text, sys.stderr))
    _console(sys.stderr).print(line, soft_wrap=True)


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    rows = list(rows)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for position, name in enumerate(header):
        is_text = any(isinstance(row[position], str) for row in rows)
        name = _plain(name, sys.stdout)
        table.add_column(name, justify="left" if is_text else "right", overflow="fold")
    for row in rows:
        table.add_row(*(_plain(spell(value), sys.stdout) for value in row))
    say(f"\n{title}")
    _console(sys.stdout).print(table)


def spell(value: Any) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return f"{value:,.2f}" if 1000 <= abs(value) < 1e15 else f"{value + 0.0:.6g}"


def _plain(text: str, stream: TextIO) -> Text:
    text = re.sub(r"[\0-\t\v-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)
    encoding = stream.encoding or "utf-8"
    if not encoding.lower().startswith("utf"):
        text = text.replace("→", "->")
    return Text(text.encode(encoding, "backslashreplace").decode(encoding))


def _console(stream: TextIO) -> Console:
    # A log or a pipe has no width, and must not have its numbers folded.
    return Console(file=stream, width=None if stream.isatty() else 200)

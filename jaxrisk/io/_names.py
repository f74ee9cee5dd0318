"""Matching the names that people type, and quoting them in messages."""

import difflib
import unicodedata
from collections.abc import Iterable

_LISTED = 25


def fold(name: str) -> str:
    """The same for names that differ only in case, spaces or punctuation."""
    plain = unicodedata.normalize("NFKC", name).casefold()
    return "".join(filter(str.isalnum, plain)) or plain.strip()


def fold_value(value: str) -> str:
    """The same for cells that differ only in case or spacing. Signs count: A+ is not A-."""
    return " ".join(unicodedata.normalize("NFKC", value).casefold().split())


def quote(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of `known`, or else lists them."""
    known = list(known)
    by_fold = {fold(option): option for option in known}
    if close := difflib.get_close_matches(fold(name)[:100], by_fold, n=1, cutoff=0.65):
        return f"Did you mean {quote(by_fold[close[0]])}?"
    return choices(known)


def choices(known: list[str]) -> str:
    if not known:
        return "There are none to choose from."
    listed = ", ".join(map(quote, known[:_LISTED]))
    more = f" and {len(known) - _LISTED} more" if len(known) > _LISTED else ""
    return f"Choose from {listed}{more}."


def one_of(setting: str, value: object, known: Iterable[str]) -> None:
    """Refuses a setting that is given but is none of `known`."""
    if value is not None and value not in (known := list(known)):
        raise ValueError(f"{setting} cannot be {quote(value)}. {suggest(str(value), known)}")

"""Refusing a name that is not known, with the ones that are."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any


def require_known(name: Any, known: Sequence[str], what: str) -> None:
    if name not in known:
        close = difflib.get_close_matches(str(name), known, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"{what} is {name!r}, which is not one of {', '.join(known)}.{hint}")


def require_settings(given: Mapping[str, Any], settings: type) -> None:
    """`settings` is the `TypedDict` that a function's `**options` unpack."""
    if unknown := sorted(given.keys() - settings.__annotations__):
        known = ", ".join(sorted(settings.__annotations__))
        raise TypeError(f"{unknown[0]} is not an argument. The settings are {known}.")

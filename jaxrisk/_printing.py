"""Models and results as text with their numbers, where equinox would show only shapes."""

import dataclasses
import sys
from typing import Any

import equinox as eqx
import numpy as np

from jaxrisk._core.checks import Status
from jaxrisk._core.functions import Function
from jaxrisk._jax.tracers import is_traced

_MOST_NUMBERS = 12  # A longer array is shown by its ends.


def with_numbers(self: Any) -> str:
    """A class's `__str__`. A field's metadata may give the `argument` that users know it by."""
    return _text(self)


def _text(node: Any) -> str:
    if isinstance(node, Function):
        return "<function>"
    if isinstance(node, Status):
        is_single = not is_traced(node) and not node.code.ndim
        return repr(node.message() or "ok") if is_single else "<status>"
    if isinstance(node, eqx.Module):
        fields = (
            f"{field.metadata.get('argument', field.name)}={_text(value)}"
            for field in dataclasses.fields(node)
            if field.name[0] != "_" and _is_given(value := getattr(node, field.name))
        )
        return f"{type(node).__name__.lstrip('_')}({', '.join(fields)})"
    if isinstance(node, dict):
        return "{" + ", ".join(f"{key!r}: {_text(x)}" for key, x in node.items()) + "}"
    if isinstance(node, tuple | list):
        return f"[{', '.join(map(_text, node))}]"
    if not eqx.is_array(node) or is_traced(node):
        return repr(node)
    text = np.array2string(
        np.asarray(node),
        max_line_width=sys.maxsize,
        separator=", ",
        threshold=_MOST_NUMBERS,
        formatter={"float_kind": "{:.6g}".format},
    )
    return " ".join(text.split())


def _is_given(value: Any) -> bool:
    return bool(value) if isinstance(value, tuple) else value is not None

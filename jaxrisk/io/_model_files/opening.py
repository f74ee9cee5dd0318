"""Opening a model file: its encoding, its syntax and its format version."""

import re
import tomllib
from pathlib import Path

from jaxrisk.io._limits import require_format
from jaxrisk.io._model_files.schema import BACKSLASH_HINT, Context, Node, whole
from jaxrisk.io._names import fold, quote
from jaxrisk.io._tables.text import decode, read_bytes

MODEL_FORMAT = 1

# What a word processor puts in place of quotation marks, spaces and minus signs.
_TYPOGRAPHY = str.maketrans("“”„‘’\u00a0\u202f−", '"""\'\'  -')
_HINTS = {
    r"=\s*\"[^\"]*\\": BACKSLASH_HINT,
    r"=\s*[-+]?[\d.]+\s*%": 'Quote a percentage, as in "3.5%".',
    r"=\s*[-+]?[\d.]+[, ]\d": "Write a number with a decimal point and no thousands separator.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*[^\W\d]": "Put text in quotation marks.",
}


def open_model(path: Path) -> Node:
    """The file's top table, without its `format` key."""
    source = decode(read_bytes(path, "bytes in a model file"), path)
    root = Node(_parse(source, path), "", Context(path, loaded={}, inputs={path: None}))
    key = next((key for key in root.value if fold(key) == "format"), None)
    if key is None:
        raise root.error(f"the first line must give the version: format = {MODEL_FORMAT}")
    version = whole(root.child(key))
    try:
        require_format(version, MODEL_FORMAT)
    except ValueError as error:
        raise root.error(str(error)) from None
    del root.value[key]
    return root


def _parse(source: str, path: Path) -> dict:
    try:
        return tomllib.loads(source)
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply.") from None
    except ValueError as error:
        if (plain := source.translate(_TYPOGRAPHY)) != source:
            return _parse(plain, path)
        message = f"{path} is not valid TOML: {error}."
        if at := re.search(r"at line (\d+)", message):
            line = source.split("\n")[int(at[1]) - 1].strip()
            hint = next((hint for sign, hint in _HINTS.items() if re.search(sign, line)), "")
            message += f" The line is {quote(line)}. {hint}"
        raise ValueError(message.strip()) from None

"""From a path to bytes and from bytes to text. Every input file comes through here."""

import codecs
import re
from pathlib import Path

from jaxrisk.io._limits import require_within
from jaxrisk.io._names import quote, suggest

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_bytes(path: Path, limit: str = "bytes in a table") -> bytes:
    try:
        if not path.exists():
            files = sorted(p.name for p in path.parent.glob("*") if p.is_file())
            hint = suggest(path.name, files)
            raise ValueError(f"{path} does not exist. {hint if hint[-1] == '?' else ''}".strip())
        if not path.is_file():
            raise ValueError(f"{path} is not a file.")
        require_within(limit, path.stat().st_size, path)
        data = path.read_bytes()
    except OSError as error:
        raise ValueError(f"{path} cannot be read: {error.strerror}.") from None
    if not data:
        raise ValueError(f"{path} is empty.")
    return data


def decode(data: bytes, path: Path, encoding: str | None = None) -> str:
    """The text, with no byte-order mark and with every line ended by a line feed."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or encoding or _detect_encoding(data)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"{path}: there is no encoding {quote(encoding)}.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}: byte 0x{data[error.start]:02x} is not {encoding} text. "
            'Save the file as UTF-8, or for a table set encoding, as in encoding="cp1250".'
        ) from None
    if (position := text.find("\0")) >= 0:
        line = text.count("\n", 0, position) + 1
        raise ValueError(f"{path}, line {line}: a zero byte, so this is not text, or is damaged.")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return re.sub(r"\r+\n?", lambda m: "\n" if m[0][-1] == "\n" else "\n" * len(m[0]), text)


def _detect_encoding(data: bytes) -> str:
    head = data[:2000]
    for offset, name in enumerate(["utf-16-be", "utf-16-le"]):
        if head[offset::2].count(0) > len(head) / 4 > head[1 - offset :: 2].count(0):
            return name
    if declared := re.match(rb"""\s*<\?xml[^>]*encoding=["'](?!(?i:utf))([\w.-]+)""", head):
        return declared[1].decode()
    if data.isascii():
        return "utf-8"
    text = data.decode("utf-8", errors="replace")
    damaged = text.count("\ufffd") - data.count("\ufffd".encode())
    accented = len(text) - len(text.encode("ascii", errors="ignore")) - damaged
    # UTF-8 with a stray byte must fail as UTF-8, and not pass as garbled Windows text.
    return "utf-8" if accented >= damaged else "cp1252"

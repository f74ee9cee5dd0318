"""What fastexcel does not tell about a workbook: which cells are errors, or percentages."""

import io
import re
import zipfile
import zlib
from pathlib import Path
from xml.etree import ElementTree

from jaxrisk.io._limits import require_within

DAMAGE = (zipfile.BadZipFile, zlib.error, ElementTree.ParseError)
PERCENTAGE = "\ue000"  # Put before the stored value of a cell that is shown as a percentage.

_BUILT_IN_PERCENTAGES = ("9", "10", "67", "68")
_LITERAL = r'"[^"]*"|[\\_*].|\[[^]]*]'  # In a number format, a % in these does not scale.
_FORMULA = r"\s*(?:<(?:\w+:)?f\b[^<>]*(?:/>|>[^<]*</[\w:]+>)\s*)?"


def prepared(data: bytes, path: Path) -> tuple[bytes, bool]:
    """The workbook with such cells as text, and whether all its percentages could be found.

    fastexcel would take an error such as #N/A for an empty cell.
    """
    book = zipfile.ZipFile(io.BytesIO(data))
    require_within("bytes in a table", sum(part.file_size for part in book.infolist()), path)
    parts = {name: book.read(name) for name in book.namelist()}
    if any(b"<!ENTITY" in part for name, part in parts.items() if name.endswith(".xml")):
        raise ValueError(f"{path} declares an XML entity, which no workbook needs.")
    styles = _percent_styles(parts["xl/styles.xml"]) if "xl/styles.xml" in parts else []
    # A cell of the first style need not name it.
    complete = "xl/workbook.xml" in parts and 0 not in styles
    changed = parts | {
        name: _marked(part, styles).replace(b' t="e"', b' t="str"')
        for name, part in parts.items()
        if "worksheets/" in name and name.endswith(".xml")
    }
    if changed == parts:
        return data, complete
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as mended:
        for name, part in changed.items():
            mended.writestr(name, part)
    return copy.getvalue(), complete


def _percent_styles(part: bytes) -> list[int]:
    root = ElementTree.fromstring(part)
    is_percent: dict[str, bool] = dict.fromkeys(_BUILT_IN_PERCENTAGES, True)
    for own in root.iterfind("{*}numFmts/{*}numFmt"):
        code = re.sub(_LITERAL, "", own.get("formatCode", ""))
        is_percent[own.get("numFmtId", "")] = "%" in code
    styles = enumerate(root.iterfind("{*}cellXfs/{*}xf"))
    return [number for number, style in styles if is_percent.get(style.get("numFmtId", ""))]


def _marked(sheet: bytes, styles: list[int]) -> bytes:
    if not styles:
        return sheet
    styled = rf"""(?=[^<>]*\ss=["'](?:{"|".join(map(str, styles))})["'])"""
    numeric = r"""(?![^<>]*\st=["'][^n])"""
    cell = rf"(<(?:\w+:)?c){styled}{numeric}(\s[^<>]*>{_FORMULA}<(?:\w+:)?v>)(?!<)"

    def as_text(match: re.Match[bytes]) -> bytes:
        rest = re.sub(rb"""\st=["']n["']""", b"", match[2])
        return match[1] + b' t="str"' + rest + PERCENTAGE.encode()

    return re.sub(cell.encode(), as_text, sheet)

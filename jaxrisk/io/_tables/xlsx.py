"""What fastexcel does not tell about a workbook, or finds out too late.

That is which cells are errors, percentages or formulas with no value, and how far a sheet reaches.
"""

import io
import re
import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from jaxrisk.io._limits import LIMITS, require_within

DAMAGE = (zipfile.BadZipFile, zlib.error, ElementTree.ParseError)
PERCENTAGE = "\ue000"  # Put before the stored value of a cell that is shown as a percentage.
UNCALCULATED = "(a formula that was never calculated)"  # Stands in for such a cell.

_BUILT_IN_PERCENTAGES = ("9", "10", "67", "68")
_LITERAL = r'"[^"]*"|[\\_*].|\[[^]]*]'  # In a number format, a % in these does not scale.
_FORMULA = r"\s*(?:<(?:\w+:)?f\b[^<>]*(?:/>|>[^<]*</[\w:]+>)\s*)?"
_CELL = re.compile(rb"<((?:\w+:)?)c(\s[^<>]*)?(?<!/)>(.*?)</\1c>", re.DOTALL)
_PLACE = rb"""\sr=["']([A-Z]+)(\d+)["']"""
_FILLED = re.compile(rb"<(?:\w+:)?c(?=\s)[^<>]*?" + _PLACE + rb"[^<>]*(?<!/)>(?!</)")
_HAS_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_VALUE = re.compile(rb"<(?:\w+:)?[vt](?:\s[^<>]*)?(?<!/)>([^<]*)")


class Workbook(NamedTuple):
    data: bytes
    shows_percentages: bool = False  # Whether all of them could be found.
    hidden: frozenset[str] = frozenset()
    oversized: tuple[tuple[str, str], ...] = ()  # Sheets that must not be loaded, and why.


def prepared(data: bytes, path: Path) -> Workbook:
    """The workbook with such cells as text.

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
    sheets, hidden = _sheets(parts)
    # Programs that write formulas without working them out ask for this, and store a zero.
    stale = re.search(rb"""fullCalcOnLoad=["'](1|true)""", parts.get("xl/workbook.xml", b""))
    changed, oversized = dict(parts), []
    for name, part in parts.items():
        if name in sheets or ("worksheets/" in name and name.endswith(".xml")):
            if _excess(part):
                part = _without_blanks(part, parts.get("xl/sharedStrings.xml"))
                oversized += [(sheets.get(name, ""), why) for why in [_excess(part)] if why]
            part = _marked(_with_formulas_marked(part, bool(stale)), styles)
            changed[name] = part.replace(b' t="e"', b' t="str"')
    if changed != parts:
        with zipfile.ZipFile(copy := io.BytesIO(), "w") as mended:
            for name, part in changed.items():
                mended.writestr(name, part)
        data = copy.getvalue()
    return Workbook(data, complete, hidden, tuple(oversized))


def _sheets(parts: dict[str, bytes]) -> tuple[dict[str, str], frozenset[str]]:
    """The name of the sheet in each part, and the names of those that are hidden."""
    book, links = parts.get("xl/workbook.xml"), parts.get("xl/_rels/workbook.xml.rels")
    if not book or not links:
        return {}, frozenset()
    targets = {x.get("Id"): x.get("Target", "") for x in ElementTree.fromstring(links)}
    names, hidden = {}, set()
    for sheet in ElementTree.fromstring(book).iterfind("{*}sheets/{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        part = "xl/" + targets.get(link, "").lstrip("/").removeprefix("xl/")
        names[part] = sheet.get("name", "")
        if sheet.get("state", "visible") != "visible":
            hidden.add(names[part])
    return names, frozenset(hidden)


def _excess(sheet: bytes) -> str | None:
    """fastexcel sets aside memory for every cell up to the last, and aborts if there is none."""
    last = {match[1]: match[2] for match in _FILLED.finditer(sheet)}  # Rows come in order.
    if not last:
        return None
    letters, rows = max(last, key=lambda x: (len(x), x)), max(map(int, last.values()))
    columns = sum((letter - 64) * 26**power for power, letter in enumerate(letters[::-1]))
    if rows * columns <= LIMITS["cells in a sheet"]:
        return None
    return (
        f"its cells reach column {letters.decode()} and row {rows:,}, which is over the limit of "
        f"{LIMITS['cells in a sheet']:,} cells. Delete the rows and columns beyond the table"
    )


def _without_blanks(sheet: bytes, strings: bytes | None) -> bytes:
    shared = ElementTree.fromstring(strings) if strings else []
    blank = {b"%d" % n for n, text in enumerate(shared) if not "".join(text.itertext()).strip()}

    def unless_blank(cell: re.Match[bytes]) -> bytes:
        value = b"".join(_VALUE.findall(cell[3])).strip()
        is_shared = re.search(rb"""\st=["']s["']""", cell[2] or b"")
        is_blank = value in blank if is_shared else not value and not _HAS_FORMULA.search(cell[3])
        return b"" if is_blank else cell[0]

    return _CELL.sub(unless_blank, sheet)


def _with_formulas_marked(sheet: bytes, is_stale: bool) -> bytes:
    """In a stale workbook, a zero counts as a value if a formula in its column has another."""
    if not _HAS_FORMULA.search(sheet):
        return sheet

    def column(cell: re.Match[bytes]) -> bytes:
        return place[1] if (place := re.search(_PLACE, cell[2] or b"")) else b""

    def is_nil(cell: re.Match[bytes]) -> bool:
        return _VALUE.findall(cell[3]) in ([], [b""], [b"0"])

    formulas = (x for x in _CELL.finditer(sheet) if _HAS_FORMULA.search(x[3])) if is_stale else ()
    calculated = {column(cell) for cell in formulas if not is_nil(cell)}

    def marked(cell: re.Match[bytes]) -> bytes:
        if not _HAS_FORMULA.search(cell[3]) or not is_nil(cell):
            return cell[0]
        attributes, values = cell[2] or b"", _VALUE.findall(cell[3])
        is_text = re.search(rb"""\st=["']str["']""", attributes)
        if (values == [b"0"] or is_text) and (not is_stale or column(cell) in calculated):
            return cell[0]
        attributes, prefix = re.sub(rb"""\st=["']\w*["']""", b"", attributes), cell[1]
        value = b"<%sv>%s</%sv>" % (prefix, UNCALCULATED.encode(), prefix)
        return b'<%sc%s t="str">%s</%sc>' % (prefix, attributes, value, prefix)

    return _CELL.sub(marked, sheet)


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

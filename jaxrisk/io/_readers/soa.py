"""The Society of Actuaries' two formats, XTbML and its CSV export, as one structure."""

import math
import re
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import polars as pl

from jaxrisk.io._limits import require_within
from jaxrisk.io._names import fold, quote
from jaxrisk.io._tables.grid import Grid, Options, read_grids
from jaxrisk.io._tables.numbers import read_numbers
from jaxrisk.io._tables.text import decode, read_bytes

# By their start, since published files have "Years" and "Duation".
_AXES = {"age": "age", "du": "duration", **{x: x for x in ("year", "month", "week", "day")}}


class Block(NamedTuple):
    """One table of a file. `values` has an axis for each of `axes`, and NaN in empty cells."""

    description: str
    axes: tuple[str, ...]
    keys: tuple[np.ndarray, ...]
    values: np.ndarray
    fixed: dict[str, float]  # Axes that are declared with one value and then left out.


class Publication(NamedTuple):
    name: str
    title: str
    content: str
    blocks: list[Block]


def read_publication(path: Path, options: Options) -> Publication | list[Grid]:
    """The file as an SOA table or, if it is none, its plain cells."""
    data = read_bytes(path)
    if re.match(rb"[\s\0\xef\xbb\xbf\xfe\xff]*<", data):
        require_within("bytes in an XML file", len(data), path)
        return _from_xml(decode(data, path, options.get("encoding")), str(path))
    grids = read_grids(data, path, options)
    for grid in grids:
        if grid.cells["0"].str.contains(r"(?i)^row\s*\\\s*column$").any():
            return _from_export(grid)
    return grids


def _from_xml(text: str, name: str) -> Publication:
    if re.search(r"<!ENTITY", text):
        raise ValueError(f"{name} declares an XML entity, which no life table needs. Remove it.")
    try:
        root = ElementTree.fromstring(re.sub(r"^(\s*)<\?xml.*?\?>", r"\1", text))
    except ElementTree.ParseError as error:
        raise ValueError(f"{name} is not well-formed XML: {error}.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    blocks = []
    for number, table in enumerate(root.findall("Table"), start=1):
        cells = []
        for outer in table.findall("Values/Axis"):
            if outer.find("Axis/Axis") is not None:
                raise ValueError(f"{name}, table {number} has more than two axes.")
            lead = [outer.get("t", "")] if outer.find("Axis") is not None else []
            cells += [("", [*lead, y.get("t", "")], y.text or "") for y in outer.iter("Y")]
        axes = [
            (axis.findtext("AxisName") or axis.get("id", ""), axis.findtext("MinScaleValue", ""))
            for axis in table.findall("MetaData/AxisDef")
        ]
        about = (
            table.findtext(f"MetaData/{tag}", "") for tag in ("TableDescription", "ScalingFactor")
        )
        blocks.append(_block(f"{name}, table {number}", axes, cells, *about))
    if not blocks:
        raise ValueError(f"{name} is XML, but holds no XTbML table.")
    title, content = (
        root.findtext(f".//{tag}", "").strip() for tag in ("TableName", "ContentType")
    )
    return Publication(name, title, content, blocks)


def _from_export(grid: Grid) -> Publication:
    facts: dict[str, list[str]] = {}
    tables: list[tuple[dict[str, list[str]], list[str], list[tuple[int, list[str]]]]] = []
    in_values = False
    for line, row in zip(grid.cells["line"], grid.text.rows(), strict=True):
        first, *rest = (cell or "" for cell in row)
        label = fold(first.rpartition("->")[2])
        if label == "rowcolumn":
            tables.append((dict(facts), rest, []))
        elif in_values and any(row) and label != "table":
            tables[-1][2].append((line, [first, *rest]))
        else:
            facts[label] = [cell for cell in rest if cell]
        in_values = label == "rowcolumn" or (in_values and label != "table")

    blocks = []
    for about, header, rows in tables:
        axes = list(zip(about.get("axisname", []), about.get("minscalevalue", []), strict=False))
        two_axes = len(axes) > 1 and (sum(map(bool, header)) > 1 or header[0] == axes[1][1])
        cells = [
            (f", line {line}", [key, column] if two_axes or not column else [key], value)
            for line, (key, *values) in rows
            for column, value in zip(header, values, strict=True)
            if column or value
        ]
        text = (" ".join(about.get(fact, [])) for fact in ("tabledescription", "scalingfactor"))
        blocks.append(_block(grid.name, axes, cells, *text))
    title, content = (" ".join(facts.get(fact, [])) for fact in ("tablename", "contenttype"))
    return Publication(grid.name, title, content, blocks)


def _block(
    where: str,
    declared: list[tuple[str, str]],
    cells: list[tuple[str, list[str], str]],
    description: str,
    scaling: str,
) -> Block:
    """`declared` has each axis's name and least value; `cells` their place, keys and text."""
    if not cells:
        raise ValueError(f"{where} has no values.")
    if _to_float(scaling.strip() or "0") != 0:
        raise ValueError(f"{where} has the scaling factor {quote(scaling)}; only 0 is understood.")
    names = [
        next((axis for start, axis in _AXES.items() if fold(name).startswith(start)), name)
        for name, _ in declared
    ]
    rank = len(cells[0][1])
    for place, keys, _ in cells:
        if len(keys) != rank or rank > len(names) or not all(_to_float(k) % 1 == 0 for k in keys):
            raise ValueError(f"{where}{place}: {quote(keys)} is no place on the axes {names}.")
    text = pl.Series([text.strip() or None for _, _, text in cells], dtype=pl.String)
    readings = read_numbers(text)
    point, comma = readings.votes()
    numbers = readings.point if point >= comma else readings.comma
    for index in (numbers.is_null() & text.is_not_null()).arg_true().head(1):
        place, keys, cell = cells[index]
        at = ", ".join(f"{name} {key}" for name, key in zip(names, keys, strict=False))
        raise ValueError(f"{where}{place}, {at}: {quote(cell)} is not a number.")

    places = np.array([[_to_float(key) for key in keys] for _, keys, _ in cells])
    distinct, counts = np.unique(places, axis=0, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"{where} has two values at {names[0]} {distinct[counts.argmax(), 0]:g}.")
    keys, positions = zip(*(np.unique(axis, return_inverse=True) for axis in places.T), strict=True)
    for axis in keys:
        require_within("years of age or duration", np.ptp(axis), where)
    values = np.full([len(axis) for axis in keys], np.nan)
    values[positions] = numbers.to_numpy()
    if np.isnan(values).all():
        raise ValueError(f"{where} has no values.")
    fixed = {names[axis]: _to_float(declared[axis][1]) for axis in range(rank, len(names))}
    return Block(description.strip(), tuple(names[:rank]), keys, values, fixed)


def _to_float(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan

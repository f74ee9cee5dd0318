"""What a workbook holds but does not show."""

import zipfile

import polars as pl
import pytest
import xlsxwriter

from jaxrisk import io
from jaxrisk.io._results.write import Table, write_results

RATES = [["age", "Male"], [60, 0.01], [61, 0.02]]
FORMULAS = [["age", "base", "qx"], [60, 0.01, "=B2*2"], [61, 0.02, "=B3*2"]]


@pytest.fixture
def save(tmp_path):
    def save(far=None, **sheets):
        with xlsxwriter.Workbook(path := tmp_path / "book.xlsx") as book:
            for name, rows in sheets.items():
                sheet = book.add_worksheet(name)
                for number, row in enumerate(rows):
                    sheet.write_row(number, 0, row)
                sheet.hide() if name == "Old" else sheet.activate()
            if far:
                sheet.write("XFD1048576", far)
        return path

    return save


def rewritten(path, *changes):
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    with zipfile.ZipFile(path, "w") as book:
        for name, part in parts.items():
            for old, new in changes:
                part = part.replace(old, new)
            book.writestr(name, part)
    return path


SAVED_BY_EXCEL = (b' fullCalcOnLoad="1"', b"")


@pytest.mark.parametrize(
    "changes",
    [[], *([SAVED_BY_EXCEL, (b"</f><v>0</v>", b"</f>" + x)] for x in [b"", b"<v/>", b"<v></v>"])],
)
def test_formulas_with_no_value_are_refused_where_they_are_used(save, changes):
    path = rewritten(save(Rates=FORMULAS), *changes)
    with pytest.raises(
        ValueError, match=r"line 2, column 'qx': the formula was never.*recalculate"
    ):
        io.read_life_table(path)
    assert io.read_life_table(path, column="base").q.tolist() == [0.01, 0.02]


def test_a_formula_may_come_to_zero(save):
    assert io.read_life_table(rewritten(save(Rates=FORMULAS), SAVED_BY_EXCEL)).q.tolist() == [0, 0]


def test_a_hidden_sheet_is_read_only_by_name(save):
    path = save(Current=RATES, Old=[["age", "qx"], [60, 0.05]])
    assert io.read_life_table(path).q.tolist() == [0.01, 0.02]
    assert io.read_life_table(path, sheet="Old").q.tolist() == [0.05]
    with pytest.raises(ValueError, match=r"only if sheet names it.*'Old'"):
        io.read_life_table(save(Current=[], Old=RATES))


def test_a_cell_in_the_far_corner(save):
    assert io.read_life_table(save(" ", Rates=RATES)).q.tolist() == [0.01, 0.02]
    with pytest.raises(ValueError, match="column XFD and row 1,048,576"):
        io.read_life_table(save("x", Rates=RATES))
    assert io.read_life_table(save("x", Rates=RATES, Old=[])).q.tolist() == [0.01, 0.02]


def test_text_too_long_for_a_cell_is_not_written(tmp_path):
    def write(length):
        frame = pl.DataFrame({"id": ["a" * length], "reserve": [1.5]})
        write_results({"t": Table(frame, {})}, tmp_path, "xlsx", [])

    write(32_767)
    with pytest.raises(ValueError, match="id has 32,768 in row 1"):
        write(32_768)
    assert io.read_results(tmp_path)["t"].row(0) == ("a" * 32_767, 1.5)

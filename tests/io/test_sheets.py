"""A file as people save it reads the same as a clean one, or is refused with the cause."""

import datetime
import random

import numpy as np
import polars as pl
import pytest
import xlsxwriter

from jaxrisk.io import _limits
from jaxrisk.io._tables.dates import years_between
from jaxrisk.io._tables.grid import read_grids
from jaxrisk.io._tables.sheet import Sheet

CLEAN = "id,town,sum_assured\n007,Køge,1250.5\n008,Århus,749.25\n"


@pytest.fixture
def read(tmp_path):
    def read(content, wanted=("x",), **options):
        path = tmp_path / "file.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Sheet.read(path, wanted, options)

    return read


def numbers(sheet, column="x"):
    values = sheet.numbers(column)
    sheet.require(values, column)
    sheet.raise_rejected()
    return values.tolist()


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
        *(CLEAN.replace("\n", end) for end in ["\r\n", "\r", "\r\r\n", "\n\n", ",\n", "\n,,\n"]),
        *(CLEAN.replace(",", separator) for separator in [";", "\t", "|", " , ", "   "]),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
        CLEAN.replace("1250.5", '"1,250.50"'),
        CLEAN.replace("1250.5", "€ 1\u202f250.5"),
        CLEAN.replace("1250.5", "1.2505E+03"),
        CLEAN.replace("sum_assured", " Sum Assured (EUR) ").replace("id", "ID"),
        CLEAN.replace("\n007", "\n-----,-----,-----\n# checked\n007"),
        CLEAN.rstrip(),
        "Policies in force, by town\nExported 2025-01-31\n\n" + CLEAN,
        "sep=:\n" + CLEAN.replace(",", ":"),
    ],
)
def test_variants_read_like_the_clean_file(read, content):
    sheet = read(content, ["id", "sum_assured"])
    assert numbers(sheet, "sum_assured") == [1250.5, 749.25]
    assert sheet.text("id").to_list() == ["007", "008"]
    assert sheet.text("town").to_list() == ["Køge", "Århus"]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x\n1250,50\n749,5\n", [1250.5, 749.5]),
        ("x\n1 250\n12 000\n", [1250, 12000]),
        ("x\n1.250\n2.375\n", [1.25, 2.375]),
        ("x;y\n1,250;1\n0,125;2\n", [1.25, 0.125]),
        ("x;y\n1,250;2,5\n", [1.25]),
        ("x;y\n1.250;2,5\n", [1250]),
        ('x,y\n"1,250",1\n"1,250,000",2\n', [1250, 1250000]),
        ("x,y\n(3),1\n4-,1\n−5,1\n2.5%,1\n3‰,1\n", [-3, -4, -5, 0.025, 0.003]),
    ],
)
def test_numbers(read, content, expected):
    assert numbers(read(content)) == expected


def test_random_numbers_survive_each_spelling(read):
    generator = random.Random(0)
    values = [round(generator.uniform(-1, 1) * 10 ** generator.randint(0, 9), 2) for _ in range(99)]
    for group, mark in [("", "."), (",", "."), (".", ","), (" ", ","), ("'", ".")]:
        cells = (f"{v:,.2f}".translate({ord(","): group, ord("."): mark}) for v in values)
        assert numbers(read("id;x\n" + "".join(f"a;{cell}\n" for cell in cells))) == values


@pytest.mark.parametrize("content", ["x;y\n1,250;a\n", 'x,y\n"1,250",a\n', "x\n1,250\n"])
def test_an_ambiguous_number_names_the_setting(read, content):
    with pytest.raises(ValueError, match=r"line 2, column 'x': '1,250' is ambiguous.*decimal="):
        numbers(read(content))
    assert numbers(read(content, decimal=".")) == [1250]
    assert numbers(read(content, decimal=",")) == [1.25]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('Title\n\nx,y\n1,"two\nlines"\nabc,2\n', "line 6, column 'x': 'abc' is not a number"),
        ("x,y\n1,a\n,b\n", "line 3, column 'x': the cell is empty"),
        ("x\n1\n#N/A\n", "'#N/A' is not a number"),
        ("x\n1\ninf\n1e999\n", "(?s)'inf' is not.*'1e999' is not"),
        ('x,y\n1.250,a\n2.375,b\n"1,5",c\n', "line 4.*another decimal mark"),
        ("x,y\n$5,a\n€6,b\n", "is not a number"),
        ("y,x\na,1\nb,1,250\n", "line 3: The row has more"),
        ("y,x,z\na,1,2\n3,4\n", "line 3: The row has fewer"),
        ('x,y\n1,"a\n2,b\n', "line 2: a quotation mark opens here"),
        ('x,y\n1,"a\n2,b"\n3,c\n', "line 2: A quotation mark"),
        ("y,x\na,1\nSubtotal,1\nb,2\n", "line 3: This is a row of totals"),
        ("x,x\n1,2\n", "2 columns 'x'"),
        ("x,y\n", "no rows"),
        ("1,2\n3,4\n", "no header"),
        ("\n\n", "is empty"),
        ("x,y\n1,é\n2,é\n".encode() + b"3,\xeb\n", "line 4: byte 0xeb"),
    ],
)
def test_bad_files_are_refused_by_place(read, content, message):
    with pytest.raises(ValueError, match=message):
        numbers(read(content))


def test_units_and_totals_are_left_out_aloud(read):
    with pytest.warns(UserWarning, match="line 2: read as a row of units|line 5: left out"):
        assert numbers(read("y,x\n-,€\na,1\nb,2\nTotal,3\n")) == [1, 2]


def test_near_misses_get_a_suggestion(read, tmp_path):
    with pytest.raises(ValueError, match="Did you mean 'sum_assured'"):
        read(CLEAN).text("sum asured")
    with pytest.raises(ValueError, match="Did you mean 'decimal'"):
        read(CLEAN, decimals=",")
    with pytest.raises(ValueError, match=r"does not exist. Did you mean 'file\.csv'"):
        Sheet.read(tmp_path / "files.csv", [], {})


def test_where_picks_rows(read):
    assert numbers(read("sex,x\nF,1\nM,2\nf,3\n", where={"sex": "F"})) == [1, 3]


@pytest.mark.parametrize(
    "cells",
    [
        ["2020-04-03", "2020-04-25T23:30:00+02:00"],
        ["03/04/2020", "25/04/2020"],
        ["4/3/2020 1:00 PM", "4/25/2020"],
        ["03.04.2020", "2020/04/25"],
        ["3rd April 2020", "Apr 25, 2020"],
        ["20200403", "43946"],
    ],
)
def test_dates(read, cells):
    dates = read("x;y\n" + "".join(f"{cell};a\n" for cell in cells)).dates("x")
    assert dates.astype(str).tolist() == ["2020-04-03", "2020-04-25"]


def test_an_ambiguous_date_names_the_setting(read):
    with pytest.raises(ValueError, match=r"line 2, column 'x': '03/04/2020'.*dates="):
        read("x\n03/04/2020\n").dates("x")
    assert str(read("x\n03/04/2020\n", dates="month first").dates("x")[0]) == "2020-03-04"
    assert str(read("x,y\n03/04/2020,30/04/2020\n").dates("x")[0]) == "2020-04-03"
    assert np.isnat(read("x\n03/04/20\n").dates("x")[0])
    assert str(read("x\n03/04/20\n", dates="%d/%m/%y").dates("x")[0]) == "2020-04-03"


def test_years_between_dates_are_whole_on_anniversaries():
    start = np.array(["1980-03-01", "1980-02-29", "2019-07-01"], "datetime64[D]")
    end = np.array(["2021-03-01", "2021-02-28", "2019-12-31"], "datetime64[D]")
    assert years_between(start, end).tolist() == [41, 41, 0.5]


def test_a_workbook_keeps_its_digits_and_line_numbers(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        book.add_worksheet("Notes").write(0, 0, "Nothing here")
        sheet, dated = book.add_worksheet("Data"), book.add_format({"num_format": "dd/mm/yyyy"})
        sheet.write(2, 1, "A title")
        sheet.write_row(4, 1, ["id", "x", "day"])
        for row, value in enumerate([1.234567890123e-7, 1.125, "2,5", "oops"], start=5):
            sheet.write_row(row, 1, ["007", value])
            sheet.write_datetime(row, 3, datetime.date(2020, 4, 3), dated)
    sheet = Sheet.read(tmp_path / "book.xlsx", ["x"], {})
    assert sheet.numbers("x")[:3].tolist() == [1.234567890123e-7, 1.125, 2.5]
    assert (sheet.text("id")[0], str(sheet.dates("day")[0])) == ("007", "2020-04-03")
    with pytest.raises(ValueError, match="sheet 'Data', line 9, column 'x': 'oops'"):
        numbers(sheet)


def workbook(path, header, cells, shown="General"):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, [header, *cells], book.add_format({"num_format": shown}))
    return path


def test_text_in_a_workbook_follows_the_decimal_mark(tmp_path):
    path = workbook(tmp_path / "book.xlsx", "x", ["1.234", "2.345,50", "12.500", 1.234])
    for options in [{}, {"decimal": ","}]:
        assert numbers(Sheet.read(path, ["x"], options)) == [1234, 2345.5, 12500, 1.234]
    with pytest.raises(ValueError, match="is ambiguous"):
        numbers(Sheet.read(workbook(path, "x", ["1.234", 2.5]), ["x"], {}))
    with pytest.raises(ValueError, match="'true' is not a number"):
        numbers(Sheet.read(workbook(path, "x", [True, 2.5]), ["x"], {}))


@pytest.mark.parametrize(
    ("stored", "shown"), [(0.025, "0.0%"), (2.5, "General"), (2.5, '0.0"%"'), (2.5, r"0.0\%")]
)
def test_a_percentage_in_a_workbook_is_divided_once(tmp_path, stored, shown):
    path = workbook(tmp_path / "book.xlsx", "x (%)", [stored], shown)
    assert Sheet.read(path, ["x"], {}).quantities("x").tolist() == [0.025]


def test_a_workbook_whose_formats_are_unknown_needs_the_unit(tmp_path):
    path = workbook(tmp_path / "book.xlsx", "x (%)", [2.5])
    (grid,) = read_grids(path.read_bytes(), path, {})
    sheet = Sheet([grid._replace(hides_percentages=True)], ["x"], {})
    with pytest.raises(ValueError, match=r"may be formatted as percentages.*Set unit"):
        sheet.rate_divisor("x", None)
    assert sheet.rate_divisor("x", "percent") == 100


@pytest.mark.parametrize(
    ("divisor", "headers"),
    [
        (None, "qx (110% of AM92)|UFR 3,3%|95% CI|up100bp|VA 25bps|90th percentile|qx 2000|max"),
        (
            None,
            "T100 qx|Plan 100 M|qx 110 % of AM92|Spot +100 bp|Spot -50 bp|qx 2019/21|per centre",
        ),
        (100, "Spot 31.12.2021 %|Spot 31.12.2021%|Spot Dec 21 %|Spot 2021-12-31 %|Spot 12/2021 %"),
        (100, "Spot 31/12/21 %|qx high BP (%)|UFR 3,3 % (%)|Y1 %"),
        (1e3, "qx 2019-21 ‰|qx 2019–2021‰|qx per thousand|qx per 1000 2020|qx 2020 per mille"),
        (1e4, "Spread in bp|Spread [bp]|Spread (in bps)|Spread, basis points|bp"),
        (100, "Rate (%)|qx 2020 %|AM92 %|rate_pct|110% qx (%)|Percentage|per 100"),
        (1e3, "qx ‰|1000 mx|Male 1000qx|1,000 q(x)|1000 x qx|qx*1000|qx x 1000|qx/1000|10³ qx"),
        (1e4, "Spread (bps)|10000 qx|qx (per 10,000)"),
        (1e5, "mx (per 100000)|per 100 000|per_100k|qx × 10^5|100,000 mx"),
        (1e6, "per million|per 1,000,000"),
    ],
)
def test_the_unit_of_a_rate(read, divisor, headers):
    found = {x: read(f"a;{x}\nb;1\n", [x]).rate_divisor(x, None) for x in headers.split("|")}
    assert found == dict.fromkeys(found, divisor)


@pytest.mark.parametrize(
    ("divisor", "headers"),
    [
        (1, "Premium per month|Pay, last 12 months|Term (years)|Sum (f)|Reserve per 31.12.2000"),
        (1, "Spot +1%|Spot -0.5%|Spot up 1%|Spot minus 25bp|Reserve (at 3%)|50% share"),
        (12, "Term (months)|term_months|TermMonths"),
        (1, "Salary last twelve months|Benefit after 13+ weeks|Premium (monthly)|Holidays"),
        (1, "years_in_force|Birth month|Term life monthly premium|Reserve per 31 Dec 2020"),
        (12, "Term (mths)|Term (month)|Term (m)|termmonths|policy_term_mths|months_in_force"),
        (52, "Term (wks)|Waiting period, weeks|Sick for (weeks)"),
        (100, "Commission %|Commission year 1 %|commission_year_1_pct|Fee year 1 % of premium"),
        (365, "Exposure in days"),
        (1000, "Premium per 1000"),
    ],
)
def test_the_unit_of_any_column(read, divisor, headers):
    found = {x: read(f"a;{x}\nb;1\n", [x]).quantities(x)[0] for x in headers.split("|")}
    assert found == dict.fromkeys(found, 1 / divisor)


@pytest.mark.parametrize(
    ("cause", "headers"),
    [
        ("may or may not", "UFR 3,3 %|VA 25 bps|Spot 2 %|Spot Dec 21%|AM92%|qx high BP|spread_bp"),
        ("is not written like", "mx per 100 thousand|mx per 10 thousand|mx (per 1e5)|mx/1e5"),
        ("is not written like", "per hundred thousand|per ten thousand|per 500|per 100 m|per £100"),
        ("may or may not", "Spot 12/21%|qx 19-21‰|Spot Q4 21%"),
        ("may multiply", "mx x 1e5|mx x 100 thousand"),
        ("more than one", "qx per 1000 (%)|1000 qx (%)"),
    ],
)
def test_a_rate_in_doubt_needs_its_unit(read, cause, headers):
    for header in headers.split("|"):
        sheet = read(f"a;{header}\nb;1\n", [header])
        with pytest.raises(ValueError, match=f"is not clear: .*{cause}.*Set unit"):
            sheet.rate_divisor(header, None)
        assert sheet.rate_divisor(header, "per mille") == 1000


@pytest.mark.parametrize(
    "header",
    [
        *["Benefit for hospital days", "Benefit (hospital days)", "Benefit for waiting days"],
        *["BP loading", "Commission year 1%", "Growth per year 2 %", "Paid in months 1-12"],
        *["Term (quarters)", "Term (monthly)", "term_2_months", "term_m", "Age at entry (m)"],
        *["Term (month) at issue", "Sick for (m)", "Off work [w]", "In hospital (d)", "Sum (£m)"],
        *["Commission 1%", "commission_2pct", "Charge 1‰", "Spread 2bp", "Sum (m)"],
        *["Exposure (M)", "Exposure [w]", "Age (M)", "entry_age (m)", "Deaths (M)"],
        *["Age (years and months)", "Exposure (person-days)", "Premium (month)", "Term % (days)"],
    ],
)
def test_a_column_in_doubt_needs_its_unit(read, header):
    sheet = read(f"a;{header}\nb;36\n", [header])
    with pytest.raises(ValueError, match="is not clear: "):
        sheet.quantities(header)
    assert sheet.quantities(header, "months").tolist() == [3]


@pytest.mark.parametrize(
    ("male", "female", "expected"),
    [
        ("Exposure (M)", "Exposure (F)", 730),
        ("Age [m]", "age [F]", 730),
        ("Deaths (M)", "Deaths (F)", 730),
        ("Term (M)", "Term (F)", 730),
        ("Exposure (M) (days)", "Exposure (F) (days)", 2),
        ("Term (m)", "Age (f)", 730 / 12),
    ],
)
def test_a_letter_for_the_sex_is_no_unit(read, male, female, expected):
    sheet = read(f"{male};{female}\n730;730\n", [male])
    assert sheet.quantities(male).tolist() == [expected]


@pytest.mark.parametrize("header", ["Sum (x 1000)", "Sum (thousands)", "Sum (EUR '000)"])
def test_a_multiple_of_an_amount_is_not_guessed(read, header):
    with pytest.raises(ValueError, match="is not clear"):
        read(f"a;{header}\nb;1\n", ["sum"]).quantities("sum")


def test_an_error_cell_is_not_an_empty_row(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["x", 1, None, 3])
        sheet.write_formula(2, 0, "=1/0", None, "#DIV/0!")
    with pytest.raises(ValueError, match="line 3, column 'x'"):
        numbers(Sheet.read(tmp_path / "book.xlsx", ["x"], {}))


def test_parquet(tmp_path):
    day = datetime.datetime(2020, 4, 3, 12)
    frame = pl.DataFrame({"id": ["007", "008"], "x": [1.125, np.nan], "day": [day, None]})
    frame.write_parquet(tmp_path / "file.parquet")
    sheet = Sheet.read(tmp_path / "file.parquet", ["x"], {})
    assert (sheet.text("id")[0], sheet.numbers("x")[0]) == ("007", 1.125)
    assert sheet.dates("day").astype(str).tolist() == ["2020-04-03", "NaT"]
    with pytest.raises(ValueError, match="line 2, column 'x': 'NaN'"):
        numbers(sheet)


@pytest.mark.parametrize("start", [b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0"])
def test_a_damaged_binary_file_is_refused(read, start):
    with pytest.raises(ValueError, match="cannot be opened"):
        read(start + bytes(100))


@pytest.mark.parametrize("limit", ["rows", "columns", "bytes in a table"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setitem(_limits.LIMITS, limit, 2)
    with pytest.raises(ValueError, match=f"{limit} is over the limit of 2"):
        read(CLEAN)


@pytest.mark.parametrize("separator", ['"', "\n", "\r", ";;"])
def test_a_separator_that_cannot_part_cells_is_refused(read, separator):
    with pytest.raises(ValueError, match="separator must be one character"):
        read("x\n1\n", separator=separator)

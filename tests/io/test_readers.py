"""The public readers, on synthetic files in each published layout."""

import datetime

import numpy as np
import pytest
import xlsxwriter

from jaxrisk import io, life
from tests.strict import assert_close, assert_same

AGE, DURATION = ("Age", 0), ("Duration", 1)


@pytest.fixture
def save(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "input").write_text(text, encoding)
        return tmp_path / "input"

    return save


def xtbml(*tables, content="Insured Lives Mortality", title="Synthetic"):
    """Each table is (axes, values) or (axes, values, description)."""

    def cells(values):
        return "<Axis>" + "".join(f'<Y t="{t}">{y}</Y>' for t, y in values.items()) + "</Axis>"

    text = f"<ContentType>{content}</ContentType><TableName>{title}</TableName>"
    text = f"<ContentClassification>{text}</ContentClassification>"
    for axes, values, *description in tables:
        meta = f"<TableDescription>{''.join(description)}</TableDescription>" + "".join(
            f"<AxisDef><AxisName>{name}</AxisName><MinScaleValue>{least}</MinScaleValue></AxisDef>"
            for name, least in axes
        )
        if isinstance(next(iter(values.values())), dict):
            body = "".join(f'<Axis t="{t}">{cells(row)}</Axis>' for t, row in values.items())
        else:
            body = cells(values)
        text += f"<Table><MetaData>{meta}</MetaData><Values>{body}</Values></Table>"
    return f'<?xml version="1.0" encoding="utf-8"?>\n<XTbML>{text}</XTbML>'


ULTIMATE = [AGE], {61: 0.3, 62: 0.4, 63: 1}
EXPORT = """Table Name:,"Synthetic – select",
Content Type:,Insured Lives Mortality,

Table # ,1,
"Row, Column (if applicable)->AxisName:",Age,Duration
"Row, Column (if applicable)->MinScaleValue:",60,1

Row\\Column,1,2
60,,0.2
61,0.15,0.25

Table # ,2,
"Row, Column (if applicable)->AxisName:",Age,
"Row, Column (if applicable)->MinScaleValue:",61,

Row\\Column,1,
61,0.3,
62,0.4,
63,1,
"""
BY_ATTAINED_AGE = {60: {1: "", 2: 0.9}, 61: {1: 0.15, 2: 0.2}, 62: {1: "", 2: 0.25}}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        xtbml(([AGE, DURATION], {60: {1: "", 2: 0.2}, 61: {1: 0.15, 2: 0.25}}), ULTIMATE),
        xtbml(([AGE, DURATION], {60: {0: "", 1: 0.2}, 61: {0: 0.15, 1: 0.25}}), ULTIMATE),
        xtbml(
            ([AGE, DURATION], BY_ATTAINED_AGE, "values of q[x-t]+t"),
            ([AGE, ("Duration", 3)], ULTIMATE[1]),
        ),
        EXPORT,
    ],
    ids=["from 1", "from 0", "by attained age", "export"],
)
def test_select_and_ultimate(save, text, encoding):
    table = io.read_life_table(save(text, encoding))
    assert_same(table.select_ages, [60, 61])
    assert_same(table.select, [[np.nan, 0.2], [0.15, 0.25]], nan_ok=True)
    assert_same([table.ages, table.q], [[61, 62, 63], [0.3, 0.4, 1]])


def test_a_select_period_of_one_year(save):
    table = io.read_life_table(save(xtbml(([AGE], {60: 0.1}, "Minimum Select Age: 60"), ULTIMATE)))
    assert table.select.tolist() == [[0.1]]


def test_a_table_by_policy_year_holds_at_every_age(save):
    table = io.read_life_table(save(xtbml(([DURATION], {1: 0.2, 2: 0.1}))))
    assert table.select[37].tolist() == [0.2, 0.1]
    assert np.isnan(table.q).all()


@pytest.mark.parametrize(
    "text",
    [
        xtbml(([AGE], {0: 0.1, 1: 0.2}), ([AGE], {5: 0.5, 10: 1}), title="Abridged"),
        "age,qx\n0,0.1\n1-4,0.2\n5-9,0.5\n10+,1\n",
        "age,lx\n0,1000\n1,900\n5,720\n10,360\n15,0\n",
    ],
)
def test_abridged_tables_keep_the_survivors(save, text):
    alive = np.cumprod(1 - io.read_life_table(save(text)).q)
    assert len(alive) == 11
    assert_close(alive[np.array([0, 4, 9, 10])], [0.9, 0.72, 0.36, 0], rtol=1e-14)


@pytest.mark.parametrize(
    "groups", ["0-1 1-5 5-10 10-15", "0 1-4 5-9 10-14", "0-1 1-4 5-9 10-14", "<1 1–5 5–10 10–15"]
)
def test_the_last_age_group_is_as_wide_as_the_others_show(save, groups):
    q = io.read_life_table(save("age,qx\n" + "".join(f"{x},0.5\n" for x in groups.split()))).q
    assert_close(1 - q, 0.5 ** (1 / np.repeat([1, 4, 5, 5], [1, 4, 5, 5])), rtol=1e-14)


@pytest.mark.parametrize("header", ["qx", "qx (%)", "qx (‰)"])
def test_cells_formatted_as_percentages_are_fractions(tmp_path, header):
    with xlsxwriter.Workbook(path := tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["age", 1, 2])
        sheet.write(0, 1, header)
        sheet.write(1, 1, 0.025, book.add_format({"num_format": 10}))
        sheet.write_formula(2, 1, "=B2+0.005", book.add_format({"num_format": "0.000 %"}), 0.03)
    for settings in [{}, {"unit": "percent"}]:
        assert io.read_life_table(path, **settings).q.tolist() == [0.025, 0.03]
        assert io.read_curve(path, **settings).annual.tolist() == [0.025, 0.03]


def test_a_skipped_age_is_filled_only_on_request(save):
    path = save("age,qx\n40,0.1\n42,0.3\n")
    with pytest.raises(ValueError, match=r"age 41.*gaps"):
        io.read_life_table(path)
    assert_close(io.read_life_table(path, gaps="step").q, [0.1, 0.1, 0.3])
    assert_close(io.read_life_table(path, gaps="interpolate").q, [0.1, 0.2, 0.3])


HMD = """Nowhere, Life tables (period 1x1), Males\tLast modified: 1 Jan 2020;  Synthetic

  Year    Age     mx     qx     lx     Lx
  2018     60   0.30   0.25   1000    900
  2018     61+  0.70   1.00    750    600
  2019     60   0.50   0.40   1000    800
  2019     61   0.70   1.00    600    500
"""


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (HMD, {"year": 2019}),
        ("Age;q(x)\n61;1\n60;0,4\n", {}),
        ("x,1000qx\n60,400\n61,1000\n", {}),
        ("Age,qx (‰)\n60,400\n61,1000\n", {}),
        ("Deaths per 1,000\nage,rate\n60,400\n61,1000\n", {}),
        ("age,q\n60,400\n61,1000\n", {"unit": "per mille"}),
        ("age,q\n60,40000\n61,100000\n", {"unit": "per 100,000"}),
        ("age,qx 2019-21 ‰\n60,400\n61,1000\n", {}),
        ("age,Male 1000qx\n60,400\n61,1000\n", {}),
        ("age,qx (110% of AM92)\n60,0.4\n61,1\n", {}),
        (f"age,1000mx\n60,{-1e3 * np.log(0.6)}\n61,99000\n", {}),
        (f"age,mx (per 100000)\n60,{-1e5 * np.log(0.6)}\n61,9900000\n", {}),
        ("age,qx\n60-61,0.4\n61-62,1\n", {}),
        ("age,Lx,px\n60,800,0.6\n61,300,0\n", {}),
        ("Age,Lx\n60,500\n61,300\n62,0\n", {"measure": "l"}),
        ("age,alive\n60,500\n61,300\n62,0\n63,0\n", {}),
        ("age,px\n60,0.6\n61,0\n", {}),
        (f"age,mu\n60,{-np.log(0.6)}\n61,99\n", {}),
        ("age,male,female\n59,0.1,\n60,0.5,0.4\n61,0.9,1\n62,1,\n", {"column": "Female"}),
        ("sex,age,qx\nM,60,0.5\nF,60,0.4\nF,61,1\n", {"where": {"sex": "F"}}),
        (xtbml(([AGE], {60: 500, 61: 300, 62: 0}), content="Life Table"), {}),
        (xtbml(ULTIMATE, ([AGE], {60: 0.4, 61: 1})), {"table": 2}),
        (
            xtbml(([AGE, ("Year", 2000)], {60: {2000: 0.5, 2001: 0.4}, 61: {2000: 1, 2001: 1}})),
            {"year": 2001},
        ),
    ],
)
def test_one_table_in_many_forms(save, text, settings):
    table = io.read_life_table(save(text), **settings)
    assert_close([table.ages, table.q], [[60, 61], [0.4, 1]], rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HMD, "years 2018 to 2019. Set year"),
        ("age,q\n60,400\n", "line 2, column 'q': '400'.*per mille"),
        ("age,q\n60,0.1\n61,\n62,0.2\n", "line 3, column 'q': the cell is empty"),
        ("age,q\n60,0.1\n60,0.2\n", "line 3, column 'age': '60' comes twice"),
        ("age,q\n60.5,0.1\n", "not a whole age"),
        ("age,Lx\n60,990\n61,980\n", "'Lx' holds neither"),
        ("age,male e(x)\n60,21.5\n61,20.7\n", "holds neither"),
        ("age,qx (1000)\n60,0.4\n", "unit of 'qx .1000.' is not clear.*Set unit"),
        ("Deaths per 100 thousand\nage,mx\n60,4\n", "in the title, 'per 100 thousand'.*Set unit"),
        ("Life table per 100,000 births\nage,qx\n60,0.4\n", "The title gives one"),
        ("age (months),qx\n0,0.1\n1,0.1\n", "not a whole age"),
        ("age,nqx\n0-4,0.1\n10-14,0.1\n", "'0-4' does not end where"),
        ("age,lx\n60,10\n61,11\n", "age 61: 11 survivors"),
        ("age,male,female\n60,0.1,0.2\n", "Set column.*'male', 'female'"),
        ("age,lx\n0,9\n99999999999,0\n", "over the limit"),
        (xtbml(ULTIMATE, content="Projection Scale"), "improvement scale"),
        (xtbml(ULTIMATE, title="Adjustment Factors"), "factors"),
        (xtbml(ULTIMATE, ULTIMATE), "Set table"),
        (xtbml(([AGE], {60: "x"})), "age 60: 'x' is not a number"),
        (xtbml(ULTIMATE)[:-20], "not well-formed"),
        ('<!DOCTYPE XTbML [<!ENTITY q "0.1">]><XTbML>&q;</XTbML>', "XML entity"),
    ],
)
def test_what_is_no_life_table_is_refused(save, text, message):
    with pytest.raises(ValueError, match=message):
        io.read_life_table(save(text))


def test_a_table_by_duration(save):
    months = {month: {40: 0.1, 41: 0.2} for month in range(4, 13)}
    text = xtbml(
        ([("Month", 4), AGE], months, "Elimination Period: 91 days"),
        ([("Year", 2), AGE], {2: {40: 0.3, 41: 0.4}, 3: {40: 0.5, 41: ""}}),
    )
    force = io.read_life_table(save(text)).at
    entry, duration = np.array([[40, 40.9, 41, 41, 41, 39, 40], [0.1, 0.5, 0.5, 1.5, 2.5, 1, 3.5]])
    expected = -np.log([1, 0.9**12, 0.8**12, 0.6, np.nan, np.nan, np.nan])
    assert_close(force(entry + duration, duration), expected, nan_ok=True)


def test_improvement_by_age_and_year(save):
    rates = {60: {2011: 0.01, 2012: 0.02, 2013: 0.03}}
    path = save(xtbml(([AGE, ("Year", 2011)], rates), content="Projection Scale"))
    factor = io.read_improvement(path, base_year=2011)
    found = [factor(60.5, year) for year in (2009.0, 2010.0, 2011.0, 2011.5, 2015.0)]
    assert_close(found, [np.nan, 1 / 0.99, 1, 0.98**0.5, 0.98 * 0.97**3], nan_ok=True)
    assert np.isnan(factor(61.0, 2012.0))
    assert_close(io.read_improvement(path, base_year=2020)(60.0, 2022.0), 0.97**2)


def test_the_title_of_a_scale_gives_the_unit_of_figures_that_need_one(save):
    def factor(cell, **settings):
        path = save(f"Improvement rates in percent\nage,rate\n70,{cell}\n")
        return io.read_improvement(path, base_year=2020, **settings)(70.5, 2021.0)

    found = [factor("1.5"), factor("0.2%"), factor("0.2", unit="percent")]
    assert_close(found, [0.985, 0.998, 0.998], rtol=1e-14)
    with pytest.raises(ValueError, match=r"The title gives one.*Set unit"):
        factor("0.2")


def test_a_negative_scale_is_read_as_changes(save):
    path = save(xtbml(([AGE], {60: -0.01, 61: -0.02}), content="Projection Scale"))
    with pytest.warns(UserWarning, match="mostly negative"):
        assert_close(io.read_improvement(path, base_year=2000)(61.0, 2002.0), 0.98**2)


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("Country,Euro,Other\n 1 , 0.02 , 0.1\n 2 , 0.03 , 0.1\n 3 ,, 0.1\n", {"column": "euro"}),
        (",Euro,Other\n,ID_1,ID_2\nLLP,20,15\nVA,,\n1,2%,1%\n2,3%,1%\n", {"column": "Euro"}),
        ("Rate;Term\n3,0 %;2\n2,0 %;1\n", {}),
        ("Tenor,Spot (%)\n0D,1\n12M,2\n2Y,3\n", {}),
        ("Maturity (months),yield\n12,2\n24,3\n", {"unit": "percent"}),
        ("Maturity,Spot 31.12.2021 %\n1,2\n2,3\n", {}),
        ("Maturity,Spot\n1,20\n2,30\n", {"unit": "per mille"}),
        ("Maturity (from today),Rate\n1,0.02\n2,0.03\n", {}),
        ("Maturity (in mths),Rate\n12,0.02\n24,0.03\n", {}),
        ("Month,Rate\n12,0.02\n24,0.03\n", {}),
        ("Months to maturity,Rate\n12,0.02\n24,0.03\n", {}),
        ("Term (wks),Rate\n52,0.02\n104,0.03\n", {}),
        ("Maturity (monthly),Rate\n12M,0.02\n24M,0.03\n", {}),
        ("Term (days),Rate\n365,0.02\n730,0.03\n", {}),
        ("Maturity (weeks),Rate (bp)\n52,200\n104,300\n", {}),
        ("Tenor (M),Spot +100bp\n12,0.02\n24,0.03\n", {}),
        ("Maturity,Spot rate (UFR 3.3%)\n1,0.02\n2,0.03\n", {}),
    ],
)
def test_one_curve_in_many_forms(save, text, settings):
    curve = io.read_curve(save(text), **settings)
    assert isinstance(curve, life.SpotCurve)
    assert_close([curve.maturities, curve.annual], [[1, 2], [0.02, 0.03]])


def test_forward_forces(save):
    curve = io.read_curve(save("term,forward\n1,0.02\n"), compounding="continuous")
    assert isinstance(curve, life.ForwardCurve)
    assert curve.force.tolist() == [0.02]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("term,rate\n1,2.5\n", "'2.5' may be a percentage"),
        ("term,rate\n1,0.2%\n2,0.3\n", "'0.3' may be a percentage"),
        ("term (quarters),rate\n1,0.02\n", "unit of 'term .quarters.' is not clear"),
        ("term (monthly),rate\n1,0.02\n", "'monthly' may or may not.*Maturity .months."),
        ("term (business days),rate\n1,0.02\n", "is not clear"),
        ("term (from valuation day),rate\n1,0.02\n", "is not clear"),
        ("Rates in bp\nterm,rate\n1,0.2\n", "set unit"),
        ("term,rate\n1,0.02\n1,0.03\n", "comes twice"),
        ("Country,Euro,Other\n1,0.02,0.03\n", "Set column.*'Euro', 'Other'"),
    ],
)
def test_a_doubtful_curve_is_refused(save, text, message):
    with pytest.raises(ValueError, match=message):
        io.read_curve(save(text))


def test_claims_with_counts_and_signs(save):
    path = save("year,loss,n\n2020,10,3\n2023,-2,1\n")
    with pytest.raises(ValueError, match="line 3, column 'loss': '-2' is negative"):
        io.read_claims(path, count="n")
    assert io.read_claims(path, count="n", signed=True).mean() == 7
    assert io.read_claim_rate(path, column="year", count="n") == 1


def test_the_period_of_dated_claims(save):
    path = save("date\n2020-07-09\n2020-12-01\n2021-06-20\n")
    assert io.read_claim_rate(path, column="date") == 3
    period = {"start": datetime.date(2020, 1, 1), "stop": datetime.date(2021, 12, 31)}
    assert io.read_claim_rate(path, column="date", **period) == 1.5
    with pytest.raises(ValueError, match=r"line 4.*after the stop"):
        io.read_claim_rate(path, column="date", stop=datetime.date(2020, 12, 31))

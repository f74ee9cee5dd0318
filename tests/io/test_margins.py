"""Totals and footnotes are left out aloud, and rows that only resemble them stay."""

import datetime

import numpy as np
import pytest

from jaxrisk import io
from jaxrisk.io._tables.sheet import Sheet
from tests.strict import assert_close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LOSSES = [1200, 300, 450]
CODES = "id,loss\nA,1200\nB,300\nC,450\n"
NUMBERED = "id,loss\nC-1,1200\nC-2,300\nC-3,450\n"
DATED = "date,loss\n2021-01-05,1200\n2021-03-09,300\n2022-07-01,450\n"
TOWNS = "town,loss\nOslo,1200\nBergen,300\nMoss,450\n"


@pytest.fixture
def save(tmp_path):
    def save(text):
        (tmp_path / "file.csv").write_text(text, "utf-8")
        return tmp_path / "file.csv"

    return save


def losses(path):
    sheet = Sheet.read(path, ["loss"], {}, records=True)
    sheet.require(values := sheet.numbers("loss"), "loss")
    sheet.raise_rejected()
    return values.tolist()


@pytest.mark.parametrize("table", [CODES, NUMBERED, DATED])
@pytest.mark.parametrize(
    "label", ["Total claims", "2021 Total", "Gesamtsumme", "Yhteensä", "", "Σ:"]
)
@pytest.mark.parametrize("figure", [1950, 650])
def test_a_closing_sum_or_mean_is_left_out(save, table, label, figure):
    with pytest.warns(UserWarning, match="line 5: left out as a row of totals"):
        assert io.read_claims(save(f"{table}{label},{figure}\n"), column="loss").mean() == 650


@pytest.mark.parametrize(
    "text",
    [
        TOWNS + "Gesamtsumme,1950\n",
        TOWNS + ",1950\n",
        TOWNS + "Total claims,1950\nAverage,650\n",
        CODES + "Mittelwert,650\nInsgesamt,1950\n",
        "id,loss\nAll claims,1950\n1,1200\n2,300\n3,450\n",
        "id,loss\n1,1200\n2,300\n3,450\n,1951\n",
        "id;loss\n1;1.200,00 kr\n2;300,00 kr\n3;450,00 kr\nI alt 2021;1.950,00 kr\n",
        "id,n,loss\nA1,4,1200\nA2,9,300\nA3,1,450\nAll,3,1950\n",
        "year,id,loss\n2021,A1,1200\n2021,A2,300\n2021,A3,450\n2021,,1950\n",
        "id,age,term,loss\nP1,40,10,1200\nP2,50,20,300\nP3,33,20,450\nBook,41,,1950\n",
        DATED.replace("2022-", "2021 Ergebnis,1500\n2022-") + "2022 Ergebnis,450\nAlle,1950\n",
        "date,loss\n2020-01-05,1200\n2020,1200\n2021-03-09,300\n2021-07-01,450\n2021,750\n",
    ],
)
def test_other_totals(save, text):
    with pytest.warns(UserWarning, match="left out as a row of totals"):
        assert losses(save(text)) == LOSSES


def test_among_names_a_long_sum_is_no_chance(save):
    with pytest.warns(UserWarning, match="line 7: left out"):
        assert losses(save(TOWNS + "Bodø,7\nHamar,3\nYhteensä,1960\n")) == [*LOSSES, 7, 3]


def test_a_long_file_with_subtotals_and_some_odd_identifiers(save):
    amounts = np.random.default_rng(0).integers(1, 5, (40, 50)) * 100
    lines = ["id,loss"]
    for year, row in enumerate(amounts):
        lines += [f"{'X-' * (n % 4 == 0)}{year}{n},{x}" for n, x in enumerate(row)]
        lines.append(f"Year {year},{row.sum()}")
    with pytest.warns(UserWarning, match="and 31 more: left out"):
        assert losses(save("\n".join([*lines, f",{amounts.sum()}"]))) == amounts.ravel().tolist()


@pytest.mark.parametrize(
    "text",
    [
        CODES + "D,1950\n",
        NUMBERED + "C-10,1950\n",
        DATED + "2022-08-01,1950\n",
        TOWNS + "Oslo,1950\n",
        "id,note,loss\n1,fire,1200\n2,theft,300\n3,fire,450\n4,,1950\n",
        "id,note,loss\n1,,1200\n2,,300\n3,,450\n4,reopened,1950\n",
        "id,note,loss\n1,fire,1200\n2,theft,300\n3,fire,450\n4,total loss,1950\n",
    ],
)
def test_a_claim_that_equals_the_sum_stays(save, text):
    assert losses(save(text)) == [*LOSSES, 1950]


@pytest.mark.parametrize("text", [TOWNS + "Mo i Rana,1950\n", "loss\n1200\n300\n450\n1950\n"])
def test_a_sum_whose_label_tells_nothing_stays_with_a_warning(save, text):
    with pytest.warns(UserWarning, match="line 5: kept, though it is the sum"):
        assert losses(save(text)) == [*LOSSES, 1950]


def test_an_average_policy_with_an_empty_cell_stays(save):
    text = "sex,age,rating,loss\nM,35,1,200\nF,55,2,100\nM,45,,150\n"
    assert losses(save(text)) == [200, 100, 150]


def test_an_odd_label_alone_makes_no_total(save):
    assert losses(save(NUMBERED + "late one,70\n,20\n")) == [*LOSSES, 70, 20]


def test_a_total_is_no_claim_in_the_rate(save):
    with pytest.warns(UserWarning, match="left out"):
        assert io.read_claim_rate(save(DATED + ",1950\n"), column="date") == pytest.approx(
            1.9, 0.01
        )


@pytest.mark.parametrize("table", [CODES, DATED, TOWNS, CODES.replace(",", ";")])
@pytest.mark.parametrize(
    "note",
    [
        "Source: claims system",
        "Source: Statistics Norway, 2020",
        "* provisional",
        "1) Before recoveries\n2) Estimated",
        "\nNotes:\nAll in euros\nUnaudited",
        "All amounts are net of recoveries, and in euros.",
    ],
)
def test_footnotes_are_left_out(save, table, note):
    with pytest.warns(UserWarning, match="left out as a footnote"):
        assert losses(save(f"{table}{note}\n")) == LOSSES


def test_a_footnote_under_aligned_columns(save):
    with pytest.warns(UserWarning, match="footnote"):
        table = io.read_life_table(save("age  qx\n60  0.01\n61  0.02\nSource: an office 2020\n"))
    assert_close(table.q, [0.01, 0.02])


@pytest.mark.parametrize(
    "text", [CODES + "D,\n", CODES + "D,not yet known\n", TOWNS + "Mo i Rana,\n", "loss\n1\nn/a\n"]
)
def test_a_row_that_lacks_its_figure_is_no_footnote(save, text):
    with pytest.raises(ValueError, match="column 'loss'"):
        losses(save(text))


@pytest.mark.parametrize(
    "form", ["EUR {}", "{} EUR", "{} kr", "kr. {}", "{}zł", "CHF{}", "{} Kč", "US$ {}", "{} €"]
)
def test_amounts_with_a_currency(save, form):
    cells = [form.format(x) for x in ["1.200,50", "300,50", "-7,-"]]
    assert losses(save("id;loss\n" + "".join(f"a;{x}\n" for x in cells))) == [1200.5, 300.5, -7]


@pytest.mark.parametrize(
    ("cells", "message"), [("EUR 5\nUSD 6", "has eur and usd"), ("TEUR 5\nTEUR 6", "not a number")]
)
def test_amounts_in_no_one_currency_are_refused(save, cells, message):
    with pytest.raises(ValueError, match=message):
        losses(save("id,loss\n" + "".join(f"a,{x}\n" for x in cells.splitlines())))


@pytest.mark.parametrize("stray", ["9999-12-31", "1900-01-01", "2202-03-01"])
def test_a_stray_date_is_named(save, stray):
    with pytest.warns(UserWarning, match=f"line 5.*{stray}.*set start and stop"):
        assert io.read_claim_rate(save(f"{DATED}{stray},5\n"), column="date") < 0.04


def test_rare_claims_and_a_given_period_raise_no_doubt(save):
    assert io.read_claim_rate(save("year\n1981\n1990\n1999\n2020\n"), column="year") == 0.1
    path, start = save("date\n1901-01-05\n2020-05-05\n2020-12-05\n"), datetime.date(1901, 1, 1)
    assert io.read_claim_rate(path, column="date", start=start) == 3 / 120

"""Elapsed time against due dates counted in the calendar, and policies past their term."""

import calendar
import datetime

import numpy as np
import pytest

from jaxrisk import io
from jaxrisk.cli import main
from jaxrisk.io._tables.dates import contract_years
from jaxrisk.life.internal import TIE
from tests.strict import assert_close

ISSUED = np.arange("2019-01-01", "2023-01-01", dtype="datetime64[D]")
VALUED = np.arange("2023-12-01", "2025-04-02", dtype="datetime64[D]")


def months_after(date, months):
    year, month = divmod(12 * date.year + date.month - 1 + months, 12)
    return datetime.date(year, month + 1, min(date.day, calendar.monthrange(year, month + 1)[1]))


@pytest.fixture(scope="module")
def due():
    rows = [[months_after(date, k) for k in range(121)] for date in ISSUED.tolist()]
    return np.array(rows, "datetime64[D]")


@pytest.mark.parametrize("frequency", [1, 2, 3, 4, 6, 12])
@pytest.mark.parametrize("side", ["left", "right"])  # Whether one due that day has passed.
def test_instalments_passed_for_every_day_of_issue(due, frequency, side):
    t = contract_years(ISSUED[:, None], VALUED) + (TIE if side == "right" else -TIE)
    found = np.searchsorted(np.arange(10 * frequency + 1) / frequency, t)
    counted = [np.searchsorted(dates[:: 12 // frequency], VALUED, side) for dates in due]
    assert_close(found, counted, rtol=0)


def test_terms_and_waiting_periods_end_on_their_dates(due):
    months = 12 * contract_years(ISSUED[:, None], due)
    assert_close(months, np.broadcast_to(np.arange(121), due.shape), rtol=1e-14)


def test_a_pension_from_a_birthday_falls_due_on_its_day_of_the_month():
    born = np.array(["1959-02-15"], "datetime64[D]")
    start = 65 - contract_years(born, ISSUED)[:, None]
    valued = VALUED[(VALUED.astype("datetime64[M]") + 1) > VALUED + 1]
    issued = ISSUED[:, None]
    found = np.searchsorted(np.arange(60) / 12, contract_years(issued, valued) - start - TIE)
    dates = np.array([months_after(born.item(), 780 + k) for k in range(60)], "datetime64[D]")
    assert_close(found, np.broadcast_to(np.searchsorted(dates, valued), found.shape), rtol=0)


MODEL = """format = 1
policies = { file = "policies.csv", count = "n" }
interest = { annual = 0 }
valuation = { t = { years_from = "issued", years_to = 2025-12-31 } }
transitions = [{ from = "alive", to = "dead", intensity = 0 }]
stresses.dearer = { scale = { "policy.benefits[2].amount" = 2 } }
[policy]
age = 60
term = { column = "term" }
state = "alive"
benefits = [
  { kind = "annuity", state = "alive", rate = 12, frequency = 12 },
  { kind = "endowment", state = "alive", amount = 1000 },
]
"""
POLICIES = "issued,term,n\n2015-12-30,10,3\n2015-12-31,10,1\n2020-03-01,10,1\n2020-03-01,-1,1\n"


def test_the_command_counts_instalments_and_matured_policies(tmp_path, capsys):
    (tmp_path / "model.toml").write_text(MODEL)
    (tmp_path / "policies.csv").write_text(POLICIES)
    assert main(["run", str(tmp_path), "--skip-bad-rows"]) == 0
    assert "of them matured" in capsys.readouterr().out
    found = io.read_results(tmp_path / "results")
    assert_close(found["valuation"]["reserve", "matured"], [[0, 3], [1000, 0], [1050, 0]])
    assert_close(found["totals"]["count", "reserve", "matured"], [[5, 2050, 3]])
    assert_close(found["stresses"]["reserve"][-1], 4050)
    assert found["rejected"]["line"].to_list() == [5]
    assert "term is -1" in found["rejected"]["reason"][0]

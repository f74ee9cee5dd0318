"""Sweeps, stresses, calibration and the report from model files, against closed forms."""

import re

import numpy as np
import polars as pl
import pytest

from jaxrisk.cli import main
from tests.strict import assert_close

pytestmark = pytest.mark.slow

LIFE = """format = 1
currency = "<script>$a^$"
policies = { file = "policies.csv", id = "id", count = "n" }
interest.force = 0.03
valuation.t = 2
transitions = [{ from = "alive", to = "<b>dead$^$", intensity = 0.02 }]
[policy]
age = 40
term = { column = "term" }
state = "alive"
benefits = [{ kind = "endowment", state = "alive", amount = 100 }]
premiums = [{ kind = "annuity", state = "alive", rate = 1 }]
"""
TERMS, COUNTS = np.array([10, 20]), np.array([1, 3])


def premiums(decay):
    return 100 * decay / np.expm1(decay * TERMS)


def reserves(decay, agreed):
    left = np.exp(-decay * (TERMS - 2))
    return 100 * left - agreed * (1 - left) / decay


@pytest.fixture
def run(tmp_path):
    (tmp_path / "policies.csv").write_text("id,term,n\n<i>,10,1\nb,20,3\n")

    def run(text, *options):
        (tmp_path / "model.toml").write_text(text, "utf-8")
        assert main(["run", str(tmp_path), *options]) == 0
        return {path.stem: pl.read_csv(path) for path in (tmp_path / "results").glob("*.csv")}

    return run


def test_every_study_and_the_report(run, tmp_path, capsys, keeps_format_1):
    (tmp_path / "scenarios.csv").write_text("Name;Rate\nlow;1,0%\nhigh;4,5%\n")
    studies = f"""
    [calibration]
    solve = "interest.force"
    targets.premium = {COUNTS @ premiums(0.06)}
    [sweep]
    scenarios = {{ file = "scenarios.csv", id = "name", columns = {{ interest.force = "rate" }} }}
    grid = {{ "alive-><b>dead$^$" = [0.01, -1] }}
    gradient = true
    [stresses]
    mixed = {{ add.interest = -0.01, scale = {{ "benefits[1].amount" = 1.1 }} }}
    solvency_ii.mortality = ["alive-><b>dead$^$"]
    """
    found = run(LIFE + studies, "--report")
    keeps_format_1(tmp_path / "results", "studies")
    assert_close(found["calibration"]["parameter_value"], [0.04], rtol=1e-8)
    assert_close(found["valuation"]["premium"], agreed := premiums(0.06), rtol=1e-8)

    swept = found["sweep"]
    assert swept["id"].to_list() == ["low", "low", "high", "high"]
    for row, decay in (0, 0.02), (2, 0.055):
        assert_close(swept["reserve"][row], COUNTS @ reserves(decay, premiums(decay)), rtol=1e-8)
        slope = COUNTS @ premiums(decay + 1e-20j).imag / 1e-20
        assert_close(swept["d premium / d interest.force"][row], slope, rtol=1e-7)
    assert swept["premium"][1] is None
    assert re.match(r"The policy in line \d: .* is -1", swept["reason"][1])
    assert "2 scenario(s) failed" in capsys.readouterr().err

    stressed = {row["stress"]: row for row in found["stresses"].rows(named=True)}
    expected = COUNTS @ (reserves(0.05, agreed) + 10 * np.exp(-0.05 * (TERMS - 2)))
    assert_close(stressed["mixed"]["reserve"], expected, rtol=1e-8)
    assert_close(stressed["longevity"]["reserve"], COUNTS @ reserves(0.056, agreed), rtol=1e-8)
    # The premium's year of catastrophe is the first from issue.
    left = np.exp(-0.0615 - 0.06 * (TERMS - 1))
    annuity = -np.expm1(-0.0615) / 0.0615 + (np.exp(-0.0615) - left) / 0.06
    assert_close(stressed["catastrophe"]["premium"], COUNTS @ (100 * left / annuity), rtol=1e-8)
    estimate = COUNTS @ reserves(0.06 + 1e-20j, agreed).imag / 1e-20 * 0.003
    assert_close(stressed["mortality"]["reserve_first_order"], estimate, rtol=1e-7)

    page = (tmp_path / "results/report.html").read_text("utf-8")
    assert not re.search("<script|<b>|<i>|Not drawn|https?:", page)
    assert page.count("<img") == 6
    assert "&lt;script&gt;" in page


def test_fitted_laws(run, tmp_path):
    (tmp_path / "deaths.csv").write_text("age,deaths,exposure\n40,10,400\n41,15,600\n")
    fitted = '{ kind = "fitted", intensity = 0.5, file = "deaths.csv", events = "deaths" }'
    found = run(LIFE.replace("0.02", fitted))
    assert_close(found["fitted"]["parameter_value", "standard_error"], [[0.025, 0.005]], rtol=1e-6)
    assert_close(found["valuation"]["premium"], premiums(0.055), rtol=1e-6)


def test_total_claims_with_a_fitted_law(run, tmp_path, keeps_format_1):
    (tmp_path / "claims.csv").write_text("loss\n2\n3\n4\n")
    found = run("""format = 1
    aggregate = { probability = 0.99, retention = 10, curve = [0.99] }
    [total]
    kind = "negative_binomial"
    rate = 4
    dispersion = 1
    claims.kind = "fitted"
    claims.law = { kind = "exponential", mean = 1 }
    claims.file = "claims.csv"
    claims.threshold = 1""")
    keeps_format_1(tmp_path / "results", "aggregate")
    # A geometric sum of exponential claims has the tail 0.8 exp(-x / 10).
    quantile, summary = 10 * np.log(80), found["summary"]
    expected = [[8, quantile, quantile + 10, 8 / np.e]]
    assert_close(summary["mean", "quantile", "tail_expectation", "stop_loss"], expected, rtol=1e-6)
    slopes = dict(found["sensitivities"]["parameter", "quantile"].rows())
    assert_close(slopes["total.claims.mean"], quantile / 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ("[sweep]\ngrid.intrest.force = [1]", "Did you mean 'interest.force'?"),
        ("[sweep]\ngrid.force = []", "there are no scenarios"),
        ("[sweep]\ngrid.force = [1]\nresults = ['reserv']", "Did you mean 'reserve'?"),
        (
            "[sweep.grid]\n"
            + "".join(f"{x} = {{ stop = 1, points = 999 }}\n" for x in ("force", "age", "t")),
            "over the limit",
        ),
        ("[swep]\ngrid.force = [1]", "Did you mean 'sweep'?"),
        ("[stresses]\nup = {}", "needs scale or add"),
        ("[stresses]\nsolvency_ii.lapse = ['alive->gone']", "unknown transition"),
        ("[calibration]\nsolve = ['age', 'force']\ntargets.premium = 1", "2 unknown(s) and 1"),
    ],
    ids=range(8),
)
def test_a_mistake_gets_one_message(run, tmp_path, capsys, section, message):
    (tmp_path / "model.toml").write_text(LIFE + section, "utf-8")
    assert main(["check", str(tmp_path)]) == 1
    assert message in capsys.readouterr().err

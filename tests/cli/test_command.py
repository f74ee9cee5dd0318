"""The command from end to end, against sums and closed forms worked out here."""

import subprocess
import sys

import numpy as np
import polars as pl
import pytest

from jaxrisk.cli import _life, main
from tests.strict import assert_close

Q = {"F": 0.002 * 1.1 ** np.arange(30), "M": 0.003 * 1.1 ** np.arange(30)}  # From age 40.
SPOT = 0.01 + 0.001 * np.arange(1, 31)

LIFE = """format = 1
policies = { file = "policies.csv", id = "id", count = "n" }
interest = { file = "curve.csv" }
valuation = { t = { years_from = "issued", years_to = 2025-06-30 } }

[[transitions]]
from = "alive"
to = "dead"
intensity.column = "sex"
intensity.cases.F = { file = "table.csv", column = "F" }
intensity.cases.M = { file = "table.csv", column = "M" }

[policy]
age = { years_from = "born", years_to = "issued" }
term = { column = "months", unit = "months" }
state = "alive"
premiums = [{ kind = "annuity", state = "alive", rate = 1, frequency = 1 }]

[[policy.benefits]]
kind = "insurance"
source = "alive"
target = "dead"
amount = { column = "sum", default = 1000 }
frequency = 1
"""
POLICIES = """ID;Sex;Born;Issued;Months;Sum;N
007;F;30.06.1980;30.06.2020;240;50.000,00;1
[bold]\x1b[2J;m;30.06.1973;30.06.2023;120;;3
=x;M;30.06.1980;30.06.2024;60;2.000,50;2
"""
ROWS = [("F", 40, 5, 20, 50000, 1), ("M", 50, 2, 10, 1000, 3), ("M", 44, 1, 5, 2000.5, 2)]

RUIN = """format = 1
[surplus]
loading = "25%"
claim_rate = 3
claims = { kind = "exponential", mean = 2 }
[ruin]
target = 0.008
capital = 20
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "model.toml").write_text(LIFE)
    (tmp_path / "policies.csv").write_text(POLICIES)
    pl.DataFrame({"age": range(40, 70), **Q}).write_csv(tmp_path / "table.csv")
    pl.DataFrame({"maturity": range(1, 31), "rate": SPOT}).write_csv(tmp_path / "curve.csv")
    return tmp_path


def result(folder, name):
    return pl.read_csv(folder / "results" / f"{name}.csv", schema_overrides={"id": pl.String})


def by_summation(shift=0.0, factor=1.0, agreed=None):
    def values(sex, age, years, amount):
        p = (1 - Q[sex][age - 40 :][:years]) ** factor
        alive = np.cumprod([1, *p[:-1]])
        discount = np.array([1, *(1 + SPOT + shift) ** -np.arange(1.0, 31)])
        return amount * (alive * (1 - p)) @ discount[1 : years + 1], alive @ discount[:years]

    found = []
    for row, (sex, age, t, term, amount, _) in enumerate(ROWS):
        premium = np.divide(*values(sex, age, term, amount))
        cover, annuity = values(sex, age + t, term - t, amount)
        found.append([premium, cover - annuity * (premium if agreed is None else agreed[row])])
    return np.array(found)


def test_a_portfolio_agrees_with_summation(folder, capsys):
    assert main(["run", str(folder / "model.toml")]) == 0
    valuation, expected = result(folder, "valuation"), by_summation()
    assert valuation["id"].to_list() == ["007", "[bold]\x1b[2J", "'=x"]
    assert_close(valuation["premium", "reserve"], expected, rtol=1e-8)
    counts = np.array([row[-1] for row in ROWS])
    assert_close(result(folder, "totals")["premium", "reserve"], [counts @ expected], rtol=1e-8)
    slopes = [
        counts @ (by_summation(a, 1 + b, expected[:, 0]) - by_summation(-a, 1 - b, expected[:, 0]))
        for a, b in 1e-5 * np.eye(2)
    ]
    found = result(folder, "sensitivities")
    assert found["parameter", "parameter_value"].rows() == [("interest", 0), ("alive→dead", 1)]
    assert_close(found["premium", "reserve"], np.array(slopes) / 2e-5, rtol=1e-6)
    assert "[bold]\\x1b[2J" in capsys.readouterr().out


def test_many_chunks_keep_the_order_of_the_rows(folder, monkeypatch):
    monkeypatch.setattr(_life, "_CHUNK", 64)
    header, *rows = POLICIES.splitlines(keepends=True)
    (folder / "policies.csv").write_text(header + "".join(rows) * 70)
    assert main(["run", str(folder)]) == 0
    expected = np.tile(by_summation(), (70, 1))
    assert_close(result(folder, "valuation")["premium", "reserve"], expected, rtol=1e-8)


def test_bad_rows_stop_the_run_or_are_listed(folder, capsys, keeps_format_1):
    with (folder / "policies.csv").open("a") as file:
        file.write("a;X;30.06.1980;30.06.2024;60;1;1\n")
        file.write("b;F;31.06.1980;30.06.2024;60;1;1\n")
        file.write("c;F;30.06.1980;30.06.2024;60;lots;1\n")
        file.write("d;F;30.06.1980;30.06.2024;600;1;1\n")
        file.write("e;F;30.06.1980;30.06.2025;0;1;1\n")  # Only the solver can fault this one.
    for command in ("check", "run"):
        assert main([command, str(folder)]) == 1
        message = capsys.readouterr().err
        assert "policies.csv, line 5, column 'Sex': 'X' has no case" in message
        assert "line 6, column 'Born': '31.06.1980' is not a date" in message
        assert "line 7, column 'Sum': 'lots' is not a number" in message
        assert "line 8: The policy needs the intensity alive→dead at age 70" in message
        assert not (folder / "results").exists()
    assert main(["run", str(folder), "--skip-bad-rows"]) == 0
    keeps_format_1(folder / "results", "bad rows")
    rejected = result(folder, "rejected")
    assert rejected["line"].to_list() == [5, 6, 7, 8, 9]
    assert "must be worth more than zero" in rejected["reason"][-1]
    assert_close(result(folder, "valuation")["premium", "reserve"], by_summation(), rtol=1e-8)
    assert np.isfinite(result(folder, "sensitivities")["reserve"].to_numpy()).all()


def test_one_policy_needs_no_file_of_policies(tmp_path, keeps_format_1):
    (tmp_path / "model.toml").write_text(
        """format = 1
        interest.force = 0.03
        transitions = [{ from = "alive", to = "dead", intensity = 0.02 }]
        [policy]
        age = 40
        term = 20
        state = "alive"
        benefits = [{ kind = "annuity", state = "alive", rate = 1 }]"""
    )
    assert main(["run", str(tmp_path), "--format", "parquet", "-o", str(tmp_path / "out")]) == 0
    keeps_format_1(tmp_path / "out", "one policy")
    reserve = pl.read_parquet(tmp_path / "out/valuation.parquet")["reserve"]
    assert_close(reserve, [(1 - np.exp(-1)) / 0.05], rtol=1e-8)


def test_groups_with_different_transitions_add_by_name(tmp_path):
    (tmp_path / "p.csv").write_text("product\nb\na\n")
    (tmp_path / "model.toml").write_text(
        """format = 1
        policies.file = "p.csv"
        interest.force = 0.03
        [[transitions]]
        column = "product"
        cases.a = { from = "alive", to = "lapsed", intensity = 0.07 }
        cases.b = { from = "alive", to = "dead", intensity = 0.02 }
        [policy]
        age = 40
        term = 20
        state = "alive"
        benefits = [{ kind = "annuity", state = "alive", rate = 1 }]"""
    )
    assert main(["run", str(tmp_path)]) == 0
    decay = np.array([0.05, 0.1]) + 1e-20j
    b, a = ((1 - np.exp(-20 * decay)) / decay).imag / 1e-20
    slopes = dict(result(tmp_path, "sensitivities")["parameter", "reserve"].rows())
    expected = {"interest": a + b, "alive→dead": 0.02 * b, "alive→lapsed": 0.07 * a}
    assert slopes == pytest.approx(expected, rel=1e-7)


def test_ruin_agrees_with_the_closed_form(tmp_path, keeps_format_1):
    def capital(loading, mean):
        return -mean * (1 + loading) / loading * np.log(0.008 * (1 + loading))

    def probability(u, loading=0.25):
        return np.exp(-loading * u / (2 * (1 + loading))) / (1 + loading)

    (tmp_path / "model.toml").write_text(RUIN)
    assert main(["run", str(tmp_path)]) == 0
    keeps_format_1(tmp_path / "results", "ruin")
    curve, summary = result(tmp_path, "ruin_curve"), result(tmp_path, "summary").row(0, named=True)
    assert_close(curve["ruin_probability"], probability(curve["capital"].to_numpy()), atol=1e-8)
    assert_close(summary["capital_for_target"], capital(0.25, 2), rtol=1e-6)
    assert_close(probability(20, summary["premium_for_target"] / 6 - 1), 0.008, rtol=1e-6)
    slopes = dict(result(tmp_path, "sensitivities")["parameter", "capital_for_target"].rows())
    in_loading = (capital(0.250001, 2) - capital(0.249999, 2)) / 2e-6
    expected = {
        "surplus.loading": in_loading,
        "surplus.claim_rate": 0,
        "surplus.claims.mean": capital(0.25, 1),
    }
    assert slopes == pytest.approx(expected, rel=1e-5, abs=1e-6)
    # At a given capital, the premium for a target is proportional to the claim rate.
    slopes = dict(result(tmp_path, "sensitivities")["parameter", "premium_for_target"].rows())
    assert slopes["surplus.loading"] == 0
    assert_close(slopes["surplus.claim_rate"], summary["premium_for_target"] / 3, rtol=1e-5)
    in_loading = (probability(20, 0.250001) - probability(20, 0.249999)) / 2e-6
    assert_close(result(tmp_path, "sensitivities")["ruin_probability"][0], in_loading, rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "old", "new", "message"),
    [
        (LIFE, "format = 1", "", "format = 1"),
        (LIFE, "format = 1", "format = 2", "Upgrade jaxrisk"),
        (LIFE, "format = 1", "format = 0", "format is 0"),
        (LIFE, 'unit = "months"', "times = 0.0833", "unit of 'Months' is not clear"),
        (LIFE, "interest =", "intrest =", "unknown key 'intrest'. Did you mean 'interest'?"),
        (LIFE, '{ file = "curve.csv" }', "0.03", "interest: expected a table"),
        (LIFE, 'target = "dead"', 'target = "daed"', "benefits[1].target: unknown state 'daed'"),
        (LIFE, '"insurance"', '"insurence"', "Did you mean 'insurance'?"),
        (LIFE, 'kind = "insurance"', 'knd = "insurance"', "Did you mean 'kind'?"),
        (LIFE, 'source = "alive"\n', "", "the key 'source' is missing"),
        (LIFE, 'source = "alive"', 'source = "dead"', "no such transition"),
        (LIFE, "rate = 1,", 'rate = "1 + 1",', "rate: expected a number, but found '1 + 1'"),
        (LIFE, '"months",', '"month",', "no column 'month'. Did you mean 'Months'?"),
        (LIFE, "curve.csv", "curves.csv", "Did you mean 'curve.csv'?"),
        (LIFE, "frequency = 1\n", "frequency = 1,5\n", "decimal point"),
        (LIFE, "frequency = 1\n", "frequency = 1e9\n", "over the limit"),
        (RUIN, "[surplus]", "[surplas]", "Did you mean 'surplus'?"),
        (RUIN, "mean = 2", "mean = -2", "is -2"),
        (RUIN, "mean = 2", 'mean = { column = "x" }', "a column cannot be used here"),
        (RUIN, "claim_rate = 3", "claim_rate = 3\npremium = 9", "either premium"),
        (RUIN, '"25%"', "25%", "Quote a percentage"),
        (RUIN, '"25%"', '"1,250"', "expected a number"),
        (RUIN, "0.008", "8", "target is 8"),
        (RUIN, "capital = 20", "curve = { stop = 9, points = 0 }", "points is 0"),
        (RUIN, "capital = 20", "elements = 100000", "over the limit"),
        (RUIN, "capital = 20", "curve = { stop = 9, points = 1e12 }", "over the limit"),
    ],
    ids=lambda value: "model" if len(value) > 99 else None,
)
def test_a_mistake_gets_one_message(folder, capsys, model, old, new, message):
    assert old in model
    (folder / "model.toml").write_text(model.replace(old, new))
    assert main(["check", str(folder)]) == 1
    printed = capsys.readouterr().err
    assert message in printed
    assert printed.count("\n") == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_model_file_as_people_save_it(tmp_path, encoding):
    text = RUIN.replace('"exponential"', "“Exponential”").replace("claim_rate", "Claim-Rate")
    (tmp_path / "model.toml").write_text(text, encoding, newline="\r\n")
    assert main(["check", str(tmp_path)]) == 0


@pytest.mark.parametrize("kind", ["life", "ruin", "aggregate"])
def test_starters_are_valid_and_overwrite_nothing(tmp_path, capsys, kind):
    assert main(["new", kind, str(tmp_path)]) == 0
    assert main(["check", str(tmp_path)]) == 0
    assert main(["new", kind, str(tmp_path)]) == 1
    assert "already exists" in capsys.readouterr().err


def test_help_loads_no_jax():
    code = "import sys, jaxrisk.cli as c; c.main(['--help']); assert 'jax' not in sys.modules"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "check" in done.stdout

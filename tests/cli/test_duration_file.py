"""A policy with a waiting period and recovery by duration, from a model file."""

import itertools

import numpy as np
import polars as pl
from scipy import integrate

from jaxrisk.cli import main
from tests.strict import assert_close

MODEL = """format = 1
policies = { file = "claims.csv" }
interest = { force = 0.03 }
valuation = { t = 1, state = "sick", duration = { column = "sick for" }, premium = 0 }

[[transitions]]
from = "sick"
to = "recovered"
intensity = { kind = "duration_table", durations = [0, 0.5, 2, inf], force = [2, 0.6, 0.1] }

[[transitions]]
from = "sick"
to = "pensioned"
intensity = { kind = "at_duration", duration = 4 }

[policy]
age = 40
term = 10
state = "sick"
benefits = [{ kind = "annuity", state = "sick", rate = 1000, waiting = { column = "waiting" } }]
"""


def claim(duration, waiting, factor=1.0):
    def paid(u):
        before, after = np.interp([duration, u], [0, 0.5, 2, 4], [0, 1, 1.9, 2.1])
        return 1000 * np.exp(factor * (before - after) - 0.03 * (u - duration))

    points = np.maximum([0, 0.5, 2, 4], max(duration, waiting))
    return sum(integrate.quad(paid, a, b)[0] for a, b in itertools.pairwise(points))


def test_claims_in_payment(tmp_path):
    (tmp_path / "model.toml").write_text(MODEL)
    (tmp_path / "claims.csv").write_text("sick for,waiting\n0.1,0.25\n0.75,0.5\n-1,0\n")
    assert main(["run", str(tmp_path / "model.toml"), "--skip-bad-rows"]) == 0
    rows, results = [(0.1, 0.25), (0.75, 0.5)], tmp_path / "results"
    reserves = pl.read_csv(results / "valuation.csv")["reserve"]
    assert_close(reserves, [claim(*row) for row in rows], rtol=1e-7)
    slope = sum(claim(*row, 1 + 1e-5) - claim(*row, 1 - 1e-5) for row in rows) / 2e-5
    assert_close(pl.read_csv(results / "sensitivities.csv")["reserve"][1:], [0, slope], rtol=1e-6)
    assert "duration is -1" in (results / "rejected.csv").read_text()

"""Floors, caps, charges and a second basis, from a model file."""

import numpy as np
import polars as pl
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from jaxrisk.cli import main
from tests.strict import assert_close

MODEL = """format = 1
policies = { file = "policies.csv" }
interest = { force = 0.04 }
valuation = { t = 2 }
transitions = [
  { from = "alive", to = "dead", intensity = 0.02 },
  { from = "alive", to = "gone", intensity = 0.05 },
  { from = "alive", to = "paid up", intensity = 0.1 },
  { from = "paid up", to = "dead", intensity = 0.02 },
]

[policy]
age = 40
term = 8
state = "alive"
premiums = [{ kind = "annuity", state = "alive", rate = 1 }]

[[policy.benefits]]
kind = "endowment"
state = ["alive", "paid up"]
amount = 1000

[[policy.benefits]]
kind = "insurance"
source = "alive"
target = "dead"
amount = { kind = "reserve", floor = { column = "cover" } }

[[policy.benefits]]
kind = "insurance"
source = "alive"
target = "gone"
amount = { kind = "reserve", basis = "technical", share = 0.9, charge = 300, floor = 0, cap = 500 }

[[policy.benefits]]
kind = "conversion"
source = "alive"
target = "paid up"
factor = { kind = "free_policy" }
"""
TECHNICAL = """
[technical]
interest = { force = 0.01 }
transitions = [{ from = "alive", to = "dead", intensity = 0.03 }]
"""


def by_scipy(cover, premium, until):
    def slope(t, y):
        reserve, benefits, paid_up, value = y
        surrender, converted = (
            np.clip(0.9 * reserve - 300, 0, 500),
            max(reserve / benefits, 0) * paid_up,
        )
        at_risk = np.array([max(cover, value), surrender, converted]) - value
        return [
            0.01 * reserve + premium - 0.03 * max(cover - reserve, 0),
            0.01 * benefits - 0.03 * max(cover - benefits, 0),
            0.06 * paid_up,
            0.04 * value + premium - at_risk @ [0.02, 0.05, 0.1],
        ]

    return solve_ivp(
        slope, (8, until), [1000.0] * 4, "DOP853", rtol=1e-12, atol=1e-10, max_step=0.1
    ).y[:, -1]


def run(folder, model, command="check"):
    (folder / "model.toml").write_text(model)
    (folder / "policies.csv").write_text("cover\n400\n700\n")
    return main([command, str(folder / "model.toml")])


@pytest.mark.slow
def test_options_on_two_bases(tmp_path):
    assert run(tmp_path, MODEL + TECHNICAL, "run") == 0
    found = pl.read_csv(tmp_path / "results/valuation.csv")
    for cover, premium, reserve in zip([400, 700], found["premium"], found["reserve"], strict=True):
        fair = brentq(lambda x, cover=cover: by_scipy(cover, x, 0)[0], 50, 200, xtol=1e-10)
        assert_close([premium, reserve], [fair, by_scipy(cover, fair, 2)[-1]], 1e-6)


@pytest.mark.parametrize(
    ("model", "named"),
    [
        (MODEL, "needs a second basis"),
        (MODEL + TECHNICAL.replace('to = "dead"', 'to = "deed"'), "unknown state"),
        (MODEL.replace("floor = 0,", "floor = 600,") + TECHNICAL, "above the cap"),
        (MODEL.replace('"technical"', '"market"') + TECHNICAL, "unknown basis"),
    ],
)
def test_mistakes_are_named(tmp_path, capsys, model, named):
    assert run(tmp_path, model) != 0
    assert named in " ".join(capsys.readouterr().err.split())

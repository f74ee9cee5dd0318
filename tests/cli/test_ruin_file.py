"""A ruin model by the command: several horizons, one compilation, and word of its progress."""

import sys
import time

import jax
import numpy as np
import pytest

from jaxrisk import io
from jaxrisk.cli import _progress, main
from tests.ruin import exact
from tests.strict import assert_close

MODEL = """format = 1
surplus = { premium = 1.25, claim_rate = 1, claims = { kind = "gamma", shape = 1, scale = 1 } }
[ruin]
target = 0.01
capital = 6
"""


def run(folder, text):
    (folder / "model.toml").write_text(text)
    assert main(["run", str(folder), "--report"]) == 0
    return io.read_results(folder / "results")


def by(horizon, u, premium=1.25):
    if horizon == np.inf:
        return exact.exponential(premium, 1, 1, u)
    return exact.exponential_by(premium, 1, u, horizon)


def test_a_list_of_horizons_compiles_each_solver_once(tmp_path, caplog):
    with jax.log_compiles():
        found = run(tmp_path, MODEL + "horizon = [2, 10, inf]")
    assert sum("Compiling jit(_first)" in line for line in caplog.messages) == 2
    assert found["summary"]["horizon"].to_list() == [2, 10, np.inf]
    in_premium = found["sensitivities"].row(0, named=True)
    for row, ending in zip(found["summary"].rows(named=True), ["2y", "10y", "ever"], strict=True):
        horizon, capital = row["horizon"], row["capital_for_target"]
        assert by(horizon, capital) == pytest.approx(0.01, abs=1e-7)
        assert by(horizon, 6, row["premium_for_target"]) == pytest.approx(0.01, abs=1e-7)
        curve = found["ruin_curve"].filter(horizon=horizon)
        assert_close(curve["ruin_probability"], by(horizon, curve["capital"]), 0, 1e-7)
        slopes = exact.differences(lambda x, t=horizon: by(t, *x), (capital, 1.25))
        assert in_premium[f"capital_for_target_{ending}"] == pytest.approx(
            -slopes[1] / slopes[0], rel=1e-5
        )


def test_a_premium_far_below_the_first_guess_needs_no_other_search(tmp_path, caplog):
    with jax.log_compiles():
        found = run(tmp_path, MODEL.replace("capital = 6", "capital = 900"))
    assert sum("Compiling jit(_first)" in line for line in caplog.messages) == 1
    premium = found["summary"]["premium_for_target"][0]
    assert by(np.inf, 900, premium) == pytest.approx(0.01, rel=1e-7)


@pytest.mark.slow
def test_annuity_business_is_passed_to_the_mesh_with_no_other_search(tmp_path, caplog):
    gains = '{ kind = "scaled", factor = -1, law = { kind = "exponential", mean = 1 } }'
    text = f"format = 1\nsurplus = {{ premium = -0.8, claim_rate = 1, claims = {gains} }}"
    with jax.log_compiles():
        found = run(tmp_path, text)
    assert sum("Compiling jit(_first)" in line for line in caplog.messages) == 1
    # With only gains, ψ is exp(-R u), and here R = 1 / 0.8 - 1.
    assert found["summary"]["capital_for_target"][0] == pytest.approx(4 * np.log(200), rel=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("capital = 6", "horizon = [1, 1]"), "different horizons"),
        (("capital = 6", "horizon = [1, -1]"), "above zero"),
        (("1.25", "0.9"), "No capital reaches target 0.01"),
    ],
)
def test_mistakes_are_named(tmp_path, capsys, change, message):
    (tmp_path / "model.toml").write_text(MODEL.replace(*change))
    assert main(["run", str(tmp_path)]) == 1
    assert message in capsys.readouterr().err


def test_a_long_wait_is_named(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_PATIENCE", 0.0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    said = ""
    with _progress.shown("solving"):
        for _ in range(600):
            if (said := said + capsys.readouterr().err).endswith("\n"):
                break
            time.sleep(0.05)
    assert "solving (" in said

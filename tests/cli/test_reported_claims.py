"""A law fitted above a threshold is on the same footing as the model's rate."""

import numpy as np
import pytest
from scipy import stats

from jaxrisk import io
from jaxrisk.cli import main
from jaxrisk.io._model_files.aggregate import read_aggregate
from jaxrisk.io._model_files.opening import open_model
from jaxrisk.io._model_files.ruin import read_ruin
from tests.strict import assert_close

# Synthetic: 12 claims in each of two years, whose excesses over 5 have the mean 2.
ROWS = [f"{2020 + i // 12}-{i % 12 + 1:02}-15,{5 + [0.5, 1.5, 4][i % 3]},fire" for i in range(24)]
COUNTED = '{ file = "claims.csv", column = "date" }'


def fitted(keys="threshold = 5"):
    guess = 'law = { kind = "exponential", mean = 1 }'
    return f'{{ kind = "fitted", file = "claims.csv", column = "loss", {guess}, {keys} }}'


@pytest.fixture
def write(tmp_path):
    for name in ["claims.csv", "others.csv"]:
        (tmp_path / name).write_text("\n".join(["date,loss,line", *ROWS]))

    def write(text):
        (tmp_path / "model.toml").write_text(f"format = 1\n{text}")
        return tmp_path / "model.toml"

    return write


@pytest.fixture
def total(write):
    def total(rate, claims):
        root = open_model(write(f"[total]\nclaims = {claims}\nrate = {rate}"))
        return read_aggregate(root).model, root.context

    return total


def test_a_run_says_which_claims_it_counts_and_sets_them_beside_the_file(write, capsys):
    model = write(f"[total]\nrate = {COUNTED}\nclaims = {fitted()}\n[aggregate]\ncurve = [0.9]")
    assert main(["run", str(model)]) == 0
    printed, found = capsys.readouterr(), io.read_results(model.parent / "results")
    assert "The law and the rate are of the claims reported from 5 up" in printed.out
    assert "yearly total of reported claims" in printed.out
    assert not printed.err
    assert_close(found["summary"]["mean"], 84, rtol=1e-6)
    assert_close(found["fit_against_file"]["model", "file"], [[7, 7], [84, 84]], rtol=1e-6)
    slopes = dict(found["sensitivities"]["parameter", "mean"].rows())
    assert_close(slopes["total.claims.mean"], 12, rtol=1e-6)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_loading_is_on_the_reported_claims_net_of_a_layer(write):
    claims = f'{{ kind = "layer", limit = 7, law = {fitted()} }}'
    model = write(f"[surplus]\nloading = 0.5\nclaims = {claims}\nclaim_rate = {COUNTED}")
    expected = 1.5 * 12 * (7 - 2 / np.e)
    assert_close(read_ruin(open_model(model)).model.premium, expected, rtol=1e-6)


@pytest.mark.parametrize(
    "rate",
    [
        "12",
        COUNTED.replace("claims.csv", "others.csv"),
        COUNTED.replace(" }", ', where = { line = "fire" } }'),
    ],
)
def test_another_rate_is_taken_to_count_all_losses_with_warnings(total, rate):
    with pytest.warns(UserWarning, match="total.claims") as caught:
        model, context = total(rate, fitted())
    assumed, apart = (str(warning.message) for warning in caught)
    assert "8.21% reach the threshold 5" in assumed
    assert 'set rate_counts = "reported"' in assumed
    assert "total of reported claims is 6.895" in apart
    assert "but 84 in" in apart
    assert any("all losses, also those below 5 (assumed)" in x for x in context.sheets.values())
    assert_close(model.claims.mean(), 2, rtol=1e-6)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("rate", "key", "mean"), [(12, "reported", 7), (146, "all", 2)])
def test_a_key_decides(total, rate, key, mean):
    model, _ = total(rate, fitted(f'threshold = 5, rate_counts = "{key}"'))
    assert_close(model.claims.mean(), mean, rtol=1e-6)


def test_a_law_that_misses_the_mean_of_its_file_is_named(total):
    guess = '{ kind = "gamma", shape = 4, scale = 9 }'
    claims = fitted('parameters = ["shape"]').replace('{ kind = "exponential", mean = 1 }', guess)
    with pytest.warns(UserWarning, match="in the model") as caught:
        total(COUNTED, claims)
    mean = 9 * stats.gamma.fit([5.5, 6.5, 9], floc=0, fscale=9)[0]
    assert f"the mean claim is {mean:.6g} in the model, but 7 in" in str(caught[0].message)


@pytest.mark.filterwarnings("error::UserWarning")
def test_capped_losses_are_compared_up_to_the_cap(total):
    _, context = total(COUNTED, fitted("threshold = 5, cap = 8"))
    name, model, file = context.comparisons["total.claims"][0]
    assert name == "mean reported claim, capped at 8"
    assert_close([model, file], [5 - 2.5 * np.expm1(-3 / 2.5), 20 / 3], rtol=1e-6)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('threshold = 5, rate_counts = "all"', "the rate is counted from claims.csv"),
        ('rate_counts = "reported"', "rate_counts needs the threshold"),
        ('threshold = 5, rate_counts = "reportd"', "Did you mean 'reported'"),
    ],
)
def test_a_key_that_cannot_be_right_is_refused(total, keys, message):
    with pytest.raises(ValueError, match=message):
        total(COUNTED, fitted(keys))


def test_truncated_and_shifted_laws_in_a_file(total):
    kept = '{ kind = "truncated", lower = 5, law = { kind = "exponential", mean = 2 } }'
    model, context = total(1, f'{{ kind = "shifted", by = -1, law = {kept} }}')
    assert_close(model.claims.mean(), 6, rtol=1e-14)
    assert {"total.claims.by", "total.claims.law.lower"} <= context.parameters.keys()

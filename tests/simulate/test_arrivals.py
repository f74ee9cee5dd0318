"""Renewal and Cox arrivals, and importance sampling."""

import numpy as np
import pytest

from jaxrisk import distributions as dist
from jaxrisk import ruin, simulate
from tests.ruin import exact
from tests.ruin.test_arrivals import gamma_exact, gamma_levels, gamma_waits, markov_cox
from tests.ruin.test_environments import TWO, regimes, surplus, switching

pytestmark = pytest.mark.slow

U = np.array([0.0, 2.0, 5.0])


def agrees(found, value):
    np.testing.assert_array_less(np.abs(found.value - value), 4 * found.standard_error)


def test_renewal_arrivals():
    found = simulate.ruin_probability(gamma_waits(0.5, 2.0), U, 60.0, seed=0, paths=8_000)
    agrees(found, gamma_exact(0.5, 2.0, U)[1])


@pytest.mark.parametrize("stationary", [False, True])
def test_cox_arrivals(stationary):
    found = simulate.ruin_probability(markov_cox(stationary), U, 200.0, seed=0, paths=10_000)
    agrees(found, ruin.probability(markov_cox(stationary), U))


@pytest.mark.parametrize("regime", [0, 1])
def test_cox_arrivals_from_a_regime(regime):
    found = simulate.ruin_probability(markov_cox(), U, 200.0, regime, seed=0, paths=10_000)
    agrees(found, ruin.probability(markov_cox(), U, regime=regime))


@pytest.mark.parametrize(
    ("model", "regime", "message"),
    [
        (markov_cox(), 2, "regime is 2"),
        (gamma_levels(), 0, "only with Discrete levels"),
        (gamma_waits(0.5, 2.0), 0, "no regimes"),
    ],
)
def test_a_regime_that_the_model_lacks_is_refused(model, regime, message):
    with pytest.raises(ValueError, match=message):
        simulate.ruin_probability(model, U, 200.0, regime, seed=0)


def test_counts_in_a_period_of_gamma_level_are_negative_binomial():
    counts = simulate.paths(gamma_levels(), 1e9, [2.0], seed=0, paths=20_000).claim_counts[:, 0]
    assert counts.mean() == pytest.approx(2, abs=4 * np.sqrt(3 / counts.size))
    assert (counts == 0).mean() == pytest.approx(1.5**-4, abs=4 * np.sqrt(0.16 / counts.size))


@pytest.mark.parametrize(
    ("model", "u", "expected"),
    [
        (surplus(1.25, 1.0, 1.0), 102.0, exact.exponential(1.25, 1, 1, 102.0)),
        (gamma_waits(0.5, 1.4), 103.0, gamma_exact(0.5, 1.4, 103.0)[1]),
        (
            regimes(switching(0.2, 0.6)),
            110.0,
            [0.75, 0.25] @ exact.regimes(*TWO, np.array([[-0.2, 0.2], [0.6, -0.6]]), [110.0])[:, 0],
        ),
    ],
)
def test_one_percent_error_at_one_in_a_billion(model, u, expected):
    found = simulate.ruin_probability(model, u, seed=0, paths=2_048, importance=True)
    assert 5e-10 < expected < 2e-9
    assert found.standard_error < 0.01 * expected
    agrees(found, expected)


def test_importance_by_a_horizon():
    found = simulate.ruin_probability(
        surplus(1.25, 1.0, 1.0), 40.0, 100.0, seed=0, paths=8_000, importance=True
    )
    agrees(found, exact.exponential_by(1.25, 1, 40.0, 100.0))


def test_importance_needs_a_light_tail():
    model = ruin.Surplus(premium=2.0, claim_rate=1.0, claims=dist.Pareto(shape=3.0, scale=1.0))
    with pytest.raises(ValueError, match="heavy tail"):
        simulate.ruin_probability(model, 10.0, seed=0, importance=True)

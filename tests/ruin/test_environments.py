import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

from jaxrisk import distributions as dist
from jaxrisk import ruin
from tests.ruin import exact
from tests.strict import assert_close

pytestmark = pytest.mark.slow

U = np.array([0.5, 5.0, 25.0])
# Premium, claim rate, mean claim and volatility by regime. The second makes a loss.
TWO = np.array([[1.0, 1.5], [0.4, 1.2], [1.0, 1.5], [0.3, 0.8]])
SMALL = {"elements": 16}


def surplus(premium, rate, mean, volatility=None):
    claims = dist.Exponential(mean=mean)
    return ruin.Surplus(premium=premium, claim_rate=rate, claims=claims, volatility=volatility)


def switching(up, down):
    return jnp.array([[-up, up], [down, -down]])


def regimes(generator, table=TWO):
    return ruin.Regimes([surplus(*column) for column in table.T], generator=generator)


@pytest.mark.parametrize("speed", [1e-3, 1.0, 1e4])
def test_each_start_and_the_stationary_one(speed):
    generator = speed * switching(0.2, 0.6)
    expected = exact.regimes(*TWO, generator, U)
    assert_close(ruin.probability(regimes(generator), U, regime=1), expected[1], 0, 1e-7)
    assert_close(ruin.probability(regimes(generator), U), [0.75, 0.25] @ expected, 0, 1e-7)


def test_regimes_that_never_switch_or_never_return():
    alone = exact.regimes(*TWO[:, 0], 0, U)[0]
    assert_close(ruin.probability(regimes(switching(0.0, 0.0)), U, regime=0), alone, 0, 1e-8)
    assert_close(ruin.probability(regimes(switching(0.0, 0.0)), U, regime=1), 1.0, 0, 0)
    assert_close(ruin.probability(regimes(switching(0.1, 0.0)), U, regime=0), 1.0, 0, 0)
    assert_close(ruin.probability(regimes(switching(0.0, 0.6)), U), alone, 0, 1e-8)


@pytest.mark.parametrize("up", [0.2, 0.0])
def test_gradient_in_switching_and_in_a_regimes_numbers(up):
    def parts(x):
        return switching(x[0], x[1]), jnp.asarray(TWO).at[:, 1].set(jnp.stack(x[2:]))

    def expected(x):
        generator, table = map(np.asarray, parts(x))
        return (
            np.array([x[1], x[0]]) @ exact.regimes(*table, generator, [5.0])[:, 0] / (x[0] + x[1])
        )

    point = (up, 0.6, *TWO[:, 1])
    found = jax.grad(lambda x: ruin.probability(regimes(*parts(x)), 5.0))(point)
    assert_close(found, exact.differences(expected, point, 1e-4), 1e-5, 1e-8)


def test_ten_regimes():
    rng = np.random.default_rng(0)
    table = rng.uniform([1.2, 0.2, 0.5, 0.1], [2.0, 2.0, 1.5, 1.0], (10, 4)).T
    generator = rng.random((10, 10))
    generator -= np.diag(generator.sum(axis=1))
    found = ruin.probability(regimes(generator, table), U, regime=3)
    assert_close(found, exact.regimes(*table, generator, U)[3], rtol=0, atol=1e-7)


def test_a_heavy_tail_in_one_regime_keeps_the_balance_at_zero():
    heavy = ruin.Surplus(premium=1.5, claim_rate=0.3, claims=dist.Pareto(shape=1.2, scale=1.0))
    model = ruin.Regimes([surplus(1.5, 1.0, 1.0), heavy], generator=switching(0.2, 0.6))
    assert ruin.probability(model, 0.0) == pytest.approx((0.75 + 0.25 * 1.5) / 1.5, abs=1e-7)


def by_horizon(horizon):
    generator = np.asarray(switching(0.2, 0.6))
    return exact.by_horizon(lambda s: exact.regimes(*TWO, generator, U, s), horizon)[0]


def test_regimes_by_a_horizon():
    found = ruin.probability(regimes(switching(0.2, 0.6)), U, 4.0, regime=0)
    assert_close(found, by_horizon(4.0), rtol=0, atol=1e-7)


def test_every_rate_may_follow_a_trend():
    def trending(premium, rate, mean, volatility):
        return surplus(
            lambda t, r: premium * (1 + t),
            lambda t: rate * (1 + t),
            mean,
            lambda t, r: volatility * jnp.sqrt(1 + t),
        )

    model = ruin.Regimes(
        [trending(*column) for column in TWO.T], generator=lambda t: (1 + t) * switching(0.2, 0.6)
    )
    assert_close(ruin.probability(model, U, 2.0, regime=0, **SMALL), by_horizon(4.0), 0, 1e-7)


def test_tied_thresholds_have_their_own_derivatives():
    def solve(levels):
        surpluses = [
            surplus(lambda t, r, level=level, rest=rest: jnp.where(r < level, 1.5, rest), 1.0, 1.0)
            for level, rest in zip(levels, (1.1, 1.3), strict=True)
        ]
        return ruin.probability(ruin.Regimes(surpluses, generator=switching(1, 2)), 1.0, **SMALL)

    assert_close(jax.grad(solve)((5.0, 5.0)), exact.differences(solve, (5.0, 5.0), 1e-5), 1e-4)


def test_the_first_claim_may_differ():
    def expected(x, u=2.0):
        premium, rate, mean = x

        def after_first(t):
            level, decay = u + premium * t, 0.2 - 1 / mean
            later = 0.8 / mean * (np.exp(-level / mean) - np.exp(-0.2 * level)) / decay
            return rate * np.exp(-rate * t) * (np.exp(-level / mean) + later)

        return integrate.quad(after_first, 0, np.inf, epsabs=1e-12)[0]

    def solve(x):
        return ruin.probability(ruin.ByCount([surplus(*x), surplus(1.25, 1.0, 1.0)]), 2.0)

    value, gradient = jax.value_and_grad(solve)((0.5, 2.0, 3.0))
    assert value == pytest.approx(expected((0.5, 2.0, 3.0)), abs=1e-8)
    assert_close(gradient, exact.differences(expected, (0.5, 2.0, 3.0)), rtol=1e-6)


def test_counts_combine_with_regimes():
    model = ruin.ByCount([regimes(switching(0.2, 0.6))] * 3)
    assert_close(ruin.probability(model, U, 4.0, regime=0, **SMALL), by_horizon(4.0), 0, 1e-7)


def test_an_infinite_lifetime_has_no_truncation_error():
    model = ruin.ByCount(lambda n: surplus(1.25 + 0.25 * n, 1.0, 1.0), max_count=2)
    assert ruin.expected_lifetime(model, 1.0, **SMALL) == np.inf


def test_truncation_is_reported_and_refused():
    def contagious(growth):
        return ruin.ByCount(lambda n: surplus(2.0, 1.0 + growth * n, 1.0), max_count=6)

    found = ruin.solve(contagious(0.1), U, 0.5, tolerance=1e-5, **SMALL)
    assert 0 < found.truncation_error.max() <= found.error.max() < 1e-5
    refused = ruin.solve(contagious(0.1), U, 5.0, tolerance=1e-5, **SMALL)
    assert "Raise max_count" in refused.status.message()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: ruin.probability(regimes([[-0.2, 0.3], [0.6, -0.6]]), U),
            "generator's row 0 sums to 0.1",
        ),
        (
            lambda: ruin.probability(regimes(switching(-1.0, 1.0)), U),
            "generator has -1 in row 0, column 1",
        ),
        (lambda: ruin.probability(regimes(switching(0.0, 0.0)), U), "give regime"),
        (lambda: ruin.probability(regimes(switching(1.0, 1.0)), U, regime=2), "regime is 2"),
        (
            lambda: ruin.probability(regimes(switching(1.0, 1.0), TWO * [1, -1]), U),
            "surplus 1: claim_rate",
        ),
        (lambda: regimes(np.zeros((3, 3))), r"generator has shape \(3, 3\)"),
        (lambda: ruin.ByCount([surplus(1, 1, 1)], max_count=3), "max_count"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk import distributions as dist
from jaxrisk import ruin
from tests.ruin import exact
from tests.strict import assert_close

pytestmark = pytest.mark.slow

U = np.array([0.0, 1.0, 10.0])
CLAIMS = dist.Exponential(mean=1.0)


def book(premium=1.25, claims=CLAIMS):
    return ruin.Surplus(premium=premium, claim_rate=1.0, claims=claims)


def deficit_above(level):
    return lambda before, deficit: deficit > level


def discounted_deficit(x, u=U):
    """For exponential claims, the deficit is exponential and independent of the time."""
    premium, discount, level = x
    root = max(np.roots([premium, 1 + discount - premium, -discount]))
    return (1 - root) * np.exp(-root * u - level)


@pytest.mark.parametrize("point", [(1.25, 0.05, 2.0), (1.25, 0.0, 0.5), (0.8, 0.0, 2.0)])
def test_discounted_law_of_the_deficit(point):
    found = ruin.gerber_shiu(book(point[0]), U, penalty=deficit_above(point[2]), discount=point[1])
    assert_close(found, discounted_deficit(point), rtol=0, atol=1e-8)


def test_gradient_in_the_discount_and_in_the_penalty():
    def solve(x):
        return ruin.gerber_shiu(book(x[0]), 1.0, penalty=deficit_above(x[2]), discount=x[1])

    point = (1.25, 0.05, 2.0)
    expected = exact.differences(lambda x: discounted_deficit(x, 1.0), point)
    assert_close(jax.grad(solve)(point), expected, rtol=1e-6)


def test_at_zero_capital_the_penalty_is_an_integral_of_the_claims():
    def penalty(before, deficit):
        return before * deficit

    for claims in (dist.Pareto(shape=6.0, scale=5.0), dist.Empirical(jnp.array([0.5, 1.7]))):
        found = ruin.gerber_shiu(book(claims=claims), 0.0, penalty=penalty)
        assert found == pytest.approx(float(claims.moment(3)) / 6 / 1.25, rel=1e-7)
    with pytest.raises(ValueError, match="may be infinite"):
        ruin.gerber_shiu(book(claims=dist.Pareto(shape=3.0, scale=2.0)), 0.0, penalty=penalty)


def test_oscillation_pays_the_penalty_at_zero_by_a_horizon():
    model = ruin.Surplus(premium=1.1, claim_rate=1.0, claims=CLAIMS, volatility=0.5)
    found = ruin.gerber_shiu(model, U, 3.0, penalty=lambda _, y: 2 + y, discount=0.1, elements=20)
    expected = exact.by_horizon(lambda s: exact.regimes(1.1, 1, 1, 0.5, 0, U, s + 0.1, (2, 3)), 3.0)
    assert_close(found, expected[0], rtol=0, atol=1e-7)


def test_mean_time_of_ruin():
    expected = exact.exponential(1.25, 1, 1, U) * (1.25 + U) / (1.25 * 0.25)
    assert_close(ruin.time_moment(book(), U), expected, rtol=1e-7)
    for model in (book(1.0), book(claims=dist.Pareto(shape=2.0, scale=1.0))):
        with pytest.raises(ValueError, match="infinite"):
            ruin.time_moment(model, U)


def test_lifetime_is_finite_only_with_a_loss():
    assert_close(ruin.expected_lifetime(book(0.8), U), (U + 1) / 0.2, rtol=1e-7)
    for premium in (1.0, 1.25):
        assert np.isposinf(ruin.expected_lifetime(book(premium), U)).all()


def test_an_infinite_lifetime_has_no_derivative():
    slope = jax.jacfwd(lambda premium, u: ruin.expected_lifetime(book(premium), u), 1)
    assert_close([slope(0.8, 1.0), slope(1.25, 1.0)], [5, np.nan], rtol=1e-6, nan_ok=True)


def test_second_moment_of_a_brownian_passage():
    found = ruin.time_moment(ruin.Surplus(premium=-0.5, volatility=1.0), U, k=2)
    assert_close(found, 4 * U**2 + 8 * U, rtol=1e-7, atol=1e-9)

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk import distributions as dist
from jaxrisk import ruin
from tests.ruin import exact
from tests.strict import assert_close, assert_same

pytestmark = pytest.mark.slow

U = np.array([0.0, 1e-4, 1.0, 5.0, 30.0])
CLAIMS = dist.Exponential(mean=1.0)


def book(premium=1.1, rate=1.0, volatility=0.0, drift=0.0, risk=0.0):
    investment = ruin.Growth(drift=drift, volatility=risk)
    return ruin.Surplus(
        premium=premium,
        claim_rate=rate,
        claims=CLAIMS,
        volatility=volatility,
        investment=investment,
    )


@pytest.mark.parametrize("volatility", [1e-3, 0.05, 1.0, 30.0])
def test_diffusion_and_the_split_by_cause(volatility):
    for cause, payoffs in [(None, (1, 1)), ("oscillation", (1, 0)), ("claim", (0, 1))]:
        expected = exact.regimes(1.1, 1, 1, volatility, 0, U, payoffs=payoffs)[0]
        assert_close(
            ruin.probability(book(volatility=volatility), U, cause=cause), expected, 0, 1e-8
        )


@pytest.mark.parametrize("premium", [1.1, 0.5])
def test_interest(premium):
    found = ruin.probability(book(premium, drift=0.05), U)
    assert_close(found, exact.segerdahl(premium, 1, 0.05, U), rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("premium", "drift"), [(1, 0.1), (-0.3, 0.1), (0.1, 0.021), (0.1, 0.020001)]
)
def test_risky_assets_up_to_the_edge_of_certain_ruin(premium, drift):
    u = np.array([0.0, 0.2, 2.0, 100.0, 1e6])
    found = ruin.probability(book(premium, 0.0, 1.0, drift, 0.2), u)
    assert_close(found, exact.paulsen(premium, 1, drift, 0.2, u), rtol=0, atol=1e-8)


@pytest.mark.parametrize(("drift", "risk"), [(0.02, 0.2), (0.05, 0.4), (-1e-4, 0.0)])
def test_volatility_or_a_negative_return_makes_ruin_certain(drift, risk):
    assert_same(ruin.probability(book(5.0, drift=drift, risk=risk), U), 1.0)


def economy(premium, volatility, drift, risk, rise, wobble, correlation):
    return ruin.Surplus(
        premium=premium,
        volatility=volatility,
        investment=ruin.Growth(drift=drift, volatility=risk),
        inflation=ruin.Growth(drift=rise, volatility=wobble),
        correlation=correlation,
    )


@pytest.mark.parametrize("drift", [0.08, 0.042])
def test_inflation_and_the_gradient_in_the_whole_economy(drift):
    def expected(x):
        premium, volatility, drift, risk, rise, wobble, correlation = x
        variance = risk**2 + wobble**2 - 2 * correlation * risk * wobble
        real = drift - rise + (wobble**2 - risk**2 + variance) / 2
        return exact.paulsen(premium, volatility, real, np.sqrt(variance), [3.0])[0]

    point = (0.1, 2.0, drift, 0.15, 0.03, 0.05, 0.4)
    value, gradient = jax.value_and_grad(ruin.probability)(economy(*point), 3.0)
    assert value == pytest.approx(expected(point), abs=1e-8)
    assert_close(jax.tree.leaves(gradient), exact.differences(expected, point, 1e-4), rtol=1e-6)


def crashing(rate, factor, common=0.0, up=1.0, down=1.0):
    return ruin.Surplus(
        premium=1.0,
        volatility=1.0,
        investment=ruin.Growth(drift=0.1, jump_rate=rate, jump_factor=factor),
        shocks=[ruin.Shock(rate=common, investment=up, inflation=down)],
    )


def test_a_common_jump_acts_by_its_ratio():
    alone, common = crashing(0.2, 0.7), crashing(0.0, 0.5, 0.2, 0.875, 1.25)
    assert_close(ruin.probability(common, U), ruin.probability(alone, U), rtol=0, atol=1e-8)
    assert_same(ruin.probability(crashing(0.3, 0.7), U), 1.0)


def test_gradient_in_jumps():
    def solve(x):
        return ruin.probability(crashing(*x), 2.0)

    point = (0.2, 0.7, 0.1, 1.1, 1.2)
    assert_close(jax.grad(solve)(point), exact.differences(solve, point), rtol=1e-5)


def dividends(level, below=1.5, above=1.1):
    return ruin.Surplus(
        premium=lambda t, r: jnp.where(r < level, below, above), claim_rate=1.0, claims=CLAIMS
    )


def test_a_dividend_threshold_and_its_gradient():
    assert_close(ruin.probability(dividends(5.0), U), exact.threshold(5, 1.5, 1.1, U), 0, 1e-9)
    assert_same(ruin.probability(dividends(5.0, above=0.0), U), 1.0)
    point = (5.0, 1.5, 1.1)
    found = jax.grad(lambda x: ruin.probability(dividends(*x), 1.0))(point)
    assert_close(found, exact.differences(lambda x: exact.threshold(*x, 1.0), point), 1e-6)


def test_a_varying_premium_is_scaled_as_a_whole():
    factor = float(ruin.premium(dividends(5.0), 10.0, target=0.01)) / 1.1
    assert exact.threshold(5, 1.5 * factor, 1.1 * factor, 10.0) == pytest.approx(0.01, rel=1e-6)


def test_functions_of_the_reserve_can_hide_a_risky_investment():
    model = ruin.Surplus(
        premium=lambda t, r: 0.1 + 0.025 * r, volatility=lambda t, r: jnp.sqrt(1 + (0.2 * r) ** 2)
    )
    assert_close(ruin.probability(model, U), exact.paulsen(0.1, 1, 0.025, 0.2, U), 0, 1e-8)


@pytest.mark.parametrize("premium", [-1.0, 0.5])
def test_claims_of_either_sign(premium):
    """Half are claims of mean one, and half are gains of mean four."""
    claims = dist.Mixture([CLAIMS, dist.Scaled(CLAIMS, factor=-4.0)], weights=[0.5, 0.5])
    s = np.polynomial.Polynomial([0, 1])
    lundberg = (1 + 4 * s) / 2 + (1 - s) / 2 - (1 + premium * s) * (1 - s) * (1 + 4 * s)
    roots = np.array([x for x in lundberg.roots() if x > 1e-9])
    # Overshoots are exponential, and with a downward drift ψ(0) is one.
    conditions = np.array([1 / (1 - roots), np.ones_like(roots)])[: len(roots)]
    expected = np.exp(-np.outer(U, roots)) @ np.linalg.solve(conditions, np.ones_like(roots))
    model = ruin.Surplus(premium=premium, claim_rate=1.0, claims=claims)
    assert_close(ruin.probability(model, U), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ruin.probability(book(risk=-0.1), U), r"investment\.volatility is -0.1"),
        (lambda: ruin.probability(economy(1, 1, 0.1, 0.1, 0, 0.1, 1.5), 3.0), "correlation is 1.5"),
        (lambda: ruin.probability(crashing(0.1, -0.3), U), "jump_factor is zero or less"),
        (lambda: ruin.probability(dividends(5.0, above=np.nan), U), "premium gives nan"),
        (lambda: ruin.Growth(jump_rate=0.1), "jump_rate and jump_factor"),
        (lambda: ruin.Surplus(premium=1.0, investment=0.05), "investment must be a ruin.Growth"),
        (lambda: ruin.Surplus(premium=1.0, correlation=0.5), "correlation is between"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

from jaxrisk import distributions as dist
from jaxrisk import ruin
from tests.ruin import exact
from tests.ruin.test_environments import TWO, U, regimes, surplus, switching
from tests.strict import assert_close

pytestmark = pytest.mark.slow

GENERATOR = np.array([[-0.2, 0.2], [0.6, -0.6]])


def with_claims(claims, premium=1.25):
    return ruin.Surplus(premium=premium, claim_rate=1.0, claims=claims)


def regime_cumulant(s, table=TWO, generator=GENERATOR):
    premium, rate, mean, volatility = table
    local = rate * mean * s / (1 - mean * s) - premium * s + (volatility * s) ** 2 / 2
    return np.linalg.eigvals(generator + np.diag(local)).real.max()


def test_exponent_in_any_unit_under_jit_and_vmap():
    loading, rate, mean = (
        10 ** np.random.default_rng(0).uniform([-3, -2, -6], [3, 5, 9], (50, 3))
    ).T
    loading[0] = -0.1
    solve = jax.jit(jax.vmap(lambda *x: ruin.adjustment_coefficient(surplus(*x))))
    expected = np.where(loading > 0, loading / (1 + loading) / mean, np.nan)
    assert_close(solve((1 + loading) * rate * mean, rate, mean), expected, rtol=1e-10, nan_ok=True)


def test_exponent_under_reinsurance_and_its_gradient():
    def expected(limit):
        def excess(s):
            return integrate.quad(lambda z: np.exp(s * z) * (1 + z) ** -2, 0, limit)[0] - 1.25

        return optimize.brentq(excess, 1e-3, 2, xtol=1e-14)

    def solve(limit):
        claims = dist.Layer(dist.Pareto(shape=2.0, scale=1.0), limit=limit)
        return ruin.adjustment_coefficient(with_claims(claims))

    value, slope = jax.value_and_grad(solve)(10.0)
    assert value == pytest.approx(expected(10.0), rel=1e-9)
    assert slope == pytest.approx(exact.differences(expected, 10.0)[0], rel=1e-6)


def test_regime_exponent_and_its_gradient():
    def expected(x):
        generator = np.asarray(switching(*x))
        return optimize.brentq(regime_cumulant, 1e-3, 0.66, (TWO, generator), xtol=1e-15)

    solve = jax.value_and_grad(lambda x: ruin.adjustment_coefficient(regimes(switching(*x))))
    value, gradient = solve((0.2, 0.6))
    assert value == pytest.approx(expected((0.2, 0.6)), rel=1e-10)
    assert_close(gradient, exact.differences(expected, (0.2, 0.6)), rtol=1e-7)


def test_classical_closed_forms():
    book, u = surplus(1.25, 1.0, 1.0), np.array([0.0, 10.0])
    assert ruin.loading(book) == pytest.approx(0.25)
    assert_close(ruin.lundberg_bound(book, u), np.exp(-0.2 * u))
    assert_close(ruin.cramer_lundberg_approximation(book, u), exact.exponential(1.25, 1, 1, u))
    assert_close(ruin.critical_time(book, u), u / (1.25**2 - 1.25))
    for y in (0.1, 3.2, 50.0):
        s = 1 - (1.25 + 1 / y) ** -0.5
        expected = s - y * (s / (1 - s) - 1.25 * s)
        assert ruin.finite_time_exponent(book, y) == pytest.approx(expected, rel=1e-10)
    # By the envelope theorem, the slope in y is -θ at the best s.
    slope = jax.grad(ruin.finite_time_exponent, 1)(book, 50.0)
    assert slope == pytest.approx(1.25 * s - s / (1 - s), rel=1e-8)


def test_regime_bounds_hold_and_the_asymptote_is_reached():
    model, far = regimes(GENERATOR), np.array([150.0])
    for regime, expected in enumerate(exact.regimes(*TWO, GENERATOR, U)):
        assert np.all(ruin.lundberg_bound(model, U, regime=regime) > expected)
    within = exact.by_horizon(lambda s: exact.regimes(*TWO, GENERATOR, U, s), 4.0)[1]
    bound = ruin.lundberg_bound(model, U, 4.0, regime=1)
    assert np.all(bound > within)
    assert bound[-1] < ruin.lundberg_bound(model, U, regime=1)[-1]
    found = ruin.cramer_lundberg_approximation(model, far, regime=1)
    assert_close(found, exact.regimes(*TWO, GENERATOR, far)[1], rtol=1e-5)


def test_regime_finite_time_exponent():
    best = optimize.minimize_scalar(lambda s: 2 * regime_cumulant(s) - s, bounds=(0, 0.66))
    assert ruin.finite_time_exponent(regimes(GENERATOR), 2.0) == pytest.approx(-best.fun, rel=1e-8)


def test_subexponential_form_is_approached():
    model, u = with_claims(dist.Pareto(shape=2.0, scale=1.0)), np.array([1e2, 1e3, 1e4, 1e5, 1e6])
    approximation = ruin.subexponential_approximation(model, u)
    assert_close(approximation, 4 / (1 + u))
    misses = np.abs(ruin.probability(model, u) / approximation - 1)
    assert np.all(np.diff(misses) < 0)
    assert misses[-1] < 1e-3


def test_tilting_mirrors_the_cumulant():
    model = regimes(GENERATOR)
    root, other = float(ruin.adjustment_coefficient(model)), ruin.tilted(model)
    table = np.array([jax.tree.leaves(x) for x in other.surpluses]).T
    for s in (-root, 0.1):
        found = regime_cumulant(s, table, np.asarray(other.generator))
        assert found == pytest.approx(regime_cumulant(root + s), abs=1e-12)
    assert ruin.loading(other) < 0


def test_a_law_without_a_closed_form_is_tilted_too():
    model = with_claims(dist.Layer(dist.Weibull(shape=0.7, scale=1.0), limit=6.0), 1.5)
    root, claims = float(ruin.adjustment_coefficient(model)), ruin.tilted(model).claims
    law = stats.weibull_min(0.7)

    def above(x):
        return law.expect(lambda z: np.exp(root * z), lb=x, ub=6) + np.exp(6 * root) * law.sf(6)

    points = np.array([0.0, 0.3, 5.0])
    expected = np.array([above(x) for x in points]) / (1 + 1.5 * root)
    assert_close(claims.survival(points), expected, rtol=1e-8)
    assert_close(claims.cdf(points), 1 - expected, atol=1e-8)


def test_annuity_business_has_an_exponent():
    model = ruin.Surplus(
        premium=-1.0, claim_rate=1.5, claims=dist.Scaled(dist.Exponential(mean=1.0), factor=-1)
    )
    assert_close(ruin.cramer_lundberg_approximation(model, U), np.exp(-0.5 * U), rtol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: ruin.adjustment_coefficient(with_claims(dist.Pareto(shape=9.0, scale=1.0))),
            "heavy tail",
        ),
        (lambda: ruin.adjustment_coefficient(surplus(1.0, 1.0, 1.0)), "no positive loading"),
        (lambda: ruin.adjustment_coefficient(surplus(1.0, 0.0, 1.0)), "Ruin is impossible"),
        (lambda: ruin.adjustment_coefficient(surplus(1.0, -1.0, 1.0)), "claim_rate is -1"),
        (
            lambda: ruin.adjustment_coefficient(regimes(0 * GENERATOR)),
            "every regime to every other",
        ),
        (lambda: ruin.adjustment_coefficient(surplus(lambda t, r: r, 1.0, 1.0)), "constant rates"),
        (lambda: ruin.subexponential_approximation(surplus(2.0, 1.0, 1.0), 1.0), "light tail"),
        (lambda: ruin.finite_time_exponent(surplus(1.25, 1.0, 1.0), jnp.array(-1.0)), "y is -1"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

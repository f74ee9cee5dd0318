"""Paulsen's perpetuity against its closed forms. Calls share shapes, and so compiled code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from jaxrisk import distributions as dist
from jaxrisk import ruin
from tests.strict import assert_close

pytestmark = pytest.mark.slow

Z = np.array([-3.0, 0.0, 5.0, 10.0, 40.0])
U = np.array([0.0, 1.0, 4.0])


def brownian(premium=1.0, noise=1.0, drift=0.1, risk=0.0):
    investment = ruin.Growth(drift=drift, volatility=risk)
    return ruin.Perpetuity(ruin.Surplus(premium=premium, volatility=noise, investment=investment))


def with_claims(rate=1.0, shape=1.0, risk=0.0):
    claims, investment = (
        dist.Gamma(shape=shape, scale=1 / shape),
        ruin.Growth(drift=0.05, volatility=risk),
    )
    surplus = ruin.Surplus(
        premium=1.1 * rate, claim_rate=rate, claims=claims, investment=investment
    )
    return ruin.Perpetuity(surplus)


@pytest.mark.parametrize("unit", [1.0, 1e9])
def test_a_fixed_return_gives_a_normal_law(unit):
    total, law, u = brownian(unit, unit), stats.norm(10, 5**0.5), np.array([0.0, 0.3, -1.0])
    assert_close(total.cdf(unit * Z), law.cdf(Z), rtol=0, atol=1e-9)
    expected = np.exp(10j * u - 2.5 * u**2)
    assert_close(total.characteristic_function(u / unit), expected, rtol=0, atol=1e-9)
    assert total.quantile(0.005) == pytest.approx(unit * law.ppf(0.005), rel=1e-8)


@pytest.mark.parametrize(
    ("risk", "printed"), [(0.1, [0.11490, 0.00010]), (0.3, [0.14034, 0.00249])]
)
def test_example_3_1_and_table_1(risk, printed):
    def mass(z):
        def density(v):
            return np.cos(v) ** (0.2 / risk**2 - 2) * np.exp(2 * v / risk)

        return integrate.quad(density, -np.pi / 2, np.arctan(risk * z), epsabs=0, epsrel=1e-12)[0]

    total, mass = brownian(risk=risk), np.vectorize(mass)
    assert_close(total.cdf(Z), mass(Z) / mass(np.inf), rtol=0, atol=1e-9)
    lower, upper = total.ruin_bounds(U)
    assert_close([lower, upper], [mass(-U) / mass(0)] * 2, rtol=0, atol=1e-9)
    assert_close(upper[1:], printed, rtol=0, atol=5e-6)


@pytest.mark.parametrize("risk", [0.1, 0.2, 0.35])
def test_a_steady_income_gives_an_inverse_gamma_law(risk):
    total, law = (
        brownian(noise=0.0, risk=risk),
        stats.invgamma(0.2 / risk**2 - 1, scale=2 / risk**2),
    )
    assert_close(total.cdf(Z), law.cdf(Z), rtol=0, atol=1e-8)
    assert total.variance() == pytest.approx(law.var(), rel=1e-12)
    assert np.all(total.ruin_bounds(U).upper == 0)
    if law.mean() < np.inf:
        assert total.mean() == pytest.approx(law.mean(), rel=1e-12)
    else:
        with pytest.raises(ValueError, match="mean does not exist"):
            total.mean()


def test_no_randomness_gives_one_atom():
    total = brownian(noise=0.0)
    assert_close(total.cdf(Z), Z >= 10, rtol=0, atol=1e-12)
    assert total.quantile(0.005) == pytest.approx(10.0, rel=1e-14)


@pytest.mark.parametrize("rate", [0.02, 100.0])
def test_exponential_claims_give_a_gamma_law_and_exact_ruin(rate):
    total, top, shape = with_claims(rate), 22 * rate, 20 * rate
    levels = np.array([0.01, 0.1, 0.5, 0.9, 0.999])
    assert_close(total.cdf(top - stats.gamma.isf(levels, shape)), levels, rtol=0, atol=1e-9)
    segerdahl = stats.gamma.sf(top + U, shape) / stats.gamma.sf(top, shape + 1)
    assert_close([*total.ruin_bounds(U)], [segerdahl] * 2, rtol=0, atol=1e-9)


def test_example_3_2():
    total, risk, h = with_claims(risk=0.15), 0.15, 2e-3
    alpha, u = 0.05 - risk**2 / 2, 0.2
    below, at, above = total.characteristic_function(u + h * np.array([-1.0, 0, 1]))
    slope, curvature = (above - below) / (2 * h), (above - 2 * at + below) / h**2
    residual = risk**2 * u**2 * curvature / 2 - (alpha - risk**2 / 2) * u * slope
    assert abs(residual + (1.1j * u - u / (u - 1j)) * at) < 1e-5  # Equation (3.70).

    # Proposition 3.3, for V(m) = ∫ H(z) m exp(-mz) dz at the claims' own rate m = 1.
    z, weights = np.polynomial.laguerre.laggauss(40)
    head, cdf = np.split(np.asarray(total.cdf(np.append(-U, z))), [3])
    value, slope, curvature = weights * cdf @ np.array([z**0, 1 - z, z * (z - 2)]).T
    left = risk**2 * curvature / 2 - (alpha - risk**2 / 2 + 1) * slope - 1.1 * value
    assert left == pytest.approx(-1.1 * head[0], abs=1e-8)
    assert_close([*total.ruin_bounds(U)], [head / value] * 2, rtol=0, atol=1e-8)


@pytest.mark.parametrize("shape", [0.5, 3.0])
def test_the_failure_rate_picks_the_bounds(shape):
    total, rng = with_claims(shape=shape), np.random.default_rng(0)
    reserves, ruined = np.tile(U, (20_000, 1)), False
    for _ in range(120):
        reserves = (reserves + 22) * np.exp(0.05 * rng.exponential(size=(20_000, 1))) - 22
        reserves -= rng.gamma(shape, 1 / shape, (20_000, 1))
        ruined |= reserves < 0
    lower, upper = total.ruin_bounds(U)
    assert np.all((lower - 0.01 < ruined.mean(axis=0)) & (ruined.mean(axis=0) < upper + 0.01))
    assert (upper[0] == pytest.approx(1.0)) == (shape > 1)
    assert_close(lower if shape > 1 else upper, ruined.mean(axis=0), rtol=0.15)


def test_jumps_and_inflation():
    surplus = ruin.Surplus(
        premium=1.0,
        volatility=2.0,
        investment=ruin.Growth(drift=0.2, volatility=0.1, jump_rate=0.1, jump_factor=0.8),
        inflation=ruin.Growth(drift=0.03, volatility=0.05),
        correlation=0.4,
    )
    total, k = ruin.Perpetuity(surplus), np.array([1.0, 2.0])
    alpha, variance = 0.17 + (0.05**2 - 0.1**2) / 2, 0.1**2 + 0.05**2 - 0.8 * 0.1 * 0.05
    first, second = k * alpha - k**2 * variance / 2 - 0.1 * (1.25**k - 1)  # Equation (3.2).
    assert_close(total.discount_rate(k), [first, second], rtol=1e-13)

    # The distribution and the moments come from separate equations.
    z = np.sinh(np.linspace(-9, 9, 2001))
    weights = (z > 0) - np.asarray(total.cdf(z))
    weights[1000] += 0.5
    weights *= np.hypot(1, z) * 0.009
    assert weights.sum() == pytest.approx(float(total.mean()), rel=1e-6)
    assert 2 * z @ weights == pytest.approx(float(total.variance() + total.mean() ** 2), rel=1e-5)

    t = 7.0  # Equations (3.4) and (3.5).
    mean = -np.expm1(-first * t) / first
    square = 2 * (
        1 / (first * second)
        + (np.exp(-second * t) / second - np.exp(-first * t) / first) / (second - first)
    )
    assert total.mean(t) == pytest.approx(mean, rel=1e-12)
    noise = -4 * np.expm1(-second * t) / second
    assert total.variance(t) == pytest.approx(square - mean**2 + noise, rel=1e-11)


def test_gradients_under_jit_and_vmap():
    def cdf(drift, z):
        return brownian(drift=drift).cdf(z)

    def normal(drift):
        return stats.norm.cdf(7.0, 1 / drift, (2 * drift) ** -0.5)

    batch = jax.jit(jax.vmap(jax.grad(cdf, (0, 1)), (0, None)))
    by_drift, density = batch(jnp.array([0.1, -0.1]), 7.0)
    assert by_drift[0] == pytest.approx((normal(0.1 + 1e-6) - normal(0.1 - 1e-6)) / 2e-6, rel=1e-7)
    assert density[0] == pytest.approx(stats.norm.pdf(7, 10, 5**0.5), rel=1e-7)
    assert np.isnan([by_drift[1], density[1]]).all()


def test_an_infinite_variance_has_no_derivative():
    slope = jax.grad(lambda noise, risk: brownian(noise=noise, risk=risk).variance())
    assert_close([slope(1.0, 0.0), slope(1.0, 0.3)], [10, np.nan], rtol=1e-12, nan_ok=True)


def test_bad_input_is_named():
    for call, message in [
        (lambda: brownian(risk=0.5).cdf(Z), "does not converge.*-0.025"),
        (lambda: brownian(noise=-1.0).cdf(Z), "volatility is -1"),
        (lambda: brownian().cdf(Z, tolerance=1e-16), "estimated error"),
        (lambda: brownian().cdf(Z, elements=9), "elements is 9"),
        (lambda: brownian().quantile(1.0), "p is 1"),
        (lambda: brownian().ruin_bounds(-U), "u is -1"),
        (lambda: brownian(noise=0.05).ruin_bounds(U), "almost never negative"),
        (lambda: brownian(premium=lambda t, r: r), "premium is a function"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk import distributions as dist
from jaxrisk import ruin
from tests.ruin import exact
from tests.ruin.test_environments import TWO, U, regimes, surplus, switching
from tests.strict import assert_close

pytestmark = pytest.mark.slow

CLAIMS = dist.Exponential(mean=1.0)


def order(sizes, errors):
    return -np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def test_many_small_claims_with_interest_approach_their_diffusion():
    def error(n):
        model = ruin.Surplus(
            premium=n**0.5 + 0.5,
            claim_rate=n,
            claims=dist.Exponential(mean=n**-0.5),
            volatility=0.0,
            investment=ruin.Growth(drift=0.1, volatility=0.2),
        )
        smooth = ruin.probability(ruin.diffusion_model(model), U)
        assert_close(smooth, exact.paulsen(0.5, 2**0.5, 0.1, 0.2, U), rtol=0, atol=1e-8)
        return np.abs(ruin.probability(model, U) - smooth).max()

    assert order([1e3, 1e5], [error(1e3), error(1e5)]) == pytest.approx(0.5, abs=0.02)


def test_lines_of_business_and_time_varying_claims_add_up():
    growing = ruin.Surplus(
        premium=3.0, claim_rate=lambda t: 1 + t, claims=CLAIMS, claim_scale=jnp.exp
    )
    pooled = ruin.diffusion_model([growing, surplus(5.0, 2.0, 2.0, 3.0)])
    assert pooled.premium(1.0, 0.0) == pytest.approx(8 - 2 * np.e - 4)
    assert pooled.volatility(1.0, 0.0) ** 2 == pytest.approx(4 * np.e**2 + 16 + 9)
    slope = jax.grad(lambda m: ruin.diffusion_model(surplus(9.0, 8.0, m)).volatility)(1.0)
    assert slope == pytest.approx(4.0)


@pytest.mark.parametrize(
    "build",
    [
        lambda c: regimes(switching(0.2, 0.6), np.array([[c, c], [1, 0.5], [1, 2], [0.3, 0.8]])),
        lambda c: ruin.Renewal(premium=c, waits=dist.Gamma(shape=0.5, scale=2.0), claims=CLAIMS),
        lambda c: ruin.Cox(
            premium=c,
            claims=CLAIMS,
            levels=dist.Discrete(values=[0.5, 1.5], probabilities=[0.5, 0.5]),
            durations=CLAIMS,
        ),
    ],
)
def test_at_a_small_loading_the_diffusion_has_the_exponent(build):
    def error(loading):
        model = build(1 + loading)
        smooth = ruin.diffusion_model(model)
        return abs(ruin.adjustment_coefficient(smooth) / ruin.adjustment_coefficient(model) - 1)

    assert order([1e2, 1e4], [error(1e-2), error(1e-4)]) == pytest.approx(1, abs=0.02)


def test_small_claims_approach_a_regime_diffusion():
    model = regimes(switching(0.2, 0.6))
    expected = exact.regimes(*TWO, np.asarray(model.generator), U)[0]

    def error(rate):
        rough = ruin.small_claims_model(model, rate=rate)
        return np.abs(ruin.probability(rough, U, regime=0) - expected).max()

    assert order([1e4, 1e6], [error(1e4), error(1e6)]) == pytest.approx(0.5, abs=0.02)


def test_mixed_poisson_averages_over_the_mixing_law():
    mixing = dist.Discrete(values=[0.5, 1.5], probabilities=[0.7, 0.3])
    model = ruin.mixed_poisson(surplus(1.25, 1.0, 1.0, 0.5), mixing=mixing)
    expected = 0.7 * exact.regimes(1.25, 0.5, 1, 0.5, 0, U)[0] + 0.3
    assert_close(ruin.probability(model, U), expected, rtol=0, atol=1e-8)
    smooth = ruin.diffusion_model(model)
    assert_close(ruin.probability(smooth, U), 0.7 * np.exp(-1.2 * U) + 0.3, rtol=0, atol=1e-8)
    assert ruin.averaged(model).claim_rate == pytest.approx(0.8)


def test_fast_switching_approaches_the_averaged_model():
    limit = ruin.probability(ruin.averaged(regimes(switching(0.2, 0.6))), U)
    errors = [
        np.abs(
            [0.75, 0.25] @ exact.regimes(*TWO, np.array(k * switching(0.2, 0.6)), U) - limit
        ).max()
        for k in (1e3, 1e4)
    ]
    assert order([1e3, 1e4], errors) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_comparison_theorems(seed):
    rng = np.random.default_rng(seed)
    rates, volatilities = np.sort(rng.uniform(0.1, 0.9, 2)), np.sort(rng.uniform(0.2, 2, 2))
    generator = switching(*rng.uniform(0.1, 3, 2))

    calm, wild = (ruin.probability(surplus(1.0, rates[1], 1.0, x), U) for x in volatilities)
    assert np.all(calm < wild)

    model = regimes(generator, np.array([[1, 1], rates, rng.uniform(0.5, 1.1, 2), volatilities]))
    assert ruin.adjustment_coefficient(ruin.averaged(model)) >= ruin.adjustment_coefficient(model)

    # Theorem 14: the variance rises with the regime, but more slowly than the claim rate.
    volatilities = volatilities[0] * (rates / rates[0]) ** rng.uniform(0, 0.5)
    started, average = weighted_by_variance(generator, rates, volatilities)
    assert np.all(ruin.probability(started, U) >= ruin.probability(average, U))


def weighted_by_variance(generator, rates, volatilities):
    model = regimes(generator, np.array([[1, 1], rates, [1, 1], volatilities]))
    weights = np.array([generator[1, 0], generator[0, 1]]) * volatilities**2
    started = ruin.Regimes(model.surpluses, generator=generator, initial=weights / weights.sum())
    return started, ruin.averaged(model)


def test_theorem_14_fails_if_the_volatility_falls_as_the_claim_rate_rises():
    generator, rates, volatilities = switching(1.0, 1.0), np.array([0.2, 0.8]), np.array([2, 0.5])
    started, average = weighted_by_variance(generator, rates, volatilities)
    each = exact.regimes([1, 1], rates, [1, 1], volatilities, np.asarray(generator), U)
    assert_close(found := ruin.probability(started, U), started.initial @ each, atol=1e-7)
    assert np.any(found < ruin.probability(average, U) - 1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: ruin.diffusion_model(
                ruin.Surplus(premium=2.0, claim_rate=1.0, claims=dist.Pareto(shape=2.0, scale=1.0))
            ),
            "no finite variance",
        ),
        (lambda: ruin.small_claims_model(surplus(1, 1, 1, 1), rate=0), "rate is 0"),
        (lambda: ruin.averaged(surplus(1, 1, 1)), "must be a ruin.Regimes"),
        (lambda: ruin.averaged(ruin.mixed_poisson(surplus(1, 1, 1), mixing=CLAIMS)), "Regimes"),
        (lambda: ruin.loading(ruin.mixed_poisson(surplus(1, 1, 1), mixing=CLAIMS)), "Discrete"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

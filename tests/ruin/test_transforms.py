"""Classical ruin from transforms, against closed forms and inversion in high precision."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrisk import distributions as dist
from jaxrisk import ruin
from tests.ruin import exact


def pareto(premium, rate, shape, scale, u):
    claims = dist.Pareto(shape=shape, scale=scale)
    return ruin.probability(ruin.Surplus(premium=premium, claim_rate=rate, claims=claims), u)


def exponential(premium, rate, mean, u):
    claims = dist.Exponential(mean=mean)
    return ruin.probability(ruin.Surplus(premium=premium, claim_rate=rate, claims=claims), u)


def exact_pareto(premium, rate, shape, scale, u):
    def transform(s):
        return mpmath.exp(s) * mpmath.expint(shape, s)

    return exact.by_transform(
        premium / scale, rate, 1 / (shape - 1), transform, np.divide(u, scale)
    )


@pytest.mark.parametrize("shape", [1.001, 1.3, 2.0, 7.5, 300.5])
@pytest.mark.parametrize("loading", [1e-3, 10.0])
def test_pareto_claims_in_large_units(shape, loading):
    point = (1 + loading) * 50 * 1e9 / (shape - 1), 50, shape, 1e9
    u = 1e9 * np.array([1e-9, 1e-2, 3.0, 1e4, 1e12])
    assert_allclose(pareto(*point, u), exact_pareto(*point, u), rtol=0, atol=1e-9)
    assert pareto(*point, 0.0) == pytest.approx(1 / (1 + loading), abs=1e-10)


def test_the_gradient_with_pareto_claims():
    point = 1.3, 1.0, 2.2, 1.1, 4.0
    expected = exact.differences(lambda x: exact_pareto(*x[:4], [x[4]])[0], point)
    assert_allclose(jax.grad(lambda x: pareto(*x))(point), expected, rtol=1e-6)
    # At zero, ψ' = (ψ - 1) rate / premium for any claims.
    slope = jax.grad(pareto, 4)(*point[:4], 0.0)
    assert slope == pytest.approx((1.1 / 1.2 / 1.3 - 1) / 1.3, rel=1e-8)


def test_exponential_claims_keep_their_relative_accuracy_in_a_batch():
    loading, rate, mean = 10 ** np.random.default_rng(0).uniform([-3, -2, -3], [1, 5, 9], (50, 3)).T
    premium = (1 + loading) * rate * mean
    u = np.array([0, 1, 30, 300]) / (1 / mean - rate / premium)[:, None]
    expected = exact.exponential(premium[:, None], rate[:, None], mean[:, None], u)
    assert_allclose(jax.jit(jax.vmap(exponential))(premium, rate, mean, u), expected, rtol=1e-8)


@pytest.mark.parametrize(
    "point", [(1.25, 1.0, 1.0, 3.0), (1.25, 0.0, 1.0, 3.0), (2.0, 1.0, 1.0, 0.0)]
)
def test_two_derivatives_with_exponential_claims(point):
    def closed_form(x):
        premium, rate, mean, u = x
        return rate * mean / premium * jnp.exp((rate / premium - 1 / mean) * u)

    found = jax.hessian(lambda x: exponential(*x))(jnp.array(point))
    assert_allclose(found, jax.hessian(closed_form)(jnp.array(point)), rtol=1e-10, atol=1e-13)


def test_a_mixture_of_erlangs():
    parts = [dist.PhaseType.erlang(shape=3, rate=2.0), dist.Exponential(mean=0.5)]
    book = ruin.Surplus(premium=0.9, claim_rate=1.0, claims=dist.Mixture(parts, weights=[0.3, 0.7]))
    u = np.array([0.1, 2.0, 40.0])
    expected = exact.by_transform(
        0.9, 1, 0.8, lambda s: (1 - 0.3 * (2 / (2 + s)) ** 3 - 0.7 * 2 / (2 + s)) / s, u
    )
    assert_allclose(ruin.probability(book, u), expected, rtol=1e-10)


def test_certain_ruin_no_ruin_and_mistakes():
    premiums, rates = np.array([[1, 1], [0, 1], [-1, 0], [0, 0], [2, -1]], float).T
    expected = [1, 1, 1, 0, np.nan]
    assert_allclose(jax.vmap(exponential, (0, 0, None, None))(premiums, rates, 1, 2), expected)
    assert_allclose(jax.vmap(pareto, (0, 0, None, None, None))(premiums, rates, 2, 1, 2), expected)
    assert pareto(100.0, 1.0, 1.0, 1.0, 5.0) == 1
    assert_allclose(pareto(2.0, 1.0, 2.0, 1.0, [[-1, 0]]), [[1, 0.5]])
    assert pareto(2.0, 1.0, 2.0, 1.0, np.zeros(0)).shape == (0,)
    with pytest.raises(ValueError, match="u is nan"):
        exponential(2.0, 1.0, 1.0, np.nan)


@pytest.mark.slow
@pytest.mark.parametrize("tiny", [0.0, 1e-30])
def test_the_derivative_in_a_tiny_weight_is_right_or_nan_on_the_mesh(tiny):
    def slope(mean, **mesh):
        def solve(weight):
            laws = [dist.Exponential(mean=1.0), dist.Exponential(mean=mean)]
            claims = dist.Mixture(laws, weights=jnp.array([1 - weight, weight]))
            return ruin.probability(
                ruin.Surplus(premium=1.5, claim_rate=1, claims=claims), 0, **mesh
            )

        return jax.grad(solve)(tiny)

    # At no capital, ψ is the expected claims over the premium.
    assert_allclose([slope(6.0), slope(100.0), slope(6.0, elements=32)], np.array([5, 99, 5]) / 1.5)
    assert np.isnan(slope(100.0, elements=32))


@pytest.mark.slow
def test_the_derivative_in_the_way_into_a_phase_is_right_or_nan_on_the_mesh():
    def solve(claims):
        return ruin.solve(ruin.Surplus(premium=2.5, claim_rate=1, claims=claims), 0).value

    def slopes(generator):
        claims = dist.PhaseType(initial=[1.0, 0.0], generator=generator)
        # At no capital, ψ is the expected claims over the premium.
        return jax.grad(solve)(claims), jax.grad(lambda x: x.mean() / 2.5)(claims)

    for generator in [[-1, 1], [0, -1]], [[-1, 0], [0, -0.5]]:
        found, expected = slopes(generator)
        assert_allclose(found.initial, expected.initial, atol=1e-7)
        assert_allclose(found.generator, expected.generator, atol=1e-7)
    found, _ = slopes([[-1, 0], [0, -0.001]])
    assert_allclose(found.initial, [0, np.nan], atol=1e-7)
    assert_allclose(found.generator, [[0.4, np.nan], [0, 0]], atol=1e-7)

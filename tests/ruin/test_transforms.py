"""Classical ruin from transforms, against closed forms and inversion in high precision."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.linalg import expm

from jaxrisk import distributions as dist
from jaxrisk import ruin
from tests.ruin import exact
from tests.strict import assert_close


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
@pytest.mark.quick
def test_pareto_claims_in_large_units(shape, loading):
    point = (1 + loading) * 50 * 1e9 / (shape - 1), 50, shape, 1e9
    u = 1e9 * np.array([1e-9, 1e-2, 3.0, 1e4, 1e12])
    assert_close(pareto(*point, u), exact_pareto(*point, u), rtol=0, atol=1e-9)
    assert pareto(*point, 0.0) == pytest.approx(1 / (1 + loading), abs=1e-10)


@pytest.mark.quick
def test_the_gradient_with_pareto_claims():
    point = 1.3, 1.0, 2.2, 1.1, 4.0
    expected = exact.differences(lambda x: exact_pareto(*x[:4], [x[4]])[0], point)
    assert_close(jax.grad(lambda x: pareto(*x))(point), expected, rtol=1e-6)
    # At zero, ψ' = (ψ - 1) rate / premium for any claims.
    slope = jax.grad(pareto, 4)(*point[:4], 0.0)
    assert slope == pytest.approx((1.1 / 1.2 / 1.3 - 1) / 1.3, rel=1e-8)


def test_exponential_claims_keep_their_relative_accuracy_in_a_batch():
    loading, rate, mean = 10 ** np.random.default_rng(0).uniform([-3, -2, -3], [1, 5, 9], (50, 3)).T
    premium = (1 + loading) * rate * mean
    u = np.array([0, 1, 30, 300]) / (1 / mean - rate / premium)[:, None]
    expected = exact.exponential(premium[:, None], rate[:, None], mean[:, None], u)
    assert_close(jax.jit(jax.vmap(exponential))(premium, rate, mean, u), expected, rtol=1e-8)


@pytest.mark.parametrize(
    "point", [(1.25, 1.0, 1.0, 3.0), (1.25, 0.0, 1.0, 3.0), (2.0, 1.0, 1.0, 0.0)]
)
def test_two_derivatives_with_exponential_claims(point):
    def closed_form(x):
        premium, rate, mean, u = x
        return rate * mean / premium * jnp.exp((rate / premium - 1 / mean) * u)

    found = jax.hessian(lambda x: exponential(*x))(jnp.array(point))
    assert_close(found, jax.hessian(closed_form)(jnp.array(point)), rtol=1e-10, atol=1e-13)


def test_a_mixture_of_erlangs():
    parts = [dist.PhaseType.erlang(shape=3, rate=2.0), dist.Exponential(mean=0.5)]
    book = ruin.Surplus(premium=0.9, claim_rate=1.0, claims=dist.Mixture(parts, weights=[0.3, 0.7]))
    u = np.array([0.1, 2.0, 40.0])
    expected = exact.by_transform(
        0.9, 1, 0.8, lambda s: (1 - 0.3 * (2 / (2 + s)) ** 3 - 0.7 * 2 / (2 + s)) / s, u
    )
    assert_close(ruin.probability(book, u), expected, rtol=1e-10)


@pytest.mark.quick
def test_certain_ruin_no_ruin_and_mistakes():
    premiums, rates = np.array([[1, 1], [0, 1], [-1, 0], [0, 0], [2, -1]], float).T
    expected = [1, 1, 1, 0, np.nan]
    assert_close(
        jax.vmap(exponential, (0, 0, None, None))(premiums, rates, 1, 2), expected, nan_ok=True
    )
    assert_close(
        jax.vmap(pareto, (0, 0, None, None, None))(premiums, rates, 2, 1, 2), expected, nan_ok=True
    )
    assert pareto(100.0, 1.0, 1.0, 1.0, 5.0) == 1
    assert_close(pareto(2.0, 1.0, 2.0, 1.0, [[-1, 0]]), [[1, 0.5]])
    assert pareto(2.0, 1.0, 2.0, 1.0, np.zeros(0)).shape == (0,)
    with pytest.raises(ValueError, match="u is nan"):
        exponential(2.0, 1.0, 1.0, np.nan)


def book(claims, premium=1.25, **terms):
    return ruin.Surplus(premium=premium, claim_rate=1.0, claims=claims, **terms)


def gamma(shape):
    return dist.Gamma(shape=shape, scale=1 / shape)


def test_diffusion_from_faint_to_ruling_with_two_derivatives():
    def solve(x):
        return ruin.probability(book(gamma(1.0), x[0], volatility=x[1]), x[2])

    x = 10 ** np.random.default_rng(2).uniform([0.001, -3, -4], [1, 2, 3], (200, 3))
    x[0, 2] = 0.0
    assert_close(jax.jit(jax.vmap(solve))(x), exact.perturbed(*x.T), rtol=0, atol=1e-9)

    def gradient(x):
        return exact.differences(lambda x: exact.perturbed(*x), tuple(x))

    point = np.array([1.25, 0.7, 3.0])
    assert_close(jax.grad(solve)(point), gradient(point), rtol=1e-7)
    assert_close(jax.hessian(solve)(point), exact.differences(gradient, tuple(point)), 1e-5)


def test_a_light_tail_keeps_its_relative_accuracy():
    u = np.linspace(0, 200, 101)
    found, expected = ruin.solve(book(gamma(1.0)), u), exact.exponential(1.25, 1, 1, u)
    assert found.method == "transform"
    assert_close(found.value, expected, rtol=1e-6, atol=1e-18)
    assert np.all(np.abs(found.value - expected) <= found.error)
    sketched = exact.exponential(1.25, 1, 1, found.mesh_capitals)
    assert_close(found.mesh_values, [sketched], rtol=0, atol=1e-9)


def test_a_narrow_law_in_a_batch_goes_on_to_the_long_series():
    def solve(shape):
        found = ruin.solve(book(gamma(shape)), 2.0)
        return found.value, found._stage

    def expected(shape):
        phases, ladder = shape * (np.eye(shape, k=1) - np.eye(shape)), np.full(shape, 0.8 / shape)
        return ladder @ expm(2 * (phases - np.outer(phases.sum(1), ladder))).sum(1)

    value, stage = jax.jit(jax.vmap(solve))(np.array([2.0, 300.0, -1.0]))
    assert_close(value, [expected(2), expected(300), np.nan], rtol=0, atol=1e-9, nan_ok=True)
    assert stage.tolist() == [0, 1, 0]


@pytest.mark.parametrize("u", [0.0, 0.999, 1.5, 2.0, 7.3])
def test_a_retention_that_every_claim_reaches_with_its_gradient(u):
    def solve(limit):
        return ruin.probability(book(dist.Layer(dist.Gamma(shape=50, scale=1), limit=limit)), u)

    value, slope = jax.value_and_grad(solve)(1.0)
    expected = exact.differences(lambda z: exact.unit_claims(1.25 / z, [u / z])[0], 1.0, 1e-5)
    assert value == pytest.approx(exact.unit_claims(1.25, [u])[0], abs=1e-7)
    assert slope == pytest.approx(expected[0], rel=2e-4 if u == 2 else 1e-5)


def test_a_users_own_law_with_its_capital_and_premium():
    claims = dist.FromSurvival(lambda x: (1 + x / 2) ** -3.0)
    capital = float(ruin.capital(book(claims), target=0.005))
    assert exact_pareto(1.25, 1, 3, 2, [capital])[0] == pytest.approx(0.005, rel=1e-7)
    assert ruin.premium(book(claims, 9.0), capital, target=0.005) == pytest.approx(1.25, rel=1e-7)


def test_the_capital_for_a_rare_catastrophe():
    weight, laws = 1e-5, [dist.Exponential(mean=1.0), dist.Exponential(mean=1e4)]
    model = book(dist.Mixture(laws, weights=[1 - weight, weight]), 1.5)
    capital = float(ruin.capital(model, target=0.005))
    found = exact.by_transform(
        1.5, 1, 1.1 - weight, lambda s: (1 - weight) / (1 + s) + 0.1 / (1 + 1e4 * s), [capital]
    )
    assert found[0] == pytest.approx(0.005, rel=1e-7)
    assert ruin.capital(book(laws[0], 0.5), target=[]).shape == (0,)


def test_an_empty_book_has_no_derivative_in_its_claim_rate():
    assert np.isnan(jax.grad(exponential, 1)(0.0, 0.0, 1.0, 2.0))


def test_a_very_large_sample_is_condensed_within_its_error():
    sample = np.random.default_rng(3).lognormal(-0.5, 1.0, 60_000)
    u = np.array([0.0, 0.3, 5.0, 80.0])

    def solve(factor, **settings):
        found = ruin.solve(book(dist.Empirical(factor * sample)), u, **settings)
        return found.value, found.error

    (value, error), (whole, _) = solve(1.0), solve(1.0, tolerance=5e-7)
    assert np.all(np.abs(value - whole) <= error)
    assert not np.array_equal(value, whole)
    slope = jax.grad(lambda x: solve(x)[0][2])(1.0)
    expected = exact.differences(lambda x: solve(x, tolerance=5e-7)[0][2], 1.0)
    # A derivative sees the single claims near u, which a group of sixty blurs.
    assert slope == pytest.approx(expected[0], rel=1e-4)
    with pytest.raises(ValueError, match="sample holds nan at position 60000"):
        ruin.probability(book(dist.Empirical(np.append(sample, np.nan))), u)


@pytest.mark.parametrize("settings", [{}, pytest.param({"elements": 32}, marks=pytest.mark.slow)])
def test_the_derivative_in_a_tiny_weight(settings):
    def solve(weight, mean, u):
        laws = [gamma(1.0), dist.Gamma(shape=1.0, scale=mean)]
        claims = dist.Mixture(laws, weights=jnp.array([1 - weight, weight]))
        return ruin.probability(book(claims, 1.5), u, **settings)

    def expected(weight, mean, u):
        def transform(s, w):
            tail = (1 - w) / (1 + s) + w * mean / (1 + s * mean)
            return 1 / s - (0.5 - w * (mean - 1)) / (s * (1.5 - tail))

        with mpmath.workdps(30):
            return mpmath.invertlaplace(lambda s: mpmath.diff(lambda w: transform(s, w), weight), u)

    points = list(itertools.product([0.0, 1e-30, 1e-7], [6.0, 1e4], [1e-6, 10.0, 50.0]))
    found = jax.jit(jax.vmap(jax.grad(solve)))(*np.transpose(points))
    assert_close(found, [float(expected(*point)) for point in points], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("generator", [[[-1, 1], [0, -1]], [[-1, 0], [0, -0.001]]])
def test_the_derivative_in_the_way_into_a_phase_on_the_mesh(generator):
    claims = dist.PhaseType(initial=[1.0, 0.0], generator=generator)
    found = jax.grad(lambda x: ruin.probability(book(x, 2.5), 0, elements=32))(claims)
    # At no capital, ψ is the expected claims over the premium.
    expected = jax.grad(lambda x: x.mean() / 2.5)(claims)
    assert_close(found.initial, expected.initial, rtol=1e-6, atol=1e-7)
    assert_close(found.generator, expected.generator, rtol=1e-6, atol=1e-7)

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from jaxrisk import distributions as dist
from jaxrisk import ruin
from tests.ruin import exact
from tests.strict import assert_close, assert_same

U = np.array([0.0, 0.5, 2.5, 10.0, 100.0])


@pytest.fixture(autouse=True)
def _on_the_mesh(monkeypatch):
    """The laws with closed forms would otherwise never reach the general solver."""
    monkeypatch.setattr("jaxrisk.ruin._methods.select._ROUTES", ())


def book(premium=1.25, rate=1.0, mean=1.0):
    return ruin.Surplus(premium=premium, claim_rate=rate, claims=dist.Exponential(mean=mean))


def with_claims(claims, premium=1.25):
    return ruin.Surplus(premium=premium, claim_rate=1.0, claims=claims)


@pytest.mark.parametrize("seed", range(8))
def test_light_tail_is_relatively_accurate_in_any_units(seed):
    loading, rate, mean = 10 ** np.random.default_rng(seed).uniform([-3, -2, -3], [1, 5, 9])
    premium = (1 + loading) * rate * mean
    u = np.array([0, 1, 5, 15, 25]) / (1 / mean - rate / premium)
    found = ruin.solve(book(premium, rate, mean), u)
    expected = exact.exponential(premium, rate, mean, u)
    assert_close(found.value, expected, rtol=1e-6)
    assert np.all(np.abs(found.value - expected) <= found.error + 1e-10)
    assert_close(
        found.mesh_values[0], exact.exponential(premium, rate, mean, found.mesh_capitals), atol=1e-8
    )


@pytest.mark.parametrize("shape", [1.05, 1.5, 2.0, 6.0])
def test_pareto_matches_laplace_inversion(shape):
    u, mean = np.array([1e-3, 1.0, 30.0, 1e3, 1e6]), 1 / (shape - 1)
    model = with_claims(dist.Pareto(shape=shape, scale=1.0), 1.1 * mean)
    expected = exact.by_transform(
        1.1 * mean, 1, mean, lambda s: mpmath.exp(s) * mpmath.expint(shape, s), u
    )
    assert_close(ruin.probability(model, u), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("shape", [0.01, 0.5, 3.0])
def test_gamma_matches_laplace_inversion(shape):
    model = with_claims(dist.Gamma(shape=shape, scale=1 / shape))
    expected = exact.by_transform(
        1.25, 1, 1, lambda s: (1 - (1 + s / shape) ** -shape) / s, U + 0.01
    )
    assert_close(ruin.probability(model, U + 0.01), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "claims",
    [
        dist.LogNormal(mu=0.0, sigma=2.0),
        dist.LogNormal(mu=0.0, sigma=0.02),
        dist.Weibull(shape=0.4, scale=1.0),
        dist.Layer(dist.Pareto(shape=1.5, scale=1.0), deductible=1.0, limit=5.0),
    ],
)
def test_any_law_starts_at_the_loss_ratio_and_falls(claims):
    found = ruin.probability(with_claims(claims, 1.25 * claims.mean()), U)
    assert found[0] == pytest.approx(0.8, abs=1e-8)
    assert np.all(np.diff(found) < 0)


def sample_book(sample, premium):
    return with_claims(dist.Empirical(jnp.resize(jnp.asarray(sample), 60)), premium)


def test_fixed_claims_and_the_gradient_in_their_size():
    assert_close(ruin.probability(sample_book(1.0, 1.1), U), exact.unit_claims(1.1, U), atol=1e-9)
    slope = jax.grad(lambda z: ruin.probability(sample_book(z, 1.1), 2.5))(1.0)
    expected = exact.differences(lambda z: exact.unit_claims(1.1 / z, [2.5 / z])[0], 1.0)
    assert_close(slope, expected[0], rtol=1e-6)


def test_a_sample_matches_a_fine_lattice():
    size, step = 2**20, 2.0**-11
    sample = np.ceil(np.random.default_rng(1).lognormal(size=60) / step) * step
    # Ladder heights have the density S / mean. Spread each cell's mass to its two ends.
    cells = 1 - np.searchsorted(np.sort(sample), step * np.arange(size), side="right") / 60
    ladder = (cells + np.append(0, cells[:-1])) / 2 * step / sample.mean()
    masses = np.fft.irfft(0.2 / (1 - 0.8 * np.fft.rfft(ladder)))
    expected = (1 - np.cumsum(masses) + masses / 2)[(U[1:] / step).astype(int)]
    found = ruin.probability(sample_book(sample, 1.25 * sample.mean()), U)
    assert_close(found[1:], expected, rtol=0, atol=1e-6)


def test_ruin_is_certain_without_a_loading():
    heavy = with_claims(dist.Pareto(shape=1.0, scale=1.0), 100.0)
    for model in (book(1.0), book(0.9), book(0.0), book(-1.0), heavy):
        assert_same(ruin.probability(model, U), 1.0)
    assert jax.tree.leaves(jax.grad(ruin.probability)(book(0.9), 2.0)) == [0, 0, 0]


def test_capital_keeps_its_shape_and_is_ruined_below_zero():
    found = ruin.probability(book(), [[-1, 0]])
    assert_close(found, [[1.0, 0.8]])
    assert ruin.probability(book(), np.zeros(0)).shape == (0,)


@pytest.mark.parametrize("point", [(1.25, 1.0, 1.0, 3.0), (1.25, 0.0, 1.0, 3.0)])
def test_gradient_in_every_number(point):
    found = jax.tree.leaves(jax.grad(ruin.probability, (0, 1))(book(*point[:3]), point[3]))
    assert_close(found, exact.differences(lambda x: exact.exponential(*x), point), 1e-7, 1e-12)


def test_gradient_in_a_very_heavy_tail():
    def at_zero(shape):
        return ruin.probability(with_claims(dist.Pareto(shape=shape, scale=0.1)), 0.0)

    assert jax.grad(at_zero)(1.1) == pytest.approx(-0.1 / 1.25 / 0.1**2, rel=1e-7)


def test_second_derivative():
    found = jax.hessian(lambda rate: ruin.probability(book(rate=rate), 2.0))(1.0)
    assert found == pytest.approx(np.exp(-0.4) * (2 * 1.6 + 1.6**2) / 1.25, rel=1e-7)


@pytest.mark.quick
def test_a_bad_row_alone_is_nan_under_jit_and_vmap():
    solve = jax.jit(
        jax.vmap(jax.value_and_grad(lambda rate: ruin.probability(book(2.0, rate), 0.0)))
    )
    rates = jnp.array([1.0, -1.0, 0.5, np.nan])
    assert "callback" not in solve.lower(rates).as_text()
    value, slope = solve(rates)
    assert_close(value, [0.5, np.nan, 0.25, np.nan], atol=1e-8, nan_ok=True)
    assert_close(slope, [0.5, np.nan, 0.5, np.nan], atol=1e-7, nan_ok=True)


def test_capital_and_its_gradient():
    targets = np.array([0.9, 0.005, 1e-10])
    assert_close(
        ruin.capital(book(), target=targets), np.maximum(5 * np.log(0.8 / targets), 0), 1e-8
    )

    def expected(x):
        premium, rate, mean, target = x
        return np.log(rate * mean / premium / target) / (1 / mean - rate / premium)

    found = jax.grad(lambda model, target: ruin.capital(model, target=target), (0, 1))(
        book(), 0.005
    )
    assert_close(jax.tree.leaves(found), exact.differences(expected, (1.25, 1.0, 1.0, 0.005)), 1e-6)


def test_premium_and_its_gradient():
    def price(u):
        return ruin.premium(book(premium=0.0), u, target=0.005)

    premium, slope = jax.jit(jax.value_and_grad(price))(20.0)
    assert price(20.0) == pytest.approx(float(premium), rel=1e-8)
    assert exact.exponential(float(premium), 1, 1, 20.0) == pytest.approx(0.005, rel=1e-7)
    by_premium, by_capital = exact.differences(
        lambda x: exact.exponential(x[0], 1, 1, x[1]), (float(premium), 20.0)
    )
    assert slope == pytest.approx(-by_capital / by_premium, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ruin.probability(book(rate=-1.0), U), "claim_rate is -1"),
        (lambda: ruin.probability(book(mean=0.0), U), r"claims\.mean is 0"),
        (lambda: ruin.probability(book(np.nan), U), "premium is nan"),
        (lambda: ruin.probability(book(), U * np.nan), "u is nan"),
        (lambda: ruin.probability(book([1.1, 1.2]), U), "premium must be one number"),
        (lambda: ruin.probability(book(), U, tolerance=1e-17), r"Raise elements \(now 28\)"),
        (lambda: ruin.probability(book(), U, elements=2.5), "elements is 2.5"),
        (lambda: ruin.probability(book(), U, cause="fire"), "cause is 'fire'"),
        (lambda: ruin.probability(1.1, U), "model must be"),
        (lambda: ruin.capital(book(0.9), target=0.005), "No capital reaches target 0.005"),
        (lambda: ruin.capital(book(), target=1.5), "target is 1.5"),
        (lambda: ruin.premium(book(), -1.0, target=0.1), "u is -1"),
        (lambda: ruin.premium(book(rate=0.0), 1.0, target=0.1), "No premium gives target"),
        (lambda: ruin.Surplus(premium=1.0, claim_rate=1.0), "claim_rate and claims"),
        (lambda: with_claims(2.0), "claims must be a law"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_solve_reports_failure_without_raising():
    found = ruin.solve(book(rate=-1.0), U)
    assert not found.status.ok
    assert "claim_rate is -1" in found.status.message()
    assert np.isnan(found.value).all()

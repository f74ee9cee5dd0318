"""Totals against series of known laws. Calls share shapes, so that they share compiled code."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from jaxrisk import aggregate
from jaxrisk import distributions as dist
from tests.strict import assert_close

pytestmark = pytest.mark.slow

LEVELS = np.array([0.3, 0.9, 0.995])


def gamma_total(rate, shape=2.0, scale=1.0):
    return aggregate.CompoundPoisson(rate=rate, claims=dist.Gamma(shape=shape, scale=scale))


def gamma_series(counts, shape, x):
    """The cdf and the stop-loss premium when n claims are gamma with n times the shape."""
    n = np.arange(max(1, counts.ppf(1e-15)), counts.isf(1e-15) + 9)[:, None]
    weights, a = counts.pmf(n[:, 0]), n * shape
    weights *= counts.sf(0) / weights.sum()
    excess = a * stats.gamma.sf(x, a + 1) - x * stats.gamma.sf(x, a)
    cdf = counts.pmf(0) * (x >= 0) + weights @ stats.gamma.cdf(x, a)
    return cdf, counts.pmf(0) * np.maximum(-x, 0) + weights @ excess


def assert_honest(total, x, expected, accuracy):
    found = total.solve(x)
    assert found.status.message() == ""
    assert_close(found.value, expected, rtol=0, atol=accuracy)
    assert np.all(np.abs(found.value - expected) <= found.error + 1e-11)


@pytest.mark.parametrize(
    ("rate", "shape", "unit"),
    [(0.01, 2.0, 1.0), (3.0, 0.05, 1e-6), (40.0, 100.0, 1), (1e4, 0.5, 1e9)],
)
def test_gamma_claims_at_any_count_and_unit(rate, shape, unit):
    mean, spread = rate * shape, np.sqrt(rate * shape * (shape + 1))
    x = np.array([-1.0, 0.0, 1e-9, mean, mean + 3 * spread, mean + 100 * spread])
    total, (cdf, loss) = gamma_total(rate, shape, unit), gamma_series(stats.poisson(rate), shape, x)
    assert_honest(total, unit * x, cdf, 1e-11)
    assert_close(total.survival(unit * x), 1 - cdf, rtol=0, atol=1e-11)
    assert_close(total.stop_loss(unit * x) / unit, loss, rtol=0, atol=1e-9 * (mean + spread))


def test_a_million_claims_match_edgeworth():
    rate, z = 1e6, np.array([-4.0, -2, -0.5, 0, 1, 3])
    k2, k3, k4, k5 = (rate * special.factorial(n + 1) for n in (2, 3, 4, 5))
    a, b, c = k3 / k2**1.5 / 6, k4 / k2**2 / 24, k5 / k2**2.5 / 120
    series = [0, 0, a, b, c, a**2 / 2, a * b, 0, a**3 / 6]
    cdf = stats.norm.cdf(z) - stats.norm.pdf(z) * np.polynomial.hermite_e.hermeval(z, series)
    assert_close(gamma_total(rate).cdf(2 * rate + np.sqrt(k2) * z), cdf, rtol=0, atol=1e-10)


@pytest.mark.parametrize("seed", range(2))
def test_quantile_inverts_and_tail_expectation_averages(seed):
    rate, shape = 10 ** np.random.default_rng(seed).uniform([0.3, -1], [4, 1])
    total = gamma_total(rate, shape)
    q = np.asarray(total.quantile(LEVELS))
    cdf, loss = gamma_series(stats.poisson(rate), shape, q)
    assert_close(cdf, LEVELS, rtol=0, atol=1e-10)
    assert_close(total.tail_expectation(LEVELS), q + loss / (1 - LEVELS), rtol=1e-8)


def test_the_atom_at_zero():
    total = gamma_total(0.01)
    assert total.quantile(np.array([0.0, 0.99, 1.0])).tolist() == [0.0, 0.0, np.inf]
    assert_close(total.tail_expectation(LEVELS)[:2], 0.02 / (1 - LEVELS[:2]), rtol=1e-12)


@pytest.mark.quick
def test_a_published_lognormal_quantile():
    # Shevchenko (2010), Calculation of aggregate loss distributions.
    total = aggregate.CompoundPoisson(rate=100.0, claims=dist.LogNormal(mu=0.0, sigma=2.0))
    assert total.quantile(np.array([0.5, 0.99, 0.999]))[2] == pytest.approx(5853.1, abs=0.1)


@pytest.mark.parametrize("rate", [0.5, 1e6])
def test_an_infinite_mean(rate):
    total = aggregate.CompoundPoisson(rate=rate, claims=dist.Pareto(shape=0.5, scale=1.0))
    x = rate**2 * np.geomspace(1, 1e10, 6)

    def survival(x):
        # Along the transform's cut, E exp(tZ) - 1 = -√(πt) (2 D(√t) / √π ± i exp(-t)).
        def integrand(v):
            root = v / np.sqrt(x)
            size, angle = 2 * root * special.dawsn(root), np.sqrt(np.pi) * root * np.exp(-(root**2))
            return 2 * np.exp(-(v**2) - rate * size) * np.sin(rate * angle) / (np.pi * v)

        return integrate.quad(integrand, 0, 8, epsabs=1e-13)[0]

    assert_honest(total, x, 1 - np.vectorize(survival)(x), 1e-11)
    assert total.mean() == np.inf
    assert np.all(total.stop_loss(x) == np.inf)
    assert np.all(total.tail_expectation(LEVELS) == np.inf)
    assert survival(float(total.quantile(LEVELS)[2])) == pytest.approx(0.005, abs=1e-10)


def layered(rate, dispersion, **layer):
    claims = dist.Layer(dist.Exponential(mean=1.0), **layer)
    return aggregate.CompoundNegativeBinomial(rate=rate, dispersion=dispersion, claims=claims)


@pytest.mark.parametrize(("rate", "dispersion"), [(3.0, 0.5), (1e3, 2.0)])
def test_negative_binomial_counts(rate, dispersion):
    total = layered(rate, dispersion, deductible=0.0, limit=1e3)
    counts = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * rate))
    x = rate * np.array([0, 1e-4, 0.1, 1, 3, 30])
    assert_honest(total, x, gamma_series(counts, 1.0, x)[0], 1e-11)
    n = np.arange(1, counts.isf(1e-16) * 2)
    raw = [1.0] + [counts.pmf(n) @ special.poch(n, k) for k in range(1, 5)]
    central = sum(special.comb(4, k) * raw[k] * (-raw[1]) ** (4 - k) for k in range(5))
    assert total.central_moment(4) == pytest.approx(central, rel=1e-9)


def test_a_varying_rate_with_discounting():
    # With exponential claims, a rate of δk gives the transform ((1 + s v_end) / (1 + s v_start))^k
    # over each stretch. Here k is 2 and then 1, so the total is a mixture of few exponentials.
    total = aggregate.CompoundPoisson(
        rate=lambda t: jnp.where(t < 3.0, 0.4, 0.2),
        claims=dist.Exponential(mean=1.0),
        horizon=7.0,
        discount=0.2,
        steps=4,
    )
    v, w = np.exp(-0.6), np.exp(-1.4)

    def transform(s):
        return (1 + s * v) * (1 + s * w) / (1 + s) ** 2

    x = np.array([0, 0.01, 0.5, 1, 4, 20])
    once, twice = v + w - 2 * v * w, (1 - v) * (1 - w)
    assert_honest(total, x, 1 - np.exp(-x) * (once + twice * (1 + x)), 1e-10)
    u = np.array([0.0, -0.7, 3.0, 1e4])
    assert_close(total.characteristic_function(u), transform(-1j * u), rtol=0, atol=1e-10)
    assert_close(total.mgf(np.array([-2, 0.5, 1])), [transform(2), transform(-0.5), np.inf])


def test_moments_about_zero():
    claims = dist.Exponential(mean=2.0)
    poisson = aggregate.CompoundPoisson(rate=3.0, claims=claims)
    # The Lah numbers: E S³ = mean³ (6 rate + 6 rate² + rate³).
    assert_close([poisson.moment(k) for k in (0, 1, 3)], [1, 6, 8 * 99], rtol=1e-12)
    # With a geometric count, S is exponential with mean 8, or with probability 1/4 zero.
    geometric = aggregate.CompoundNegativeBinomial(rate=3.0, dispersion=1.0, claims=claims)
    assert_close(geometric.moment(4), 0.75 * 24 * 8**4, rtol=1e-12)
    heavy = aggregate.CompoundPoisson(rate=3.0, claims=dist.Pareto(shape=1.5, scale=1.0))
    assert heavy.moment(2) == np.inf


def test_four_moments_and_their_gradient():
    def total(horizon):
        claims = dist.Discrete(values=[-1.0, 3.0], probabilities=[0.5, 0.5])
        return aggregate.CompoundPoisson(
            rate=lambda t: 2 + jnp.sin(6 * t), claims=claims, horizon=horizon, discount=0.1
        )

    def density(t, k):
        return (2 + np.sin(6 * t)) * np.exp(-0.1 * k * t) * ((-1) ** k + 3**k) / 2

    k1, k2, k3, k4 = (integrate.quad(density, 0, 5, (k,), epsabs=1e-13)[0] for k in range(1, 5))
    found = total(5.0)
    moments = found.mean(), found.variance(), found.central_moment(3), found.central_moment(4)
    assert_close(moments, [k1, k2, k3, k4 + 3 * k2**2], rtol=1e-12)
    assert (found.central_moment(0), found.central_moment(1)) == (1, 0)
    assert jax.grad(lambda t: total(t).mean())(5.0) == pytest.approx(density(5, 1), rel=1e-11)


def test_a_policy_limit():
    # Inclusion and exclusion: with r = 1 / (1 + s), a capped claim has the transform
    # r + (1 - r) exp(-2 - 2s). Claims under the deductible thin the count.
    rate, top = 3 * np.exp(-1), np.exp(-2)
    total = layered(3.0, 0.0, deductible=1.0, limit=2.0)
    x, expected = np.array([0, 1, 2 - 1e-9, 2, 2.001, 4]), 0.0
    for free, capped, removed in itertools.product(range(25), range(3), range(3)):
        left, shape = x - 2 * (capped + removed), free + removed
        weight = rate**free * (rate * top) ** capped * (-rate * top) ** removed * np.exp(-rate)
        weight /= special.factorial([free, capped, removed]).prod()
        expected += weight * (stats.gamma.cdf(left, shape) if shape else left >= 0)
    assert_honest(total, x, expected, 1e-9)


def test_discounted_atoms():
    # Claims of 1 become uniform in their logarithm, so two of them are a single integral.
    claims = dist.Discrete(values=[1.0], probabilities=[1.0])
    total = aggregate.CompoundPoisson(rate=2.0, claims=claims, discount=0.1, steps=2)
    x, least = np.array([0.5, 0.93, 1.0, 1.85, 1.9, 2.5]), np.exp(-0.1)

    def one(x):
        return np.clip(1 + 10 * np.log(x), 0, 1)

    def two(x):
        kinks = np.clip([x - 1, x - least], least, 1)
        return integrate.quad(lambda y: 10 / y * one(max(x - y, 0.1)), least, 1, points=kinks)[0]

    assert_honest(total, x, np.exp(-2) * (1 + 2 * one(x) + 2 * np.vectorize(two)(x)), 1e-7)


def test_claims_of_both_signs():
    one = dist.Exponential(mean=1.0)
    claims = dist.Mixture([one, dist.Scaled(one, factor=-2.0)], weights=[0.75, 0.25])
    total = aggregate.CompoundPoisson(rate=4.0, claims=claims)
    x = np.array([-9.0, -0.3, 0.0, 0.3, 2.0, 9.0])

    def series(x):
        """Mixes over the gains, which are twice a compound Poisson total with a rate of 1."""
        nodes, weights = np.polynomial.legendre.leggauss(60)
        cuts = np.array([0, max(-x / 2, 0.1), 60])[:, None]
        half = np.diff(cuts, axis=0) / 2
        g = (cuts[:-1] + half * (1 + nodes)).ravel()
        masses = (half * weights).ravel() * np.exp(-g) * special.i1(2 * g**0.5) / g**0.5
        given = gamma_series(stats.poisson(3), 1.0, x + 2 * np.append(0, g))
        return np.array(given) @ np.append(1, masses) / np.e

    cdf, loss = np.array([series(point) for point in x]).T
    assert_honest(total, x, cdf, 1e-7)
    assert_close(total.stop_loss(x), loss, rtol=0, atol=1e-7)


def two_sizes(rate, small, large):
    claims = dist.Discrete(values=[small, large], probabilities=[0.5, 0.5])
    return aggregate.CompoundPoisson(rate=2 * rate, claims=claims)


@pytest.mark.parametrize(
    ("rate", "small", "large"),
    [(2.0, 0.1, 0.3), (60.0, -0.5, 0.2), (3.0, -0.3, -0.1), (2.0, 1.0, 2**0.5)],
)
def test_atoms_are_exact(rate, small, large):
    n = np.arange(150)
    sums = np.round(np.add.outer(small * n, large * n), 11).ravel()
    masses = np.outer(*[stats.poisson.pmf(n, rate)] * 2).ravel()
    order = np.argsort(sums)
    q = sums[order][np.searchsorted(np.cumsum(masses[order]), LEVELS)]
    total = two_sizes(rate, small, large)
    found = total.quantile(LEVELS)
    assert_close(found, q, rtol=0, atol=1e-10)
    x = np.append(found, found - 1e-6)
    assert_honest(total, x, (sums <= x[:, None] + 1e-10) @ masses, 1e-11)
    excess = np.maximum(sums - q[:, None], 0) @ masses
    assert_close(total.tail_expectation(LEVELS), q + excess / (1 - LEVELS), rtol=0, atol=1e-7)
    assert np.all(total.tail_expectation(LEVELS) >= found)


def test_a_million_claims_on_a_lattice():
    counts = 1e6 + np.array([-3000, -1, 0, 1, 500, 4000])
    total = two_sizes(1e6, 0.0, 0.1)
    assert_honest(total, 0.1 * counts, stats.poisson.cdf(counts, 1e6), 1e-10)
    assert_close(total.quantile(LEVELS), 0.1 * stats.poisson.ppf(LEVELS, 1e6), rtol=1e-14)


def test_steps_too_fine_to_resolve_are_refused():
    with pytest.raises(ValueError, match=r"estimated error.*tolerance"):
        two_sizes(1e3, 1.0, 2**0.5).cdf(np.full(6, 2400.0))


def test_a_sample_matches_its_recursion():
    sample = np.ceil(np.random.default_rng(0).lognormal(5.0, 1.0, 300))
    single, rate = np.bincount(sample.astype(int), minlength=9000)[:9000] / 300, 5.0
    masses, sizes = np.zeros(9000), np.arange(9000)
    masses[0] = np.exp(-rate)
    for n in sizes[1:]:
        masses[n] = rate / n * (sizes * single)[1 : n + 1] @ masses[n - 1 :: -1]
    x = np.array([0, 150, 1000, 2500, 6000, 8999])
    total = aggregate.CompoundPoisson(rate=rate, claims=dist.Empirical(sample))
    assert_honest(total, x, np.cumsum(masses)[x], 1e-6)


def test_gradients_under_jit_and_vmap():
    def cdf(rate, shape):
        return gamma_total(rate, shape).cdf(5.0)

    def series(rate, shape):
        return gamma_series(stats.poisson(rate), shape, np.array([5.0]))[0][0]

    batch = jax.jit(jax.vmap(jax.value_and_grad(cdf, (0, 1)), (0, None)))
    values, (by_rate, by_shape) = batch(jnp.array([3.0, 0.0, -1.0]), 2.0)
    assert_close(values[:2], [series(3, 2), 1.0], rtol=0, atol=1e-11)
    assert by_rate[0] == pytest.approx((series(3.0001, 2) - series(2.9999, 2)) / 2e-4, abs=1e-8)
    assert by_shape[0] == pytest.approx((series(3, 2.0001) - series(3, 1.9999)) / 2e-4, abs=1e-8)
    assert by_rate[1] == pytest.approx(-stats.gamma.sf(5, 2), abs=1e-11)
    assert np.isnan([values[2], by_rate[2], by_shape[2]]).all()


def test_a_tail_expectation_moves_with_each_atom():
    rate, n = 40.0, np.arange(120)
    sums, masses = np.add.outer(2 * n, 3 * n), np.outer(*[stats.poisson.pmf(n, rate)] * 2)
    q = float(two_sizes(rate, 2.0, 3.0).quantile(LEVELS)[1])
    share = (masses[sums <= q].sum() - 0.9) / masses[sums == q].sum()
    weights = masses * ((sums > q) + share * (sums == q))
    _, slope = jax.jvp(lambda a: two_sizes(rate, a, 3.0).tail_expectation(0.9), (2.0,), (1.0,))
    assert slope == pytest.approx(weights.sum(axis=1) @ n / 0.1, rel=1e-8)


def test_an_infinite_result_has_no_derivative():
    def heavy(rate):
        total = aggregate.CompoundPoisson(rate=rate, claims=dist.Pareto(shape=0.5, scale=1.0))
        return jnp.stack([total.mean(), total.stop_loss(1.0)])

    slopes = jax.jit(jax.jacfwd(heavy))
    assert np.isnan([slopes(2.0), slopes(0.0)]).all()
    by_rate = jax.jacrev(lambda rate: gamma_total(rate).mgf(np.array([0.5, 2.0])))(1.0)
    assert_close(by_rate, [3 * np.exp(3), np.nan], rtol=1e-12, nan_ok=True)


def test_bad_input_is_named():
    x, claims = np.ones(6), dist.Gamma(shape=2.0, scale=1.0)
    for call, message in [
        (lambda: gamma_total(-1.0).cdf(x), "rate is -1"),
        (lambda: gamma_total(1.0, -2.0).cdf(x), r"claims\.shape is -2"),
        (lambda: gamma_total(np.ones(2)).cdf(x), "rate must be one number"),
        (lambda: gamma_total(1.0).cdf(np.nan * x), "x is nan"),
        (lambda: gamma_total(1.0).cdf(x, tolerance=1e-15), "estimated error"),
        (lambda: gamma_total(1.0).cdf(x, cells=100), "cells is 100"),
        (lambda: gamma_total(1.0).quantile(2 * LEVELS), "p is 1.8"),
        (lambda: gamma_total(1.0).quantile(1 - 1e-14 * LEVELS), "too near 0 or 1"),
        (lambda: gamma_total(1.0).tail_expectation(np.ones(3)), "below 1"),
        (lambda: gamma_total(1.0).central_moment(-1), "k is -1"),
        (lambda: aggregate.CompoundPoisson(rate=1.0, claims=2.0), "claims must be a law"),
        (
            lambda: aggregate.CompoundPoisson(rate=jnp.cos, claims=claims, horizon=3).mean(),
            "at time",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    failed = gamma_total(-1.0).solve(x)
    assert not failed.status.ok
    assert np.isnan(failed.value).all()


@pytest.mark.parametrize("discount", [None, 0.0])
def test_a_survival_function_with_mass_at_zero(discount):
    claims = dist.FromSurvival(lambda x: 0.6 * (1 + x) * jnp.exp(-x))
    total = aggregate.CompoundPoisson(rate=5.0, claims=claims, discount=discount)
    x = np.array([0.0, 0.5, 6.0, 30.0])
    assert_honest(total, x, gamma_series(stats.poisson(3.0), 2.0, x)[0], 1e-11)


def test_low_quantiles_of_claims_that_are_mostly_tiny():
    n, levels = np.arange(1, 400), np.array([0.01, 0.1, 0.5])
    total = aggregate.CompoundPoisson(rate=100.0, claims=dist.Gamma(shape=0.001, scale=10.0))
    below = stats.gamma.cdf(np.asarray(total.quantile(levels))[:, None], n / 1000, scale=10.0)
    assert_close(below @ stats.poisson.pmf(n, 100.0), levels, rtol=1e-8)
    with pytest.raises(ValueError, match="too near to be placed"):
        total.quantile(1e-4)


def test_the_tail_expectation_at_zero_is_the_mean():
    total = aggregate.CompoundPoisson(rate=2.0, claims=dist.Gamma(shape=3.0, scale=0.5))
    assert_close(total.tail_expectation(np.array([0.0, 0.1])), [3.0, 3.0 / 0.9], rtol=1e-12)

"""Derivatives of totals, against series that are differentiated by hand."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

from jaxrisk import aggregate
from jaxrisk import distributions as dist
from tests.strict import assert_close

pytestmark = pytest.mark.slow

TINY = [0.0, 1e-20, 1e-12, 1e-6]
X = np.array([-1.0, 0.5, 3.0, 12.0])


def series(x, more=0, rate=3.0):
    """The cdf of a Poisson number of gamma claims with shape 2, and `more` such claims."""
    n, x = np.arange(60), np.asarray(x)[..., None]
    given = np.where(n + more > 0, stats.gamma.cdf(x, np.maximum(2 * (n + more), 1)), x >= 0)
    return given @ stats.poisson.pmf(n, rate)


def density(x, rate=3.0):
    n = np.arange(1, 60)
    return stats.gamma.pdf(x, 2 * n) @ stats.poisson.pmf(n, rate)


def quantile(p, rate=3.0):
    return optimize.brentq(lambda x: series(x, rate=rate) - p, 1e-9, 99, xtol=1e-14)


def with_part(weight, part):
    claims = dist.Mixture([dist.Gamma(shape=2.0, scale=1.0), part], weights=[1 - weight, weight])
    return aggregate.CompoundPoisson(rate=3.0, claims=claims)


# The derivative in the weight trades one gamma claim for one from the rare part. What that leaves
# out is of the order of the weight times the square of the rate.


@jax.jit
def by_weight_of_an_atom(weight, size):
    return jax.jacrev(lambda w: with_part(w, dist.Empirical([size])).cdf(X))(weight)


@pytest.mark.parametrize("size", [2.0, -2.0, 1e3, -40.0])
@pytest.mark.parametrize("weight", TINY)
def test_the_weight_of_a_rare_atom(weight, size):
    expected = 3 * (series(X - size) - series(X, 1))
    assert_close(by_weight_of_an_atom(weight, size), expected, rtol=0, atol=1e-8 + 18 * weight)


@jax.jit
def by_weight_of_a_tail(weight, factor):
    def results(weight):
        total = with_part(weight, dist.Scaled(dist.Pareto(shape=3.0, scale=1.0), factor=factor))
        return total.cdf(X), total.quantile(np.full(X.size, 0.9))[0]

    return jax.jacfwd(results)(weight)


@pytest.mark.parametrize("factor", [50.0, -1.0, -50.0])
@pytest.mark.parametrize("weight", TINY)
def test_the_weight_of_a_rare_power_tail(weight, factor):
    def slope(x):
        def integrand(u):
            return series(x - factor * (u ** (-1 / 3) - 1))

        jump = [(1 + x / factor) ** -3] if x / factor > 0 else None
        return 3 * (integrate.quad(integrand, 0, 1, points=jump, epsabs=1e-11)[0] - series(x, 1))

    (of_cdf, of_quantile), q = by_weight_of_a_tail(weight, factor), quantile(0.9)
    assert_close(of_cdf, [slope(x) for x in X], rtol=0, atol=1e-6 + 18 * weight)
    assert of_quantile == pytest.approx(-slope(q) / density(q), rel=1e-5 + 100 * weight)


def gamma_quantile(rate, scale=1.0, p=0.9):
    claims = dist.Gamma(shape=2.0, scale=scale)
    return aggregate.CompoundPoisson(rate=rate, claims=claims).quantile(p)


def quantile_slope(rate):
    q = quantile(0.9, rate)
    return (series(q, 0, rate) - series(q, 1, rate)) / density(q, rate)


def test_a_batch_of_quantiles_with_gradients():
    rates = jnp.array([3.0, -1.0, 5.0])
    values, slopes = jax.vmap(jax.value_and_grad(gamma_quantile, (0, 1, 2)), (0, None, None))(
        rates, 1.0, 0.9
    )
    for i in 0, 2:
        rate = float(rates[i])
        q = quantile(0.9, rate)
        expected = [q, quantile_slope(rate), q, 1 / density(q, rate)]
        assert_close([values[i], *(x[i] for x in slopes)], expected, rtol=1e-9)
    assert np.isnan([values[1], *(x[1] for x in slopes)]).all()
    summed = jax.grad(lambda rates: jax.vmap(gamma_quantile)(rates).sum())(rates)
    assert_close(summed, [quantile_slope(3.0), np.nan, quantile_slope(5.0)], rtol=1e-9, nan_ok=True)


def test_the_memory_of_a_batch_does_not_grow_with_the_grid():
    batch = jax.jit(jax.vmap(jax.value_and_grad(gamma_quantile, (0, 1))))
    memory = batch.lower(jnp.ones(1000), jnp.ones(1000)).compile().memory_analysis()
    assert memory is not None
    assert memory.temp_size_in_bytes < 1e8


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.grad])
def test_the_second_derivative_of_a_quantile(outer):
    expected = (quantile_slope(3.0001) - quantile_slope(2.9999)) / 2e-4
    assert outer(jax.grad(gamma_quantile))(3.0) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("points", [1, 6])
def test_the_gradient_in_many_probabilities(points):
    sizes, x = np.arange(1.0, 41), np.linspace(30.5, 130.5, points)
    shares = np.random.default_rng(0).dirichlet(np.ones(40))
    masses = np.fft.irfft(np.exp(3 * (np.fft.rfft(np.append(0, shares), 2048) - 1)))

    def cdf(x):
        return np.where(x >= 0, np.cumsum(masses)[np.maximum(x, 0).astype(int)], 0.0)

    def summed(shares):
        claims = dist.Discrete(values=sizes, probabilities=shares)
        return aggregate.CompoundPoisson(rate=3.0, claims=claims).cdf(x).sum()

    shifted = cdf(x - sizes[:, None]).sum(axis=1)
    assert_close(jax.grad(summed)(shares), 3 * (shifted - shares @ shifted), rtol=0, atol=1e-9)


def test_methods_and_shapes_share_one_program(caplog):
    total = functools.partial(aggregate.CompoundPoisson, claims=dist.Gamma(shape=2.0, scale=1.0))
    first, second = total(rate=2.0), total(rate=3.0)
    first.cdf(1.0)
    with jax.log_compiles():
        q = second.quantile(np.array([0.5, 0.9]))
        second.tail_expectation(0.9), second.stop_loss(np.ones((2, 2))), second.solve(1.0)
    assert_close(q, [quantile(0.5), quantile(0.9)], rtol=1e-10)
    assert "_answers" not in caplog.text

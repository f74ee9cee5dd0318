"""The public methods: edge values, transformations and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

from jaxrisk import distributions as dist
from jaxrisk._core.checks import Status
from jaxrisk._core.functions import trace_functions
from tests.strict import assert_close, assert_same

INF = np.inf
CLAIMS = dist.Exponential(mean=2.0)


@pytest.mark.quick
def test_limits_at_infinity():
    ends = np.array([-INF, INF])
    assert_same(CLAIMS.cdf(ends), [0, 1])
    assert_same(CLAIMS.limited_mean(ends), [-INF, 2])
    assert_same(CLAIMS.stop_loss(ends), [INF, 0])
    assert_same(CLAIMS.quantile([0, 1]), [0, INF])


def test_log_densities():
    x = np.array([-1, 0, 0.4, 3, 2000])
    erlang = dist.PhaseType.erlang(shape=3, rate=2.0)
    mixture = dist.Mixture([CLAIMS, dist.Scaled(CLAIMS, factor=-2.0)], weights=[0.25, 0.75])
    parts = np.log(0.25) + stats.expon(0, 2).logpdf(x), np.log(0.75) + stats.expon(0, 4).logpdf(-x)
    pairs = [
        (dist.Gamma(shape=0.5, scale=2.0), stats.gamma(0.5, scale=2).logpdf(x)),
        (dist.Weibull(shape=1.0, scale=2.0), stats.expon(scale=2).logpdf(x)),
        (dist.LogNormal(mu=0.0, sigma=0.1), stats.lognorm(0.1).logpdf(x)),
        (dist.GeneralisedPareto(shape=-0.2, scale=2.0), stats.genpareto(-0.2, scale=2).logpdf(x)),
        (erlang, stats.gamma(3, scale=0.5).logpdf(x)),
        (mixture, np.logaddexp(*parts)),
        (dist.Spliced(CLAIMS, CLAIMS, threshold=1.0), stats.expon(scale=2).logpdf(x)),
    ]
    got = jax.jit(lambda laws: [law.log_density(x) for law in laws])([law for law, _ in pairs])
    assert_close(got, [expected for _, expected in pairs], rtol=1e-12)


@pytest.mark.quick
def test_variances():
    laws = [
        dist.Gamma(shape=1e8, scale=1.0),
        dist.Empirical([1e9, 1e9 + 2]),
        dist.Mixture([CLAIMS, dist.Scaled(CLAIMS, factor=-1.0)], weights=[0.5, 0.5]),
        dist.Pareto(shape=0.5, scale=1.0),
        dist.Scaled(dist.Pareto(shape=0.5, scale=1.0), factor=0.0),
    ]
    got = jax.jit(lambda laws: [law.variance() for law in laws])(laws)
    assert_close(got, [1e8, 1, 8, INF, 0], rtol=1e-13)


def test_a_probability_on_the_edge_of_an_atom_belongs_to_it():
    law, p = dist.Empirical(np.arange(1.0, 11)), np.arange(1, 11) / 10
    got = jax.jit(lambda: [law.quantile(p), dist.Scaled(law, factor=-1.0).quantile(p)])()
    assert_same(got, [np.arange(1, 11), np.arange(-10, 0)])


def test_a_mixture_of_unequal_erlangs_is_phase_type():
    laws = [dist.PhaseType.erlang(shape=4, rate=3.0), CLAIMS]
    initial, generator = jax.jit(dist.Mixture(laws, weights=[0.3, 0.7])._phase_type)()
    expected = 0.3 * stats.gamma(4, scale=1 / 3).sf(1) + 0.7 * np.exp(-0.5)
    assert_close((initial @ linalg.expm(np.asarray(generator))).sum(), expected, rtol=1e-13)
    assert dist.Mixture([CLAIMS, dist.Layer(CLAIMS)], weights=[0.5, 0.5])._phase_type() is None


def test_mgf_of_an_unlimited_layer_next_to_its_bound():
    s = 0.4999
    got = jax.jit(dist.Layer(CLAIMS, deductible=3.0).mgf)(s)
    assert_close(got, 1 + np.exp(-1.5) * s / (0.5 - s), rtol=1e-10)


def test_the_kind_of_a_users_tail_is_recognised():
    def end(a, b, c):
        law = dist.FromSurvival(lambda x: (1 + x) ** a * jnp.exp(-b * x**c))
        return trace_functions(law)._ends()[1][1:]

    end = jax.jit(end)
    assert_same(end(-2.0, 0.0, 1.0), [2, 0])
    assert_close(end(1.0, 3.0, 1.0), [INF, 3], rtol=1e-4)
    assert_same(end(0.0, 1.0, 0.95), [INF, 0])
    assert_same(end(0.0, 1.0, 1.05), [INF, INF])


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
@pytest.mark.quick
def test_only_the_infinite_elements_have_no_derivative(derivative):
    def mgf(mean):
        return dist.Exponential(mean=mean).mgf(jnp.array([0.25, 5.0]))

    assert_close(derivative(mgf)(2.0), [1.0, np.nan], nan_ok=True)
    assert_close(jax.jacfwd(derivative(mgf))(2.0), [1.0, np.nan], nan_ok=True)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_a_weight_on_an_infinite_mean_has_no_derivative(derivative):
    def mean(weight, scale):
        laws = [dist.Exponential(mean=scale), dist.Pareto(shape=0.5, scale=1.0)]
        return dist.Mixture(laws, weights=[1 - weight, weight]).mean()

    slopes = jax.jit(derivative(mean, (0, 1)))
    assert_close([slopes(0.0, 2.0), slopes(0.5, 2.0)], [[np.nan, 1], [np.nan, np.nan]], nan_ok=True)


@pytest.mark.quick
def test_under_a_transformation_only_the_bad_element_is_nan():
    mean = jax.value_and_grad(lambda shape: dist.Pareto(shape=shape, scale=1.0).mean())
    values, slopes = jax.jit(jax.vmap(mean))(jnp.array([3.0, -1.0, 1.0]))
    assert_close(values, [0.5, np.nan, INF], nan_ok=True)
    assert_close(slopes, [-0.25, np.nan, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dist.Exponential(mean=-1).mean(), "Exponential.mean is -1"),
        (lambda: dist.Exponential(mean=[1, 2]).mean(), "jax.vmap"),
        (lambda: CLAIMS.quantile([0.5, 1.5]), "p is 1.5"),
        (lambda: CLAIMS.cdf([1, np.nan]), "x is nan"),
        (lambda: CLAIMS.moment(1.5), "give a whole number"),
        (lambda: dist.Empirical([]), "at least one number"),
        (lambda: dist.Empirical([1.0]).density(1.0), "no density"),
        (lambda: dist.Discrete(values=[1, 2], probabilities=[1]), "2 numbers"),
        (lambda: dist.Mixture([CLAIMS, 1.0], weights=[0.5, 0.5]), r"laws\[1\] must be a law"),
        (lambda: dist.PhaseType(initial=[1.0], generator=[-1.0]), "must have shape"),
        (lambda: dist.PhaseType.erlang(shape=2.5, rate=1.0), "shape is 2.5"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@jax.jit
def status(law):
    return Status.of(law._checks("claims"))


def two_phases(generator):
    return dist.PhaseType(initial=[1.0, 0.0], generator=generator)


def rounded(start, rate, offset):
    return dist.FromSurvival(lambda x: (offset + start * jnp.exp(-rate * x)) - offset)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (dist.Layer(dist.Gamma(shape=-1, scale=1)), "claims.law.shape is -1"),
        (dist.Layer(CLAIMS, limit=np.nan), "claims.limit is nan"),
        (dist.Empirical([1.0, np.nan]), "holds nan at position 1"),
        (dist.Mixture([CLAIMS], weights=[0.9]), "sum of claims.weights is 0.9"),
        (dist.Spliced(CLAIMS, dist.Empirical([-1.0]), threshold=1), "reaches down to -1"),
        (two_phases([[-1, 2], [0, -1]]), "Row 0 of claims.generator sums to 1"),
        (two_phases([[-1, -2], [0, -1]]), "claims.generator[0, 1] is -2"),
        (two_phases([[-1, 1], [1, -1]]), "absorption never comes"),
        (rounded(2.0, 1.0, 0.0), "must lie from 0 to 1"),
        (rounded(1.0, 0.0, 0.0), "must fall to zero"),
        (rounded(1.0, 1.0, 1.0), "without 1 - cdf"),
    ],
)
def test_bad_numbers_are_named(law, message):
    assert message in status(trace_functions(law)).message()


@pytest.mark.parametrize(("width", "share"), [(1e-2, 0.5), (1e-4, 1e-2), (1e-6, 1e-4)])
def test_a_steep_fall_in_a_users_function_is_resolved(width, share):
    def survival(x):
        return (1 - share) * jnp.exp(-x) + share * jax.nn.sigmoid((10 - x) / width)

    x = np.array([0.0, 2.0, 9.99, 50.0])
    expected = (1 - share) * np.exp(-x) + share * width * np.logaddexp(0, (10 - x) / width)
    assert_close(dist.FromSurvival(survival).stop_loss(x), expected, rtol=1e-10)


def test_a_users_stop_loss_and_its_slopes_at_a_few_points():
    def stop_loss(x, power, cap):
        law = dist.FromSurvival(lambda y: jnp.where(y < cap, (1 + y) ** -power, 0.0))
        return law.stop_loss(x)

    slopes = jax.jit(jax.vmap(jax.value_and_grad(stop_loss, (0, 1, 2)), (0, None, None)))
    value, (by_x, by_power, by_cap) = slopes(np.array([-2.0, 0.0, 1.0, 5.0]), 2.0, 3.0)
    assert_close(value, [2.75, 0.75, 0.25, 0], rtol=1e-12)
    assert_close(by_x, [-1, -1, -0.25, 0], rtol=1e-10)
    assert_close(by_power, [*[np.log(2) / 2 - 0.75] * 2, -0.25, 0], rtol=1e-10)
    assert_close(by_cap, [1 / 16] * 3 + [0], rtol=1e-10)


def test_a_users_function_that_rises_or_is_nan_is_named():
    def message(bump, end):
        law = dist.FromSurvival(lambda x: jnp.exp(-x) * (1 + bump * x**4) + 0 * jnp.sqrt(end - x))
        return status(trace_functions(law)).message()

    assert "which never rises" in message(0.1, 1e3)
    assert "is nan at x = 8" in message(0.0, 5.0)
    assert message(0.0, 1e3) == ""

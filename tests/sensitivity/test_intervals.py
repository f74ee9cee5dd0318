"""Intervals by revaluing, against quantiles that are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxrisk import distributions as dist
from jaxrisk import sensitivity
from tests.strict import assert_close

Z = stats.norm.ppf([0.025, 0.975])
TAIL = dist.GeneralisedPareto(shape=0.5, scale=7.0)


def of_tail(f, **options):
    return sensitivity.interval(f, TAIL, parameters="shape", covariance=[[0.14**2]], **options)


def test_a_high_quantile_is_revalued_and_the_straight_line_warns():
    expected = stats.genpareto.ppf(0.999, 0.5 + 0.14 * Z, scale=7.0)
    with pytest.warns(
        UserWarning, match=f"gives {expected[0]:.6g} to {expected[1]:.6g}. Give draws"
    ):
        assert of_tail(lambda law: law.quantile(0.999)).lower < 0
    with pytest.warns(UserWarning, match="far from a straight line"):
        found = of_tail(lambda law: law.quantile(0.999), draws=1000)
    assert_close([found.lower, found.upper], expected, rtol=1e-4)


@pytest.mark.filterwarnings("error::UserWarning")
def test_correlated_draws_of_a_straight_line_do_not_warn():
    covariance, weights = np.array([[4.0, -1.5], [-1.5, 1.0]]), np.array([[1.0, 3.0], [1.0, -1.0]])
    errors = np.sqrt(np.diag(weights @ covariance @ weights.T))
    for draws in None, 100_000:
        found = sensitivity.interval(
            lambda x: weights @ x, np.zeros(2), covariance=covariance, draws=draws
        )
        assert_close([found.lower, found.upper], np.outer(Z, errors), rtol=0.02)
    assert str(found).startswith("Interval(value=[0, 0], standard_error=[2, 2.82843], lower=[-3.")


def test_draws_keep_to_the_ranges_and_are_differentiable():
    def ends(mean):
        law = dist.Spliced(dist.Exponential(mean=mean), TAIL, threshold=1.0, tail_probability=0.1)
        found = sensitivity.interval(
            lambda x: jnp.stack([x.body.scale, x.tail_probability]),
            law,
            parameters=["body.mean", "tail_probability"],
            covariance=np.diag([1.5**2, 0.09**2]),
            draws=1000,
        )
        return jnp.stack([found.lower, found.upper], axis=1)

    found, slopes = jax.jit(lambda x: jax.jvp(ends, (x,), (1.0,)))(2.0)
    assert_close(found, [2 * np.exp(0.75 * Z), special.expit(special.logit(0.1) + Z)], rtol=2e-4)
    assert_close(slopes[0], np.exp(0.75 * Z) * (1 - 0.75 * Z), rtol=1e-3)


@pytest.mark.filterwarnings("ignore:The result is far")
def test_failed_draws_lie_beyond_the_end_that_they_approach():
    def ends(edge):
        found = of_tail(lambda x: 1 / dist.Exponential(mean=edge - x.shape).mean(), draws=1000)
        return found.lower, found.upper

    edge = 0.5 + 0.14 * stats.norm.ppf(0.99)
    with pytest.warns(UserWarning, match="10 of 1,000 draws have no value.*mean is -"):
        assert_close(ends(edge), 1 / (edge - 0.5 - 0.14 * Z), rtol=1e-3)
    with pytest.warns(UserWarning, match="draws have no value"):
        assert_close(ends(0.6), [1 / (0.1 - 0.14 * Z[0]), np.inf], rtol=1e-3)
    assert np.isnan(jax.jit(ends)(edge)).all()


def test_too_few_draws_are_refused():
    with pytest.raises(ValueError, match="give at least 40"):
        of_tail(lambda law: law.shape, draws=39)

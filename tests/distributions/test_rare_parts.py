"""Derivatives in the numbers that leave a part of a law with next to no mass."""

import jax
import numpy as np
import pytest

from jaxrisk import distributions as dist
from jaxrisk.distributions._derived.rare_parts import has_shares, revived
from tests.strict import assert_close


def exponential(mean):
    return dist.Exponential(mean=mean)


def mixture(e, size):
    return dist.Mixture([exponential(1.0), exponential(size)], weights=[1 - e, e])


def start(e, size):
    return dist.PhaseType(initial=[1 - e, e], generator=[[-1, 0], [0, -1 / size]])


def passage(e, size):
    return dist.PhaseType(initial=[1, 0], generator=[[-1, e], [0, -1 / size]])


def atom(e, size):
    return dist.Discrete(values=[1.0, size], probabilities=[1 - e, e])


def tail(e, size):
    return dist.Spliced(exponential(1.0), exponential(size), threshold=1.0, tail_probability=e)


def body(e, size):
    gains = dist.Scaled(exponential(size), factor=-1.0)
    return dist.Spliced(gains, exponential(1.0), threshold=1.0, tail_probability=1 - e)


def nested(e, size):
    return dist.Scaled(dist.Mixture([start(e, size)], weights=[1.0]), factor=-1.0)


@pytest.mark.parametrize("law", [mixture, start, passage, atom, tail, body, nested])
def test_a_part_with_no_weight_is_visible_once_revived(law):
    def far_mass(law):
        return law.survival(50.0) + law.cdf(-50.0)

    assert has_shares(law(0.0, 1000.0))
    assert far_mass(law(0.0, 1000.0)) < 1e-20
    assert far_mass(revived(law(0.0, 1000.0))) > 1e-3


@pytest.mark.parametrize(("law", "slope"), [(start, 4 / 3 - 8 / 7), (passage, 8 / 21)])
def test_the_mgf_has_no_derivative_in_the_way_into_too_slow_a_phase(law, slope):
    for mode in jax.jacfwd, jax.jacrev:
        slopes = jax.jit(mode(lambda e, size, s: law(e, size).mgf(s), 0))
        assert_close(slopes(0.0, 2.0, 0.125), slope)
        assert np.isnan(slopes(0.0, 10.0, 0.125))
    assert_close(jax.grad(law(0.0, 10.0).mgf)(0.125), 64 / 49)


def test_an_integral_of_the_tail_sees_a_phase_that_is_never_visited():
    slope = jax.grad(lambda e: dist.Layer(start(e, 1000.0), limit=5000.0).moment(2))(0.0)
    assert_close(slope, 2e6 * (1 - 6 * np.exp(-5)) - 2, rtol=1e-8)


def test_draws_have_no_derivative_in_the_way_into_a_phase_that_they_never_visit():
    def slopes(law):
        return jax.grad(lambda x: x.sample(jax.random.key(0), (4,)).sum())(law).initial

    assert np.isnan(slopes(start(0.0, 1000.0))).tolist() == [False, True]
    assert np.isfinite(slopes(dist.PhaseType.erlang(shape=2, rate=1.0))).all()

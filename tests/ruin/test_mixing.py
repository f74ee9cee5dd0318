"""A gamma factor on the claim rate, against quadrature of the closed form for each rate."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

from jaxrisk import distributions as dist
from jaxrisk import ruin
from tests.strict import assert_close

pytestmark = pytest.mark.slow

U = np.array([0.0, 20.0, 500.0])


def book(shape, premium=1.2, claims=None):
    surplus = ruin.Surplus(
        premium=premium, claim_rate=1.0, claims=claims or dist.Exponential(mean=1.0)
    )
    return ruin.mixed_poisson(surplus, mixing=dist.Gamma(shape=shape, scale=1 / shape))


def exact(shape, u, premium=1.2):
    law = stats.gamma(shape, scale=1 / shape)

    def term(k):
        return law.pdf(k) * k / premium * np.exp(-u * (1 - k / premium))

    return integrate.quad(term, 0, premium, epsabs=1e-13, epsrel=1e-13)[0] + law.sf(premium)


@pytest.mark.parametrize("shape", [0.5, 4.0, 100.0])
def test_the_negative_binomial_book(shape):
    expected = [exact(shape, u) for u in U]
    assert_close(ruin.probability(book(shape), U), expected, rtol=0, atol=1e-8)


def test_claims_that_need_the_transform():
    model = book(100.0, claims=dist.Gamma(shape=1.0, scale=1.0))
    assert_close(ruin.probability(model, 20.0), exact(100.0, 20.0), rtol=0, atol=1e-8)


def test_the_gradient_in_the_premium_and_the_shape():
    found = jax.grad(lambda x: ruin.probability(book(*x), 20.0))((25.0, 1.2))
    in_shape = (exact(25.001, 20.0) - exact(24.999, 20.0)) / 2e-3
    in_premium = (exact(25.0, 20.0, 1.20001) - exact(25.0, 20.0, 1.19999)) / 2e-5
    assert_close(found, [in_shape, in_premium], rtol=1e-6)


def test_a_capital_exists_only_above_the_chance_of_no_loading():
    assert_close(exact(100.0, float(ruin.capital(book(100.0), target=0.05))), 0.05, rtol=1e-7)
    with pytest.raises(ValueError, match="No capital reaches"):
        ruin.capital(book(100.0), target=0.01)

"""Samples that are large enough to be condensed, against an FFT on their whole lattice."""

import jax
import numpy as np
import pytest

from jaxrisk import aggregate
from jaxrisk import distributions as dist
from tests.strict import assert_close

pytestmark = pytest.mark.slow

SIZE, LENGTH = 100_000, 2**22
LEVELS = np.array([0.65, 0.8, 0.9, 0.99, 0.999])
_RANDOM = np.random.default_rng(0)
SAMPLES = {
    "lognormal": np.ceil(_RANDOM.lognormal(7.0, 1.0, SIZE)),
    "power tail": np.ceil(np.minimum(100 * _RANDOM.pareto(1.1, SIZE), 5e5)),
    "capped": np.ceil(np.minimum(_RANDOM.lognormal(7.0, 1.0, SIZE), 5000)),
    "gains": np.round(_RANDOM.normal(500, 1500, SIZE)),
    "few sizes": _RANDOM.integers(0, 50, SIZE).astype(float),
}


def exact(sample, rate):
    """The amounts from -LENGTH / 16 on, and the cdf at each."""
    single = np.bincount(sample.astype(int) % LENGTH, minlength=LENGTH) / sample.size
    masses = np.fft.irfft(np.exp(rate * (np.fft.rfft(single) - 1)))
    return np.arange(LENGTH) - LENGTH // 16, np.cumsum(np.roll(masses, LENGTH // 16))


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("rate", [0.5, 4.0, 100.0])
def test_the_error_estimate_covers_condensing(name, rate):
    amounts, cdf = exact(SAMPLES[name], rate)
    places = np.searchsorted(cdf, np.linspace(0.01, 0.9999, 16))
    total = aggregate.CompoundPoisson(rate=rate, claims=dist.Empirical(SAMPLES[name]))
    found = total.solve(amounts[places])
    assert found.status.message() == ""
    assert_close(found.value, cdf[places], rtol=0, atol=1e-10 if name == "few sizes" else 2e-6)
    assert np.all(np.abs(found.value - cdf[places]) <= found.error + 1e-10)

    q = amounts[np.searchsorted(cdf, LEVELS)]
    excess = np.array([(1 - cdf[amounts >= x]).sum() for x in q])
    assert_close(total.tail_expectation(LEVELS), q + excess / (1 - LEVELS), rtol=1e-6)


def test_a_discounted_sample_falls_back_on_all_its_claims():
    amounts, cdf = exact(SAMPLES["capped"], 2.0)
    claims = dist.Empirical(SAMPLES["capped"])
    total = aggregate.CompoundPoisson(rate=2.0, claims=claims, discount=0.0, steps=1)
    assert total.cdf(6000.0, tolerance=1e-9) == pytest.approx(cdf[amounts == 6000][0], abs=1e-10)


def test_a_large_sample_within_another_law():
    sample = SAMPLES["lognormal"]

    def tail(factor):
        claims = dist.Scaled(dist.Empirical(sample), factor=factor)
        return aggregate.CompoundPoisson(rate=20.0, claims=claims).tail_expectation(0.99)

    amounts, cdf = exact(sample, 20.0)
    q = amounts[np.searchsorted(cdf, 0.99)]
    expected = q + (1 - cdf[amounts >= q]).sum() / 0.01
    assert_close(jax.value_and_grad(tail)(2.0), [2 * expected, expected], rtol=1e-6)


def test_a_bad_claim_in_a_large_sample_is_named():
    sample = np.where(np.arange(SIZE) == 7, np.nan, SAMPLES["lognormal"])
    with pytest.raises(ValueError, match="holds nan at position 7"):
        aggregate.CompoundPoisson(rate=1.0, claims=dist.Empirical(sample)).cdf(1.0)

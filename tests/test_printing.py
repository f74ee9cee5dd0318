"""`print` shows the numbers of models and results."""

import jax
import numpy as np

from jaxrisk import aggregate, ruin
from jaxrisk import distributions as dist

CLAIMS = dist.Exponential(mean=2.5)


def test_models_print_as_they_are_written():
    assert str(dist.Truncated(CLAIMS, lower=1.0)) == "Truncated(law=Exponential(mean=2.5), lower=1)"
    total = aggregate.CompoundPoisson(rate=lambda t: t, claims=CLAIMS)
    assert str(total) == "CompoundPoisson(rate=<function>, claims=Exponential(mean=2.5), horizon=1)"
    assert str(ruin.Surplus(premium=3.0, volatility=0.5)) == "Surplus(premium=3, volatility=0.5)"


def test_a_long_sample_is_shown_by_its_ends():
    assert "[0, 1, 2, ..., 97, 98, 99]" in str(dist.Empirical(np.arange(100.0)))


def test_a_traced_law_can_be_printed():
    printed = []
    jax.eval_shape(lambda law: printed.append(str(law)), CLAIMS)
    assert printed[0].startswith("Exponential(mean=")

"""Which method answers, and that no method ignores a term."""

import jax
import numpy as np
import pytest

from jaxrisk import distributions as dist
from jaxrisk import ruin, simulate
from jaxrisk.ruin._equations.term import Term
from jaxrisk.ruin._methods.select import select
from jaxrisk.ruin._request import Request
from tests.ruin import exact
from tests.strict import assert_close

LOGNORMAL, SAMPLE = dist.LogNormal(mu=0.0, sigma=1.0), dist.Empirical([1.0, 2.0])


def book(claims, premium=2.0, **terms):
    return ruin.Surplus(premium=premium, claim_rate=1.0, claims=claims, **terms)


@pytest.mark.parametrize(
    ("model", "horizon", "options", "expected"),
    [
        (book(dist.Exponential(mean=1.0)), None, {}, ["phase-type"]),
        (book(dist.Exponential(mean=1.0), volatility=1.0), None, {}, ["transform"]),
        (book(dist.Layer(LOGNORMAL, limit=3.0)), None, {}, ["transform"]),
        (book(dist.Scaled(SAMPLE, factor=1.1)), None, {}, ["transform"]),
        (book(dist.Scaled(SAMPLE, factor=-1.0)), None, {}, ["transform", "mesh"]),
        (book(LOGNORMAL), None, {"tolerance": 1e-11}, ["transform", "mesh"]),
        (book(LOGNORMAL), None, {"elements": 32}, ["mesh"]),
        (book(LOGNORMAL, investment=ruin.Growth(drift=0.03)), None, {}, ["mesh"]),
        (book(LOGNORMAL), 1.0, {}, ["mesh"]),
        (book(SAMPLE), 1.0, {}, ["lattice", "mesh"]),
    ],
)
def test_the_methods_for_a_model(model, horizon, options, expected):
    methods = select(Request.of(model, horizon, None, options))
    assert list(dict.fromkeys(method.name for method in methods)) == expected


class Expenses(Term):
    name = "expenses"

    def drift(self, t, r):
        return -0.75


class WithExpenses(ruin.Surplus):
    def _terms(self):
        return [*super()._terms(), Expenses()]


def test_a_new_term_is_solved_or_refused():
    model = WithExpenses(premium=2.0, claim_rate=1.0, claims=dist.Exponential(mean=1.0))
    found = ruin.solve(model, 3.0)
    assert found.method == "mesh"
    assert found.value == pytest.approx(exact.exponential(1.25, 1, 1, 3.0), abs=1e-8)
    with pytest.raises(ValueError, match="does not take expenses"):
        simulate.ruin_probability(model, 3.0, 1.0, seed=0, paths=10)
    with pytest.raises(ValueError, match="constant"):
        ruin.adjustment_coefficient(model)


@pytest.mark.slow
def test_each_scenario_of_a_batch_gets_the_method_that_it_needs():
    def solve(factor):
        claims = dist.Scaled(dist.Exponential(mean=1.0), factor=factor)
        return ruin.solve(book(claims, 1.25 * factor * (factor > 0) - 0.8 * (factor < 0)), 2.0)

    found = jax.jit(jax.vmap(solve))(np.array([1.0, -1.0]))
    assert found.method.tolist() == ["transform", "mesh"]
    # With only gains, ψ is exp(-R u), and here R = 1 / 0.8 - 1.
    assert_close(found.value, [exact.exponential(1.25, 1, 1, 2.0), np.exp(-0.5)], atol=1e-8)

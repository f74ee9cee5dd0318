"""The ruin solver against the simulation: each term of the generator, then mixed models.

Compiling the solver is slow, so there are three structures, whose terms are set by their numbers.
"""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk import distributions as dist
from jaxrisk import ruin, simulate

pytestmark = pytest.mark.slow

U = np.array([0.5, 2.0, 5.0])
HORIZON = 3.0
SETTINGS = {"paths": 10_240, "step": 0.25}
COARSE = {"tolerance": 1e-3, "elements": 14, "steps": 4}  # Well within a standard error.


def agrees(found, value):
    np.testing.assert_array_less(np.abs(found.value - value), 4 * found.standard_error)


@functools.cache
def solved(build, **terms):
    return ruin.probability(build(**terms), U, HORIZON, **COARSE)


def compare(build, base, terms, seed):
    """The two agree, and the simulation is sharp enough to see what `terms` add to `base`."""
    found = simulate.ruin_probability(build(**base | terms), U, HORIZON, seed=seed, **SETTINGS)
    agrees(found, solved(build, **base | terms))
    other = solved(build, **base)
    assert (np.abs(found.value - other) > 6 * found.standard_error).any()


def economy(
    premium=1.5,
    dividend=0.0,
    gains=0.0,
    volatility=0.0,
    drift=0.0,
    risk=0.0,
    crashes=0.0,
    inflation=0.0,
    price_risk=0.0,
    price_jumps=0.0,
    correlation=0.0,
    shocks=0.0,
):
    sides = [dist.Exponential(mean=1.0), dist.Scaled(dist.Exponential(mean=1.5), factor=-1.0)]
    return ruin.Surplus(
        premium=lambda t, r: premium - jnp.where(r > 1.5, dividend, 0.0),
        claim_rate=1.0,
        claims=dist.Mixture(sides, weights=[1 - gains, gains]),
        volatility=volatility,
        investment=ruin.Growth(drift=drift, volatility=risk, jump_rate=crashes, jump_factor=0.5),
        inflation=ruin.Growth(
            drift=inflation,
            volatility=price_risk,
            jump_rate=price_jumps,
            jump_factor=dist.LogNormal(mu=0.4, sigma=0.3),
        ),
        correlation=correlation,
        shocks=[ruin.Shock(rate=shocks, investment=0.7, inflation=1.4)],
    )


RISKY = {"risk": 0.5, "price_risk": 0.5}
PAULSEN = RISKY | {
    "volatility": 0.7,
    "drift": 0.2,
    "crashes": 0.2,
    "inflation": 0.1,
    "price_jumps": 0.2,
    "correlation": 0.4,
    "shocks": 0.3,
}
ANNUITIES = {"premium": -0.6, "gains": 0.7, "volatility": 0.5, "drift": 0.1}
# Each is a model, and the terms that it adds to it.
ECONOMIES = {
    "premium": ({}, {"premium": 2.5}),
    "dividend threshold": ({}, {"dividend": 1.0}),
    "two-sided claims": ({}, {"gains": 0.4}),
    "diffusion": ({}, {"volatility": 1.2}),
    "interest": ({}, {"drift": 0.4}),
    "risky assets": ({}, {"risk": 0.7}),
    "asset jumps": ({}, {"crashes": 0.8}),
    "inflation": ({}, {"inflation": 0.3}),
    "risky prices": ({}, {"price_risk": 0.9}),
    "price jumps": ({}, {"price_jumps": 0.8}),
    "correlation": (RISKY, {"correlation": -0.8}),
    "common shocks": ({}, {"shocks": 0.8}),
    "whole economy": ({}, PAULSEN),
    "whole economy with dividends and gains": (PAULSEN, {"dividend": 1.0, "gains": 0.4}),
    "annuities": ({}, ANNUITIES),
}


@pytest.mark.parametrize(("seed", "name"), list(enumerate(ECONOMIES)))
def test_economy(seed, name):
    compare(economy, *ECONOMIES[name], seed)


def weather(season=0.0, trend=0.0, storms=0.0, stormy_season=0.0, noise=0.0):
    """The second regime loses money."""

    def regime(premium, rate):
        return ruin.Surplus(
            premium=premium,
            claim_rate=lambda t: rate * (1 + season * jnp.sin(t)),
            claims=dist.Pareto(shape=3.0, scale=2.0),
            claim_scale=lambda t: jnp.exp(trend * t),
            volatility=lambda t, r: 0.3 + noise * (1 + t) * (1 + r) / (3 + r),
        )

    def generator(t):
        onset = storms * (1 + stormy_season * jnp.cos(t))
        return jnp.array([[-onset, onset], [0.7, -0.7]])

    return ruin.Regimes([regime(1.5, 1.0), regime(1.0, 2.5)], generator=generator)


WEATHERS = {
    "seasonal claim rate": ({}, {"season": 0.9}),
    "claim scale": ({}, {"trend": 0.3}),
    "volatility by time and reserve": ({}, {"noise": 1.0}),
    "switching": ({}, {"storms": 0.8}),
    "seasonal switching": ({"storms": 0.8}, {"stormy_season": -1.0}),
    "all": ({}, {"season": 0.5, "trend": -0.1, "storms": 0.8, "stormy_season": 0.9, "noise": 0.5}),
}


@pytest.mark.parametrize(("seed", "name"), list(enumerate(WEATHERS)))
def test_regimes_in_time(seed, name):
    compare(weather, *WEATHERS[name], seed)


def contagion(step):
    return ruin.ByCount(
        [
            ruin.Surplus(
                premium=1.5 + step * n / 2,
                claim_rate=1 + step * n,
                claims=dist.Exponential(mean=1 + step * n / 2),
                volatility=0.8,
            )
            for n in range(3)
        ]
    )


@pytest.mark.parametrize("cause", [None, "claim", "oscillation"])
def test_claim_counts_by_cause(cause):
    model = contagion(0.6)
    found = simulate.ruin_probability(model, U, HORIZON, seed=0, cause=cause, paths=100_000)
    agrees(found, ruin.probability(model, U, HORIZON, cause=cause, **COARSE))

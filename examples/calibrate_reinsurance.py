"""Which retention and which share of stocks make ruin least likely?

Fits a Pareto tail to synthetic losses that were reported only above a threshold. The excess over
the retention is reinsured at a dearer loading than the insurer's own.
"""

import numpy as np
from scipy import stats

from jaxrisk import calibrate, ruin
from jaxrisk import distributions as dist

losses = 3.0 * np.random.default_rng(1).pareto(2.5, 4000)
reported = calibrate.LossLikelihood(losses[losses > 0.5], threshold=0.5)
tail = calibrate.fit(reported, dist.Pareto(shape=2.0, scale=1.0))
print(tail)

# A check by SciPy. The excess over a threshold is Pareto too, with a scale that much larger.
shape, _, scale = stats.lomax.fit(losses[losses > 0.5], floc=0.5)
assert np.allclose([tail.value.shape, tail.value.scale + 0.5], [shape, scale], rtol=1e-4)

CLAIM_RATE, CAPITAL, LOADING, REINSURERS_LOADING = 10.0, 15.0, 0.1, 0.3


def probability_of_ruin(choice):
    retention, stocks = choice["retention"], choice["stocks"]
    ceded = dist.Layer(tail.value, deductible=retention)
    income = (1 + LOADING) * tail.value.mean() - (1 + REINSURERS_LOADING) * ceded.mean()
    book = ruin.Surplus(
        premium=CLAIM_RATE * income,
        claim_rate=CLAIM_RATE,
        claims=dist.Layer(tail.value, limit=retention),
        investment=ruin.Growth(drift=0.01 + 0.05 * stocks, volatility=0.3 * stocks),
    )
    return ruin.probability(book, CAPITAL)


start = {"retention": 10.0, "stocks": 0.3}
bounds = {"retention": (0, None), "stocks": (0, 1)}
best = calibrate.fit(probability_of_ruin, start, bounds=bounds, tolerance=1e-3)
print(f"\n{best}\nThat loss is the probability of ruin. At the start it was {best.history[0]:.6f}.")

"""How much capital does a per-claim retention save, and what does the cover cost?

A synthetic fire book: 200 claims a year, uncertain by 10%, with Pareto sizes of infinite variance.
"""

import numpy as np

from jaxrisk import aggregate
from jaxrisk import distributions as dist

LEVEL = 0.995
fire = dist.Pareto(shape=1.8, scale=80_000.0)

print(f"{'retention':>12} {'ceded mean':>12} {'capital':>12} {'tail capital':>13}")
for retention in (250e3, 1e6, 5e6, 50e6):
    kept = dist.Layer(fire, limit=retention)
    net = aggregate.CompoundNegativeBinomial(rate=200.0, dispersion=0.1**2, claims=kept)
    ceded, mean = 200 * fire.stop_loss(retention), net.mean()
    capital, tail_capital = net.quantile(LEVEL) - mean, net.tail_expectation(LEVEL) - mean
    print(f"{retention:12,.0f} {ceded:12,.0f} {capital:12,.0f} {tail_capital:13,.0f}")

# A check of the last row: a claim's mean in closed form, and the total on a lattice by NumPy's FFT.
STEP, CELLS = 1000.0, 2**19
amounts = np.minimum(STEP * np.arange(CELLS + 1), retention)
limited_means = 80_000 / 0.8 * (1 - (1 + amounts / 80_000) ** -0.8)
masses = -np.diff(np.diff(limited_means) / STEP, prepend=1.0)
total = np.fft.irfft((1 + 0.1**2 * 200 * (1 - np.fft.rfft(masses))) ** (-1 / 0.1**2))
assert np.isclose(mean, 200 * limited_means[-1], rtol=1e-9)
assert abs(mean + capital - STEP * np.searchsorted(total.cumsum(), LEVEL)) < STEP

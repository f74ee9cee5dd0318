"""How much does investment risk add to the probability of ruin?

Reproduces Table 1 of Paulsen (1993), "Risk theory in a stochastic economic environment": a
Brownian surplus with premium 1 and volatility 1, invested at a drift of 10%.
"""

import matplotlib.pyplot as plt
import numpy as np

from jaxrisk import ruin

CAPITALS = np.arange(1, 21) / 5
# As printed, times 100,000, for each volatility of the assets.
# fmt: off
PRINTED = {
    0.0: [65559, 42651, 27534, 17639, 11213, 7073, 4427, 2750, 1695, 1036,
          629, 379, 226, 134, 79, 46, 27, 15, 9, 5],
    0.1: [65695, 42873, 27803, 17923, 11490, 7328, 4651, 2939, 1849, 1160,
          725, 452, 281, 174, 108, 67, 41, 25, 16, 10],
    0.2: [66119, 43567, 28645, 18819, 12369, 8144, 5377, 3565, 2375, 1591,
          1073, 729, 499, 344, 240, 168, 119, 85, 62, 45],
    0.3: [66896, 44841, 30201, 20489, 14034, 9723, 6823, 4856, 3507, 2571,
          1914, 1446, 1109, 863, 680, 543, 439, 360, 297, 249],
}
# fmt: on


def probability(risk):
    assets = ruin.Growth(drift=0.1, volatility=risk)
    return ruin.probability(ruin.Surplus(premium=1.0, volatility=1.0, investment=assets), CAPITALS)


exact = np.array([probability(risk) for risk in PRINTED])
printed = np.array(list(PRINTED.values())) / 1e5

print("Volatility" + "".join(f"{risk:^20}" for risk in PRINTED))
print("   Capital" + "     exact  printed " * len(PRINTED))
for capital, ours, theirs in zip(CAPITALS, exact.T, printed.T, strict=True):
    print(f"{capital:10.1f}" + "".join(map("{:10.7f}{:9.5f} ".format, ours, theirs)))
print(f"Largest difference: {np.abs(exact - printed).max():.1e}")
assert np.abs(exact - printed).max() < 1e-5  # One unit in the last printed place.

figure, axes = plt.subplots(layout="constrained")
for risk, ours, theirs in zip(PRINTED, exact, printed, strict=True):
    (line,) = axes.semilogy(CAPITALS, ours, label=f"{risk:.0%}")
    axes.semilogy(CAPITALS, theirs, ".", color=line.get_color())
axes.set(xlabel="Capital", ylabel="Probability of ruin", title="Exact (lines) and printed (dots)")
axes.legend(title="Volatility of assets")
figure.savefig("ruin_risky_investment.png")
print("Wrote ruin_risky_investment.png")

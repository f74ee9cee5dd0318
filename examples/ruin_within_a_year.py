"""How likely is ruin within a year, and how does the risk build up over time?

Reproduces Table 1 of chapter 5 of Møller's thesis (1994): exponential claims of mean 1, and a
loading of 10%. The printed figures carry the error of the thesis's own grid.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import quad_vec

from jaxrisk import distributions as dist
from jaxrisk import ruin

CAPITALS = np.arange(16)
# As printed, times 1,000,000: 10 claims a year on a coarse and a fine grid, and 20 on the fine.
# fmt: off
PRINTED = np.array([
    [794830, 620574, 475711, 358370, 265552, 193722, 139244, 98692,
     69027, 47674, 32534, 21951, 14651, 9678, 6330, 4101],
    [790128, 616550, 472393, 355709, 263470, 192128, 138048, 97811,
     68390, 47220, 32217, 21733, 14503, 9580, 6266, 4060],
    [835602, 693935, 570218, 463685, 373199, 297356, 234598, 183309,
     141891, 108829, 82729, 62344, 46587, 34528, 25386, 18521],
]) / 1e6
# fmt: on


def book(rate):
    return ruin.Surplus(premium=1.1 * rate, claim_rate=rate, claims=dist.Exponential(mean=1.0))


ten, twenty = (ruin.probability(book(rate), CAPITALS, horizon=1.0) for rate in (10, 20))

print("Ruin within a year, exact and as printed for two grids")
print(f"{'':7}{'10 claims a year':^30}{'20 claims a year':^20}")
print("Capital" + "".join(f"{x:>10}" for x in ("exact", "coarse", "fine", "exact", "fine")))
for capital, *row in zip(CAPITALS, ten, *PRINTED[:2], twenty, PRINTED[2], strict=True):
    print(f"{capital:7}" + "".join(f"{x:10.6f}" for x in row))


def closed_form(rate):
    """Ruin within a year for exponential claims, as an integral over half a circle."""
    load, root, time = 1 / 1.1, 1.1**-0.5, 1.1 * rate

    def term(angle):
        gap, phase = 1 + load - 2 * root * np.cos(angle), CAPITALS * root * np.sin(angle)
        size = load * np.exp(CAPITALS * (root * np.cos(angle) - 1) - time * gap) / gap
        return size * (np.cos(phase) - np.cos(phase + 2 * angle))

    return load * np.exp((load - 1) * CAPITALS) - quad_vec(term, 0, np.pi)[0] / np.pi


assert np.allclose([ten, twenty], [closed_form(10), closed_form(20)], rtol=0, atol=1e-7)

horizons = np.geomspace(0.01, 100, 13)
surface = ruin.surface(book(10), CAPITALS, horizons)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for rate, ours, theirs in ((10, ten, PRINTED[1]), (20, twenty, PRINTED[2])):
    (line,) = left.plot(CAPITALS, ours, label=f"{rate} claims a year")
    left.plot(CAPITALS, theirs, ".", color=line.get_color())
left.set(xlabel="Capital", ylabel="Ruin within a year", title="Exact (lines) and printed (dots)")
left.legend()
figure.colorbar(right.contourf(CAPITALS, horizons, surface, 10), label="Probability of ruin")
right.set(xlabel="Capital", ylabel="Horizon in years", yscale="log", title="10 claims a year")
figure.savefig("ruin_within_a_year.png")
print("Wrote ruin_within_a_year.png")

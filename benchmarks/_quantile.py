"""The 0.999 quantile of Poisson(100) claims with a lognormal(0, 2) law."""

import jax
import numpy as np
from _race import Job, Way, require
from scipy import stats

from jaxrisk import aggregate
from jaxrisk import distributions as dist

SPAN = 8192.0  # Claims above this put the total above the quantile, wherever they lie.


def by_fine_fft(cells=2**22):
    step, tilt = SPAN / cells, np.exp(-15 * np.arange(cells) / cells)
    masses = np.diff(stats.lognorm.cdf((np.arange(cells + 1) - 0.5) * step, 2.0))
    total = np.fft.irfft(np.exp(100 * (np.fft.rfft(masses * tilt) - 1))) / tilt
    return step * np.argmax(np.cumsum(total) >= 0.999)


@jax.jit(static_argnums=1)
def with_jaxrisk(total, cells):
    return total.quantile(0.999, cells=cells, tolerance=1e-6)


def with_gemact(cells):
    gemact = require("gemact")
    require("twiggy").emitters.clear()
    return gemact.LossModel(
        severity=gemact.Severity("lognormal", {"shape": 2.0, "scale": 1.0}),
        frequency=gemact.Frequency("poisson", {"mu": 100}),
        aggr_loss_dist_method="fft",
        sev_discr_method="localmoments",
        sev_discr_step=SPAN / cells,
        n_sev_discr_nodes=cells,
        n_aggr_dist_nodes=cells,
        tilt=True,
        tilt_value=15 / cells,
    ).ppf(0.999)


def jobs():
    total = aggregate.CompoundPoisson(rate=100.0, claims=dist.LogNormal(mu=0.0, sigma=2.0))
    exact = by_fine_fft()
    ways = [
        Way("jaxrisk", lambda cells: with_jaxrisk(total, cells), [256, 512, 1024]),
        Way("GEMAct, tilted FFT", with_gemact, [2**k for k in range(13, 21)], 2),
    ]
    yield Job("0.999 quantile of total claims", 0.1, lambda x: abs(np.ravel(x)[0] - exact), ways)

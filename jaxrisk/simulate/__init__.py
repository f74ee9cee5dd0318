"""Monte Carlo estimates, as a check on the solvers, and sample paths for pictures."""

from jaxrisk.simulate._histories import Histories, histories
from jaxrisk.simulate._sampling import Estimate
from jaxrisk.simulate._surplus.estimates import (
    expected_lifetime,
    gerber_shiu,
    ruin_probability,
    time_moment,
)
from jaxrisk.simulate._surplus.paths import Paths, paths

__all__ = [
    "Estimate",
    "Histories",
    "Paths",
    "expected_lifetime",
    "gerber_shiu",
    "histories",
    "paths",
    "ruin_probability",
    "time_moment",
]

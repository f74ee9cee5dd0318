"""Monte Carlo estimates, as a check on the solvers, and sample paths for pictures."""

from jaxrisk.simulate._histories import Histories, histories
from jaxrisk.simulate._sampling import Estimate
from jaxrisk.simulate._surplus import (
    Paths,
    expected_lifetime,
    gerber_shiu,
    paths,
    ruin,
    time_moment,
)

__all__ = [
    "Estimate",
    "Histories",
    "Paths",
    "expected_lifetime",
    "gerber_shiu",
    "histories",
    "paths",
    "ruin",
    "time_moment",
]

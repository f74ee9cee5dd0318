"""Ruin of an insurer's surplus: its probability, its time and its cost."""

from jaxrisk.ruin._environments import ByCount, Regimes
from jaxrisk.ruin._functionals import (
    Solution,
    expected_lifetime,
    gerber_shiu,
    probability,
    solve,
    surface,
    time_moment,
)
from jaxrisk.ruin._surplus import Growth, Shock, Surplus
from jaxrisk.ruin._targets import capital, premium

__all__ = [
    "ByCount",
    "Growth",
    "Regimes",
    "Shock",
    "Solution",
    "Surplus",
    "capital",
    "expected_lifetime",
    "gerber_shiu",
    "premium",
    "probability",
    "solve",
    "surface",
    "time_moment",
]

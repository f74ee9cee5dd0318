"""Ruin of an insurer's surplus: its probability, its time and its cost."""

from jaxrisk.ruin._asymptotics.approximations import (
    averaged,
    diffusion_model,
    mixed_poisson,
    small_claims_model,
)
from jaxrisk.ruin._asymptotics.exponents import (
    adjustment_coefficient,
    cramer_lundberg_approximation,
    critical_time,
    finite_time_exponent,
    loading,
    lundberg_bound,
    subexponential_approximation,
    tilted,
)
from jaxrisk.ruin._functionals import (
    Solution,
    expected_lifetime,
    gerber_shiu,
    probability,
    solve,
    surface,
    time_moment,
)
from jaxrisk.ruin._model.arrivals import Cox, Renewal
from jaxrisk.ruin._model.environments import ByCount, Regimes
from jaxrisk.ruin._model.surplus import Growth, Shock, Surplus
from jaxrisk.ruin._perpetuity.bounds import Bounds
from jaxrisk.ruin._perpetuity.perpetuity import Perpetuity
from jaxrisk.ruin._targets import capital, premium

__all__ = [
    "Bounds",
    "ByCount",
    "Cox",
    "Growth",
    "Perpetuity",
    "Regimes",
    "Renewal",
    "Shock",
    "Solution",
    "Surplus",
    "adjustment_coefficient",
    "averaged",
    "capital",
    "cramer_lundberg_approximation",
    "critical_time",
    "diffusion_model",
    "expected_lifetime",
    "finite_time_exponent",
    "gerber_shiu",
    "loading",
    "lundberg_bound",
    "mixed_poisson",
    "premium",
    "probability",
    "small_claims_model",
    "solve",
    "subexponential_approximation",
    "surface",
    "tilted",
    "time_moment",
]

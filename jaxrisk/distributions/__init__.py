"""Laws of claims, waiting times and jumps. Any law can be used wherever a law is asked for."""

from jaxrisk.distributions._derived.layer import Layer
from jaxrisk.distributions._derived.mixture import Mixture
from jaxrisk.distributions._derived.scaled import Scaled
from jaxrisk.distributions._derived.shifted import Shifted
from jaxrisk.distributions._derived.spliced import Spliced
from jaxrisk.distributions._derived.truncated import Truncated
from jaxrisk.distributions._families.discrete import Discrete, Empirical
from jaxrisk.distributions._families.from_survival import FromSurvival
from jaxrisk.distributions._families.pareto import Exponential, GeneralisedPareto, Pareto
from jaxrisk.distributions._families.phase_type import PhaseType
from jaxrisk.distributions._families.positive import Gamma, LogNormal, Weibull
from jaxrisk.distributions._law import Law

__all__ = [
    "Discrete",
    "Empirical",
    "Exponential",
    "FromSurvival",
    "Gamma",
    "GeneralisedPareto",
    "Law",
    "Layer",
    "LogNormal",
    "Mixture",
    "Pareto",
    "PhaseType",
    "Scaled",
    "Shifted",
    "Spliced",
    "Truncated",
    "Weibull",
]

"""Laws of claims, waiting times and jumps. Any law can be used wherever a law is asked for."""

from jaxrisk.distributions._discrete import Discrete, Empirical
from jaxrisk.distributions._families import Gamma, LogNormal, Weibull
from jaxrisk.distributions._from_survival import FromSurvival
from jaxrisk.distributions._law import Law
from jaxrisk.distributions._layer import Layer
from jaxrisk.distributions._mixture import Mixture
from jaxrisk.distributions._pareto import Exponential, GeneralisedPareto, Pareto
from jaxrisk.distributions._phase_type import PhaseType
from jaxrisk.distributions._scaled import Scaled
from jaxrisk.distributions._shifted import Shifted
from jaxrisk.distributions._spliced import Spliced
from jaxrisk.distributions._truncated import Truncated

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

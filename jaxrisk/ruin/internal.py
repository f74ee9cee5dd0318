"""What the other packages of jaxrisk use of this one. It is not public, and may change."""

from jaxrisk.ruin._asymptotics.exponents import tilt_with_weights
from jaxrisk.ruin._equations.claims import Claims
from jaxrisk.ruin._equations.jumps import Factor, Jump
from jaxrisk.ruin._equations.premium import Premium
from jaxrisk.ruin._equations.returns import Returns
from jaxrisk.ruin._equations.term import require_terms
from jaxrisk.ruin._equations.volatility import Volatility
from jaxrisk.ruin._model.chain import Chain, Model
from jaxrisk.ruin._problem import input_status
from jaxrisk.ruin._request import Cause, Options, Request, capital_check, require_model, scalar
from jaxrisk.ruin._survey import Result, Survey

__all__ = [
    "Cause",
    "Chain",
    "Claims",
    "Factor",
    "Jump",
    "Model",
    "Options",
    "Premium",
    "Request",
    "Result",
    "Returns",
    "Survey",
    "Volatility",
    "capital_check",
    "input_status",
    "require_model",
    "require_terms",
    "scalar",
    "tilt_with_weights",
]

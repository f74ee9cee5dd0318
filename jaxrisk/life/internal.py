"""What the other packages of jaxrisk use of this one. It is not public, and may change."""

from jaxrisk.life._arguments import as_tolerance, place_of
from jaxrisk.life._horizon import window
from jaxrisk.life._methods.duration.solve import duration_check, model_checks
from jaxrisk.life._model.basis import Transition, intensity_name, states_of
from jaxrisk.life._model.calendars import TIE
from jaxrisk.life._model.durations import has_duration
from jaxrisk.life._model.flows import Flow, Measure, Payment, Timing, replaced
from jaxrisk.life._model.intensities import ByDuration, Insured, as_intensity
from jaxrisk.life._model.interest import AbstractInterest
from jaxrisk.life._model.policy import GROUPS
from jaxrisk.life._model.timeline import Coefficient, Timeline
from jaxrisk.life._reserve_curve import solved_reserves
from jaxrisk.life._reserves import solve_reserve

__all__ = [
    "GROUPS",
    "TIE",
    "AbstractInterest",
    "ByDuration",
    "Coefficient",
    "Flow",
    "Insured",
    "Measure",
    "Payment",
    "Timeline",
    "Timing",
    "Transition",
    "as_intensity",
    "as_tolerance",
    "duration_check",
    "has_duration",
    "intensity_name",
    "model_checks",
    "place_of",
    "replaced",
    "solve_reserve",
    "solved_reserves",
    "states_of",
    "window",
]

"""Reserves and premiums of life and health insurance on a graph of states."""

from jaxrisk.life._contract import Contract
from jaxrisk.life._equations.kolmogorov import kolmogorov
from jaxrisk.life._equations.thiele import thiele
from jaxrisk.life._exits import Exit
from jaxrisk.life._model.basis import Basis
from jaxrisk.life._model.counts import Counted
from jaxrisk.life._model.durations import AtDuration, DurationTable
from jaxrisk.life._model.intensities import (
    ByDuration,
    ByReserve,
    Gompertz,
    Improved,
    Makeham,
    Scaled,
    Shifted,
)
from jaxrisk.life._model.interest import ForwardCurve, Interest, SpotCurve
from jaxrisk.life._model.lives import Lives
from jaxrisk.life._model.payments import (
    Annuity,
    Conversion,
    Endowment,
    Insurance,
    ReserveFee,
    ReserveRefund,
)
from jaxrisk.life._model.policy import Policy
from jaxrisk.life._model.random_interest import MarkovInterest
from jaxrisk.life._model.tables import LifeTable
from jaxrisk.life._present_value.percentile import percentile_premium
from jaxrisk.life._present_value.questions import PresentValue, present_value
from jaxrisk.life._projections import cash_flows, probabilities
from jaxrisk.life._reserve_curve import ReserveCurve, free_policy_factor, reserve_curve
from jaxrisk.life._reserves import Solution, premium, reserve, solve

__all__ = [
    "Annuity",
    "AtDuration",
    "Basis",
    "ByDuration",
    "ByReserve",
    "Contract",
    "Conversion",
    "Counted",
    "DurationTable",
    "Endowment",
    "Exit",
    "ForwardCurve",
    "Gompertz",
    "Improved",
    "Insurance",
    "Interest",
    "LifeTable",
    "Lives",
    "Makeham",
    "MarkovInterest",
    "Policy",
    "PresentValue",
    "ReserveCurve",
    "ReserveFee",
    "ReserveRefund",
    "Scaled",
    "Shifted",
    "Solution",
    "SpotCurve",
    "cash_flows",
    "free_policy_factor",
    "kolmogorov",
    "percentile_premium",
    "premium",
    "present_value",
    "probabilities",
    "reserve",
    "reserve_curve",
    "solve",
    "thiele",
]

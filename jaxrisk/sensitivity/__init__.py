"""How a result moves with the assumptions: derivatives, durations, intervals and stresses."""

from jaxrisk.sensitivity._interval import Interval, interval
from jaxrisk.sensitivity._key_rates import KeyRates, key_rates
from jaxrisk.sensitivity._solvency import solvency_ii
from jaxrisk.sensitivity._stresses import Stress, Stressed, stresses
from jaxrisk.sensitivity._table import Table, table

__all__ = [
    "Interval",
    "KeyRates",
    "Stress",
    "Stressed",
    "Table",
    "interval",
    "key_rates",
    "solvency_ii",
    "stresses",
    "table",
]

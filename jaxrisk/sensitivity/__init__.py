"""How a result moves with the assumptions: derivatives, durations, intervals and stresses."""

from jaxrisk.sensitivity._derivatives import Interval, KeyRates, Table, interval, key_rates, table
from jaxrisk.sensitivity._stresses import Stress, Stressed, solvency_ii, stresses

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

"""Readers for published tables, curves and claims, in the forms that people save them."""

from jaxrisk.io._claims import read_claim_rate, read_claims
from jaxrisk.io._curves import read_curve
from jaxrisk.io._improvement import read_improvement
from jaxrisk.io._life_tables import read_life_table
from jaxrisk.io._results import read_results

__all__ = [
    "read_claim_rate",
    "read_claims",
    "read_curve",
    "read_improvement",
    "read_life_table",
    "read_results",
]

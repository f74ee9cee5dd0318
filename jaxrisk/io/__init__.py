"""Readers for published tables, curves and claims, in the forms that people save them."""

from jaxrisk.io._readers.claims import read_claim_rate, read_claims
from jaxrisk.io._readers.curves import read_curve
from jaxrisk.io._readers.improvement import read_improvement
from jaxrisk.io._readers.life_tables import read_life_table
from jaxrisk.io._results.read import read_results

__all__ = [
    "read_claim_rate",
    "read_claims",
    "read_curve",
    "read_improvement",
    "read_life_table",
    "read_results",
]

"""The law of the total claims in a period."""

from jaxrisk.aggregate._totals import CompoundNegativeBinomial, CompoundPoisson, Solution

__all__ = ["CompoundNegativeBinomial", "CompoundPoisson", "Solution"]

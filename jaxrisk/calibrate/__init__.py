"""Parameters that hit targets, or that fit data."""

from jaxrisk.calibrate._fit import Fit, fit
from jaxrisk.calibrate._likelihoods import EventLikelihood, LossLikelihood
from jaxrisk.calibrate._solve import solve

__all__ = ["EventLikelihood", "Fit", "LossLikelihood", "fit", "solve"]

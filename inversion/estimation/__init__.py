"""The model's terms from pooled phases, and what they leave uncertain of the thickness."""

from inversion.estimation.budget import DRIFT, MISFIT, NOISE
from inversion.estimation.estimate import WORST_MISFIT_SHARE, Estimate, estimate
from inversion.estimation.groups import Groups, lag_drift
from inversion.estimation.priors import CALIBRATION, Fault, Prior, prior_of

__all__ = [
    "CALIBRATION",
    "DRIFT",
    "MISFIT",
    "NOISE",
    "WORST_MISFIT_SHARE",
    "Estimate",
    "Fault",
    "Groups",
    "Prior",
    "estimate",
    "lag_drift",
    "prior_of",
]

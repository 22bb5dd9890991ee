"""The model's terms from pooled phases, and what they leave uncertain of the thickness."""

from inversion.estimation.estimate import MISFIT, NOISE, WORST_MISFIT_SHARE, Estimate, estimate
from inversion.estimation.groups import Groups
from inversion.estimation.priors import CALIBRATION, Fault, Prior, prior_of

__all__ = [
    "CALIBRATION",
    "MISFIT",
    "NOISE",
    "WORST_MISFIT_SHARE",
    "Estimate",
    "Fault",
    "Groups",
    "Prior",
    "estimate",
    "prior_of",
]

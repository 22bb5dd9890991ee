"""The statistical model of pooled phases. `docs/explanation/fit.md` states it in formulas.

`groups` holds the data and the model for them, `errors` their covariance, `objective` the log
posterior, and `solver` its one optimiser. `effects` adds the prior that is no Gaussian. `estimate`
weighs all scenarios, and `budget` says where the uncertainty comes from.
"""

from inversion.posterior.estimate import WORST_MISFIT_SHARE, Estimate, estimate
from inversion.posterior.groups import Groups

__all__ = ["WORST_MISFIT_SHARE", "Estimate", "Groups", "estimate"]

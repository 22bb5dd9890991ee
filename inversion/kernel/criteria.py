"""The numbers behind uncertainties and flags, for the kernel and its twin."""

MARGIN = 14.0  # in chi-square: noise favours a wrong minimum by more in under 0.01 % of pixels
COVERED = 2.0  # σ: the uncertainty reaches another solution at this many, or at its √chi-square
POOR_FIT_SIGMAS = 3.3  # chance alone goes further in 0.05 % of pixels
BOUNDS_STD = 0.5  # of their span: as weak knowledge, it lets the total survive unresolved layers
VAGUE = 0.25  # of the bounds' span: with a larger σ, they say about as much as the phases
BARE = 0.02  # of the upper bound: a thinner coat's σ is judged against this, not against zero
NONLINEAR = 0.1  # the share of a calibration's effect on the residuals that its slopes may miss
LARGEST_STD = 1e6  # rad; anything larger is no data, and its square would not fit into float32

"""Why a thickness is not sound. The bit values are stored in run files and never change."""

from enum import IntFlag

RESOLVED = 0.2  # the largest relative uncertainty of a sound thickness


class Flag(IntFlag):
    NO_SIGNAL = 1  # a dead or missing pixel, or a wave lost in noise
    SATURATED = 2  # the camera clipped
    POOR_FIT = 4  # the phases are not those of this stack at any thickness
    AT_BOUND = 8  # the thickness may lie beyond the layer's bounds
    AMBIGUOUS = 16  # another thickness fits as well
    NOT_RESOLVED = 32  # the phases say too little about a layer
    NO_REFERENCE = 64  # the rig's own phase has not been removed
    MODEL_MISMATCH = 128  # too small to see in one pixel, a misfit is shared by its neighbours
    DISTURBED = 256  # the scene changed during the measurement
    MOSTLY_PRIOR = 512  # the result mostly repeats the thickness that the recipe states with a ±

"""From frames to phase."""

from processing.aliasing import check_frequency, is_resolvable, mains_warning
from processing.basis import least_settling, phase_variance_factor
from processing.lockin import LockIn, demodulate, warm_up
from processing.wave import PixelFlag, Wave

__all__ = [
    "LockIn",
    "PixelFlag",
    "Wave",
    "check_frequency",
    "demodulate",
    "is_resolvable",
    "least_settling",
    "mains_warning",
    "phase_variance_factor",
    "warm_up",
]

"""Frames with untidy timing, put right before the lock-in: wrong stamps, repeats and shutters."""

from processing.timing.findings import Findings
from processing.timing.live import LiveStamps
from processing.timing.repeats import Repeats
from processing.timing.stamps import repair_stamps
from processing.timing.witness import Witness, level_of

__all__ = ["Findings", "LiveStamps", "Repeats", "Witness", "level_of", "repair_stamps"]

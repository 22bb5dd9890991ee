"""Readers of recordings and phase images from other instruments."""

from processing.recordings.formats import open_recording
from processing.recordings.frequency import FEWEST_FRAMES, find_frequency
from processing.recordings.irbis import PhaseImage, is_irbis, read_irbis
from processing.recordings.recording import Recording
from processing.recordings.tidying import with_repaired_times

__all__ = [
    "FEWEST_FRAMES",
    "PhaseImage",
    "Recording",
    "find_frequency",
    "is_irbis",
    "open_recording",
    "read_irbis",
    "with_repaired_times",
]

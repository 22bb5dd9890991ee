"""A recording with its timestamps repaired."""

from dataclasses import replace

import numpy as np

from processing.recordings.recording import Recording
from processing.timing import Findings, Witness, level_of, repair_stamps
from processing.timing.stamps import without_jitter


def with_repaired_times(recording: Recording, frequency: float | None = None) -> Recording:
    """With the light's `frequency`, the wave decides what the stamps alone leave open."""

    def levels() -> np.ndarray:
        return np.concatenate([level_of(frames) for frames, _ in recording.blocks()])

    witness = None if frequency is None else Witness(levels, frequency)
    found = repair_stamps(recording.times, recording.numbers, witness)
    times, findings = found.times, found.findings
    if witness is not None and (even := without_jitter(times, witness)) is not None:
        times, findings = even, replace(findings, restamped=0) + Findings(restamped=len(even))
    if not recording.own_zero:
        times = times - times[0]
    return replace(recording, times=times, usable=found.usable, findings=findings)

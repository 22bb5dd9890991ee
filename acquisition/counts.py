"""What became of the frames that a camera should have taken."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

MOST_MISSING = 0.1  # share of a window's frames that may be lost one by one
MOST_STALLED = 0.5  # share of a window for which a shutter may stop the image
SHORTEST_STALL = 0.3  # s without a new image, beyond the usual interval


@dataclass
class FrameCounts:
    """What became of the frames of one window."""

    kept: int = 0
    lost: int = 0
    incomplete: int = 0
    frozen: int = 0  # repeats of the image before
    trouble: str | None = None

    def problem(self) -> str | None:
        """Why the window cannot be trusted, with the remedy."""
        return self.trouble


def count_frames(
    fresh: Sequence[float],
    repeated: Sequence[float],
    span: tuple[float, float],
    frame_rate: float,
    incomplete: int = 0,
    usual_loss: float = 0.0,
) -> FrameCounts:
    """From the times in s of the new images and of their repeats, of which those in `span` count.

    `usual_loss` is the share of its frames that this kind of camera loses even when all is well.
    """
    start, end = span
    new, repeats = (t[(t >= start) & (t <= end)] for t in map(np.array, (fresh, repeated)))
    missing = max(0, math.floor((end - start) * frame_rate + 1e-6) - len(new) - len(repeats))
    incomplete = min(missing, incomplete)
    counts = FrameCounts(len(new), missing - incomplete, incomplete, len(repeats))

    edges = np.concatenate([[start], new, [end]])
    gaps = np.diff(edges)
    usual = max(np.median(gaps) if len(new) > 4 else 0.0, 1 / frame_rate)
    stalls = gaps > max(usual + SHORTEST_STALL, 2.5 * usual)
    stalled = float((gaps[stalls] - usual).sum())
    repeats_in_stalls = np.diff(np.searchsorted(repeats, edges))[stalls].sum()
    scattered = missing - max(stalled * frame_rate - repeats_in_stalls, 0)
    due = counts.kept + counts.frozen + missing
    if stalled > MOST_STALLED * (end - start) and counts.frozen > missing:
        counts.trouble = (
            f"the image froze for {stalled:.1f} s of {end - start:.1f} s. Turn off the camera's "
            "automatic shutter correction, and check that the image is not saturated"
        )
    elif stalled > MOST_STALLED * (end - start) or scattered > (MOST_MISSING + usual_loss) * due:
        counts.trouble = (
            f"of {due} frames, {counts.lost} were lost, {counts.incomplete} incomplete and "
            f"{counts.frozen} frozen. Lower the frame rate or shrink the window, and give the "
            "camera a network or USB port of its own"
        )
    return counts

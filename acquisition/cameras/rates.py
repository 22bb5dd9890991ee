"""A camera's real frame rate, from its claim, its timestamps and the PC's clock."""

import logging
import math
from itertools import pairwise

from acquisition.cameras.stream import Arrival, Stream, received_rate, seconds_between
from acquisition.devices import Timing
from acquisition.errors import DeviceError

log = logging.getLogger("coatwave")

RATE_TOLERANCE = 0.02  # between the rate that a camera claims and the one measured
# Frames reach a busy PC unevenly. The usual lengths of a tick differ by a quarter or more.
PC_TOLERANCE = 0.15


def find_rate(
    stream: Stream, arrivals: list[Arrival], claimed: float | None, timing: Timing
) -> tuple[float, bool]:
    """The rate to go by in Hz, and whether the timestamps can be trusted."""
    stamped, timed = _stamped_rate(arrivals), None
    if stamped and claimed:
        if math.isclose(stamped, claimed, rel_tol=RATE_TOLERANCE):
            return float(claimed), True
        # Either the claim or the length of a tick is wrong. The PC can tell which.
        timed = stream.rate_by_pc()
        if abs(math.log(stamped / timed)) <= abs(math.log(claimed / timed)):
            return stamped, True
    elif stamped:
        # Only the PC can vouch for the length of a tick. A first doubt gets a longer look.
        if math.isclose(stamped, received_rate(arrivals), rel_tol=PC_TOLERANCE):
            return stamped, True
        if math.isclose(stamped, timed := stream.rate_by_pc(), rel_tol=PC_TOLERANCE):
            return stamped, True
    if not claimed and timing in (Timing.TRIGGER, Timing.CAMERA_SYNC):
        raise DeviceError(
            "The camera tells neither its frame rate nor the true times of its frames, which "
            f"{timing} timing needs. Use clock or patch timing."
        )
    rate = float(claimed or timed or stream.rate_by_pc())
    log.warning(
        "The camera gives no usable timestamps. Frames are timed from their numbers, at %.6g Hz.",
        rate,
    )
    return rate, False


def _stamped_rate(arrivals: list[Arrival]) -> float | None:
    steps = [seconds_between(a.image, b.image) for a, b in pairwise(arrivals)]
    if min(steps) < 0 or not any(steps):
        return None
    return round((arrivals[-1].number - arrivals[0].number) / sum(steps), 6)

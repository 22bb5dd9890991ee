"""Acquisitions from an open camera, and the trials that show how it numbers and times frames."""

import logging
import math
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from acquisition.cameras.link import Image, Link
from acquisition.cameras.numbering import Numbering
from acquisition.cameras.profiles import Profile
from acquisition.cameras.telops import read_header
from acquisition.errors import DeviceError

log = logging.getLogger("coatwave")

FIRST_FRAME_WAIT = 5.0  # s
CORRECTION_WAIT = 5.0  # s; an A70 repeats one image for about 2 s
PING_INTERVAL = 0.5  # s of silence before the camera is asked whether it is there
PC_CLOCK_SPAN = 2.0  # s over which a rate is measured on the PC's clock
STALL = 1.5  # s that the reader may pause without losing a frame
_TRIAL_STALL = 0.5  # s; less, since making buffers takes time


@dataclass(frozen=True)
class Arrival:
    image: Image
    number: int
    certain: bool  # False for a first frame that may not have the number it was given
    received: float  # s on the PC's clock


def seconds_between(before: Image, after: Image) -> float:
    """Whole ticks are subtracted first: a float holds today's date to only 0.2 µs."""
    ticks, rate = after.stamp
    return (ticks * before.stamp[1] - before.stamp[0] * rate) / (rate * before.stamp[1])


def received_rate(arrivals: list[Arrival]) -> float:
    """Hz by the PC's clock."""
    period, _ = np.polyfit([a.number for a in arrivals], [a.received for a in arrivals], 1)
    return float(1 / period)


class Stream:
    """`next` may be called from one thread while another starts and stops."""

    def __init__(self, link: Link, profile: Profile) -> None:
        self.numbering = Numbering()
        self.period = 0.0  # s between frames, once known
        self.start_lag = math.inf  # s; the least that a trial has waited for its first frame
        self.scale: tuple[float, float] | None = None  # of the counts, from a header
        self._link = link
        self._profile = profile
        self._lock = threading.RLock()
        self._running = False
        self._learning = False
        self._heard = 0.0

    def start(self, stall: float = STALL) -> None:
        buffers = round(stall / self.period) if self.period else 0
        with self._lock:
            self.stop()
            self._running = True  # even a start that fails leaves buffers to release
            self._link.start(min(max(buffers, 16), 4096))
            self._heard = time.monotonic()

    def next(self, timeout: float) -> Arrival | None:
        deadline = time.monotonic() + timeout
        while True:
            with self._lock:
                incomplete = self._link.incomplete
                if self._running and (arrival := self._poll()):
                    return arrival
            if time.monotonic() >= deadline:
                return None
            if incomplete == self._link.incomplete:
                time.sleep(0.002)  # harvesters waits with the GIL held; let other threads run

    def stop(self) -> None:
        with self._lock:
            if not self._running:
                return
            try:
                if self.numbering.first_id is None:
                    with suppress(DeviceError):
                        self._drain()
            finally:
                self._running = False
                self.numbering.end(self._link.incomplete)
                self._link.stop()

    def survey(self, frames: int, duration: float, corrected: bool) -> list[Arrival]:
        """Film freely for so many frames or seconds, then learn how the ids begin.

        After a correction, the frames are taken from when the image moves again.
        """
        arrivals = self._trial(frames, duration, corrected)
        for _ in range(4):
            self._trial(2, duration, corrected=False)
            if self.numbering.known:
                break
        return arrivals

    def rate_by_pc(self) -> float:
        return received_rate(self.survey(sys.maxsize, PC_CLOCK_SPAN, corrected=False))

    def find_last_id(self) -> None:
        """Where ids run on, after an acquisition whose last frames may have found no buffer."""
        if self.numbering.runs_on:
            self._trial(2, 0.0, corrected=False)

    def untriggered(self) -> list[Arrival]:
        """What a camera that ought to be waiting for its trigger sends all the same."""
        self.start(_TRIAL_STALL)
        wait = 0.05 + 2 * self.period
        first = self.next(wait)
        second = first and self.next(wait)
        self.stop()
        return [arrival for arrival in (first, second) if arrival]

    def _poll(self) -> Arrival | None:
        image = self._link.fetch()
        now = time.monotonic()
        if image is None:
            if now - self._heard > PING_INTERVAL:
                self._link.ping()
                self._heard = time.monotonic()
            return None
        self._heard = now
        if self._profile.telops_header:
            image, self.scale = read_header(image)
        if self._learning:
            self._learning = False
            self.numbering.learn(image.frame_id, self._link.incomplete)
        return Arrival(image, *self.numbering.number(image.frame_id, self._link.incomplete), now)

    def _drain(self) -> None:
        """See the last id of this acquisition, from which those of the next will run on."""
        self._link.nodes.execute("AcquisitionStop")
        quiet = 0.03 + 1.5 * self.period
        deadline = time.monotonic() + 2 + quiet
        while self.next(quiet) and time.monotonic() < deadline:
            pass

    def _trial(self, frames: int, duration: float, corrected: bool) -> list[Arrival]:
        self.start(_TRIAL_STALL)
        self._learning = True
        patience = time.monotonic() + CORRECTION_WAIT
        began, kept = time.monotonic(), [self._expect()]
        self.start_lag = min(self.start_lag, kept[0].received - began)
        while len(kept) < 2 or (
            len(kept) < frames and kept[-1].received - kept[0].received < duration
        ):
            arrival = self._expect()
            if corrected and np.array_equal(arrival.image.pixels, kept[-1].image.pixels):
                kept.clear()
                if arrival.received > patience:
                    corrected = False
                    log.warning("The camera's image stands still. Check that its shutter is open.")
            if len(kept) > 1:  # only the first and the latest image are looked at
                kept[-1] = replace(kept[-1], image=replace(kept[-1].image, pixels=np.empty(0)))
            kept.append(arrival)
        if not self.period:
            self.period = (kept[-1].received - kept[0].received) / (len(kept) - 1)
        self.stop()
        return kept

    def _expect(self) -> Arrival:
        if arrival := self.next(FIRST_FRAME_WAIT + 2 * self.period):
            return arrival
        what = "only incomplete frames" if self._link.incomplete else "no frames"
        raise DeviceError(
            f"The camera sends {what}. Check the firewall, and that the network adapter takes "
            "the camera's packet size (node GevSCPSPacketSize)."
        )

"""The source shines only while the page that asked for it is heard from."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from acquisition import Burst, DeviceError

log = logging.getLogger("coatwave")

SILENCE_SECONDS = 4.0  # a browser slows a hidden tab's timers to one a second
_WATCH_SECONDS = 0.1


class Stopped(Exception):
    """A job was ended early. What it had measured must not be used."""


@dataclass
class Job:
    """Work for the thread that has the devices. Any thread may stop it."""

    name: str
    page: str  # the one that asked
    work: Callable[["Job"], None]
    heard: float = field(default_factory=time.monotonic)
    progress: tuple[str, float, float] = ("Preparing", 0.0, 0.0)
    stopped: str = ""  # why
    _burst: Burst | None = None
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def stop(self, why: str) -> None:
        with self._lock:
            self.stopped, burst = self.stopped or why, self._burst
        if burst is not None:
            try:
                burst.cancel()
            except DeviceError as error:  # leaving the burst tries again, and raises it
                log.error("%s", error)

    def advance(self, label: str, done: float, total: float) -> None:
        """A workflow's `Progress`. It is called after every burst, so no cut one gets through."""
        if self.stopped:
            raise Stopped(self.stopped)
        self.progress = label, done, total

    def admit(self, burst: Burst) -> None:
        with self._lock:
            if self.stopped:
                raise Stopped(self.stopped)
            self._burst = burst

    def watch(self, over: threading.Event) -> None:
        """For a thread of its own, since the job's may hang in a device."""
        while not (self.stopped or over.wait(_WATCH_SECONDS)):
            if time.monotonic() - self.heard > SILENCE_SECONDS:
                self.stop("the page went silent")

"""The source under the rig's safety rules."""

import logging
import threading
import time

from acquisition.devices import Modulation, Source, SourceLimits
from acquisition.errors import DeviceError, SettingRefused, SourceMayBeOn
from acquisition.interrupts import signals_deferred
from acquisition.plausibility import burst_faults

log = logging.getLogger("coatwave")

CONFIRM_SECONDS = 1.0


class Light:
    """Every call to a connected source goes through here, one at a time, from any thread.

    Nothing that the source says is taken on trust, because it may be a user's own class.
    """

    def __init__(self, source: Source, limits: SourceLimits) -> None:
        self.source = source
        self.limits = limits
        self.lit = False  # True from firing until "off" has been read back
        self.changed_at = 0.0  # time.monotonic, of the last set-up that may have given an edge
        self._lock = threading.RLock()
        self._prepared: Modulation | None = None  # the request, until it is fired
        self._confirmed = 0.0
        self._off_failed = False
        self._barred = False
        self._dark = False  # while only the frame triggers run

    def prepare(self, request: Modulation) -> Modulation:
        """Set a burst up in the dark, and return it as it was read back."""
        with self._lock:
            self._prepared = None
            actual = self.source.prepare(request)
            self._note_change()
            if faults := list(burst_faults(request, actual, self.limits, self.source)):
                self.make_sure_off()
                raise SettingRefused(
                    "\n".join(
                        f"{self.source.identity}: {fault}. The output stayed off."
                        for fault in faults
                    )
                )
            self._prepared = request
            return actual

    def fire(self, request: Modulation, cancelled: threading.Event, *, dark: bool = False) -> None:
        """Start this burst, unless it is cancelled. `dark` gives its frame triggers alone."""
        with self._lock:
            if self._prepared != request:
                self.prepare(request)
            if self._barred:
                raise DeviceError(f"{self.source.identity}: stays off, as this program is ending.")
            if cancelled.is_set():
                return
            self.lit, self._prepared, self._dark = True, None, dark
            if dark:
                self.source.start_clock()
            else:
                self.source.start()
            self._confirmed = time.monotonic()

    def confirm(self, *, now: bool = False) -> None:
        """Notice a lost generator during a burst. Cheap enough to call for every block."""
        if now or time.monotonic() - self._confirmed >= CONFIRM_SECONDS:
            with self._lock:
                if self.lit and not self._dark:
                    self.source.confirm()
                self._confirmed = time.monotonic()

    def keep_ready(self) -> None:
        with self._lock:
            if not self.lit:
                self.source.keep_ready()
                self._note_change()

    def _note_change(self) -> None:
        if not self.source.found_ready:
            self.changed_at = time.monotonic()

    def off(self) -> None:
        """Turn the source off, or raise `SourceMayBeOn`."""
        with signals_deferred(), self._lock:
            if not self.lit:
                return
            try:
                self.source.off()
            except Exception as error:
                # Said at once, because further attempts follow before the error is seen.
                log.error("THE SOURCE MAY STILL BE ON. Switch it off by hand.")
                self._off_failed = True
                if isinstance(error, SourceMayBeOn):
                    raise
                raise SourceMayBeOn(
                    f"{self.source.identity}: could not be turned off ({error}). "
                    "Switch the source off by hand."
                ) from error
            self.lit = self._off_failed = False

    def make_sure_off(self) -> None:
        """`off`, also where it was not this program that turned the source on."""
        with self._lock:
            self.lit, self._prepared = True, None
            self.off()

    def bar(self) -> None:
        """Turn off for good, while other threads may still want to fire."""
        self._barred = True  # before the lock, which one of them may hold
        self.off()

    def close(self) -> None:
        with self._lock:
            self._prepared = None
            try:
                if not self._off_failed:  # else closing the source makes the last attempt
                    self.off()
            finally:
                self.source.close()

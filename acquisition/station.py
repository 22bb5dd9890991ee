"""A camera and a source, connected together, under the rig's safety rules."""

import logging
import threading
import time
from contextlib import ExitStack
from typing import Self

import numpy as np

from _coatwave_errors import InputError
from acquisition.burst import Burst, Step
from acquisition.devices import Camera, Modulation, Source, SourceLimits, Timing
from acquisition.errors import DeviceError, SettingRefused, SourceMayBeOn
from acquisition.interrupts import signals_deferred, signals_interrupt
from acquisition.temperature import require_cool, require_watchable

log = logging.getLogger("coatwave")

CONFIRM_SECONDS = 1.0
LEVEL_TOLERANCE = 1e-6  # V; the rounding of a readback


class Station:
    """Entering connects both devices with the source off. Leaving turns it off again.

    Every call to the source goes through here, one at a time, whichever thread makes it.
    """

    def __init__(
        self,
        camera: Camera,
        source: Source,
        limits: SourceLimits,
        timing: Timing,
        *,
        armed: bool = True,
        max_temperature: float | None = None,  # K
    ) -> None:
        self.camera = camera
        self.limits = limits
        self.timing = timing
        self._source = source
        self._armed = armed
        self._max_temperature = max_temperature
        self._lock = threading.RLock()
        self._exits = ExitStack()
        self._confirmed = 0.0
        self._off_failed = False
        self.lit = False  # True from firing until "off" has been read back

    def __enter__(self) -> Self:
        with ExitStack() as exits:
            exits.enter_context(signals_interrupt())
            exits.callback(self._close)
            self._connect()
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._exits.close()

    def _connect(self) -> None:
        faults: list[DeviceError] = []
        for device in (self._source, self.camera):  # the source first, which turns it off
            try:
                device.connect(self.timing)
                if device is self.camera and self._max_temperature is not None:
                    require_watchable(self.camera, self._max_temperature)
            except DeviceError as fault:
                faults.append(fault)
        if len(faults) == 1:
            raise faults[0]
        if faults:
            kind = SourceMayBeOn if isinstance(faults[0], SourceMayBeOn) else DeviceError
            raise kind("\n".join(map(str, faults)))
        if not self._source.finite_bursts:
            log.warning(
                "%s runs without finite bursts: if this program is killed, the source stays on.",
                self._source.identity,
            )

    def _close(self) -> None:
        with signals_deferred(), self._lock, ExitStack() as exits:
            exits.callback(self.camera.close)
            exits.callback(self._source.close)
            if not self._off_failed:  # else closing the source makes the last attempt
                self.off()

    def burst(self, step: Step) -> Burst:
        """Set the generator up for one frequency. The light comes on when the burst is entered."""
        if not self._armed:
            raise InputError("the laser is not armed")
        return Burst(self, step)

    def prepare(self, request: Modulation) -> Modulation:
        """The limits are checked here too, because the source may be a user's own class."""
        with self._lock:
            actual = self._source.prepare(request)
        limits = self.limits
        if max(actual.high - limits.max_level, actual.low - limits.off_level) > LEVEL_TOLERANCE:
            raise SettingRefused(
                f"{self._source.identity}: set {actual.low:g} V to {actual.high:g} V, outside the "
                f"rig's {limits.off_level:g} V to {limits.max_level:g} V. The output stayed off."
            )
        return actual

    def fire(self) -> None:
        with self._lock:
            self.lit = True
            self._source.start()
            self._confirmed = time.monotonic()

    def confirm(self) -> None:
        """Notice a lost generator during a burst. Cheap enough to call for every block."""
        if time.monotonic() - self._confirmed >= CONFIRM_SECONDS:
            with self._lock:
                if self.lit:
                    self._source.confirm()
                self._confirmed = time.monotonic()

    def rest(self) -> None:
        """Between bursts, see that both devices answer and that nobody has turned the source on."""
        if time.monotonic() - self._confirmed >= CONFIRM_SECONDS:
            self.lit = True  # until it has been read back as off
            self.off()
            self.camera.confirm()
            self._confirmed = time.monotonic()

    def off(self) -> None:
        """Turn the source off, or raise `SourceMayBeOn`."""
        with signals_deferred(), self._lock:
            if not self.lit:
                return
            try:
                self._source.off()
            except Exception as error:
                # Said at once, because further attempts follow before the error is seen.
                log.error("THE SOURCE MAY STILL BE ON. Switch it off by hand.")
                self._off_failed = True
                if isinstance(error, SourceMayBeOn):
                    raise
                raise SourceMayBeOn(
                    f"{self._source.identity}: could not be turned off ({error}). "
                    "Switch the source off by hand."
                ) from error
            self.lit = self._off_failed = False

    def stop_camera(self) -> None:
        """A camera that fails to stop must not hide the fault that ended the burst."""
        try:
            self.camera.stop()
        except DeviceError as error:
            log.warning("%s", error)

    def check_temperature(self, pixels: np.ndarray) -> None:
        if self._max_temperature is not None:
            require_cool(self.camera, pixels, self._max_temperature)

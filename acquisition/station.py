"""A camera and a source, connected together, under the rig's safety rules."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Self

from _coatwave_errors import InputError
from acquisition.arming import Arming
from acquisition.burst import Burst, Step
from acquisition.claims import claim
from acquisition.devices import Camera, Device, Frame, Source, SourceLimits, Timing
from acquisition.errors import DeviceError, DeviceInUse, SourceMayBeOn
from acquisition.interrupts import signals_deferred, signals_interrupt
from acquisition.light import Light
from acquisition.live import newest_frames
from acquisition.plausibility import require_sound_info
from acquisition.temperature import require_watchable
from acquisition.windows import awake_and_guarded

log = logging.getLogger("coatwave")

CONFIRM_SECONDS = 1.0


class Station:
    """Entering connects both devices with the source off. Leaving turns it off again.

    Use it from one thread at a time. Only `off` and `Burst.cancel` may be called from any.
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
        self.timing = Timing(timing)
        self._light = Light(source, limits)
        self._arming = Arming(camera, self.timing)
        self._armed = armed
        self._max_temperature = max_temperature
        self._exits = ExitStack()
        self._confirmed = 0.0
        self._live = False
        self._admit: Callable[[Burst], None] | None = None

    @property
    def lit(self) -> bool:
        """True from firing until "off" has been read back."""
        return self._light.lit

    def __enter__(self) -> Self:
        with ExitStack() as exits:
            exits.enter_context(signals_interrupt())
            exits.enter_context(claimed(self._light.source, self.camera))
            exits.enter_context(awake_and_guarded(self._light.bar))
            exits.callback(self._close)
            self._connect()
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._exits.close()

    def _connect(self) -> None:
        source, faults = self._light.source, []
        for device in (source, self.camera):  # the source first, which turns it off
            try:
                device.connect(self.timing)
                if device is self.camera:
                    require_sound_info(self.camera)
                    if self._max_temperature is not None:
                        require_watchable(self.camera, self._max_temperature)
            except DeviceError as fault:
                faults.append(fault)
                if isinstance(fault, DeviceInUse):
                    break  # the other device is that program's too
        if len(faults) == 1:
            raise faults[0]
        if faults:
            kind = SourceMayBeOn if isinstance(faults[0], SourceMayBeOn) else DeviceError
            raise kind("\n".join(map(str, faults)))
        if not source.finite_bursts:
            log.warning(
                "%s runs without finite bursts: if this program is killed, the source stays on.",
                source.identity,
            )

    def _close(self) -> None:
        with signals_deferred(), ExitStack() as exits:
            exits.callback(self.camera.close)
            exits.callback(self._arming.stop)
            self._light.close()

    def burst(self, step: Step) -> Burst:
        """Get both devices ready for one frequency. The light comes on when the burst is entered.

        Call it ahead and drop the result, and the same step is quick when its time comes: the
        generator is then only read back, and the camera already waits for its trigger.
        """
        if not self._armed:
            raise InputError("the laser is not armed")
        if self._live:
            raise RuntimeError("leave `live` before a burst")
        burst = Burst(self._light, self._arming, step, self._max_temperature)
        self._arming.start_ahead()
        if self._admit is not None:
            self._admit(burst)
        return burst

    @contextmanager
    def supervised(self, admit: Callable[[Burst], None]) -> Iterator[None]:
        """`admit` gets each burst before it can fire. It may raise, or keep it to cancel it."""
        self._admit = admit
        try:
            yield
        finally:
            self._admit = None
            self.off()

    def rest(self) -> None:
        """Call often between bursts. It keeps both devices ready for the last step again, and
        sees that they answer and that nobody has turned the source on."""
        self._watch()
        self._light.keep_ready()
        if self._armed and not self._live:
            self._arming.start_ahead()

    @contextmanager
    def live(self) -> Iterator[Iterator[Frame]]:
        """A live image with the source off, in any timing mode and with a laser unarmed.

            with station.live() as frames:
                show(next(frames).pixels)

        Each `next` gives the newest frame and skips older ones, so take them at any pace.
        Leaving puts the camera back into the rig's timing, ready for `burst`.
        """
        self._light.make_sure_off()
        self._arming.stop()
        with ExitStack() as exits:
            if self.timing is not Timing.PATCH:
                exits.enter_context(self.camera.running_free(self.timing))
            exits.callback(setattr, self, "_live", False)
            exits.callback(self._arming.stop)
            self._live = True
            self._arming.start()
            yield newest_frames(self.camera, self._watch)

    def off(self) -> None:
        """Turn the source off, or raise `SourceMayBeOn`."""
        self._light.off()

    def _watch(self) -> None:
        if time.monotonic() - self._confirmed >= CONFIRM_SECONDS:
            self._light.make_sure_off()
            self.camera.confirm()
            self._confirmed = time.monotonic()


@contextmanager
def claimed(*devices: Device) -> Iterator[None]:
    """Hold those that have a `lock_name`. Our own drivers claim theirs as they connect."""
    with ExitStack() as claims:
        for name in dict.fromkeys(device.lock_name for device in devices if device.lock_name):
            claims.enter_context(claim(f"own {name}", f"The device {name}"))
        yield

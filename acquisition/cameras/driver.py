"""A GenICam camera as one of a rig's devices."""

import logging
import math
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path

import numpy as np

from _coatwave_errors import InputError
from acquisition.cameras import settings, wiring
from acquisition.cameras.link import Image, Link
from acquisition.cameras.nodes import Nodes
from acquisition.cameras.profiles import PIXEL_BITS, PROFILES, Profile, Value, fitted, recognise
from acquisition.cameras.rates import RATE_TOLERANCE, find_rate
from acquisition.cameras.stream import Arrival, Stream, received_rate, seconds_between
from acquisition.devices import Camera, CameraInfo, Frame, Timing
from acquisition.errors import DeviceError, SettingRefused

log = logging.getLogger("coatwave")

SLOW_START = 0.3  # s to a first frame; a camera that takes longer is busy with itself meanwhile
# The user's nodes for these come after the timing mode's own, which they refine.
_WIRING_NODES = ("Trigger", "Line")


class GenICamCamera(Camera):
    """A camera behind a GenTL producer. What is left out stays as the camera has it.

    producer: path of the .cti file; by default, all on GENICAM_GENTL64_PATH.
    serial: which camera, where there are several.
    profile: the family of the camera; by default recognised from vendor and model.
    window: (x, y, width, height) in pixels, header rows not counted.
    frame_rate: in Hz. exposure: in seconds.
    line: the camera's name for the line that carries the trigger or the sync.
    nodes: further node values, set in order.
    arming_time: seconds after a start for which it may ignore triggers; by default the profile's.
    """

    starts_ahead = True

    def __init__(
        self,
        *,
        producer: str | os.PathLike[str] | None = None,
        serial: str | None = None,
        profile: str | None = None,
        window: Sequence[int] | None = None,
        frame_rate: float | None = None,
        exposure: float | None = None,
        line: str | None = None,
        nodes: Mapping[str, Value] | None = None,
        arming_time: float | None = None,
    ) -> None:
        if profile is not None and profile not in PROFILES:
            raise InputError(f"No camera profile {profile!r}. Use one of {', '.join(PROFILES)}.")
        for name, number in (("frame_rate", frame_rate), ("exposure", exposure)):
            if number is not None and not 0 < number < math.inf:
                raise InputError(f"The camera's {name} is {number}. Give a number above 0.")
        self._producer = None if producer is None else Path(producer).expanduser()
        self._serial = None if serial is None else str(serial)
        self._profile_name = profile
        self._window = None if window is None else settings.checked_window(window)
        self._frame_rate = frame_rate
        self._exposure = exposure
        self._line = line
        self._arming_time = arming_time
        self._nodes = {
            name: settings.checked_value(name, value) for name, value in (nodes or {}).items()
        }
        self._link = Link()
        self._stream: Stream | None = None
        self._connected = False

    def connect(self, timing: Timing) -> None:
        self.close()
        self._timing = timing = Timing(timing)
        link = self._link
        link.open(self._producer, self._serial)
        self.identity = f"{link.vendor} {link.model}, serial {link.serial}"
        self._profile = self._choose_profile(link)
        self._stream = stream = Stream(link, self._profile)
        self._faults: list[DeviceError] = []
        self._settings: dict[str, Value] = {"profile": self._profile.name}

        self._set_image(link.nodes, self._profile)
        self._set_pace(link.nodes, self._profile)
        if not self._faults:
            with self._noting_faults():
                self._survey(stream, link.nodes, self._profile)
        with self._noting_faults():
            stream.stop()
        self._wire()
        if not self._faults and timing.triggers_camera:
            _check_waiting(stream.untriggered())
        self._raise_faults()
        self.info = self._describe(stream, link.nodes, self._profile)
        self._connected = True

    def _raise_faults(self) -> None:
        if self._faults:
            self._link.ping()  # a camera that went away is one fault, not one for each setting
            kinds = {type(fault) for fault in self._faults}
            kind = kinds.pop() if len(kinds) == 1 else DeviceError
            raise kind("\n".join(dict.fromkeys(str(fault) for fault in self._faults)))

    def _choose_profile(self, link: Link) -> Profile:
        # FLIR's science cameras all call themselves "Xsc Series", and have the product in a node.
        model = f"{link.model} {link.nodes.get('CameraModel') or ''}"
        name = self._profile_name
        profile = PROFILES[name] if name else recognise(link.vendor, model)
        preset = None
        if node := profile.preset_node:
            preset = self._nodes.get(node, link.nodes.get(node))
        return fitted(profile, model, preset)

    def _wire(self) -> None:
        nodes = self._link.nodes
        self._unwired = nodes.mark
        with self._noting_faults():
            self._settings |= wiring.wire(nodes, self._profile, self._timing, self._line)
        self._set_user_nodes(wiring_nodes=True)

    @contextmanager
    def running_free(self, timing: Timing) -> Iterator[None]:
        """Undoes only the wiring, which keeps the correction and all that the trials showed."""
        assert self._stream is not None
        if failed := self._link.nodes.restore(self._unwired):
            raise SettingRefused(f"The camera did not go back to {', '.join(failed)}. Restart it.")
        self._timing = Timing.PATCH
        try:
            yield
        finally:
            self._timing, self._connected = timing, False  # until it is wired again
            self._stream.find_last_id()
            self._wire()
            self._raise_faults()
            self._connected = True

    def start(self) -> None:
        if not self._connected or self._stream is None:
            raise DeviceError("The camera is not connected. Call connect() first.")
        self.incomplete_frames = 0
        self._previous: Image | None = None
        self._stream.start()
        self._started, self._was_busy = time.monotonic(), False

    def takes_triggers(self) -> bool:
        assert self._stream is not None
        profile, lag = self._profile, self._stream.start_lag - 2 * self._stream.period
        if profile.busy_node and self._link.nodes.get(profile.busy_node) not in (None, 0, "False"):
            self._was_busy = True
            return False
        wait = self._arming_time
        if wait is None:  # the node may not be set yet just after a start, so it must be seen
            wait = (
                0.0 if self._was_busy else max(profile.arming_time, 1.2 * lag * (lag > SLOW_START))
            )
        return time.monotonic() - self._started >= wait

    def read(self, timeout: float) -> Frame | None:
        stream = self._stream
        if stream is None or not self._connected:
            time.sleep(max(timeout, 0))
            return None
        arrival = stream.next(timeout)
        self.incomplete_frames = self._link.incomplete
        if arrival is None:
            return None
        if not arrival.certain and self._timing is not Timing.PATCH:
            raise DeviceError(
                "The camera's first frames may have been lost, and with them the phase of the "
                "light. Measure again; if it recurs, check the network or use patch timing."
            )
        if stream.scale != self._scale:
            raise DeviceError(
                "The camera changed the scale of its counts. Fix its calibration and filter."
            )
        x, y, width, height = self._crop
        pixels = np.ascontiguousarray(arrival.image.pixels[y : y + height, x : x + width])
        return Frame(pixels, self._time(arrival), arrival.number)

    def confirm(self) -> None:
        self._link.ping()

    def stop(self) -> None:
        if self._stream is not None:
            # A camera that is gone has stopped; `read` and `start` report it.
            with suppress(DeviceError):
                self._stream.stop()

    def close(self) -> None:
        self._connected = False
        try:
            self.stop()
            if self._stream is not None:
                self._restore()
        finally:
            self._stream = None
            self._link.close()

    def _restore(self) -> None:
        try:
            self._link.ping()
            failed = ", ".join(self._link.nodes.restore())
        except DeviceError:
            failed = "it no longer answers"
        if failed:
            log.warning(
                "The camera's settings were not all restored (%s). Check them before other use.",
                failed,
            )

    @contextmanager
    def _noting_faults(self) -> Iterator[None]:
        try:
            yield
        except DeviceError as fault:
            self._faults.append(fault)

    def _set_image(self, nodes: Nodes, profile: Profile) -> None:
        with self._noting_faults():
            # A window or an exposure can move these, so they are the last to be put back.
            for name in (*profile.rate_nodes, *profile.exposure_nodes):
                nodes.remember(name)
            wiring.run_free(nodes, profile)
        for setting in (*settings.STEADY, *profile.settings):
            with self._noting_faults():
                if setting.node not in self._nodes:
                    nodes.apply(setting)
        with self._noting_faults():
            shutter = profile.shutter_off
            expected = shutter and (profile.name != "generic" or nodes.has(shutter.node))
            if shutter and expected and not nodes.apply(shutter):
                log.warning(
                    "The camera's %s could not be set. If it has a shutter, turn automatic "
                    "correction off through `nodes`.",
                    shutter.node,
                )
        self._set_user_nodes(wiring_nodes=False)
        with self._noting_faults():
            window, self._crop = settings.set_window(nodes, profile, self._window)
            self._settings["window"] = ",".join(map(str, window))

    def _set_user_nodes(self, wiring_nodes: bool) -> None:
        for name, value in self._nodes.items():
            if name.startswith(_WIRING_NODES) == wiring_nodes:
                with self._noting_faults():
                    settings.set_user_node(self._link.nodes, self._profile, name, value)
                    self._settings[name] = self._link.nodes.get(name)

    def _set_pace(self, nodes: Nodes, profile: Profile) -> None:
        self._wanted_rate = rate = self._frame_rate
        if self._timing is Timing.CLOCK and profile.clock_rate:
            self._wanted_rate = profile.clock_rate
            if rate and not math.isclose(rate, profile.clock_rate, rel_tol=RATE_TOLERANCE):
                fault = f"The camera takes an external clock at {profile.clock_rate:.4g} Hz only."
                self._faults.append(SettingRefused(f"{fault} Take `frame_rate` out."))
        steps = [(settings.set_exposure, self._exposure), (settings.set_rate, self._wanted_rate)]
        with self._noting_faults():
            # Each limits the other: a longer exposure needs the lower rate first.
            if self._exposure and self._exposure > settings.get_exposure(nodes, profile):
                steps.reverse()
        for step, value in steps:
            if value:
                with self._noting_faults():
                    step(nodes, profile, value)

    def _survey(self, stream: Stream, nodes: Nodes, profile: Profile) -> None:
        """Run one correction, then find the real frame rate and how frames are counted."""
        claimed = settings.get_rate(nodes, profile)
        stream.period = 1 / claimed if claimed else 0.0
        corrects = profile.correction is not None and nodes.has(profile.correction)
        if profile.correction and corrects:
            nodes.execute(profile.correction)
        arrivals = stream.survey(8 if claimed else 32, 1.0, corrects)
        self._origin, self._scale = arrivals[0].image, stream.scale
        if profile.period_node and claimed and received_rate(arrivals) < claimed / 2:
            claimed = None  # the node is only a least time, and the sensor needs longer
        rate, self.has_timestamps = find_rate(stream, arrivals, claimed, self._timing)
        self._rate = rate
        stream.period = 1 / rate
        if self._timing is not Timing.PATCH and not stream.numbering.known:
            raise DeviceError(
                "The camera's frame ids do not show which frame of an acquisition is the first, "
                f"as {self._timing} timing needs. Use another producer, or patch timing."
            )
        wanted = self._wanted_rate
        if wanted and not math.isclose(rate, wanted, rel_tol=RATE_TOLERANCE):
            raise SettingRefused(
                f"The camera runs at {rate:.4g} Hz, not at {wanted:.4g} Hz. Change `frame_rate`, "
                "or choose a smaller window or a shorter exposure."
            )
        if claimed and rate != claimed:
            log.warning("The camera claims %.4g Hz, but runs at %.4g Hz.", claimed, rate)

    def _describe(self, stream: Stream, nodes: Nodes, profile: Profile) -> CameraInfo:
        for name in (*(setting.node for setting in profile.settings), *profile.recorded):
            if (value := nodes.get(name)) is not None:
                self._settings[name] = value
        for name, neutral in settings.NEUTRAL.items():
            if (value := nodes.get(name)) not in (None, neutral):
                self._settings[name] = value
        kelvin = stream.scale if self._settings.get("CalibrationMode") == "RT" else None
        for state, scale in profile.kelvin:
            if state.items() <= self._settings.items():
                kelvin = scale, 0.0
        bits = PIXEL_BITS[nodes.get("PixelFormat")]
        return CameraInfo(
            shape=(self._crop[3], self._crop[2]),
            frame_rate=self._rate,
            exposure=settings.get_exposure(nodes, profile),
            saturation=2.0 ** (bits if kelvin else min(bits, profile.raw_bits)) - 1,
            kelvin=kelvin,
            settings=self._settings,
        )

    def _time(self, arrival: Arrival) -> float:
        if not self.has_timestamps:
            return arrival.number / self._rate
        previous, self._previous = self._previous, arrival.image
        if previous is not None and seconds_between(previous, arrival.image) < 0:
            raise DeviceError(
                "The camera's clock jumped back. Turn off its time synchronisation (NTP, PTP)."
            )
        return seconds_between(self._origin, arrival.image)


def _check_waiting(arrivals: list[Arrival]) -> None:
    if any(np.array_equal(a.image.pixels, b.image.pixels) for a, b in pairwise(arrivals)):
        raise DeviceError(
            "The camera repeats its last image while it waits for a trigger, so its first frame "
            "does not mark the light. Use patch timing."
        )
    if arrivals:
        log.warning(
            "The camera sent frames while it should wait for a trigger. Check that the "
            "generator's sync output is quiet between bursts."
        )

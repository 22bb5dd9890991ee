"""The bench as one of the USB cameras shows it: layout, telemetry, shutter and filter."""

import random
import threading
import time
from contextlib import ExitStack
from dataclasses import dataclass, replace
from math import ceil
from pathlib import Path
from typing import Any, Self
from unittest.mock import patch

import numpy as np

from simulators.bench import Bench
from simulators.presets import PRESETS, Preset
from simulators.usb.channels import BosonPort, InfirayBus, LeptonUnits
from simulators.usb.v4l2 import VideoDevice

_FILTER = 0.5  # share of the last image that the temporal filter keeps
_DARK_SPEED = 5.0  # times the real pace, with an unpaced bench whose light is off


@dataclass(frozen=True)
class Kind:
    shape: tuple[int, int]  # (y, x) of the image
    pixel_format: bytes
    extra_rows: int  # of telemetry, or of the picture for display
    preset: Preset


def _preset(**figures: Any) -> Preset:
    """The camera's own shutter, filter and losses stand in for the bench's."""
    return replace(PRESETS["usb"], shutter_interval=0.0, lost_frames=0.0, **figures)


KINDS = {
    "infiray": Kind(
        (192, 256),
        b"YUYV",
        192,
        _preset(frame_rate=25.0, kelvin_per_count=1 / 64, detector_time_constant=0.010),
    ),
    "boson": Kind(
        (256, 320),
        b"Y16 ",
        2,
        _preset(
            frame_rate=30.0, kelvin_per_count=0.013, detector_time_constant=0.008, row_readout=0.016
        ),
    ),
    "lepton": Kind((120, 160), b"Y16 ", 2, _preset(frame_rate=8.77)),
}


class StandInCamera:
    """A video device at `path`. `bench` must have the shape of `KINDS[model]`.

    While its `settings` leave the shutter automatic, that closes for the last `shutter[1]` seconds
    of every `shutter[0]`, and then every pixel has a new offset. Without `commands` nothing can
    change the settings. Each image is sent `copies` times, and the share `lost` of them never.
    Unless the bench is paced, time passes as fast as the driver reads while the light is on.
    """

    def __init__(
        self,
        bench: Bench,
        model: str,
        path: Path,
        *,
        commands: bool = True,
        telemetry: bool = True,
        shutter: tuple[float, float] = (7.0, 1.0),
        copies: int = 1,
        lost: float = 0.0,
    ) -> None:
        self.bench, self.model, self.path = bench, model, path
        self.settings = {"shutter": 1, "filter": 1, "gain": 1 if model == "infiray" else 2}
        self.lock = threading.Lock()  # held while an image is exposed
        self._shutter, self._copies, self._lost = shutter, copies, lost
        self._random, self._offsets = random.Random(0), np.random.default_rng(0)
        self._offset: Any = 0.0
        self._filtered: Any = None
        self._image: Any = np.empty(0)
        self._taken, self._closed = 0.0, False
        self._tick, self._due = 0, time.monotonic()
        bench.warm_up()

        kind = KINDS[model]
        height, width = kind.shape
        sizes = [(width, height), *[(width, height + kind.extra_rows)] * telemetry]
        with ExitStack() as exits:
            self.channel = self._open_channel(exits) if commands else None
            units = self.channel if isinstance(self.channel, LeptonUnits) else None
            self.device = VideoDevice(path, kind.pixel_format, sizes, self._film, units)
            exits.callback(self.device.close)
            if model == "infiray":  # the real bus is never searched
                bus = self.channel
                exits.enter_context(
                    patch("acquisition.generators.usb_support.load_libusb", lambda: bus)
                )
            self._exits = exits.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._exits.close()

    @property
    def table(self) -> dict[str, str]:
        """The `[camera]` table of a rig file for it."""
        table = {"model": self.model, "device": str(self.path)}
        if self.model == "boson":
            table["port"] = self.channel.name if self.channel else f"{self.path}.no-port"
        return table

    def _open_channel(self, exits: ExitStack) -> Any:
        if self.model == "boson":
            port = BosonPort(self.settings)
            exits.callback(port.close)
            return port
        return (InfirayBus if self.model == "infiray" else LeptonUnits)(self.settings)

    def _film(self, width: int, height: int) -> tuple[bytes, float]:
        bench = self.bench
        rate = bench.preset.frame_rate * self._copies
        self._tick = max(self._tick + 1, ceil(bench.now * rate) - 4 * self._copies)
        while self._tick % self._copies == 0 and self._random.random() < self._lost:
            self._tick += self._copies
        when = self._tick / rate
        if bench.paced:
            time.sleep(max(0.0, when + bench.preset.row_readout - bench.now))
        else:
            self._due = max(self._due + (not bench.lit) / rate / _DARK_SPEED, time.monotonic())
            time.sleep(max(0.0, self._due - time.monotonic()))
        if self._tick % self._copies == 0 or not self._image.size:
            self._expose(when)
        return self._framed(height).tobytes(), 9000.0 + when

    def _expose(self, when: float) -> None:
        interval, duration = self._shutter
        closed = self.settings["shutter"] == 1 and when % interval > interval - duration
        with self.lock:
            counts = self.bench.expose(when).astype(np.float32)
        if closed and self._image.size:
            self._closed = True
            return
        if self._closed:
            kelvins = self._offsets.normal(self._offsets.normal(0, 0.2), 0.1, counts.shape)
            self._offset = (kelvins / self.bench.preset.kelvin_per_count).astype(np.float32)
        counts += self._offset * ~self.bench.dead_pixels
        if self.settings["filter"] and self._filtered is not None:
            counts += _FILTER * (self._filtered - counts)
        self._filtered, self._taken, self._closed = counts, when, False
        self._image = counts.round().clip(0, 65535).astype("<u2")

    def _framed(self, height: int) -> np.ndarray:
        image = self._image
        extra = np.zeros((height - len(image), image.shape[1]), "<u2")
        milliseconds = round(1000 * self.bench.camera_time(self._taken)) % 2**32
        if self.model == "infiray":  # grey YUYV with automatic contrast
            low, high = np.percentile(image[::8, ::8], [1, 99])
            picture = 0x8000 + np.clip((image - low) * (255 / (high - low + 1)), 0, 255).astype(
                "<u2"
            )
            return np.vstack([picture, image & 0xFFFC])[:height]
        if len(extra) and self.model == "boson":
            extra[0, 140:142] = divmod(milliseconds, 65536)
            return np.vstack([extra, image])
        if len(extra):
            extra[0, 1:3] = divmod(milliseconds, 65536)[::-1]
        return np.vstack([image, extra])

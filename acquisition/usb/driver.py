"""One driver for all the USB cameras in the table of models."""

import logging
import time
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from _coatwave_errors import InputError
from acquisition.burst import BLIND_SECONDS, same_image
from acquisition.claims import claim
from acquisition.devices import Camera, CameraInfo, Frame, Timing
from acquisition.errors import DeviceError, DeviceLost, SettingRefused
from acquisition.usb.clock import Clock, Numbering, best_clock
from acquisition.usb.commands import FILTER, SHUTTER, CommandFailed, Held, Whereabouts, attempt
from acquisition.usb.finding import canonical, the_only
from acquisition.usb.models import MODELS
from acquisition.usb.video import Raw, Video

log = logging.getLogger("coatwave")

_TRIAL_IMAGES = 20  # that show the clock and the rate
_RATE_TOLERANCE = 0.05
_POSSIBLE_KELVINS = (200.0, 900.0)  # of a scene's median


class UsbCamera(Camera):
    """`device` is an index or, on Linux, a path; there it can be left out if only one camera fits.

    `port` is a Boson's serial port. `frame_rate` is only checked, since these cameras have one.
    """

    def __init__(
        self,
        model: str,
        device: int | str | None = None,
        *,
        port: str | None = None,
        window: tuple[int, int, int, int] | None = None,
        frame_rate: float | None = None,
    ) -> None:
        if model not in MODELS:
            raise InputError(f"there is no camera model {model!r}. Choose {', '.join(MODELS)}.")
        self._key, self._model, self._device, self._port = model, MODELS[model], device, port
        self._window, self._stated_rate = window, frame_rate
        self.identity, self.usual_loss = self._model.name, self._model.usual_loss
        self._exits = ExitStack()
        self._video: Video | None = None
        self._held: Held | None = None
        self._warned = False

    def connect(self, timing: Timing) -> None:
        self.close()
        model = self._model
        if Timing(timing) is not Timing.PATCH:
            raise SettingRefused(
                f'{model.name}: cannot be triggered, so "{timing}" timing does not work. '
                'Use mode = "patch" under [timing].'
            )
        device = the_only(model.name, model.usb_ids) if self._device is None else self._device
        self._exits.enter_context(claim(f"video {canonical(device)}", f"The camera {device}"))
        self._video = video = Video(model, canonical(device))
        self._exits.callback(video.close)
        held = self._hold(Whereabouts(device, model.usb_ids, self._port))
        serial = held and attempt(held.commands.serial_number)
        self.identity = f"{model.name}, serial {serial}" if serial else model.name
        self._clock = self._try_clock(video)
        self.time_source = self._clock.source
        self.info = self._read_info(held)

    def _hold(self, whereabouts: Whereabouts) -> Held | None:
        """Hold the shutter and switch the filter off. Without that the camera still works."""
        try:
            self._held = held = Held(self._model.commands(whereabouts))
        except CommandFailed as error:
            self._warn(dict.fromkeys((SHUTTER, FILTER), str(error)))
            return None
        self._exits.callback(self._restore, held)
        held.apply()
        self._warn(held.faults)
        return held

    def _warn(self, faults: dict[str, str]) -> None:
        if faults and not self._warned:
            self._warned = True
            log.warning(
                "%s: could not set its %s: %s. It still measures, but a shutter costs frames, and "
                "a filter that reacts to the scene can shift the phase.",
                self._model.name,
                " and ".join(faults),
                next(iter(faults.values())),
            )

    def _restore(self, held: Held) -> None:
        if failed := held.restore():
            log.warning(
                "%s: could not put back its %s. Unplug the camera, which resets it.",
                self.identity,
                " and ".join(failed),
            )

    def _try_clock(self, video: Video) -> Clock:
        """Film for a moment. The shutter may close meanwhile, since the stream has just begun."""
        model, fresh = self._model, list[Raw]()
        layouts = [one for one in model.layouts if (one.height, one.width) == video.shape]
        image = slice(layouts[0].top, min(one.top + one.rows for one in layouts))
        deadline = time.monotonic() + 2 * BLIND_SECONDS
        video.start()
        while len(fresh) < _TRIAL_IMAGES:
            raw = video.get(deadline - time.monotonic())
            if raw is None or time.monotonic() > deadline:
                raise DeviceLost(
                    f"{self.identity}: sent only {len(fresh)} new images in "
                    f"{2 * BLIND_SECONDS:g} s. Plug it in again, without a hub."
                )
            if not fresh or not same_image(fresh[-1].words[image], raw.words[image]):
                fresh.append(raw)
        video.stop()
        self._require_raw(fresh[-1].words[image])
        if (clock := best_clock(model, layouts, fresh)) is None:
            raise DeviceError(
                f"{self.identity}: its frames come at no steady rate. Plug it in without a hub, "
                "and close other programs."
            )
        return clock

    def _require_raw(self, image: np.ndarray) -> None:
        scale, (coldest, hottest) = self._model.kelvin_per_count, _POSSIBLE_KELVINS
        is_grey_yuyv = bool((image >> 8 == 128).all() and np.ptp(image) > 200)
        is_picture = image.max() < 256 or is_grey_yuyv
        if is_picture or (scale and not coldest < np.median(image) * scale < hottest):
            raise SettingRefused(
                f"{self.identity}: sends a picture for display instead of raw values. Plug it in "
                "again to reset it, and check `model` under [camera]."
            )

    def _read_info(self, held: Held | None) -> CameraInfo:
        clock, values = self._clock, held.values if held else {}
        shape = (clock.layout.rows, clock.layout.width)
        x, y, width, height = self._window or (0, 0, shape[1], shape[0])
        if x + width > shape[1] or y + height > shape[0]:
            raise SettingRefused(
                f"{self.identity}: the window {[x, y, width, height]} is not within its "
                f"{shape[1]} × {shape[0]} pixels."
            )
        self._cut = np.s_[y : y + height, x : x + width]
        if self._stated_rate and abs(clock.frame_rate / self._stated_rate - 1) > _RATE_TOLERANCE:
            raise SettingRefused(
                f"{self.identity}: runs at {clock.frame_rate:g} frames/s, and cannot be set to "
                f"{self._stated_rate:g}. Correct or remove frame_rate under [camera]."
            )
        scale = self._model.kelvin_per_count or (held and held.commands.kelvin_per_count(values))
        # The shutter changes no phase, so a reference holds with it and without it.
        settings = {FILTER: "unknown"} | {k: x for k, x in values.items() if k != SHUTTER}
        return CameraInfo(
            shape=(height, width),
            frame_rate=clock.frame_rate,
            kelvin=(scale, 0.0) if scale else None,
            settings={"model": self._key, "window": str([x, y, width, height]), **settings},
        )

    def _connected(self) -> Video:
        if self._video is None:
            raise DeviceError(f"{self.identity}: is not connected. Connect it first.")
        return self._video

    def start(self) -> None:
        self.confirm()
        if self._held is not None and SHUTTER not in self._held.faults:
            attempt(self._held.commands.between_bursts)
        self._numbering = Numbering(self._clock)
        self._connected().start()

    def read(self, timeout: float) -> Frame | None:
        deadline = time.monotonic() + timeout
        while (raw := self._connected().get(deadline - time.monotonic())) is not None:
            if (frame := self._numbering.frame(raw)) is not None:
                return replace(frame, pixels=frame.pixels[self._cut].copy())
        return None

    def confirm(self) -> None:
        self._connected().confirm()

    def stop(self) -> None:
        if self._video is not None:
            self._video.stop()

    def close(self) -> None:
        """The settings go back first, since an InfiRay takes commands only while it streams."""
        self.stop()
        self._video = self._held = None
        self._exits.close()

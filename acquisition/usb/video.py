"""A camera's raw video through OpenCV, read on a thread that does nothing else."""

import os
import queue
import sys
import threading
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from acquisition.errors import DeviceError, DeviceLost, SettingRefused
from acquisition.usb.finding import choices, why_not_open
from acquisition.usb.models import Model

_WAITING_FRAMES = 64  # beyond these the camera's own buffers overflow, which the times then show
_POLL = 0.1  # s
_LONGEST_READ = 15.0  # s; OpenCV gives up on a silent camera after 10


@dataclass(frozen=True)
class Raw:
    """A whole frame, with the rows that are no part of the image."""

    words: np.ndarray  # (y, x) uint16
    stamp: float  # s, when the operating system got it; not every system tells
    arrival: float  # s, when this program got it


class Video:
    """Making one opens the device in a layout of the model, and checks the first frame."""

    def __init__(self, model: Model, device: int | str) -> None:
        # Otherwise Media Foundation may take half a minute to open a camera.
        os.environ.setdefault("OPENCV_VIDEOIO_MSMF_ENABLE_HW_TRANSFORMS", "0")
        import cv2  # slow to import

        cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)  # we give the reasons
        if sys.platform not in ("linux", "win32"):
            raise DeviceError(f"{model.name}: OpenCV gives raw frames only on Linux and Windows.")
        self._cv2, self._model, self._device = cv2, model, device
        backend = "CAP_V4L2" if sys.platform == "linux" else model.windows_backend
        self._capture = cv2.VideoCapture(device, getattr(cv2, backend))
        try:
            self.shape = self._choose_layout()
            if self._next() is None:
                self._capture.release()
                raise why_not_open(model.name, device)
        except BaseException:
            self._capture.release()
            raise
        self._waiting: queue.Queue[Raw] | None = None  # None while nobody wants the frames
        self._failure: DeviceError | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._drain, name="usb camera", daemon=True)
        self._thread.start()

    def _choose_layout(self) -> tuple[int, int]:
        """A device takes any size without complaint, and then uses the nearest that it has."""
        cv2, capture, model = self._cv2, self._capture, self._model
        sizes = list(dict.fromkeys((layout.width, layout.height) for layout in model.layouts))
        for width, height in sizes:
            if not capture.isOpened():
                raise why_not_open(model.name, self._device)
            capture.set(cv2.CAP_PROP_FRAME_WIDTH, width)
            capture.set(cv2.CAP_PROP_FRAME_HEIGHT, height)
            capture.set(cv2.CAP_PROP_FOURCC, cv2.VideoWriter.fourcc(*model.pixel_format))
            capture.set(cv2.CAP_PROP_CONVERT_RGB, 0)
            got = [
                round(capture.get(x)) for x in (cv2.CAP_PROP_FRAME_WIDTH, cv2.CAP_PROP_FRAME_HEIGHT)
            ]
            if got == [width, height]:
                return height, width
        known = " or ".join(f"{width} × {height}" for width, height in sizes)
        raise SettingRefused(
            f"{model.name}: device {self._device} offers {got[0]} × {got[1]} pixels, and this "
            f"model has {known}. It is another camera, or a version whose layout is not known. "
            f"{choices()}"
        )

    def _next(self) -> Raw | None:
        try:
            done, image = self._capture.read()
        except self._cv2.error:
            return None
        arrival = time.perf_counter()  # on Windows, `monotonic` may step by 16 ms
        if not done:
            return None
        # Windows gives only the time of arrival, and that coarsely.
        stamp = self._capture.get(self._cv2.CAP_PROP_POS_MSEC) if sys.platform == "linux" else 0.0
        return Raw(self._words(image), stamp / 1000, arrival)

    def _words(self, image: Any) -> np.ndarray:
        """Anything else has been converted for display, with automatic contrast."""
        if self._model.pixel_format == "YUYV":
            as_bytes = ((*self.shape, 2), (1, 2 * self.shape[0] * self.shape[1]))
            if image.dtype == np.uint8 and image.shape in as_bytes:
                return np.ascontiguousarray(image).view("<u2").reshape(self.shape)
        elif image.dtype == np.uint16 and image.shape == self.shape:
            return np.asarray(image)
        raise SettingRefused(
            f"{self._model.name}: device {self._device} sends {image.dtype} of the shape "
            f"{image.shape}, which is a picture for display and no raw frame. {choices()}"
        )

    def _drain(self) -> None:
        """The stream runs from connect to close, since each new start makes the shutter close."""
        try:
            while not self._closing.is_set():
                wanted = self._waiting  # as it was before the frame was exposed
                if (raw := self._next()) is None:
                    raise DeviceLost(f"{self._model.name}: has stopped sending. Check its cable.")
                while wanted is not None and wanted is self._waiting:
                    try:
                        wanted.put(raw, timeout=_POLL)
                        break
                    except queue.Full:
                        continue
        except DeviceError as failure:
            self._failure = failure
        finally:
            self._capture.release()

    def start(self) -> None:
        self._waiting = queue.Queue(_WAITING_FRAMES)

    def stop(self) -> None:
        self._waiting = None

    def confirm(self) -> None:
        if self._failure is not None:
            raise self._failure

    def get(self, timeout: float) -> Raw | None:
        """The next frame since `start`, or None after so many seconds."""
        deadline = time.monotonic() + timeout
        while (waiting := self._waiting) is not None:
            self.confirm()
            try:
                return waiting.get(timeout=min(max(deadline - time.monotonic(), 0), _POLL))
            except queue.Empty:
                if time.monotonic() >= deadline:
                    break
        return None

    def close(self) -> None:
        self._closing.set()
        self.stop()
        self._thread.join(_LONGEST_READ)

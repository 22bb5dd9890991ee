"""The connection to one camera through harvesters, with that library's traps kept inside."""

import logging
import os
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from acquisition.cameras.nodes import Nodes, reason, translated
from acquisition.cameras.profiles import PIXEL_BITS, SPARE_ROWS
from acquisition.claims import claim
from acquisition.errors import DeviceError, DeviceLost

SEARCH_PATH = "GENICAM_GENTL64_PATH"
BUFFER_MEMORY = 512 * 2**20  # bytes
RECONNECT = "Check its cable and power, then connect again."

# A producer serves one Harvester in a process: a second one would see no cameras.
_in_use: set[Path] = set()

# harvesters would print tracebacks for faults that are reported here with their remedy.
_quiet = logging.getLogger("coatwave.harvesters")
_quiet.addHandler(logging.NullHandler())
_quiet.propagate = False


@dataclass(frozen=True)
class Image:
    """A complete buffer, copied out, with its header rows still on."""

    pixels: np.ndarray
    frame_id: int
    stamp: tuple[int, int]  # the camera's clock: (ticks, ticks per second); 0 ticks without one


def find_producers(producer: Path | None) -> list[Path]:
    if producer is not None:
        if not producer.is_file():
            raise DeviceError(
                f"The camera's producer {producer} is no file. "
                "Set `producer` to the .cti file that came with the vendor's software."
            )
        return [producer.resolve()]
    folders = [Path(part) for part in os.environ.get(SEARCH_PATH, "").split(os.pathsep) if part]
    found = sorted({path.resolve() for folder in folders for path in folder.glob("*.cti")})
    if not found:
        raise DeviceError(
            f"No camera producer (.cti) was found through {SEARCH_PATH}. "
            "Install the vendor's GenTL producer, or set `producer` to its path."
        )
    return found


class Link:
    """One call at a time: the caller holds a lock."""

    nodes: Nodes
    vendor: str
    model: str
    serial: str

    def __init__(self) -> None:
        self.incomplete = 0  # buffers since `start`
        self._producers: list[Path] = []
        self._harvester: Any = None
        self._acquirer: Any = None
        self._claim = ExitStack()

    def open(self, producer: Path | None, serial: str | None) -> None:
        paths = find_producers(producer)
        if busy := _in_use.intersection(paths):
            raise DeviceError(
                f"The producer {min(busy)} is in use by another camera of this program. "
                "Close that camera first."
            )
        remedy = "Install harvesters and genicam for this Python."
        # The import changes the warnings filter of the whole process.
        with translated(DeviceError, "harvesters did not load", remedy), warnings.catch_warnings():
            from harvesters import core
        self._producers = paths
        _in_use.update(paths)
        key = core.ParameterKey
        self._harvester = core.Harvester(config=core.ParameterSet({key.LOGGER: _quiet}))
        device = self._choose(self._list_cameras(), serial)
        self.vendor, self.model, self.serial = _describe(device)
        # Simulated cameras share serial numbers, so the producer counts too. Between producers
        # it is the camera that admits only one program.
        producer_path = Path(device.parent.parent.parent.path_name).resolve()
        name = f"camera {producer_path} {_label(device)}"
        self._claim.enter_context(claim(name, f"The camera {_label(device)}"))

        link = self

        class CountIncomplete(core.Callback):
            def emit(self, context: object = None) -> None:
                link.incomplete += 1

        remedy = "Close other programs that use it, and check that the producer suits it."
        with translated(DeviceError, f"The camera {_label(device)} did not open", remedy):
            config = core.ParameterSet({key.ENABLE_AUTO_CHUNK_DATA_UPDATE: False})
            # On the main thread, create() installs a SIGINT handler that swallows Ctrl-C.
            with ThreadPoolExecutor(1) as pool:
                acquirer = pool.submit(self._harvester.create, device, config=config).result()
            self._acquirer = acquirer
            acquirer.add_callback(acquirer.Events.INCOMPLETE_BUFFER, CountIncomplete())
            self.nodes = Nodes(acquirer.remote_device.node_map)
            self._tick_rate = self.nodes.get("GevTimestampTickFrequency") or _ask(
                acquirer.device.module, "timestamp_frequency"
            )

    def start(self, buffers: int) -> None:
        """Start with this many buffers, as far as they fit in `BUFFER_MEMORY`."""
        from harvesters.util.pfnc import Dictionary

        self.incomplete = 0
        self.ping()
        with translated(DeviceLost, "The camera did not start", RECONNECT):
            self._shape = self.nodes.get("Height"), self.nodes.get("Width")
            name = self.nodes.get("PixelFormat")
            self._format = Dictionary.get_proxy(symbolic=name)
            packed = name.endswith(("p", "Packed"))
            self._bits = PIXEL_BITS[name] if packed or name == "Mono8" else 16
            # With chunk data, a payload can be many times the size of its image.
            stream = self._acquirer.data_streams[0].module
            size = _ask(stream, "payload_size") or self.nodes.get("PayloadSize")
            fitting = min(buffers, BUFFER_MEMORY // size)
            self._acquirer.num_buffers = max(fitting, 3, self._acquirer.min_num_buffers)
            self._acquirer.start()

    def fetch(self) -> Image | None:
        """The next complete image. Waits about a millisecond, during which it holds the GIL."""
        with translated(DeviceLost, "The camera's stream broke off", RECONNECT):
            buffer = self._acquirer.try_fetch(timeout=0.0005, is_raw=True)
            if buffer is None:
                return None
            try:
                return Image(self._pixels(buffer), _ask(buffer, "frame_id"), self._stamp(buffer))
            finally:
                buffer.parent.queue_buffer(buffer)

    def ping(self) -> None:
        """A silent camera may be waiting for its trigger, or be gone."""
        try:
            self.nodes.get("Width")
        except DeviceError as error:
            raise DeviceLost(f"The camera no longer answers. {RECONNECT}") from error

    def stop(self) -> None:
        with translated(DeviceLost, "The camera did not stop", RECONNECT):
            self._acquirer.stop()

    def close(self) -> None:
        # A camera that is gone fails at any step, and the later steps must still run.
        if self._acquirer is not None:
            with suppress(Exception):
                self._acquirer.destroy()
        if self._harvester is not None:
            with suppress(Exception):
                self._harvester.reset()
        self._acquirer = self._harvester = None
        _in_use.difference_update(self._producers)
        self._producers = []
        self._claim.close()

    def _list_cameras(self) -> list[Any]:
        faults = []
        for path in self._producers:
            try:
                self._harvester.add_file(str(path), check_existence=True, check_validity=True)
            except OSError as error:
                faults.append(
                    f"The producer {path} did not load ({reason(error)}). "
                    "Use the vendor's 64-bit .cti for this system."
                )
        with translated(DeviceError, "The search for cameras failed", "Name one `producer`."):
            self._harvester.update()
        if cameras := list(self._harvester.device_info_list):
            return cameras
        if self._harvester.files:
            faults.append(
                f"No camera was found through {', '.join(self._harvester.files)}. "
                "Check its cable and power, and that the vendor's viewer sees it."
            )
        raise DeviceError("\n".join(faults))

    @staticmethod
    def _choose(cameras: list[Any], serial: str | None) -> Any:
        fitting = [camera for camera in cameras if serial in (None, _describe(camera)[2])]
        labels = sorted({_label(camera) for camera in cameras})
        # One camera may be listed by several producers.
        if len({_label(camera) for camera in fitting}) == 1:
            return fitting[0]
        fault = "Several cameras were found" if fitting else f"No camera has the serial {serial}"
        raise DeviceError(f"{fault}. Set `serial` to that of one of: {'; '.join(labels)}.")

    def _pixels(self, buffer: Any) -> np.ndarray:
        height, width = self._shape
        sent = _ask(buffer, "height") or height, _ask(buffer, "width") or width
        # An A325 claims six rows more than it sends.
        if sent[1] != width or not 0 <= sent[0] - height <= SPARE_ROWS:
            raise DeviceError(
                f"The camera sent {sent[1]}×{sent[0]} pixels but is set to {width}×{height}. "
                "Reset it to its defaults in the vendor's software."
            )
        data = np.frombuffer(buffer.raw_buffer, np.uint8, offset=_ask(buffer, "image_offset"))
        row = width * self._bits // 8
        if padding := _ask(buffer, "padding_x"):
            data = data[: height * (row + padding)].reshape(height, -1)[:, :row]
        else:
            data = data[: height * width * self._bits // 8]
        # flatten() copies, as it must: queueing the buffer wipes it.
        return np.asarray(self._format.expand(data.flatten())).reshape(height, width)

    def _stamp(self, buffer: Any) -> tuple[int, int]:
        # Ticks come first: some producers pass them off as nanoseconds.
        if self._tick_rate and (ticks := _ask(buffer, "timestamp")):
            return ticks, self._tick_rate
        return _ask(buffer, "timestamp_ns"), 10**9


def _ask(module: Any, name: str) -> int:
    """A number that a producer is free not to know; 0 then."""
    from genicam.gentl import GenericException

    try:
        return int(getattr(module, name))
    except GenericException:
        return 0


def _describe(device: Any) -> tuple[str, str, str]:
    known = device.property_dict
    serial = known["serial_number"] or known["id_"]
    return known["vendor"] or "", known["model"] or "", str(serial)


def _label(device: Any) -> str:
    return "{} {} (serial {})".format(*_describe(device))

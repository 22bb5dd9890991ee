"""The camera behind the producer. Its driver may be in this process or in another."""

import shutil
import subprocess
import tempfile
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from time import monotonic, sleep
from typing import Self

import numpy as np

from _coatwave_errors import InputError
from acquisition.devices import Timing
from simulators.producer import payload
from simulators.producer.description import describe, find_registers
from simulators.producer.models import MODELS, TICK_RATE, Node, Timestamps, Value, window_nodes
from simulators.producer.state import NodeValues, create_state, has_reader

_POLL = 0.001  # s
_FIXED_RATE = 50.0  # Hz, of a camera that has no node for it


def build(directory: Path | str) -> Path:
    """Compile the producer with `cc`. FileNotFoundError where there is none."""
    target = Path(directory) / "virtual.cti"
    source = Path(__file__).with_name("producer.c")
    options = ["-shared", "-fPIC", "-O1", "-Wall"]
    subprocess.run(["cc", *options, "-o", str(target), str(source), "-ldl"], check=True)
    return target


class Acquisition:
    """From one AcquisitionStart to its stop. What is sent to it never reaches a later one."""

    def __init__(self, camera: "VirtualCamera", number: int) -> None:
        self.camera = camera
        self.number = number  # from 1; the driver's trials at connect count too
        self.began = monotonic() - camera._powered  # s on the camera's clock
        self._delivered = 0

    @property
    def running(self) -> bool:
        """False once it is stopped, the camera has vanished or the reader has died."""
        camera = self.camera
        state = camera._state
        current = state.acquiring and state.acquisition == self.number and not state.gone
        return bool(current) and has_reader(camera._folder / "state")

    @property
    def deaf_for(self) -> float:
        """Seconds for which it will yet ignore triggers."""
        camera = self.camera
        return max(0.0, camera._powered + self.began + camera.arming_time - monotonic())

    @property
    def room(self) -> int:
        """The reader's free buffers. A frame that finds none is lost."""
        return int(self.camera._state.offered) - self._delivered

    def send(
        self, pixels: np.ndarray, time: float, *, lost: bool = False, incomplete: bool = False
    ) -> bool:
        """Expose one frame, and say whether it reached a buffer. Never waits.

        pixels: counts over the whole sensor, which are cut to the window that is set.
        time: s on the camera's clock.
        """
        camera = self.camera
        with camera._lock:
            if not self.running:
                return False
            delivered = not lost and self.room > 0
            if delivered:
                path = camera._folder / f"{self.number}-{self._delivered}.frame"
                draft = camera._folder / "draft"
                with draft.open("wb") as file:
                    file.writelines(camera._encode(pixels, time, incomplete, self._delivered == 0))
                draft.rename(path)
                # A frame that comes after the stop was never exposed, and uses up no id.
                if not self.running and _take_back(path):
                    return False
                self._delivered += 1
            camera.next_id = 1 if camera.next_id == camera.last_id else camera.next_id + 1
            return delivered


def _take_back(path: Path) -> bool:
    try:
        path.unlink()
    except FileNotFoundError:
        return False
    return True


def film_noise(acquisition: Acquisition) -> None:
    """Film a still scene in real time. Nothing comes while a trigger is awaited."""
    camera = acquisition.camera
    if camera.trigger is not None:
        return
    noise = np.random.default_rng(acquisition.number)
    scene = noise.integers(100, 104, camera.shape, dtype=np.uint16)
    rate, frame = camera.frame_rate, 0
    while acquisition.running:
        time = acquisition.began + camera.first_frame_lag + frame / rate
        if (early := time - (monotonic() - camera._powered)) > 0:
            sleep(min(early, 0.01))
        else:
            acquisition.send(np.roll(scene, frame), time)
            frame += 1


class VirtualCamera:
    """A camera for `GenICamCamera(producer=camera.producer)`; nothing else need be named.

    cti: the library from `build`.
    model: a key of `models.MODELS`.
    shape: (y, x) of the sensor, without header rows.
    film: called on the camera's own thread with each acquisition, also the free-running trials
        that the driver makes at connect. It returns once that is no longer `running`. While
        the attribute is None, frames come only from `send`.
    timestamps: the style of the camera's clock, if not the model's own.
    first_id, ids_restart, last_id: ids begin at `first_id`, with each acquisition or only
        once, and go from `last_id` to 1.
    arming_time: s after each start in which it ignores triggers, if not the model's own.
    padding: bytes after each row.
    nodes: nodes to add or replace or, with None, to take away.
    xml: a real camera's description, to serve in place of the model's.
    """

    def __init__(
        self,
        cti: Path,
        model: str = "generic",
        *,
        shape: tuple[int, int] | None = None,
        film: Callable[[Acquisition], None] | None = film_noise,
        timestamps: Timestamps | None = None,
        first_id: int = 1,
        ids_restart: bool = True,
        last_id: int = 65535,
        arming_time: float | None = None,
        padding: int = 0,
        nodes: Mapping[str, Node | None] | None = None,
        xml: Path | None = None,
    ) -> None:
        self._model = MODELS[model]
        self.shape = shape or self._model.shape
        self.film = film
        self.arming_time = self._model.arming_time if arming_time is None else arming_time
        self.next_id, self.last_id = first_id, last_id
        self._restart_id = first_id if ids_restart else None
        self._timestamps = timestamps or self._model.timestamps
        own = {**window_nodes(self._model, self.shape), **self._model.nodes}
        if self._timestamps == "ticks":
            own["GevTimestampTickFrequency"] = Node(TICK_RATE, writable=False)
        table = {name: node for name, node in {**own, **(nodes or {})}.items() if node}
        description = xml.read_bytes() if xml else describe(table).encode()
        self._registers = find_registers(description)

        # The producer finds its camera's files beside itself, so each camera has a copy.
        self._folder = folder = Path(tempfile.mkdtemp(prefix="coatwave-camera-"))
        self.producer = Path(shutil.copy(cti, folder))
        (folder / "device.xml").write_bytes(description)
        texts = {"vendor": self._model.vendor, "model": self._model.name, "serial": "1001"}
        for name, text in {**texts, "module.xml": describe({}), "writes": ""}.items():
            (folder / name).write_text(text, encoding="utf-8")
        self._state = state = create_state(folder / "state")
        state.start_address = self._registers["AcquisitionStart"].address
        state.stop_address = self._registers["AcquisitionStop"].address
        state.width_address = self._registers["Width"].address
        state.height_address = self._registers["Height"].address
        state.padding = padding
        self.nodes = NodeValues(state, self._registers)
        for name in self.nodes:
            node = table.get(name.partition("[")[0])
            if node and node.value is not None:
                self.nodes[name] = node.value

        self._powered = monotonic()
        self._lock = threading.RLock()
        self._acquisition = Acquisition(self, 0)
        self._failure: Exception | None = None
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    @property
    def acquisition(self) -> Acquisition:
        """The latest one, which may be over."""
        with self._lock:
            if (number := self._state.acquisition) != self._acquisition.number:
                for unread in self._folder.glob("*.frame"):
                    unread.unlink(missing_ok=True)
                if self._restart_id is not None:
                    self.next_id = self._restart_id
                self._acquisition = Acquisition(self, number)
            return self._acquisition

    @property
    def acquiring(self) -> bool:
        return self.acquisition.running

    def wait(self, *, acquiring: bool, timeout: float = 10.0) -> None:
        """Until the camera has started or stopped, or raise TimeoutError."""
        deadline = monotonic() + timeout
        while self.acquiring != acquiring:
            if monotonic() > deadline:
                raise TimeoutError(f"The camera did not {'start' if acquiring else 'stop'}.")
            sleep(_POLL)

    def send(self, pixels: np.ndarray, time: float, **faults: bool) -> bool:
        """`Acquisition.send` for the latest acquisition."""
        return self.acquisition.send(pixels, time, **faults)

    @property
    def frame_rate(self) -> float:
        """Hz, when it runs free."""
        for name in ("SensorVideoStandard", "IRFrameRate"):
            if name in self.nodes:
                return self._model.rates[str(self.nodes[name])]
        if period := self.nodes.get("MinimumFrameTime"):
            return 1e6 / float(period)
        preset = f"PS{self.nodes.get('ActivePreset', 0)}FrameRate"
        return float(self.nodes.get("AcquisitionFrameRate") or self.nodes.get(preset, _FIXED_RATE))

    @property
    def first_frame_lag(self) -> float:
        """Seconds from a start to the first frame, when it runs free."""
        return self.arming_time if self._model.silent_while_arming else 0.0

    @property
    def frames_for_an_edge(self) -> int | None:
        """Where the edge that starts a run gives only so many."""
        count = self.nodes.get("TriggerFrameCount[AcquisitionStart]")
        return None if count is None else int(count)

    @property
    def waits_for_readout(self) -> bool:
        """Whether a trigger is answered up to a frame late."""
        return self.nodes.get("readoutAlignment") == "FreeRunning"

    @property
    def trigger(self) -> Timing | None:
        """What an edge at the input does: CLOCK exposes a frame, TRIGGER starts the run."""
        nodes = self.nodes
        xenics = [nodes.get(f"Trigger{name}") for name in ("InEnable", "InMode", "Direction")]
        if xenics == [1, "ExternalTriggered", 0]:
            return Timing.CLOCK
        if nodes.get("SyncMode") in ("SelfSyncSlave", "ExtSyncMaster"):
            return Timing.CLOCK
        if nodes.get("TriggerMode[FrameStart]") == "On":
            return Timing.CLOCK
        return Timing.TRIGGER if nodes.get("TriggerMode[AcquisitionStart]") == "On" else None

    @property
    def sync_output(self) -> Value | None:
        """The signal on the output line, such as AcquisitionActive."""
        signal = self.nodes.get("LineSource[Line2]", "Off")
        return signal if signal != "Off" and self.nodes["LineMode[Line2]"] == "Output" else None

    @property
    def writes(self) -> list[str]:
        """The nodes that were written and the commands that were run, in order."""
        names = {r.address: name for name, r in self._registers.items() if "Reg" not in name}
        addresses = np.fromfile(self._folder / "writes", np.uint64).tolist()
        return [names.get(address, hex(address)) for address in addresses]

    def vanish(self, *, silently: bool = True) -> None:
        """Pull the cable. Some producers then report an error, and others only fall silent."""
        self._state.gone = 1 if silently else 2

    def close(self) -> None:
        """Remove the camera's files, and raise whatever `film` raised."""
        self.vanish()
        self._closed.set()
        self._thread.join()
        shutil.rmtree(self._folder, ignore_errors=True)
        failure, self._failure = self._failure, None
        if failure:
            raise failure

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _watch(self) -> None:
        filmed = None
        while not self._closed.wait(_POLL):
            acquisition = self.acquisition
            if acquisition is not filmed and acquisition.running:
                filmed = acquisition
                self._show_arming(acquisition)
                try:
                    if film := self.film:
                        film(acquisition)
                except Exception as failure:
                    self._failure = failure

    def _show_arming(self, acquisition: Acquisition) -> None:
        def clear() -> None:
            if self._acquisition is acquisition:
                self.nodes["WaitingForSensor"] = False

        if "WaitingForSensor" in self.nodes:
            self.nodes["WaitingForSensor"] = True
            timer = threading.Timer(acquisition.deaf_for, clear)
            timer.daemon = True
            timer.start()

    def _encode(
        self, pixels: np.ndarray, time: float, incomplete: bool, first: bool
    ) -> list[bytes]:
        if pixels.shape != self.shape:
            raise InputError(f"The sensor has the shape {self.shape}, not {pixels.shape}.")
        x, y, width, height = (
            int(self.nodes.get(name, 0)) for name in ("OffsetX", "OffsetY", "Width", "Height")
        )
        header_rows = self._model.header_rows
        image = pixels[y : y + height - header_rows, x : x + width]
        counts = np.full((height, width), 0xEEEE, np.uint16)
        counts[header_rows : header_rows + len(image)] = image
        if self._timestamps == "header":
            header = np.frombuffer(payload.telops_header(self.next_id, time), "<u2")
            counts.reshape(-1)[: len(header)] = header
        name = str(self.nodes["PixelFormat"])
        claimed = height if first else max(height, self.shape[0] + self._model.claimed_rows)
        shape = (claimed if self._model.claimed_rows else height, width)
        return [
            payload.encode_header(self.next_id, time, self._timestamps, incomplete, shape, name),
            payload.encode_rows(counts, name, self._state.padding).tobytes(),
        ]

"""The bench behind a generator's protocol and a GenTL producer, for the real drivers.

The camera sees what the generator was really told to do, and each of the two hears of the other
only through the trigger and sync signals that the drivers have set up.
"""

import itertools
import queue
import random
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from acquisition import Timing
from simulators.bench import Bench
from simulators.instruments import serve
from simulators.producer import Acquisition, VirtualCamera
from simulators.signal import Signal

_POLL = 0.002  # s


@dataclass
class _Edges:
    """What the generator sent down the trigger cable, and the acquisition that it reached."""

    acquisition: Acquisition
    start: float  # s, in the bench's time
    rate: float  # Hz; 0 for the one edge that starts a run
    count: int | None
    deaf_for: float  # s for which the camera went on ignoring them
    stopped: bool = False


class WiredBench:
    """While the light is on, time passes as fast as the driver reads; else at the real pace.

    With a paced bench it always passes at the real pace. Each burst starts `start_delay` seconds
    after its command. `fate` may be set to a function of the frame's number, giving keywords for
    `Acquisition.send`, and `ignores` to one that says which pulses of a clock give no frame.
    """

    def __init__(
        self,
        bench: Bench,
        cti: Path,
        generator: str = "33522B",
        camera: str = "generic",
        *,
        start_delay: float = 0.0,
        slow: bool = False,
        **camera_options: Any,
    ) -> None:
        self.bench = bench
        self.fate: Callable[[int], dict[str, bool]] = lambda number: {}
        self.ignores: Callable[[int], bool] = lambda pulse: False
        self.start_delay = start_delay
        self._lock = threading.Lock()
        self._burst_start = 0.0
        self._edges: queue.SimpleQueue[_Edges] = queue.SimpleQueue()
        self._clock: _Edges | None = None
        self._random = random.Random(0)
        bench.warm_up()
        with ExitStack() as exits:
            self.camera = exits.enter_context(
                VirtualCamera(cti, camera, shape=bench.shape, film=self._film, **camera_options)
            )
            self.generator = exits.enter_context(
                serve(
                    generator,
                    load=bench.preset.limits.input_impedance,
                    slow=slow,
                    on_signal=self._on_signal,
                    on_trigger=self._on_trigger,
                    on_clock=self._on_clock,
                )
            )
            self._exits = exits.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._exits.close()

    def _on_signal(self, signal: Signal) -> None:
        with self._lock:
            start = self.bench.now
            if signal.waveform != "dc":
                self._burst_start = start = start + self.start_delay
            self.bench.drive(signal, start)

    def _on_trigger(self) -> None:
        if self.camera.trigger is Timing.TRIGGER:
            self._send_edges(0.0, self.camera.frames_for_an_edge)

    def _on_clock(self, rate: float, count: int | None) -> None:
        if self._clock is not None:
            self._clock.stopped = True
        if rate > 0 and self.camera.trigger is Timing.CLOCK:
            self._clock = self._send_edges(rate, count)

    def _send_edges(self, rate: float, count: int | None) -> _Edges:
        acquisition = self.camera.acquisition
        start = self._burst_start if self.generator.output_on else self.bench.now
        edges = _Edges(acquisition, start, rate, count, acquisition.deaf_for)
        if rate or not edges.deaf_for:
            self._edges.put(edges)
        return edges

    def _film(self, acquisition: Acquisition) -> None:
        if self.camera.trigger is None:
            if self.camera.first_frame_lag:
                time.sleep(acquisition.deaf_for)
            start = self.bench.now
            if self.camera.sync_output:
                self.generator.external_trigger()
            self._expose(_Edges(acquisition, start, 0.0, None, 0.0))
            return
        while acquisition.running:
            if self._edges.empty():
                time.sleep(_POLL)
            elif (edges := self._edges.get()).acquisition is acquisition:
                edges.start += self.bench.preset.trigger_delay
                self._expose(edges)
            elif edges.acquisition.number > acquisition.number:
                self._edges.put(edges)  # for the next film

    def _expose(self, edges: _Edges) -> None:
        bench, acquisition = self.bench, edges.acquisition
        rate = edges.rate or self.camera.frame_rate * (1 + bench.preset.clock_ppm * 1e-6)
        late = self._random.random() if edges.rate and self.camera.waits_for_readout else 0.0
        due = time.monotonic()
        for number in itertools.islice(itertools.count(), edges.count):
            when = edges.start + (number + late) / rate
            if bench.paced:
                time.sleep(max(0.0, when + bench.preset.exposure - bench.now))
            else:
                due = time.monotonic() if bench.lit else due + 1 / rate
                time.sleep(max(0.0, due - time.monotonic()))
            while acquisition.running and acquisition.room <= 0:
                time.sleep(_POLL)
            if not acquisition.running or edges.stopped:
                return
            if edges.rate and (number / rate < edges.deaf_for or self.ignores(number)):
                continue
            with self._lock:
                pixels = bench.expose(when)
            acquisition.send(pixels, bench.camera_time(when), **self.fate(number))

"""The bench behind a generator's protocol and a GenTL producer, for the real drivers.

The camera sees what the generator was really told to do, and each of the two hears of the other
only through the trigger and sync signals that the drivers have set up.
"""

import itertools
import math
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from acquisition import Timing
from simulators.bench import Bench
from simulators.instruments import serve
from simulators.producer import Acquisition, VirtualCamera
from simulators.signal import Signal

_POLL = 0.002  # s


class WiredBench:
    """While the light is on, time passes as fast as the driver reads; else at the real pace.

    `bench` must be unpaced. Each burst starts `start_delay` seconds after its command. `fate` may
    be set to a function of the frame's number, giving keywords for `Acquisition.send`.
    """

    def __init__(
        self,
        bench: Bench,
        cti: Path,
        generator: str = "33522B",
        camera: str = "generic",
        *,
        start_delay: float = 0.0,
        **camera_options: Any,
    ) -> None:
        self.bench = bench
        self.fate: Callable[[int], dict[str, bool]] = lambda number: {}
        self.start_delay = start_delay
        self._lock = threading.Lock()
        self._burst_start = 0.0
        self._armed: Acquisition | None = None  # the acquisition that the last edge reached
        self._edge: tuple[float, float, int | None] = (0.0, 0.0, 0)  # time, clock rate, count
        self._clock_running = False
        bench.warm_up()
        with ExitStack() as exits:
            self.camera = exits.enter_context(
                VirtualCamera(cti, camera, shape=bench.shape, film=self._film, **camera_options)
            )
            self.generator = exits.enter_context(
                serve(
                    generator,
                    load=bench.preset.limits.input_impedance,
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
            self._edge, self._armed = (self._burst_start, 0.0, 0), self.camera.acquisition

    def _on_clock(self, rate: float, count: int | None) -> None:
        self._clock_running = rate > 0
        if rate > 0 and self.camera.trigger is Timing.CLOCK:
            self._edge, self._armed = (self._burst_start, rate, count), self.camera.acquisition

    def _film(self, acquisition: Acquisition) -> None:
        bench, camera = self.bench, self.camera
        trigger = camera.trigger
        start, rate, count = bench.now, 0.0, None
        if trigger is not None:
            while self._armed is not acquisition:
                if not acquisition.running:
                    return
                time.sleep(_POLL)
            start, rate, count = self._edge
            start += bench.preset.trigger_delay
        elif camera.sync_output:
            self.generator.external_trigger()
        rate = rate or camera.frame_rate * (1 + bench.preset.clock_ppm * 1e-6)
        for number in itertools.count():
            if not bench.lit:
                time.sleep(1 / rate)
            while acquisition.running and acquisition.room <= 0:
                time.sleep(_POLL)
            clock_ended = not self._clock_running or number >= (count or math.inf)
            if not acquisition.running or (trigger is Timing.CLOCK and clock_ended):
                return
            when = start + number / rate
            with self._lock:
                pixels = bench.expose(when)
            acquisition.send(pixels, bench.camera_time(when), **self.fate(number))

"""One sample, one light and one camera, on one clock."""

import threading
import time
from dataclasses import dataclass
from functools import lru_cache
from math import inf

import numpy as np

from _coatwave_errors import InputError
from simulators.conduction import RATES
from simulators.detector import Detector, compile_kernels
from simulators.devices import BenchCamera, BenchSource, Cable
from simulators.heating import Heating
from simulators.presets import PRESETS, Preset
from simulators.sample import Sample
from simulators.scene import Scene, emissivity, evenly_lit, lighting, under_beam
from simulators.signal import Signal

_PATCH = Sample((), substrate_effusivity=1500.0)  # black glass
_BLANK = Sample((), substrate_effusivity=600.0)  # a block of plastic
_REMEMBERED = 4  # samples; frames in a camera's buffer may show one that has gone


@dataclass(frozen=True)
class _Placement:
    start: float
    scene: Scene
    gain: np.ndarray  # (y, x): lighting times emissivity
    cold_at: float
    missed: np.ndarray  # the heat in each mode at `cold_at`, which this sample never got


class Bench:
    """A simulated rig. Its time is the generator's, in seconds from 0.

    Unpaced, time passes only as frames are read, and a seed repeats every count. Paced, it is
    real time. `patch` is a rectangle (x, y, width, height) of thick, evenly lit glass in front
    of the sample. `beam_radius` (1/e², m) replaces the wide light with a Gaussian beam, whose axis
    is at `beam_centre`, (x, y) in pixels. All methods may be called from any thread.
    """

    def __init__(
        self,
        preset: Preset | str,
        shape: tuple[int, int] = (256, 320),
        *,
        seed: int = 0,
        paced: bool = False,
        beam_radius: float | None = None,
        pixel_size: float = 2e-4,
        patch: tuple[int, int, int, int] | None = None,
    ) -> None:
        if isinstance(preset, str):
            if preset not in PRESETS:
                raise InputError(f"There is no preset {preset!r}. Choose {' or '.join(PRESETS)}.")
            preset = PRESETS[preset]
        height, width = shape
        if min(shape) < 1 or not pixel_size > 0 or not (beam_radius is None or beam_radius > 0):
            raise InputError("The bench's shape, pixel size and beam radius must be above 0.")
        self.preset, self.shape, self.paced = preset, (height, width), paced
        self.beam_radius, self.pixel_size, self.patch = beam_radius, pixel_size, patch
        self.beam_centre = (0.53 * (width - 1), 0.46 * (height - 1))
        self.highest_voltage = -inf  # of all signals so far

        self._in_patch = _rectangle(patch, self.shape)
        self._patch_weights = evenly_lit(_PATCH, (1, 1)).weights
        self._lighting = lighting(self.shape, 0.0 if beam_radius else preset.uneven_lighting)
        detector, self._surfaces, losses, delays = np.random.default_rng(seed).spawn(4)
        self._detector = Detector(preset, self.shape, detector)
        self._heating = Heating(preset)
        self._scene = lru_cache(maxsize=8)(self._solve)
        self._lock = threading.RLock()
        self._placements: list[_Placement] = []
        self._elapsed, self._epoch = 0.0, time.perf_counter()
        self.place(_BLANK)

        cable = Cable()
        self.camera = BenchCamera(self, cable, losses)
        self.source = BenchSource(self, cable, delays)

    @property
    def now(self) -> float:
        return time.perf_counter() - self._epoch if self.paced else self._elapsed

    @property
    def lit(self) -> bool:
        """Whether the source is driven above its off level: in a burst, or resting there."""
        return self._heating.shines(self.now)

    @property
    def dead_pixels(self) -> np.ndarray:
        """(y, x), True where a pixel is stuck."""
        dead = np.zeros(self.shape, dtype=bool)
        dead.flat[self._detector.dead] = True
        return dead

    def place(self, sample: Sample, *, warm: bool = False) -> None:
        """Put a new, cold sample in view; or, if `warm`, one that was lit like the last.

        The last few `Sample` objects, and thousands of stacks, are not solved again.
        """
        scene = self._scene(sample)
        with self._lock:
            now = self.now
            if warm:
                last = self._placements[-1]
                placement = _Placement(now, scene, last.gain, last.cold_at, last.missed)
            else:
                surface = emissivity(self.shape, self.preset.uneven_emissivity, self._surfaces)
                surface[self._in_patch] = 1.0
                gain = (self._lighting * surface).astype(np.float32)
                missed = self._heating.state(np.array([now]))[0]
                placement = _Placement(now, scene, gain, now, missed)
            self._placements = [*self._placements[1 - _REMEMBERED :], placement]

    def drive(self, signal: Signal, start_time: float | None = None) -> None:
        """Apply a signal to the source from now on, or from `start_time`."""
        with self._lock:
            self._heating.apply(signal, self.now if start_time is None else start_time)
            levels = [signal.idle] if signal.waveform == "dc" or signal.cycles is not None else []
            if signal.waveform != "dc":
                levels += [signal.low, signal.high]
            self.highest_voltage = max(self.highest_voltage, *levels)

    def expose(self, start_time: float) -> np.ndarray:
        """The uint16 image (y, x) whose exposure starts then. Unpaced, time moves to its end."""
        with self._lock:
            placements = self._placements
            placed = next((p for p in placements[::-1] if p.start <= start_time), placements[0])
            times = start_time + self._detector.delays
            state = self._heating.state(times)
            age = np.maximum(times - placed.cold_at, 0)
            own = state - placed.missed * np.exp(np.outer(-age, RATES))
            scene = placed.scene
            table = self._detector.temperatures(scene.weights, own)
            if self.patch:  # it stays in view, and so stays warm
                table = np.hstack([table, self._detector.temperatures(self._patch_weights, state)])
            end = start_time + self.preset.exposure + self.preset.row_readout
            self._elapsed = max(self._elapsed, end)
            return self._detector.image(start_time, table, scene.row, scene.blend, placed.gain)

    def advance(self, seconds: float) -> None:
        """Let time pass: at once or, if paced, by sleeping."""
        if not seconds >= 0:
            raise InputError("The bench's time cannot go back.")
        if self.paced:
            time.sleep(seconds)
        else:
            with self._lock:
                self._elapsed += seconds

    def change_noise(self) -> None:
        """Stay the same rig, but repeat no noise of another bench with this seed."""
        self._detector.skip_noise()

    def camera_time(self, bench_time: float) -> float:
        """What the camera's clock shows at a time of the bench."""
        return self.preset.clock_offset + bench_time * (1 + self.preset.clock_ppm * 1e-6)

    def warm_up(self) -> None:
        """Compile what `expose` needs, so that the first frame is not late."""
        compile_kernels()

    def _solve(self, sample: Sample) -> Scene:
        if self.beam_radius is None:
            scene = evenly_lit(sample, self.shape)
        else:
            y, x = np.indices(self.shape)
            distance = np.hypot(x - self.beam_centre[0], y - self.beam_centre[1]) * self.pixel_size
            scene = under_beam(sample, self.beam_radius, distance)
        scene.row[self._in_patch] = len(scene.weights)
        scene.blend[self._in_patch] = 0.0
        return scene


def _rectangle(patch: tuple[int, int, int, int] | None, shape: tuple[int, int]) -> np.ndarray:
    inside = np.zeros(shape, dtype=bool)
    if patch is not None:
        x, y, width, height = patch
        if not (0 <= x < x + width <= shape[1] and 0 <= y < y + height <= shape[0]):
            raise InputError(
                f"The patch {tuple(patch)} is not within the image. Give (x, y, width, height) "
                f"inside {shape[1]}×{shape[0]} pixels."
            )
        inside[y : y + height, x : x + width] = True
    return inside

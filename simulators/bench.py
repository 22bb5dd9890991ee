"""One sample, one light and one camera, on one clock."""

import threading
import time
from dataclasses import dataclass, replace
from functools import lru_cache
from math import inf, tau

import numpy as np

from _coatwave_errors import InputError
from simulators.conduction import RATES
from simulators.detector import Detector, blurred, compile_kernels, paint
from simulators.devices import BenchCamera, BenchSource, Cable
from simulators.draught import Draught, Gusts
from simulators.heating import Heating
from simulators.motion import Conveyor, Motion, shifted
from simulators.noise import compile_noise
from simulators.presets import PRESETS, Preset
from simulators.sample import Sample
from simulators.scene import (
    Scene,
    band_of_light,
    emissivity,
    lighting,
    under_beam,
    under_wide_light,
)
from simulators.signal import Signal
from simulators.world import IDEAL, Surface, World

_BLANK = Sample((), substrate_effusivity=600.0)  # a block of plastic
_REMEMBERED = 4  # samples; frames in a camera's buffer may show one that has gone


@dataclass(frozen=True)
class _Placement:
    start: float
    scene: Scene
    heating: Heating
    gain: np.ndarray  # (y, x): lighting times emissivity
    cold_at: float
    missed: np.ndarray  # the heat in each mode at `cold_at`, which this sample never got
    draught: Draught
    motion: Motion | None = None
    surface: np.ndarray | None = None  # (y, x): the emissivity, which moves with the part
    conveyor: Conveyor | None = None


class Bench:
    """A simulated rig. Its time is the generator's, in seconds from 0.

    Unpaced, time passes only as frames are read, and a seed repeats every count. Paced, it is
    real time. `patch` is a rectangle (x, y, width, height) of thick, evenly lit material in front
    of the sample. `beam_radius` (1/e², m) replaces the wide light with a Gaussian beam, whose axis
    is at `beam_centre`, (x, y) in pixels. `world` holds the effects that an ideal rig lacks.
    `lit_columns` or `lit_rows` confine the light to a band, between two shares of the image. A
    part travels through such a band. All methods may be called from any thread.
    """

    def __init__(
        self,
        preset: Preset | str,
        shape: tuple[int, int] = (256, 320),
        *,
        world: World = IDEAL,
        seed: int = 0,
        paced: bool = False,
        beam_radius: float | None = None,
        pixel_size: float = 2e-4,
        patch: tuple[int, int, int, int] | None = None,
        lit_columns: tuple[float, float] | None = None,
        lit_rows: tuple[float, float] | None = None,
    ) -> None:
        if isinstance(preset, str):
            if preset not in PRESETS:
                raise InputError(f"There is no preset {preset!r}. Choose {' or '.join(PRESETS)}.")
            preset = PRESETS[preset]
        height, width = shape
        if min(shape) < 1 or not pixel_size > 0 or not (beam_radius is None or beam_radius > 0):
            raise InputError("The bench's shape, pixel size and beam radius must be above 0.")
        if beam_radius and (world.shadow or world.second_colour):
            raise InputError(
                "The bench has no shadow or second_colour under a beam. Set them to 0."
            )
        self.preset, self.world, self.shape, self.paced = preset, world, (height, width), paced
        self.beam_radius, self.pixel_size, self.patch = beam_radius, pixel_size, patch
        self.beam_centre = (0.53 * (width - 1), 0.46 * (height - 1))
        self.highest_voltage = -inf  # of all signals so far

        self._in_patch = _rectangle(patch, self.shape)
        thick = Sample((), substrate_effusivity=preset.patch_effusivity)
        glass = Surface(surface_loss=world.surface_loss)
        self._patch_weights = under_wide_light(thick, glass, (1, 1), pixel_size).weights
        self._lighting = lighting(self.shape, 0.0 if beam_radius else preset.uneven_lighting)
        self._band_axis = 1 if lit_columns else 0 if lit_rows else None
        if band := lit_columns or lit_rows:
            banded = band_of_light(self._lighting, 1 if lit_columns else 0, band)
            self._on_part, self._lighting = banded, np.where(self._in_patch, self._lighting, banded)
        detector, self._surfaces, losses, delays, air = np.random.default_rng(seed).spawn(5)
        self._detector = Detector(preset, world.camera(preset), self.shape, detector)
        self._gusts = Gusts(world.draught, air)
        self._patch_draught = Draught(self._gusts, self._patch_weights[0])
        # The source as it is for the reference and, if its lag drifts, as it is for the part.
        lag = preset.source_time_constant
        self._heatings = [
            Heating(replace(preset, source_time_constant=each), world.ripple(preset))
            for each in dict.fromkeys([lag, lag * (1 + world.lag_drift)])
        ]
        self._scene = lru_cache(maxsize=8)(self._solve)
        self._lock = threading.RLock()
        self._placements: list[_Placement] = []
        self._elapsed, self._epoch = 0.0, time.perf_counter()
        self.place(_BLANK, reference=True)

        cable = Cable()
        self.camera = BenchCamera(self, cable, losses)
        self.source = BenchSource(self, cable, delays)

    @property
    def now(self) -> float:
        return time.perf_counter() - self._epoch if self.paced else self._elapsed

    @property
    def lit(self) -> bool:
        """Whether the source is driven above its off level: in a burst, or resting there."""
        return self._heatings[0].shines(self.now)

    @property
    def dead_pixels(self) -> np.ndarray:
        """(y, x), True where a pixel is stuck."""
        dead = np.zeros(self.shape, dtype=bool)
        dead.flat[self._detector.dead] = True
        return dead

    def place(
        self,
        sample: Sample,
        *,
        warm: bool = False,
        reference: bool = False,
        motion: Motion | None = None,
    ) -> None:
        """Put a new, cold sample in view; or, if `warm`, one that was lit like the last.

        It gets the world's effects on a part, or those on a `reference`. The last few `Sample`
        objects, and thousands of stacks, are not solved again.
        """
        shape = self._shape_of(sample, motion)
        scene = self._scene(sample, self.world.reference if reference else self.world.part, shape)
        heating = self._heatings[0 if reference else -1]
        with self._lock:
            now = self.now
            if warm:
                placement = replace(self._placements[-1], start=now, scene=scene)
            else:
                surface = emissivity(self.shape, self.preset.uneven_emissivity, self._surfaces)
                surface[self._in_patch] = 1.0
                gain = (self._lighting * surface).astype(np.float32)
                missed = heating.state(np.array([now]))[0]
                draught = Draught(self._gusts, scene.mean_weights)
                placement = _Placement(now, scene, heating, gain, now, missed, draught)
                if motion is not None:
                    placement = self._moving(placement, motion, shape)
            self._placements = [*self._placements[1 - _REMEMBERED :], placement]

    def _shape_of(self, sample: Sample, motion: Motion | None) -> tuple[int, int]:
        """Of the sample's maps."""
        if motion is None or not motion.travels:
            return self.shape
        along = int(motion.direction in ("left", "right"))
        if along != self._band_axis or self.beam_radius:
            needed = "lit_columns" if along else "lit_rows"
            raise InputError(
                f"For a part that travels {motion.direction}, give the bench {needed}."
            )
        maps = [coat.thickness for coat in sample.coats]
        maps += [] if motion.outline is None else [motion.outline]
        length = next((np.shape(x)[along] for x in maps if np.ndim(x)), self.shape[along])
        return (self.shape[0], length) if along else (length, self.shape[1])

    def _moving(self, placed: _Placement, motion: Motion, shape: tuple[int, int]) -> _Placement:
        surface, conveyor = motion.surface(shape, self._surfaces), None
        if motion.travels:
            conveyor = Conveyor(
                motion, placed.scene, surface, self._on_part, placed.heating, self.pixel_size
            )
            conveyor.restart(placed.start)
        gain = self._lighting.astype(np.float32)
        return replace(placed, gain=gain, motion=motion, surface=surface, conveyor=conveyor)

    @property
    def travelled(self) -> float:
        """In m, since the part or the web started, as of the last frame."""
        conveyor = self._placements[-1].conveyor
        return conveyor.travelled * self.pixel_size if conveyor else 0.0

    def drive(self, signal: Signal, start_time: float | None = None) -> None:
        """Apply a signal to the source from now on, or from `start_time`."""
        with self._lock:
            start = self.now if start_time is None else start_time
            for heating in self._heatings:
                heating.apply(signal, start)
            placed = self._placements[-1]
            if placed.conveyor and placed.motion and not placed.motion.endless and signal.cycles:
                placed.conveyor.restart(start)
            levels = [signal.idle] if signal.waveform == "dc" or signal.cycles is not None else []
            if signal.waveform != "dc":
                levels += [signal.low, signal.high]
            self.highest_voltage = max(self.highest_voltage, *levels)

    def expose(self, start_time: float) -> np.ndarray:
        """The uint16 image (y, x) whose exposure starts then. Unpaced, time moves to its end."""
        with self._lock:
            placements = self._placements
            placed = next((p for p in placements[::-1] if p.start <= start_time), placements[0])
            radiance = self._radiance(placed, start_time + self._detector.delays)
            end = start_time + self.preset.exposure + self.preset.row_readout
            self._elapsed = max(self._elapsed, end)
            return self._detector.image(start_time, radiance)

    def lose(self, start_time: float) -> None:
        """A frame that never reaches the computer still passes the camera's temporal filter."""
        if self.world.camera(self.preset).temporal_filter:
            self.expose(start_time)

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
        self._detector.noise.change()
        self._gusts.change()

    def camera_time(self, bench_time: float) -> float:
        """What the camera's clock shows at a time of the bench."""
        return self.preset.clock_offset + bench_time * (1 + self.preset.clock_ppm * 1e-6)

    def warm_up(self) -> None:
        """Compile what `expose` needs, so that the first frame is not late."""
        compile_kernels()
        compile_noise()

    def _solve(self, sample: Sample, surface: Surface, shape: tuple[int, int]) -> Scene:
        if self.beam_radius is None:
            return under_wide_light(sample, surface, shape, self.pixel_size)
        y, x = np.indices(self.shape)
        distance = np.hypot(x - self.beam_centre[0], y - self.beam_centre[1]) * self.pixel_size
        return under_beam(sample, surface, self.beam_radius, distance)

    def _radiance(self, placed: _Placement, times: np.ndarray) -> np.ndarray:
        """What reaches each pixel (y, x) in a frame that is solved at these times."""
        detector, scene = self._detector, placed.scene
        state = placed.heating.state(times)
        age = np.maximum(times - placed.cold_at, 0)
        own = state - placed.missed * np.exp(np.outer(-age, RATES))
        if placed.conveyor:  # each moment of the exposure sees it in another place
            views = [placed.conveyor.view(time, detector.radiance) for time in times]
            radiance = np.sum(views * detector.row_shares(), axis=0)
        else:
            heat = placed.draught.cool(times[0], own)
            if placed.motion is None:
                table = detector.temperatures(scene.weights, heat)
                radiance = detector.radiance(paint(table, scene.row, scene.blend, placed.gain))
            else:
                radiance = self._swaying(placed, heat, float(times.mean()))
        radiance = blurred(radiance, self.world.blur)
        if self.patch:  # it stays in view, and so stays warm; its frame keeps the blur out
            x, y, width, height = self.patch
            cooled = self._patch_draught.cool(times[0], state)
            slices = detector.temperatures(self._patch_weights, cooled)[:, 0]
            rows = np.linspace(0, len(slices) - 1, self.shape[0])[y : y + height, None]
            glass = np.s_[y : y + height, x : x + width]
            rise = placed.gain[glass] * np.interp(rows, np.arange(len(slices)), slices)
            radiance[glass] = detector.radiance(rise)
        return radiance

    def _swaying(self, placed: _Placement, heat: np.ndarray, time: float) -> np.ndarray:
        """Fast modes follow the light that a point has now, and slow ones its mean light."""
        assert placed.motion is not None and placed.surface is not None
        sway, scene = placed.motion.sway_at(time), placed.scene
        follows = 1 / (1 + (tau * placed.motion.sway_frequency / RATES) ** 2)
        fast, slow = (
            paint(
                self._detector.temperatures(scene.weights, heat * share),
                scene.row,
                scene.blend,
                light,
            )
            for share, light in (
                (follows, shifted(placed.gain, *-sway)),
                (1 - follows, placed.gain),
            )
        )
        rise = fast + slow
        return shifted(self._detector.radiance(rise + placed.motion.warmth) * placed.surface, *sway)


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

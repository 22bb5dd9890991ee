"""One burst, from frames to rows of a run. Sweeps, references and the monitor share it."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

import inversion
import processing
from _coatwave_errors import InputError
from acquisition import Block, Burst, DeviceError, FrameCounts, Station, Step
from coatwave.config.recipe import Recipe, named_masks
from coatwave.config.regions import rectangle_mask
from coatwave.config.rig import Rig
from coatwave.measuring.steps import sweep_steps
from coatwave.run import runs
from inversion import Flag
from processing import LockIn, PixelFlag, Wave
from processing.reference import PhaseMap, against_light, against_patch

log = logging.getLogger("coatwave")

ATTEMPTS = 3  # at a frequency that lost too many frames

# What is being measured, the seconds of it that are done, and the seconds in all.
Progress = Callable[[str, float, float], None]
# Given a burst that is about to start, a context that takes each of its blocks.
Recorder = Callable[[Burst], AbstractContextManager[Callable[[Block], None]]]


@dataclass(frozen=True)
class Measured:
    """One frequency against the light or the patch. The rig's own phase is still in it."""

    requested: float  # Hz, of the burst
    harmonic: int
    frequency: float  # Hz, of this harmonic as really set
    wave: PhaseMap
    flags: np.ndarray  # (y, x)
    image: np.ndarray  # (y, x), mean counts
    counts: FrameCounts

    def rows(self) -> xr.Dataset:
        def one(value: float, units: str, meaning: str) -> xr.Variable:
            return runs.quantity(["frequency"], [value], units, meaning)

        rows = runs.phase_rows(self.frequency, self.wave, self.flags)
        for name in runs.FRAME_COUNTS:
            rows[f"{name}_frames"] = one(getattr(self.counts, name), "1", f"{name} frames")
        return rows.assign(
            requested_frequency=one(self.requested, "Hz", "the burst's frequency in the recipe"),
            harmonic=one(self.harmonic, "1", "multiple of the burst's frequency"),
            image=runs.quantity(runs.IMAGE, self.image.astype(np.float32), "count", "mean image"),
        )


@dataclass(frozen=True)
class Session:
    """A connected rig, and the steps that a recipe takes on it."""

    recipe: Recipe
    rig: Rig
    station: Station
    steps: Sequence[Step]
    patch: np.ndarray | None  # (y, x) mask

    @property
    def harmonics(self) -> Sequence[int]:
        return self.recipe.sweep.harmonics

    @property
    def frequencies(self) -> np.ndarray:
        """(step, harmonic), in Hz as requested."""
        return np.outer([step.frequency for step in self.steps], self.harmonics)

    def provenance(self) -> dict[str, Any]:
        return {
            "recipe": self.recipe.text,
            "rig": self.rig.text,
            "camera": self.rig.camera.identity,
            "generator": self.rig.source.identity,
            "timing": str(self.station.timing),
            "frame_rate": self.rig.camera.info.frame_rate,
            "simulated": self.rig.simulated,
            "patch": self.rig.tables.timing.patch,
            "pixel_size": self.rig.tables.camera.pixel_size,
            "beam_radius": self.rig.tables.source.beam_radius,
        }

    def lock_in(self, burst: Burst, span: tuple[float, float]) -> LockIn:
        """For the frames of `span`, in seconds since switch-on."""
        return LockIn(
            burst.modulation.frequency,
            span,
            switch_on=0.0,
            saturation=self.rig.camera.info.saturation,
            waveform=burst.modulation.waveform,
            harmonics=self.harmonics,
        )

    def results(self, step: Step, burst: Burst, lock_in: LockIn) -> list[Measured]:
        """One for each harmonic."""
        return [self._referred(step, burst, k, lock_in.result(k)) for k in self.harmonics]

    def _referred(self, step: Step, burst: Burst, harmonic: int, wave: Wave) -> Measured:
        frequency = harmonic * burst.modulation.frequency
        # The light goes as −cos x + cos 3x/3 − cos 5x/5 …, of which a sine has the first.
        light_phase = math.pi if harmonic % 4 == 1 else 0.0
        light_std = 2 * math.pi * frequency * burst.start_std
        try:
            phases, flags = referred(wave, self.patch, light_phase, light_std)
        except InputError as error:
            raise DeviceError(f"at {frequency:g} Hz {error}") from None
        return Measured(step.frequency, harmonic, frequency, phases, flags, wave.mean, burst.counts)

    def measure(
        self, step: Step, advance: Callable[[float], None], recorder: Recorder | None = None
    ) -> list[Measured]:
        """Set, settle, capture and demodulate. `advance` hears the seconds since switch-on."""
        for attempt in range(1, ATTEMPTS + 1):
            burst = self.station.burst(step)
            lock_in = self.lock_in(burst, burst.span)
            with recorder(burst) if recorder else nullcontext() as record, burst:
                for block in burst:
                    lock_in.add(block.frames, block.times)
                    if record is not None:
                        record(block)
                    advance(block.times[-1])
            if (problem := burst.counts.problem()) is None:
                return self.results(step, burst, lock_in)
            if attempt < ATTEMPTS:
                log.warning("Repeating %g Hz: %s.", step.frequency, problem)
        raise DeviceError(f"{step.frequency:g} Hz failed {ATTEMPTS} times: {problem}.")


def referred(
    wave: Wave, patch: np.ndarray | None, light_phase: float, light_std: float
) -> tuple[PhaseMap, np.ndarray]:
    """The wave against the patch or, without one, against the light; and its flags."""
    flags = np.where(wave.flags != 0, Flag.NO_SIGNAL.value, 0).astype(np.uint16)
    flags[wave.flags & PixelFlag.SATURATED != 0] = Flag.SATURATED
    # The shared part is an average over the image, and may exceed a quiet pixel's whole.
    noise = np.sqrt(np.maximum(wave.phase_std**2 - wave.shared_std**2, wave.phase_std**2 / 4))
    phases = PhaseMap(wave.amplitude, wave.phase, noise, wave.shared_std)
    if patch is None:
        phases = replace(phases, common_std=math.hypot(wave.shared_std, light_std))
        return against_light(phases, light_phase), flags
    phases = against_patch(phases, patch)
    phases.phase[patch] = np.nan  # the patch is no part of the sample
    flags[patch] = Flag.NO_SIGNAL
    return phases, flags


@contextmanager
def connected(recipe: Recipe, rig: Rig) -> Iterator[Session]:
    """Connect, and refuse all that can be known to fail before any light is on."""
    rig.require_armed()
    with rig.station() as station:
        info = rig.camera.info
        steps = sweep_steps(recipe, rig.tables, info)
        _check_frequencies(recipe, steps, info.frame_rate)
        named_masks(recipe, info.shape)  # each must lie within the image
        patch = rig.tables.timing.patch
        mask = patch and rectangle_mask(patch, info.shape, f"{rig.origin}: the patch")
        for step in steps:
            station.burst(step)  # set and read back, but not fired
        processing.warm_up()
        inversion.warm_up()
        yield Session(recipe, rig, station, steps, mask)


def _check_frequencies(recipe: Recipe, steps: Sequence[Step], frame_rate: float) -> None:
    problems = []
    for step in steps:
        try:
            processing.check_frequency(
                step.frequency, frame_rate, step.duration, step.waveform, recipe.sweep.harmonics
            )
        except InputError as error:
            problems.append(f"{recipe.origin}, sweep, frequencies: {error}")
    if problems:
        raise InputError("\n".join(problems))


def with_progress(
    steps: Sequence[Step], task: str, progress: Progress | None
) -> Iterator[tuple[Step, Callable[[float], None]]]:
    """Each step, and what `Session.measure` calls as that step advances."""
    total, done = sum(step.settling + step.duration for step in steps), 0.0
    for number, step in enumerate(steps, 1):
        label = f"{task} {number}/{len(steps)}: {step.frequency:g} Hz"

        def advance(seconds: float, label: str = label, before: float = done) -> None:
            if progress is not None:
                progress(label, before + seconds, total)

        advance(0.0)
        yield step, advance
        advance(step.settling + step.duration)
        done += step.settling + step.duration

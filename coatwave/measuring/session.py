"""A connected rig, and its bursts. Sweeps, references and the monitor share it."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

import inversion
import processing
from _coatwave_errors import InputError
from acquisition import Block, Burst, DeviceError, Station, Step, Timing, TriggersLost
from coatwave.config.recipe import Recipe, masks_in_view
from coatwave.config.regions import rectangle_mask
from coatwave.config.rig import NO_PATCH, Rig
from coatwave.measuring.courses import course_for, pixel_size
from coatwave.measuring.steps import sweep_steps
from coatwave.measuring.travelling import Course, Passage
from coatwave.measuring.window import Blocks, Light, Span, Window, fill
from coatwave.run import Measured, Provenance, Run
from processing.motion import transient
from processing.threads import single_threaded_blas
from processing.timing import LiveStamps, Repeats

log = logging.getLogger("coatwave")

ATTEMPTS = 3  # at a frequency that lost too many frames
LONG_SECONDS = 900.0  # of a sweep that does not start without a word

# What is being measured, the seconds of it that are done, and the seconds in all.
Progress = Callable[[str, float, float], None]
# Given a burst that is about to start, a context that takes each of its blocks.
Recorder = Callable[[Burst], AbstractContextManager[Callable[[Block], None]]]


@dataclass(frozen=True)
class Take:
    """A burst, and what tidies its frames on their way to the lock-in."""

    step: Step
    burst: Burst
    stamps: LiveStamps
    repeats: Repeats


@dataclass(frozen=True)
class Session:
    """A connected rig, and the steps that a recipe takes on it."""

    recipe: Recipe
    rig: Rig
    station: Station
    steps: Sequence[Step]
    patch: np.ndarray | None  # (y, x) mask
    course: Course | None = None  # where the part travels; the reference's sample never does

    @property
    def harmonics(self) -> Sequence[int]:
        return self.recipe.sweep.harmonics

    @property
    def frequencies(self) -> np.ndarray:
        """(step, harmonic), in Hz as requested."""
        return np.outer([step.frequency for step in self.steps], self.harmonics)

    def provenance(self) -> Provenance:
        tables = self.rig.tables
        return Provenance(
            simulated=self.rig.simulated,
            recipe=self.recipe.text,
            rig=self.rig.text,
            camera=self.rig.camera.identity,
            generator=self.rig.source.identity,
            timing=str(self.station.timing),
            frame_rate=self.rig.camera.info.frame_rate,
            patch=tables.timing.patch,
            pixel_size=tables.camera.pixel_size,
            beam_radius=tables.source.beam_radius,
        )

    def take(self, step: Step, duration: float | None = None) -> Take:
        """Set a burst up. With a `duration`, it lasts for several of the step's windows."""
        burst = self.station.burst(replace(step, duration=duration or step.duration))
        wired = self.station.timing is not Timing.PATCH
        burst.repair = stamps = LiveStamps(burst.frame_rate, step.frequency, wired=wired)
        return Take(step, burst, stamps, Repeats(1 / burst.frame_rate))

    def window(self, take: Take, span: Span, watched: np.ndarray | None = None) -> Window | Passage:
        """For the frames of `span`, in seconds since switch-on."""
        modulation, saturation = take.burst.modulation, self.rig.camera.info.saturation
        light = Light(modulation.frequency, modulation.waveform, self.harmonics)
        if self.course is not None:
            return Passage(self.course, light, span, saturation, take.repeats.steps)
        return Window(light, span, saturation, self.patch, watched, take.repeats.steps)

    def results(self, take: Take, window: Window | Passage) -> list[Measured]:
        """One for each harmonic."""
        burst = take.burst
        window.light = replace(window.light, start_std=burst.start_std)  # known once it has fired
        try:
            found = window.measured()
        except InputError as error:
            raise DeviceError(f"at {window.light.frequency:g} Hz {error}") from None
        repairs = (take.stamps.findings + take.repeats.findings(*window.span)).line()
        requested, counts = take.step.frequency, burst.counts_in(window.span)
        repairs = " ".join(filter(None, [repairs, found[0].repairs]))
        return [replace(one, requested=requested, counts=counts, repairs=repairs) for one in found]

    def measure(
        self, step: Step, advance: Callable[[float], None], recorder: Recorder | None = None
    ) -> list[Measured]:
        """Set, settle, capture and demodulate. `advance` hears the seconds since switch-on."""
        for attempt in range(1, ATTEMPTS + 1):
            take = self.take(step)
            burst = take.burst
            try:
                with recorder(burst) if recorder else nullcontext() as record, burst:
                    blocks = take.repeats.without(_watched(burst, record, advance))
                    (window,) = fill(blocks, [burst.span], partial(self.window, take))
                problem = burst.counts.problem()
            except TriggersLost as error:
                problem = str(error).rstrip(".")
            try:
                rows = [] if problem else self.results(take, window)
            except DeviceError as error:
                if not take.repeats.steps:
                    raise
                problem = f"the shutter closed, and {str(error).rstrip('.')}"
            if problem is None:
                if rows[0].repairs:
                    log.debug("%g Hz: %s", step.frequency, rows[0].repairs)
                return rows
            if attempt < ATTEMPTS:
                log.warning("Repeating %g Hz: %s.", step.frequency, problem)
        raise DeviceError(f"{step.frequency:g} Hz failed {ATTEMPTS} times: {problem}.")


def _watched(
    burst: Burst, record: Callable[[Block], None] | None, advance: Callable[[float], None]
) -> Blocks:
    for block in burst:
        yield block.frames, block.times
        if record is not None:
            record(block)
        advance(block.times[-1])


@contextmanager
def connected(
    recipe: Recipe,
    rig: Rig,
    earlier: Run | None = None,
    station: Station | None = None,
    line_speed: Callable[[], float | None] = lambda: None,
) -> Iterator[Session]:
    """Connect, and refuse all that can be known to fail before any light is on.

    `earlier` is the reference that the bursts must match, or else a run to be resumed.
    `station` is the rig's own, if the caller has connected it already. It then stays connected.
    `line_speed` gives a speed in m/s that stands in for the recipe's, or None.
    """
    rig.require_armed()
    if rig.tables.timing.mode is Timing.PATCH and rig.tables.timing.patch is None:
        raise InputError(f"{rig.origin}: {NO_PATCH}")
    with nullcontext(station) if station else rig.station() as station, single_threaded_blas():
        info = rig.camera.info
        steps = sweep_steps(recipe, rig.tables, info, earlier)
        _check_frequencies(recipe, steps, info.frame_rate)
        _warn_of_mains(rig, steps)
        masks_in_view(recipe, info.shape)  # each must lie within the image
        patch = rig.tables.timing.patch
        mask = patch and rectangle_mask(patch, info.shape, f"{rig.origin}: the patch")
        course = None
        if recipe.travels:
            pixel_size(recipe, rig)
            if earlier is not None and earlier.provenance.content == "reference":
                course = course_for(recipe, rig, steps[0], earlier, mask, line_speed)
        for step in steps:
            station.burst(step)  # set and read back, but not fired
        processing.warm_up()
        inversion.warm_up()
        if course is not None:
            transient.warm_up()
        yield Session(recipe, rig, station, steps, mask, course)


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


def _warn_of_mains(rig: Rig, steps: Sequence[Step]) -> None:
    if rig.simulated and rig.tables.source.kind != "lamp":
        return  # any real source may ripple, but of the bench's only the lamp does
    shortest = min(step.duration for step in steps)
    is_usb = rig.tables.camera.model is not None
    if words := processing.mains_warning(rig.camera.info.frame_rate, shortest, fixed_rate=is_usb):
        log.warning("%s", words)


def with_progress(
    steps: Sequence[Step], task: str, progress: Progress | None
) -> Iterator[tuple[Step, Callable[[float], None]]]:
    """Each step, and what `Session.measure` calls as that step advances."""
    total, done = sum(step.settling + step.duration for step in steps), 0.0
    if total > LONG_SECONDS:
        log.warning(
            "This will take %s, because of %g Hz above all. Ctrl-C ends it; `coatwave plan` "
            "proposes a shorter sweep.",
            f"{total / 3600:.2g} hours" if total > 5400 else f"{total / 60:.0f} minutes",
            max(steps, key=lambda step: step.settling + step.duration).frequency,
        )
    for number, step in enumerate(steps, 1):
        label = f"{task} {number}/{len(steps)}: {step.frequency:g} Hz"

        def advance(seconds: float, label: str = label, before: float = done) -> None:
            if progress is not None:
                progress(label, before + seconds, total)

        advance(0.0)
        yield step, advance
        advance(step.settling + step.duration)
        done += step.settling + step.duration

"""A run from recordings: other instruments' files, or the raw frames of a run of ours."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from _coatwave_errors import InputError
from acquisition import Waveform
from acquisition.temperature import ZERO_CELSIUS
from coatwave.config.regions import rectangle_mask
from coatwave.config.rig import LOCK_IN_ACCURACY, RigFile
from coatwave.config.toml import Rectangle, parse
from coatwave.measuring.findings import with_findings
from coatwave.measuring.recorded_travel import TILT, Stated, exact_frequency, travelling_rows
from coatwave.measuring.referencing import Correction, less_reference, part_temperature
from coatwave.measuring.swaying import in_one_place
from coatwave.measuring.window import Blocks, Light, Window, fill
from coatwave.run import Measured, PhaseReference, Provenance, Run, netcdf
from coatwave.run.raw_frames import has_raw, raw_bursts
from inversion import Flag
from processing.pooling import pool
from processing.recordings import (
    FEWEST_FRAMES,
    Recording,
    find_frequency,
    open_recording,
    with_repaired_times,
)
from processing.recordings.recording import frame_interval
from processing.timing import Repeats

SETTLING_PERIODS = 2
_SAME_FREQUENCY = 1e-4
_RATE_IN_DOUBT = (
    "{} is a video, and its {:.4g} frames/s may be only the speed of playback. The frequency and "
    "the thickness are then wrong. Demodulate it again with the real --frame-rate."
)
_KELVIN_AT_ZERO = {"k": 0.0, "kelvin": 0.0} | dict.fromkeys(("°c", "degc", "celsius"), ZERO_CELSIUS)


@dataclass(frozen=True)
class Options:
    """What a recording does not tell. Each sequence is empty, or has one entry per recording."""

    frequencies: Sequence[float] = ()
    start_times: Sequence[float] = ()  # s on the recording's clock; one may serve for all
    references: Sequence[Path] = ()
    patch: tuple[int, int, int, int] | None = None
    waveform: Waveform = "sine"
    skip: float | None = None  # s at the start of each recording
    frame_rate: float | None = None
    time_axis: int | None = None
    variable: str | None = None
    time_variable: str | None = None
    frame_size: tuple[int, int] | None = None
    travel: Stated | None = None
    tell: Callable[[str], object] = field(default=lambda line: None, compare=False)

    def open(self, path: Path) -> Recording:
        """The recording, after telling what it was taken to be."""
        recording = open_recording(
            path,
            frame_rate=self.frame_rate,
            time_axis=self.time_axis,
            variable=self.variable,
            time_variable=self.time_variable,
            frame_size=self.frame_size,
        )
        if recording.count < 2:
            self.tell(recording.describe())
            recording.close()
            raise InputError(
                f"{path} holds one frame. Give a file with the whole series, or a folder with "
                "a file for each frame. In text, an empty line or `Frame N` starts a frame. "
                "If each row is a whole frame, give --frame-size."
            )
        self.tell(with_repaired_times(recording).describe())
        return recording

    @property
    def phase_reference(self) -> PhaseReference:
        if self.references:
            return PhaseReference.RECORDING
        if self.patch:
            return PhaseReference.PATCH
        return PhaseReference.START_TIME if self.start_times else PhaseReference.RELATIVE


def demodulate_files(
    paths: Sequence[Path], options: Options, out: Path, *, overwrite: bool = False
) -> Run:
    with netcdf.reserved(out, overwrite):
        if out.resolve() in [path.resolve() for path in (*paths, *options.references)]:
            raise InputError(f"{out} is one of the recordings. Give the run file another name.")
        if any(netcdf.is_ours(path) for path in paths):
            run = _from_raw_frames(paths, options)
        elif options.travel is not None:
            run = _travelling(paths, options, options.travel)
        else:
            run = _from_recordings(paths, options)
        netcdf.save(run, out)
    return run


def _from_recordings(paths: Sequence[Path], options: Options) -> Run:
    if len(options.start_times) == 1:
        options = replace(options, start_times=list(options.start_times) * len(paths))
    for name, values in (
        ("--frequency", options.frequencies),
        ("--start-time", options.start_times),
        ("--reference", options.references),
    ):
        if len(values) not in (0, len(paths)):
            raise InputError(
                f"{name} is given {len(values)} times for {len(paths)} recordings. "
                "Give it once for each, in the same order."
            )
    singles: list[Run] = []
    for index, path in enumerate(paths):
        new = _single_frequency(path, index, options)
        for earlier, other in zip(singles, paths, strict=False):
            _require_same_size(path, new.shape, other, earlier.shape)
            if math.isclose(new.frequencies[0], earlier.frequencies[0], rel_tol=_SAME_FREQUENCY):
                raise InputError(
                    f"{other} and {path} are both at {new.frequencies[0]:g} Hz. "
                    "Give one recording for each frequency."
                )
        singles.append(new)
    singles.sort(key=lambda one: one.frequencies[0])
    kelvins = [kelvin for one in singles if (kelvin := one.provenance.part_temperature)]
    provenance = Provenance(
        part_temperature=round(float(np.mean(kelvins)), 1) if kelvins else None,
        source=", ".join(path.name for path in paths),
        phase_reference=options.phase_reference,
        patch=options.patch,
    )
    rows = in_one_place([one.rows[0] for one in singles])
    provenance = with_findings(provenance, rows, *(one.provenance for one in singles))
    # The illumination is that of the highest frequency, which shows a beam best.
    return replace(singles[-1], rows=rows, provenance=provenance)


def _require_same_size(path: Path, shape: Any, other: Path, other_shape: Any) -> None:
    if tuple(shape) != tuple(other_shape):
        raise InputError(
            f"{path} has {shape[1]} × {shape[0]} pixels and {other} has {other_shape[1]} × "
            f"{other_shape[0]}. Give recordings of the same view."
        )


def _single_frequency(path: Path, index: int, options: Options) -> Run:
    start = options.start_times[index] if options.start_times else None
    with options.open(path) as stamped:
        frequency = options.frequencies[index] if options.frequencies else _found(stamped)
        recording = with_repaired_times(stamped, frequency)
        if not options.frequencies and recording.findings.clock_jumps:  # they misled the search
            frequency = _found(recording)
        row, lighting = _against_light(recording, frequency, start, options), None
    rows = [row]
    if options.references:
        with options.open(options.references[index]) as stamped:
            known = with_repaired_times(stamped, frequency)
            _require_same_size(options.references[index], known.shape, path, recording.shape)
            if options.patch is None and start is None:
                # Each was triggered by the light, wherever its own clock stood.
                known = replace(known, times=known.times - known.times[0] + recording.times[0])
            reference = _against_light(known, frequency, start, options)
        rows.append(replace(reference, repairs=""))
        row, lighting = less_reference(row, reference, 0.0), reference.wave.amplitude
    if options.phase_reference == PhaseReference.RELATIVE:
        row = replace(row, flags=row.flags | np.uint16(Flag.NO_REFERENCE))
    zero = _KELVIN_AT_ZERO.get(recording.unit.lower())
    doubt = None
    if recording.rate_in_doubt and not options.frequencies:
        doubt = _RATE_IN_DOUBT.format(path.name, 1 / frame_interval(recording.times))
    known_here = Provenance(
        cautions=doubt,
        patch=options.patch,
        part_temperature=None if zero is None else part_temperature([row], 1.0, zero),
    )
    return Run([row], with_findings(known_here, rows), unit=_unit(recording), illumination=lighting)


def _travelling(paths: Sequence[Path], options: Options, stated: Stated) -> Run:
    given = (options.frequencies, options.start_times)
    if len(paths) != 1 or len(options.references) != 1 or max(map(len, given)) > 1:
        raise InputError(
            "A part that travels passes only once. With --speed, give one recording, and as its "
            "--reference one of a thick black sample at rest, which shows the light's profile."
        )
    start = options.start_times[0] if options.start_times else None
    with options.open(paths[0]) as stamped, options.open(options.references[0]) as at_rest:
        _require_same_size(options.references[0], at_rest.shape, paths[0], stamped.shape)
        frequency = options.frequencies[0] if options.frequencies else _found(at_rest)
        if not options.frequencies:
            frequency = exact_frequency(with_repaired_times(at_rest, frequency), frequency)
        recording, known = (with_repaired_times(one, frequency) for one in (stamped, at_rest))
        if options.patch is None and start is None:  # each was triggered by the light
            known = replace(known, times=known.times - known.times[0] + recording.times[0])
        first = float(known.times[0])
        if np.ptp(known.times) * frequency > SETTLING_PERIODS + 4:
            first = max(first, start or first) + SETTLING_PERIODS / frequency
        rows = travelling_rows(
            recording,
            Light(frequency, options.waveform, (1,), start, 0.0, options.waveform == "square"),
            lambda light: _demodulated(known, light, first, options.patch, "--patch"),
            stated,
            options.patch and rectangle_mask(options.patch, recording.shape, "--patch"),
        )
    if not options.frequencies:
        waves = (
            replace(r.wave, common_std=math.hypot(r.wave.common_std, r.harmonic * TILT))
            for r in rows
        )
        rows = [replace(row, wave=wave) for row, wave in zip(rows, waves, strict=True)]
    provenance = Provenance(
        source=paths[0].name, phase_reference=PhaseReference.RECORDING, pixel_size=stated.pixel_size
    )
    lighting = rows[-1].travel.illumination if rows[-1].travel else None
    return Run(rows, with_findings(provenance, rows), unit=_unit(recording), illumination=lighting)


def _unit(recording: Recording) -> str:
    return "count" if recording.unit.lower() == "counts" else recording.unit or "1"


def _found(recording: Recording) -> float:
    recording = with_repaired_times(recording)
    frequency = find_frequency(recording)
    if frequency is None:
        remedy = "If there is a faint one, give its --frequency."
        if recording.count < FEWEST_FRAMES:
            remedy = f"Record at least {FEWEST_FRAMES} frames, over several periods."
        raise InputError(
            f"{recording.name}: no periodic signal here, in {recording.count} frames over "
            f"{np.ptp(recording.times):.3g} s. {remedy}"
        )
    return frequency


def _against_light(
    recording: Recording, frequency: float, start: float | None, options: Options
) -> Measured:
    """The wave against the patch or the stated start."""
    first, last = float(recording.times[0]), float(recording.times[-1])
    if options.skip is not None:
        first += options.skip
    elif start is not None and (last - start) * frequency > SETTLING_PERIODS + 3:
        first = max(first, start + SETTLING_PERIODS / frequency)
    light = Light(frequency, options.waveform, (1,), start, 0.0, options.waveform == "square")
    (row,) = _demodulated(recording, light, first, options.patch, "--patch")
    if row.repairs:
        options.tell(f"{recording.name}: {row.repairs}")
    wave, shared = row.wave, LOCK_IN_ACCURACY * (1 if start is not None else 2.5)
    if start is not None and not options.frequencies and not options.patch:
        # The error of a frequency found from the data grows on the way back to the start.
        noise = pool(wave.amplitude.ravel(), wave.phase.ravel(), wave.noise.ravel())[2]
        shared = math.hypot(shared, 3 * noise * (first + last - 2 * start) / (last - first))
    return replace(row, wave=replace(wave, common_std=math.hypot(wave.common_std, shared)))


def _demodulated(
    recording: Recording, light: Light, first: float, patch: Rectangle | None, patch_name: str
) -> list[Measured]:
    mask = patch and rectangle_mask(patch, recording.shape, patch_name)
    repeats = Repeats(frame_interval(recording.times))
    blocks = repeats.without(recording.timed_blocks())

    def replay() -> Blocks:
        return Repeats(frame_interval(recording.times)).without(recording.timed_blocks())

    new_window = partial(
        Window,
        light,
        saturation=recording.saturation,
        patch=mask,
        steps=repeats.steps,
        replay=replay,
    )
    try:
        (window,) = fill(blocks, [(first, float(recording.times[-1]))], new_window)
        repairs = (recording.findings + repeats.findings(first)).line()
        rows = window.measured()
        return [replace(row, repairs=f"{repairs} {row.repairs}".strip()) for row in rows]
    except InputError as error:
        problem = str(error).removeprefix(f"{recording.name}: ")
        if repeats.findings().repeated > recording.count / 2:
            problem += (
                f" Of its {recording.count} frames, {repeats.findings().repeated} are repeats."
            )
        raise InputError(f"{recording.name}: {problem}") from None


def _from_raw_frames(paths: Sequence[Path], options: Options) -> Run:
    """A run tells its own frequencies, times and patch."""
    if (
        len(paths) > 1
        or len(options.references) > 1
        or (options != Options(references=options.references, skip=options.skip))
    ):
        raise InputError(
            "A run file of coatwave holds all of its frequencies and times. Give it alone, with "
            "no options but --skip and one --reference from `coatwave reference`."
        )
    old = netcdf.load(paths[0], result=False)
    if not has_raw(paths[0]):
        raise InputError(f"{paths[0]} has no raw frames. A sweep stores them with --keep-frames.")
    if old.travel is not None:
        raise InputError(
            f"{paths[0]} is of a part that travelled, whose raw frames cannot be demodulated "
            "again. `coatwave invert` fits it with another recipe."
        )
    timing = parse(RigFile, old.provenance.rig or "", paths[0]).timing
    correction = Correction(options.references[0] if options.references else None)
    wanted = sorted({(row.requested or row.frequency, 1) for row in old.rows})
    correction.require(old.provenance.conditions or {}, wanted)
    rows = []
    for recording, stated in raw_bursts(paths[0]):
        options.tell(recording.describe())
        light = Light(float(stated["frequency"]), stated["waveform"], start_std=stated["start_std"])
        before = min(old.rows, key=lambda row: abs(row.frequency / row.harmonic - light.frequency))
        first = recording.times[0] + (options.skip or 0.0)
        (row,) = _demodulated(recording, light, first, timing.patch, "the patch")
        row = replace(row, requested=before.requested, counts=before.counts)
        rows.append(correction.corrected(row, timing.repeatability))
    provenance = replace(
        old.provenance,
        raw_frames=None,
        patch=timing.patch,
        frame_repairs=None,
        cautions=None,
        source=paths[0].name,
        **correction.provenance(),
    )
    return replace(correction.run(rows, provenance), true_thickness=old.true_thickness)

"""A run from recordings: other instruments' files, or the raw frames of a run of ours."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from _coatwave_errors import InputError
from acquisition import FrameCounts, Waveform
from coatwave.analysis.observations import REFERENCE_RECORDING
from coatwave.config.regions import rectangle_mask
from coatwave.config.rig import LOCK_IN_ACCURACY, RigFile
from coatwave.config.toml import parse
from coatwave.measuring.referencing import Correction, with_reference_sample
from coatwave.measuring.session import Measured, referred
from coatwave.run import runs
from coatwave.run.raw_frames import has_raw, raw_bursts
from inversion import Flag
from processing import LockIn, Wave
from processing.pooling import pool
from processing.recordings import Recording, find_frequency, is_irbis, open_recording
from processing.reference import PhaseMap, against_reference

SETTLING_PERIODS = 2
_SAME_FREQUENCY = 1e-4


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

    def open(self, path: Path) -> Recording:
        return open_recording(
            path, frame_rate=self.frame_rate, time_axis=self.time_axis, variable=self.variable
        )

    @property
    def phase_reference(self) -> str:
        if self.references:
            return REFERENCE_RECORDING
        return "patch" if self.patch else "start time" if self.start_times else "relative"


def demodulate_files(
    paths: Sequence[Path], options: Options, out: Path, *, overwrite: bool = False
) -> xr.Dataset:
    runs.require_run_path(out, overwrite)
    if out.resolve() in [path.resolve() for path in (*paths, *options.references)]:
        raise InputError(f"{out} is one of the recordings. Give the run file another name.")
    if any(runs.is_ours(path) for path in paths):
        run = _from_raw_frames(paths, options)
    else:
        run = _from_recordings(paths, options)
    runs.save(run, out)
    return run


def _from_recordings(paths: Sequence[Path], options: Options) -> xr.Dataset:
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
    rows: list[xr.Dataset] = []
    for index, path in enumerate(paths):
        new = _rows(path, index, options)
        for earlier, other in zip(rows, paths, strict=False):
            _require_same_size(path, new.phase.shape[1:], other, earlier.phase.shape[1:])
            if math.isclose(
                new.frequency.item(), earlier.frequency.item(), rel_tol=_SAME_FREQUENCY
            ):
                raise InputError(
                    f"{other} and {path} are both at {new.frequency.item():g} Hz. "
                    "Give one recording for each frequency."
                )
        rows.append(new)
    attributes = {
        "source": ", ".join(path.name for path in paths),
        "phase_reference": options.phase_reference,
        "patch": options.patch,
        "simulated": False,
    }
    # The highest frequency first, since its amplitude shows a beam best.
    rows.sort(key=lambda one: -one.frequency.item())
    return runs.with_provenance(runs.join_rows(rows).sortby("frequency"), "run", attributes)


def _require_same_size(path: Path, shape: Any, other: Path, other_shape: Any) -> None:
    if tuple(shape) != tuple(other_shape):
        raise InputError(
            f"{path} has {shape[1]} × {shape[0]} pixels and {other} has {other_shape[1]} × "
            f"{other_shape[0]}. Give recordings of the same view."
        )


def _rows(path: Path, index: int, options: Options) -> xr.Dataset:
    start = options.start_times[index] if options.start_times else None
    if path.is_file() and is_irbis(path):
        raise InputError(f"{path} holds phases already. Give it to `coatwave invert`.")
    with options.open(path) as recording:
        if recording.count < 2:
            raise InputError(f"{path} holds one frame. Give the folder with the whole series.")
        frequency = options.frequencies[index] if options.frequencies else _found(recording)
        wave, flags, image = _against_light(recording, frequency, start, options)
    if options.references:
        with options.open(options.references[index]) as known:
            _require_same_size(options.references[index], known.shape, path, recording.shape)
            if options.patch is None and start is None:
                # Each was triggered by the light, wherever its own clock stood.
                known = replace(known, times=known.times - known.times[0] + recording.times[0])
            reference, reference_flags, _ = _against_light(known, frequency, start, options)
        wave, flags = against_reference(wave, reference, np.zeros(1)), flags | reference_flags
    if options.phase_reference == "relative":
        flags |= np.uint16(Flag.NO_REFERENCE)
    unit = recording.unit.removesuffix("s") or "1"
    rows = runs.phase_rows(frequency, wave, flags)
    rows.amplitude.attrs["units"] = unit.replace("°C", "K")
    rows["image"] = runs.quantity(runs.IMAGE, image.astype(np.float32), unit, "mean image")
    return with_reference_sample(rows, 0.0, reference.amplitude) if options.references else rows


def _found(recording: Recording) -> float:
    frequency = find_frequency(recording)
    if frequency is None:
        raise InputError(
            f"{recording.name}: no periodic signal here, in {recording.count} frames over "
            f"{np.ptp(recording.times):.3g} s. If there is a faint one, give its --frequency."
        )
    return frequency


def _against_light(
    recording: Recording, frequency: float, start: float | None, options: Options
) -> tuple[PhaseMap, np.ndarray, np.ndarray]:
    """The wave against the patch or the stated start, its flags, and the mean image."""
    first, last = float(recording.times[0]), float(recording.times[-1])
    if options.skip is not None:
        first += options.skip
    elif start is not None and (last - start) * frequency > SETTLING_PERIODS + 3:
        first = max(first, start + SETTLING_PERIODS / frequency)
    wave = _lock_in(recording, frequency, options.waveform, start, first)

    # Without a start, `referred` leaves the lock-in's own phase.
    light_phase, light_std = math.pi / 4, 0.0
    if start is not None:
        turns = math.remainder(frequency * start, 1)
        light_phase = (math.pi if options.waveform == "sine" else -math.pi / 2) - math.tau * turns
    if start is not None and not options.frequencies:
        # The error of a frequency found from the data grows on the way back to the start.
        noise = pool(wave.amplitude.ravel(), wave.phase.ravel(), wave.phase_std.ravel())[2]
        light_std = float(3 * noise * (first + last - 2 * start) / (last - first))
    patch = options.patch and rectangle_mask(options.patch, recording.shape, "--patch")
    try:
        phases, flags = referred(wave, patch, light_phase, light_std)
    except InputError as error:
        raise InputError(f"{recording.name}: at {frequency:g} Hz {error}") from None
    accuracy = LOCK_IN_ACCURACY * (1 if start is not None else 2.5)
    return replace(phases, common_std=math.hypot(phases.common_std, accuracy)), flags, wave.mean


def _lock_in(
    recording: Recording, frequency: float, waveform: Waveform, start: float | None, first: float
) -> Wave:
    try:
        lock_in = LockIn(
            frequency,
            (first, recording.times[-1]),
            switch_on=start,
            saturation=recording.saturation,
            waveform=waveform,
        )
        for frames, times in recording.blocks():
            skipped = np.searchsorted(times, first)
            lock_in.add(frames[skipped:], times[skipped:])
        return lock_in.result()
    except InputError as error:
        problem = str(error).removeprefix(f"{recording.name}: ")
        raise InputError(f"{recording.name}: {problem}") from None


def _from_raw_frames(paths: Sequence[Path], options: Options) -> xr.Dataset:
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
    old = runs.load(paths[0])
    if not has_raw(paths[0]):
        raise InputError(f"{paths[0]} has no raw frames. A sweep stores them with --keep-frames.")
    timing = parse(RigFile, old.attrs["rig"], paths[0]).timing
    correction = Correction(options.references[0] if options.references else None)
    wanted = [(frequency, 1) for frequency in np.unique(old.requested_frequency)]
    correction.require(json.loads(old.attrs["conditions"]), wanted)
    rows = []
    for recording, stated in raw_bursts(paths[0]):
        frequency = float(stated["frequency"])
        before = old.isel(frequency=np.abs(old.requested_frequency.values - frequency).argmin())
        first = recording.times[0] + (options.skip or 0.0)
        wave = _lock_in(recording, frequency, stated["waveform"], 0.0, first)
        patch = timing.patch and rectangle_mask(timing.patch, recording.shape, "the patch")
        phases, flags = referred(wave, patch, math.pi, math.tau * frequency * stated["start_std"])
        counts = FrameCounts(**{name: int(before[f"{name}_frames"]) for name in runs.FRAME_COUNTS})
        requested = float(before.requested_frequency)
        measured = Measured(requested, 1, frequency, phases, flags, wave.mean, counts)
        rows.append(correction.rows(measured, timing.repeatability))
    run = runs.join_rows(rows)
    if "true_thickness" in old:
        run["true_thickness"] = old.true_thickness
    stale = ("reference_", "verdict", "advice", "raw_frames")
    kept = {key: value for key, value in old.attrs.items() if not key.startswith(stale)}
    attributes = correction.provenance() | {"source": paths[0].name}
    return runs.with_provenance(run.assign_attrs(kept), "run", attributes)

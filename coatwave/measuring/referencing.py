"""The rig's own phase, per pixel and frequency: measuring it, matching it, removing it."""

import hashlib
import json
import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from _coatwave_errors import InputError
from acquisition import Timing
from coatwave.analysis.maps import check_analysis
from coatwave.config.recipe import Recipe
from coatwave.config.rig import Rig
from coatwave.measuring.session import Measured, Progress, Session, connected, with_progress
from coatwave.run import runs
from inversion import Flag, response
from processing.reference import against_reference, mean_of, scatter_between

log = logging.getLogger("coatwave")

_RATE_TOLERANCE = 5e-3  # a frame rate may have been measured rather than read back
_NOISIEST = math.radians(10)


def reference(
    recipe: Recipe,
    rig: Rig,
    out: str | PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Measure the recipe's known sample, which must be in place, and store it in `out`."""
    if out is not None:
        runs.require_run_path(Path(out), overwrite)
    under_beam = recipe.stack.beam_radius or rig.tables.source.beam_radius
    if under_beam and "substrate" not in recipe.tables.reference.model_fields_set:
        log.warning(
            "Under a beam the known sample's diffusivity matters. It is taken as black plastic "
            "(PMMA); state yours in the recipe's [reference.substrate]."
        )
    started, repeats = runs.now(), recipe.tables.reference.repeats
    with connected(recipe, rig) as session:
        steps = list(session.steps) * repeats
        measured = [
            one
            for step, advance in with_progress(steps, "Reference", progress)
            for one in session.measure(step, advance)
        ]
        attributes = session.provenance() | {"conditions": json.dumps(conditions(session))}
    count = len(measured) // repeats
    result = runs.join_rows([_mean(measured[row::count], rig).rows() for row in range(count)])
    result = runs.with_provenance(
        result, "reference", attributes | {"started": started, "finished": runs.now()}
    )
    lit = 0.01 if under_beam else 0.5
    for frequency, std in zip(result.frequency.values, result.phase_std.values, strict=True):
        if np.mean(std < _NOISIEST) < lit:
            log.warning(
                "At %g Hz most of the reference is noise or saturated. Check that the source "
                "comes on and that the sample is black; more repeats lower the noise.",
                frequency,
            )
    if out is not None:
        runs.save(result, Path(out))
    return result


def _mean(repeats: Sequence[Measured], rig: Rig) -> Measured:
    waves = [one.wave for one in repeats]
    wave, scatter = mean_of(waves), scatter_between(waves)
    if scatter > 3 * rig.tables.timing.repeatability:
        log.warning(
            "At %g Hz the rig's phase changes by %.2g° between repeats, which will count in every "
            "uncertainty. Let the source warm up; if it stays, the trigger jitters: use clock or "
            "patch timing.",
            repeats[0].frequency,
            math.degrees(scatter),
        )
        # It strikes the sweep once, and the mean of the repeats too.
        both = scatter * math.sqrt(1 + 1 / len(waves))
        wave = replace(wave, common_std=math.hypot(wave.common_std, both))
    flags = np.bitwise_or.reduce([one.flags for one in repeats])
    return replace(repeats[0], wave=wave, flags=flags)


def conditions(session: Session) -> dict[str, Any]:
    """All that the rig's phase depends on, by the names that a refusal shows."""
    info, tables, sweep = session.rig.camera.info, session.rig.tables, session.recipe.sweep
    limits = tables.source.limits
    found = {
        "camera": session.rig.camera.identity,
        "generator": session.rig.source.identity,
        "image size": f"{info.shape[1]} × {info.shape[0]}",
        "frame rate (Hz)": info.frame_rate,
        "exposure (s)": info.exposure,
        **{f"camera setting {name}": str(value) for name, value in info.settings.items()},
        "source kind": tables.source.kind,
        "the rig's beam_radius (m)": tables.source.beam_radius,
        "the rig's pixel_size (m)": tables.camera.pixel_size,
        "waveform": sweep.waveform,
        "low level (V)": limits.off_level,
        "high level (V)": limits.off_level + sweep.power * (limits.max_level - limits.off_level),
        "timing mode": str(tables.timing.mode),
        "patch": str(list(tables.timing.patch or ())),
    }
    if tables.timing.mode in (Timing.TRIGGER, Timing.CAMERA_SYNC):
        # Two clocks drift apart from switch-on. That cancels only between equal windows.
        for step in session.steps:
            found[f"settling at {step.frequency:g} Hz (s)"] = step.settling
            found[f"periods at {step.frequency:g} Hz"] = round(step.duration * step.frequency)
    return found


def differences(current: dict[str, Any], stored: xr.Dataset) -> list[str]:
    """How the conditions of a stored reference or run differ from these."""
    then = json.loads(stored.attrs["conditions"])
    names = [*current, *(name for name in then if name.startswith("camera setting"))]
    return [
        f"{name} was {_shown(then.get(name))} and is now {_shown(current.get(name))}"
        for name in dict.fromkeys(names)
        if not _alike(name, then.get(name), current.get(name))
        and (name in then or name.startswith("camera setting"))
    ]


def _alike(name: str, then: Any, current: Any) -> bool:
    if isinstance(then, float) and isinstance(current, float):
        tolerance = _RATE_TOLERANCE if name.startswith("frame rate") else 1e-6
        return math.isclose(then, current, rel_tol=tolerance)
    return bool(then == current)


def _shown(value: Any) -> str:
    return "not set" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def row_of(stored: xr.Dataset, requested: float, harmonic: int) -> int | None:
    same = np.isclose(stored.requested_frequency.values, requested, rtol=1e-7, atol=0)
    rows = np.flatnonzero(same & (stored.harmonic.values == harmonic))
    return int(rows[0]) if len(rows) else None


class Correction:
    """A stored reference, or the lack of one, applied to what a session measures."""

    def __init__(self, source: xr.Dataset | str | PathLike[str] | None) -> None:
        self._name = "the reference"
        if source is not None and not isinstance(source, xr.Dataset):
            self._name, source = str(source), runs.load(source, "reference")
        self._stored = source
        if source is not None:
            self._sample = Recipe.from_text(source.attrs["recipe"]).tables.reference.stack(None)

    def admit(self, session: Session) -> dict[str, Any]:
        """Refuse a session whose result could not be corrected or fitted; else its provenance."""
        wanted = [(step.frequency, k) for step in session.steps for k in session.harmonics]
        self.require(conditions(session), wanted)
        attributes = session.provenance() | self.provenance()
        check_analysis(session.recipe, session.frequencies.ravel(), attributes)
        return attributes

    def require(self, current: dict[str, Any], wanted: Sequence[tuple[float, int]]) -> None:
        """`wanted` holds each burst's requested frequency with a harmonic."""
        if self._stored is None:
            log.warning(
                "There is no reference, so every thickness is flagged no_reference. Measure one "
                "with `coatwave reference`, and pass it with --reference."
            )
            return
        problems = differences(current, self._stored)
        lacking = [f"{f * k:g}" for f, k in wanted if row_of(self._stored, f, k) is None]
        if lacking:
            present = ", ".join(f"{frequency:g}" for frequency in self._stored.frequency.values)
            problems.insert(0, f"its frequencies are {present} Hz, without {', '.join(lacking)} Hz")
        if problems:
            raise InputError(
                f"{self._name} does not fit this recipe and rig: {'; '.join(problems)}. "
                "Measure a new one with `coatwave reference`."
            )

    def provenance(self) -> dict[str, Any]:
        if self._stored is None:
            return {"phase_reference": "none"}
        return {
            "phase_reference": "reference measurement",
            "reference_id": hashlib.sha256(self._stored.phase.values.tobytes()).hexdigest()[:16],
            "reference_time": self._stored.attrs["finished"],
            "reference_recipe": self._stored.attrs["recipe"],
        }

    def rows(self, measured: Measured, repeatability: float) -> xr.Dataset:
        """The rows of a run for one frequency, with the rig's phase removed."""
        wave = replace(
            measured.wave, common_std=math.hypot(measured.wave.common_std, repeatability)
        )
        stored = self._stored
        if stored is None:
            flags = measured.flags | np.uint16(Flag.NO_REFERENCE)
            return replace(measured, wave=wave, flags=flags).rows()
        row = row_of(stored, measured.requested, measured.harmonic)
        assert row is not None  # `require` has passed
        # Under a beam the analysis refines this, since only it knows the beam's radius.
        known = np.angle(response(self._sample, [measured.frequency]))
        wave = against_reference(wave, runs.phase_map(stored, row), known)
        flags = measured.flags | stored.signal_flags.values[row]
        rows = replace(measured, wave=wave, flags=flags).rows()
        lighting = stored.amplitude.values[stored.frequency.values.argmax()]
        return with_reference_sample(rows, float(known[0]), lighting)


def with_reference_sample(rows: xr.Dataset, phase: float, amplitude: np.ndarray) -> xr.Dataset:
    """Record what the analysis needs to model the reference sample again, under a beam."""
    return rows.assign(
        reference_sample_phase=runs.quantity(
            runs.CUBE,
            np.full(rows.phase.shape, phase, np.float32),
            "rad",
            "phase that the reference sample is taken to have",
        ),
        illumination=runs.quantity(
            runs.IMAGE, amplitude.astype(np.float32), "count", "amplitude on the reference sample"
        ),
    )

"""The rig's own phase, per pixel and frequency: measuring it, matching it, removing it."""

import hashlib
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from _coatwave_errors import InputError
from acquisition import Station, Timing
from coatwave.analysis.maps import check_analysis
from coatwave.config.recipe import Recipe, reference_sample_in
from coatwave.config.rig import Rig
from coatwave.measuring.findings import with_findings
from coatwave.measuring.session import Progress, Session, connected, with_progress
from coatwave.measuring.steps import PERIODS, SETTLING
from coatwave.measuring.swaying import in_one_place
from coatwave.run import Measured, PhaseReference, Provenance, Run, netcdf, now
from coatwave.run.dataset import from_dataset
from inversion import Flag, response
from processing.reference import against_reference, mean_of, scatter_between

log = logging.getLogger("coatwave")

AnyReference = Run | xr.Dataset | str | PathLike[str]

_RATE_TOLERANCE = 5e-3  # a frame rate may have been measured rather than read back
_NOISIEST = math.radians(10)
_COLDEST, _HOTTEST = 200.0, 2000.0  # K; beyond them the values are no temperatures of a part


def reference(
    recipe: Recipe,
    rig: Rig,
    out: str | PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
    station: Station | None = None,
) -> Run:
    """Measure the recipe's known sample, which must be in place, and store it in `out`."""
    with netcdf.reserved(None if out is None else Path(out), overwrite):
        result = _measure(recipe, rig, progress, station)
        if out is not None:
            netcdf.save(result, Path(out))
    return result


def _measure(recipe: Recipe, rig: Rig, progress: Progress | None, station: Station | None) -> Run:
    under_beam = recipe.stack.beam_radius or rig.tables.source.beam_radius
    if under_beam and "substrate" not in recipe.tables.reference.model_fields_set:
        log.warning(
            "Under a beam the known sample's diffusivity matters. It is taken as black plastic "
            "(PMMA); state yours in the recipe's [reference.substrate]."
        )
    started, repeats = now(), recipe.tables.reference.repeats
    with connected(recipe, rig, station=station) as session:
        steps = list(session.steps) * repeats
        measured = [
            one
            for step, advance in with_progress(steps, "Reference", progress)
            for one in session.measure(step, advance)
        ]
        provenance = replace(session.provenance(), conditions=conditions(session))
    provenance = with_findings(provenance, measured)
    for caution in (provenance.cautions or "").splitlines():
        log.warning("%s", caution)
    count = len(measured) // repeats
    rows = [_mean(measured[row::count], rig) for row in range(count)]
    result = Run(rows, replace(provenance, content="reference", started=started, finished=now()))
    lit = 0.01 if under_beam else 0.5
    for frequency, std in zip(result.frequencies, result.phase_std, strict=True):
        if np.mean(std < _NOISIEST) < lit:
            log.warning(
                "At %g Hz most of the reference is noise or saturated. Check that the source "
                "comes on and that the sample is black; more repeats lower the noise.",
                frequency,
            )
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
            found[SETTLING.format(step.frequency)] = step.settling
            found[PERIODS.format(step.frequency)] = round(step.duration * step.frequency)
    return found


def differences(current: Mapping[str, Any], stored: Run) -> list[str]:
    """How the conditions of a stored reference or run differ from these."""
    then = stored.provenance.conditions or {}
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


class Correction:
    """A stored reference, or the lack of one, applied to what a session measures."""

    def __init__(self, source: AnyReference | None) -> None:
        self._name = "the reference"
        if isinstance(source, xr.Dataset):
            source = from_dataset(source, self._name, result=False)
        elif source is not None and not isinstance(source, Run):
            self._name, source = str(source), netcdf.load(source, "reference")
        self.stored = source
        self._kelvin: tuple[float, float] | None = None  # scale and offset of the counts

    def admit(self, session: Session) -> Provenance:
        """Refuse a session whose result could not be corrected or fitted; else its provenance."""
        wanted = [(step.frequency, k) for step in session.steps for k in session.harmonics]
        if session.recipe.travels and self.stored is None:
            raise InputError(
                "A part that travels needs a reference, which shows the light's profile. Measure "
                "one at rest with `coatwave reference`, and pass it with --reference."
            )
        self.require(conditions(session), wanted)
        provenance = replace(
            session.provenance(), conditions=conditions(session), **self.provenance()
        )
        self._kelvin = session.rig.camera.info.kelvin
        check_analysis(session.recipe, session.frequencies.ravel(), provenance)
        for row in self.stored.rows if self.stored else ():
            _ = row.wave.smoothed  # kept from now on, so that no part waits for it
        return provenance

    def require(self, current: Mapping[str, Any], wanted: Sequence[tuple[float, int]]) -> None:
        """`wanted` holds each burst's requested frequency with a harmonic."""
        if self.stored is None:
            log.warning(
                "There is no reference, so every thickness is flagged no_reference. Measure one "
                "with `coatwave reference`, and pass it with --reference."
            )
            return
        problems = differences(current, self.stored)
        lacking = [f"{f * k:g}" for f, k in wanted if self.stored.row_of(f, k) is None]
        if lacking:
            present = ", ".join(f"{frequency:g}" for frequency in self.stored.frequencies)
            problems.insert(0, f"its frequencies are {present} Hz, without {', '.join(lacking)} Hz")
        if problems:
            raise InputError(
                f"{self._name} does not fit this recipe and rig: {'; '.join(problems)}. "
                "Measure a new one with `coatwave reference`."
            )

    def provenance(self) -> dict[str, Any]:
        """The fields of a run's `Provenance` that tell of its reference."""
        if self.stored is None:
            unknown = dict.fromkeys(("reference_id", "reference_time", "reference_recipe"))
            return {"phase_reference": PhaseReference.NONE, **unknown}
        return {
            "phase_reference": PhaseReference.MEASUREMENT,
            "reference_id": hashlib.sha256(self.stored.phase.tobytes()).hexdigest()[:16],
            "reference_time": self.stored.provenance.finished,
            "reference_recipe": self.stored.provenance.recipe,
            "reference_beam_radius": None,
        }

    def corrected(self, measured: Measured, repeatability: float) -> Measured:
        """With the rig's phase removed."""
        wave = replace(
            measured.wave, common_std=math.hypot(measured.wave.common_std, repeatability)
        )
        if measured.travel is not None:  # its points met the reference all along their way
            return replace(measured, wave=wave)
        if self.stored is None:
            return replace(measured, wave=wave, flags=measured.flags | np.uint16(Flag.NO_REFERENCE))
        row = self.stored.row_of(measured.requested or measured.frequency, measured.harmonic)
        assert row is not None  # `require` has passed
        # Under a beam the analysis refines this, since only it knows the beam's radius.
        sample = reference_sample_in(self.stored.provenance.recipe or "")
        known = float(np.angle(response(sample, [measured.frequency]))[0])
        return less_reference(replace(measured, wave=wave), row, known)

    def run(self, rows: Sequence[Measured], provenance: Provenance) -> Run:
        """Of rows that have been corrected."""
        rows = in_one_place(rows)
        # The highest frequency shows the light best, since its heat spreads least.
        lighting = None
        if self.stored and rows:
            top = max(rows, key=lambda row: row.frequency)
            known = self.stored.row_of(top.requested or top.frequency, top.harmonic)
            lighting = known.wave.amplitude if known else None
            if top.travel is not None:  # the patch is not in a travelling part's map
                lighting, provenance = top.travel.illumination, replace(provenance, patch=None)
        if self._kelvin and rows:
            provenance = replace(provenance, part_temperature=part_temperature(rows, *self._kelvin))
        earlier = [self.stored.provenance] if self.stored else []
        return Run(rows, with_findings(provenance, rows, *earlier), illumination=lighting)


def part_temperature(rows: Sequence[Measured], scale: float, offset: float) -> float | None:
    """In K, which `scale` and `offset` make of the frames' values."""
    kelvin = float(np.mean([_lit_level(row) for row in rows])) * scale + offset
    return round(kelvin, 1) if _COLDEST < kelvin < _HOTTEST else None


def _lit_level(row: Measured) -> float:
    """The median count where the wave is strong, which is on the part and not around it."""
    assert row.image is not None
    image, amplitude = row.image[::4, ::4], np.nan_to_num(row.wave.amplitude[::4, ::4])
    lit = image[(amplitude >= np.median(amplitude)) & np.isfinite(image)]
    return float(np.median(lit)) if lit.size else math.nan


def less_reference(measured: Measured, reference: Measured, known_phase: float) -> Measured:
    return replace(
        measured,
        wave=against_reference(measured.wave, reference.wave, np.array([known_phase], "f4")),
        flags=measured.flags | reference.flags,
        reference_phase=np.broadcast_to(np.float32(known_phase), measured.flags.shape),
    )

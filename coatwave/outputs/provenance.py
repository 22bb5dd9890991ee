"""The part of a report that says what was measured, with what, and how well."""

from importlib.metadata import version
from typing import Any

import numpy as np

from coatwave.config.recipe import Recipe
from coatwave.outputs.markup import Html, facts, table, tag
from coatwave.outputs.pictures import measured_phase
from coatwave.outputs.stack_tables import calibration_section, stack_section
from coatwave.run import Run, now
from coatwave.run.provenance import LABELS
from coatwave.run.variables import FRAME_COUNTS

_LABELS = {
    **LABELS,
    "up_to": "Coat on top",
    "source": "Read from",
    "started": "Started",
    "finished": "Finished",
    "camera": "Camera",
    "generator": "Generator",
    "timing": "Timing",
    "frame_rate": "Frame rate",
    "patch": "Patch",
    "frame_repairs": "Frames",
    "pixel_size": "Pixel size",
    "beam_radius": "Beam radius",
    "phase_reference": "Phase reference",
    "reference_time": "Reference taken",
    "reference_id": "Reference ID",
    "phase_convention": "Convention",
    "phase_noise": "Phase uncertainty",
    "software_version": "Run written by coatwave",
}
_UNITS = {"frame_rate": (1, "Hz"), "pixel_size": (1e6, "µm"), "beam_radius": (1e3, "mm")}
_TEXTS = {"recipe": "Recipe", "measured_with_recipe": "Recipe at measurement", "rig": "Rig"}


def provenance(run: Run, recipe: Recipe | None) -> list[Html]:
    """`recipe` is the one that the run was analysed with."""
    stated = run.provenance
    pairs = [
        (label, _shown(name, value))
        for name, label in _LABELS.items()
        if (value := getattr(stated, name))
    ]
    pairs += [(name.replace("_", " ").capitalize(), str(x)) for name, x in stated.other.items()]
    if run.is_image:
        pairs.insert(0, ("Image", f"{run.shape[1]} × {run.shape[0]} pixels"))
    if run.result and run.result.binning > 1:
        pairs.append(("Binning", str(run.result.binning)))
    pairs.append(("Report written", f"{now()} by coatwave {version('coatwave')}"))
    parts = [
        _part("Record of the measurement", facts(pairs), heading="h2"),
        _part("Signal", _signal(run)),
    ]
    if recipe is not None:
        parts += [stack_section(run, recipe), calibration_section(recipe)]
    for name, label in _TEXTS.items():
        if text := getattr(stated, name):
            parts += [tag("h3", label), tag("pre", text)]
    return parts


def _part(title: str, content: Html, heading: str = "h3") -> Html:
    return tag("section", tag(heading, title), content)


def _shown(name: str, value: Any) -> str:
    if name in _UNITS:
        scale, unit = _UNITS[name]
        return f"{float(value) * scale:.6g} {unit}"
    return str(value)


def _median(values: np.ndarray, form: str) -> str:
    finite = values[np.isfinite(values)]
    return f"{np.median(finite):{form}}" if finite.size else "–"


def _signal(run: Run) -> Html:
    rows = []
    for row, phase in enumerate(measured_phase(run)):
        one, has_wave = run.rows[row], np.isfinite(phase)
        counts = [getattr(one.counts, name, "") for name in FRAME_COUNTS]
        rows.append(
            [
                f"{one.frequency:g}",
                "" if run.provenance.is_imported else _median(one.wave.amplitude[has_wave], ".3g"),
                _median(np.degrees(run.phase_std[row][has_wave]), ".2g"),
                *map(str, counts),
            ]
        )
    medians = [f"median amplitude ({run.amplitude_unit})", "median phase noise (°)"]
    return table(["frequency (Hz)", *medians, *(f"{name} frames" for name in FRAME_COUNTS)], rows)

"""The part of a report that says what was measured, with what, and how well."""

import math
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from coatwave.config.recipe import Recipe
from coatwave.outputs.markup import Html, facts, table, tag
from coatwave.outputs.pictures import measured_phase
from coatwave.run import runs
from coatwave.run.runs import FRAME_COUNTS
from coatwave.tables.phases import is_foreign

# Attributes that are not named here are shown under their own names.
_LABELS = {
    "source": "Read from",
    "started": "Started",
    "finished": "Finished",
    "camera": "Camera",
    "generator": "Generator",
    "timing": "Timing",
    "frame_rate": "Frame rate",
    "pixel_size": "Pixel size",
    "beam_radius": "Beam radius",
    "phase_reference": "Phase reference",
    "reference_time": "Reference taken",
    "reference_id": "Reference ID",
    "phase_convention": "Convention",
    "phase_noise": "Phase uncertainty",
    "software_version": "Run written by coatwave",
    "format_version": "Run file format",
}
_UNITS = {"frame_rate": (1, "Hz"), "pixel_size": (1e6, "µm"), "beam_radius": (1e3, "mm")}
_TEXTS = {"recipe": "Recipe", "measured_with_recipe": "Recipe at measurement", "rig": "Rig"}
_LEFT_OUT = {
    *("content", "simulated", "verdict", "advice", "complete", "conditions", "raw_frames"),
    *("reference_recipe", "reference_beam_radius", "phase_unit"),
}


def provenance(run: xr.Dataset, recipe: Recipe | None) -> list[Html]:
    """`recipe` is the one that the run was analysed with."""
    names = [*_LABELS, *sorted(run.attrs.keys() - _LABELS.keys() - _TEXTS.keys() - _LEFT_OUT)]
    pairs = [
        (_LABELS.get(name, name.replace("_", " ").capitalize()), _shown(name, run.attrs[name]))
        for name in names
        if name in run.attrs and str(run.attrs[name])
    ]
    if "sample" not in run.coords:
        pairs.insert(0, ("Image", f"{run.sizes['x']} × {run.sizes['y']} pixels"))
    pairs.append(("Report written", f"{runs.now()} by coatwave {version('coatwave')}"))
    parts = [_part("Provenance", facts(pairs), heading="h2"), _part("Signal", _signal(run))]
    if recipe is not None:
        parts += [_part("Stack", _stack(recipe)), _part("Calibration", _calibration(recipe))]
    for name, label in _TEXTS.items():
        if run.attrs.get(name):
            parts += [tag("h3", label), tag("pre", str(run.attrs[name]))]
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


def _signal(run: xr.Dataset) -> Html:
    rows = []
    for row, phase in enumerate(measured_phase(run)):
        one, has_wave = run.isel(frequency=row), np.isfinite(phase)
        counts = [one.get(f"{name}_frames") for name in FRAME_COUNTS]
        rows.append(
            [
                f"{float(one.frequency):g}",
                "" if is_foreign(run) else _median(one.amplitude.values[has_wave], ".3g"),
                _median(np.degrees(one.phase_std.values[has_wave]), ".2g"),
                *("" if n is None or math.isnan(n) else f"{int(n)}" for n in counts),
            ]
        )
    medians = [f"median amplitude ({run.amplitude.attrs['units']})", "median phase noise (°)"]
    return table(["frequency (Hz)", *medians, *(f"{name} frames" for name in FRAME_COUNTS)], rows)


def _stack(recipe: Recipe) -> Html:
    stack = recipe.stack
    rows = [
        [
            layer.name,
            f"held at {layer.thickness * 1e6:g}"
            if layer.bounds is None
            else f"fitted within {_span(layer.bounds)}",
            f"{layer.diffusivity * 1e6:.4g}",
            f"{layer.effusivity:.5g}",
        ]
        for layer in stack.layers
    ]
    rows.append([stack.substrate.name, "substrate", "", f"{stack.substrate.effusivity:.5g}"])
    heading = ["layer", "thickness (µm)", "diffusivity (mm²/s)", "effusivity (W √s/(m² K))"]
    return table(heading, rows)


def _span(metres: tuple[float, float]) -> str:
    return f"{metres[0] * 1e6:.4g} to {metres[1] * 1e6:.4g}"


def _calibration(recipe: Recipe) -> Html:
    stated, known = recipe.tables.calibration, recipe.stack.calibrated
    if stated is None or known is None:
        return tag("p", "None: the recipe's properties are taken as exact.")
    spreads = zip(known.properties, np.sqrt(np.diag(known.covariance)), strict=True)
    ranges = zip(recipe.stack.fitted, known.ranges, strict=True)
    return facts(
        [
            ("Date", stated.date + (", on SIMULATED samples" if stated.simulated else "")),
            ("Samples", ", ".join(stated.samples)),
            ("Properties (1σ)", ", ".join(f"{name} ± {100 * std:.2g} %" for name, std in spreads)),
            ("Range", ", ".join(f"{layer.name} {_span(span)} µm" for layer, span in ranges)),
        ]
    )

"""The table of samples: for each, the file of its phases and its known thickness."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from _coatwave_errors import InputError
from coatwave.calibration.sample_rows import SampleRows, read_samples
from coatwave.tables.gauge_readings import Gauged, average, figures
from inversion import Layer, Stack

log = logging.getLogger("coatwave")

USUAL_GAUGE = 0.02  # 1σ as a share of the thickness, for a gauge whose error is not stated


@dataclass(frozen=True)
class Entry:
    name: str
    place: str  # the table and the line, for messages
    file: Path
    region: str  # or the sample of a phase table; may be empty
    thickness: np.ndarray  # (fitted layer), m
    thickness_std: np.ndarray  # the gauge's error and the readings' scatter; 0 if neither is known
    is_test: bool
    # The part of `thickness_std` that comes from scatter, and so is independent between panels.
    scatter_std: np.ndarray | float = 0.0


def read_entries(path: Path, stack: Stack) -> list[Entry]:
    """In the order of the rows."""
    fitted = [layer.name for layer in stack.fitted]
    samples = read_samples(path, fitted, [layer.name for layer in stack.layers])
    _refuse_repeated_names(samples)
    gauged = [[_gauged(sample, layer) for layer in stack.fitted] for sample in samples]
    unstated = _unstated_gauge_error(path, [one for layers in gauged for one in layers])
    return [_entry(*pair, unstated) for pair in zip(samples, gauged, strict=True)]


def _refuse_repeated_names(samples: Sequence[SampleRows]) -> None:
    names = set()
    for sample in samples:
        if sample.name in names:
            raise InputError(
                f"{sample.place}: an earlier sample is also named {sample.name!r}, and has another "
                "file or region. Give each its own name, in a column 'sample'."
            )
        names.add(sample.name)


def _gauged(sample: SampleRows, layer: Layer) -> Gauged:
    assert layer.bounds is not None
    found = average([f for columns, row in sample.rows for f in figures(columns, layer.name, row)])
    if math.isnan(found.thickness):
        raise found.source.error("gives no thickness. Fill it in, or remove the row")
    low, high = layer.bounds
    if not low <= found.thickness <= high:
        verb = "is" if found.thickness == found.source.value else "belongs to a mean that is"
        raise found.source.error(
            f"{verb} outside the bounds of {layer.name!r}, {low * 1e6:g} to {high * 1e6:g} µm. "
            "Check the unit, or widen the bounds in the recipe"
        )
    return found


def _unstated_gauge_error(path: Path, gauged: Sequence[Gauged]) -> float:
    """As a share. Scatter alone must not pass for the whole uncertainty, however small it is."""
    if all(one.scatter_std is None for one in gauged) or all(one.gauge_std for one in gauged):
        return 0.0
    log.warning(
        "%s: the spread of the readings does not show the gauge's own error, which is taken as "
        "%g %%. Give your gauge's in a column 'uncertainty'.",
        path,
        100 * USUAL_GAUGE,
    )
    return USUAL_GAUGE


def _entry(sample: SampleRows, layers: Sequence[Gauged], unstated: float) -> Entry:
    thickness = np.array([one.thickness for one in layers])
    gauge = np.array([one.gauge_std or unstated * one.thickness for one in layers])
    scatter = np.array([one.scatter_std or 0.0 for one in layers])
    std = np.hypot(gauge, scatter)
    return Entry(
        sample.name,
        sample.place,
        sample.file,
        sample.region,
        thickness,
        std,
        sample.is_test,
        scatter,
    )

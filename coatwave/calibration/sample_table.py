"""The table of samples: for each, the file of its phases, its stage and its known thickness."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from _coatwave_errors import InputError
from coatwave.calibration.panels import Entry, joined_into_panels
from coatwave.calibration.sample_rows import SampleRows, read_samples
from coatwave.config.regions import TOTAL
from coatwave.tables.cells import listed
from coatwave.tables.gauge_readings import Gauged, average, figures
from inversion import Layer, Stack

log = logging.getLogger("coatwave")

USUAL_GAUGE = 0.02  # 1σ as a share of the thickness, for a gauge whose error is not stated


def read_entries(
    path: Path, stack: Stack, stage_of: Callable[[Path], str | None] = lambda file: None
) -> list[Entry]:
    """In the order of the rows. `stage_of` tells which layer a file says was on top, if any."""
    fitted = [layer.name for layer in stack.fitted]
    samples = read_samples(path, fitted, [layer.name for layer in stack.layers])
    gauged = [_gauged(sample, stack) for sample in samples]
    _refuse_ungauged_panels(samples, gauged)
    unstated = _unstated_gauge_error(path, gauged)
    entries = [
        _entry(sample, stack, own, stage_of(sample.file), unstated)
        for sample, own in zip(samples, gauged, strict=True)
    ]
    entries = joined_into_panels(entries, stack)
    if any(entry.total > 0 and not entry.total_std for entry in entries):
        log.warning(
            "%s: the total states no uncertainty, and is taken as good to %g %%. Give your "
            "gauge's in a column 'total uncertainty'.",
            path,
            100 * USUAL_GAUGE,
        )
    entries = [replace(e, total_std=e.total_std or USUAL_GAUGE * e.total) for e in entries]
    return [_less_held_layers(entry, stack) for entry in entries]


def _gauged(sample: SampleRows, stack: Stack) -> dict[str, Gauged]:
    """By name, each fitted layer that has a column; and the total, if it has one."""
    found = {}
    for name in [*(layer.name for layer in stack.fitted), TOTAL]:
        rows = [(columns, row) for columns, row in sample.rows if name in columns.layers]
        if rows:
            found[name] = average([f for columns, row in rows for f in figures(columns, name, row)])
    for layer in stack.fitted:
        if layer.name in found:
            _require_within_bounds(found[layer.name], layer)
    return found


def _require_within_bounds(found: Gauged, layer: Layer) -> None:
    assert layer.bounds is not None
    low, high = layer.bounds
    if found.thickness != 0 and (found.thickness < low or found.thickness > high):
        verb = "is" if found.thickness == found.source.value else "belongs to a mean that is"
        raise found.source.error(
            f"{verb} outside the bounds of {layer.name!r}, {low * 1e6:g} to {high * 1e6:g} µm. "
            "Check the unit, or widen the bounds in the recipe"
        )


def _refuse_ungauged_panels(
    samples: Sequence[SampleRows], gauged: Sequence[Mapping[str, Gauged]]
) -> None:
    pairs = list(zip(samples, gauged, strict=True))
    known = {sample.name for sample, own in pairs if any(x.thickness > 0 for x in own.values())}
    for sample, own in pairs:
        empty = [one for one in own.values() if math.isnan(one.thickness)]
        if empty and sample.name not in known:
            raise empty[0].source.error("gives no thickness. Fill it in, or remove the row")


def _unstated_gauge_error(path: Path, gauged: Sequence[Mapping[str, Gauged]]) -> float:
    """As a share. Scatter alone must not pass for the whole uncertainty, however small it is."""
    given = [one for own in gauged for one in own.values() if one.thickness > 0]
    if all(one.scatter_std is None for one in given) or all(one.gauge_std for one in given):
        return 0.0
    log.warning(
        "%s: the spread of the readings does not show the gauge's own error, which is taken as "
        "%g %%. Give your gauge's in a column 'uncertainty'.",
        path,
        100 * USUAL_GAUGE,
    )
    return USUAL_GAUGE


def _entry(
    sample: SampleRows, stack: Stack, own: Mapping[str, Gauged], top: str | None, unstated: float
) -> Entry:
    names = [*(layer.name for layer in stack.fitted), TOTAL]
    thickness = np.array([own[name].thickness if name in own else math.nan for name in names])
    gauge, scatter = np.zeros((2, len(names)))
    for index in np.flatnonzero(thickness > 0):
        one = own[names[index]]
        gauge[index] = one.gauge_std or unstated * one.thickness
        scatter[index] = one.scatter_std or 0.0
    std, layers = np.hypot(gauge, scatter), thickness[:-1]
    for name in _yet_to_come(sample, stack, top):
        if name in own and own[name].thickness > 0:
            raise own[name].source.error(
                f"cannot be, since {sample.file.name} was measured up to {top!r}. Write 0 or "
                "'absent' for a coat that is not yet there"
            )
        layers[names.index(name)] = 0.0
    if thickness[-1] == 0:  # bare, as if each layer said so
        layers[np.isnan(layers)] = 0.0
    if thickness[-1] < 0 or ((thickness[-1] > 0) != layers.any() and not math.isnan(thickness[-1])):
        raise own[TOTAL].source.error("contradicts the layers in its row. Correct one of them")
    return Entry(
        sample.name,
        sample.place,
        sample.file,
        sample.region,
        layers,
        std[:-1],
        sample.is_test,
        scatter[:-1],
        panel=sample.name,
        top=_top(stack, layers, top),
        total=float(thickness[-1]) or math.nan,
        total_std=float(std[-1]),
    )


def _yet_to_come(sample: SampleRows, stack: Stack, top: str | None) -> list[str]:
    """The fitted layers above the one that was on top, by the run's own word."""
    names = [layer.name for layer in stack.layers]
    if top is not None and top not in names:
        raise InputError(
            f"{sample.place}: {sample.file.name} was measured up to {top!r}, but the recipe's "
            f"layers are {listed(names)}. Use the recipe that it was measured with."
        )
    return [layer.name for layer in stack.layers[: names.index(top or names[0])] if layer.bounds]


def _top(stack: Stack, thickness: np.ndarray, of_run: str | None) -> str | None:
    """The lower of the run's top layer and the table's. A bare sample has none."""
    names = [layer.name for layer in stack.layers]
    index, missing = names.index(of_run or names[0]), int(np.argmax(thickness != 0))
    if not thickness.any():
        return None
    if missing and stack.layers.index(stack.fitted[missing - 1]) >= index:
        index = stack.layers.index(stack.fitted[missing])
    return names[index] if index else None


def _less_held_layers(entry: Entry, stack: Stack) -> Entry:
    """A contact gauge also reads the layers without bounds, and the fit's total has none."""
    if math.isnan(entry.total):
        return entry
    names = [layer.name for layer in stack.layers]
    present = stack.layers[names.index(entry.top or names[0]) :]
    held = [layer for layer in present if layer.bounds is None]
    stds = [dict(stack.uncertainties).get(f"{layer.name}.thickness", 0.0) for layer in held]
    total = entry.total - sum(layer.thickness for layer in held)
    there = [x.bounds for x, known in zip(stack.fitted, entry.thickness, strict=True) if known != 0]
    low, high = np.sum(np.array(there), axis=0)
    if not low <= total <= high or total <= np.nansum(entry.thickness):
        less = f", less {listed(layer.name for layer in held)}," if held else ""
        raise InputError(
            f"{entry.place}: the total{less} is {total * 1e6:.4g} µm, which the other columns and "
            f"the bounds of its layers ({low * 1e6:g} to {high * 1e6:g} µm together) do not allow. "
            "Check the unit, and write 0 or 'absent' for a coat that is not there."
        )
    return replace(entry, total=total, total_std=math.hypot(entry.total_std, *stds))

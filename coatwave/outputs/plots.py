"""A layer's page of the report, and the readings of a table's samples."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.patheffects import AbstractPathEffect, withStroke

from coatwave.outputs.bare_spots import BareSpot
from coatwave.outputs.flag_key import draw_flags
from coatwave.outputs.pictures import (
    ALARM_COLOUR,
    FAILING_COLOUR,
    aspect,
    colour_scale,
    draw_map,
    label_axes,
    label_axis,
    marked,
    outline,
    outline_failing,
    ruler,
    sound_micrometres,
)
from coatwave.run import LayerMap, Reading, Run, flag_names
from coatwave.run.results import COVERAGE

PAGE_WIDTH = 7.4  # inches
LINE_COLOUR = "#1f5f8b"
_MOST_LABELS = 30
_EASILY_MISSED = 0.002  # share of an image


def maps_figure(run: Run, layer: LayerMap, regions: Sequence[np.ndarray]) -> Figure:
    """Thickness with the regions, which are numbered, and its uncertainty."""
    is_strip = run.shape[1] > 3 * run.shape[0]
    height = 4.6 if is_strip else 2.6 * aspect(run) + 1.15
    figure = Figure((PAGE_WIDTH, height), layout="constrained")
    value, std = figure.subplots(*((2, 1) if is_strip else (1, 2)))
    draw_map(
        value, run, sound_micrometres(layer, layer.thickness), "thickness (grey is flagged)", "µm"
    )
    _outline(value, regions)
    outline_failing(value, layer)
    draw_map(std, run, sound_micrometres(layer, layer.std), "uncertainty (1σ)", "µm", "magma")
    return marked(figure, run)


def details_figure(run: Run, layer: LayerMap) -> Figure:
    """Flags, histogram and profiles of a layer that has sound pixels."""
    heights = (max(2.4 * aspect(run), 1.4), 1.2)
    figure = Figure((PAGE_WIDTH, sum(heights) + 2.1), layout="constrained")
    (flags, histogram), profiles = figure.subplots(2, 2, height_ratios=heights)
    draw_flags(flags, run, layer.flags)
    limits = _limits(reading for reading in run.analysed.readings if reading.layer == layer.name)
    _draw_histogram(histogram, sound_micrometres(layer, layer.thickness), limits)
    _draw_profiles(profiles, run, layer, limits)
    for axes in figure.axes:
        axes.tick_params(labelsize=8)
    return marked(figure, run)


def failing_figure(
    run: Run, layer: LayerMap, regions: Sequence[np.ndarray], bare: Sequence[BareSpot] = ()
) -> Figure:
    """Red on a pale map. It needs no valid pixel, so a bare part has one too."""
    failing = np.zeros(layer.flags.shape, bool) if layer.failing is None else layer.failing
    figure = Figure((PAGE_WIDTH, 3.4 * aspect(run) + 0.75), layout="constrained")
    axes, thickness = figure.subplots(), sound_micrometres(layer, layer.thickness)
    low, high = colour_scale(thickness)
    shade = np.nan_to_num(0.92 - 0.2 * np.clip((thickness - low) / (high - low), 0, 1), nan=0.6)
    colours = np.where(failing[..., None], to_rgb(FAILING_COLOUR), shade[..., None])
    axes.imshow(colours, interpolation="nearest")
    _outline(axes, regions)
    if 0 < failing.mean() < _EASILY_MISSED:
        outline(axes, failing, FAILING_COLOUR, FAILING_COLOUR, 2.0)
    edge: list[AbstractPathEffect] = [withStroke(linewidth=2.5, foreground="white")]
    for number, spot in enumerate(bare, 1):
        width, height = (side + max(run.shape) / 30 for side in (spot.width, spot.height))
        axes.add_artist(Ellipse((spot.x, spot.y), width, height, fill=False, path_effects=edge))
        corner = (spot.x + width / 2, spot.y)
        axes.annotate(f" B{number}", corner, va="center", fontsize=9, path_effects=edge)
    label_axes(axes, run)
    return marked(figure, run)


def flags_figure(run: Run, flags: np.ndarray) -> Figure:
    figure = Figure((PAGE_WIDTH, 2.8 * aspect(run) + 1.2), layout="constrained")
    draw_flags(figure.subplots(), run, flags)
    return marked(figure, run)


def _outline(axes: Axes, regions: Sequence[np.ndarray]) -> None:
    edge: list[AbstractPathEffect] = [withStroke(linewidth=2.2, foreground="black")]
    for number, mask in enumerate(regions, 1):
        if mask.any() and not mask.all():
            outline(axes, mask, "white", "black")
            if 1 < len(regions) <= _MOST_LABELS:
                ys, xs = np.nonzero(mask)
                corner = np.argmin(ys + xs)  # in the middle, the number could hide a flaw
                axes.annotate(
                    str(number),
                    (xs[corner], ys[corner]),
                    (3, -3),
                    textcoords="offset points",
                    color="white",
                    va="top",
                    path_effects=edge,
                )


def _limits(found: Iterable[Reading]) -> list[float]:
    """In µm, if all regions that have a tolerance have the same."""
    pairs = {
        tuple(1e6 * limit for limit in (reading.lower, reading.upper) if math.isfinite(limit))
        for reading in found
    } - {()}
    return list(pairs.pop()) if len(pairs) == 1 else []


def _draw_histogram(axes: Axes, thickness: np.ndarray, limits: Sequence[float]) -> None:
    values = thickness[np.isfinite(thickness)].astype(float)
    low, high = colour_scale(values)
    margin = 0.1 * (high - low)
    span = max(low - margin, 0), high + margin
    bins = min(60, 5 + int(values.size**0.5))
    axes.hist(values.clip(*span), bins, range=span, color=LINE_COLOUR)
    for limit in limits:
        axes.axvline(limit, color=ALARM_COLOUR, linestyle="--", linewidth=1)
    axes.set_title("valid pixels" + (", with the limits" if limits else ""), fontsize=10)
    axes.set_xlabel("thickness (µm)", fontsize=9)


def _draw_profiles(
    both: Sequence[Axes], run: Run, layer: LayerMap, limits: Sequence[float]
) -> None:
    """Through the middle of the sound pixels, which under a beam is its axis."""
    y, x = (int(np.quantile(at, 0.5, method="nearest")) for at in np.nonzero(layer.flags == 0))
    thickness, std = (sound_micrometres(layer, values) for values in (layer.thickness, layer.std))
    size, unit = ruler(run)
    at_y, at_x = (f"{i}" if unit == "pixels" else f"{(i + 0.5) * size:.3g} mm" for i in (y, x))
    cuts: Any = ((np.s_[y, :], "x", f"y = {at_y}"), (np.s_[:, x], "y", f"x = {at_x}"))
    for axes, (cut, along, where) in zip(both, cuts, strict=True):
        line, band = thickness[cut], COVERAGE * std[cut]
        pixels = np.arange(len(line))
        axes.fill_between(pixels, line - band, line + band, color=LINE_COLOUR, alpha=0.25, lw=0)
        axes.plot(pixels, line, ".-", color=LINE_COLOUR, linewidth=0.8, markersize=1.5)
        if layer.truth is not None:
            truth = np.where(np.isfinite(line), 1e6 * layer.truth[cut], np.nan)
            axes.plot(pixels, truth, color="black", linewidth=0.7)
        for limit in limits:
            axes.axhline(limit, color=ALARM_COLOUR, linestyle="--", linewidth=1)
        truth_note = "" if layer.truth is None else "; truth in black"
        axes.set_title(f"along {where}, ±{COVERAGE:g}σ{truth_note}", fontsize=10)
        axes.set_xlim(-0.5, len(line) - 0.5)
        label_axis(axes.xaxis, run, len(line), along)
        axes.set_ylabel("µm", fontsize=9)


def samples_figure(run: Run) -> Figure:
    """Each sample of a phase table. A flagged one has its flags in place of a number."""
    layers, names = run.analysed.maps, list(run.samples or ())
    height = 0.22 * min(len(names), _MOST_LABELS) + 1.2
    figure = Figure((max(PAGE_WIDTH, 1.8 * len(layers)), height), layout="constrained")
    panels = figure.subplots(1, len(layers), sharey=True, squeeze=False)[0]
    rows, found = np.arange(len(names)), run.analysed.readings
    for axes, layer in zip(panels, layers, strict=True):
        value, std = (sound_micrometres(layer, each)[0] for each in (layer.thickness, layer.std))
        axes.errorbar(value, rows, xerr=COVERAGE * std, fmt="o", color=LINE_COLOUR, markersize=4)
        for row in np.flatnonzero(layer.flags[0]) if len(names) <= _MOST_LABELS else ():
            axes.annotate(
                flag_names(layer.flags[0, row])[0],
                (0.5, row),
                xycoords=("axes fraction", "data"),
                ha="center",
                va="center",
                color="#666666",
                fontsize=8,
            )
        for limit in _limits(reading for reading in found if reading.layer == layer.name):
            axes.axvline(limit, color=ALARM_COLOUR, linestyle="--", linewidth=1)
        if layer.flags.all():
            axes.set_xticks([])
        axes.set_title(_short(layer.name), fontsize=10, parse_math=False)
        axes.set_xlabel(f"thickness ± {COVERAGE:g}σ (µm)", fontsize=9)
        axes.tick_params(labelsize=8)
    step = math.ceil(len(names) / _MOST_LABELS)
    panels[0].set_yticks(rows[::step], [_short(name) for name in names[::step]], parse_math=False)
    panels[0].set_ylim(len(names) - 0.5, -0.5)
    return marked(figure, run)


def _short(name: str) -> str:
    return name if len(name) <= 24 else f"{name[:11]}…{name[-12:]}"

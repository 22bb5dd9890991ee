"""Thickness maps as pictures. Flagged pixels are grey, never a colour of the scale."""

import io
import warnings
from dataclasses import replace

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from coatwave.analysis.summary import SIMULATED, percent
from coatwave.run import LayerMap, Run
from inversion import Flag
from processing.pooling import wrap

FLAGGED_COLOUR = "#b4b4b4"
ALARM_COLOUR = "#b00020"
FAILING_COLOUR = "#e0102f"
MOST_PHASE_MAPS = 12

_NO_WAVE = Flag.NO_SIGNAL | Flag.SATURATED


def pixel_size(run: Run) -> float | None:
    """m on the part."""
    return (run.result and run.recipe.tables.fit.pixel_size) or run.provenance.pixel_size


def ruler(run: Run) -> tuple[float, str]:
    """A pixel's size in the unit of the maps' axes, and that unit."""
    size = pixel_size(run)
    return (1e3 * size, "mm") if size else (1.0, "pixels")


def label_axis(axis: Axis, run: Run, pixels: int, name: str) -> None:
    """All is drawn in pixels, from the centre of the first. Millimetres count from its edge."""
    size, unit = ruler(run)
    in_pixels = unit == "pixels"
    last = pixels - 1 if in_pixels else pixels * size
    locator = MaxNLocator(5, steps=(1, 2, 5, 10), integer=in_pixels, min_n_ticks=1)
    ticks = [x for x in locator.tick_values(0, last or 1) if 0 <= x <= last * (1 + 1e-9)]
    axis.set_ticks([x / size - 0.5 * (not in_pixels) for x in ticks], [f"{x:g}" for x in ticks])
    axis.set_tick_params(labelsize=8, length=2.5, pad=2)
    axis.set_label_text(f"{name} ({unit})", fontsize=8)
    axis.labelpad = 2


def label_axes(axes: Axes, run: Run) -> None:
    label_axis(axes.xaxis, run, run.shape[1], "x")
    label_axis(axes.yaxis, run, run.shape[0], "y")


def outline(axes: Axes, mask: np.ndarray, colour: str, edge: str, width: float = 0.8) -> None:
    y, x = np.nonzero(mask)
    box = np.pad(mask[y.min() : y.max() + 1, x.min() : x.max() + 1], 1)
    grid = np.arange(x.min() - 1, x.max() + 2), np.arange(y.min() - 1, y.max() + 2)
    lines = axes.contour(*grid, box, [0.5], colors=colour, linewidths=width)
    lines.set_path_effects([withStroke(linewidth=width + 1.4, foreground=edge)])
    axes.set(xlim=(-0.5, mask.shape[1] - 0.5), ylim=(mask.shape[0] - 0.5, -0.5))


def outline_failing(axes: Axes, layer: LayerMap) -> None:
    if layer.failing is not None and layer.failing.any():
        outline(axes, layer.failing, FAILING_COLOUR, "white", 1.2)
        axes.set_title(
            f"{axes.get_title()},\nred is out of tolerance", fontsize=10, parse_math=False
        )


def draw_map(
    axes: Axes,
    run: Run,
    values: np.ndarray,
    title: str,
    label: str,
    colours: str = "viridis",
    scale: tuple[float, float] | None = None,
) -> None:
    """NaN is drawn as flagged."""
    low, high = scale or colour_scale(values)
    image = axes.imshow(
        values,
        cmap=colormaps[colours].with_extremes(bad=FLAGGED_COLOUR),
        vmin=low,
        vmax=high,
        interpolation="nearest",
    )
    axes.set_title(title, fontsize=10, parse_math=False)  # a name from a user may hold a $
    label_axes(axes, run)
    if np.isfinite(values).any():
        bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
        bar.set_label(label, fontsize=9)
        bar.ax.tick_params(labelsize=8)


def colour_scale(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.002, 0.998]) if finite.size else (0.0, 1.0)
    margin = 0.0 if high > low else 0.01 * abs(high) or 1.0
    return float(low - margin), float(high + margin)


def sound_micrometres(layer: LayerMap, metres: np.ndarray) -> np.ndarray:
    return np.where(layer.flags == 0, metres * 1e6, np.nan)


def thickness_figure(run: Run) -> Figure:
    """Each layer with its uncertainty and, from a dry run, its error."""
    layers = run.analysed.maps
    columns = 2 if layers[0].truth is None else 3
    row_height = 3.0 * aspect(run) + 0.95
    figure = Figure((4.3 * columns, row_height * len(layers) + 0.35), layout="constrained")
    for layer, row in zip(
        layers, figure.subplots(len(layers), columns, squeeze=False), strict=True
    ):
        title = f"{layer.name}: {percent(float(np.mean(layer.flags == 0)))} valid, grey is flagged"
        draw_map(row[0], run, sound_micrometres(layer, layer.thickness), title, "thickness (µm)")
        outline_failing(row[0], layer)
        draw_map(
            row[1], run, sound_micrometres(layer, layer.std), "uncertainty", "1σ (µm)", "magma"
        )
        if layer.truth is not None:
            error = sound_micrometres(layer, layer.thickness - layer.truth)
            reach = colour_scale(np.abs(error))[1]
            draw_map(row[2], run, error, "measured minus true", "µm", "RdBu_r", (-reach, reach))
    return marked(figure, run)


def measured_phase(run: Run) -> np.ndarray:
    """(frequency, y, x) in radians; NaN where there was no wave to measure."""
    return np.where(run.signal_flags & _NO_WAVE, np.nan, run.phase)


def phase_figure(run: Run, rows: slice = slice(MOST_PHASE_MAPS)) -> Figure:
    """Phase and, where it was measured, amplitude at each frequency."""
    run = replace(run, rows=run.rows[rows])
    count, columns = len(run.rows), 1 if run.provenance.is_imported else 2
    figure = Figure((7.4, (5.0 / columns * aspect(run) + 0.75) * count + 0.3), layout="constrained")
    name = "relative phase" if run.provenance.is_relative else "phase"
    for frequency, phase, amplitude, row in zip(
        run.frequencies,
        measured_phase(run),
        run.amplitude,
        figure.subplots(count, columns, squeeze=False),
        strict=True,
    ):
        centre = np.angle(np.nansum(np.exp(1j * phase)))  # keeps the seam at ±180° out of the map
        degrees = np.degrees(centre + wrap(phase - centre))
        draw_map(row[0], run, degrees, f"{name} at {frequency:g} Hz", "degrees")
        if columns > 1:
            amplitude = np.where(np.isnan(phase), np.nan, amplitude)
            draw_map(row[1], run, amplitude, "amplitude", run.amplitude_unit, "magma")
    return marked(figure, run)


def aspect(run: Run) -> float:
    """Height over width, as far as a page can follow it."""
    return float(np.clip(run.shape[0] / run.shape[1], 0.3, 1.2))


def marked(figure: Figure, run: Run) -> Figure:
    if run.provenance.simulated:
        figure.suptitle(SIMULATED, fontsize=10, color=ALARM_COLOUR)
    return figure


def png(figure: Figure, dpi: int = 110) -> bytes:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(image, format="png", dpi=dpi, metadata={"Title": figure.get_suptitle()})
    return image.getvalue()

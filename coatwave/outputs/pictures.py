"""Thickness maps as pictures. Flagged pixels are grey, never a colour of the scale."""

import io
import warnings
from dataclasses import replace

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from coatwave.analysis.summary import SIMULATED, percent
from coatwave.run import LayerMap, Run
from inversion import Flag
from processing.pooling import wrap

FLAGGED_COLOUR = "#b4b4b4"
ALARM_COLOUR = "#b00020"
MOST_PHASE_MAPS = 12

_NO_WAVE = Flag.NO_SIGNAL | Flag.SATURATED


def draw_map(
    axes: Axes,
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
    axes.set_xticks([])
    axes.set_yticks([])
    if np.isfinite(values).any():
        axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label)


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
    row_height = 3.3 * aspect(run) + 0.45
    figure = Figure((4.3 * columns, row_height * len(layers) + 0.35), layout="constrained")
    for layer, row in zip(
        layers, figure.subplots(len(layers), columns, squeeze=False), strict=True
    ):
        title = f"{layer.name}: {percent(float(np.mean(layer.flags == 0)))} sound, grey is flagged"
        draw_map(row[0], sound_micrometres(layer, layer.thickness), title, "thickness (µm)")
        draw_map(row[1], sound_micrometres(layer, layer.std), "uncertainty", "1σ (µm)", "magma")
        if layer.truth is not None:
            error = sound_micrometres(layer, layer.thickness - layer.truth)
            reach = colour_scale(np.abs(error))[1]
            draw_map(row[2], error, "measured minus true", "µm", "RdBu_r", (-reach, reach))
    return marked(figure, run)


def measured_phase(run: Run) -> np.ndarray:
    """(frequency, y, x) in radians; NaN where there was no wave to measure."""
    return np.where(run.signal_flags & _NO_WAVE, np.nan, run.phase)


def phase_figure(run: Run, rows: slice = slice(MOST_PHASE_MAPS)) -> Figure:
    """Phase and, where it was measured, amplitude at each frequency."""
    run = replace(run, rows=run.rows[rows])
    count, columns = len(run.rows), 1 if run.provenance.is_imported else 2
    figure = Figure((7.4, (5.6 / columns * aspect(run) + 0.4) * count + 0.3), layout="constrained")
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
        draw_map(row[0], degrees, f"{name} at {frequency:g} Hz", "degrees")
        if columns > 1:
            amplitude = np.where(np.isnan(phase), np.nan, amplitude)
            draw_map(row[1], amplitude, "amplitude", run.amplitude_unit, "magma")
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

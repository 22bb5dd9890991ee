"""Thickness maps as pictures. Flagged pixels are grey, never a colour of the scale."""

import io

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from coatwave.analysis.summary import SIMULATED, LayerMap, layer_maps, percent

FLAGGED_COLOUR = "#b4b4b4"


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


def thickness_figure(run: xr.Dataset) -> Figure:
    """Each layer with its uncertainty and, from a dry run, its error."""
    layers = layer_maps(run)
    height, width = layers[0].flags.shape
    columns = 2 if layers[0].truth is None else 3
    row_height = 3.3 * np.clip(height / width, 0.3, 1.5) + 0.45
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
    if run.attrs.get("simulated"):
        figure.suptitle(SIMULATED, fontsize=10, color="#b00020")
    return figure


def png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return image.getvalue()

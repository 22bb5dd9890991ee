"""The report's overview of several layers: each one's map and verdict, and a cross-section."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from coatwave.analysis.summary import percent
from coatwave.outputs.markup import Content, Html, picture, table, tag
from coatwave.outputs.pictures import (
    FAILING_COLOUR,
    FLAGGED_COLOUR,
    aspect,
    draw_map,
    label_axis,
    marked,
    outline,
    ruler,
    sound_micrometres,
)
from coatwave.outputs.plots import PAGE_WIDTH
from coatwave.outputs.sections import Section, section
from coatwave.run import LayerMap, Run, Verdict, worst

_SECTION_HEIGHT = 2.3  # inches


def layers_section(run: Run) -> Iterator[Html]:
    """For an image with several fitted layers."""
    note = (
        "A layer's verdict is the worst of its regions. In the maps, grey is flagged, and red "
        "outlines what is out of tolerance. The cross-section follows the dashed line. Where a "
        "layer is flagged, the height of the layers above it is not known either."
    )
    rows = [_row(run, layer) for layer in run.analysed.maps]
    yield tag("section", tag("h2", "Layers"), table(["layer", "valid pixels", "verdict"], rows))
    plot = picture(layers_figure(run), "Map of each layer, and a cross-section of the stack")
    yield tag("section", plot, tag("p", note, kind="note"))


def _verdict(run: Run, layer: LayerMap) -> Verdict | None:
    return worst(one.verdict for one in run.analysed.readings if one.layer == layer.name)


def _row(run: Run, layer: LayerMap) -> list[Content]:
    verdict = _verdict(run, layer)
    return [
        tag("span", layer.name, kind="name"),
        percent(float(np.mean(layer.flags == 0))),
        tag("span", str(verdict), kind=str(verdict)) if verdict else "no limits",
    ]


def layers_figure(run: Run) -> Figure:
    layers, cut = run.analysed.layers, section(run.analysed.layers)
    rows = math.ceil(len(layers) / 2)
    heights = [2.3 * aspect(run) + 0.6] * rows + [_SECTION_HEIGHT]
    figure = Figure((PAGE_WIDTH, sum(heights) + 0.3), layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=[sum(heights[:-1]), heights[-1]])
    maps, below = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    for number, layer in enumerate(layers, 1):
        axes, verdict = maps.add_subplot(rows, 2, number), _verdict(run, layer)
        title = f"{layer.name}: {verdict}" if verdict else layer.name
        draw_map(axes, run, sound_micrometres(layer, layer.thickness), title, "µm")
        if layer.failing is not None and layer.failing.any():
            outline(axes, layer.failing, FAILING_COLOUR, "white", 1.2)
        edge = [withStroke(linewidth=2, foreground="black")]
        axes.axhline(cut.row, color="white", linestyle="--", linewidth=0.8, path_effects=edge)
    _draw_section(below.subplots(), run, cut)
    return marked(figure, run)


def _draw_section(axes: Axes, run: Run, cut: Section) -> None:
    edges = np.arange(run.shape[1] + 1) - 0.5
    for band in cut.bands:
        for where, colour in (
            (True, band.colour),
            (band.flagged, FLAGGED_COLOUR),
            (band.failing, FAILING_COLOUR),
        ):
            top = np.where(where, band.top, band.bottom)
            axes.stairs(top, edges, baseline=band.bottom, fill=True, color=colour, linewidth=0)
    key = [(band.name, band.colour) for band in reversed(cut.bands)]
    key += [("flagged", FLAGGED_COLOUR)] * any(band.flagged.any() for band in cut.bands)
    key += [("out of tolerance", FAILING_COLOUR)] * any(band.failing.any() for band in cut.bands)
    legend = axes.legend(
        [Patch(color=colour) for _, colour in key],
        [""] * len(key),
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        fontsize=8,
        frameon=False,
    )
    for text, (name, _) in zip(legend.get_texts(), key, strict=True):
        text.set(text=name, parse_math=False)  # a name from a user may hold a $, or begin with _
    size, unit = ruler(run)
    place = f"{cut.row}" if unit == "pixels" else f"{(cut.row + 0.5) * size:.3g} mm"
    axes.set_title(f"cross-section along y = {place}", fontsize=10)
    axes.set(xlim=(edges[0], edges[-1]), ylim=(0, cut.height))
    label_axis(axes.xaxis, run, run.shape[1], "x")
    axes.set_ylabel("µm", fontsize=9)
    axes.tick_params(labelsize=8)

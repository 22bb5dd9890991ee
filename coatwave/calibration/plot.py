"""Measured against fitted phase, and predicted against known thickness."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from coatwave.analysis.summary import SIMULATED
from coatwave.calibration.specimens import Specimen
from coatwave.calibration.validation import Validation
from inversion.calibration.samples import gauged_thickness
from inversion.calibration.study import Study
from inversion.model import response_at
from inversion.stages import up_to
from processing.pooling import wrap

_MARKERS = "os^Dv"  # open, since layers of like thickness would hide each other
_MOST_NAMED = 12  # samples in the legend


def calibration_figure(
    study: Study, specimens: Sequence[Specimen], validation: Validation, simulated: bool
) -> Figure:
    figure = Figure((11, 7), layout="constrained")
    (phase, thickness), (residual, error) = figure.subplots(
        2, 2, sharex="col", height_ratios=(2, 1)
    )
    _draw_phases(phase, residual, study, specimens)
    if validation.samples:
        _draw_thickness(thickness, error, validation)
    else:
        thickness.set_title("One sample leaves none to test")
    for axes in (residual, error):
        axes.axhline(0, color="grey", linewidth=0.8, zorder=0)
    if simulated:
        figure.suptitle(SIMULATED, fontsize=10, color="#b00020")
    return figure


def _legend(axes: Axes, handles: list, labels: list[str]) -> None:
    for text in axes.legend(handles, labels, fontsize=8).get_texts():
        text.set_parse_math(False)  # a name from a user may hold a $


def _draw_phases(above: Axes, below: Axes, study: Study, specimens: Sequence[Specimen]) -> None:
    stack = study.calibration.stack
    fitted_thickness = gauged_thickness(stack, [specimen.sample for specimen in specimens])
    fitted_thickness |= study.solution.thickness
    used = [sample.name for sample in study.solution.problem.samples]
    ordered = sorted(
        specimens, key=lambda specimen: fitted_thickness[specimen.sample.panel_name].sum()
    )
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(ordered)))
    handles, labels = [], []
    for specimen, colour in zip(ordered, colours, strict=True):
        order = np.argsort(specimen.sample.frequencies)
        hertz, (measured, distance) = specimen.sample.frequencies[order], specimen.shown(stack)
        measured = measured[order]
        stage = up_to(stack, specimen.sample.top(stack))
        thickness = fitted_thickness[specimen.sample.panel_name][specimen.sample.missing_coats :]
        smooth = np.geomspace(hertz[0] / 1.1, hertz[-1] * 1.1, 60)
        curve, fitted = (
            np.angle(response_at(stage, at, thickness, distance=distance)) for at in (smooth, hertz)
        )
        role = "" if specimen.sample.name in used else " (left out)"
        role = " (test)" if specimen.entry.is_test else role
        style = {"color": colour, "markersize": 5, "fillstyle": "none" if role else "full"}
        above.plot(smooth, np.degrees(curve), color=colour, linewidth=1)
        handles += above.plot(hertz, np.degrees(measured), "o", **style)
        labels.append(specimen.entry.name[:30] + role)
        below.plot(hertz, np.degrees(wrap(measured - fitted)), "o-", linewidth=0.6, **style)
    above.set(title="Measured (dots) and fitted phase", ylabel="phase (°)", xscale="log")
    below.set(xlabel="frequency (Hz)", ylabel="measured − fitted (°)")
    low, high = below.get_xlim()
    below.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,)))
    below.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    below.xaxis.set_minor_formatter(NullFormatter())
    if len(handles) <= _MOST_NAMED:
        _legend(above, handles, labels)


def _draw_thickness(above: Axes, below: Axes, validation: Validation) -> None:
    handles = []
    for index, score in enumerate(validation.scores):
        colour, known, predicted = f"C{index}", score.known * 1e6, score.predicted * 1e6
        marker = _MARKERS[index % len(_MARKERS)]
        style: dict[str, Any] = {"color": colour, "marker": marker, "fillstyle": "none", "ls": ""}
        handles += above.plot(known, predicted, **style)
        below.errorbar(known, predicted - known, 2e6 * score.std, capsize=2, **style)
        flagged = score.flags != 0
        above.plot(known[flagged], predicted[flagged], "x", color="black")
        if score.required is not None and known.size:
            ends = np.array([known.min(), known.max()])
            limit = score.required.value * (ends if score.required.relative else np.full(2, 1e6))
            below.plot(ends, limit, ends, -limit, color=colour, linestyle=":")
    start = float(np.mean(above.get_xlim()))
    above.axline((start, start), slope=1, color="grey", linewidth=0.8, zorder=0)
    how = "each sample left out in turn" if validation.leave_one_out else "the test samples"
    above.set(title=f"Thickness of {how} (× is flagged)", ylabel="predicted (µm)")
    below.set(xlabel="known (µm)", ylabel="error ± 2 std (µm)")
    _legend(above, handles, [score.layer for score in validation.scores])

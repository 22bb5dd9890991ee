"""A plan as a picture: phase and sensitivity against frequency, and what they come to."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from coatwave.planning.plans import Plan
from inversion import planning, response_and_slope

_STYLES = {"recipe": ("#777777", "--"), "proposed": ("#b00020", "-")}
_POINTS = 160


def plan_figure(plan: Plan) -> Figure:
    figure = Figure((8.5, 9.5), layout="constrained")
    phase, sensitivity, uncertainty = figure.subplots(3)
    used = np.concatenate([forecast.frequencies for forecast in plan.sweeps.values()])
    hertz = np.geomspace(used.min() / 5, used.max() * 5, _POINTS)
    _draw_phase(phase, plan, hertz)
    _draw_sensitivity(sensitivity, plan, hertz)
    for axes in (phase, sensitivity):
        for name, forecast in plan.sweeps.items():
            colour, dashes = _STYLES[name]
            label = f"{name}, {forecast.seconds:.1f} s"
            for index, frequency in enumerate(forecast.frequencies):
                line = axes.axvline(frequency, color=colour, linestyle=dashes, linewidth=1)
                line.set_label(label if index == 0 and axes is phase else "")
        axes.set(xscale="log", xlim=(hertz[0], hertz[-1]), xlabel="frequency (Hz)")
    _draw_uncertainty(uncertainty, plan)
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() == "log":
                axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
                axis.set_major_formatter(StrMethodFormatter("{x:g}"))
                axis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.25)
        legend = axes.legend(fontsize=9, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)  # a name from a user may hold a $
    return figure


def _draw_phase(axes: Axes, plan: Plan, hertz: np.ndarray) -> None:
    stack = plan.setup.stack
    low, high = planning.spread_points(stack, np.array([[0.0, 1.0]])).T
    for name, thickness, style in (
        ("thinnest", low, {"color": "#7fb2d8"}),
        ("nominal", plan.proposed.points[:, 0], {"color": "black", "linewidth": 2}),
        ("thickest", high, {"color": "#1f5a8a"}),
    ):
        degrees = np.angle(response_and_slope(stack, hertz, thickness)[0], deg=True)
        axes.plot(hertz, degrees, label=f"{name}, {thickness.sum() * 1e6:.4g} µm", **style)
    axes.set(title="Phase", ylabel="degrees")


def _draw_sensitivity(axes: Axes, plan: Plan, hertz: np.ndarray) -> None:
    stack = plan.setup.stack
    for layer, slope in zip(stack.fitted, response_and_slope(stack, hertz)[1], strict=True):
        # The space keeps a name that begins with an underscore in the legend.
        axes.plot(hertz, np.degrees(slope * layer.thickness / 100), label=f" {layer.name}")
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set(title="Sensitivity at the nominal thickness", ylabel="degrees for 1 % more thickness")


def _draw_uncertainty(axes: Axes, plan: Plan) -> None:
    """All layers grow together from their thinnest to their thickest."""
    stack = plan.setup.stack
    points = planning.spread_points(stack, np.linspace(0, 1, _POINTS)[None])
    total = points.sum(axis=0)
    for name, forecast in plan.sweeps.items():
        colour, dashes = _STYLES[name]
        share = forecast.std_at(points)[:, -1] / total
        axes.plot(total * 1e6, 100 * share, color=colour, linestyle=dashes, label=name)
    what = "thickness" if len(stack.fitted) == 1 else "total thickness"
    scale = "log" if total[-1] > 8 * total[0] else "linear"
    axes.set(xscale=scale, xlabel=f"{what} (µm)", ylabel="1 std (%)")
    axes.set(title=f"Noise in the {what} over the bounds", ylim=(0, None))

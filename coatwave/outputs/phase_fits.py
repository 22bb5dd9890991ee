"""A region's measured phase against the fitted one."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from coatwave.analysis.observations import Observed
from coatwave.outputs.pictures import marked
from coatwave.outputs.plots import LINE_COLOUR, PAGE_WIDTH
from coatwave.run import Run
from coatwave.run.results import COVERAGE
from inversion.model import response_at
from inversion.properties import with_properties
from processing.pooling import wrap

_MOST_PIXELS = 2000
_MOST_PIXELS_UNDER_BEAM = 200
_CURVE_POINTS = 50


@dataclass(frozen=True)
class PhaseFit:
    """Means over pixels, in radians. Each pixel is compared with its own fit, because the mean
    phase of an uneven coat belongs to no single thickness."""

    pixels: int
    sound: bool
    frequencies: np.ndarray
    used: np.ndarray  # false for a frequency that the recipe leaves out
    measured: np.ndarray
    residual: np.ndarray
    std: np.ndarray
    curve_frequencies: np.ndarray
    curve: np.ndarray


def phase_fit(run: Run, observed: Observed, mask: np.ndarray, region: str = "") -> PhaseFit | None:
    """With the terms that were estimated for this region. None where no pixel has been fitted."""
    fitted = mask & np.isfinite(run.analysed.total.thickness)
    sound = fitted & (run.analysed.total.flags == 0)
    is_sound = bool(sound.sum() > fitted.sum() / 2)
    y, x = np.nonzero(sound if is_sound else fitted)
    if not len(y):
        return None
    most = _MOST_PIXELS if observed.distance is None else _MOST_PIXELS_UNDER_BEAM
    chosen = np.random.default_rng(0).permutation(len(y))[:most]
    y, x = y[chosen], x[chosen]
    frequencies = run.frequencies
    dense = np.geomspace(frequencies.min() / 1.3, frequencies.max() * 1.3, _CURVE_POINTS)
    response = response_at(
        with_properties(observed.stack, run.analysed.terms.get(region, {})),
        np.concatenate([frequencies, dense]),
        [layer.thickness[y, x] for layer in run.analysed.layers],
        distance=0.0 if observed.distance is None else observed.distance[y, x],
    )
    model, curves = np.split(response / np.abs(response), [len(frequencies)])
    turn, noise = np.exp(1j * run.phase[:, y, x]) / model, run.noise[:, y, x]
    usable = np.isfinite(turn) & np.isfinite(noise)
    count = np.where(usable.any(axis=1), usable.sum(axis=1), np.nan)
    residual = np.angle(np.sum(turn, axis=1, where=usable) * count)
    mean_noise = np.sqrt(np.sum(noise**2, axis=1, where=usable)) / count
    return PhaseFit(
        len(y),
        is_sound,
        frequencies,
        np.isin(frequencies, observed.frequencies),
        wrap(np.angle(model.mean(axis=1)) + residual),
        residual,
        np.hypot(mean_noise, run.common_std),
        dense,
        np.unwrap(np.angle(curves.mean(axis=1))),
    )


def fit_figure(run: Run, fit: PhaseFit) -> Figure:
    figure = Figure((PAGE_WIDTH, 2.2), layout="constrained")
    phase, residual = figure.subplots(1, 2, sharex=True)
    phase.plot(fit.curve_frequencies, np.degrees(fit.curve), color="#444444", lw=1, label="fitted")
    residual.axhline(0, color="#444444", linewidth=1)
    for shown, face, label in (
        (fit.used, LINE_COLOUR, "measured"),
        (~fit.used, "white", "left out"),
    ):
        if shown.any():
            style = {"color": LINE_COLOUR, "markerfacecolor": face, "markersize": 4}
            hertz, reach = fit.frequencies[shown], COVERAGE * np.degrees(fit.std[shown])
            phase.plot(hertz, np.degrees(fit.measured[shown]), "o", label=label, **style)
            residual.errorbar(hertz, np.degrees(fit.residual[shown]), reach, fmt="o", **style)
    phase.legend(fontsize=8, frameon=False)
    decades = math.log10(fit.curve_frequencies[-1] / fit.curve_frequencies[0])
    ticks = range(1, 10) if decades < 0.8 else (1, 2, 5) if decades < 3 else (1,)
    for axes, label in ((phase, "phase (°)"), (residual, f"residual ± {COVERAGE:g}σ (°)")):
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=ticks))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.set_xlabel("frequency (Hz)", fontsize=9)
        axes.set_ylabel(label, fontsize=9)
        axes.tick_params(labelsize=8)
    return marked(figure, run)

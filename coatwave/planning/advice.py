"""What a user should hear about a sweep before it is run, each with its remedy."""

import itertools
from collections.abc import Iterator

import numpy as np

from coatwave.config.sweep import Precision
from coatwave.planning import sample
from coatwave.planning.choosing import LONGEST
from coatwave.planning.forecast import Forecast
from inversion import planning
from inversion.flags import RESOLVED
from inversion.sheets import is_free
from processing import mains_warning

_ALIKE = 0.5  # share of a layer's variance that goes when the other layer is known
_MOSTLY_NOISE = np.radians(10)
_ROOM = 293.15  # K
_HOT = 25.0  # K above the room, by which paints and plastics begin to change


def percent(share: float) -> str:
    """To two digits."""
    return f"{float(f'{100 * share:.2g}'):g} %"


def length(metres: float) -> str:
    """To two digits."""
    rounded = float(f"{metres:.2g}")
    return f"{rounded * 1e3:g} mm" if rounded >= 1e-3 else f"{rounded * 1e6:g} µm"


def listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def warnings_for(forecast: Forecast) -> list[str]:
    checks = (_resolution, _ambiguity, _redundancy, _weak_waves, _heat)
    return [warning for check in checks for warning in check(forecast)]


def unreached(best_possible: dict[str, float], precision: Precision) -> str:
    shown = percent if precision.relative else length
    best = [f"{shown(value)} for {name}" for name, value in best_possible.items()]
    return (
        f"A precision of {precision} cannot be reached everywhere within the bounds. The best "
        f"possible, in {LONGEST / 60:g} minutes, is {listed(best)}. More light, binning, or "
        "holding a layer would help."
    )


def mains(forecast: Forecast) -> list[str]:
    figures = forecast.setup.figures
    shortest = min(step.duration for step in forecast.steps)
    words = mains_warning(figures.frame_rate, shortest, figures.fixed_rate)
    return [words] if words and "camera.frame_rate" not in figures.assumed else []


def blurred_layers(forecast: Forecast) -> list[list[str]]:
    """Groups of layers that trade thickness with each other, so that some are not resolved."""
    matrix, vague = forecast.covariance[0], vague_layers(forecast)[0]
    information = np.linalg.inv(matrix)
    # How alike two layers' effects on the phase are, whatever the others do.
    likeness = information**2 / np.outer(np.diag(information), np.diag(information))
    groups = [{row} for row in range(len(matrix))]
    for a, b in itertools.combinations(range(len(matrix)), 2):
        if vague[a] and vague[b] and likeness[a, b] > _ALIKE:
            joined = groups[a] | groups[b]
            groups = [joined if row in joined else group for row, group in enumerate(groups)]
    rows = sorted({tuple(sorted(group)) for group in groups if len(group) > 1})
    return [[forecast.names[row] for row in group] for group in rows]


def vague_layers(forecast: Forecast) -> np.ndarray:
    """(point, fitted layer): where the fit would not call a layer resolved."""
    spans = np.ptp(planning.bounds_of(forecast.setup.stack), axis=0)
    layers = np.s_[:, : len(spans)]
    return (forecast.relative_std[layers] > RESOLVED) | (forecast.std[layers] > spans / 4)


def _resolution(forecast: Forecast) -> Iterator[str]:
    groups = blurred_layers(forecast)
    for group in groups:
        yield (
            f"{listed(group)} cannot be told apart, so single layers will be flagged not_resolved. "
            "Measure after each coat, read the total, hold a layer by removing its bounds, or "
            "merge them into one."
        )
    vague, grouped = vague_layers(forecast), set(itertools.chain(*groups))
    for row in np.flatnonzero(vague.any(axis=0)):
        if forecast.names[row] not in grouped and (vague[0, row] or not forecast.is_clear):
            where = "at its nominal thickness" if vague[0, row] else "in part of the bounds"
            narrow = forecast.relative_std[:, row].max() <= RESOLVED
            yield (
                f"{forecast.names[row]} is not resolved {where}, and will be flagged there. "
                "Allow more time or light, or bin pixels with [fit] binning"
                f"{', or widen its bounds' if narrow else ''}."
            )


def _ambiguity(forecast: Forecast) -> Iterator[str]:
    if forecast.ambiguous:
        yield (
            f"Over {percent(forecast.ambiguous)} of the bounds another thickness gives nearly the "
            "same phases, and pixels may be flagged ambiguous. Narrow the bounds, or allow more "
            "time or frequencies."
        )


def _redundancy(forecast: Forecast) -> Iterator[str]:
    if not forecast.has_spare_frequency:
        yield (
            "No frequency is left over to test the model with, so a wrong recipe or another "
            "coating gives a wrong thickness without a flag. Check the recipe with a full sweep."
        )


def _weak_waves(forecast: Forecast) -> Iterator[str]:
    weak = forecast.frequencies[forecast.pixel_phase_std > _MOSTLY_NOISE]
    if weak.size:
        yield (
            f"At {listed([f'{frequency:g}' for frequency in weak])} Hz the wave in one pixel may "
            "be mostly noise, and the uncertainty worse than stated. Use lower frequencies, more "
            "time or more light."
        )


def _heat(forecast: Forecast) -> Iterator[str]:
    setup = forecast.setup
    limit = setup.figures.max_temperature
    for name, stack, repeats in (
        ("The part", setup.stack, 1),
        ("The reference sample", setup.reference, setup.recipe.tables.reference.repeats),
    ):
        rise = sample.warming(forecast, stack, repeats)
        stops = limit is not None and _ROOM + rise > limit
        if rise > _HOT or stops:
            yield (
                f"{name} will warm by roughly {float(f'{rise:.2g}'):g} K"
                f"{', with only air behind it to take the heat' if is_free(stack) else ''}"
                f"{'. That passes the max_temperature of the rig' if stops else ''}. "
                "Lower the power, or shorten the sweep."
            )

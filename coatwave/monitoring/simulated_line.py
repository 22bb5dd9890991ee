"""A line on the simulated bench: steady, then a slow drift, then a step out of tolerance."""

import math

import numpy as np

from coatwave.config.recipe import Recipe, named_masks
from coatwave.measuring import dry_runs, referencing
from coatwave.monitoring.cycle import blank_readings, layer_names
from coatwave.run import Run
from inversion import Flag

STEP_SECONDS = 30.0  # or three windows, if that is later
_WITHOUT_LIMITS = 1.1  # the factor that stands in for a limit
_DRIFT_SHARE = 0.75  # of the way to the nearest limit
_FASTEST_DRIFT = 0.015  # of the thickness, in one window
_STEP_BEYOND = 0.08  # of the thickness, past that limit
_GRAIN = 0.005  # thicknesses are rounded to such steps, so that the bench solves few stacks
_FOIL = 100.0  # on less effusivity than this a part keeps its heat, and must move on


class SimulatedLine:
    """The story repeats, each time with a new, cold part."""

    def __init__(self, recipe: Recipe, *, paced: bool = True) -> None:
        # On a bench of its own, which does not wait for real time.
        quick = dry_runs.rehearsal(recipe)
        quick.place_reference()
        self.reference = referencing.reference(recipe, quick.rig)
        self.stage = dry_runs.rehearsal(recipe, paced=paced)
        self.stage.bench.change_noise()
        self._part = self.stage.part()
        self._limit = _nearest_limit(recipe, self._part)
        self._window = _window_seconds(recipe, self.reference)
        self.step_time = max(STEP_SECONDS, 3 * self._window)  # s into the story
        self._shown: tuple[int, float] | None = None
        self._results = 0
        self._show(0.0)

    def factor(self, seconds: float) -> float:
        """By which every fitted layer is thicker than at first."""
        if self.stage.recipe.tables.monitor.runs is not None:
            return 1.0  # each station has a bench of its own, and all must see the same part
        seconds %= 2 * self.step_time
        way = self._limit - 1
        if seconds >= self.step_time:
            return self._limit * (1 + math.copysign(_STEP_BEYOND, way))
        drifting = max(seconds - self._window, 0) / self._window
        rate = _DRIFT_SHARE * abs(way) / (self.step_time / self._window - 1)
        return 1 + math.copysign(min(rate, _FASTEST_DRIFT) * drifting, way)

    def _show(self, seconds: float, *, new_part: bool = False) -> None:
        """Put on the bench what the line holds at this time of the story."""
        truth = self.stage.truth
        stay = self.step_time * (1 if truth.substrate.effusivity < _FOIL else 2)
        shown = (int(seconds // stay), self.factor(seconds))
        if shown != self._shown or new_part:
            warm = not new_part and self._shown is not None and shown[0] == self._shown[0]
            with np.errstate(divide="ignore"):  # a bare spot
                thickness = np.exp(np.round(np.log(self._part * shown[1]) / _GRAIN) * _GRAIN)
            self.stage.place_part(thickness, warm=warm)
            self._shown = shown

    def advance(self) -> None:
        """Call it with each result. In triggered mode each part is a window further on."""
        self._results += 1
        if self.stage.recipe.tables.monitor.mode == "triggered":
            self._show(self._results * self._window, new_part=True)
        else:
            self._show(self.stage.bench.now)


def _window_seconds(recipe: Recipe, reference: Run) -> float:
    """One window, or one turn through the frequencies."""
    first = [row for row in reference.rows if row.harmonic == reference.rows[0].harmonic]
    kept = sum(row.counts.kept for row in first if row.counts)
    settling = sum(recipe.sweep.settling_periods / row.frequency + 0.5 for row in first)
    return kept / (reference.provenance.frame_rate or 1.0) + (settling if len(first) > 1 else 0)


def _nearest_limit(recipe: Recipe, part: np.ndarray) -> float:
    """The factor on the thickness at which the first reading leaves its tolerance."""
    shape = part.shape[1:]
    masks = named_masks(recipe, shape)
    maps = dict(zip(layer_names(recipe), [*part, part.sum(axis=0)], strict=False))
    factors = []
    for reading in blank_readings(recipe, Flag(0)):
        mean = maps[reading.layer][masks.get(reading.region, np.ones(shape, bool))].mean()
        if mean > 0 and not (mean < reading.lower or mean > reading.upper):
            factors += [limit / mean for limit in (reading.upper, reading.lower) if limit > 0]
    return min(factors, key=lambda factor: abs(math.log(factor)), default=_WITHOUT_LIMITS)

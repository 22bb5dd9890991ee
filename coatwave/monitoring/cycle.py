"""From the newest window at each frequency to readings and maps."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from _coatwave_errors import InputError
from acquisition import Step
from coatwave.analysis.maps import analyse
from coatwave.analysis.observations import used_frequencies
from coatwave.analysis.regions import limits
from coatwave.analysis.summary import remarks
from coatwave.config.edits import edited, put
from coatwave.config.recipe import Recipe
from coatwave.config.regions import TOTAL, WHOLE_IMAGE
from coatwave.measuring.referencing import Correction
from coatwave.measuring.session import Session
from coatwave.measuring.steps import live_steps
from coatwave.monitoring.stations import Earlier
from coatwave.monitoring.windows import Window
from coatwave.run import LayerMap, Reading, Run, now
from inversion import Flag
from processing.disturbance import Watch


@dataclass(frozen=True)
class Maps:
    """What the page can show of one result. Each image is (y, x)."""

    layers: Sequence[LayerMap] = ()
    phase: dict[float, np.ndarray] = field(default_factory=dict)  # by frequency
    amplitude: dict[float, np.ndarray] = field(default_factory=dict)
    image: np.ndarray | None = None


@dataclass(frozen=True)
class Part:
    """A triggered part."""

    labels: Mapping[str, str | None]  # fields of its run's provenance
    started: str
    earlier: Callable[[], Earlier]  # may wait a little, so call it with the source off


@dataclass(frozen=True)
class Outcome:
    readings: list[Reading]
    windows: Sequence[Window]  # that it rests on, oldest first
    notes: list[str]
    maps: Maps
    run: Run | None = None  # of a triggered part
    alone: str | None = None  # why it rests on no earlier run, if the job looks for them

    @property
    def disturbed(self) -> bool:
        return any(reading.flags & Flag.DISTURBED for reading in self.readings)


def layer_names(recipe: Recipe) -> list[str]:
    names = [layer.name for layer in recipe.stack.fitted]
    return [*names, TOTAL] if len(names) > 1 else names


def blank_readings(recipe: Recipe, flags: Flag) -> list[Reading]:
    """A reading without a number, for every region and layer."""
    nan = math.nan
    return [
        Reading(region, layer, nan, nan, nan, flags, 0.0, *limits(recipe, region, layer))
        for region in [region.name for region in recipe.tables.region] or [WHOLE_IMAGE]
        for layer in layer_names(recipe)
    ]


class Cycle:
    """Holds windows only as long as they all show the same part."""

    def __init__(self, session: Session, correction: Correction, watch: Watch) -> None:
        recipe = session.recipe
        self._provenance, frequencies = correction.admit(session), session.frequencies
        used = used_frequencies(recipe, frequencies.ravel()).reshape(frequencies.shape)
        self._used = dict(zip(session.steps, used, strict=True))
        steps = [step for step in session.steps if self._used[step].any()]
        vital = steps
        if len(steps) > 1:
            vital = live_steps(recipe, session.rig.tables, session.rig.camera.info, session.steps)
        # What tells most comes first, and of that the quickest.
        self.steps = sorted(steps, key=lambda step: (step not in vital, -step.frequency))
        # Exclusions are applied here, because a part of a cycle may lack the excluded frequency.
        fit = recipe.tables.fit.model_copy(update={"exclude": ()})
        text = recipe.text
        if recipe.tables.fit.exclude:
            text = edited(text, [put("fit", "exclude", None)])
        tables = recipe.tables.model_copy(update={"fit": fit})
        self._recipe = replace(recipe, text=text, tables=tables)
        self._correction, self._watch = correction, watch
        self._repeatability = session.rig.tables.timing.repeatability
        self._held: list[tuple[Window, float]] = []  # with the drift since its last turn

    def clear(self) -> None:
        self._held = []

    def next_step(self) -> Step:
        """The first that is missing, or else the one measured longest ago."""
        held = [window.step for window, _ in self._held]
        return next((step for step in self.steps if step not in held), None) or held[0]

    def add(self, window: Window) -> str | None:
        """Returns why this window cannot join the others, which are then forgotten."""
        problem, drift = window.problem, 0.0
        earlier = next((held for held, _ in self._held if held.step == window.step), None)
        if problem is None and earlier is not None and len(self.steps) > 1:
            older, newer = earlier.measured[0], window.measured[0]
            assert older.image is not None and newer.image is not None  # windows come from frames
            warming = newer.image.astype(float) - older.image
            drift = self._watch.change_between(older.wave, newer.wave, warming)
            if math.isinf(drift):
                problem = "The scene changed between two frequencies."
        self._held = [entry for entry in self._held if entry[0] is not earlier] + [(window, drift)]
        if problem is not None:
            self.clear()
        return problem

    def disturbed(self, window: Window, problem: str) -> Outcome:
        maps = Maps(image=window.measured[0].image if window.measured else None)
        return Outcome(blank_readings(self._recipe, Flag.DISTURBED), [window], [problem], maps)

    def outcome(self, part: Part | None = None) -> Outcome:
        windows = [window for window, _ in self._held]
        drift = max(drift for _, drift in self._held) / len(self.steps)
        rows = [
            # An older window shows the coating as it was, and its phase counts for that much less.
            self._correction.corrected(measured, math.hypot(self._repeatability, drift * age))
            for age, window in enumerate(reversed(windows))
            for measured, used in zip(window.measured, self._used[window.step], strict=True)
            if used
        ]
        rows.sort(key=lambda row: row.frequency)
        run = self._correction.run(rows, self._provenance)
        maps = Maps(
            phase={row.frequency: row.wave.phase for row in rows},
            amplitude={row.frequency: row.wave.amplitude for row in rows},
            image=windows[-1].measured[0].image,
        )
        # Until the cycle closes, only a frequency to spare can tell that two bursts saw two parts,
        # or that a thickness lies beyond the bounds.
        spare = len(windows) < len(self.steps)
        if len(rows) < len(self._recipe.stack.fitted) + spare:
            note = f"Frequency {len(windows)} of {len(self.steps)} is done. The layers need more."
            return Outcome(blank_readings(self._recipe, Flag.NOT_RESOLVED), windows, [note], maps)
        if part is not None:
            run = run.noting(**part.labels, started=part.started, finished=now())
        run, earlier = self._analysed(run, part.earlier() if part else Earlier())
        alone = None if earlier.runs else earlier.lacking or None
        maps = replace(maps, layers=run.analysed.maps)
        notes = [*remarks(run), *(run.provenance.frame_repairs or "").splitlines()]
        if earlier.lacking:
            notes.insert(0, f"The part was measured alone. {alone}" if alone else earlier.lacking)
        readings = list(run.analysed.readings)
        return Outcome(readings, windows, notes, maps, run if part else None, alone)

    def _analysed(self, run: Run, earlier: Earlier) -> tuple[Run, Earlier]:
        """With the earlier runs or, if they are refused, alone. Also gives those that it used."""
        if earlier.runs:
            try:
                return analyse(self._recipe, run, earlier.runs), earlier
            except InputError as error:
                earlier = Earlier((), str(error))
        return analyse(self._recipe, run), earlier

"""The thickness of samples that the calibration has not seen, against what is known of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from _coatwave_errors import InputError
from coatwave.calibration.panels import known_thickness
from coatwave.calibration.specimens import Specimen
from coatwave.config.recipe import Recipe
from coatwave.config.regions import TOTAL
from coatwave.config.sweep import Precision
from coatwave.run import Verdict
from inversion import Stack
from inversion.calibration.study import Study


@dataclass(frozen=True)
class Score:
    """One layer, or the total, over the test samples. Lengths are in metres."""

    layer: str
    known: np.ndarray  # (test sample)
    predicted: np.ndarray
    std: np.ndarray
    flags: np.ndarray
    required: Precision | None  # the largest RMS error that passes
    samples: list[str]  # those on which it was gauged
    known_std: np.ndarray

    def errors(self, relative: bool) -> np.ndarray:
        """A flagged reading is no measurement, so it counts only if there are no others."""
        error = self.predicted - self.known
        error = error if self.flags.all() else np.where(self.flags == 0, error, np.nan)
        scored = np.isfinite(error) & ((self.known > 0) | (not relative))
        return error[scored] / (self.known[scored] if relative else 1)

    def bias(self, relative: bool) -> float:
        errors = self.errors(relative)
        return float(errors.mean()) if errors.size else np.nan

    def rms(self, relative: bool) -> float:
        errors = self.errors(relative)
        return float(np.sqrt(np.mean(errors**2))) if errors.size else np.nan

    @property
    def verdict(self) -> Verdict | None:
        if self.required is None:
            return None
        # What is flagged here will be flagged on real parts, however near it comes.
        if not self.known.size or np.all(self.flags != 0):
            return Verdict.UNDECIDED
        if not self.rms(self.required.relative) <= self.required.value:
            return Verdict.FAIL
        return Verdict.UNDECIDED if np.mean(self.flags != 0) > 0.5 else Verdict.PASS


@dataclass(frozen=True)
class Validation:
    leave_one_out: bool
    samples: list[str]
    scores: list[Score]  # each fitted layer and, where there are several, their total

    @property
    def squared_error(self) -> float:
        """Summed over the test samples and the layers, in m²: Rothermel and Schuster's error."""
        layers = [score for score in self.scores if score.layer != TOTAL]
        return float(sum(np.square(score.errors(False)).sum() for score in layers))


def scored_layers(stack: Stack) -> list[str]:
    return [layer.name for layer in stack.fitted] + [TOTAL] * (len(stack.fitted) > 1)


def required_accuracy(stack: Stack, options: Sequence[str]) -> dict[str, Precision]:
    """From "2 %" for every layer, or "primer=3 um" for one, which wins."""
    layers = scored_layers(stack)
    required: dict[str, Precision] = {}
    for option in sorted(options, key=lambda option: "=" in option):
        name, _, text = (part.strip() for part in option.rpartition("="))
        name = layers[0] if name == TOTAL and len(layers) == 1 else name
        if name and name not in layers:
            raise InputError(f"--accuracy {option}: name one of {', '.join(map(repr, layers))}.")
        try:
            limit = Precision.parse(text)
        except InputError as error:
            raise InputError(f"--accuracy {option}: {error}.") from None
        required |= dict.fromkeys([name] if name else layers[: len(stack.fitted)], limit)
    return required


def validate(
    study: Study,
    specimens: Sequence[Specimen],
    required: Mapping[str, Precision],
    as_written: Callable[[Stack], Recipe],
) -> Validation:
    """On the test samples or, if there are none, on each panel by a fit of the others.

    Each is analysed just as a later measurement will be, with the recipe `as_written`: at its last
    stage, together with its earlier ones.
    """
    panels: dict[str, list[Specimen]] = {}  # each with its last stage first
    for specimen in sorted(specimens, key=lambda one: one.sample.top(study.guess)):
        panels.setdefault(specimen.entry.panel, []).append(specimen)
    ordered = [panels[name] for name in dict.fromkeys(one.entry.panel for one in specimens)]
    tests = [stages for stages in ordered if stages[0].entry.is_test]
    leave_one_out, layers = not tests, scored_layers(study.guess)
    tests = tests or [stages for stages in ordered if _can_do_without(study, stages[0])]

    rows: dict[str, dict[str, tuple[float, ...]]] = {layer: {} for layer in layers}
    for last, *earlier in tests:
        stack = study.without(last.sample.panel_name) if leave_one_out else study.calibration.stack
        readings = last.measured(as_written(stack), earlier[::-1])
        by_layer = {TOTAL: readings[-1]} | {reading.layer: reading for reading in readings}
        known, std = known_thickness(last.entry, [one.entry for one in (last, *earlier)])
        for index in np.flatnonzero(np.isfinite(known[: len(layers)])):
            found = by_layer[layers[index]]
            row = known[index], found.thickness, found.std, int(found.flags), std[index]
            rows[layers[index]][last.entry.panel] = row
    scores = [_score(layer, own, required.get(layer)) for layer, own in rows.items()]
    return Validation(leave_one_out, [stages[0].entry.panel for stages in tests], scores)


def _can_do_without(study: Study, specimen: Specimen) -> bool:
    """Whether the other panels have every layer."""
    samples, panel = study.solution.problem.samples, specimen.sample.panel_name
    return any(other.panel_name != panel and not other.missing_coats for other in samples)


def _score(layer: str, rows: Mapping[str, tuple[float, ...]], required: Precision | None) -> Score:
    known, predicted, std, flags, known_std = np.reshape([*rows.values()], (-1, 5)).T
    return Score(layer, known, predicted, std, flags.astype(int), required, [*rows], known_std)


def on_the_gauge(validation: Validation) -> list[str]:
    """A warning for each accuracy that even exact readings could not show against this gauge."""
    warnings = []
    for score in validation.scores:
        there = score.known > 0
        if score.required is None or not there.any():
            continue
        relative = score.required.relative
        errors = score.known_std[there] / (score.known[there] if relative else 1)
        gauge = float(np.sqrt(np.mean(errors**2)))
        if round(gauge / score.required.value, 3) >= 1:
            size = f"{100 * gauge:.2g} %" if relative else f"{1e6 * gauge:.2g} µm"
            warnings.append(
                f"The gauge's error of {size} alone uses up the accuracy of {score.required} for "
                f"{score.layer!r}, so even exact readings would miss it. Use a better gauge, or "
                "allow a larger error."
            )
    return warnings

"""The thickness of samples that the calibration has not seen, against what is known of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from _coatwave_errors import InputError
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

    Each is analysed just as a later measurement will be, with the recipe `as_written`.
    """
    tests = [specimen for specimen in specimens if specimen.entry.is_test]
    leave_one_out, used = not tests, set(study.solution.thickness)
    tests = tests or [specimen for specimen in specimens if used - {specimen.sample.panel_name}]
    found = [
        test.measured(
            as_written(
                study.without(test.sample.panel_name) if leave_one_out else study.calibration.stack
            )
        )
        for test in tests
    ]
    scores = [
        Score(
            layer,
            np.array([[*test.entry.thickness, test.entry.thickness.sum()][row] for test in tests]),
            np.array([readings[row].thickness for readings in found]),
            np.array([readings[row].std for readings in found]),
            np.array([int(readings[row].flags) for readings in found]),
            required.get(layer),
        )
        for row, layer in enumerate(scored_layers(study.guess))
    ]
    return Validation(leave_one_out, [test.entry.name for test in tests], scores)

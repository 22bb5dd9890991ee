"""The thickness of samples that the calibration has not seen, against what is known of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from _coatwave_errors import InputError
from coatwave.analysis.pixels import Maps, fit_zones
from coatwave.analysis.zones import zones_of_samples
from coatwave.calibration.specimens import Specimen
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
        error = self.predicted - self.known
        return error[self.known > 0] / self.known[self.known > 0] if relative else error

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
        if not self.known.size:
            return Verdict.UNDECIDED
        if not self.rms(self.required.relative) <= self.required.value:
            return Verdict.FAIL
        # What is flagged here will be flagged on real parts, however near it comes.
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
    noise_factor: float,
) -> Validation:
    """On the test samples or, if there are none, on each sample by a fit of the others."""
    tests = [specimen for specimen in specimens if specimen.entry.is_test]
    leave_one_out, used = not tests, {sample.name for sample in study.screened.samples}
    tests = tests or [specimen for specimen in specimens if used - {specimen.sample.name}]
    found = [
        _measured(
            study.without(test.sample.name) if leave_one_out else study.calibration.stack,
            test,
            noise_factor,
        )
        for test in tests
    ]
    scores = [
        Score(
            layer,
            np.array([[*test.entry.thickness, test.entry.thickness.sum()][row] for test in tests]),
            np.array([maps.thickness[row].item() for maps in found]),
            np.array([maps.std[row].item() for maps in found]),
            np.array([maps.flags[row].item() for maps in found]),
            required.get(layer),
        )
        for row, layer in enumerate(scored_layers(study.guess))
    ]
    return Validation(leave_one_out, [test.entry.name for test in tests], scores)


def _measured(stack: Stack, specimen: Specimen, noise_factor: float) -> Maps:
    """The sample's mean wave, analysed as any later measurement will be."""
    run, mean = specimen.observed, specimen.mean
    point = replace(
        run,
        stated=stack,
        stack=replace(stack, calibrated=None, uncertainties=()),
        amplitude=np.ones((len(mean.phase), 1, 1)),
        phase=specimen.phase_under(stack)[:, None, None],
        noise=noise_factor * mean.noise[:, None, None],
        row_std=0 * run.row_std,
        column_std=0 * run.column_std,
        flags=np.zeros((1, 1), np.uint16),
        distance=None if run.distance is None else np.full((1, 1), mean.distance),
    )
    return fit_zones(point, zones_of_samples(point), 1)

"""What a calibration found, as tables of text."""

from typing import NamedTuple

from coatwave.analysis.summary import with_uncertainty
from coatwave.calibration.validation import Validation
from coatwave.run import flag_names
from coatwave.run.results import COVERAGE
from inversion import Stack
from inversion.calibration.study import Study
from inversion.calibration.uncertainty import effect_uncertainties
from inversion.properties import properties_of, values_of
from inversion.terms import term


class TextTable(NamedTuple):
    heading: list[str]
    rows: list[list[str]]


def property_table(study: Study, truth: Stack | None, every_effect: bool = False) -> TextTable:
    """An effect that the samples cannot tell from zero is listed only with `every_effect`."""
    calibration = study.calibration
    guessed, values = properties_of(study.guess), values_of(calibration.stack)
    true = properties_of(truth) if truth else {}
    found = {
        name: f"{_shown(name, values[name], 5)} ± {100 * std:.{2 if std < 0.99 else 3}g} %"
        for name, std in calibration.fitted.items()
    }
    found |= dict.fromkeys(calibration.held, "not fitted")
    for name, std in effect_uncertainties(calibration.stack).items():
        if not every_effect and abs(values[name]) < COVERAGE * std:
            continue
        value = values[name] if values[name] > std / 100 else 0.0
        found[name] = f"{_shown(name, value, 3)} ± {_shown(name, std, 2)}"
    rows = [
        [
            name,
            _shown(name, guessed.get(name), 5),
            text,
            _shown(name, true.get(name), 5),
            calibration.held.get(name, ""),
        ]
        for name, text in found.items()
    ]
    return TextTable(["property", "guess", "found (± 1 std)", "true", "why it is not fitted"], rows)


def _shown(name: str, value: float | None, digits: int) -> str:
    if value is None:
        return ""
    scale, unit = term(name).shown
    unit = unit.replace("um", "µm").replace("^2", "²")
    return f"{float(f'{value * scale:.{digits}g}'):g} {unit}".strip()


def sample_table(validation: Validation) -> TextTable:
    rows = [
        [
            name,
            score.layer,
            f"{score.known[index] * 1e6:.5g}",
            with_uncertainty(score.predicted[index], score.std[index]),
            f"{(score.predicted[index] - score.known[index]) * 1e6:+.3f}",
            ", ".join(flag_names(score.flags[index])),
        ]
        for name in validation.samples
        for score in validation.scores
        if name in score.samples
        for index in [score.samples.index(name)]
    ]
    heading = ["sample", "layer", "known (µm)", "predicted (± 1 std)", "error (µm)", "flags"]
    return TextTable(heading, rows)


def score_table(validation: Validation) -> TextTable:
    rows = [
        [
            score.layer,
            f"{score.bias(False) * 1e6:+.3f} µm",
            f"{score.bias(True) * 100:+.2f} %",
            f"{score.rms(False) * 1e6:.3f} µm",
            f"{score.rms(True) * 100:.2f} %",
            str(score.required or ""),
            score.verdict or "",
        ]
        if score.samples
        else [score.layer, "not gauged", "", "", "", str(score.required or ""), score.verdict or ""]
        for score in validation.scores
    ]
    return TextTable(["layer", "bias", "", "RMS error", "", "required", "verdict"], rows)

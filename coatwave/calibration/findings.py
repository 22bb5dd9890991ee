"""What a calibration found, as tables of text."""

from dataclasses import dataclass

from coatwave.analysis.summary import with_uncertainty
from coatwave.calibration.validation import Validation
from coatwave.run import flag_names
from inversion import Stack
from inversion.calibration.choice import properties_with_defaults
from inversion.calibration.study import Study

_UNITS = {"diffusivity": (1e6, " mm²/s"), "effusivity": (1, ""), "beam_radius": (1e3, " mm")}


@dataclass(frozen=True)
class TextTable:
    heading: list[str]
    rows: list[list[str]]


def property_table(study: Study, truth: Stack | None) -> TextTable:
    calibration = study.calibration

    def shown(stack: Stack | None, name: str) -> str:
        value = properties_with_defaults(stack).get(name) if stack else None
        scale, unit = _UNITS.get(name.rpartition(".")[2], (1e6, " µm"))
        return "" if value is None else f"{value * scale:.5g}{unit}"

    found = {
        name: f"{shown(calibration.stack, name)} ± {100 * std:.{2 if std < 0.99 else 3}g} %"
        for name, std in calibration.fitted.items()
    }
    found |= dict.fromkeys(calibration.held, "held")
    rows = [
        [name, shown(study.guess, name), text, shown(truth, name), calibration.held.get(name, "")]
        for name, text in found.items()
    ]
    return TextTable(["property", "guess", "found (± 1 std)", "true", "why held"], rows)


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
        for index, name in enumerate(validation.samples)
        for score in validation.scores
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
        for score in validation.scores
    ]
    return TextTable(["layer", "bias", "", "RMS error", "", "required", "verdict"], rows)

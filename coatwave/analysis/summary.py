"""What a run has to say, in words and as JSON."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from coatwave.analysis.advice import on_budget
from coatwave.analysis.wording import FLAG_REMEDIES, limits_text, percent, with_uncertainty
from coatwave.run import LayerMap, PhaseReference, Reading, Run, Verdict, flag_names
from coatwave.run.provenance import LABELS
from coatwave.run.results import LEAST_SOUND
from inversion import Flag

__all__ = ["LayerMap", "limits_text", "percent", "with_uncertainty"]

SIMULATED = "SIMULATED: no real sample was measured"

_MOST_REASONS = 10
_OF_THE_RIG = Flag.NO_SIGNAL | Flag.SATURATED | Flag.NO_REFERENCE
# By a run's `phase_reference`.
CAVEATS: dict[PhaseReference | None, str] = {
    PhaseReference.RELATIVE: (
        "The phases are relative. A thickness needs --patch, --reference or --start-time."
    ),
    PhaseReference.PATCH: (
        "A patch alone does not remove the delay of a camera that reads row by row."
    ),
    PhaseReference.START_TIME: (
        "The start time is taken as exact, and the lag of lamp and camera as none."
    ),
}


def flag_shares(run: Run) -> dict[Flag, float]:
    flags = run.analysed.flags
    shares = {flag: float(np.mean(flags & flag != 0)) for flag in Flag}
    return {flag: share for flag, share in shares.items() if share}


def truth_errors(run: Run) -> dict[str, dict[str, float]]:
    """A dry run's errors over its sound pixels, as shares of the true thickness."""
    errors = {}
    for layer in run.analysed.maps:
        if layer.truth is not None and (sound := (layer.flags == 0) & (layer.truth > 0)).any():
            error = (layer.thickness - layer.truth)[sound].astype(float)
            errors[layer.name] = {
                "mean": round(float(np.mean(error / layer.truth[sound])), 6),
                "rms": round(float(np.sqrt(np.mean((error / layer.truth[sound]) ** 2))), 6),
                "within_2_std": float(np.mean(np.abs(error) <= 2 * layer.std[sound])),
            }
    return errors


def labels_text(run: Run) -> str:
    """Part, batch and operator, as far as they were given."""
    given = {label: getattr(run.provenance, name) for name, label in LABELS.items()}
    return ", ".join(f"{label} {text}" for label, text in given.items() if text)


def on_pixels(run: Run) -> list[str]:
    """For each map, the share of its pixels that are valid on their own, and the others' flags."""
    result, lines = run.analysed, []
    for layer in result.maps:
        valid = float(np.mean(layer.flags == 0))
        shares = {flag: float(np.mean(layer.flags & flag != 0)) for flag in Flag}
        said = [f"{percent(valid)} valid"]
        said += [f"{percent(x)} {flag_names(flag)[0]}" for flag, x in shares.items() if x]
        whose = f" of {layer.name}" * (len(result.maps) > 1)
        lines.append(f"{run.shape[1]} × {run.shape[0]} pixels{whose}: {', '.join(said)}")
        used = min(reading.sound for reading in result.readings if reading.layer == layer.name)
        if valid < LEAST_SOUND <= used and shares[Flag.NOT_RESOLVED] + shares[Flag.AMBIGUOUS] > 0:
            lines[-1] += ". The readings use them all the same, since their noise averages out."
    return lines


def reasons(run: Run) -> list[str]:
    """Why readings fail, and then why others are undecided."""
    return _by_reading(run, lambda reading: reading.reason)


def flaws(run: Run) -> list[str]:
    """The areas that are bare or clearly out of tolerance, also where the rule allows them."""
    return _by_reading(run, lambda reading: reading.flaws and f"Flaws: {reading.flaws}.")


def _by_reading(run: Run, words: Callable[[Reading], str]) -> list[str]:
    readings, layers = run.analysed.readings, len(run.analysed.maps)
    chosen = sorted(filter(words, readings), key=lambda r: r.verdict != Verdict.FAIL)
    said = []
    for reading in chosen[:_MOST_REASONS]:
        names = [reading.region] * (len(readings) > layers) + [reading.layer] * (layers > 1)
        said.append(": ".join(filter(None, [", ".join(names), words(reading)])))
    return said + [f"And {len(chosen) - len(said)} more."] * (len(chosen) > len(said))


def remarks(run: Run) -> list[str]:
    """What a reader must know before trusting the numbers."""
    notes, result = [], run.analysed
    if not run.provenance.complete:
        notes.append("The sweep was interrupted: not all of the recipe's frequencies are here.")
    if caveat := CAVEATS.get(run.provenance.phase_reference):
        notes.append(caveat)
    notes += (run.provenance.cautions or "").splitlines()
    notes += filter(None, (result.advice, result.guess))
    if result.spare_frequencies < 1:
        notes.append(
            "No frequency is left over to test the result. A thickness beyond the bounds, another "
            "coating or a wrong phase convention can read as a sound value. Add a frequency."
        )
    if any(Flag.MOSTLY_PRIOR in reading.flags for reading in result.readings):
        notes.append(f"{FLAG_REMEDIES[Flag.MOSTLY_PRIOR]}.")
    notes += _on_flags(run)
    if result.extrapolated is not None:
        sound = run.analysed.total.flags == 0
        if sound.any() and (share := float(result.extrapolated[sound].mean())) > 0.05:
            notes.append(f"{percent(share)} of the sound points lie outside the calibrated range.")
    elif _has_exact_layers(run):
        notes.append(
            "The recipe is not calibrated, so its properties are taken as exact. "
            "An error of 10 % in diffusivity adds 5 % in thickness."
        )
    notes += filter(None, [on_budget(result.readings)])
    return notes


def _on_flags(run: Run) -> Iterator[str]:
    """Once a cause has been named, the flags that follow from it need no advice of their own."""
    shares = {flag: share for flag, share in flag_shares(run).items() if share > 0.2}
    shares.pop(Flag.MOSTLY_PRIOR, None)
    remedies = {} if run.analysed.advice else FLAG_REMEDIES
    if beyond := [reading for reading in run.analysed.readings if reading.beyond]:
        remedies = {flag: remedy for flag, remedy in remedies.items() if flag in _OF_THE_RIG}
        if any(reading.lowest > 0 for reading in beyond):
            yield "The coat lies beyond the fit's bounds. To measure it there, widen them."
    elif remedies and Flag.AT_BOUND in shares:
        remedies = remedies | {Flag.AMBIGUOUS: "Add frequencies"}
    for flag, share in shares.items():
        if flag in remedies:
            name = str(flag.name).lower()
            yield f"{percent(share)} of the points are flagged {name}. {remedies[flag]}."


def _has_exact_layers(run: Run) -> bool:
    stack = run.recipe.stack
    uncertain = dict(stack.uncertainties)
    return any(f"{layer.name}.diffusivity" not in uncertain for layer in stack.fitted)


def as_json(run: Run) -> dict[str, Any]:
    summary = {
        "simulated": run.provenance.simulated,
        **{name: getattr(run.provenance, name) for name in LABELS},
        "verdict": run.analysed.verdict,
        "frequencies_hz": run.frequencies.tolist(),
        "sound_share": float(np.mean(run.analysed.flags == 0)),
        "flag_shares": {str(flag.name).lower(): share for flag, share in flag_shares(run).items()},
        "readings": [reading.as_json() for reading in run.analysed.readings],
        "terms": {
            region: {name: float(f"{x:.3g}") for name, x in terms.items() if math.isfinite(x)}
            for region, terms in run.analysed.terms.items()
        },
        "remarks": remarks(run),
    }
    if run.true_thickness is not None:
        summary["error_against_truth"] = truth_errors(run)
    return summary

"""What a run has to say, in words and as JSON."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from coatwave.analysis.advice import on_budget
from coatwave.analysis.observations import under_recipe
from coatwave.analysis.regions import region_masks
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
    """Of the whole image, or of a travelling part within its outline."""
    return _shares(run.analysed.flags[run.travel.outline] if run.travel else run.analysed.flags)


def _shares(flags: np.ndarray) -> dict[Flag, float]:
    counts = {flag: np.count_nonzero(flags & flag.value) for flag in Flag}
    return {flag: float(count / flags.size) for flag, count in counts.items() if count}


def _inside_regions(run: Run) -> np.ndarray:
    """(y, x): the pixels that were asked for. The timing patch is never among them."""
    masks = region_masks(run.recipe, run, under_recipe(run.recipe, run)[1])
    return np.logical_or.reduce([*masks.values()])


def truth_errors(run: Run) -> dict[str, dict[str, float]]:
    """A dry run's errors over its valid pixels, as shares of the true thickness."""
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
    """For each map, the share of the regions' pixels that are valid, and the others' flags."""
    result, lines, inside = run.analysed, [], _inside_regions(run)
    for layer in result.maps:
        flags = layer.flags[inside]
        valid, shares = np.count_nonzero(flags == 0) / max(flags.size, 1), _shares(flags)
        said = [f"{percent(valid)} valid"]
        said += [f"{percent(x)} {flag_names(flag)[0]}" for flag, x in shares.items()]
        whose = f" of {layer.name}" * (len(result.maps) > 1)
        lines.append(f"{flags.size} pixels{whose} in the regions: {', '.join(said)}")
        used = min(reading.sound for reading in result.readings if reading.layer == layer.name)
        if valid < LEAST_SOUND <= used and shares.keys() & {Flag.NOT_RESOLVED, Flag.AMBIGUOUS}:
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
    """All that a reader may want to know before trusting the numbers."""
    return urgent_remarks(run, with_details=True)


def urgent_remarks(run: Run, with_details: bool = False) -> list[str]:
    """The remarks that ask for an action, or that protect against a wrong number."""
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
            "coating or a wrong phase convention can read as a valid value. Add a frequency."
        )
    if any(Flag.MOSTLY_PRIOR in reading.flags for reading in result.readings):
        notes.append(f"{FLAG_REMEDIES[Flag.MOSTLY_PRIOR]}.")
    inside = _inside_regions(run)
    if with_details or any(map(_is_impaired, result.readings)):
        notes += _on_flags(run, inside)
    if result.extrapolated is not None:
        valid = inside & (result.total.flags == 0)
        if valid.any() and (share := float(result.extrapolated[valid].mean())) > 0.05:
            notes.append(
                f"{percent(share)} of the valid points lie outside the calibrated range. "
                "Add a sample of such a thickness to the calibration."
            )
    elif _has_exact_layers(run):
        notes.append(
            "The recipe is not calibrated, so its properties are taken as exact. An error of 10 % "
            "in diffusivity adds 5 % in thickness. Calibrate, or state the diffusivity with a ±."
        )
    # With a verdict, the reason of an undecided reading already says what would decide it.
    if with_details or (result.verdict is None and result.extrapolated is None):
        notes += filter(None, [on_budget(result.readings)])
    return notes


def _is_impaired(reading: Reading) -> bool:
    return bool(reading.flags or reading.beyond or reading.sound < LEAST_SOUND)


def _on_flags(run: Run, inside: np.ndarray) -> Iterator[str]:
    """Once a cause has been named, the flags that follow from it need no advice of their own."""
    shares = {x: share for x, share in _shares(run.analysed.flags[inside]).items() if share > 0.2}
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

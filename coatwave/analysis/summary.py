"""What a run has to say, in words and as JSON."""

import math
from typing import Any

import numpy as np

from coatwave.analysis.advice import on_budget
from coatwave.run import LayerMap, PhaseReference, Run
from inversion import Flag

__all__ = ["LayerMap"]

SIMULATED = "SIMULATED: no real sample was measured"

_REMEDIES = {
    Flag.NO_SIGNAL: "Check the light and the focus, or measure for longer",
    Flag.SATURATED: "Lower the power or the exposure",
    Flag.POOR_FIT: "Check the recipe's layers and the reference, or calibrate",
    Flag.AT_BOUND: "Widen the bounds if the coating may lie beyond them",
    Flag.AMBIGUOUS: "Narrow the bounds, or add frequencies",
    Flag.NOT_RESOLVED: "Bin pixels, measure for longer, or see what `coatwave plan` says",
    Flag.NO_REFERENCE: "Measure one with `coatwave reference`",
}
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


def with_uncertainty(value: float, std: float) -> str:
    """In µm, to two digits of the uncertainty."""
    if not math.isfinite(value):
        return "–"
    if not (math.isfinite(std) and std > 0):
        return f"{value * 1e6:.4g} ± ?"
    places = min(max(0, 1 - math.floor(math.log10(std * 1e6))), 4)
    return f"{value * 1e6:.{places}f} ± {std * 1e6:.{places}f}"


def limits_text(lower: float, upper: float) -> str:
    """In µm."""
    if math.isnan(lower):
        return "" if math.isnan(upper) else f"≤ {upper * 1e6:g}"
    return f"≥ {lower * 1e6:g}" if math.isnan(upper) else f"{lower * 1e6:g} to {upper * 1e6:g}"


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


def remarks(run: Run) -> list[str]:
    """What a reader must know before trusting the numbers."""
    notes, result = [], run.analysed
    if not run.provenance.complete:
        notes.append("The sweep was interrupted: not all of the recipe's frequencies are here.")
    if caveat := CAVEATS.get(run.provenance.phase_reference):
        notes.append(caveat)
    notes += filter(None, (result.advice, result.guess))
    if result.spare_frequencies < 1:
        notes.append(
            "No frequency is left over to test the result. A thickness beyond the bounds, another "
            "coating or a wrong phase convention can read as a sound value. Add a frequency."
        )
    # Once a cause has been named, the flags that follow from it need no advice of their own.
    for flag, share in () if result.advice else flag_shares(run).items():
        if share > 0.2 and flag in _REMEDIES:
            name = str(flag.name).lower()
            notes.append(f"{percent(share)} of the points are flagged {name}. {_REMEDIES[flag]}.")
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


def _has_exact_layers(run: Run) -> bool:
    stack = run.recipe.stack
    uncertain = dict(stack.uncertainties)
    return any(f"{layer.name}.diffusivity" not in uncertain for layer in stack.fitted)


def percent(share: float) -> str:
    return f"{100 * share:.2g} %" if share < 0.1 else f"{100 * share:.1f} %"


def as_json(run: Run) -> dict[str, Any]:
    summary = {
        "simulated": run.provenance.simulated,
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

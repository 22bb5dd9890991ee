"""What a run has to say, in words and as JSON."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from coatwave.analysis.judging import readings
from coatwave.config.regions import TOTAL
from inversion import Flag
from processing.pooling import bin_sums, unbin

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
CAVEATS = {
    "relative": "The phases are relative. A thickness needs --patch, --reference or --start-time.",
    "patch": "A patch alone does not remove the delay of a camera that reads row by row.",
    "start time": "The start time is taken as exact, and the lag of lamp and camera as none.",
}


@dataclass(frozen=True)
class LayerMap:
    """One fitted layer of an analysed run, or their total. (y, x) maps in metres."""

    name: str
    thickness: np.ndarray
    std: np.ndarray
    flags: np.ndarray
    truth: np.ndarray | None


def layer_maps(run: xr.Dataset) -> list[LayerMap]:
    """Each fitted layer and, where there are several, their total."""
    truth = run.true_thickness.values if "true_thickness" in run else None
    if truth is not None and (size := int(run.attrs.get("binning", 1))) > 1:
        # A bin measures its mean thickness.
        shape = truth.shape[1:]
        truth = unbin(bin_sums(truth, size) / bin_sums(np.ones(shape), size), size, shape)
    maps = [
        LayerMap(
            str(name),
            run.thickness.values[row],
            run.thickness_std.values[row],
            run["flags"].values,
            None if truth is None else truth[row],
        )
        for row, name in enumerate(run.layer.values)
    ]
    if len(maps) > 1:
        total = (run.total_thickness, run.total_thickness_std, run.total_flags)
        thickness, std, flags = (variable.values for variable in total)
        maps.append(LayerMap(TOTAL, thickness, std, flags, None if truth is None else truth.sum(0)))
    return maps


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


def flag_shares(run: xr.Dataset) -> dict[Flag, float]:
    flags = run["flags"].values
    shares = {flag: float(np.mean(flags & flag != 0)) for flag in Flag}
    return {flag: share for flag, share in shares.items() if share}


def truth_errors(run: xr.Dataset) -> dict[str, dict[str, float]]:
    """A dry run's errors over its sound pixels, as shares of the true thickness."""
    errors = {}
    for layer in layer_maps(run):
        if layer.truth is not None and (sound := (layer.flags == 0) & (layer.truth > 0)).any():
            error = (layer.thickness - layer.truth)[sound].astype(float)
            errors[layer.name] = {
                "mean": float(np.mean(error / layer.truth[sound])),
                "rms": float(np.sqrt(np.mean((error / layer.truth[sound]) ** 2))),
                "within_2_std": float(np.mean(np.abs(error) <= 2 * layer.std[sound])),
            }
    return errors


def remarks(run: xr.Dataset) -> list[str]:
    """What a reader must know before trusting the numbers."""
    notes = []
    if not run.attrs.get("complete", 1):
        notes.append("The sweep was interrupted: not all of the recipe's frequencies are here.")
    if caveat := CAVEATS.get(run.attrs.get("phase_reference", "")):
        notes.append(caveat)
    notes += [str(run.attrs[key]) for key in ("advice", "guess") if run.attrs.get(key)]
    if run.attrs.get("spare_frequencies", 1) < 1:
        notes.append(
            "No frequency is left over to test the result. A thickness beyond the bounds, another "
            "coating or a wrong phase convention can read as a sound value. Add a frequency."
        )
    # Once a cause has been named, the flags that follow from it need no advice of their own.
    for flag, share in () if run.attrs.get("advice") else flag_shares(run).items():
        if share > 0.2 and flag in _REMEDIES:
            name = str(flag.name).lower()
            notes.append(f"{percent(share)} of the points are flagged {name}. {_REMEDIES[flag]}.")
    if "extrapolated" in run:
        sound = run.total_flags.values == 0
        if sound.any() and (share := float(run.extrapolated.values[sound].mean())) > 0.05:
            notes.append(f"{percent(share)} of the sound points lie outside the calibrated range.")
    else:
        notes.append(
            "The recipe is not calibrated, so its properties are taken as exact. "
            "An error of 10 % in diffusivity adds 5 % in thickness."
        )
    return notes


def percent(share: float) -> str:
    return f"{100 * share:.2g} %" if share < 0.1 else f"{100 * share:.1f} %"


def as_json(run: xr.Dataset) -> dict[str, Any]:
    summary = {
        "simulated": bool(run.attrs.get("simulated", 0)),
        "verdict": None if run.attrs["verdict"] == "none" else run.attrs["verdict"],
        "frequencies_hz": run.frequency.values.tolist(),
        "sound_share": float(np.mean(run["flags"].values == 0)),
        "flag_shares": {str(flag.name).lower(): share for flag, share in flag_shares(run).items()},
        "readings": [reading.as_json() for reading in readings(run)],
        "remarks": remarks(run),
    }
    if "true_thickness" in run:
        summary["error_against_truth"] = truth_errors(run)
    return summary

"""Numbers as people read them, and what would make a reading surer."""

import math

from coatwave.run import Reading
from inversion.flags import Flag
from inversion.sources import (
    CALIBRATION,
    CHANGE,
    DRIFT,
    FLAGGED,
    MISFIT,
    NOISE,
    TEMPERATURE,
    THICKNESS_PRIOR,
    UNEVENNESS,
    UNLIKE,
)

# By the source of uncertainty. Every term of the model has the last remedy.
_REMEDIES = {
    NOISE: "more light or a longer sweep",
    CALIBRATION: "more samples in the calibration, of better known thickness",
    UNLIKE: "a calibration on samples of this coating, on this substrate",
    CHANGE: "earlier runs of this very part, with no work on it in between",
    UNEVENNESS: "an edge or a hole of the part in view at each stage",
    TEMPERATURE: "a calibration at the temperature of the part",
    DRIFT: "a reference patch in view, or a faster source",
    MISFIT: "a recipe that has every layer, and a fresh reference",
    FLAGGED: "a thickness for the pixels that are flagged",
    THICKNESS_PRIOR: "a measurement after each coat, or a wider span of frequencies",
    "": "a calibration on samples of known thickness",
}
FLAG_REMEDIES = {
    Flag.NO_REFERENCE: "Measure a reference with `coatwave reference`",
    Flag.SATURATED: "Lower the power or the exposure",
    Flag.NO_SIGNAL: "Check the light and the focus, or measure for longer",
    Flag.DISTURBED: "Measure again, while nothing moves",
    Flag.MODEL_MISMATCH: "Check the recipe's layers and the reference, or calibrate",
    Flag.POOR_FIT: "Check the recipe's layers and the reference, or calibrate",
    Flag.MOSTLY_PRIOR: (
        "The result mostly repeats the thickness in the recipe. Measure after that coat, or see "
        "what `coatwave plan` says"
    ),
    Flag.NOT_RESOLVED: "Bin pixels, measure for longer, or see what `coatwave plan` says",
    Flag.AMBIGUOUS: "Narrow the bounds, or add frequencies",
    Flag.AT_BOUND: "Widen the bounds if the coating may lie beyond them",
}


def largest_source(reading: Reading) -> tuple[int, str]:
    """The place in the budget of its weightiest kind of source, and the remedy for that."""
    kinds = [share.source if share.source in _REMEDIES else "" for share in reading.budget]
    variances = dict.fromkeys(kinds, 0.0)
    for kind, share in zip(kinds, reading.budget, strict=True):
        variances[kind] += share.std**2
    largest = max(variances, key=variances.__getitem__)
    if not largest and CALIBRATION in kinds:
        return kinds.index(""), "a calibration on samples more like this part, at more frequencies"
    return kinds.index(largest), _REMEDIES[largest]


def remedy(reading: Reading) -> str:
    """One sentence on what would decide a reading that is undecided."""
    for flag, advice in FLAG_REMEDIES.items():
        if flag in reading.flags:
            return f"{advice}."
    return f"A decision needs {largest_source(reading)[1] if reading.budget else _REMEDIES['']}."


def percent(share: float) -> str:
    return f"{100 * share:.2g} %" if share < 0.1 else f"{100 * share:.1f} %"


def micrometres(metres: float, digits: int = 3) -> str:
    return f"{float(f'{metres * 1e6:.{digits}g}'):g} µm"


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


def value_text(reading: Reading) -> str:
    """In µm. Words stand in place of a number on a bound."""
    return reading.beyond or with_uncertainty(reading.thickness, reading.std)


def plus_minus(std: float) -> str:
    """In µm; empty if it is not known."""
    return f"± {micrometres(std, 2).removesuffix(' µm')}" if 0 < std < math.inf else ""


def spots_text(reading: Reading) -> str:
    """The lowest and the highest, in µm; empty where they would say no more than the reading."""
    if not (reading.spot and reading.highest > 0):
        return ""
    return " to ".join(f"{x * 1e6:.1f}" for x in (reading.lowest, reading.highest))


def outside_text(reading: Reading) -> str:
    return percent(reading.share_outside) if reading.spot and reading.share_outside >= 0 else ""

"""Words for a result's uncertainty: its sources, and what would help."""

from collections.abc import Mapping, Sequence

import numpy as np

from acquisition.temperature import ZERO_CELSIUS
from coatwave.analysis.observations import TEMPERATURE, temperature_share
from coatwave.analysis.regions import FLAGGED
from coatwave.analysis.zones import Zone
from coatwave.run import Reading, Verdict
from inversion import Stack
from inversion.beam import substrate_diffusivity
from inversion.estimation import CALIBRATION, DRIFT, MISFIT, NOISE, WORST_MISFIT_SHARE, Fault
from inversion.estimation.priors import GUESSED_DIFFUSIVITY
from inversion.properties import SHEET
from inversion.sheets import is_free
from inversion.terms import EFFECTS, REFERENCE

_CHECK_ALL = (
    "Check that the recipe has every layer and the right substrate, that the light is wide, and "
    "that the reference is recent; then calibrate"
)
_CAUSES = {
    Fault.DELAY: "a delay. Take a new reference with the same settings, and check the trigger",
    Fault.EFFUSIVITY: "a wrong effusivity. Check the substrate's material, or calibrate",
    Fault.SIDEWAYS_FLOW: "sideways heat flow. Give beam_radius, or light a wider area",
}
# By the source of uncertainty; every term of the model has the last remedy.
_REMEDIES = {
    NOISE: "more light or a longer sweep",
    CALIBRATION: "more samples in the calibration, of better known thickness",
    TEMPERATURE: "a calibration at the temperature of the part",
    DRIFT: "a reference patch in view, or a faster source",
    MISFIT: "a recipe that has every layer, and a fresh reference",
    FLAGGED: "a sound thickness for the pixels that are flagged",
    "": "a calibration on samples of known thickness",
}


def source_name(source: str) -> str:
    """Of an entry in a budget."""
    if source in EFFECTS:
        return EFFECTS[source].meaning + " of the reference" * source.startswith(REFERENCE)
    if source == SHEET:
        return "thickness of the sheet"
    owner, _, key = source.rpartition(".")
    return f"{key.replace('_', ' ')} of {owner}" if owner else key.replace("_", " ")


def on_budget(readings: Sequence[Reading]) -> str:
    """What would shrink the widest uncertainty most; empty if no reading has a budget."""
    sound = [r for r in readings if r.budget and not r.flags and r.thickness > 0]
    sound = [reading for reading in sound if reading.verdict != Verdict.FAIL]  # that is settled
    if not sound:
        return ""
    budget = max(sound, key=lambda reading: reading.std / reading.thickness).budget
    kinds = [share.source if share.source in _REMEDIES else "" for share in budget]
    variances = dict.fromkeys(kinds, 0.0)
    for kind, share in zip(kinds, budget, strict=True):
        variances[kind] += share.std**2
    largest = max(variances, key=variances.__getitem__)
    first, remedy = budget[kinds.index(largest)], _REMEDIES[largest]
    if not largest and CALIBRATION in kinds:
        remedy = "a calibration on samples more like this part, over a wider span of frequencies"
    return (
        f"What would shrink the uncertainty most is {remedy} "
        f"({source_name(first.source)}: ± {first.std * 1e6:.2g} µm)."
    )


def on_misfit(zones: Sequence[Zone], samples: Mapping[str, np.ndarray]) -> str:
    """A cause is named only where the phases single it out. `samples` are a table's."""
    failed = [zone for zone in zones if zone.estimate.mismatch]
    if failed:
        names = [repr(n) for n, mask in samples.items() if any(z.mask[mask].any() for z in failed)]
        whose = f" of {', '.join(names[:5])}{' and more' * (len(names) > 5)}" if names else ""
        where = "" if samples or len(failed) == len(zones) else " in a part of the image"
        said = f"No plausible part explains the phases{whose}{where}."
        cause, *others = {zone.estimate.fault for zone in failed}
        if cause is None or others:
            return f"{said} They single out no cause. {_CHECK_ALL}."
        return f"{said} The cause is {_CAUSES[cause]}."
    if any(np.max(zone.misfit_share) > WORST_MISFIT_SHARE for zone in zones):
        return (
            "In parts of the image the phases depart from those of the rest, and no coat explains "
            "that. Look there for another material, an edge of the part or of the light, or glare."
        )
    if misfit := max((zone.estimate.misfit for zone in zones), default=0.0):
        return (
            f"The phases depart from the model by up to {np.degrees(misfit):.2g}°, and the "
            f"uncertainty is widened for that. {_CHECK_ALL}."
        )
    return ""


def on_guesses(stack: Stack, temperature: float | None) -> str:
    calibrated = stack.calibrated
    if calibrated and calibrated.temperatures and temperature_share(stack, temperature):
        part, low, high = (x - ZERO_CELSIUS for x in (temperature or 0, *calibrated.temperatures))
        return (
            f"The part is at {part:.0f} °C, and the calibration's samples were at {low:.0f} to "
            f"{high:.0f} °C. Diffusivity changes with temperature, so the uncertainty is widened."
        )
    known = stack.substrate.diffusivity is not None or stack.calibrated is not None
    if stack.beam_radius is None or known or is_free(stack):
        return ""
    return (
        "Under a beam the substrate's diffusivity matters. It was guessed as "
        f"{substrate_diffusivity(stack.substrate) * 1e6:.2g} mm²/s ± "
        f"{100 * GUESSED_DIFFUSIVITY:.0f} %, which is in the uncertainty. "
        "State it under [substrate]."
    )

"""Words for a result's uncertainty: its sources, and what would help."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from acquisition.temperature import ZERO_CELSIUS
from coatwave.analysis.observations import temperature_share
from coatwave.analysis.pixels import Pixels
from coatwave.analysis.wording import largest_source
from coatwave.analysis.zones import Zones
from coatwave.run import Reading, Verdict
from inversion import Stack
from inversion.beam import substrate_diffusivity
from inversion.posterior import WORST_MISFIT_SHARE, Estimate
from inversion.priors import GUESSED_DIFFUSIVITY, Fault
from inversion.properties import SHEET
from inversion.sheets import is_free
from inversion.terms import EFFECTS, REFERENCE

_WORTH_SAYING = 0.01  # share of the regions' pixels
_CHECK_ALL = (
    "Check that the recipe has every layer and the right substrate, that the light is wide, and "
    "that the reference is recent; then calibrate"
)
_CAUSES = {
    Fault.DELAY: "a delay. Take a new reference with the same settings, and check the trigger",
    Fault.EFFUSIVITY: "a wrong effusivity. Check the substrate's material, or calibrate",
    Fault.SIDEWAYS_FLOW: "sideways heat flow. Give beam_radius, or light a wider area",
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
    widest = max(sound, key=lambda reading: reading.std / reading.thickness)
    place, remedy = largest_source(widest)
    first = widest.budget[place]
    return (
        f"What would shrink the uncertainty most is {remedy} "
        f"({source_name(first.source)}: ± {first.std * 1e6:.2g} µm)."
    )


def on_misfit(
    zones: Zones,
    known: Pixels,
    readings: Sequence[Reading],
    masks: Mapping[str, np.ndarray],
    is_image: bool,
) -> str:
    """Only of the regions that were asked for. A cause is named if the phases single it out."""
    beyond = {reading.region for reading in readings if reading.beyond}
    masks = {name: mask for name, mask in masks.items() if name not in beyond}
    if not masks:  # a coat beyond the bounds misfits too, and is no reason to doubt the recipe
        return ""
    inside = np.logical_or.reduce([*masks.values()])
    present = np.flatnonzero(np.bincount(zones.index[inside])) if zones.zones[1:] else [0]
    estimates = [zones.zones[index].estimate for index in present]

    def whose(test: Callable[[Estimate], bool]) -> str:
        if is_image:
            return " in a part of the image" * (not all(map(test, estimates)))
        names = [repr(name) for name, x in masks.items() if test(zones.main_of(x).estimate)]
        return f" of {', '.join(names[:5])}{' and more' * (len(names) > 5)}"

    if failed := [estimate for estimate in estimates if estimate.mismatch]:
        said = f"No plausible part explains the phases{whose(lambda x: x.mismatch)}."
        cause, *others = {estimate.fault for estimate in failed}
        if cause is None or others:
            return f"{said} They single out no cause. {_CHECK_ALL}."
        return f"{said} The cause is {_CAUSES[cause]}."
    if contradicted := sorted({row for estimate in estimates for row in estimate.contradicted}):
        names = ", ".join(repr(estimates[0].stack.fitted[row].name) for row in contradicted)
        return (
            f"The stages contradict each other, so {names} cannot be trusted. Check whether the "
            "part was sanded or reworked in between, and that all runs are of this part."
        )
    if any(estimate.unlike_samples for estimate in estimates):
        return (
            f"The phases{whose(lambda x: x.unlike_samples)} do not fit the calibration, so the "
            "uncertainty is widened. The part may have another colour, coating or sheet than the "
            "samples. Calibrate on samples like it."
        )
    if np.mean(known.misfit_share[-1][inside] > WORST_MISFIT_SHARE) > _WORTH_SAYING:
        return (
            "In parts of the image the phases depart from those of the rest, and no coat explains "
            "that. Look there for another material, an edge of the part or of the light, or glare."
        )
    if misfit := max((estimate.misfit for estimate in estimates), default=0.0):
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

"""The correction for heat that flows sideways at edges of the light."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from coatwave.analysis.observations import Observed
from coatwave.analysis.pixels import Pixels, widened
from coatwave.analysis.zones import Zone
from inversion import Flag
from inversion.posterior import WORST_MISFIT_SHARE

if TYPE_CHECKING:
    from inversion.edges import Edges

_WORTH_SAYING = 0.01  # share of the image; fewer pixels may be the rim of a bare spot


def edges_in(
    observed: Observed,
    zone: Zone,
    maps: Pixels,
    illumination: np.ndarray | None,
    pixel_size: float | None,
) -> "Edges | None":
    """None if there are none that matter. Under a beam the model has the sideways flow already."""
    from inversion.edges import find_edges  # OpenCV is slow to import

    thickness = maps.thickness[: len(observed.stack.fitted)]
    if observed.distance is not None or not np.isfinite(thickness).any():
        return None
    held = zone.held(observed).stage(0)
    waves = held.amplitude, held.phase, held.noise
    return find_edges(held.stack, held.frequencies, *waves, thickness, illumination, pixel_size)


def corrected(observed: Observed, edges: "Edges") -> Observed:
    phase, noise, latest = observed.phase.copy(), observed.noise.copy(), slice(len(edges.std))
    phase[latest] -= edges.phase_shift
    noise[latest] = np.sqrt(noise[latest] ** 2 + edges.std**2)
    return replace(
        observed,
        phase=phase,
        noise=noise,
        flags=observed.flags | edges.near * np.uint16(Flag.MODEL_MISMATCH),
    )


def with_doubt(pixels: Pixels, observed: Observed, edges: "Edges") -> Pixels:
    """What is left open of a shift is the same along an edge, and does not average out there."""
    places = np.flatnonzero(edges.std.any(axis=0))
    std = edges.std.reshape(len(edges.std), 1, -1).take(places, axis=-1)
    some = pixels.changed(
        lambda values: values.reshape(*values.shape[:-2], -1).take(places, axis=-1)
    )
    share = np.zeros((len(pixels.thickness), observed.flags.size), np.float32)
    with np.errstate(divide="ignore", invalid="ignore"):
        of_noise = np.sqrt(np.fmax((std / observed.stage(0).at(places).noise) ** 2, 0).mean(axis=0))
        share[:, places] = np.fmax(of_noise * some.scatter / some.thickness, 0)
    share = np.minimum(share, np.float32(WORST_MISFIT_SHARE))
    return widened(pixels, share.reshape(pixels.thickness.shape))


def on_edges(observed: Observed, pixel_size: float | None) -> str:
    if np.mean(observed.flags & Flag.MODEL_MISMATCH != 0) <= _WORTH_SAYING:
        return ""
    return "Heat flows sideways at edges of the light, and pixels there are flagged. " + (
        "Light the part more evenly or, for a laser's spot, give beam_radius."
        if pixel_size
        else "With pixel_size under the rig's [camera], they can be corrected."
    )

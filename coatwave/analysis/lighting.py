"""Zones and maps of an image, with the sideways flow at edges of the light taken out."""

from dataclasses import dataclass, replace

import numpy as np

from coatwave.analysis.observations import Observed
from coatwave.analysis.pixels import Maps, fit_zones
from coatwave.analysis.zones import Zone, find_zones
from inversion import Flag
from inversion.estimation import WORST_MISFIT_SHARE

_WORTH_SAYING = 0.01  # share of the image; fewer pixels may be the rim of a bare spot


@dataclass(frozen=True)
class Fitted:
    observed: Observed  # as corrected
    zones: list[Zone]
    maps: Maps
    remark: str = ""


def fit_image(
    observed: Observed,
    regions: list[np.ndarray],
    binning: int,
    illumination: np.ndarray | None,
    pixel_size: float | None,
) -> Fitted:
    """Under a beam the model has the sideways flow already."""
    from inversion.edges import find_edges  # OpenCV is slow to import

    zones = find_zones(observed, regions)
    first = Fitted(observed, zones, fit_zones(observed, zones, binning))
    if not zones or observed.distance is not None:
        return first
    edges = find_edges(
        zones[0].estimate.stack,
        observed.frequencies,
        observed.amplitude,
        zones[0].held(observed).phase,
        observed.noise,
        first.maps.thickness[:-1],
        illumination,
        pixel_size,
    )
    if edges is None or not (edges.turn.any() or edges.near.any()):
        return first
    corrected = replace(
        observed,
        phase=observed.phase - edges.turn,
        noise=np.hypot(observed.noise, edges.std),
        flags=observed.flags | edges.near * np.uint16(Flag.MODEL_MISMATCH),
    )
    # What the correction leaves is the same along an edge, and does not average out there.
    with np.errstate(divide="ignore", invalid="ignore"):
        of_noise = np.sqrt(np.mean(np.nan_to_num(edges.std / observed.noise) ** 2, axis=0))
        left = np.nan_to_num(of_noise * first.maps.scatter[-1] / first.maps.thickness[-1])
    left = np.minimum(left, WORST_MISFIT_SHARE)
    zones = [
        replace(zone, misfit_share=np.maximum(zone.misfit_share, left))
        for zone in find_zones(corrected, regions)
    ]
    remark = ""
    if edges.near.mean() > _WORTH_SAYING:
        remark = "Heat flows sideways at edges of the light, and pixels there are flagged. " + (
            "Light the part more evenly or, for a laser's spot, give beam_radius."
            if pixel_size
            else "With pixel_size under the rig's [camera], they can be corrected."
        )
    return Fitted(corrected, zones, fit_zones(corrected, zones, binning), remark)

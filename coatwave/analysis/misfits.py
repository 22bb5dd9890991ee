"""Places that differ from the rest of their zone, and how far their thickness may be off.

Each function gives a share of the thickness, at 1σ, which is 0 nearly everywhere.
"""

import numpy as np

from coatwave.analysis.observations import Observed
from coatwave.analysis.tiles import allowed_residual, misfit
from coatwave.analysis.zones import Zones
from coatwave.run.results import COVERAGE
from processing.pooling import Sums, unbin

_BIN = 4  # pixels along the side of a bin, and bins along that of a larger one
_BACKGROUND_GRID = 12  # places across the image; the median of 5 × 5 of them is the background
_SIGNIFICANT = 4.0  # standard deviations
_MOST_PER_BRIGHTNESS = 2.0  # share of thickness that glare may hide, over its share of the wave
_MOTTLE = 0.03  # by which the brightness of one coat varies from place to place


def hidden_by_residuals(
    observed: Observed, zones: Zones, is_coat: np.ndarray, residual: np.ndarray, poor: np.ndarray
) -> np.ndarray:
    """(row, pixel). A residual is taken to hide as much thickness as the usual effects would.

    It is looked for in bins of two sizes, and in the single pixels whose fit is `poor`.
    """
    shape, common = is_coat.shape, observed.common.astype(np.float32)[:, None, None]
    sums = Sums.of(residual.reshape(observed.phase.shape), observed.noise, is_coat)
    lines = (observed.row_std**2 + observed.column_std**2)[:, None, None]
    found = []
    for side in (_BIN, _BIN**2):
        sums = sums.in_bins(_BIN)
        allowed = allowed_residual(np.sqrt(sums.std**2 + lines / side), common)
        found.append(misfit(sums.mean, allowed).astype(np.float32))
        sums = sums.merged(lambda values: values * (found[-1] == 0))  # the others have been counted
    local = unbin(np.maximum(found[0], unbin(found[1], _BIN, found[0].shape)), _BIN, shape).ravel()
    places = np.flatnonzero(is_coat.ravel() & poor)
    allowed = allowed_residual(observed.at(places).noise, common)[:, 0]
    local[places] = np.maximum(local[places], misfit(residual[:, places], allowed))

    places, share = np.flatnonzero(local), np.zeros((observed.rows, len(local)), np.float32)
    estimates, index = [zone.estimate for zone in zones.zones], zones.index.take(places)
    hidden = np.array([np.resize(one.hidden_by_misfit, observed.rows) for one in estimates])
    counted = np.array([one.misfit for one in estimates])  # in the zone's own budget
    share[:, places] = hidden[index].T * np.sqrt(
        np.fmax(local[places] ** 2 - counted[index] ** 2, 0)
    )
    return share


def hidden_by_glare(
    observed: Observed, is_coat: np.ndarray, total: np.ndarray, scatter: np.ndarray
) -> np.ndarray:
    """(y, x). Mirrored light has nearly the phases of a thinner coat, and leaves no residual.

    But a thinner coat would be dimmer. So a place that reads thinner than its surroundings, and
    yet is brighter, may be as thick as they are.
    """
    import cv2  # slow to import

    if observed.light is None or observed.distance is not None or min(total.shape) < _BIN:
        return np.zeros(0)
    thickness = Sums.of(total, scatter.reshape(total.shape), is_coat).in_bins(_BIN)
    row = observed.frequencies.argmax()
    with np.errstate(divide="ignore", invalid="ignore"):
        brightness = observed.amplitude[row] / observed.light
        brightness = Sums.of(brightness, brightness * observed.noise[row], is_coat).in_bins(_BIN)
        level, size = np.log(brightness.mean), np.log(thickness.mean)
        noise = np.hypot(thickness.std / thickness.mean, brightness.std / brightness.mean)
    if not np.isfinite(level).any():
        return np.zeros(0)

    def above_background(values: np.ndarray) -> np.ndarray:
        known = np.where(np.isfinite(values), values, np.median(values[np.isfinite(values)]))
        coarse = cv2.resize(
            known.astype(np.float32), (_BACKGROUND_GRID,) * 2, interpolation=cv2.INTER_AREA
        )
        return values - cv2.resize(cv2.medianBlur(coarse, 5), values.shape[::-1])

    brighter, thinner = above_background(level), -above_background(size)
    is_glare = (brighter > _MOTTLE + _SIGNIFICANT * noise) & (thinner > 0)
    if not is_glare.any():
        return np.zeros(0)
    share = np.where(
        is_glare, np.minimum(_MOST_PER_BRIGHTNESS * brighter, thinner) / COVERAGE, 0
    ).astype(np.float32)
    return unbin(cv2.dilate(share, np.ones((3, 3), np.uint8)), _BIN, total.shape)

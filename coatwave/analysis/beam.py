"""Where a laser beam lies in the image."""

import numpy as np

from _coatwave_errors import InputError
from inversion import Stack
from inversion.model import response_at

_NODES = 200


def find_centre(amplitude: np.ndarray) -> tuple[float, float]:
    """The beam's axis (x, y) in pixels, from a round Gaussian fitted to the bright part."""
    import cv2

    smooth = cv2.medianBlur(np.nan_to_num(amplitude).astype(np.float32), 3)
    y, x = np.nonzero((smooth > 0.3 * smooth.max()) & (amplitude > 0))
    if len(x) >= 6:
        level = amplitude[y, x].astype(float)
        terms = np.column_stack([np.ones(len(x)), x, y, x * x + y * y])
        _, by_x, by_y, bend = np.linalg.lstsq(terms * level[:, None], np.log(level) * level)[0]
        if bend < 0:
            centre = float(-by_x / (2 * bend)), float(-by_y / (2 * bend))
            if 0 <= centre[0] < amplitude.shape[1] and 0 <= centre[1] < amplitude.shape[0]:
                return centre
    raise InputError(
        "the amplitude shows no beam spot. Give [fit] beam_centre = [x, y], or remove "
        "beam_radius if the light is wide."
    )


def distances(shape: tuple[int, ...], centre: tuple[float, float], pixel_size: float) -> np.ndarray:
    y, x = np.indices(shape)
    return np.hypot(x - centre[0], y - centre[1]) * pixel_size


def phase_by_distance(
    stack: Stack, frequencies: np.ndarray, distance: np.ndarray, thickness: np.ndarray | None = None
) -> np.ndarray:
    """The phase (frequency, ...) of one even sample at many distances, by interpolation."""
    from scipy.interpolate import CubicSpline

    nodes = np.linspace(0, max(float(distance.max()), 1e-9), _NODES)
    values = response_at(stack, frequencies, thickness, distance=nodes)
    return CubicSpline(nodes, np.unwrap(np.angle(values)), axis=1)(distance)

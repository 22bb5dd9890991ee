"""Where a part lies in one image, against another that was taken after it had been put back."""

import math

import cv2
import numpy as np

_LARGEST_SHIFT, _LARGEST_TURN = 0.15, 7.0  # share of the image, and degrees: what is searched
_SEARCH_SIDE, _REFINE_SIDE = 80, 320  # pixels, to which the longer side is reduced
_SMALLEST_SIDE = 16
_LEAST_CONTRAST = 0.005  # RMS share of the brightness; less is no feature
_LEAST_CORRELATION = 0.6


def alignment(image: np.ndarray, other: np.ndarray) -> np.ndarray | None:
    """The affine map (2, 3) from a place (x, y) in `image` to that place of the part in `other`.

    Both show the part's brightness, and are NaN where they do not show it. Their features may
    differ in strength. The result is None if they have too few in common.
    """
    if min(image.shape) < _SMALLEST_SIDE:
        return None
    small, other_small = (_features(one, _SEARCH_SIDE) for one in (image, other))
    if min(small.std(), other_small.std()) < _LEAST_CONTRAST:
        return None
    fine, other_fine = (_features(one, _REFINE_SIDE) for one in (image, other))
    start = _rescaled(_searched(small, other_small), small.shape, fine.shape)
    stop = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 50, 1e-5)
    try:
        # The enhanced correlation coefficient of Evangelidis and Psarakis.
        correlation, warp = cv2.findTransformECC(
            fine, other_fine, start, cv2.MOTION_EUCLIDEAN, stop
        )
    except cv2.error:  # it did not converge
        return None
    turn = math.degrees(abs(math.atan2(warp[1, 0], warp[0, 0])))
    if correlation < _LEAST_CORRELATION or turn > _LARGEST_TURN:
        return None
    return _rescaled(warp, fine.shape, image.shape)


def aligned(other: np.ndarray, warp: np.ndarray) -> np.ndarray:
    """Each pixel takes the nearest one's value, so noise stays independent. Outside it is NaN."""
    flags = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
    values = other.astype(np.float32)
    return cv2.warpAffine(values, warp, other.shape[::-1], flags=flags, borderValue=(math.nan,))


def _features(image: np.ndarray, side: int) -> np.ndarray:
    """Without a quadratic trend, since uneven light stays with the camera."""
    known = np.isfinite(image)
    if not known.any():
        return np.zeros((_SMALLEST_SIDE,) * 2, np.float32)
    scale = min(side / max(image.shape), 1.0)
    size = round(image.shape[1] * scale), round(image.shape[0] * scale)
    sums, weight = (
        cv2.resize(values.astype(np.float32), size, interpolation=cv2.INTER_AREA)
        for values in (np.where(known, image, 0), known)
    )
    sums, weight = (cv2.GaussianBlur(values, (0, 0), 1.0) for values in (sums, weight))
    known = weight > 0.1
    values = sums[known] / weight[known]
    y, x = np.array(np.nonzero(known)) / max(size) - 0.5
    trend = np.column_stack([x**0, x, y, x * x, x * y, y * y])
    features = np.zeros(known.shape, np.float32)
    features[known] = values - trend @ np.linalg.lstsq(trend, values)[0]
    return features / np.float32(np.quantile(values, 0.9) + 1e-30)


def _searched(image: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The best of all shifts, at each whole degree of turn."""
    height, width = image.shape
    y, x = (math.ceil(_LARGEST_SHIFT * n) for n in image.shape)
    best, found = -math.inf, np.eye(2, 3, dtype=np.float32)
    for degrees in sorted(np.arange(-_LARGEST_TURN, _LARGEST_TURN + 1), key=abs):
        centre = (width - 1) / 2, (height - 1) / 2
        warp = cv2.getRotationMatrix2D(centre, float(degrees), 1.0).astype(np.float32)
        warp[:, 2] -= warp[:, :2] @ [x, y]  # with a margin to shift in
        size = width + 2 * x, height + 2 * y
        turned = cv2.warpAffine(other, warp, size, flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP)
        _, score, _, shift = cv2.minMaxLoc(cv2.matchTemplate(turned, image, cv2.TM_CCORR_NORMED))
        if score > best:
            warp[:, 2] += warp[:, :2] @ shift
            best, found = score, warp
    return found


def _rescaled(warp: np.ndarray, shape: tuple[int, ...], new_shape: tuple[int, ...]) -> np.ndarray:
    """The same map for the images at another size. Pixel centres do not scale about the origin."""
    factor, turn = max(new_shape) / max(shape), warp[:, :2]
    shift = factor * warp[:, 2] + (factor - 1) / 2 * (1 - turn.sum(axis=1))
    return np.column_stack([turn, shift]).astype(np.float32)

"""The path of a part that sways, by registering each frame with a model of them all.

    frame(x, t) = fixed(x) + part(x − shift(t), t)

`fixed` is the camera's own pattern. The three unknowns are improved in turn, by Lucas and Kanade's
method, from coarse images to fine ones. `part` is at first one image with a free gain, which finds
sway at the light's own frequency too. In the end each of its pixels has its own drift and wave.
"""

import math

import numpy as np

from processing.motion.images import blurred, enlarged, fitted, halved, inside, moved_back
from processing.motion.noticing import SMALLEST_SIDE

_ROUNDS, _LAST_ROUNDS = 6, 3  # with one image as the model, and with the whole model
_ALIKE, _PER_PIXEL = 0.5, 0.005  # correlation of two images of one part, and what a pixel must gain
_FEWER = 3  # every third frame is enough for the camera's pattern
_OUTERMOST = 0.15  # share of the frames at each end of a sway
_DIMMEST = 0.1  # share of the frames
_COARSE_PIXELS = 80 * 64  # larger images are only used in the end
_SETTLED = 0.02  # pixels RMS, of a round's step
_SMOOTH = 3.0  # pixels; wider patterns are mostly the light's, and stay with the camera
# Hz. The path is smoothed above these, at first and in the end. That bridges the frames in which a
# cold part shows no pattern because the light is off.
_FASTEST_AT_FIRST, _FASTEST = 4.0, 10.0
_DAMPING = 0.02  # share of a typical frame's weight; it holds the shift along a straight edge
_BORDER = 0.08  # share of the image at each side, where things come into view and leave it


def find_path(
    images: np.ndarray, interval: float, functions: np.ndarray, moving: np.ndarray
) -> np.ndarray:
    """(time, 2): x and y in pixels, from the mean position.

    `interval` is the mean time between the images, and `moving` weighs their pixels.
    """
    pyramid, moving = [images], moving * inside(moving.shape, _BORDER * min(moving.shape))
    while min(pyramid[-1].shape[1:]) >= 2 * SMALLEST_SIDE:
        pyramid.append(np.array([halved(image) for image in pyramid[-1]]))
    levels = [_detail(one) for one in pyramid]
    weights = [
        blurred(enlarged(blurred(moving, len(moving) / len(one[0])), one[0].shape), 1.0)
        for one in levels
    ]
    # A cold part shows only in the light, so the frames with the least contrast hold the camera's
    # own pattern. On a warm part they do not. Both starts are followed, and the better one wins.
    contrast = _inner(levels[0], levels[0] * weights[0])
    dimmest = contrast <= np.quantile(contrast, _DIMMEST)
    coarse = int(images[0].size > _COARSE_PIXELS and len(levels) > 1)
    fits = []
    for share in (0, 1):
        path = np.zeros((len(images), 2))
        for level, weight in zip(levels[coarse:][::-1], weights[coarse:][::-1], strict=True):
            fixed = share * level[dimmest].mean(axis=0)
            path, left = _refined(level, 2 * path, fixed, weight, None, interval)
        fits.append((left, share, path * 2**coarse))
    _, share, path = min(fits)
    fixed = share * levels[0][dimmest].mean(axis=0)
    return _refined(levels[0], path, fixed, weights[0], functions, interval)[0]


def _detail(images: np.ndarray) -> np.ndarray:
    """Without the light's slope and curvature, which a filter alone would leave at the borders."""
    y, x = np.indices(images.shape[1:]).reshape(2, -1) / max(images.shape[1:]) - 0.5
    smooth = np.linalg.qr(np.array([x**0, x, y, x * x, x * y, y * y]).T)[0].astype(np.float32)
    flat = images.reshape(len(images), -1)
    images = (flat - flat @ smooth @ smooth.T).reshape(images.shape)
    return np.array([blurred(one, 0.7) - blurred(one, _SMOOTH) for one in images])


def fixed_pattern(images: np.ndarray, path: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """What stays with the camera while the part moves, as far as the path can tell them apart."""
    fixed = np.zeros(images.shape[1:], np.float32)
    for _ in range(_ROUNDS):
        steady = moved_back(images - fixed, path)
        fixed += moved_back(steady - fitted(steady, functions), -path).mean(axis=0)
    return fixed


def _refined(
    images: np.ndarray,
    path: np.ndarray,
    fixed: np.ndarray,
    weight: np.ndarray,
    functions: np.ndarray | None,
    interval: float,
) -> tuple[np.ndarray, float]:
    """The path, and the power of what is left. Without `functions`, one image is fitted."""
    fastest = _FASTEST_AT_FIRST if functions is None else _FASTEST
    stiffness = min((math.tau * fastest * interval) ** -4, len(images) ** 2)
    for _ in range(_ROUNDS if functions is None else _LAST_ROUNDS):
        steady = moved_back(images - fixed, path)
        model = steady.mean(axis=0)[None] if functions is None else fitted(steady, functions)
        if functions is None:
            gain = _inner(steady, model * weight) / (_inner(model, model * weight) + 1e-30)
            model = np.maximum(gain, 0).astype(np.float32)[:, None, None] * model
        left = steady - model
        slopes = np.gradient(model, axis=(2, 1))
        weighted = [slope * weight for slope in slopes]
        normal = np.array([[_inner(a, b) for a in weighted] for b in slopes]).T
        pull = -np.array([_inner(a, left) for a in weighted]).T
        if functions is None:  # the path returns to 0 in a direction in which nothing shows it
            pull -= _DAMPING / 2 * np.trace(normal.mean(axis=0)) * path
        step = _step(normal, pull, path, stiffness)
        for slope, distance in zip(slopes, step.T.astype(np.float32), strict=True):
            left += slope * distance[:, None, None]
        fixed = fixed + moved_back(left[::_FEWER], -path[::_FEWER]).mean(axis=0)
        path = path + step
        if functions is None:  # frames that show little must not wander off to a false match
            low, high = np.quantile(path, [_OUTERMOST, 1 - _OUTERMOST], axis=0)
            path = np.clip(path, low - (high - low) / 4, high + (high - low) / 4)
        path -= path.mean(axis=0)
        if np.std(step, axis=0).max() < _SETTLED:
            break
    return path, float(_inner(left, left * weight).sum())


def _inner(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.einsum("...yx,...yx->...", one, other).astype(float)


def _step(normal: np.ndarray, pull: np.ndarray, path: np.ndarray, stiffness: float) -> np.ndarray:
    """Gauss-Newton, with a penalty on the path's second differences (Whittaker's smoother)."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    count, typical = len(path), np.trace(normal.mean(axis=0)) + 1e-30
    own = normal / typical + _DAMPING * np.eye(2)
    blocks = sparse.bsr_matrix((own, np.arange(count), np.arange(count + 1)))
    bend = sparse.diags([1.0, -2.0, 1.0], [0, 2, 4], shape=(2 * count - 4, 2 * count))
    penalty = stiffness * bend.T @ bend
    step = spsolve((blocks + penalty).tocsc(), pull.ravel() / typical - penalty @ path.ravel())
    return np.clip(step.reshape(-1, 2), -2, 2)  # further than that, a gradient says nothing


def offset_between(first: np.ndarray, second: np.ndarray, reach: int) -> tuple[int, int]:
    """Whole pixels (x, y) by which the pattern of `second` lies further on than that of `first`."""
    import cv2

    def pattern(image: np.ndarray) -> np.ndarray:
        image = np.nan_to_num(image, nan=float(np.nanmedian(image))).astype(np.float32)
        return blurred(cv2.medianBlur(image, 3), 1.0) - blurred(image, 2 * _SMOOTH)

    reach = min(reach, min(first.shape) // 4)
    if reach < 1 or not (np.isfinite(first).any() and np.isfinite(second).any()):
        return 0, 0
    inner = pattern(first)[reach:-reach, reach:-reach]
    match = cv2.matchTemplate(pattern(second), inner, cv2.TM_CCOEFF_NORMED)
    y, x = np.indices(match.shape) - reach
    # Of shifts that match alike, as along a stripe, the shortest is taken.
    best = np.argmax(match - _PER_PIXEL * np.hypot(x, y))
    return (int(x.flat[best]), int(y.flat[best])) if match.flat[best] > _ALIKE else (0, 0)

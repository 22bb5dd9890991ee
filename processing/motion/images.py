"""Small operations on series of images, (time, y, x). OpenCV is slow to import, so that waits."""

import math

import numpy as np

from processing.aliasing import Waveform

_LARGEST_VALUE = 1e15  # beyond it a value marks missing data, and its square would overflow
_WAVES = {"sine": (1,), "square": (1, 3)}


def as_float(frame: np.ndarray) -> np.ndarray:
    """A float32 copy, with 0 in place of missing values."""
    with np.errstate(over="ignore", invalid="ignore"):
        copy = frame.astype(np.float32, order="C")
        if frame.dtype.kind == "f":
            copy[~(np.abs(copy) < _LARGEST_VALUE)] = 0
    return copy


def halvings(shape: tuple[int, ...], most_pixels: float) -> int:
    """How often an image must be halved to have no more pixels than that, if it is wide enough."""
    needed = math.ceil(math.log(max(math.prod(shape) / most_pixels, 1), 4))
    return max(min(needed, int(math.log2(min(shape))) - 3), 0)


def halved(image: np.ndarray, times: int = 1) -> np.ndarray:
    """Each pixel of the result stands for 2**times pixels each way."""
    import cv2

    if times > 1:  # plain means are quicker, and the last step smooths what they leave
        step = 2 ** (times - 1)
        height, width = (size // step for size in image.shape)
        whole = image[: height * step, : width * step]
        image = cv2.resize(whole, (width, height), interpolation=cv2.INTER_AREA)
    return cv2.pyrDown(image) if times else image


def enlarged(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    rows, columns = (
        np.arange(new) * old // new for old, new in zip(image.shape, shape, strict=True)
    )
    return image[np.ix_(rows, columns)]


def inside(shape: tuple[int, ...], margin: float) -> np.ndarray:
    """A mask without a border of so many pixels, or of a quarter of the image if that is less."""
    y, x = (min(math.ceil(margin), size // 4) for size in shape)
    mask = np.zeros(shape, bool)
    mask[y : shape[0] - y, x : shape[1] - x] = True
    return mask


def blurred(image: np.ndarray, sigma: float) -> np.ndarray:
    import cv2

    return cv2.GaussianBlur(image, (0, 0), sigma, borderType=cv2.BORDER_REPLICATE)


def moved_back(images: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Undo these shifts, (time, 2) as x and y. What is out of view repeats the nearest pixel."""
    import cv2

    result, flags = np.empty_like(images), cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    for image, (x, y), out in zip(images, shifts, result, strict=True):
        matrix = np.array([[1, 0, x], [0, 1, y]], float)
        cv2.warpAffine(image, matrix, image.shape[::-1], out, flags, cv2.BORDER_REPLICATE)
    return result


def nearest_usable(unusable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices of these pixels, and of the nearest other pixel to each."""
    from scipy.ndimage import distance_transform_edt

    places = np.flatnonzero(unusable)
    if not len(places) or unusable.all():
        return places, places
    nearest = distance_transform_edt(unusable, return_distances=False, return_indices=True)
    return places, np.ravel_multi_index(tuple(nearest), unusable.shape).take(places)


def functions_at_rest(
    times: np.ndarray, frequency: float, waveform: Waveform, steps: tuple[float, ...] = ()
) -> np.ndarray:
    """Orthonormal columns for what a resting part's pixels mostly do: drift, wave, shutter."""
    scaled = (times - times.mean()) / max(np.ptp(times), 1e-9)
    columns = [scaled**power for power in range(3)]
    for harmonic in _WAVES[waveform]:
        angle = math.tau * harmonic * frequency * (times - times[0])
        columns += [np.cos(angle), np.sin(angle)]
    columns += [times >= step for step in steps]
    vectors, sizes, _ = np.linalg.svd(np.array(columns, float).T, full_matrices=False)
    return vectors[:, sizes > 1e-6 * sizes[0]].astype(np.float32)


def fitted(images: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """Each pixel's least-squares fit with these orthonormal functions of time."""
    flat = (images - images[0]).reshape(len(images), -1)
    return (functions @ (functions.T @ flat)).reshape(images.shape) + images[0]

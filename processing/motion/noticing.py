"""Whether anything moves, from a few pairs of consecutive frames.

At rest, each pixel follows a drift and the wave. That holds for any pattern of the light and of the
camera, so these leave nothing in the residual of such a fit. What moves does, in one of two ways:

- A small shift d adds −d·∇image, so the residual looks like the image's gradient.
- After a large shift the fit is smeared, and the residual is the pattern itself. It then moves from
  one frame to the next, which noise does not.

Both are tested as in Lucas and Kanade's method, in tiles, at each level of an image pyramid.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from processing.motion.images import blurred, enlarged, fitted, halved, inside

_TILE = 16  # pixels along a side, at each level
SMALLEST_SIDE = 8  # pixels
# Noise that whole rows share looks like a gradient by chance, for one part in as many as there are
# rows in a tile. A shift must explain this many times more.
_ABOVE_CHANCE = 4.0
_LEAST_SHARE = 0.3  # of the changing pattern; heat that spreads sideways moves too, but is fainter
_LEAST_SHIFT = 0.7  # pixels of a level; two edges that lie close can look like less
_SMALLEST_PATTERN = 1.5  # pixels: what moves further than its own size has moved at least so far
_UNREST = 4.0  # times the power in the quiet pixels


@dataclass(frozen=True)
class Survey:
    """The maps have the shape of the images that were surveyed."""

    shift: np.ndarray  # pixels: the amplitude of the motion at the least, or 0 where there is none
    speed: float  # pixels/s, of a pattern that moves further than its own size; else 0
    power: np.ndarray  # of the residual, by `residual_power`

    @property
    def is_restless(self) -> bool:
        """Whether the residual is well above the noise in some place, for whatever reason."""
        # At the border the filters have fewer pixels to average, and leave more noise.
        peak = blurred(self.power * inside(self.power.shape, 2), 2.0).max()
        return bool(peak > _UNREST * np.quantile(self.power, 0.25))


def survey(images: np.ndarray, times: np.ndarray, functions: np.ndarray) -> Survey:
    """`images` (time, y, x) come in pairs. `functions` are those of `functions_at_rest`."""
    model = fitted(images, functions)
    residual, shape = images - model, images.shape[1:]
    power = residual_power(residual)
    # Interference rolls through the rows of some cameras, and is no motion of the part.
    residual -= np.mean(residual, axis=2, keepdims=True)
    shift, speed = np.zeros(shape), 0.0
    for scale, (left, fit) in _levels(residual, model):
        tiles = _Tiles(left.shape[1:])
        found = np.sqrt(2 * np.mean(tiles.shifts(left, fit) ** 2, axis=0))
        found *= found > _LEAST_SHIFT
        is_large = tiles.power(left) > _LEAST_SHARE**2 * tiles.power(fit - fit.mean(axis=0))
        for first in (0, 1) if is_large.any() else ():  # within the pairs, and between them
            earlier, later = left[first:-1:2], left[first + 1 :: 2]
            steps = tiles.shifts(later - earlier, (later + earlier) / 2) * is_large
            speed = max(speed, scale * steps.sum(axis=0).max() / np.diff(times)[first::2].sum())
            found = np.maximum(found, _SMALLEST_PATTERN * steps.any(axis=0))
        shift = np.maximum(shift, scale * enlarged(found.reshape(tiles.counts), shape))
    return Survey(shift, float(speed), power)


def residual_power(residual: np.ndarray) -> np.ndarray:
    """(y, x), of patterns a few pixels wide: finer ones are mostly noise, and wider ones light."""
    import cv2

    # The median takes out single pixels that flicker.
    means = [cv2.medianBlur(one, 3) for one in (residual[::2] + residual[1::2]) / 2]
    return np.mean([(blurred(one, 1.0) - blurred(one, 3.0)) ** 2 for one in means], axis=0)


def _levels(*series: np.ndarray) -> Iterator[tuple[int, tuple[np.ndarray, ...]]]:
    scale = 1
    while True:
        yield scale, series
        if min(series[0].shape[1:]) < 2 * SMALLEST_SIDE:
            return
        scale, series = 2 * scale, tuple(np.array([halved(x) for x in one]) for one in series)


class _Tiles:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self.counts = tuple(max(size // _TILE, 1) for size in shape)
        self._sides = tuple(size // count for size, count in zip(shape, self.counts, strict=True))

    def _cut(self, images: np.ndarray) -> np.ndarray:
        """(time, tile, pixel), without the plane that fits each tile."""
        (rows, columns), (height, width) = self.counts, self._sides
        tiles = images[:, : rows * height, : columns * width].reshape(
            -1, rows, height, columns, width
        )
        flat, plane = tiles.swapaxes(2, 3).reshape(-1, height * width), _plane(height, width)
        return (flat - (flat @ plane) @ plane.T).reshape(len(images), rows * columns, -1)

    def power(self, images: np.ndarray) -> np.ndarray:
        tiles = self._cut(images)
        return np.einsum("tkp,tkp->k", tiles, tiles) / (len(tiles) * tiles.shape[2])

    def shifts(self, change: np.ndarray, image: np.ndarray) -> np.ndarray:
        """(time, tile): how far `image` must move to change like that, or 0 if no shift does it.

        The fit is change = gain·image + d·∇image + a plane.
        """
        parts = [self._cut(x) for x in (change, image, *np.gradient(image, axis=(1, 2)))]
        gram = np.empty((*parts[0].shape[:2], 4, 4))
        for i, j in zip(*np.triu_indices(4), strict=True):
            gram[..., i, j] = gram[..., j, i] = np.einsum("tkp,tkp->tk", parts[i], parts[j])
        gram -= gram[..., 1:2] * gram[..., 1:2, :] / (gram[..., 1:2, 1:2] + 1e-30)  # the gain
        normal, pull = gram[..., 2:, 2:], gram[..., 2:, :1]
        # Along a straight edge nothing shows a shift, so it is held at 0 there.
        damping = 0.02 * np.trace(normal, axis1=2, axis2=3).mean(axis=0) + 1e-20
        shift = np.linalg.solve(normal + damping[:, None, None] * np.eye(2), pull)[..., 0]
        explained = np.sum(shift * pull[..., 0], axis=(0, 2))
        total = np.einsum("tkp,tkp->k", parts[0], parts[0]) + 1e-20
        chance = 1 / min(min(self._sides), _TILE)
        return np.linalg.norm(shift, axis=2) * (explained > _ABOVE_CHANCE * chance * total)


@cache
def _plane(height: int, width: int) -> np.ndarray:
    y, x = np.indices((height, width)).reshape(2, -1)
    return np.linalg.qr(np.array([np.ones(x.size), x, y]).T)[0].astype(np.float32)

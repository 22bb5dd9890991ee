"""Square tiles of an image, so that only the pixels near an edge are worked on."""

import math
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
from numpy.typing import NDArray

TILE_SIDE = 16  # pixels of the image in which edges were looked for


@dataclass(frozen=True)
class Tiles:
    """Some tiles of an image. Their values are arrays (..., tile, pixel of the tile)."""

    shape: tuple[int, ...]  # of the image
    side: int  # pixels
    rows: NDArray  # of each tile, counted in tiles
    columns: NDArray

    @classmethod
    def covering(cls, wanted: NDArray, edge: NDArray, step: int, shape: tuple[int, ...]) -> "Tiles":
        """The tiles that have `wanted` pixels, those with the most `edge` pixels first.

        The two masks have only every `step`-th row and column of the image.
        """
        rows, columns = np.nonzero(_split(wanted, TILE_SIDE).any((2, 3)))
        counts = _split(edge, TILE_SIDE)[rows, columns].sum((1, 2))
        order = np.argsort(-counts, kind="stable")
        return cls(shape, TILE_SIDE * step, rows[order], columns[order])

    @cached_property
    def box(self) -> tuple[slice, slice]:
        """The smallest rectangle of the image that holds all the tiles."""
        down, across = (
            slice(places.min() * self.side, min((places.max() + 1) * self.side, size))
            for places, size in zip((self.rows, self.columns), self.shape, strict=True)
        )
        return down, across

    @cached_property
    def inside(self) -> NDArray:
        """False where a tile reaches beyond the border of the image."""
        down = self.side * self.rows[:, None] + np.arange(self.side) < self.shape[0]
        across = self.side * self.columns[:, None] + np.arange(self.side) < self.shape[1]
        return (down[:, :, None] & across[:, None]).reshape(len(down), -1)

    def cut(self, images: NDArray) -> NDArray:
        """From (..., y, x) to (..., tile, pixel)."""
        return self.cut_from_box(images[..., *self.box])

    def cut_from_box(self, images: NDArray) -> NDArray:
        """As `cut`, from images that show only the box."""
        values = _split(images, self.side)[..., *self._in_box, :, :]
        return np.ascontiguousarray(values.reshape(*values.shape[:-2], -1))

    def paste(self, values: NDArray) -> NDArray:
        """From (..., tile, pixel) to (..., y, x), with 0 outside the tiles."""
        images = np.zeros((*values.shape[:-2], *self.shape), values.dtype)
        images[..., *self.box] = self._paste_into_box(values)
        return images

    def largest_nearby(self, values: NDArray, within: float) -> NDArray:
        """The largest value within this many pixels of each: (frequency, tile, pixel)."""
        images = self._paste_into_box(values)
        return self.cut_from_box(np.array([cv2.dilate(x, square(within)) for x in images]))

    @cached_property
    def _in_box(self) -> tuple[NDArray, NDArray]:
        return self.rows - self.rows.min(), self.columns - self.columns.min()

    def _paste_into_box(self, values: NDArray) -> NDArray:
        size = [self.side * (places.max() + 1) for places in self._in_box]
        images = np.zeros((*values.shape[:-2], *size), values.dtype)
        squares = values.reshape(*values.shape[:-1], self.side, self.side)
        _split(images, self.side)[..., *self._in_box, :, :] = squares
        height, width = (span.stop - span.start for span in self.box)
        return images[..., :height, :width]


def square(radius: float) -> NDArray:
    """A structuring element for OpenCV, which reaches this many pixels to each side."""
    return np.ones((2 * math.ceil(radius) + 1,) * 2, np.uint8)


def _split(images: NDArray, side: int) -> NDArray:
    """(..., row of tiles, column of tiles, y, x). It is a view, if the tiles fit exactly."""
    *leading, height, width = images.shape
    if height % side or width % side:
        missing = [(0, 0)] * len(leading) + [(0, -height % side), (0, -width % side)]
        images = np.pad(images, missing, "edge")
    return images.reshape(*leading, math.ceil(height / side), side, -1, side).swapaxes(-3, -2)

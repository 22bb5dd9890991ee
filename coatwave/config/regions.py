"""A recipe's [[region]] and [[tolerance]] tables."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from _coatwave_errors import InputError
from coatwave.config.quantities import Limit
from coatwave.config.toml import Name, Pixel, Rectangle, Table

WHOLE_IMAGE = "all"  # the one region of a recipe that names none
TOTAL = "total"  # the sum of the fitted layers


def rectangle_mask(rectangle: Rectangle, shape: tuple[int, ...], what: str) -> np.ndarray:
    x, y, width, height = rectangle
    _require_inside(x + width - 1, y + height - 1, shape, what)
    mask = np.zeros(shape, dtype=bool)
    mask[y : y + height, x : x + width] = True
    return mask


def _require_inside(x: int, y: int, shape: tuple[int, ...], what: str) -> None:
    if x >= shape[1] or y >= shape[0]:
        raise InputError(
            f"{what} reaches x = {x}, y = {y}, outside the image of {shape[1]} × {shape[0]} "
            "pixels. Move it or make it smaller."
        )


class RegionTable(Table):
    """Pixels count from 0 at the top left."""

    name: Name
    rectangle: Rectangle | None = None  # x, y, width, height
    circle: tuple[Pixel, Pixel, Pixel] | None = None  # x, y, radius
    polygon: Annotated[tuple[tuple[Pixel, Pixel], ...], Field(min_length=3)] | None = None

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if [self.rectangle, self.circle, self.polygon].count(None) != 2:
            raise InputError(
                "needs one of rectangle = [x, y, width, height], circle = [x, y, radius] "
                "and polygon = [[x, y], ...]"
            )
        return self

    def mask(self, shape: tuple[int, ...]) -> np.ndarray:
        what = f"region {self.name!r}"
        if self.rectangle is not None:
            return rectangle_mask(self.rectangle, shape, what)
        import cv2

        canvas = np.zeros(shape, dtype=np.uint8)
        if self.circle is not None:
            x, y, radius = self.circle
            _require_inside(x, y, shape, what)
            cv2.circle(canvas, (x, y), radius, (1,), cv2.FILLED)
        else:
            corners = np.array(self.polygon, dtype=np.int32)
            _require_inside(corners[:, 0].max(), corners[:, 1].max(), shape, what)
            cv2.fillPoly(canvas, [corners], (1,))
        return canvas.astype(bool)


class ToleranceTable(Table):
    layer: Name | None = None  # may be left out where only one layer is fitted
    region: Name | None = None  # left out: every region without a tolerance of its own
    min: Limit | None = None
    max: Limit | None = None

    @model_validator(mode="after")
    def _has_limits(self) -> Self:
        if self.min is None and self.max is None:
            raise InputError('needs a min, a max or both, as in min = "50 um"')
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise InputError("min is not below max. Swap them")
        return self

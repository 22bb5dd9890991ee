"""A recipe's [[region]] and [[tolerance]] tables."""

import re
from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from _coatwave_errors import InputError
from coatwave.config.quantities import LENGTH, Limit, split_number
from coatwave.config.toml import Name, Pixel, Rectangle, Table

WHOLE_IMAGE = "all"  # the one region of a recipe that names none
TOTAL = "total"  # the sum of the fitted layers
LARGEST_SPOT = 10_000  # pixels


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

    @property
    def far_corner(self) -> tuple[int, int]:
        """The largest x and y in it."""
        if self.rectangle is not None:
            x, y, width, height = self.rectangle
            return x + width - 1, y + height - 1
        points = [self.circle[:2]] if self.circle else self.polygon or ()
        return max(x for x, _ in points), max(y for _, y in points)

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


class Rule(StrEnum):
    EVERY_SPOT = "every spot"
    MEAN = "mean"
    EIGHTY_TWENTY = "80/20"
    NINETY_TEN = "90/10"


# What is left of a rule's name without case, punctuation and the words "the" and "rule".
_SPELLINGS = {
    Rule.EVERY_SPOT: r"(every|each|all)(spots?)?|spots?",
    Rule.MEAN: r"mean|average",
    Rule.EIGHTY_TWENTY: r"8020",
    Rule.NINETY_TEN: r"9010",
}


def _rule(given: Any) -> Rule:
    plain = re.sub(r"the|rule|[\W_]", "", str(given)[:80].casefold())
    for rule, spelling in _SPELLINGS.items():
        if re.fullmatch(spelling, plain):
            return rule
    names = ", ".join(f'"{rule}"' for rule in Rule)
    raise InputError(f"there is no rule {str(given)[:60]!r}. Choose from {names}")


@dataclass(frozen=True)
class Spot:
    """The side of the square that is judged as one, in one of two units."""

    pixels: int = 0
    length: float = 0.0  # m


def _spot(given: Any) -> Spot:
    number = split_number(str(given))
    if number and not re.fullmatch(r"(px|pix|pixels?)?\.?", number.unit.casefold()):
        return Spot(length=LENGTH.parse(given))
    if not number or number.doubtful or number.value % 1 or not 1 <= number.value <= LARGEST_SPOT:
        raise InputError(
            f'must be a length, as in "2 mm", or 1 to {LARGEST_SPOT} whole pixels, as in "5 px"'
        )
    return Spot(pixels=int(number.value))


class ToleranceTable(Table):
    layer: Name | None = None  # may be left out where only one layer is fitted
    region: Name | None = None  # left out: every region without a tolerance of its own
    min: Limit | None = None
    max: Limit | None = None
    rule: Annotated[Rule, PlainValidator(_rule)] | None = None
    spot: Annotated[Spot, PlainValidator(_spot)] | None = None

    @model_validator(mode="after")
    def _has_limits(self) -> Self:
        if self.min is None and self.max is None:
            raise InputError('needs a min, a max or both, as in min = "50 um"')
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise InputError("min is not below max. Swap them")
        if self.min is None and self.rule in (Rule.EIGHTY_TWENTY, Rule.NINETY_TEN):
            raise InputError(f"the rule {self.rule} needs the nominal thickness. Give it as min")
        return self

"""What a run keeps of a part's travel, so that any recipe can correct its phases later."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from _coatwave_errors import InputError
from processing.motion.lanes import Heading


@dataclass(frozen=True)
class Travel:
    """Of one frequency. Points are counted from the part's leading end, and lanes across it."""

    responses: np.ndarray  # (profile, rate, point), as `processing.motion.transient` gives them
    light: np.ndarray  # (profile, lane)
    rates: np.ndarray  # 1/s
    outline: np.ndarray  # (y, x), True on the part
    direction: float  # rad
    speed: float  # m/s, the mean; NaN if the size of a pixel is not known
    blur: float  # pixels that the part travels while the camera takes one frame
    illumination: np.ndarray | None = None  # (y, x); the run keeps it for the file

    @property
    def heading(self) -> Heading:
        return Heading(self.direction)

    @classmethod
    def of_nothing(cls, shape: tuple[int, ...], direction: float) -> "Travel":
        """For a map in which no part was found."""
        outline, rates = np.ones(shape, bool), np.array([1.0, 10.0, 100.0])
        points, lanes = Heading(direction).along_part(outline).shape
        responses = np.zeros((1, len(rates), points), np.complex64)
        return cls(responses, np.zeros((1, lanes)), rates, outline, direction, np.nan, 0.0)


def travel_arrays(travels: Sequence[Travel | None]) -> dict[str, Any]:
    if (first := travels[0]) is None:
        return {}
    responses = np.array([one.responses for one in travels if one])
    return {
        "travel_response": np.stack([responses.real, responses.imag], axis=-1),
        "travel_light": first.light,
        "travel_rate": first.rates,
        "outline": first.outline,
        "direction": first.direction,
        "speed": first.speed,
        "motion_blur": first.blur,
    }


def travel_in(arrays: Mapping[str, Any], index: int) -> Travel | None:
    """Of the frequency with this index."""
    names = ["travel_response", "travel_light", "travel_rate", "outline"]
    names += ["direction", "speed", "motion_blur"]
    if not any(name in arrays for name in names):
        return None
    if all(name in arrays for name in names):
        parts, light, rates, outline, direction, speed, blur = (arrays[name] for name in names)
        responses = parts[index, ..., 0] + 1j * parts[index, ..., -1]
        travel = Travel(
            responses, light, rates, outline > 0, float(direction), float(speed), float(blur)
        )
        if travel.heading.along_part(outline).shape == (responses.shape[-1], light.shape[-1]):
            return travel
    raise InputError(
        "The run of a travelling part was cut, or has lost a variable. Use the original file, "
        "and choose the area with a [[region]]."
    )

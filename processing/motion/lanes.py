"""The light that a travelling part meets, and frames turned so that it travels down their rows.

A turned image is (place, lane): places are camera pixels along the travel, and lanes across it.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from _coatwave_errors import InputError
from processing.motion.images import as_float, nearest_usable

DARK = 0.15  # share of the brightest light, below which a place or a lane counts as unlit
_USED = 0.3  # share from which a place is bright enough for the lock-in
_TAPER = 2.0  # pixels, over which a frame's weight rises at the ends of the light
_REACH = 2  # pixels, of the interpolation between places
_MOST_PROFILES, _FAINTEST_PROFILE = 6, 0.01
_SIDES = (
    "left",
    "bottom",
    "right",
    "top",
)  # where a part enters, by quarter turns of its direction


@dataclass(frozen=True)
class Heading:
    """The direction of travel in the image: 0 is to the right, and π/2 is up."""

    angle: float

    @property
    def quarters(self) -> int:
        return round(self.angle / (math.pi / 2)) % 4

    @property
    def axis(self) -> int:
        """Of the image, which lies nearest to the travel."""
        return 1 - self.quarters % 2

    def turned(self, image: np.ndarray, outside: float = 0.0) -> np.ndarray:
        """A new array, of uint16 or float32."""
        import cv2

        slant = math.degrees(math.remainder(self.angle, math.pi / 2))
        if image.dtype != np.uint16 or abs(slant) > 1e-6:
            image = as_float(image)
        codes = (cv2.ROTATE_90_CLOCKWISE, cv2.ROTATE_180, cv2.ROTATE_90_COUNTERCLOCKWISE)
        image = cv2.rotate(image, codes[self.quarters]) if self.quarters < 3 else image.copy()
        if abs(slant) <= 1e-6:
            return image
        height, width = image.shape
        turn = cv2.getRotationMatrix2D(((width - 1) / 2, (height - 1) / 2), -slant, 1)
        return cv2.warpAffine(image, turn, (width, height), None, cv2.INTER_CUBIC, 0, (outside,))

    def as_seen(self, along_part: np.ndarray) -> np.ndarray:
        """From (point, lane), with the leading point first, to (y, x) as the camera sees it."""
        return np.rot90(along_part[::-1], self.quarters + 1)

    def along_part(self, seen: np.ndarray) -> np.ndarray:
        """The reverse of `as_seen`."""
        return np.rot90(seen, -self.quarters - 1)[::-1]


class Lighting:
    """From the wave's amplitude on a known, even sample at rest."""

    def __init__(
        self, amplitude: np.ndarray, heading: Heading, hidden: np.ndarray | None = None
    ) -> None:
        """`amplitude` (y, x) is NaN in dead pixels. `hidden` marks what stands before the part."""
        import cv2

        self.heading, self.shape = heading, amplitude.shape
        hidden = np.zeros(self.shape, bool) if hidden is None else hidden
        self.unusable = nearest_usable(~np.isfinite(amplitude) | hidden)
        light = self.turned(amplitude).astype(float)
        self.light = light = np.maximum(light, 0)  # (place, lane)
        smooth = cv2.medianBlur(light.astype(np.float32), 3)
        brightest = smooth.max(axis=0)
        if not brightest.max() > 0:
            raise InputError("The reference shows no light. Measure it again, with the source on.")
        lanes = brightest > _USED * np.quantile(brightest, 0.9)
        profile = np.mean(light[:, lanes], axis=1)
        self.envelope = profile / profile.max()
        used = np.flatnonzero(self.envelope > _USED)
        # The places between which frames are used.
        self.start = float(max(used[0], _REACH))
        self.end = float(min(used[-1], len(profile) - 1 - _REACH))
        self.length = float(self.envelope[used].sum() / np.median(self.envelope[used]))  # pixels

        seen = heading.turned(hidden.astype(np.float32), outside=1.0) < 0.5
        first_seen = smooth[seen.argmax(axis=0), np.arange(len(lanes))]
        enters_in_view = first_seen < DARK * brightest
        if self.end - self.start < 3 * _TAPER or enters_in_view[lanes].mean() < 0.5:
            side = _SIDES[heading.quarters]
            raise InputError(
                f"The part enters the light outside the image, at the {side}, so what it has met "
                f"there is unknown. Move the camera towards the {side}, or the lamp away from it, "
                f"or shade the light, until the {side} edge of the image is dark and at least 8 "
                "pixels are lit. Then measure the reference again."
            )
        passed = np.s_[int(self.start) - 1 : int(self.end) + _REACH + 1]
        self.lanes = lanes & enters_in_view & seen[passed].all(axis=0)  # that can be measured

    def turned(self, image: np.ndarray) -> np.ndarray:
        """With the nearest live pixel in place of each dead one."""
        if len(self.unusable[0]):
            image = image.copy()
            image.flat[self.unusable[0]] = image.flat[self.unusable[1]]
        return self.heading.turned(image)

    def weight_at(self, places: np.ndarray) -> np.ndarray:
        return np.clip(np.minimum(places - self.start, self.end - places) / _TAPER, 0, 1)

    def envelope_at(self, places: np.ndarray) -> np.ndarray:
        return np.interp(places, np.arange(len(self.envelope)), self.envelope)

    def along_lanes(self, values: np.ndarray) -> np.ndarray:
        """(lane,): what the lock-in makes of a wave with these amplitudes, (place, lane)."""
        weights = self.weight_at(np.arange(len(self.envelope))) * self.envelope
        return weights @ values / (weights @ self.envelope)

    @cached_property
    def profiles(self) -> tuple[np.ndarray, np.ndarray]:
        """(profile, place) and (profile, lane). Their product is each lane's light, relatively."""
        level = np.where(self.lanes, self.along_lanes(self.light), np.inf)
        along, sizes, across = np.linalg.svd(self.light / level, full_matrices=False)
        count = min(int(np.count_nonzero(sizes > _FAINTEST_PROFILE * sizes[0])), _MOST_PROFILES)
        return np.ascontiguousarray((along * sizes).T[:count]), across[:count]

"""Parts that are warm, textured, swaying or travelling.

Each column of a travelling part has its own heat in the modes of `RATES`. Over a short step it
gains what a point at rest would gain, times the light at the place where the column then is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import cv2
import numpy as np

from _coatwave_errors import InputError
from simulators.conduction import RATES
from simulators.heating import Heating
from simulators.scene import Scene

Direction = Literal["right", "left", "down", "up"]

_GRAIN = 1.0  # pixels, the σ of the texture's spots
_LONGEST_STEP = 0.5  # pixels of travel, over which the light is taken as constant
_MARGIN = 4  # columns beyond the image, which interpolation reaches


@dataclass(frozen=True, kw_only=True, eq=False)
class Motion:
    """How a part moves, and what shows it. The default is a cold, plain part at rest.

    A travelling part's maps may have any length along the travel. With each burst, its leading
    edge starts at the border of the image. An `endless` web repeats its maps and never stops.
    """

    warmth: float = 0.0  # K above the room
    texture: float = 0.0  # RMS share, by which the emissivity varies from spot to spot
    outline: np.ndarray | None = None  # (y, x), True on the part; the rest is dark and cold
    sway: tuple[float, float] = (0.0, 0.0)  # amplitudes along x and y, in pixels
    sway_frequency: float = 0.7  # Hz
    # m/s and not negative, or a function of the seconds since the part or the web started
    speed: float | Callable[[float], float] = 0.0
    direction: Direction = "right"
    endless: bool = False

    def __post_init__(self) -> None:
        if self.direction not in ("right", "left", "down", "up"):
            raise InputError('On the bench, a part travels "right", "left", "down" or "up".')
        if not (callable(self.speed) or self.speed >= 0) or not 0 <= self.texture < 0.3:
            raise InputError("A part's speed must be 0 or more, and its texture from 0 to 30 %.")

    @property
    def travels(self) -> bool:
        return callable(self.speed) or self.speed > 0

    def speed_at(self, seconds: float) -> float:
        return self.speed(seconds) if callable(self.speed) else self.speed

    def sway_at(self, time: float) -> np.ndarray:
        return np.array(self.sway) * math.sin(math.tau * self.sway_frequency * time)

    def surface(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """(y, x): the emissivity, relative to its mean on the part."""
        spots = cv2.GaussianBlur(rng.standard_normal(shape), (0, 0), _GRAIN)
        surface = 1 + self.texture * spots / spots.std()
        return (surface if self.outline is None else surface * self.outline).astype(np.float32)


def turned(image: np.ndarray, direction: Direction, *, back: bool = False) -> np.ndarray:
    """So that the travel is to the right."""
    quarters = ("right", "down", "left", "up").index(direction)
    return np.rot90(image, -quarters if back else quarters)


def shifted(image: np.ndarray, x: float, y: float) -> np.ndarray:
    matrix, size = np.array([[1, 0, x], [0, 1, y]], float), image.shape[::-1]
    image = np.ascontiguousarray(image, np.float32)
    return cv2.warpAffine(image, matrix, size, None, cv2.INTER_LINEAR, cv2.BORDER_REPLICATE)


class Conveyor:
    """One travelling part or web. Inside, it moves to the right, and its last column leads."""

    def __init__(
        self,
        motion: Motion,
        scene: Scene,
        surface: np.ndarray,
        lighting: np.ndarray,
        heating: Heating,
        pixel_size: float,
    ) -> None:
        """`lighting` (y, x) must be the product of a profile along the travel and one across it."""
        self._motion, self._weights, self._heating = motion, scene.weights, heating
        self._stack, self._surface, light = (
            turned(x, motion.direction) for x in (scene.row, surface, lighting)
        )
        self._along = light.max(axis=0)
        self._across = light.max(axis=1, keepdims=True) / light.max()
        self._pixel_size = pixel_size
        self.restart(0.0)

    def restart(self, time: float) -> None:
        self._start = self._time = time
        self.travelled = 0.0  # pixels
        # From the column that is next to come into view, to the one that has just left it.
        self._heat = np.zeros((len(self._along) + 2 * _MARGIN, len(RATES)))

    def view(self, time: float, radiance: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """(y, x), at a time that is no earlier than the last. `radiance` takes K above the room."""
        self._advance(time)
        motion, length = self._motion, self._stack.shape[1]
        whole, fraction = divmod(self.travelled, 1)
        columns = np.arange(len(self._heat)) - _MARGIN + length - int(whole)
        present = motion.endless | (columns >= 0) & (columns < length)
        columns %= length
        table = np.einsum("cr,sr->sc", self._heat, self._weights)
        rise = table[self._stack[:, columns], np.arange(len(columns))] * self._across
        image = radiance(rise + motion.warmth) * self._surface[:, columns] * present
        image = shifted(image, fraction, 0)[:, _MARGIN:-_MARGIN]
        return shifted(turned(image, motion.direction, back=True), *motion.sway_at(time))

    def _advance(self, end: float) -> None:
        places = np.arange(len(self._heat)) - _MARGIN
        while self._time < end:
            now = self._time
            speed = self._motion.speed_at(now - self._start) / self._pixel_size
            then = min(end, now + (_LONGEST_STEP / speed if speed > 0 else 0.01))
            step = (then - now) * self._motion.speed_at((now + then) / 2 - self._start)
            step /= self._pixel_size
            fraction = self.travelled % 1
            light = np.interp(
                places + fraction + step / 2, places[_MARGIN:-_MARGIN], self._along, 0, 0
            )
            before, after = self._heating.state(np.array([now, then]))
            decay = np.exp(-RATES * (then - now))
            self._heat = self._heat * decay + np.outer(light, after - before * decay)
            if passed := int(self.travelled + step) - int(self.travelled):
                self._heat = np.roll(self._heat, passed, axis=0)
                self._heat[:passed] = 0
            self._time, self.travelled = then, self.travelled + step

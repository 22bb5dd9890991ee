"""A part that should stand still: whether it did and, if not, its frames with the sway undone."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from processing.aliasing import Waveform
from processing.motion import images as im
from processing.motion.noticing import SMALLEST_SIDE, Survey, residual_power, survey
from processing.motion.tracking import find_path, fixed_pattern
from processing.wave import Wave

Blocks = Iterable[tuple[np.ndarray, np.ndarray]]  # frames (time, y, x), and their times

HARMLESS = 1.0  # pixels of sway, which blur no more than a lens does
_WORTH_UNDOING = 0.3  # pixels
_PAIRS, _FEWEST_PAIRS = 32, 12  # of frames that are surveyed
_SURVEYED_PIXELS, _TRACKED_PIXELS = 80 * 64, 160 * 128  # in one image
_TRACKED_VALUES = 16e6  # in all images together
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples keep step with no frequency
_STANDS_OUT = 4.0  # times the power of the residual in a quiet pixel
_MOST_LEFT = 0.04  # share of the residual's power that may remain where the part moved
_IMPROVED = 0.3  # the same, for a path to be proof that the part moved
_REACH = 3  # pixels, of the filter in `residual_power`
_PIECE = 32  # frames that are shifted at a time


@dataclass(frozen=True)
class Steadied:
    """The frames as they would be without the sway."""

    frames: Callable[[], Blocks]
    path: np.ndarray  # (time, 2): x and y, in pixels from the mean position
    times: np.ndarray
    fixed: np.ndarray  # (y, x): the camera's own pattern
    unusable: tuple[np.ndarray, np.ndarray]  # pixels, and those that stand in for them
    patch: np.ndarray | None

    @property
    def noise_factor(self) -> float:
        """Interpolation shares noise between neighbours, so a pixel shows this much too little."""
        dots = np.zeros((len(self.path[::7]), 9, 9), np.float32)
        dots[:, 4, 4] = 1
        return float(np.sum(im.moved_back(dots, self.path[::7] % 1) ** 2) / len(dots)) ** -0.5

    def amplitude_at(self, frequency: float) -> float:
        """In pixels: the part of the path that a lock-in takes for a wave of this frequency."""
        scaled = (self.times - self.times.mean()) / np.ptp(self.times)
        angle = math.tau * frequency * (self.times - self.times[0])
        functions = np.array([np.cos(angle), np.sin(angle), *(scaled**n for n in range(3))]).T
        return float(np.linalg.norm(np.linalg.lstsq(functions, self.path)[0][:2]))

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        done = 0
        for frames, times in _pieces(self.frames()):
            images = _mended(frames, self.unusable) - self.fixed
            steady = im.moved_back(images, self.path[done : done + len(times)])
            if self.patch is not None:
                steady[:, self.patch] = frames[:, self.patch]
            done += len(times)
            yield steady, times


@dataclass(frozen=True)
class Motion:
    """What was seen to move. Without `steadied`, all of the image is `disturbed`."""

    size: float  # pixels from the mean position; without `steadied`, it is at least that
    speed: float  # pixels/s, if it is known
    disturbed: np.ndarray  # (y, x)
    steadied: Steadied | None = None
    lacks_frames: bool = False  # it was not even tried to undo it


class SwayWatch:
    """Keeps small copies of a few frames, in memory that does not grow with their number."""

    def __init__(
        self,
        frequency: float,
        waveform: Waveform,
        span: tuple[float, float],
        patch: np.ndarray | None = None,
    ) -> None:
        self._frequency, self._waveform, self._patch = frequency, waveform, patch
        turns = np.arange(_PAIRS)
        self._due = list(span[0] + (turns + turns * _GOLDEN % 1) / _PAIRS * (span[1] - span[0]))
        self._images: list[np.ndarray] = []
        self._times: list[float] = []
        self._shape: tuple[int, ...] = ()
        self._count = 0

    def add(self, frames: np.ndarray, times: np.ndarray) -> None:
        self._shape, self._count = frames.shape[1:], self._count + len(times)
        if len(self._shape) != 2 or min(self._shape) < SMALLEST_SIDE:
            return
        for frame, time in zip(frames, times.tolist(), strict=True):
            if len(self._times) % 2 == 0:
                if not self._due or time < self._due[0]:
                    continue
                del self._due[0]
            small = im.halved(im.as_float(frame), self._halvings)
            self._images.append(small)
            self._times.append(time)

    def motion(
        self, frames: Callable[[], Blocks] | None, wave: Wave, steps: Sequence[float] = ()
    ) -> Motion | None:
        """None for a part at rest.

        `frames` gives all that were added once more, if they have been kept. `wave` is the
        lock-in's result for them, and `steps` are the times of a shutter's corrections.
        """
        count = len(self._times) // 2 * 2
        if count < 2 * (_FEWEST_PAIRS + len(steps)):
            return None
        flagged = wave.flags != 0
        images, times = self._tidied(count, wave), np.array(self._times[:count])
        functions, scale = self._functions(times, steps), 2**self._halvings
        before = survey(images - images.mean(), times, functions)
        size = scale * float(before.shift.max())
        if size <= HARMLESS and before.is_restless:
            size = max(size, scale * _hidden_sway(before, images, times, functions))
        if size < _WORTH_UNDOING:
            return None
        failed = None
        if size > HARMLESS:
            failed = Motion(size, scale * before.speed, np.ones(self._shape, bool))
        if frames is None:
            return failed and replace(failed, lacks_frames=True)

        unusable = im.nearest_usable(flagged if self._patch is None else flagged | self._patch)
        steadied, images = self._steadied(frames, times, _weights(before), unusable, steps)
        after, found = residual_power(images - im.fitted(images, functions)), _size(steadied.path)
        # What stands still, such as an edge of the light, moves now that the part does not.
        was_still = after > _STANDS_OUT * (before.power + np.median(after))
        seen = im.inside(was_still.shape, found / scale + _REACH)  # never out of view
        # A point that passes a dead pixel is only noisier, and the lock-in sees that.
        dead = im.blurred(
            im.halved(np.float32(1) * flagged, self._halvings), found / scale / 2 + 0.5
        )
        was_still &= seen & (dead == 0)
        weight = _excess(before.power) * (seen & ~was_still)
        is_steady = np.sum(weight * _excess(after)) < _MOST_LEFT * np.sum(weight**2)
        if is_steady and found >= _WORTH_UNDOING:
            local = im.enlarged(was_still & (found > HARMLESS), self._shape)
            return Motion(found, 0.0, local, steadied)
        return failed

    @property
    def _halvings(self) -> int:
        return im.halvings(self._shape, _SURVEYED_PIXELS)

    def _tidied(self, count: int, wave: Wave) -> np.ndarray:
        """The small images without their stuck pixels, and without the patch."""
        import cv2

        mean = im.as_float(wave.mean)
        stuck = (mean - cv2.medianBlur(mean, 3)) * (wave.flags != 0)
        images = np.array(self._images[:count]) - im.halved(stuck, self._halvings)
        if self._patch is None:
            return images
        covered = im.halved(self._patch.astype(np.float32), self._halvings) > 0
        # It is filled with a smooth image, or single noisy pixels would be repeated many times.
        unusable = im.nearest_usable(covered)
        smooth = [im.blurred(image, 2.0) for image in _mended(images, unusable)]
        return np.where(covered, smooth, images)

    def _functions(self, times: np.ndarray, steps: Sequence[float]) -> np.ndarray:
        return im.functions_at_rest(times, self._frequency, self._waveform, tuple(steps))

    def _steadied(
        self,
        frames: Callable[[], Blocks],
        surveyed: np.ndarray,
        weights: np.ndarray,
        unusable: tuple[np.ndarray, np.ndarray],
        steps: Sequence[float],
    ) -> tuple[Steadied, np.ndarray]:
        """Also gives the small images of the times `surveyed`, with the sway undone."""
        halvings = im.halvings(self._shape, min(_TRACKED_PIXELS, _TRACKED_VALUES / self._count))
        small, when, whole = [], [], []
        for block, times in _pieces(frames()):
            images = _mended(block, unusable)
            small += [im.halved(image, halvings) for image in images]
            whole += list(images[np.isin(times, surveyed)])
            when += times.tolist()
        times, series = np.array(when), np.array(small)
        weights = im.enlarged(weights, series.shape[1:])
        path = 2**halvings * find_path(
            series - series.mean(),
            np.ptp(times) / len(times),
            self._functions(times, steps),
            weights,
        )
        images, shifts = np.array(whole), path[np.isin(times, surveyed)]
        fixed = fixed_pattern(images, shifts, self._functions(surveyed, steps))
        steady = [im.halved(x, self._halvings) for x in im.moved_back(images - fixed, shifts)]
        return Steadied(frames, path, times, fixed, unusable, self._patch), np.array(steady)


def _size(path: np.ndarray) -> float:
    return float(np.quantile(np.linalg.norm(path, axis=1), 0.95))


def _weights(seen: Survey) -> np.ndarray:
    """Near 1 where something moves. What stands still with the camera must not hold the path."""
    excess = _excess(seen.power)
    return excess / (excess + np.mean(excess) + 1e-30)


def _excess(power: np.ndarray) -> np.ndarray:
    """Noise, and what is left of the camera's pattern, are in all pixels alike."""
    return np.maximum(power - np.quantile(power, 0.25), 0).astype(float)


def _hidden_sway(
    seen: Survey, images: np.ndarray, times: np.ndarray, functions: np.ndarray
) -> float:
    """Slow or faint sway does not look like a plain shift. Yet its path steadies the images."""
    images = images - images.mean()
    path = find_path(images, np.ptp(times) / len(times), functions, _weights(seen))
    steady = im.moved_back(images - fixed_pattern(images, path, functions), path)
    power = residual_power(steady - im.fitted(steady, functions))
    # A false path only spreads a restless spot over more pixels, which leaves this as it is.
    old, new = (x.mean() - np.median(x) for x in (seen.power, power))
    return _size(path) if new < _IMPROVED * old and power.mean() < seen.power.mean() else 0.0


def _pieces(blocks: Blocks) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for frames, times in blocks:
        for start in range(0, len(times), _PIECE):
            yield frames[start : start + _PIECE], times[start : start + _PIECE]


def _mended(frames: np.ndarray, unusable: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """As float32. A stuck pixel would else be smeared over all that pass it."""
    images = im.as_float(frames)
    flat = images.reshape(len(images), -1)
    flat[:, unusable[0]] = flat[:, unusable[1]]
    return images

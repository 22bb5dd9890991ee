"""How far the part has travelled at each frame, from the images and from the speed that is stated.

In each run of frames, drift and wave are taken out of every pixel, and with them the light and the
camera's own pattern. What is left is correlated over place and time. A pattern that travels gives a
ridge, shift = speed · lag. What stands still is alike for both signs of the shift, and cancels.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from processing.aliasing import Waveform
from processing.motion.checks import Standstill, sideways_speed
from processing.motion.lanes import Lighting

_FEWEST_FRAMES, _PERIODS = 48, 2.0  # in one run; runs overlap by half
_MOST_WAITING = 6  # runs, while no speed is known at all
_BANDS = 16  # into which the lanes are averaged
_FINER = 4  # the correlation is interpolated to this many values a pixel
_LEAST_SHIFT = 3.0  # pixels, for a ridge to be clear of its mirror image
_SIGNIFICANT = 8.0  # standard deviations
_BEST, _WORST = 0.002, 0.03  # relative errors of a speed that is used
_SIDEWAYS = 3.0  # pixels from entry to exit, so half of it to each side

Block = tuple[np.ndarray, np.ndarray, np.ndarray]  # turned frames, times, and pixels travelled


@dataclass(frozen=True)
class Trouble:
    """Between two times, the part did not travel as the lock-in takes it to."""

    kind: Literal["backwards", "sideways", "standing"]
    start: float
    end: float
    size: float = 0.0  # pixels


class Odometer:
    """Holds each frame back until the speed at its time is known. Speeds are in pixels/s."""

    def __init__(
        self,
        lighting: Lighting,
        frequency: float,
        waveform: Waveform,
        stated: Callable[[], float | None],
    ) -> None:
        self._lighting, self._frequency, self._stated = lighting, frequency, stated
        self._harmonics = (1, 3, 5) if waveform == "square" else (1, 2)
        self.troubles: deque[Trouble] = deque(maxlen=1000)
        self.seen: deque[tuple[float, float | None]] = deque(maxlen=1000)  # speeds, with the stated
        self._waiting: list[tuple[np.ndarray, float]] = []
        self._run: list[tuple[np.ndarray, np.ndarray, float]] = []  # frame, its bands, its time
        self._knots: list[tuple[float, float]] = []  # times and speeds
        self._ratio, self._last_seen = 1.0, math.nan
        self._last: tuple[float, float] | None = None  # time and distance of the last frame out
        self._standstill = Standstill(lighting, frequency)

    def add(self, frames: np.ndarray, times: np.ndarray) -> Iterator[Block]:
        """Takes frames as the camera gives them, and hands on those that can be placed."""
        import cv2

        for image, time in zip(frames, times.tolist(), strict=True):
            frame = self._lighting.turned(image)
            size = (min(_BANDS, frame.shape[1]), len(frame))
            bands = cv2.resize(
                frame.astype(np.float32, copy=False), size, interpolation=cv2.INTER_AREA
            )
            self._waiting.append((frame, time))
            self._run.append((frame, bands, time))
            periods = (time - self._run[0][2]) * self._frequency
            if len(self._run) >= _FEWEST_FRAMES and periods >= _PERIODS:
                self._measure()
                del self._waiting[: -_MOST_WAITING * len(self._run)]
                del self._run[: len(self._run) // 2]
                if len(self._knots) > 1:
                    yield from self._placed(self._knots[-1][0])

    def finish(self) -> Iterator[Block]:
        """The frames that still wait. There are none if no speed was stated or seen."""
        if not self._knots and (stated := self._stated()):
            self._knots.append((0.0, stated))
        if self._knots:
            yield from self._placed(math.inf)

    def _placed(self, until: float) -> Iterator[Block]:
        count = sum(time <= until for _, time in self._waiting)
        if not count:
            return
        frames, times = (np.array(x) for x in zip(*self._waiting[:count], strict=True))
        del self._waiting[:count]
        before, distance = self._last or (times[0], 0.0)
        edges = np.append(before, times)
        knots = np.array(self._knots)
        speeds = np.interp((edges[1:] + edges[:-1]) / 2, knots[:, 0], knots[:, 1])
        travelled = distance + np.cumsum(speeds * np.diff(edges))
        self._last, self._knots = (times[-1], travelled[-1]), self._knots[-2:]
        yield frames, times, travelled

    def _measure(self) -> None:
        frames, bands, times = zip(*self._run, strict=True)
        seconds, stated = np.array(times), self._stated()
        series = np.array(bands) - bands[0]
        angle = math.tau * self._frequency * np.outer(self._harmonics, seconds - times[0])
        functions = np.vstack(
            [np.cos(angle), np.sin(angle), seconds - seconds.mean(), seconds**0]
        ).T
        fit = np.linalg.pinv(functions, 1e-3).astype(np.float32) @ series.reshape(len(series), -1)
        left = series - (functions.astype(np.float32) @ fit).reshape(series.shape)
        speed, error = speed_in(left, seconds)
        if speed < 0:
            self.troubles.append(Trouble("backwards", times[0], times[-1]))
        if is_seen := speed > 0:
            self.seen.append((speed, stated))
            if stated and abs(speed - stated) < 2 * error:
                speed = stated
            self._ratio, self._last_seen = speed / stated if stated else 1.0, speed
        else:
            speed = self._last_seen if stated is None else stated * self._ratio
        if not math.isfinite(speed):
            return
        self._knots.append((float(seconds.mean()), speed))
        crossing = self._lighting.length / max(speed, 1e-9)
        fit = fit.reshape(-1, *series.shape[1:])
        wave = (fit[0] - 1j * fit[len(angle)]) * np.exp(-1j * math.tau * self._frequency * times[0])
        since = self._standstill.since(fit[-1] + bands[0], wave, seconds, speed, is_seen)
        if since is not None:
            self.troubles.append(Trouble("standing", since, float(seconds.mean())))
        drift = sideways_speed(frames, seconds, series, speed, 1 / self._frequency, self._lighting)
        if abs(drift) * crossing > _SIDEWAYS:
            self.troubles.append(Trouble("sideways", times[0], times[-1], abs(drift) * crossing))


def speed_in(series: np.ndarray, times: np.ndarray) -> tuple[float, float]:
    """Of the pattern in (time, place, band), with its error; NaN if none is seen to travel."""
    from scipy import fft, ndimage

    interval = float(np.median(np.diff(times)))
    slots = np.append(0, np.cumsum(np.maximum(np.round(np.diff(times) / interval), 1))).astype(int)
    interval, count, places = np.ptp(times) / slots[-1], slots[-1] + 1, series.shape[1]
    if count > 2 * len(times):
        return math.nan, math.nan
    even = np.zeros((series.shape[2], count, places), np.float32)  # lost frames stay 0
    even[:, slots] = ndimage.gaussian_filter1d(series.transpose(2, 0, 1), 1.0, 2, 1, mode="nearest")
    size = [fft.next_fast_len(3 * count // 2), 2 * fft.next_fast_len(3 * places // 4 + 1)]
    power = np.sum(np.abs(fft.rfft2(even, size)) ** 2, axis=0)
    lags, reach = np.arange(1, count // 2), places // 2
    correlation = fft.irfft(fft.ifft(power, axis=0)[lags], _FINER * size[1])
    shifts = np.arange(_FINER * reach)
    ridge = correlation[:, shifts] - correlation[:, -shifts]

    def heights(speeds: np.ndarray, of: np.ndarray) -> np.ndarray:
        """(lag, speed), for speeds in pixels a frame."""
        grid = shifts / _FINER
        return np.array([np.interp(lag * speeds, grid, ridge[lag - 1], right=0) for lag in of])

    def usable(speeds: np.ndarray) -> np.ndarray:
        return (np.outer(lags, speeds) >= _LEAST_SHIFT) & (np.outer(lags, speeds) < reach - 2)

    slowest, fastest = 1.5 * _LEAST_SHIFT / lags[-1], reach / 2.5
    if slowest >= fastest:
        return math.nan, math.nan
    speeds = np.exp(np.arange(math.log(slowest), math.log(fastest), 1 / reach))
    used = usable(speeds)
    score = np.sum(heights(speeds, lags) * used, axis=0) / np.sqrt(np.maximum(used.sum(axis=0), 1))
    best = int(np.abs(score).argmax())
    own, sign = lags[used[:, best]], np.sign(score[best])
    if len(own) < 2 or abs(score[best]) <= _SIGNIFICANT * np.median(np.abs(score)) / 0.6745:
        return math.nan, math.nan
    # The near and the far lags each give a speed, and their difference tells its error.
    near = speeds[best] + np.linspace(-1, 1, 201) / own[len(own) // 2]
    overlap = 1 - np.minimum(np.outer(own, near), reach) / places
    fine = sign * heights(near, own) / overlap
    parts = (fine, fine[: len(own) // 2], fine[len(own) // 2 :])
    speed, early, late = (near[part.sum(axis=0).argmax()] / interval for part in parts)
    error = math.hypot(early - late, _BEST * speed)
    return (sign * speed, error) if error < _WORST * speed else (math.nan, math.nan)

"""Signs that a part does not travel as it is taken to: it stands still, or moves sideways."""

import math
from collections import deque

import numpy as np

from processing.motion.lanes import Lighting

_WARMING = 0.25  # of the wave's amplitude, by which a part that stands has gone on warming
_PATTERN = math.radians(0.7)  # of the phase, about 2 % of a thickness
_SIGNIFICANT = 20.0  # times the usual size of a product of two noises
_ENTRY = (
    4  # pixels after the edge of the light, in which even a travelling part's wave changes fast
)


class Standstill:
    """An even part shows no motion, but neither does one that stands.

    If it travels, the image soon stops warming, and the wave has no pattern along the travel.
    """

    def __init__(self, lighting: Lighting, frequency: float) -> None:
        self._lighting, self._frequency = lighting, frequency
        self._lit = np.s_[int(lighting.start) + _ENTRY : int(lighting.end) - 1]
        self._blind_since: float | None = None
        self._settled_level: float | None = None
        self._patterns: deque[tuple[float, np.ndarray]] = deque(maxlen=3)

    def since(
        self, level: np.ndarray, wave: np.ndarray, times: np.ndarray, speed: float, is_seen: bool
    ) -> float | None:
        """The time from which it has stood, if it has. The maps are one run's, (place, band)."""
        if is_seen:
            self._blind_since = self._settled_level = None
            self._patterns.clear()
            return None
        if self._blind_since is None:
            self._blind_since = float(times[-1])
        size = float(np.abs(wave[self._lit]).mean())
        self._patterns.append((float(times.mean()), self._pattern(wave, speed)))
        if len(self._patterns) == self._patterns.maxlen:  # the first and the last share no frame
            (then, old), _, (_, new) = self._patterns
            shared = old * new
            noise = np.median(np.abs(old - new)) ** 2
            if shared.max() > max((_PATTERN * size) ** 2, _SIGNIFICANT * noise):
                return then
        if speed * (times[0] - self._blind_since) < self._lighting.length:
            return None
        rise = float(level[self._lit].mean() - level[0].mean())
        if self._settled_level is None:
            self._settled_level = rise
        return self._blind_since if rise - self._settled_level > _WARMING * size else None

    def _pattern(self, wave: np.ndarray, speed: float) -> np.ndarray:
        """In counts, across the wave: what neither the light nor a passage through it explains."""
        from scipy.ndimage import uniform_filter1d

        places = np.arange(len(wave))[self._lit]
        u, light = np.linspace(0, 1, len(places)), self._lighting.envelope[self._lit]
        carried = np.exp(-1j * math.tau * self._frequency * places / max(speed, 1e-9))
        steady = [light * u**power for power in range(3)]
        functions = np.array([*steady, *(carried * np.exp(-rate * u) for rate in (0, 1, 4, 16))]).T
        fit = functions @ np.linalg.lstsq(functions, wave[self._lit], 1e-4)[0]
        across = ((wave[self._lit] - fit) * np.exp(-1j * np.angle(fit))).imag
        return np.asarray(uniform_filter1d(across, 3, axis=0))


def sideways_speed(
    frames: tuple[np.ndarray, ...],
    times: np.ndarray,
    series: np.ndarray,
    speed: float,
    period: float,
    lighting: Lighting,
) -> float:
    """In pixels/s, from one piece of the part in two bright frames; 0 if none is seen."""
    import cv2

    early = int(series.mean(axis=(1, 2))[times < times[0] + period].argmax())
    late = int(np.abs(times - times[early] - period).argmin())
    shift, reach = round(speed * (times[late] - times[early])), min(16, frames[0].shape[1] // 4)
    start, end = int(lighting.start) + 2, int(lighting.end) - 2
    if end - start - shift < 4 or reach < 2:
        return 0.0
    light = lighting.light
    bright = cv2.erode(
        np.uint8(1) * (light > 0.5 * np.quantile(light, 0.9)), np.ones((3, 7), np.uint8)
    )
    cuts = np.s_[start : end - shift], np.s_[start + shift : end]
    both = bright[cuts[0]] * bright[cuts[1]] * lighting.lanes

    def edges(frame: np.ndarray) -> np.ndarray:
        smooth = cv2.GaussianBlur(frame.astype(np.float32), (0, 0), 1.0, sigmaY=2.0)
        slope = np.gradient(smooth, axis=1)
        slope -= cv2.blur(slope, (15, 1))  # the light's own slope across the lanes
        return (slope * both)[::2].astype(np.float32)

    first, second = edges(frames[early][cuts[0]]), edges(frames[late][cuts[1]])
    match = cv2.matchTemplate(second, first[:, reach:-reach], cv2.TM_CCORR_NORMED)[0]
    best = int(match.argmax())
    # A match that is hardly better than that without a shift proves nothing.
    if match[best] < 0.5 or match[best] < 1.1 * match[reach]:
        return 0.0
    return (best - reach) / float(times[late] - times[early])

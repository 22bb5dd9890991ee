"""The lock-in that follows each point of a part through the light.

Point n is the one that is at place 0 when the part has travelled n pixels. While it is in the
light, its frames are fitted by weighted least squares with

    drift(place) + envelope(place) · Σ (a·cos kωt + b·sin kωt).

The point is still warming up, so that wave is not the steady one. `transient` therefore puts a
model through the very same weights. Only the points in the light have sums, so memory does not
grow with the length of a web, as long as its stretches are taken out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from processing.kernels import kernel
from processing.motion.lanes import Lighting
from processing.threads import over_pixels

FEWEST_PERIODS = 1.5  # in the light
_DRIFT_TERMS = 3  # a parabola
_PERIODS_FOR_CURVATURE = 2.0  # with fewer, the parabola is too like the wave, and a line is fitted
_WORST_CONDITION = 1e3  # of the normal equations; beyond it a point had too few frames
_INTERPOLATED = 1.1  # neighbours along a lane share noise, so each shows this much too little
_PIECE = 32  # frames
_NOISE_EDGE = 2.9  # times the median singular value (Gavish and Donoho, 2014)


@dataclass(frozen=True)
class Stretch:
    """Points that have left the light, the leading one first. Maps are (point, lane)."""

    first: int  # the number of its first point
    waves: np.ndarray  # (harmonic, point, lane), complex: the signal is Re(wave·exp(ikωt))
    level: np.ndarray  # counts, in the middle of the light
    highest: np.ndarray  # counts
    periods: np.ndarray  # (point,) spent in the light; 0 where the frames gave no wave
    noise_gain: np.ndarray  # (harmonic, point): the noise of a wave's part, over that of a frame
    # The frames that served for each point, padded at the end with frames of no weight:
    times: np.ndarray  # (point, frame)
    weights: np.ndarray  # (point, harmonic, frame), complex; a wave is Σ weight·signal
    track: tuple[np.ndarray, np.ndarray]  # times, and the distance travelled, from before its entry

    def of_points(self, points: slice) -> "Stretch":
        own = ("level", "highest", "periods", "times", "weights")
        return replace(
            self,
            first=self.first + (points.start or 0),
            waves=self.waves[:, points],
            noise_gain=self.noise_gain[:, points],
            **{name: getattr(self, name)[points] for name in own},
        )


def frame_noise(stretch: Stretch, harmonic: int, where: np.ndarray) -> tuple[float, float]:
    """In counts: the noise of a frame that the waves show, and the part that lanes do not share.

    It comes from differences between neighbours, across the wave. So it includes what is left of
    the part's texture and of the camera's pattern. `harmonic` is an index.
    """
    waves = np.where(where, stretch.waves[harmonic] / stretch.noise_gain[harmonic, :, None], np.nan)

    def between(one: np.ndarray, other: np.ndarray) -> float:
        with np.errstate(invalid="ignore"):
            across = np.abs((one * other.conj()).imag / np.abs(one + other) * 2)
        across = across[np.isfinite(across)]
        return float(np.median(across)) / 0.6745 / math.sqrt(2) if across.size else 0.0

    few = slice(None, None, 1 + waves.size // 50_000)
    total = between(waves[few, 1:], waves[few, :-1]) * _INTERPOLATED
    own = between(waves[2:][few], waves[:-2][few]) * _INTERPOLATED
    return max(total, own, 1e-6), own


def variance_factor(periods: float) -> float:
    """By which fitting the drift raises the variance of a phase, after so many periods of light."""
    u = np.linspace(-1, 1, 20 * math.ceil(min(periods, 10)))
    angle = math.pi * min(periods, 10) * u
    drift = [u**power for power in range(_DRIFT_TERMS - (periods < _PERIODS_FOR_CURVATURE))]
    functions = np.array([np.cos(angle), np.sin(angle), *drift])
    return float(np.trace(np.linalg.pinv(functions @ functions.T)[:2, :2]) * len(u) / 4)


class MovingLockIn:
    def __init__(self, lighting: Lighting, frequency: float, harmonics: Sequence[int]) -> None:
        self._lighting, self._frequency, self._harmonics = lighting, frequency, tuple(harmonics)
        self._length = math.ceil(lighting.end - lighting.start)
        terms, lanes = _DRIFT_TERMS + 2 * len(harmonics), lighting.light.shape[1]
        slots = 2 * self._length + 8  # a ring, in which point n has the slot n modulo its size
        self._sums = np.zeros((slots, terms, lanes), np.float32)
        self._highest = np.full((slots, lanes), -np.inf, np.float32)
        self._offset: float | None = None  # is taken off all frames, to spare float32's digits
        self._total, self._count = np.zeros(lighting.light.shape), 0  # of the camera's pixels
        self._times, self._travelled = np.empty(0), np.empty(0)
        self._taken = self._open = 0  # the first point not yet handed out, and not yet complete
        self._done: list[tuple[np.ndarray, np.ndarray]] = []  # sums and highest values

    @property
    def ready(self) -> int:
        """How many points `take` would give."""
        return self._open - self._taken

    def add(self, frames: np.ndarray, times: np.ndarray, travelled: np.ndarray) -> None:
        """`frames` (time, place, lane) are turned. `travelled` is in pixels, and never falls."""
        if self._offset is None:  # the points that are in the light already have missed frames
            self._offset = float(np.median(frames[0, :, ::8]))
            self._taken = self._open = math.ceil(travelled[0] - self._lighting.start)
        self._times = np.append(self._times, times)
        self._travelled = np.append(self._travelled, travelled)
        start = 0
        while start < len(times):
            near = int(np.searchsorted(travelled, travelled[start] + self._length))
            piece = slice(start, min(near, start + _PIECE))
            self._close(travelled[start])
            self._sum(frames[piece], times[piece], travelled[piece])
            start = piece.stop
        self._close(travelled[-1])

    def _sum(self, frames: np.ndarray, times: np.ndarray, travelled: np.ndarray) -> None:
        points = np.arange(self._open, math.ceil(travelled[-1] - self._lighting.start))
        weighted = self._functions(travelled - points[:, None], times)[1].astype(np.float32)
        whole, u = np.divmod(travelled, 1)
        # Catmull and Rom's cubic, over the places from one before to two after.
        taps = (
            np.array(
                [
                    -u + 2 * u**2 - u**3,
                    2 - 5 * u**2 + 3 * u**3,
                    u + 4 * u**2 - 3 * u**3,
                    u**3 - u**2,
                ]
            )
            / 2
        )
        frames, lanes = np.ascontiguousarray(frames), frames.shape[2]
        shifts = (whole.astype(np.int64), np.ascontiguousarray(taps.T, np.float32))
        state = (self._sums, self._highest, np.float32(self._offset or 0))
        over_pixels(
            _follow, len(points) * lanes, frames, self._open, shifts, weighted, state, step=lanes
        )
        # Every fourth frame shows the camera's own pattern well enough.
        self._total += frames[::4].sum(axis=0, dtype=np.float32)
        self._count += len(frames[::4])

    def _close(self, travelled: float) -> None:
        """Set aside the points that have left the light."""
        size, stop = len(self._sums), math.floor(travelled - self._lighting.end) + 1
        while self._open < stop:
            slots = np.arange(self._open, min(stop, self._open + size)) % size
            self._done.append((self._sums[slots], self._highest[slots]))
            self._sums[slots], self._highest[slots] = 0, -np.inf
            self._open += len(slots)

    def _functions(self, places: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(point, frame, term): those of the fit, and the same times each frame's weight."""
        light = self._lighting
        u = (2 * places - light.start - light.end) / (light.end - light.start)
        envelope, terms = light.envelope_at(places), [np.ones(places.shape), u, u**2 - 1 / 3]
        for harmonic in self._harmonics:
            angle = math.tau * harmonic * self._frequency * times
            terms += [envelope * np.cos(angle), envelope * np.sin(angle)]
        functions = np.stack(terms, axis=-1)
        return functions, functions * light.weight_at(places)[..., None]

    def take(self) -> Stretch | None:
        """All points that have left the light since the last call, or None if there are none."""
        if not self._done:
            return None
        light, points = self._lighting, np.arange(self._taken, self._open)
        sums, highest = (np.concatenate(x) for x in zip(*self._done, strict=True))
        first, last = (
            np.searchsorted(self._travelled, points + x) for x in (light.start, light.end)
        )
        frames = np.minimum(first[:, None] + np.arange(max((last - first).max(), 1)), last[:, None])
        frames = np.minimum(frames, len(self._times) - 1)
        times, places = self._times[frames], self._travelled[frames] - points[:, None]
        ends = (
            np.interp(points + x, self._travelled, self._times) for x in (light.end, light.start)
        )
        periods = np.subtract(*ends) * self._frequency * light.length / (light.end - light.start)

        functions, weighted = self._functions(places, times)
        inverse, solved = _inverses(weighted.swapaxes(1, 2) @ functions, periods)
        to_waves = inverse[:, _DRIFT_TERMS::2] - 1j * inverse[:, _DRIFT_TERMS + 1 :: 2]
        weights = to_waves @ weighted.swapaxes(1, 2)
        waves = to_waves.astype(np.complex64) @ sums - self._leak(weights, places)
        level = (inverse[:, :1].astype(np.float32) @ sums)[:, 0] + np.float32(self._offset or 0)
        gain = np.sqrt(np.sum(np.abs(weights) ** 2, axis=2) / 2 + 1e-12).T
        track = self._times, self._travelled

        self._done, self._taken = [], self._open
        kept = max(int(np.searchsorted(self._travelled, self._open)) - 1, 0)
        self._times, self._travelled = self._times[kept:], self._travelled[kept:]
        return Stretch(
            int(points[0]),
            waves.swapaxes(0, 1),
            level,
            highest,
            periods * solved,
            gain,
            times,
            weights,
            track,
        )

    def _leak(self, weights: np.ndarray, places: np.ndarray) -> np.ndarray:
        """(point, harmonic, lane): the wave that the camera's own pattern gives a passing point.

        The mean frame holds that pattern, and the warming along each lane. The warming is of low
        rank, and the pattern is what lies below the edge of a random matrix's singular values.
        """
        from scipy import sparse

        mean = self._total / max(self._count, 1) - (self._offset or 0)
        squares, vectors = np.linalg.eigh(mean.T @ mean)
        edge = _NOISE_EDGE**2 * np.median(squares[-min(mean.shape) :])
        smooth = vectors[:, squares > edge]
        pattern = (mean - mean @ smooth @ smooth.T).astype(np.float32)
        whole, u = np.divmod(np.clip(places, 0, len(mean) - 1.001), 1)
        rows = np.arange(len(weights) * weights.shape[1]).reshape(*weights.shape[:2], 1)
        leak = np.zeros((rows.size, pattern.shape[1]), np.complex64)
        for beside, share in enumerate((1 - u, u)):
            cells = np.broadcast_arrays(rows, whole.astype(int)[:, None] + beside)
            values = (weights * share[:, None]).astype(np.complex64).ravel()
            matrix = sparse.coo_matrix(
                (values, [x.ravel() for x in cells]), (rows.size, len(mean))
            ).toarray()
            leak += matrix.real @ pattern + 1j * (matrix.imag @ pattern)
        return leak.reshape(*weights.shape[:2], -1)


def _inverses(gram: np.ndarray, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each point's normal equations, and whether they could be solved."""
    curvature, brief = _DRIFT_TERMS - 1, periods < _PERIODS_FOR_CURVATURE
    gram[brief, curvature], gram[brief, :, curvature] = 0, 0
    gram[brief, curvature, curvature] = gram[brief, 0, 0]
    sizes = np.linalg.eigvalsh(gram)
    solved = sizes[:, 0] * _WORST_CONDITION > sizes[:, -1]
    gram[~solved] = np.eye(gram.shape[1])
    return np.linalg.inv(gram), solved


@kernel
def _follow(
    start: int,
    stop: int,
    frames: np.ndarray,
    first: int,
    shifts: tuple,
    weighted: np.ndarray,
    state: tuple,
) -> None:
    """Add the frames to the sums of the points from `first` on. `start` and `stop` count lanes."""
    (whole, taps), (sums, highest, offset) = shifts, state
    lanes = frames.shape[2]
    sample = np.empty(lanes, np.float32)
    for index in range(start // lanes, stop // lanes):
        point = first + index
        own, top = sums[point % len(sums)], highest[point % len(sums)]
        for n in range(len(frames)):
            if weighted[index, n, 0] == 0:
                continue
            place = whole[n] - point
            a, b, c, d = (
                frames[n, place - 1],
                frames[n, place],
                frames[n, place + 1],
                frames[n, place + 2],
            )
            ta, tb, tc, td = taps[n, 0], taps[n, 1], taps[n, 2], taps[n, 3]
            for lane in range(lanes):
                near = np.float32(b[lane])
                top[lane] = near if near > top[lane] else top[lane]
                sample[lane] = (
                    ta * (np.float32(a[lane]) - offset)
                    + tb * (near - offset)
                    + tc * (np.float32(c[lane]) - offset)
                    + td * (np.float32(d[lane]) - offset)
                )
            for term in range(len(own)):
                row, weight = own[term], weighted[index, n, term]
                for lane in range(lanes):
                    row[lane] += weight * sample[lane]

"""From temperatures to counts: timing within a frame, optics, dead pixels and the shutter."""

from math import expm1

import cv2
import numpy as np

from simulators.kernels import kernel
from simulators.noise import Noise
from simulators.presets import Preset
from simulators.world import CameraFlaws

AMBIENT = 293.15  # K, of the room and of a cold sample
_ROW_SLICES = 17  # times at which a rolling readout is solved; rows between are interpolated
_SHUTTER_STEP = 0.1  # K RMS, by which a shutter correction moves the whole image
_SECOND_RADIATION_CONSTANT = 0.014388  # m K


class Detector:
    """The camera's focal plane. Its fixed patterns and its noise follow from the generator."""

    def __init__(
        self, preset: Preset, flaws: CameraFlaws, shape: tuple[int, int], rng: np.random.Generator
    ) -> None:
        self._preset, self._flaws, self._shape = preset, flaws, shape
        offsets = AMBIENT + preset.fixed_pattern * rng.standard_normal(shape)
        self._offset = (offsets / preset.kelvin_per_count).astype(np.float32)
        self.noise = Noise(preset, flaws, shape, key=int(rng.integers(2**62)))
        self._steps = _SHUTTER_STEP * rng.standard_normal(64) * (np.arange(64) > 0)
        size = shape[0] * shape[1]
        self.dead = rng.choice(size, round(preset.dead_pixels * size), replace=False)
        stuck = [0, preset.saturation, min(AMBIENT / preset.kelvin_per_count, preset.saturation)]
        self._stuck = np.resize(stuck, len(self.dead)).astype(np.uint16)
        self._frozen: tuple[float, np.ndarray] | None = None
        self._last_time, self._filtered = -np.inf, np.zeros(shape, dtype=np.float32)

        slices = np.linspace(0, preset.row_readout, _ROW_SLICES if preset.row_readout else 1)
        points, shares = np.polynomial.legendre.leggauss(5 if preset.exposure else 1)
        delays = slices[:, None] + preset.exposure * (1 + points) / 2
        # s after the start of a frame, rising, and the share of each in each slice's exposure.
        self.delays, position = np.unique(delays, return_inverse=True)
        self._position, self._shares = position.reshape(delays.shape), shares / 2

    def temperatures(self, weights: np.ndarray, state: np.ndarray) -> np.ndarray:
        """K above ambient, (slice, row of weights), from the modes' heat at `delays`."""
        return _weigh(weights, np.einsum("spr,p->sr", state[self._position], self._shares))

    def row_shares(self) -> np.ndarray:
        """(delay, y, 1): the share that each of `delays` has in each row of a frame."""
        shares = np.zeros((len(self.delays), len(self._position)))
        np.add.at(shares, (self._position, np.arange(len(self._position))[:, None]), self._shares)
        slices = np.arange(shares.shape[1])
        rows = np.linspace(0, slices[-1], self._shape[0])
        return np.array([np.interp(rows, slices, one) for one in shares], np.float32)[..., None]

    def radiance(self, rise: np.ndarray) -> np.ndarray:
        """By Planck's law, in the kelvins that would give it at the slope of room temperature."""
        if not self._flaws.planck_wavelength:
            return rise
        photon = _SECOND_RADIATION_CONSTANT / self._flaws.planck_wavelength  # its energy, in K
        at_room = 1 / expm1(photon / AMBIENT)
        slope = at_room * (1 + at_room) * photon / AMBIENT**2
        return (1 / (np.exp(photon / (AMBIENT + rise)) - 1) - at_room) / slope

    def image(self, time: float, radiance: np.ndarray) -> np.ndarray:
        """The counts of a frame. `radiance` is float32, and is used up."""
        preset = self._preset
        correction, closed = 0.0, False
        if preset.shutter_interval:
            correction, since = divmod(time, preset.shutter_interval)
            closed = since >= preset.shutter_interval - preset.shutter_duration
        if closed and self._frozen and self._frozen[0] == correction:
            return self._frozen[1].copy()

        interval, self._last_time = abs(time - self._last_time), time
        self.noise.add_to(radiance, interval)
        if self._flaws.temporal_filter:
            kept = self._flaws.temporal_filter ** (interval * preset.frame_rate)
            radiance = self._filtered = radiance + np.float32(kept) * (self._filtered - radiance)
        step = self._steps[int(correction) % len(self._steps)]
        scale, most = 1 / preset.kelvin_per_count, preset.saturation
        pixels = _digitise(radiance, self._offset, *np.array([step, scale, most], np.float32))
        pixels.flat[self.dead] = self._stuck
        if closed:
            self._frozen = (correction, pixels.copy())
        return pixels


def blurred(radiance: np.ndarray, blur: float) -> np.ndarray:
    """Through optics whose spread has the σ `blur`, in pixels."""
    if not blur:
        return radiance
    width = 2 * int(3 * blur + 0.5) + 1
    return cv2.GaussianBlur(radiance, (width, width), blur, borderType=cv2.BORDER_REPLICATE)


def compile_kernels() -> None:
    """Compile now, so that no frame has to wait for it."""
    one, plane = np.float32(1), np.zeros((1, 2), dtype=np.float32)
    table = _weigh(np.zeros((1, 1)), np.zeros((1, 1)))
    paint(table, np.zeros((1, 2), dtype=np.uint32), plane, plane)
    _digitise(plane, plane, one, one, one)


# Not a BLAS product: its threads would spin on the cores that the measurement needs.
@kernel
def _weigh(weights: np.ndarray, state: np.ndarray) -> np.ndarray:
    table = np.empty((len(state), len(weights)))
    for row in range(len(weights)):
        for moment in range(len(state)):
            total = 0.0
            for rate in range(weights.shape[1]):
                total += weights[row, rate] * state[moment, rate]
            table[moment, row] = total
    return table


@kernel
def paint(table: np.ndarray, row: np.ndarray, blend: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """K in each pixel: `gain` times its place in a table of `temperatures`, at its row's time."""
    height, width = row.shape
    slices, rows = table.shape
    rise = np.empty((height, width), dtype=np.float32)
    line = np.zeros(rows + 1, dtype=np.float32)
    for y in range(height):
        if y == 0 or slices > 1:
            position = (slices - 1) * y / max(height - 1, 1)
            early = int(position)
            late, share = min(early + 1, slices - 1), position - early
            for i in range(rows):
                line[i] = table[early, i] + share * (table[late, i] - table[early, i])
        for x in range(width):
            near = line[row[y, x]]
            rise[y, x] = gain[y, x] * (near + blend[y, x] * (line[row[y, x] + np.uint32(1)] - near))
    return rise


@kernel
def _digitise(
    kelvins: np.ndarray, offset: np.ndarray, step: np.float32, scale: np.float32, most: np.float32
) -> np.ndarray:
    pixels = np.empty(kelvins.shape, dtype=np.uint16)
    for y in range(kelvins.shape[0]):
        for x in range(kelvins.shape[1]):
            counts = offset[y, x] + (step + kelvins[y, x]) * scale
            pixels[y, x] = np.int32(min(max(counts + np.float32(0.5), np.float32(0)), most))
    return pixels

"""Finds the modulation frequency of a recording, or that it has none.

The image is averaged in cells of several sizes, which lifts a faint wave out of the noise
whether it fills the image or a corner. Peaks in the cells' spectra are only suspects: each is
fitted together with the drift, and must stand out from what the fit leaves at frequencies
nearby. Slow noise and steps, whose spectra rise towards zero, fail that test.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from _coatwave_errors import InputError
from processing.basis import Basis
from processing.recordings.recording import Recording, frame_interval
from processing.timing import Repeats
from processing.timing.repeats import Blocks

FEWEST_FRAMES = 16
_FEWEST_PERIODS = 1.75
_MOST_VALUES = 1 << 22  # frames × cells held in memory
_FALSE_ALARMS = 1e-4  # per recording of white noise
_BAND = 64  # points of the twice oversampled spectrum that share a noise floor


@dataclass(frozen=True)
class _Clock:
    times: np.ndarray  # s from the first frame
    slots: np.ndarray  # each frame's place on an even grid
    interval: float  # s
    steps: np.ndarray  # (step, time): 1 after a shutter correction, and 0 before

    @property
    def length(self) -> int:
        return int(self.slots[-1]) + 1

    @property
    def duration(self) -> float:
        return self.length * self.interval

    def spectrum(self, series: np.ndarray, oversampling: int = 1) -> np.ndarray:
        grid = np.zeros((self.length, *series.shape[1:]))
        grid[self.slots] = series
        return np.abs(np.fft.rfft(grid, oversampling * self.length, axis=0)) ** 2


def find_frequency(recording: Recording) -> float | None:
    """The frequency in Hz of the strongest wave, or None if there is no periodic signal.

    It takes two periods. A wave above half the frame rate is found at its alias.
    """
    if recording.count < FEWEST_FRAMES:
        return None
    repeats = Repeats(frame_interval(recording.times))
    blocks = repeats.without(recording.timed_blocks())
    times, sums, pixels = _cells(blocks, recording.shape, recording.count)
    if len(times) < FEWEST_FRAMES:
        return None
    clock = _clock(recording.name, times, repeats.steps)
    levels = list(_pyramid(sums, pixels))
    chance = _FALSE_ALARMS / (clock.length * sum(level.shape[1] for level in levels))
    strongest, best = 0.0, None
    for level in levels:
        for guess, cells in _suspects(clock, level, chance):
            frequency, power = _confirm(clock, level[:, cells[:1]], guess, chance)
            if power > strongest:
                strongest, best = power, (frequency, level[:, cells])
    return None if best is None else _refine(clock, best[1], best[0], 0.25)


def _clock(name: str, times: np.ndarray, shutters: list[float]) -> _Clock:
    after = times >= np.array(shutters)[:, None]
    times = times - times[0]
    steps = np.diff(times)
    if not steps.min() > 0 or times[-1] > 20 * len(times) * np.median(steps):
        raise InputError(f"{name}: its times are too uneven to search. Give --frequency.")
    interval = frame_interval(times)
    return _Clock(times, np.round(times / interval).astype(int), interval, after)


def _cells(blocks: Blocks, shape: tuple[int, int], length: int) -> tuple[np.ndarray, ...]:
    """The times, each cell's summed change since the first frame (time, y, x), and its pixels."""
    side = min(32, max(1, math.isqrt(_MOST_VALUES // length)))
    rows, columns = (np.linspace(0, n, min(side, n) + 1).astype(int) for n in shape)
    pieces, times, first = [], [], None
    for frames, when in blocks:
        times.append(when)
        if first is None:
            first = frames[0].astype(np.result_type(frames.dtype, np.float32))
        with np.errstate(invalid="ignore"):
            change = frames - first
        if frames.dtype.kind == "f":
            change[~np.isfinite(change)] = 0
        strips = np.stack([strip.sum(axis=1) for strip in np.split(change, rows[1:-1], axis=1)], 1)
        pieces.append(np.add.reduceat(strips, columns[:-1], axis=2, dtype=float))
    return np.concatenate(times), np.concatenate(pieces), np.outer(np.diff(rows), np.diff(columns))


def _pyramid(sums: np.ndarray, pixels: np.ndarray) -> Iterator[np.ndarray]:
    """(time, cell) for ever larger cells, scaled so that pixel noise is the same in all."""
    while True:
        yield (sums / np.sqrt(pixels)).reshape(len(sums), -1)
        if pixels.size == 1:
            return
        for axis in (-1, -2):
            pairs = np.arange(0, pixels.shape[axis], 2)
            sums, pixels = (np.add.reduceat(part, pairs, axis=axis) for part in (sums, pixels))


def _suspects(clock: _Clock, level: np.ndarray, chance: float) -> list[tuple[float, np.ndarray]]:
    """The frequencies of the highest peaks, each with the cells that show it best."""
    suspects = {}
    root = 2 * np.sqrt(clock.times / clock.times[-1]) - 1
    # Few drift terms spare a slow wave; many uncover a faint one on a strong warming.
    for degree in (3, min(14, len(root) // 4)):
        drift = np.linalg.qr(np.hstack([legvander(root, degree), clock.steps.T]))[0]
        power = clock.spectrum(level - drift @ (drift.T @ level), oversampling=2)
        rounding = 1e-14 * (level**2).sum(axis=0) + 1e-300
        for band in np.array_split(power, max(1, len(power) // _BAND)):
            band /= np.median(band, axis=0) / math.log(2) + rounding
        height = np.pad(power.max(axis=1), 1)
        peaks = np.flatnonzero((height[1:-1] >= height[:-2]) & (height[1:-1] > height[2:]))
        peaks = peaks[peaks >= 2 * _FEWEST_PERIODS - 1]
        for peak in peaks[np.argsort(-height[peaks + 1])[:3]]:
            if height[peak + 1] > -0.5 * math.log(chance):
                cells = np.argsort(-power[peak])[:32]
                suspects[peak] = cells[power[peak, cells] > height[peak + 1] / 4]
    return [(peak / (2 * clock.duration), cells) for peak, cells in suspects.items()]


def _confirm(clock: _Clock, cell: np.ndarray, guess: float, chance: float) -> tuple[float, float]:
    """The fitted frequency and the wave's power, which is 0 if noise could have made it."""
    frequency = _refine(clock, cell, guess, 0.6)
    periods = frequency * clock.duration
    # Cameras differ from even to odd frames, and no phase can be had at that frequency anyway.
    if not _FEWEST_PERIODS <= periods < clock.length / 2 - 1:
        return frequency, 0.0
    drift, orders = _terms(clock, frequency)
    residual = _residual(clock, cell, drift, frequency, orders)
    without = _residual(clock, cell, drift, frequency, orders[1:])
    power = float((without**2).sum() - (residual**2).sum())

    left = clock.spectrum(residual[:, 0]) * 2 / len(residual)  # on the scale of `power`
    bins = np.arange(len(left))
    near = (bins >= periods / 2) & (bins <= 2 * periods + 8) & (np.abs(bins - periods) < 48)
    near &= bins > (len(drift) - len(clock.steps)) / 2
    for order in orders:  # the fit has emptied these
        near &= np.abs(bins - abs(math.remainder(order * periods, clock.length))) > 0.75
    if not (count := int(near.sum())):
        return frequency, 0.0
    # The F distribution with 2 and 2·count degrees of freedom.
    threshold = count * (chance ** (-1 / count) - 1)
    floor = max(left[near].mean(), 1e-14 * float((cell**2).sum()))
    return frequency, power if power > threshold * floor else 0.0


def _refine(clock: _Clock, cells: np.ndarray, guess: float, reach: float) -> float:
    """The likeliest frequency within `reach` cycles per recording of the guess."""
    from scipy.optimize import minimize_scalar  # slow to import, and rarely needed

    drift, orders = _terms(clock, guess)

    def misfit(cycles: float) -> float:
        residual = _residual(clock, cells, drift, guess + cycles / clock.duration, orders)
        return float(np.log((residual**2).sum(axis=0) + 1e-300).sum())

    best = minimize_scalar(misfit, bounds=(-reach, reach), options={"xatol": 1e-5})
    return float(guess + best.x / clock.duration)


def _terms(clock: _Clock, frequency: float) -> tuple[np.ndarray, list[int]]:
    """The drift terms and the harmonics that can be told from a wave of about this frequency."""
    basis = Basis(frequency, (0.0, clock.times[-1]), None, "sine", (1,))
    periods = frequency * clock.duration
    terms = min(basis.drift_terms, round(1.6 * periods + 2), len(clock.times) // 4)
    orders = [1]
    for order in (2, 3, 5, 7)[: len(clock.times) // 16]:
        if abs(abs(math.remainder(order * periods, clock.length)) - periods) > min(
            order, periods / 2
        ):
            orders.append(order)
    return np.vstack([basis.at(clock.times)[:terms], clock.steps]), orders


def _residual(
    clock: _Clock, cells: np.ndarray, drift: np.ndarray, frequency: float, orders: list[int]
) -> np.ndarray:
    angles = 2 * np.pi * frequency * np.outer(orders, clock.times)
    design = np.vstack([drift, np.cos(angles), np.sin(angles)]).T
    return np.asarray(cells - design @ np.linalg.lstsq(design, cells, rcond=1e-9)[0])

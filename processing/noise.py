"""Each pixel's noise, and what rows, columns and frames share, from what the probes found."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, polygamma

from processing.design import FEWEST_POOLED, Readout
from processing.kernels import kernel
from processing.lines import Lines, Mean
from processing.spectrum import colour, excess_at_wave, variance_at_wave
from processing.threads import over_pixels

_SAMPLE = 4096  # pixels, enough for a median or a spectrum
_LOUD = 4.0  # times the median variance; a noisier pixel counts less in a mean
_TILE = 8  # pixels along a side, whose noise is taken to be alike
_ALIKE, _UNLIKE = 1.9, 3.4  # standard deviations from its tile, over which a pixel parts from it
_LOWER_TAIL = 2.5  # times the upper one, of a variance's logarithm
_ROUNDING = 1e-4  # of the frames' noise; what pixels add below this has no colour to tell
_LIT = 5.0  # amplitude over noise


@dataclass(frozen=True)
class View:
    """The places in the image that matter to the shared noise, as (y, x) masks."""

    patch: np.ndarray | None = None  # the phases will be taken against its own
    watched: np.ndarray | None = None  # what goes on elsewhere is of no account


@dataclass(frozen=True)
class Noise:
    """Variances at the wave's frequency, as of white noise in one frame, in the frames' unit."""

    own: np.ndarray  # (y, x); rows and columns are in it, and `frame` is not
    row: float = 0.0
    column: float = 0.0
    frame: float = 0.0
    local: float = 0.0  # shared by a part of the image, as a share of the amplitude there
    amplitude: float = np.inf  # of a typical lit pixel
    # What the frames' noise does to a typical pixel's phase, also as a share of its amplitude:
    # against the patch, if there is one, but without the patch's own noise.
    whole: float = 0.0


def measure_noise(
    probes: np.ndarray,
    wave: np.ndarray,
    good: np.ndarray,
    view: View,
    readout: Readout,
) -> Noise:
    """`probes` is (probe, y, x) and is overwritten. `wave` is (cosine and sine, y, x).

    Both are zero where the pixel is not `good`.
    """
    flat = probes.reshape(len(probes), -1)
    if np.count_nonzero(good) < FEWEST_POOLED:
        return Noise(variance_at_wave(flat**2, 1, readout).reshape(good.shape))
    part, patch = _part_and_patch(good, view)
    pixels = np.flatnonzero(part)
    sample = np.random.default_rng(0).choice(pixels, min(len(pixels), _SAMPLE), replace=False)

    loudness = _mean_square(probes, np.zeros(len(probes)), np.ones(len(probes)))
    usual = _LOUD * np.median(loudness.ravel()[sample]) + np.finfo(loudness.dtype).tiny
    weight = np.maximum(loudness, usual)
    np.divide(usual, weight, out=weight)
    weight *= part
    square = weight**2
    weights, squares, sums = (Lines.of(x, weight) for x in (part, weight, probes))
    frame = sums.total / weights.total
    if patch is not None:
        beyond_frame = probes[:, patch].mean(axis=1) - frame
        probes[:, patch] -= beyond_frame[:, None]

    # A mean that chance explains is left in, or it would add to a quiet pixel's noise.
    chance = np.einsum("yx,yx->", square, loudness) / weights.total**2
    evident = bool(np.mean(frame**2) > _LOUD * chance)
    offsets = frame * evident
    draws = (flat[:, sample] - offsets[:, None]) * weight.ravel()[sample]
    powers = np.mean(draws**2, axis=1, keepdims=True) + _ROUNDING**2 * np.mean(offsets**2)
    whitening = colour(powers, len(sample), readout)[:, 0] ** -0.5
    own = _moderated(_mean_square(probes, offsets, whitening), len(probes), good)
    frame *= whitening

    mean = Mean(weights, squares, Lines.of(own, square))
    sums = sums.whitened(weights, offsets, whitening)
    row, column = (_along_lines(axis, sums, mean, readout) for axis in "yx")
    by_chance = mean.variance(row, column)
    shared = excess_at_wave(frame**2, 1, by_chance, readout)
    both_parts = float(np.trace(readout.covariance))
    signal = np.einsum("cyx,cyx->yx", wave, wave)
    signal -= both_parts * own
    typical = _typical(signal.ravel()[sample], own.ravel()[sample] * both_parts / 2)
    amplitudes = Lines.of(np.sqrt(signal.clip(min=0, out=signal), out=signal), weight)
    local = _in_blocks(sums, amplitudes, mean, (row, column), readout)
    whole = shared / typical**2
    if patch is not None:
        there, here = (complex(*wave[:, area].mean(axis=1)) for area in (patch, part))
        if bright := abs(there):
            # Flicker cancels, and a camera's offset only as far as the two waves are alike.
            difference = frame / typical - (frame + beyond_frame * whitening) / bright
            counted, variances = (Lines.of(x, patch.astype(own.dtype)) for x in (patch, own))
            of_patch = Mean(counted, counted, variances).variance(row, column)
            known = by_chance / typical**2 + of_patch / bright**2
            whole = excess_at_wave(difference**2, 1, known, readout)
            whole += shared * (2 - 2 * np.cos(np.angle(here / there))) / (typical * bright)
    return Noise(own, row, column, shared * evident, local, typical, float(whole))


def _mean_square(probes: np.ndarray, offsets: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Of each pixel's probes, once they have lost `offsets` and taken `factors`."""
    result = np.empty(probes.shape[1:], probes.dtype)
    changes = np.array([offsets, factors / math.sqrt(len(probes))], probes.dtype)
    over_pixels(_add_squares, result.size, probes.reshape(len(probes), -1), changes, result.ravel())
    return result


@kernel
def _add_squares(
    start: int, stop: int, probes: np.ndarray, changes: np.ndarray, result: np.ndarray
) -> None:
    total = result[start:stop]
    total[:] = 0
    for k in range(len(probes)):
        values, offset, factor = probes[k, start:stop], changes[0, k], changes[1, k]
        for p in range(len(total)):
            total[p] += ((values[p] - offset) * factor) ** 2


def _part_and_patch(good: np.ndarray, view: View) -> tuple[np.ndarray, np.ndarray | None]:
    """Their good pixels. A mask that would leave too few is passed over."""
    part, patch = good, None
    if view.patch is not None and 0 < (good & view.patch).sum() <= good.sum() - FEWEST_POOLED:
        part, patch = good & ~view.patch, good & view.patch
    if view.watched is not None and (part & view.watched).sum() >= FEWEST_POOLED:
        part = part & view.watched
    return part, patch


def _moderated(variance: np.ndarray, draws: int, good: np.ndarray) -> np.ndarray:
    """Each pixel's rough estimate, drawn towards its tile's as far as the pixels are alike.

    This is empirical Bayes on the logarithm, whose scatter by chance is known.
    """
    shape, chance = variance.shape, float(polygamma(1, draws / 2))
    usable = good & (variance > 0)
    variance[~usable] = 1.0
    logs = np.log(variance, out=variance)
    if min(shape) < _TILE:  # a line of pixels is folded, to fill its tiles
        padding = (0, -variance.size % _TILE)
        logs, usable = (np.pad(x.ravel(), padding).reshape(-1, _TILE) for x in (logs, usable))
    apart = np.empty_like(logs)
    freedom = max(_from_tiles(logs, usable, apart), 1)
    spread = max(float(np.einsum("yx,yx->", apart, apart)) / freedom, chance)
    bias = float(digamma(draws / 2) - np.log(draws / 2))
    _draw_together(logs.ravel(), apart.ravel(), chance, 1 - chance / spread, bias)
    moderated = np.exp(logs, out=logs)
    moderated *= usable
    return np.asarray(moderated.ravel()[: math.prod(shape)].reshape(shape))


@kernel
def _from_tiles(logs: np.ndarray, usable: np.ndarray, apart: np.ndarray) -> int:
    """Fill `apart` with each usable pixel's distance from its tile's mean. Gives their freedom."""
    height, width = logs.shape
    freedom = 0
    for top in range(0, height, _TILE):
        sums, counts = np.zeros(width, logs.dtype), np.zeros(width, np.int32)
        for y in range(top, min(top + _TILE, height)):
            for x in range(width):
                sums[x] += logs[y, x] * usable[y, x]
                counts[x] += usable[y, x]
        for left in range(0, width, _TILE):
            count = counts[left : left + _TILE].sum()
            sums[left : left + _TILE] = sums[left : left + _TILE].sum() / max(count, 1)
            freedom += max(count - 1, 0)
        for y in range(top, min(top + _TILE, height)):
            for x in range(width):
                apart[y, x] = (logs[y, x] - sums[x]) * usable[y, x]
    return freedom


@kernel
def _draw_together(
    logs: np.ndarray, apart: np.ndarray, chance: float, least_trust: float, bias: float
) -> None:
    for p in range(len(logs)):
        score = max(apart[p], -apart[p] * (1 / _LOWER_TAIL)) * (1 / math.sqrt(chance))
        trust = min(max((score - _ALIKE) * (1 / (_UNLIKE - _ALIKE)), least_trust), 1.0)
        logs[p] += trust * chance / 2 - (1 - trust) * apart[p] - bias


def _typical(signal: np.ndarray, noise: np.ndarray) -> float:
    """The median amplitude of the lit pixels, or the RMS where most of the wave is in weak ones."""
    lit = signal > _LIT**2 * noise
    if lit.any() and signal[lit].sum() > signal.sum() / 2:
        return float(np.sqrt(np.median(signal[lit])))
    return float(np.sqrt(max(signal.mean(), noise.mean() / len(noise), np.finfo(float).tiny)))


def _along_lines(axis: str, sums: Lines, mean: Mean, readout: Readout) -> float:
    """The variance that rows ("y") or columns ("x") share. `sums` are the whitened probes'."""
    total, square, variance = (x.along(axis) for x in (mean.weights, mean.squares, mean.variances))
    used = total**2 > 1.5 * square  # more than one pixel
    if (lines := int(used.sum())) < 2:
        return 0.0
    powers = (sums.along(axis)[:, used] ** 2).sum(axis=1)
    excess = excess_at_wave(powers, lines, variance[used].sum(), readout)
    return float(excess / (total**2 - square)[used].sum())


def _in_blocks(
    sums: Lines, amplitudes: Lines, mean: Mean, lines: tuple[float, float], readout: Readout
) -> float:
    """What blocks share beyond pixels and lines: a local draught, or a beam's flicker."""
    used = mean.weights.blocks > 0
    total = mean.weights.blocks[used]
    waves = amplitudes.blocks[used] / total
    if len(waves) < 2 or not waves.any():
        return 0.0
    powers = (sums.blocks[:, used] / total) ** 2
    expected = mean.block_sum_variances(*lines)[used] / total**2
    # Bright blocks count most, and an unlit background not at all.
    shares = waves**2 / (waves**2).sum()
    draws = max(1 / (shares @ shares) - 1, 1)
    found = variance_at_wave((powers @ shares)[:, None], draws, readout)[0]
    # Chance must not pass for a draught, since a large region's mean would feel it.
    by_chance = np.sqrt(2 * np.square(shares * expected).sum() / len(powers))
    excess = found - shares @ expected
    return float(excess / (shares @ waves**2)) if excess > 3 * by_chance else 0.0

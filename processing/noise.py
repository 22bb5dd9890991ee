"""Each pixel's noise, and what rows, columns and frames share, from what the probes found."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, polygamma

from processing.design import FEWEST_POOLED, Readout
from processing.kernels import over_pixels
from processing.pooling import bin_sums, unbin
from processing.spectrum import colour, excess_at_wave, variance_at_wave

_SAMPLE = 4096  # pixels, enough for a median or a spectrum
_LOUD = 4.0  # times the median variance; a noisier pixel counts less in a mean
_TILE = 8  # pixels along a side, whose noise is taken to be alike
_ALIKE, _UNLIKE = 1.9, 3.4  # standard deviations from its tile, over which a pixel parts from it
_LOWER_TAIL = 2.5  # times the upper one, of a variance's logarithm
_BLOCKS = 4  # along a side of the image, for what is shared by less than the whole frame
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

    loudness = _mean_square(flat).reshape(good.shape)
    usual = _LOUD * np.median(loudness.ravel()[sample]) + np.finfo(loudness.dtype).tiny
    weight = part * (usual / np.maximum(loudness, usual))
    frame = flat @ weight.ravel() / weight.sum()
    if patch is not None:
        beyond_frame = probes[:, patch].mean(axis=1) - frame
        probes[:, patch] -= beyond_frame[:, None]

    # A mean that chance explains is left in, or it would add to a quiet pixel's noise.
    chance = np.einsum("yx,yx,yx->", weight, weight, loudness) / weight.sum() ** 2
    evident = bool(np.mean(frame**2) > _LOUD * chance)
    offsets = frame * evident
    draws = (flat[:, sample] - offsets[:, None]) * weight.ravel()[sample]
    powers = np.square(draws, dtype=float).mean(axis=1, keepdims=True)
    whitening = (colour(powers, len(sample), readout)[:, 0] ** -0.5).astype(probes.dtype)
    own = _moderated(_mean_square(flat, offsets, whitening).reshape(good.shape), len(probes), good)
    frame *= whitening

    image = _Image(probes, weight, own * weight**2, readout)
    row, column = image.along_lines("y"), image.along_lines("x")
    by_chance = _of_mean(weight, image.variance, row, column)
    shared = excess_at_wave(np.square(frame, dtype=float), 1, by_chance, readout)
    both_parts = float(np.trace(readout.covariance))
    signal = np.einsum("cyx,cyx->yx", wave, wave) - both_parts * own
    typical = _typical(signal.ravel()[sample], own.ravel()[sample] * both_parts / 2)
    local = image.in_blocks(np.sqrt(np.maximum(signal, 0)), row, column)
    whole = shared / typical**2
    if patch is not None:
        there, here = (complex(*wave[:, area].mean(axis=1)) for area in (patch, part))
        if bright := abs(there):
            # Flicker cancels, and a camera's offset only as far as the two waves are alike.
            difference = frame / typical - (frame + beyond_frame * whitening) / bright
            of_patch = _of_mean(patch.astype(own.dtype), own * patch, row, column)
            known = by_chance / typical**2 + of_patch / bright**2
            whole = excess_at_wave(np.square(difference, dtype=float), 1, known, readout)
            whole += shared * (2 - 2 * np.cos(np.angle(here / there))) / (typical * bright)
    return Noise(own, row, column, shared * evident, local, typical, float(whole))


def _mean_square(
    probes: np.ndarray, offsets: np.ndarray | None = None, factors: np.ndarray | None = None
) -> np.ndarray:
    """Of each pixel's probes, (probe, pixel), which first lose `offsets` and take `factors`."""
    result = np.empty(probes.shape[1], probes.dtype)

    def job(start: int, stop: int) -> None:
        part = probes[:, start:stop]
        if offsets is not None and factors is not None:
            part -= offsets[:, None]
            part *= factors[:, None]
        result[start:stop] = np.einsum("kp,kp->p", part, part) / len(part)

    over_pixels(job, len(result), cached=True)
    return result


def _part_and_patch(good: np.ndarray, view: View) -> tuple[np.ndarray, np.ndarray | None]:
    """Their good pixels. A mask that would leave too few is passed over."""
    part, patch = good, None
    if view.patch is not None and 0 < (good & view.patch).sum() <= good.sum() - FEWEST_POOLED:
        part, patch = good & ~view.patch, good & view.patch
    if view.watched is not None and (part & view.watched).sum() >= FEWEST_POOLED:
        part = part & view.watched
    return part, patch


def _of_mean(weight: np.ndarray, variance: np.ndarray, row: float, column: float) -> float:
    """The variance of a weighted mean, from pixels, rows and columns. `variance` is weighted."""
    square = np.einsum("yx,yx->", weight, weight)
    pairs = [np.square(weight.sum(axis=axis)).sum() - square for axis in (1, 0)]
    return float((variance.sum() + row * pairs[0] + column * pairs[1]) / weight.sum() ** 2)


def _moderated(variance: np.ndarray, draws: int, good: np.ndarray) -> np.ndarray:
    """Each pixel's rough estimate, drawn towards its tile's as far as the pixels are alike.

    This is empirical Bayes on the logarithm, whose scatter by chance is known.
    """
    shape, chance = variance.shape, float(polygamma(1, draws / 2))
    if min(shape) < _TILE:  # a line of pixels is folded, to fill its tiles
        padding = (0, -variance.size % _TILE)
        folded, kept = (np.pad(x.ravel(), padding).reshape(-1, _TILE) for x in (variance, good))
        variance, good = folded, kept
    usable = good & (variance > 0)
    logs = np.log(variance, out=np.zeros_like(variance), where=usable)
    counts = bin_sums(usable, _TILE)
    tiles = (bin_sums(logs, _TILE) / np.maximum(counts, 1)).astype(logs.dtype)
    apart = (logs - unbin(tiles, _TILE, logs.shape)) * usable
    freedom = max(counts.sum() - np.count_nonzero(counts), 1)
    spread = max(float(np.vdot(apart, apart)) / freedom, chance)
    scores = np.maximum(apart, -apart / _LOWER_TAIL) / math.sqrt(chance)
    trust = np.clip((scores - _ALIKE) / (_UNLIKE - _ALIKE), 1 - chance / spread, 1)
    bias = float(digamma(draws / 2) - np.log(draws / 2))
    moderated = np.exp(logs - (1 - trust) * apart + trust * (chance / 2) - bias) * usable
    return np.asarray(moderated.ravel()[: shape[0] * shape[1]].reshape(shape))


def _typical(signal: np.ndarray, noise: np.ndarray) -> float:
    """The median amplitude of the lit pixels, or the RMS where most of the wave is in weak ones."""
    lit = signal > _LIT**2 * noise
    if lit.any() and signal[lit].sum() > signal.sum() / 2:
        return float(np.sqrt(np.median(signal[lit])))
    return float(np.sqrt(max(signal.mean(), noise.mean() / len(noise), np.finfo(float).tiny)))


@dataclass(frozen=True)
class _Image:
    """Weighted means of the probes, less the frame's mean and with the pixels' colour taken out."""

    probes: np.ndarray
    weight: np.ndarray
    variance: np.ndarray  # of each pixel times its weight
    readout: Readout

    def along_lines(self, axis: str) -> float:
        """The variance that rows ("y") or columns ("x") share."""
        total, square, variance = (
            np.einsum(f"yx->{axis}", x) for x in (self.weight, self.weight**2, self.variance)
        )
        used = total**2 > 1.5 * square  # more than one pixel
        if (lines := int(used.sum())) < 2:
            return 0.0
        sums = np.einsum(f"kyx,yx->k{axis}", self.probes, self.weight)[:, used]
        powers = (sums**2).sum(axis=1, dtype=float)
        excess = excess_at_wave(powers, lines, variance[used].sum(), self.readout)
        return float(excess / (total**2 - square)[used].sum())

    def in_blocks(self, amplitude: np.ndarray, row: float, column: float) -> float:
        """What blocks share beyond pixels and lines: a local draught, or a beam's flicker."""
        powers, expected, waves = [], [], []
        for rows in _cuts(self.weight.shape[0]):
            for columns in _cuts(self.weight.shape[1]):
                weight = self.weight[rows, columns]
                if (total := weight.sum()) > 0:
                    sums = np.einsum("kyx,yx->k", self.probes[:, rows, columns], weight)
                    powers.append(np.square(sums / total, dtype=float))
                    expected.append(_of_mean(weight, self.variance[rows, columns], row, column))
                    waves.append(np.einsum("yx,yx->", amplitude[rows, columns], weight) / total)
        if len(waves) < 2 or not any(waves):
            return 0.0
        # Bright blocks count most, and an unlit background not at all.
        shares = np.square(waves, dtype=float) / np.square(waves, dtype=float).sum()
        draws = max(1 / (shares @ shares) - 1, 1)
        found = variance_at_wave((shares @ np.array(powers))[:, None], draws, self.readout)[0]
        # Chance must not pass for a draught, since a large region's mean would feel it.
        by_chance = np.sqrt(2 * np.square(shares * expected).sum() / len(self.probes))
        excess = found - shares @ expected
        return float(excess / (shares @ np.square(waves))) if excess > 3 * by_chance else 0.0


def _cuts(length: int) -> list[slice]:
    step = max(-(-length // _BLOCKS), _TILE)
    return [slice(start, start + step) for start in range(0, length, step)]

"""The uncertainty of phases that came without one.

Residuals alone would explain any misfit away as noise. So in an image noise is what differs from
one pixel to the next, and in a table it is no larger than an instrument's may be.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, stdtrit

from _coatwave_errors import InputError
from coatwave.analysis.observations import Observed
from coatwave.run import Run
from coatwave.run.results import COVERAGE
from coatwave.tables.phases import LEAST_STD
from processing.pooling import bin_sums, unbin, wrap

MOST_STD = math.radians(0.6)  # residuals beyond this are a misfit, unless the user says otherwise
_TILE = 16  # pixels along a side, which share an estimate
_REACH = 2  # pixels; cameras' own filters make next neighbours alike
_LEAST_PIXEL_NOISE = math.radians(0.01)

_REMEDY = "Give it with --phase-std, as in --phase-std 0.2deg"


@dataclass(frozen=True)
class Estimate:
    noise: np.ndarray  # rad, (frequency, y, x)
    remark: str


def estimate_noise(run: Run, observed: Observed) -> Estimate:
    freedom = np.isfinite(observed.phase).sum(axis=0) - len(observed.stack.fitted)
    if freedom.max() < 1:
        raise InputError(
            f"{run.provenance.source} states no uncertainty of its phases, and has no frequency to "
            f"spare for estimating one. {_REMEDY}."
        )
    if not run.is_image:
        return _of_samples(run, observed, freedom)
    noise = np.array([_pixel_noise(image) for image in run.phase])
    remark = (
        f"The phase noise, about {np.degrees(np.median(noise)):.2g}°, is estimated from "
        "neighbouring pixels. If the images were smoothed, give it with --phase-std."
    )
    return Estimate(noise, remark)


def _of_samples(run: Run, observed: Observed, freedom: np.ndarray) -> Estimate:
    """Each sample has its own estimate, so that a bad one spoils no other."""
    spare, freedom = freedom > 0, np.maximum(freedom, 1)
    usable = np.isfinite(observed.phase)
    # The stand-in uncertainty tells only how many repeats each phase has.
    unit = np.sqrt(np.nansum(observed.noise**2, axis=0) / np.maximum(usable.sum(axis=0), 1))
    unit[unit == 0] = np.nan
    weighted = replace(observed, noise=observed.noise / unit)
    scatter = np.full(freedom.shape, MOST_STD)
    for _ in range(6):  # what a calibration's uncertainty explains depends on the noise
        fit = replace(weighted, noise=weighted.noise * scatter).fit()
        found = scatter * np.sqrt(np.nan_to_num(fit.chi_square) / freedom)
        scatter = np.maximum(found, LEAST_STD / 100)

    of_repeats = _of_repeats(run)
    misfit = spare & (scatter > np.maximum(MOST_STD, 2 * of_repeats))
    # Student's t, so that ±2σ covers what it would if the noise were known.
    widened = scatter * stdtrit(freedom, ndtr(COVERAGE)) / COVERAGE
    # Without a spare frequency the noise may be anything, and the fit resolves nothing.
    std = np.where(spare, np.maximum(np.maximum(widened, of_repeats), LEAST_STD), math.pi)
    std = np.where(misfit, np.maximum(of_repeats, MOST_STD / 3), std)  # a misfit is no noise

    remark = "The phases state no uncertainty, so it is estimated from each sample's residuals."
    if misfit.any():
        remark += (
            f" Those of {_names(run, misfit)}, up to {np.degrees(scatter[misfit].max()):.2g}°, are "
            "too large for noise. If they are noise, say so with --phase-std."
        )
    if not spare.all():
        remark += f" No frequency is to spare for that in {_names(run, ~spare)}. {_REMEDY}."
    return Estimate(run.phase_std / unit * std, remark)


def _names(run: Run, chosen: np.ndarray) -> str:
    names = [repr(str(name)) for name in np.array(run.samples)[chosen[0]]]
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def _of_repeats(run: Run) -> np.ndarray:
    """Each sample's typical uncertainty of a mean of repeated rows; 0 without repeats."""
    if run.rows[0].repeats is None:
        return np.zeros(run.shape)
    repeats = np.maximum(run.cube(lambda row: row.repeats), 1)
    variance = run.cube(lambda row: row.repeat_scatter) ** 2 / repeats
    return np.sqrt(np.nansum(variance, axis=0) / np.maximum(np.isfinite(variance).sum(axis=0), 1))


def _pixel_noise(phase: np.ndarray) -> np.ndarray:
    """From what a plane through three corners of a square misses at the fourth."""
    if min(phase.shape) <= 2 * _REACH:
        raise InputError(f"The images are too small to estimate their noise. {_REMEDY}.")
    across = phase[:, _REACH:] - phase[:, :-_REACH]
    twist = np.abs(wrap(across[_REACH:] - across[:-_REACH])) / 2
    twist = np.pad(twist, _REACH // 2, constant_values=np.nan)
    noise = np.full(phase.shape, np.inf)
    for _ in range(3):  # edges and dead pixels drop out
        kept = twist <= 3.5 * noise
        squares, count = bin_sums(np.where(kept, twist**2, 0), _TILE), bin_sums(kept, _TILE)
        # Narrow tiles at the image's edge lean on the whole image.
        whole = squares.sum() / max(count.sum(), 1)
        variance = np.where(count >= 2 * _TILE, squares / np.maximum(count, 1), whole)
        noise = unbin(np.sqrt(variance), _TILE, phase.shape)
    return np.maximum(noise, _LEAST_PIXEL_NOISE)

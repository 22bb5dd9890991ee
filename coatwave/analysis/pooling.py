"""Cells: squares of pixels that are too noisy to be fitted one by one.

A fit of noisy phases is biased, and may end in a wrong valley. So noisy pixels are pooled until
their mean wave is quiet enough. Each pixel's own deviation is added to the cell's result
afterwards, linearly, so pooling hides no flaw.
"""

import math
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from scipy.special import chdtri

from coatwave.analysis.evidence import NOISE_MARGIN
from coatwave.analysis.observations import LEAST_NOISE, Observed, quantile
from inversion import Flag
from inversion.priors import MODEL_ERRORS
from inversion.properties import nominal_of
from processing.pooling import Sums, label_sums, sums_around, wrap

_PRECISE = 0.03  # relative scatter of a fit; its bias is about the square of that
_NOISIEST = math.radians(2)  # of a phase that is fitted, whatever the scatter of the thickness
# For the sake of precision, squares grow to this side while their phases vary by this RMS beyond
# noise. The mean wave of an uneven coat belongs to no thickness; here it is some 0.01° off.
_LARGEST_SIDE, _EVEN = 32, math.radians(0.7)
_STAGED_PIXELS = 24  # that are pooled at the least where there are earlier stages, to save time
_DIM, _BRIGHT = 0.4, 0.9  # share of the amplitude, and the quantile that it is taken of
_OF_NOISE = 2.0  # the mean of 1/σ² that a pixel without any wave seems to have
_RINGS_PER_RADIUS = 8  # no cell crosses these, since the phase changes with the distance
_LINEAR_RANGE = math.radians(1)  # RMS deviation from a cell's phases, beyond noise
_UNEVEN = 0.05  # share of a cell's pixels that may be beyond that
_BY_CHANCE = 1e-4  # share of pixels that noise sets apart from their cell


@dataclass(frozen=True)
class Cells:
    observed: Observed  # their mean waves, as an image of one row
    place: np.ndarray  # (cell): the flat index of one of its pixels
    members: np.ndarray  # the flat indices of the pixels that take their result from a cell
    cell: np.ndarray  # (member)
    deviation: np.ndarray  # (frequency, member), rad: from the cell's phase
    noise: np.ndarray  # (frequency, member), rad: of that deviation
    alone: np.ndarray  # (y, x): the pixels that have data, and are fitted on their own
    dim: np.ndarray  # (y, x): those that give far less signal than the rest


def cells_of(observed: Observed, region: np.ndarray) -> Cells:
    """No cell crosses from one `region` (y, x) into another. −1 is outside all regions."""
    information = _information(observed)
    latest = observed.stage(0)
    has_data = observed.flags & ~np.uint16(Flag.MODEL_MISMATCH | Flag.NO_REFERENCE) == 0
    has_data &= (information > 0) & np.isfinite(latest.phase).any(axis=0)
    signal = information if latest is observed else _information(latest)
    dim = _dim(np.where(has_data, signal, np.float32(np.nan)), observed.light, region >= 0)
    needed = _needed_information(observed)
    weak = has_data & (information < needed)
    places = np.flatnonzero(weak if observed.distance is None else weak & (region >= 0))

    pixels = observed.at(places)
    kind = _kinds(pixels, places, region, dim)
    cell = _squares(places, region.shape, kind, information.take(places) / needed)
    waves, place = _mean_waves(observed, pixels, cell), np.zeros(cell.max(initial=-1) + 1, int)
    place[cell] = places

    # A pixel's own phase is of no use where noise has nearly cancelled its wave.
    amplitude = pixels.amplitude[:, 0]
    scale = amplitude / np.maximum(amplitude, waves.amplitude[:, 0].take(cell, axis=1) / 2)
    angle = wrap(pixels.phase[:, 0] - waves.phase[:, 0].take(cell, axis=1))
    deviation, noise = np.nan_to_num([scale * np.sin(angle), scale * pixels.noise[:, 0]], posinf=0)
    apart = np.sum(deviation**2 / ((NOISE_MARGIN * noise) ** 2 + _LINEAR_RANGE**2), axis=0)
    agrees = apart < chdtri(len(deviation), _BY_CHANCE)
    # The mean wave of a cell that lies across a step belongs to no thickness.
    is_uneven = np.bincount(cell, ~agrees) > _UNEVEN * np.bincount(cell)
    waves.flags[0, is_uneven] = Flag.POOR_FIT
    alone = has_data & ~weak
    alone.put(places[~agrees], True)
    deviation, noise = (values.compress(agrees, axis=-1) for values in (deviation, noise))
    return Cells(waves, place, places[agrees], cell[agrees], deviation, noise, alone, dim)


def _information(observed: Observed) -> np.ndarray:
    """(y, x): the mean of 1/σ² over the frequencies."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.fmax(np.maximum(observed.noise, LEAST_NOISE) ** -2, 0).mean(axis=0)


def no_cells(observed: Observed) -> Cells:
    """For a table, whose samples have nothing to do with each other."""
    none, nowhere = np.zeros(0, int), np.zeros(observed.flags.shape, bool)
    empty = observed.at(none)
    return Cells(empty, none, none, none, empty.phase[:, 0], empty.noise[:, 0], ~nowhere, nowhere)


def _dim(information: np.ndarray, light: np.ndarray | None, inside: np.ndarray) -> np.ndarray:
    """Areas with far less signal than most, for the light that falls on them."""
    power = information - _OF_NOISE
    if not quantile(np.where(inside, power, np.nan), _BRIGHT) > 2 * _OF_NOISE:
        return np.zeros(power.shape, bool)  # single pixels cannot tell
    with np.errstate(divide="ignore", invalid="ignore"):
        power = power if light is None else power / light**2
    dim = power < _DIM**2 * quantile(np.where(inside, power, np.nan), _BRIGHT)
    return dim & (sums_around(dim, 3) >= 3) if dim.any() else dim  # lone ones are so by chance


def _needed_information(observed: Observed) -> float:
    """The mean of 1/σ² over the frequencies, from which on a fit is linear in the noise."""
    stack, noise = observed.stack, np.maximum(observed.typical_noise, LEAST_NOISE)
    nominal = nominal_of(stack)
    slopes = observed.slopes(nominal) * nominal[:, None] / noise
    variance = np.diag(np.linalg.inv(slopes @ slopes.T + 1e-6 * np.eye(len(slopes)))).max()
    # Pooling gains nothing once the noise is down to what all pixels share.
    useful = np.mean(np.hypot(observed.common, MODEL_ERRORS[0]) ** -2)
    pixels = max(variance / _PRECISE**2, _STAGED_PIXELS * (observed.top is not None))
    pixels = min(pixels, _even_side(observed) ** 2 / 2) if pixels > 1 else pixels
    return float(max(min(pixels * np.mean(noise**-2), useful), _NOISIEST**-2))


def _even_side(observed: Observed) -> int:
    """The side of the largest squares that are mostly even."""
    phase, noise = observed.phase, observed.noise
    sums, squares = Sums.of(phase, noise), Sums.of(phase**2, noise)
    side = 1
    while side < _LARGEST_SIDE:
        sums, squares = sums.in_bins(2), squares.in_bins(2)
        with np.errstate(divide="ignore", invalid="ignore"):
            spread = (squares.mean - sums.mean**2) * sums.count / (sums.count - 1)
            beyond_noise = np.mean(spread - sums.variance / sums.count, axis=0)
        if quantile(beyond_noise, 0.5) > _EVEN**2:
            break
        side *= 2
    return side


def _kinds(pixels: Observed, places: np.ndarray, region: np.ndarray, dim: np.ndarray) -> np.ndarray:
    """Each dim area is a kind of its own, since it would weigh nothing in a mean with others."""
    kind = region.take(places) + 1
    if dim.take(places).any():
        import cv2  # slow to import

        kind = cv2.connectedComponents(dim.view(np.uint8))[1].take(places) * (kind.max() + 1) + kind
    if pixels.distance is not None and pixels.stack.beam_radius is not None:
        ring = (pixels.distance[0] * _RINGS_PER_RADIUS / pixels.stack.beam_radius).astype(int)
        kind = ring * (kind.max(initial=0) + 1) + kind
    return kind.astype(np.int64)


def _squares(
    places: np.ndarray, shape: tuple[int, ...], kind: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """Each pixel's cell. Squares double until their pixels' shares add up to 1."""
    cell, growing = np.zeros(len(places), int), np.arange(len(places))
    y, x = np.divmod(places, shape[1])
    first = 0
    # No pixel is quiet enough for a square that is smaller than this.
    for level in count(max(1, math.ceil(-math.log(share.max(initial=1e-9), 4)))):
        if not len(growing):
            break
        code = (kind[growing] * shape[0] + (y[growing] >> level)) * shape[1] + (x[growing] >> level)
        label = np.unique(code, return_inverse=True)[1]
        done = (np.bincount(label, share[growing]) >= 1) | (1 << level >= max(shape))
        cell[growing] = first + (done.cumsum() - 1)[label]
        first, growing = first + done.sum(), growing[~done[label]]
    return cell


def _mean_waves(observed: Observed, pixels: Observed, cell: np.ndarray) -> Observed:
    """What rows, columns and frames share is stated for the usual amplitude. It turns a dim wave
    further, and does not average out as the rest does.
    """
    if not len(cell):
        return pixels
    cells, area = cell.max() + 1, np.bincount(cell)
    sums = Sums.of_waves(pixels.amplitude, pixels.phase, pixels.noise).by_label(cell, cells)
    amplitude, phase, noise = sums.wave
    usual = np.array([quantile(one, 0.5) for one in observed.amplitude])[:, None, None]
    dimmer = np.fmax(usual / amplitude, 1)
    lines = (observed.row_std**2 + observed.column_std**2)[:, None, None] * (area**-0.5 - 1 / area)
    frames = observed.common[:, None, None] * (dimmer - 1)
    noise = np.sqrt(noise**2 + lines * dimmer**2 + frames**2)
    none = pixels.phase[:0]
    empty = replace(pixels, amplitude=none, phase=none, noise=none)
    return replace(
        empty.changed(lambda values: (label_sums(values, cell, cells) / area).astype(np.float32)),
        amplitude=amplitude.astype(np.float32),
        phase=phase.astype(np.float32),
        noise=noise.astype(np.float32),
        flags=np.zeros((1, cells), np.uint16),
    )

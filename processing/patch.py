"""The phase of a timing patch, without the pixels in which it mixes with its surroundings.

A lens blurs the edge of the black material, so the pixels on both sides of it show a mix of two
waves. One pixel may be too noisy to show that, so whole rows and columns are compared.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from _coatwave_errors import InputError
from processing.pooling import pool, shared_variance, wrap
from processing.reference import PhaseMap

Rectangle = tuple[int, int, int, int]  # x, y, width, height
Side = tuple[int, int]  # the axis, and which end of it: 0 or -1

WEAKEST_PATCH = math.radians(5.0)  # beyond this the patch's phase is more noise than reference

# In standard deviations. To leave out a good line costs little, and to tell the user costs more.
_SUSPECT, _CERTAIN, _ODD_PIXEL = 2.5, 4.5, 5.0
_NEGLIGIBLE = math.radians(0.05)  # a difference in phase that no test counts
# The size of the delay, in s, that is expected from the first row or column to the last one.
_READOUT = (0.02, 0.005)
_FEWEST_LINES = 2  # that are left of the patch, each way
_LEAST_KEPT = 1 / 3  # of its width and of its height
_BLUR_REACH = 3  # lines outside the patch that are searched for mixed pixels
_MIXED, _TRACE, _PURE = 0.25, 0.05, 0.9  # how far a line's phase is on the way to the patch's
_SIDES = ((0, 0), (0, -1), (1, 0), (1, -1))
_NO_WAVE = (
    "the reference patch shows no wave. Check that the source comes on, and that the patch's "
    "rectangle lies on a black, lit piece that does not saturate the camera."
)


@dataclass(frozen=True)
class Patched:
    wave: PhaseMap  # against the patch, and without a phase where it is `covered`
    covered: Rectangle  # the patch with the mixed pixels around it, which are no part of the sample
    is_mixed: bool  # whether the user should hear of it


def against_patch(wave: PhaseMap, patch: np.ndarray, frequency: float) -> Patched:
    """For a wave with an unknown start. `patch` masks a rectangle of thick, uniform material."""
    rows, columns = (np.flatnonzero(patch.any(axis=axis)) for axis in (1, 0))
    drawn = np.array([[rows[0], rows[-1] + 1], [columns[0], columns[-1] + 1]])
    lines = _Lines(wave, drawn, frequency)
    if not lines.usable(drawn).any():
        raise InputError(_NO_WAVE)

    box, certain, left_over = _peel(lines, drawn)
    covered, interior = drawn.copy(), box.copy()
    for axis, end in _SIDES:
        outward = 1 if end else -1
        outside, share = _mixed_outside(lines, drawn, axis, end, interior)
        # Blur spreads both ways, and one line further than it can be seen.
        depth = abs(box[axis, end] - drawn[axis, end])
        if (axis, end) in certain:
            outside = max(outside, min(depth, _BLUR_REACH))
        elif outside and share < _PURE:  # else the material reaches well beyond the rectangle
            certain.add((axis, end))
        if (axis, end) in certain and _can_shrink(box, drawn, axis):
            box[axis, end] -= outward
        covered[axis, end] += outward * (outside + (outside > 0))
    covered = np.clip(covered, 0, np.array(patch.shape)[:, None])

    phase, std, odd = _centre_phase(lines, box, drawn)
    if not std < WEAKEST_PATCH:
        raise InputError(_NO_WAVE)
    referred = wrap(wave.phase - phase)
    referred[slice(*covered[0]), slice(*covered[1])] = np.nan
    wave = replace(wave, phase=referred, common_std=math.hypot(wave.common_std, std, left_over))
    return Patched(wave, _rectangle(covered), bool(certain) or odd)


class _Lines:
    """Mean phases of the rows (axis 0) and columns (axis 1) of a box [[top, end], [left, end]]."""

    def __init__(self, wave: PhaseMap, drawn: np.ndarray, frequency: float) -> None:
        self.wave, self.shape = wave, wave.phase.shape
        sample = wave.amplitude[:: 1 + self.shape[0] // 64, :: 1 + self.shape[1] // 64]
        self.typical = float(np.nanmedian(sample)) if np.isfinite(sample).any() else math.nan
        self._slope_std = math.tau * frequency * np.array(_READOUT) / self.shape
        self._zero = 0.0
        self._zero = self.mean(drawn)[1]

    def cut(self, box: np.ndarray) -> list[np.ndarray]:
        """Amplitude, phase and noise. The phase counts from the patch's, so it cannot wrap."""
        where = np.s_[box[0, 0] : box[0, 1], box[1, 0] : box[1, 1]]
        wave = self.wave
        return [wave.amplitude[where], wrap(wave.phase[where] - self._zero), wave.noise[where]]

    def absolute(self, phase: float) -> float:
        return phase + self._zero

    def usable(self, box: np.ndarray) -> np.ndarray:
        return np.asarray(np.isfinite(self.cut(box)).all(axis=0))

    def mean(self, box: np.ndarray) -> list[float]:
        return [float(x) for x in pool(*(part.ravel() for part in self.cut(box)))]

    def profile(self, box: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Each line's phase and its variance, which is infinite for a line without data."""
        amplitude, phase, std = pool(*(np.moveaxis(part, axis, 0) for part in self.cut(box)))
        shared = (self.wave.row_std, self.wave.column_std)[axis] * self.typical / amplitude
        variance = std**2 + shared**2 + (_NEGLIGIBLE / _SUSPECT) ** 2
        return np.nan_to_num(phase), np.nan_to_num(variance, nan=np.inf, posinf=np.inf)

    def trend(
        self, phase: np.ndarray, variance: np.ndarray, places: np.ndarray, axis: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The phase at place 0 and its slope, with their covariance. Lines are read out in turn."""
        design = np.stack([np.ones(len(places)), places])
        prior = np.diag([1 / np.pi**2, 1 / self._slope_std[axis] ** 2])
        covariance = np.linalg.inv(design / variance @ design.T + prior)
        return covariance @ (design @ (phase / variance)), covariance

    def disagreement(self, box: np.ndarray, sides: list[Side]) -> tuple[float, float]:
        """Of these outermost lines with the trend of the others: in rad, and in σ."""
        total, total_variance = 0.0, 0.0
        for axis in {axis for axis, _ in sides}:
            phase, variance = self.profile(box, axis)
            places, outer = np.arange(len(phase)), np.zeros(len(phase), bool)
            outer[[end for own, end in sides if own == axis]] = True
            line, covariance = self.trend(phase[~outer], variance[~outer], places[~outer], axis)
            outer &= np.isfinite(variance)
            lever = np.array([outer.sum(), places[outer].sum()])
            total += phase[outer].sum() - lever @ line
            total_variance += variance[outer].sum() + lever @ covariance @ lever
        return abs(total) / len(sides), abs(total) / math.sqrt(total_variance or math.inf)


def _can_shrink(box: np.ndarray, drawn: np.ndarray, axis: int) -> bool:
    return bool(np.ptp(box[axis]) > max(_FEWEST_LINES, _LEAST_KEPT * np.ptp(drawn[axis])))


def _peel(lines: _Lines, drawn: np.ndarray) -> tuple[np.ndarray, set[Side], float]:
    """Take off the outer line that disagrees most, until all agree.

    Gives what is left, the sides that were certainly mixed, and the disagreement in rad that
    remains where too little is left to go on.
    """
    box, certain = drawn.copy(), set[Side]()
    while True:
        found = {
            side: lines.disagreement(box, [side]) for side in _SIDES if np.ptp(box[side[0]]) > 1
        }
        free = [side for side in found if _can_shrink(box, drawn, side[0])]
        group = sorted(free, key=lambda side: found[side][1])[-1:]
        score = found[group[0]][1] if group else 0.0
        # A faint mix on all sides shows only in their sum.
        ring = [(axis, end) for axis, end in free if 0 < drawn[axis, end] < lines.shape[axis]]
        if score < _CERTAIN and ring and (joint := lines.disagreement(box, ring)[1]) > score:
            group, score = ring, joint
        if score < _SUSPECT:
            stuck = {side: apart for side, (apart, sigmas) in found.items() if sigmas > _CERTAIN}
            return box, certain | set(stuck), max(stuck.values(), default=0.0)
        for axis, end in group:
            if _can_shrink(box, drawn, axis):
                box[axis, end] += -1 if end else 1
        certain |= set(group) if score > _CERTAIN else set()


def _mixed_outside(
    lines: _Lines, drawn: np.ndarray, axis: int, end: int, interior: np.ndarray
) -> tuple[int, float]:
    """How many lines beyond this side are pulled towards the patch, and the first one's share."""
    box, edge, depth = drawn.copy(), drawn[axis, end], 2 * _BLUR_REACH + 1
    box[axis] = np.clip([edge, edge + depth] if end else [edge - depth, edge], 0, lines.shape[axis])
    if np.ptp(box[axis]) <= _BLUR_REACH + 1:
        return 0, 0.0
    phase, variance = (x[:: 1 if end else -1] for x in lines.profile(box, axis))
    far = np.s_[_BLUR_REACH + 1 :]
    if not np.isfinite(variance[far]).all():
        return 0, 0.0
    # What counts is each line's difference from the patch, as that would be read out there.
    (level, slope), covariance = lines.trend(
        *lines.profile(interior, axis), np.arange(*interior[axis]) - edge, axis
    )
    phase = phase - level - slope * (np.arange(*box[axis]) - edge)[:: 1 if end else -1]
    sample = float(np.median(phase[far]))
    shares = 1 - phase[:_BLUR_REACH] / math.copysign(max(abs(sample), _NEGLIGIBLE), sample)
    of_far = variance[far].mean() / 2 + covariance[1, 1] * (depth - 2) ** 2
    scores = shares * abs(sample) / np.sqrt(variance[:_BLUR_REACH] + of_far)
    if not (_MIXED < shares[0] < 2 - _PURE and scores[0] > _CERTAIN):
        return 0, 0.0
    return int(np.cumprod((shares > _TRACE) & (scores > _SUSPECT)).sum()), float(shares[0])


def _centre_phase(lines: _Lines, box: np.ndarray, drawn: np.ndarray) -> tuple[float, float, bool]:
    """The phase and its std from the pixels of `box`, and whether odd ones were left out.

    It holds for the centre of the `drawn` patch. So a reference and a sweep agree although they
    leave out different lines, even if the phase slopes with the read-out.
    """
    amplitude, phase, noise = lines.cut(box)
    kept = lines.usable(box)
    if not kept.any():
        return math.nan, math.nan, False
    level, shift, variance = phase.copy(), 0.0, 0.0
    for axis in (0, 1):
        places = np.arange(*box[axis]) - (box[axis].sum() - 1) / 2
        (_, slope), covariance = lines.trend(*lines.profile(box, axis), places, axis)
        level -= slope * np.expand_dims(places, 1 - axis)
        lever = (drawn[axis].sum() - box[axis].sum()) / 2
        shift, variance = shift + slope * lever, variance + covariance[1, 1] * lever**2
    apart = np.abs(level - np.median(level[kept]))
    spread = np.median(apart[kept]) / 0.6745
    odd = kept & (apart > _ODD_PIXEL * np.maximum(np.hypot(noise, _NEGLIGIBLE), spread))
    kept &= ~odd
    mean_amplitude, mean, std = pool(amplitude[kept], phase[kept], noise[kept])
    shared = shared_variance(kept, lines.wave.row_std, lines.wave.column_std)
    variance += std**2 + shared * (lines.typical / mean_amplitude) ** 2
    # A lone odd pixel is a defect of the detector, and nothing that the user can draw around.
    return lines.absolute(float(mean + shift)), math.sqrt(variance), bool(odd.mean() > _TRACE)


def _rectangle(box: np.ndarray) -> Rectangle:
    (top, bottom), (left, right) = box.tolist()
    return left, top, right - left, bottom - top

"""Repairs timestamps that are wrong although the camera took its frames at a steady rate.

Each stretch of irregular steps can be read in two ways: the stamps are right, or the steady rate
is. The more likely reading is taken, unless the wave clearly shows the other one.

    What the stamps show                                      The more likely reading
    One stray stamp, or late frames that then catch up        The steady rate
    Frames in a bunch at the start or the end                 The steady rate
    A jump backwards, with frame numbers that go on           The steady rate
    A jump forwards by part of a frame, with such numbers     The steady rate
    Any other jump forwards                                   The stamps: it is a real gap
"""

from dataclasses import dataclass

import numpy as np

from _coatwave_errors import InputError
from processing.timing.findings import Findings
from processing.timing.repeats import SHORTEST_SHUTTER
from processing.timing.witness import FEWEST_FRAMES, Witness

ROUNDING = 1.1e-3  # s; many stamps are whole milliseconds
_PC_TICK = 0.017  # s; Windows stamps in steps of up to this
_RECURRING = 4  # a deviation that occurs so often is jitter
_DRIVER_QUEUE = 10  # frames that a video driver holds at most. When it is full, it loses frames
_LONGEST_GAP = 20  # times the length of all frames; the fit cannot bridge more
_MOST_JUMPS = 8  # a clock seldom jumps, so more gaps of whole frames than this are losses
_FRAMES_PER_FAULT = 6  # with fewer, the camera has no steady rate to go by
_HARMLESS_JITTER = np.radians(0.5)  # RMS, of the wave's phase in one frame


@dataclass(frozen=True)
class Repaired:
    times: np.ndarray  # s, for every frame; those that are not `usable` have a rough one
    usable: np.ndarray
    findings: Findings
    interval: float  # s from one frame to the next
    tolerance: float  # s by which a regular step may differ from that
    shift: float = 0.0  # s that were added to the stamps after the last jump of the clock


def repair_stamps(
    stamps: np.ndarray,
    numbers: np.ndarray | None = None,
    witness: Witness | None = None,
    *,
    nominal: float | None = None,
    trusted: int = 0,
) -> Repaired:
    """The times of frames, from their `stamps` in s and the camera's `numbers`, if it has any.

    `nominal` is the interval that the camera claims. In the first `trusted` frames the numbers
    count for more than the stamps. Raises InputError, naming the frame, if there is no repair.
    """
    counts = np.ones(len(stamps) - 1) if numbers is None else np.diff(numbers).astype(float)
    interval, tolerance = _steady_rate(np.diff(stamps), counts, numbers is not None, nominal)
    series = _Series(stamps, counts * interval, numbers is not None, interval, tolerance)
    if interval > 0:
        stretches = series.irregular_stretches()
        if len(stretches) > max(len(stamps) / _FRAMES_PER_FAULT, 2):
            stretches = [(a, b) for a, b in stretches if series.is_impossible(a, b)]
        losses = {stretch for stretch in stretches if series.looks_like_loss(*stretch)}
        for first, last in stretches:
            if len(losses) <= _MOST_JUMPS or (first, last) not in losses:
                series.settle(first, last, witness, first < trusted)
    steps = np.diff(series.times)
    if not (steps > 0).all():
        raise InputError(f"do not increase at frame {np.argmin(steps > 0) + 1}")
    if steps.max() > series.longest_gap:
        raise InputError(f"jump by {steps.max():.4g} s at frame {np.argmax(steps) + 1}")
    return Repaired(series.times, series.usable, series.findings, interval, tolerance, series.shift)


def _steady_rate(
    steps: np.ndarray, counts: np.ndarray, numbered: bool, nominal: float | None
) -> tuple[float, float]:
    """The interval between frames, and by how much a regular step may differ from it."""
    each = steps / counts
    usual = float(np.quantile(each, 0.5, method="lower"))
    if nominal and usual < nominal / 2:  # most frames came in a bunch
        usual = nominal
    late = np.sort(steps - counts * usual)
    near = np.abs(each - usual) <= usual / 2
    limit = max(usual / 2, _PC_TICK) if numbered else usual / 2
    deviations = np.concatenate([late[(late > 0) & (late <= limit)], np.zeros(_RECURRING)])
    early = np.concatenate([usual - each[near], np.zeros(_RECURRING)])
    jitter = max(np.sort(found)[-_RECURRING] for found in (deviations, early))
    tolerance = min(max(2 * jitter, ROUNDING), 0.75 * usual)
    regular = np.abs(steps - counts * usual) <= tolerance
    # The mean, since the median of coarse stamps is off by their rounding.
    interval = steps[regular].sum() / counts[regular].sum() if regular.any() else usual
    return float(interval), float(tolerance)


class _Series:
    """The times as they are repaired, from the first stretch to the last.

    A stretch is given by the frames `first` and `last`, between which every step is irregular.
    """

    def __init__(
        self,
        stamps: np.ndarray,
        expected: np.ndarray,
        numbered: bool,
        interval: float,
        tolerance: float,
    ) -> None:
        self.times, self.usable = np.array(stamps, float), np.ones(len(stamps), bool)
        self.findings, self.shift = Findings(), 0.0
        self._steady = np.concatenate([[0], np.cumsum(expected)])
        self._excess = np.diff(stamps) - expected
        self._numbered, self._interval, self._tolerance = numbered, interval, tolerance
        self.longest_gap = _LONGEST_GAP * max(self._steady[-1], np.median(np.diff(stamps)))

    def irregular_stretches(self) -> list[tuple[int, int]]:
        irregular = np.abs(self._excess) > self._tolerance
        edges = np.flatnonzero(np.diff(irregular, prepend=False, append=False))
        return [(int(first), int(last)) for first, last in edges.reshape(-1, 2)]

    def is_bunched(self, first: int, last: int) -> bool:
        """Whether some of these frames are closer together than the camera can take them."""
        return bool((self._excess[first:last] < 0).any())

    def looks_like_loss(self, first: int, last: int) -> bool:
        """Whether the stretch is longer by a whole number of frames, as when those are lost."""
        jump = float(self._excess[first:last].sum())
        odd = self.is_bunched(first, last) or jump > self._steady[-1]
        return not odd and self._is_whole_frames(jump)

    def _is_whole_frames(self, jump: float) -> bool:
        return abs(jump - round(jump / self._interval) * self._interval) <= self._tolerance

    def is_impossible(self, first: int, last: int) -> bool:
        steps = np.diff(self.times[first : last + 1])
        return bool(steps.min() <= 0 or steps.max() > self.longest_gap)

    def settle(self, first: int, last: int, witness: Witness | None, trusted: bool) -> None:
        """Take one of the two readings of this stretch."""
        at_start, at_end = first == 0, last == len(self.times) - 1
        jump = float(self._excess[first:last].sum())
        at_edge, bunched = at_start or at_end, self.is_bunched(first, last)
        lasting = abs(jump) > self._tolerance and not at_edge

        if at_start and at_end:
            take_steady = self._numbered and bunched
        elif at_edge:
            take_steady = bunched or jump > self._steady[-1] or self._is_clock_jump(jump, trusted)
        else:
            take_steady = not lasting or self._is_clock_jump(jump, trusted)
        # A jump shows only between two stretches of wave.
        has_sides = bunched or min(first, len(self.times) - last) >= FEWEST_FRAMES / 2
        if witness is not None and has_sides and not self.is_impossible(first, last):
            reach = witness.reach(self._interval)
            around = slice(max(first - reach, 0), last + reach + 1)
            stamped = self.times[around]
            steady = stamped - jump * lasting * (np.arange(len(stamped)) > last - around.start)
            steady[first - around.start : last + 1 - around.start] = self._steady_times(first, last)
            usual, other = (steady, stamped) if take_steady else (stamped, steady)
            cut = last - around.start if lasting else None
            take_steady ^= witness.prefers(other, usual, around.start, cut=cut)

        # The frames at the ends of a stretch agree with their other neighbours, if they have any.
        doubtful = slice(first + (not at_start or at_end), last + at_end)
        count = doubtful.stop - doubtful.start
        if not take_steady:
            if bunched and jump > 0 and not at_edge:  # frames were lost, before or after these
                spread = np.linspace(self.times[first], self.times[last], count + 2)
                self.times[first : last + 1] = spread
                self._leave_out(doubtful)
            return
        steady = self._steady_times(first, last)
        # Without a jump, the last frame keeps its own stamp, with which the later ones agree.
        end = last + (lasting or at_end)
        self.times[first:end] = steady[: end - first]
        if lasting:
            self.times[end:] -= jump
            self.shift -= jump
            self.findings += Findings(clock_jumps=((first + 1, jump),))
        if at_edge and not self._numbered and (at_end or count <= _DRIVER_QUEUE):
            self._leave_out(doubtful)  # nothing shows whether frames were lost next to these
        else:
            self.findings += Findings(restamped=count)

    def _leave_out(self, frames: slice) -> None:
        self.usable[frames] = False
        self.findings += Findings(untimed=frames.stop - frames.start)

    def _steady_times(self, first: int, last: int) -> np.ndarray:
        """Of the stretch's frames, counted from the end that has regular neighbours."""
        anchor = last if first == 0 and last < len(self.times) - 1 else first
        return np.asarray(
            self.times[anchor] + self._steady[first : last + 1] - self._steady[anchor]
        )

    def _is_clock_jump(self, jump: float, trusted: bool) -> bool:
        """Whether the frame numbers are more likely right than the stamps.

        Some programs number the frames that they got, and some cameras do not count while their
        shutter is closed. So a jump that looks like lost frames or a pause is taken for one.
        """
        if not self._numbered or abs(jump) <= min(_PC_TICK, self._interval / 2):
            return False
        whole_frames = self._is_whole_frames(jump)
        could_be_real = 0 < jump <= self.longest_gap and (whole_frames or jump > SHORTEST_SHUTTER)
        return trusted or not could_be_real


def without_jitter(times: np.ndarray, witness: Witness) -> np.ndarray | None:
    """Evenly spaced times, if the wave shows that the scatter is only in the stamps.

    That is so where a PC stamped the frames as they arrived, singly or in batches.
    """
    steps, index = np.diff(times), np.arange(len(times))
    in_batches = np.median(steps) < np.mean(steps) / 2 and steps.max() < np.ptp(times) / 4
    gaps = np.zeros(len(steps), bool) if in_batches else steps > 1.5 * np.median(steps)
    # One slope, and an offset for each run of frames between two gaps.
    run = np.concatenate([[0], np.cumsum(gaps)])
    mean_index, mean_time = (
        (np.bincount(run, values) / np.bincount(run))[run] for values in (index, times - times[0])
    )
    offsets = index - mean_index
    interval = offsets @ (times - times[0] - mean_time) / (offsets @ offsets)
    even = times[0] + mean_time + interval * offsets
    jitter = np.std(even - times) * 2 * np.pi * witness.frequency
    steady = np.abs(even - times).max() <= steps[~gaps].max() and (np.diff(even) > 0).all()
    if jitter < _HARMLESS_JITTER or not steady:
        return None
    length = 2 * witness.reach(interval)
    if in_batches:  # the last frame of a batch waited least
        even += np.quantile(times - even, 0.05)
    return even if witness.prefers(even, times, piece=length) else None

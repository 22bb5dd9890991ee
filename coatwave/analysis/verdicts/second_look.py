"""What lies in cells whose pixels the fit has flagged: they are fitted again, with other bounds.

A cell is outside the limits only if something outside them explains its phases. What nothing
explains may be a fault of the rig, and tells nothing about the part.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

import numpy as np
from scipy.special import chdtri

from coatwave.analysis.observations import Observed
from coatwave.analysis.verdicts.cells import NOISE_MARGIN
from coatwave.analysis.verdicts.extremes import ECHO_ENDS, diffusion_lengths, find_extremes
from coatwave.analysis.zones import Zone, find_zones
from coatwave.run.results import COVERAGE
from inversion import Flag, Stack
from inversion.flags import RESOLVED
from inversion.model import response_at

_EXPLAINED = 1e-7  # chance of a cell's chi-square; an image has up to 10⁵ cells
_EXCLUDED = 36.0  # in chi-square: 6σ
_RIVAL = 14.0  # in chi-square, within which another thickness fits as well
_FAR_ERROR = math.radians(0.5)  # of the held terms, at a thickness that they were not estimated on
_PLAIN_ERROR = math.radians(1)  # of a fit that holds only the stated terms
_BEYOND_BOUNDS = 3.0  # factor by which the bounds are widened, at the least
_USUAL_BRIGHTNESS = 0.9  # of a coat, against a black one
_NOT_BARE = 0.5  # of the amplitude of a usual coat
_NOISY = math.radians(2)  # of a cell's best phase, beyond which pooling may tell more
_ROOM = 1.3  # factor by which a coat within the limits may seem to lie outside them
_MANY = 0.3  # share of strange cells that is worth a new estimate of the terms
_MOSTLY = 0.9
_SAMPLES = 300  # cells

Range = tuple[float, float]  # m; NaN is no limit


class Seen(IntEnum):
    NOTHING = 0  # dead, saturated, flagged by chance, or spoilt by the rig
    COAT = 1  # of a thickness within the bounds
    VAGUE = 2  # too noisy, or of several thicknesses that fit alike
    STRANGE = 3  # with phases that no coat has
    DARK = 4  # one of the last two, and far dimmer than the rest
    RIVALLED = 5  # with the phases of a coat within the bounds, and the amplitude of one beyond
    BARE = 6
    THIN = 7  # beyond the bounds
    THICK = 8
    BARE_OR_THICK = 9


@dataclass(frozen=True)
class Survey:
    """For each pixel, or each cell."""

    seen: np.ndarray  # of `Seen`
    thickness: np.ndarray  # NaN if unknown. Of a coat too thick to measure, the least it can be
    scatter: np.ndarray
    systematic: np.ndarray
    pooled: np.ndarray  # how many pixels share this thickness and its scatter
    outside: np.ndarray  # whether it is surely out of tolerance, although its thickness is unknown

    @classmethod
    def blank(cls, count: int, seen: Seen) -> Self:
        thickness, scatter, systematic, pooled = np.zeros((4, count), np.float32)
        kinds = np.full(count, seen, np.uint8)
        return cls(kinds, thickness + np.nan, scatter, systematic, pooled, np.zeros(count, bool))

    def only(self, chosen: np.ndarray) -> Self:
        return type(self)(*(values[chosen] for values in vars(self).values()))

    def put(self, where: np.ndarray, other: "Survey") -> None:
        for name, values in vars(self).items():
            values[where] = getattr(other, name)


@dataclass(frozen=True)
class Question:
    """Which layer is asked about, and the limits that the region has."""

    observed: Observed
    row: int  # of `Maps`; for the only layer, the total's
    limits: Sequence[Range]  # of each fitted layer, and then of their total

    @property
    def is_total(self) -> bool:
        return self.row == len(self.limits) - 1

    @property
    def is_judged(self) -> bool:
        return not np.isnan(self.limits[self.row]).all()

    @property
    def nominal(self) -> np.ndarray:
        """Of each row."""
        each = [layer.thickness for layer in self.observed.stack.fitted]
        return np.array([*each, sum(each)])

    @property
    def bounds(self) -> np.ndarray:
        """(row, 2)"""
        each = np.array([layer.bounds for layer in self.observed.stack.fitted])
        return np.vstack([each, each.sum(axis=0)])

    @property
    def total_limits(self) -> Range:
        """Its own, or those that the layers' limits imply."""
        (lower, upper), layers = self.limits[-1], np.array(self.limits[:-1])
        return max(np.nansum(layers[:, 0]), np.nan_to_num(lower)), np.fmin(upper, sum(layers[:, 1]))

    @property
    def ordinary(self) -> Range:
        """Multiples of the nominal stack that are neither nearly bare nor very thick."""
        nominal, (lower, upper) = self.nominal[-1], self.total_limits
        well_seen = 0.8 / diffusion_lengths(self.observed.stack, self.observed.frequencies.min())
        most = np.nanmax([2, _ROOM * upper / nominal, min(self.bounds[-1, 1] / nominal, well_seen)])
        return float(np.clip(lower / _ROOM / nominal or 0.5, 0.1, 0.5)), float(most)

    @property
    def may_have_rivals(self) -> bool:
        """With so few frequencies, a coat beyond the bounds can have the phases of one within."""
        few = len(self.limits) == 2 and len(self.observed.frequencies) <= 2
        return few and self.is_judged and self.observed.distance is None


def is_noisy(cells: Observed) -> np.ndarray:
    return np.fmin.reduce(cells.noise[:, 0]) > _NOISY


def amplitude_ratio(
    observed: Observed, brightness: np.ndarray, thickness: np.ndarray
) -> np.ndarray:
    """The brightness over that of a usual coat of one layer with this thickness."""
    grid = observed.stack.fitted[0].thickness * np.geomspace(1e-3, 30, 60)
    model = np.abs(response_at(observed.stack, [observed.frequencies.max()], grid[None]))[0]
    return brightness / (_USUAL_BRIGHTNESS * np.interp(thickness, grid, model))


@dataclass(frozen=True)
class _Solution:
    """Of one row, for each cell."""

    thickness: np.ndarray
    std: np.ndarray  # of the fit alone, without the zone's budget
    scatter: np.ndarray
    systematic: np.ndarray
    flags: np.ndarray  # but for POOR_FIT, whose threshold is too low for so many cells
    chi_square: np.ndarray
    explained: np.ndarray


class SecondLook:
    """At the cells of one zone."""

    def __init__(self, zone: Zone, question: Question, surely_lit: bool, rig_is_sound: bool):
        self._zone, self._question = zone, question
        self._surely_lit, self._rig_is_sound = surely_lit, rig_is_sound
        self._trusted = not zone.estimate.mismatch
        self._may_estimate = zone.estimate.fault is None and not (self._trusted and rig_is_sound)
        self._may_estimate &= question.observed.distance is None  # under a beam it takes minutes
        stack, highs = question.observed.stack, np.array(question.limits)[:-1, 1]
        no_echo = 1.2 * ECHO_ENDS / diffusion_lengths(stack, question.observed.frequencies.min())
        farthest = [_BEYOND_BOUNDS * question.bounds[:-1, 1], no_echo * question.nominal[:-1]]
        self._wide = [(0.0, high) for high in np.nanmax([*farthest, 2 * highs], axis=0).tolist()]

    def at(
        self,
        cells: Observed,
        brightness: np.ndarray,
        *,
        usable: np.ndarray,
        misfits: np.ndarray,
        turned: np.ndarray,
    ) -> Survey:
        """`cells` is one row. Some lie in tiles that misfit, or are turned by sideways flow."""
        found = Survey.blank(len(usable), Seen.STRANGE)
        found.seen[turned] = Seen.NOTHING
        if self._trusted and (chosen := usable & ~misfits).any():
            found.put(chosen, self._within_bounds(cells.at(0, chosen), brightness[chosen]))
        if not (left := usable & ~np.isin(found.seen, (Seen.COAT, Seen.RIVALLED))).any():
            return found
        question, places = self._question, np.flatnonzero(left)
        extremes = find_extremes(
            cells.at(0, left),
            brightness[left],
            surely_lit=self._surely_lit,
            ordinary=question.ordinary,
            thickest_good=_ROOM * question.total_limits[1] / question.nominal[-1],
            rig_is_sound=self._rig_is_sound,
        )
        bare, thick, either = (places[x] for x in (extremes.bare, extremes.thick, extremes.either))
        left[bare] = left[either] = left[turned] = False
        before, noisy = found.seen.copy(), is_noisy(cells)

        def look_beyond() -> None:
            if self._zone.estimate.mismatch:
                found.seen[left & noisy] = Seen.VAGUE
            elif left.any():
                beyond = self._beyond_bounds(cells.at(0, left), before[left], brightness[left])
                found.put(left, beyond)

        look_beyond()
        strange = left & misfits & (found.seen == Seen.STRANGE) & ~noisy
        strange[thick] = False
        if self._may_estimate and strange.mean() > _MANY:
            self._estimate_again(cells.at(0, strange))
            look_beyond()
        bare = np.append(bare, places[extremes.mirror & np.isnan(found.thickness[places])])
        found.seen[bare], found.thickness[bare], found.outside[bare] = Seen.BARE, 0.0, False
        least = question.ordinary[1] * question.nominal[-1]
        thick = thick[~(found.thickness[thick] > least)]
        if question.is_total:
            found.seen[thick], found.seen[either] = Seen.THICK, Seen.BARE_OR_THICK
            found.thickness[thick], found.scatter[thick], found.systematic[thick] = least, 0, 0
        lower, upper = question.total_limits
        found.outside[thick] = upper < math.inf
        found.outside[either] = upper < math.inf and lower > 0
        return found

    def _within_bounds(self, cells: Observed, brightness: np.ndarray) -> Survey:
        fit = self._solved(cells)
        found = Survey.blank(len(brightness), Seen.STRANGE)
        found.seen[fit.explained] = Seen.VAGUE
        sound = fit.explained & (fit.flags == 0)
        if self._question.may_have_rivals and self._surely_lit and sound.any():
            rivalled = sound & self._has_likelier_rival(cells, brightness, fit)
            found.seen[rivalled], sound = Seen.RIVALLED, sound & ~rivalled
        found.seen[sound] = Seen.COAT
        return _with_values(found, fit, sound)

    def _has_likelier_rival(
        self, cells: Observed, brightness: np.ndarray, fit: _Solution
    ) -> np.ndarray:
        def surprise(thickness: np.ndarray) -> np.ndarray:
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.abs(np.log(amplitude_ratio(cells, brightness, thickness)))

        (low, high), likelier = self._question.bounds[0], np.zeros(len(brightness), bool)
        for bounds in [(0.0, low)] * bool(low) + [(high, self._wide[0][1])]:
            # The terms were estimated for the thickness within the bounds, so they are not held.
            common = np.hypot(cells.common, _PLAIN_ERROR)
            rival = replace(cells, stack=_bounded(cells.stack, [bounds]), common=common).fit()
            fits = (rival.chi_square[0] < _RIVAL) & (rival.flags[0] & Flag.AT_BOUND == 0)
            apart = np.abs(np.log((rival.total[0] + 1e-9) / (fit.thickness + 1e-9))) > RESOLVED
            likelier |= fits & apart & (surprise(rival.total[0]) < surprise(fit.thickness))
        return likelier

    def _estimate_again(self, cells: Observed) -> None:
        """The zone's estimate may have failed only because it began too far from the truth."""
        self._may_estimate, some = False, _some(cells)
        bounds = [(1e-3 * high, high) for _, high in self._wide]  # the estimate is of logarithms
        some = replace(some, stack=_bounded(some.stack, bounds))
        self._zone = next(iter(find_zones(some, [np.ones(some.flags.shape, bool)])), self._zone)

    def _beyond_bounds(self, cells: Observed, before: np.ndarray, brightness: np.ndarray) -> Survey:
        question, as_held = self._question, self._solved(_some(cells), self._wide)
        error = 0.0 if as_held.explained.mean() > _MOSTLY else _FAR_ERROR
        fit = self._solved(cells, self._wide, error)
        bounded = self._solved(cells, None, error)
        low, high = question.bounds[question.row]
        # Where the bounds are not what spoilt the first fit, its flags stand.
        freed = (before == Seen.VAGUE) | (bounded.flags & Flag.AT_BOUND != 0)
        freed |= bounded.chi_square > fit.chi_square + _EXCLUDED
        known = fit.explained & freed & (fit.flags & Flag.AMBIGUOUS == 0)
        known &= fit.std <= RESOLVED * np.maximum(fit.thickness, question.nominal[question.row])
        found = Survey.blank(len(before), Seen.STRANGE)
        found.seen[fit.explained & freed], found.seen[known] = Seen.VAGUE, Seen.COAT
        found.seen[known & (fit.thickness < low)] = Seen.THIN
        found.seen[known & (fit.thickness > high)] = Seen.THICK
        if question.is_judged and (unknown := fit.explained & ~known).any():
            allowed = self._solved(cells, self._widened_limits(), error)
            found.outside[:] = unknown & (allowed.chi_square > fit.chi_square + _EXCLUDED)
            found.seen[found.outside] = Seen.VAGUE
        if len(self._wide) == 1:  # with several layers, one on its bound may make up for another
            on_bound = found.outside & (bounded.flags & Flag.AT_BOUND != 0)
            thin = bounded.thickness < (low + high) / 2
            bright = self._surely_lit & (amplitude_ratio(cells, brightness, high) > _NOT_BARE)
            sides = np.select([thin, bright], [Seen.THIN, Seen.THICK], Seen.BARE_OR_THICK)
            found.seen[on_bound] = sides[on_bound]
        return _with_values(found, fit, known)

    def _widened_limits(self) -> list[Range]:
        """By what the systematic error could do to a coat within them."""
        question = self._question
        shares = COVERAGE * self._shares(question.nominal[-1:], None)[:-1, 0]
        lower, upper = np.array(question.limits[:-1]).T
        farthest = np.array(self._wide)[:, 1]
        upper = np.fmin(np.fmin(upper, question.limits[-1][1]) * (1 + shares), farthest)
        lower = np.clip(np.nan_to_num(lower) * (1 - shares), 0, 0.9 * upper)
        return list(zip(lower.tolist(), upper.tolist(), strict=True))

    def _shares(self, total: np.ndarray, distance: np.ndarray | None) -> np.ndarray:
        shared = np.sqrt(sum(share**2 for share in self._zone.estimate.budget.values()))
        return self._zone.between_groups(shared, total, distance)

    def _solved(
        self, cells: Observed, bounds: Sequence[Range] | None = None, error: float = 0.0
    ) -> _Solution:
        """`error` is that of the held terms, in radians."""
        held, row = self._zone.held(cells), self._question.row
        stack = held.stack if bounds is None else _bounded(held.stack, bounds)
        held = replace(held, stack=stack, common=np.hypot(held.common, error))
        own = held.own_share()[0]
        of_terms = np.sqrt(1 - own**2) * bool(error)
        fit = held.fit()
        thickness, std, flags = (
            (fit.total[0], fit.total_std[0], fit.total_flags[0])
            if self._question.is_total
            else (fit.thickness[row, 0], fit.thickness_std[row, 0], fit.flags[0])
        )
        freedom, chi_square = max(len(held.phase) - len(fit.thickness), 1), fit.chi_square[0]
        distance = None if cells.distance is None else cells.distance[0]
        share = self._shares(fit.total[0], distance)[row]
        return _Solution(
            thickness,
            std,
            std * own / NOISE_MARGIN,
            np.hypot(share * thickness, std * of_terms * np.sqrt(np.fmax(chi_square / freedom, 1))),
            flags & ~np.uint16(Flag.POOR_FIT),
            chi_square,
            chi_square < chdtri(freedom, _EXPLAINED),
        )


def _some(cells: Observed) -> Observed:
    count = cells.flags.size
    return cells.at(0, np.linspace(0, count - 1, min(count, _SAMPLES)).astype(int))


def _with_values(found: Survey, fit: _Solution, known: np.ndarray) -> Survey:
    for name in ("thickness", "scatter", "systematic"):
        getattr(found, name)[known] = getattr(fit, name)[known]
    return found


def _bounded(stack: Stack, bounds: Sequence[Range]) -> Stack:
    each = iter(bounds)
    layers = [replace(x, bounds=next(each)) if x.bounds else x for x in stack.layers]
    return replace(stack, layers=layers)

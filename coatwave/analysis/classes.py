"""The fit of a pixel or a cell over the whole physical range, and what it turns out to be.

The prior of a thickness is a mixture of cases: a coat within the bounds, a coat beyond them, bare
substrate, a coat too thick to see, and phases that nothing explains. Each case costs

    chi-square of the phases + what speaks against it in the amplitude + its prior cost,

and the cheapest wins. A case is worked out only where it could come near the cheapest, so nearly
all pixels need nothing but the fit within the bounds.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from coatwave.analysis.evidence import NOISE_MARGIN, Outcome
from coatwave.analysis.extremes import Catalogue, thickest_seen
from coatwave.analysis.observations import Observed, quantile
from inversion import Flag, Stack
from inversion.fit import PixelFits, fit_pixels
from inversion.flags import RESOLVED
from inversion.priors import BEYOND_BOUNDS, MODEL_ERRORS, stated_thickness_std
from inversion.properties import bounds_of, nominal_of

# Cases are compared with this model error, since the held terms suit only the usual coat.
_MODEL_ERROR = 2 * MODEL_ERRORS[-1]
_DECISIVE = 7.5  # difference in cost: odds of 43 to 1, as those of a one-sided 2σ
_NOT_UNIQUE = 3.0  # prior cost of a case in which the fit finds no single thickness
_NEAR_BOUND = 0.1  # in ln(thickness): how far beyond a bound the prior begins to fall
_FARTHEST = 3.0  # times the upper bound, at the least: the end of the physical range
_FALSE_WAVES = 1e-4  # the chance that pure noise passes for a wave
_USUAL_BRIGHTNESS = 0.9  # of a coat, against a black one
_BRIGHTEST, _BRIGHTNESS_WIDTH = 1.5, 0.3  # times the usual; in ln(amplitude) beyond that
_DIMNESS_WIDTH = 0.75  # in ln(amplitude) that a coat lacks, as in shade or if it is white
_DARKEST = 25.0  # the most that this costs, since a shadow may be of any depth
_BARE_STD = 0.5e-6  # m, of a coat that an earlier stage found to be missing
_FEWEST_SOUND = 0.05  # share of pixels that can show how bright the coat is
_UNSOUND = np.uint16(Flag.NO_SIGNAL | Flag.AT_BOUND | Flag.AMBIGUOUS | Flag.NOT_RESOLVED)


@dataclass(frozen=True)
class Classified:
    """The last axis is the point."""

    fits: PixelFits  # of the likeliest coat, also where another case wins
    outcome: np.ndarray
    # Where the fit gives no total thickness but the case does, its least and its most; else NaN.
    least: np.ndarray
    most: np.ndarray
    mirrors: np.ndarray  # bare, if most of its signal is reflected light


def classify(points: Observed, wanted: np.ndarray, usual_brightness: float | None) -> Classified:
    """`points` have their terms held. Those that are not `wanted` are fitted within the bounds.

    Stages are fitted from the earliest on. What each has found is the prior of the next.
    """
    fits: list[PixelFits] = []
    earlier = None
    for top in points.stages:
        stage = points.stage(top)
        found = _classify(stage, wanted, None if top else usual_brightness, _prior(stage, earlier))
        fits.insert(0, found.fits)
        earlier = found
    if len(fits) == 1:
        return found
    # A stage does not depend on the layers that came after it.
    layers = len(found.fits.slopes)
    slopes = [np.pad(x.slopes, [(layers - len(x.slopes), 0), (0, 0), (0, 0)]) for x in fits]
    residual = np.concatenate([x.residual for x in fits])
    return replace(found, fits=replace(found.fits, slopes=np.hstack(slopes), residual=residual))


def _classify(
    points: Observed, wanted: np.ndarray, usual_brightness: float | None, prior: np.ndarray | None
) -> Classified:
    stack = points.stack
    within = _fit(points, stack, prior)
    is_coat = within.flags[-1] & _UNSOUND == 0
    outcome = np.where(is_coat, np.uint8(Outcome.COAT), np.uint8(Outcome.UNCERTAIN))
    least, most = np.full((2, len(outcome)), np.nan, np.float32)
    found = Classified(within, outcome, least, most, np.zeros(len(outcome), bool))
    catalogue = Catalogue(stack, points.frequencies)
    amplitude = _Amplitude(points, catalogue, within, usual_brightness)

    # No other case can come near a coat that fits, unless that is dim and has their phases.
    doubtful = ~is_coat | (within.flags[-1] & Flag.POOR_FIT != 0)
    low, high = catalogue.mimicked(_MODEL_ERROR, BEYOND_BOUNDS + _DECISIVE)
    mimicked = np.flatnonzero((low <= within.thickness[-1]) & (within.thickness[-1] <= high))
    dimness = amplitude.cost_of_coat(within.thickness[-1, mimicked], mimicked)
    doubtful[mimicked] |= dimness > BEYOND_BOUNDS - _DECISIVE
    places = np.flatnonzero(doubtful & wanted.ravel() & (within.flags[-1] != Flag.NO_SIGNAL))
    cost = _cost_of_fit(_at(within, places), points.at(places), amplitude, places, True)
    near = cost > BEYOND_BOUNDS - _DECISIVE
    if near.any():
        _compare_cases(points, places[near], prior, catalogue, amplitude, found)
    return found


def usual_brightness(points: Observed, fits: PixelFits) -> float:
    """The amplitude of the sound points over that of a black coat; NaN if they cannot tell.

    With at most one frequency to spare, they may all be in the wrong valley.
    """
    points = points.stage(0)
    ratio = _Amplitude(points, Catalogue(points.stack, points.frequencies), fits, math.nan).ratio
    sound = np.flatnonzero(fits.flags[-1] == 0)
    is_checked = len(points.frequencies) > len(points.stack.fitted) + 1
    if len(sound) > _FEWEST_SOUND * fits.flags.shape[1] and (
        is_checked or not points.light_is_known
    ):
        return quantile(ratio(fits.thickness[-1, sound], sound)[None], 0.5)
    return _USUAL_BRIGHTNESS if points.light_is_known else math.nan


class _Amplitude:
    """It can speak against a case: nothing is brighter than black, and few coats are very dim."""

    def __init__(
        self, points: Observed, catalogue: Catalogue, fits: PixelFits, usual: float | None
    ) -> None:
        self._points, self._catalogue = points, catalogue
        self._usual = usual_brightness(points, fits) if usual is None else usual
        self._ceiling = max(_BRIGHTEST * self._usual, 1.0 * points.light_is_known)
        # Without a reference, the light may just be stronger there.
        self._far_too_bright = np.inf if points.light_is_known else BEYOND_BOUNDS

    def brightness(self, places: np.ndarray) -> np.ndarray:
        points = self._points
        if points.light is None:
            return np.full(len(places), np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            top = points.amplitude[points.frequencies.argmax()]
            return top.take(places) / points.light.take(places)

    def ratio(self, total: np.ndarray, places: np.ndarray) -> np.ndarray:
        return self.brightness(places) / self._catalogue.amplitude_of(total)

    def cost_of_coat(self, total: np.ndarray, places: np.ndarray) -> np.ndarray:
        ratio = self.ratio(total, places)
        with np.errstate(divide="ignore", invalid="ignore"):
            lacking = np.fmax(np.log(self._usual / ratio), 0) / _DIMNESS_WIDTH
        return np.minimum(lacking**2, _DARKEST) + self.excess(ratio)

    def excess(self, ratio: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            cost = (np.fmax(np.log(ratio / self._ceiling), 0) / _BRIGHTNESS_WIDTH) ** 2
        return np.where(cost < BEYOND_BOUNDS, cost, self._far_too_bright)


def _compare_cases(
    image: Observed,
    places: np.ndarray,
    prior: np.ndarray | None,
    catalogue: Catalogue,
    amplitude: _Amplitude,
    found: Classified,
) -> None:
    """Writes the winner at each of these places into `found`."""
    points = image.at(places)
    stack, weight, every = points.stack, _weights(points), np.arange(len(places))
    low, high = bounds_of(stack).sum(axis=1)

    # The coats: within the bounds, beyond them, and in spite of a prior.
    boxes = _beyond_bounds(stack, points.frequencies.min())
    others: list[tuple[Stack, np.ndarray | None]] = [(box, None) for box in boxes]
    if prior is not None:
        own = prior if prior.shape[-1] == 1 else prior.take(places, axis=-1)
        others.insert(0, (stack, None) if len(stack.fitted) == 1 else (boxes[0], own))
    fits = [_at(found.fits, places), *(_fit(points, *other) for other in others)]
    totals = np.array([fit.thickness[-1] for fit in fits])
    is_unique = np.array([fit.flags[-1] & _UNSOUND == 0 for fit in fits])
    with np.errstate(divide="ignore", invalid="ignore"):
        beyond = np.fmax(np.log(low / totals), np.log(totals / high))
    costs = np.array([_cost_of_fit(fit, points, amplitude, places, fit is fits[0]) for fit in fits])
    prior_cost = np.minimum(
        np.where(beyond > 0, (beyond / _NEAR_BOUND) ** 2, np.inf), BEYOND_BOUNDS
    )
    costs[1:] += np.where(is_unique, prior_cost, BEYOND_BOUNDS)[1:]
    coat = costs.argmin(axis=0)

    phase, brightness = catalogue.as_if_flat(points), amplitude.brightness(places)
    bare = catalogue.chi_square(catalogue.bare, phase, weight)
    bare += catalogue.cost_of_glare + amplitude.excess(
        brightness[:, None] / catalogue.amplitude(catalogue.bare)
    )
    thick = catalogue.chi_square(catalogue.thick, phase, weight).min(axis=1)
    thick += amplitude.cost_of_coat(np.full(len(places), np.inf), places)
    # Uniform phases have the density 1/2π, where a case that fits has 1/√(2πσ²).
    unexplained = np.sum(np.log(np.maximum(math.tau * weight, 1)), axis=0)
    is_beyond = np.array([[low > 0], [high < catalogue.thickest_seen], [True]])
    extremes = np.array([bare.min(axis=1), thick, unexplained])
    costs = np.vstack([costs, extremes + BEYOND_BOUNDS * is_beyond])
    is_bare, is_thick, is_unexplained = (costs.argmin(axis=0) == len(fits) + k for k in range(3))

    # Only a definite case is a rival to a definite winner.
    totals = np.vstack([totals, np.outer([0, np.inf], np.ones(len(places)))])
    definite = np.vstack([is_unique, np.ones((2, len(places)), bool)])
    best = costs[:-1].argmin(axis=0)
    total, is_definite = totals[best, every], definite[best, every]
    rivals = (costs[:-1] < costs.min(axis=0) + _DECISIVE) & (definite | ~is_definite)
    thinnest = np.where(rivals, totals, np.inf).min(axis=0)
    thickest = np.where(rivals, totals, 0).max(axis=0)
    agree = thickest <= (1 + 2 * RESOLVED) * thinnest
    is_thin, is_over = (rivals & (totals <= low)), (rivals & (totals >= high))
    all_beyond = (rivals == is_thin | is_over).all(axis=0)
    if len(stack.fitted) > 1:  # one layer on its bound says nothing of the total
        all_beyond &= is_definite
    conditions = {
        Outcome.UNEXPLAINED: is_unexplained,
        Outcome.BARE_OR_THICK: all_beyond & is_thin.any(axis=0) & is_over.any(axis=0),
        Outcome.BARE: is_bare & (thickest <= max(low, RESOLVED * catalogue.nominal)),
        Outcome.THINNER: all_beyond & (total <= low),
        Outcome.THICKER: all_beyond | (is_thick & (thinnest > catalogue.nominal)),
        Outcome.RIVALLED: is_definite & (best == 0) & ~agree,
    }
    outcome = np.select(list(conditions.values()), list(conditions), Outcome.COAT)
    has_value = is_definite & ~is_bare & ~is_thick
    outcome[(outcome == Outcome.COAT) & ~(has_value & agree)] = Outcome.UNCERTAIN
    signal = np.nansum((NOISE_MARGIN * points.noise[:, 0]) ** -2.0, axis=0)
    outcome[signal < chdtri(2 * len(weight), _FALSE_WAVES)] = Outcome.UNCERTAIN

    found.outcome[places] = outcome
    found.mirrors[places] = (outcome == Outcome.BARE) & (catalogue.glare[bare.argmin(axis=1)] > 1)
    ranges: dict[Outcome, tuple[np.ndarray | float, float]] = {
        Outcome.BARE: (0.0, 0.0),
        Outcome.THINNER: (0.0, low),
        Outcome.THICKER: (np.where(is_thick, catalogue.least_unseen, high), np.inf),
    }
    for kind, (least, most) in ranges.items():
        own = (outcome == kind) & ~has_value
        found.least[places[own]] = np.broadcast_to(least, own.shape)[own]
        found.most[places[own]] = most
    for index, fit in enumerate(fits[1:], 1):
        if (own := (coat == index) & is_unique[index]).any():
            _put(found.fits, places[own], _flagged_beyond(_at(fit, np.flatnonzero(own)), stack))
    no_coat = (outcome >= Outcome.BARE) | (outcome == Outcome.BARE_OR_THICK)
    found.fits.flags[:, places[no_coat & ~has_value]] |= np.uint16(Flag.AT_BOUND)


def _beyond_bounds(stack: Stack, lowest_frequency: float) -> list[Stack]:
    """The stack with other bounds, which together cover the rest of the physical range."""
    low, high = bounds_of(stack)
    nominal = nominal_of(stack)
    farthest = np.maximum(_FARTHEST * high, thickest_seen(stack, lowest_frequency) * nominal)
    boxes = [(0 * low, farthest)]
    if len(low) == 1:
        boxes = [(0 * low, low)] * bool(low[0]) + [(high, farthest)]

    def bounded(box: tuple[np.ndarray, np.ndarray]) -> Stack:
        each = iter(np.transpose(box).tolist())
        return replace(
            stack, layers=[replace(x, bounds=next(each)) if x.bounds else x for x in stack.layers]
        )

    return [bounded(box) for box in boxes]


def _flagged_beyond(fits: PixelFits, stack: Stack) -> PixelFits:
    """`at_bound` marks each layer, and the total, that lies beyond the recipe's bounds."""
    bounds = bounds_of(stack).T
    low, high = np.vstack([bounds, bounds.sum(axis=0)])[: len(fits.flags)].T[..., None]
    beyond = (fits.thickness < low) | (fits.thickness > high)
    return replace(fits, flags=fits.flags | beyond * np.uint16(Flag.AT_BOUND))


def _prior(points: Observed, earlier: Classified | None) -> np.ndarray | None:
    """(mean and std, fitted layer, point or 1): from an earlier stage, or else from the recipe."""
    prior = np.array([nominal_of(points.stated), stated_thickness_std(points.stated)])[..., None]
    if earlier is None:
        return None if np.isnan(prior[1]).all() else prior
    fits, below = earlier.fits, len(earlier.fits.slopes)
    mean, std = fits.thickness[:below].copy(), fits.std[:below].copy()
    std[:, earlier.outcome < Outcome.RIVALLED] = np.nan
    if (in_range := ~np.isnan(earlier.least)).any():  # such as bare
        least, most = earlier.least[in_range], earlier.most[in_range]
        mean[:, in_range], std[:, in_range] = (
            (least + most) / 2,
            np.maximum(most - least, _BARE_STD),
        )
    prior = np.repeat(prior.astype(np.float32), mean.shape[1], axis=-1)
    prior[:, -below:] = np.where(np.isfinite(mean + std), [mean, std], prior[:, -below:])
    return prior


def _fit(points: Observed, stack: Stack, prior: np.ndarray | None) -> PixelFits:
    phase, std = (x.reshape(len(x), -1) for x in (points.phase, points.phase_std))
    distance = None if points.distance is None else points.distance.ravel()
    fits = fit_pixels(stack, points.frequencies, phase, std, distance, prior, details=True)
    rows = {name: getattr(fits, name)[: points.rows] for name in ("thickness", "std", "flags")}
    return replace(fits, systematic=fits.systematic[:0], **rows)


def _weights(points: Observed) -> np.ndarray:
    weight = np.nan_to_num(1 / (points.phase_std[:, 0] ** 2 + _MODEL_ERROR**2))
    return weight * np.isfinite(points.phase[:, 0])


def _cost_of_fit(
    fits: PixelFits, points: Observed, amplitude: _Amplitude, places: np.ndarray, trusted: bool
) -> np.ndarray:
    """A fit on a bound has left its case. The amplitude alone rules out no `trusted` fit."""
    flags = fits.flags[-1]
    of_phases = np.nansum((fits.residual / points.phase_std[:, 0]) ** 2, axis=0)
    cost = np.maximum(fits.chi_square - of_phases, 0)  # what a stated prior adds
    cost += np.nansum(_weights(points) * fits.residual**2, axis=0) + _NOT_UNIQUE * (
        flags & _UNSOUND != 0
    )
    cost += BEYOND_BOUNDS * (flags & Flag.AT_BOUND != 0)
    of_amplitude = amplitude.cost_of_coat(fits.thickness[-1], places)
    return cost + np.where(
        np.isinf(of_amplitude) & trusted & (flags & _UNSOUND == 0), BEYOND_BOUNDS, of_amplitude
    )


def _at(fits: PixelFits, places: np.ndarray) -> PixelFits:
    return PixelFits(*(values.take(places, axis=-1) for values in vars(fits).values()))


def _put(fits: PixelFits, places: np.ndarray, other: PixelFits) -> None:
    for mine, theirs in zip(vars(fits).values(), vars(other).values(), strict=True):
        mine[..., places] = theirs

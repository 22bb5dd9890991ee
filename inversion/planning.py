"""Design of experiments: which bursts, and how long each, tell most about thickness.

A burst is one switch-on of the source, and gives a phase at each of its harmonics. An output is a
fitted layer or, last and only where there are several, their total. A point is one thickness
for each fitted layer.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from numpy.typing import NDArray

from inversion.stack import Stack

SEPARATION = 1.4  # bursts closer in frequency than this ratio would not check each other
_LEAST_SHARE = 0.3  # of an equal share of the time, so that a checking burst can see something
_THINNEST = 0.05  # share of the upper bound, below which a percentage means little
_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)
_SCATTERED = 300  # designs tried as a second start, since single exchanges can get stuck
_GAIN = 1e-3  # in the loss; a smaller one is not worth a move, and rounding could decide it

# From a pixel's noise (..., point, output) and the nominal's systematic part (..., output), both
# as standard deviations, to the logarithm of one figure (...).
Loss = Callable[[NDArray, NDArray], NDArray]


def bounds_of(stack: Stack) -> NDArray:
    """The thinnest and the thickest: (2, fitted layer)."""
    return np.array([layer.bounds for layer in stack.fitted]).T


def spread_points(stack: Stack, shares: NDArray) -> NDArray:
    """From shares 0 to 1 (fitted layer, point) to thickness, evenly in its logarithm."""
    low, high = bounds_of(stack)[..., None]
    nominal = np.array([[layer.thickness] for layer in stack.fitted])
    low = np.where(low > 0, low, np.minimum(_THINNEST * high, nominal))
    return low * (high / low) ** shares


def halton(dimensions: int, count: int) -> NDArray:
    """Points that fill the inside of the unit cube evenly: (dimension, point)."""
    base = np.array(_PRIMES[:dimensions])[:, None, None]
    powers = base ** np.arange(count.bit_length())
    return (np.arange(1, count + 1)[:, None] // powers % base / (powers * base)).sum(axis=-1)


def design_points(stack: Stack) -> NDArray:
    """The nominal thickness, then points out to the bounds: (fitted layer, point)."""
    layers = len(stack.fitted)
    if layers <= 4:
        levels = np.linspace(0, 1, (41, 7, 3, 2)[layers - 1])
        shares = np.array(list(itertools.product(levels, repeat=layers))).T
    else:
        shares = halton(layers, 16).round()
    if layers >= 4:
        shares = np.hstack([shares, halton(layers, 12)])
    nominal = [[layer.thickness] for layer in stack.fitted]
    return np.hstack([nominal, spread_points(stack, shares)])


def with_total(values: NDArray) -> NDArray:
    """From (..., fitted layer) to (..., output)."""
    if values.shape[-1] == 1:
        return values
    return np.concatenate([values, values.sum(axis=-1, keepdims=True)], axis=-1)


def percent_scale(stack: Stack, points: NDArray) -> NDArray:
    """The thickness (point, output) that a relative uncertainty is taken of."""
    nominal = [layer.thickness for layer in stack.fitted]
    return with_total(np.maximum(points.T, np.minimum(_THINNEST * bounds_of(stack)[1], nominal)))


def covariance(stack: Stack, slopes: NDArray, variance: NDArray) -> NDArray:
    """Of thickness (..., layer, layer), from slopes (..., layer, phase) and variance (..., phase).

    As in the fit, the bounds count as weak knowledge, so the total survives unresolved layers.
    """
    return _within_bounds(stack, (slopes / variance[..., None, :]) @ slopes.swapaxes(-1, -2))


def systematic_std(stack: Stack, slopes: NDArray, variance: NDArray, terms: NDArray) -> NDArray:
    """(..., output), where the terms are estimated along with thickness from pooled phases.

    Those have this variance, and the terms' priors add the covariance (..., phase, phase).
    """
    errors = terms + variance[..., None] * np.eye(variance.shape[-1])
    information = slopes @ np.linalg.solve(errors, slopes.swapaxes(-1, -2))
    return output_std(_within_bounds(stack, information))


def _within_bounds(stack: Stack, information: NDArray) -> NDArray:
    low, high = bounds_of(stack)
    information = information + np.diag(4 / (high - low) ** 2)
    return 1 / information if len(low) == 1 else np.linalg.inv(information)


def output_std(matrix: NDArray) -> NDArray:
    """From a covariance to (..., output)."""
    variances = np.diagonal(matrix, axis1=-2, axis2=-1)
    if matrix.shape[-1] > 1:
        variances = np.concatenate([variances, matrix.sum(axis=(-2, -1))[..., None]], axis=-1)
    return np.sqrt(variances)


def overall_loss(scale: NDArray, total_weight: float = 0.0) -> Loss:
    """Every output counts alike, by its total uncertainty at the nominal and by its noise.

    A third of the noise's part is at the nominal, and the rest mostly at its worst points.
    """

    def loss(std: NDArray, systematic: NDArray) -> NDArray:
        relative = std / scale
        over_bounds = np.log((relative**4).mean(axis=-2)) / 4
        noise = (np.log(relative[..., 0, :]) + 2 * over_bounds) / 3
        total = np.log(np.hypot(relative[..., 0, :], systematic / scale[0]))
        return (noise + total_weight * (total - noise)).mean(axis=-1)

    return loss


def worst_loss(wanted: NDArray) -> Loss:
    """0 or less where the noise of every output at every point is as low as wanted."""
    return lambda std, systematic: np.log((std / wanted).max(axis=(-2, -1)))


@dataclass(frozen=True)
class Candidates:
    """The bursts to choose from, and what each would tell about a stack."""

    stack: Stack
    frequencies: NDArray  # (burst,), Hz
    harmonics: tuple[int, ...]
    settling: NDArray  # (burst,), s
    shortest: NDArray  # (burst,), s of window
    slopes: NDArray  # (burst, harmonic, point, fitted layer), rad/m
    noise: NDArray  # (burst, harmonic, point), rad² in a window of 1 s
    pooled_noise: NDArray  # (burst, harmonic): the same of the nominal's mean over the image
    terms: NDArray  # (burst, harmonic, burst, harmonic), rad²: what the terms may do to the phases
    floor: float  # rad², which no length of window removes
    short_window_cost: Callable[[NDArray], NDArray]  # a factor on `noise`, by periods in the window

    @cached_property
    def clashes(self) -> NDArray:
        """(burst, burst): too close together, or sharing a harmonic."""
        bursts = np.log(self.frequencies)
        logs = bursts[:, None] + np.log(self.harmonics)
        shared = np.abs(logs[:, None, :, None] - logs[None, :, None, :]) < 1e-6
        return (np.abs(bursts[:, None] - bursts) < np.log(SEPARATION)) | shared.any(axis=(2, 3))

    def stds(self, bursts: NDArray, windows: NDArray) -> tuple[NDArray, NDArray]:
        """What a `Loss` takes, for bursts and their windows in seconds, each (design, n)."""
        cost = self.short_window_cost(windows * self.frequencies[bursts]) / windows
        variance = self.noise[bursts] * cost[..., None, None] + self.floor
        designs, points, layers = len(bursts), *self.slopes.shape[2:]
        slopes = self.slopes[bursts].reshape(designs, -1, points, layers).transpose(0, 2, 3, 1)
        variance = variance.reshape(designs, -1, points).swapaxes(1, 2)
        pooled = (self.pooled_noise[bursts] * cost[..., None] + self.floor).reshape(designs, -1)
        terms = self.terms[bursts[:, :, None], :, bursts[:, None, :]].swapaxes(2, 3)
        terms = terms.reshape(*pooled.shape, -1)
        return (
            output_std(covariance(self.stack, slopes, variance)),
            systematic_std(self.stack, slopes[:, 0], pooled, terms),
        )


@dataclass(frozen=True)
class Design:
    """Each burst gets its settling, its shortest window, and a share of the time that is left."""

    bursts: NDArray
    shares: NDArray
    loss: float


@dataclass(frozen=True)
class Search:
    """The best designs for one length of time."""

    candidates: Candidates
    loss: Loss
    seconds: float  # settling included
    least_span: float = 1.0  # the highest frequency over the lowest

    def designs(self, fewest: int, most: int) -> Iterator[Design]:
        """The best found for each number of bursts, until no more fit into the time."""
        start = self._quickest(fewest)
        for count in range(fewest, most + 1):
            starts = [one for one in (start, self._scattered(count)) if one]
            design = reduce(_better, map(self._improved, starts))
            if design.loss == np.inf:
                return
            yield design
            start = self._with_one_more(design)

    def _improved(self, design: Design) -> Design:
        """Exchange one burst at a time, and shift time between them, until nothing helps."""
        everyone = np.arange(len(self.candidates.settling))
        while True:
            before = design
            for slot in range(len(design.bursts)):
                bursts = np.tile(design.bursts, (len(everyone), 1))
                bursts[:, slot] = everyone
                design = _better(design, self._best(bursts, design.shares[None]))
            while (shifted := _better(design, self._with_time_shifted(design))) is not design:
                design = shifted
            if design is before:
                return design

    def losses(self, bursts: NDArray, shares: NDArray) -> NDArray:
        """One for each design (design, n); infinite where it clashes, is too narrow or too long."""
        known = self.candidates
        spare = self._spare(bursts)
        clashes = known.clashes[bursts[:, :, None], bursts[:, None, :]].sum(axis=(1, 2))
        hertz = known.frequencies[bursts]
        span = hertz.max(axis=1) * max(known.harmonics) / (hertz.min(axis=1) * min(known.harmonics))
        valid = (spare >= 0) & (clashes == bursts.shape[1]) & (span >= self.least_span - 1e-9)
        losses = np.full(len(bursts), np.inf)
        if valid.any():
            windows = known.shortest[bursts] + shares * spare[:, None]
            losses[valid] = self.loss(*known.stds(bursts[valid], windows[valid]))
        return losses

    def periods(self, design: Design) -> dict[int, int]:
        """Whole periods by burst, slowest first. What rounding leaves goes to the later ones."""
        known, spare, left = self.candidates, float(self._spare(design.bursts)), 1.0
        periods = {}
        for slot in np.argsort(known.frequencies[design.bursts]):
            burst, share = int(design.bursts[slot]), design.shares[slot]
            frequency, shortest = known.frequencies[burst], known.shortest[burst]
            extra = min(round(spare * share / left * frequency), int(spare * frequency + 1e-9))
            periods[burst] = round(shortest * frequency) + extra
            spare, left = max(spare - extra / frequency, 0.0), left - share
        return periods

    def _spare(self, bursts: NDArray) -> NDArray:
        needed = self.candidates.settling + self.candidates.shortest
        return self.seconds - needed[bursts].sum(axis=-1)

    def _best(self, bursts: NDArray, shares: NDArray) -> Design:
        bursts, shares = np.broadcast_arrays(bursts, shares)
        losses = self.losses(bursts, shares)
        best = int(losses.argmin())
        return Design(bursts[best], shares[best], float(losses[best]))

    def _quickest(self, count: int) -> Design | None:
        known = self.candidates
        bursts: list[int] = []
        for burst in np.argsort(known.settling + known.shortest, kind="stable"):
            if not known.clashes[burst, bursts].any():
                bursts.append(burst)
            if len(bursts) == count:
                return self._best(np.array([bursts]), np.full((1, count), 1 / count))
        return None

    def _scattered(self, count: int) -> Design:
        fitting = np.flatnonzero(
            self._spare(np.arange(len(self.candidates.settling))[:, None]) >= 0
        )
        fitting = fitting if len(fitting) else np.zeros(1, int)
        bursts = fitting[(halton(count, _SCATTERED).T * len(fitting)).astype(int)]
        return self._best(bursts, np.full((1, count), 1 / count))

    def _with_one_more(self, design: Design) -> Design:
        everyone = np.arange(len(self.candidates.settling))[:, None]
        bursts = np.hstack([np.tile(design.bursts, (len(everyone), 1)), everyone])
        return self._best(bursts, np.full(bursts.shape, 1 / bursts.shape[1]))

    def _with_time_shifted(self, design: Design) -> Design:
        count = len(design.bursts)
        least = _LEAST_SHARE / count
        factors = np.vstack([1 + step * np.eye(count) for step in (-0.7, -0.3, 0.4, 2.0)])
        free = (design.shares - least) * factors
        shares = least + (1 - _LEAST_SHARE) * free / free.sum(axis=1, keepdims=True)
        return self._best(design.bursts[None], shares)


def _better(old: Design, new: Design) -> Design:
    return new if new.loss < old.loss - _GAIN else old

"""What each pixel of a region shows of one layer, wherever the fit's bounds lie.

Sound pixels keep their thickness. Clusters of flagged or noisy ones get a second look: they are
pooled in cells, and those that still say too little are pooled further.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from coatwave.analysis.observations import Observed
from coatwave.analysis.pixels import Maps
from coatwave.analysis.verdicts.cells import Cells
from coatwave.analysis.verdicts.second_look import (
    Question,
    SecondLook,
    Seen,
    Survey,
    amplitude_ratio,
    is_noisy,
)
from coatwave.analysis.zones import Zone
from inversion import Flag

_NOISIEST = math.radians(2.5)  # of a pixel's best phase; fits of noisier ones are biased
_CLUSTER = 3  # doubtful pixels among 3 × 3; fewer are there by chance, or are the camera's
_GROWTH = 4  # of a cell's side, from one look to the next
_DIM = 0.4  # of the amplitude of the region's bright pixels
_THIN, _TOO_DIM = 0.5, 0.6  # of the nominal thickness; of the amplitude that so thin a coat has
_AS_EXPECTED = 1.3  # factor within which an amplitude raises no doubt about a thickness
_PROOF_OF_RIG = 0.05  # share of sound pixels that rules out a fault of the whole image
_SAMPLES = 4000
# Bits of a cell's kind:
_IS_DIM, _MISFITS, _AT_EDGE_OF_LIGHT = 1, 2, 4


@dataclass(frozen=True)
class Scene:
    """A fitted image, or the part of it around a region."""

    observed: Observed
    zones: Sequence[Zone]
    maps: Maps
    binning: int
    light: np.ndarray | None  # as `extremes.light_on_part`
    has_amplitude: bool
    rig_is_sound: bool = False
    usual_amplitude: np.ndarray | None = None  # (frequency), of the whole image

    def around(self, mask: np.ndarray, box: tuple[slice, slice]) -> Self:
        return replace(
            self,
            observed=self.observed.within(*box),
            zones=[zone.within(*box) for zone in self.zones if zone.mask[box][mask[box]].any()],
            maps=Maps(*(values[:, *box] for values in vars(self.maps).values())),
            light=None if self.light is None else self.light[box],
            rig_is_sound=self._proves_rig,
            usual_amplitude=self._median_amplitude,
        )

    @cached_property
    def _proves_rig(self) -> bool:
        return self.has_amplitude and np.mean(sampled(self.maps.flags[-1]) == 0) > _PROOF_OF_RIG

    @cached_property
    def _median_amplitude(self) -> np.ndarray:
        return np.array([quantile(one, 0.5) for one in self.observed.amplitude])


def sampled(image: np.ndarray) -> np.ndarray:
    """A few thousand of its pixels."""
    stride = max(1, math.isqrt(image.size // _SAMPLES))
    return image[::stride, ::stride]


def quantile(image: np.ndarray, share: float) -> float:
    """Of the finite among a sample of its pixels; NaN if there are none."""
    values = sampled(image)
    values = values[np.isfinite(values)]
    return float(np.quantile(values, share)) if values.size else math.nan


def sums_within(values: np.ndarray, side: int) -> np.ndarray:
    """Over the square around each pixel."""
    import cv2  # slow to import

    image = values.view(np.uint8) if values.dtype == bool else values
    return cv2.boxFilter(
        image, cv2.CV_32F, (side, side), normalize=False, borderType=cv2.BORDER_CONSTANT
    )


def survey_of(scene: Scene, mask: np.ndarray, question: Question, spot: int) -> Survey:
    maps, observed, row = scene.maps, scene.observed, question.row
    sound = mask & (maps.flags[row] == 0)
    survey = Survey(
        sound * np.uint8(Seen.COAT),
        np.where(sound, maps.thickness[row], np.float32(np.nan)),
        maps.scatter[row].copy(),
        maps.systematic[row].copy(),
        np.full(mask.shape, scene.binning**2, np.float32),
        np.zeros(mask.shape, bool),
    )
    if not (question.is_judged or question.is_total):
        return survey
    side = max(math.ceil(spot / 2), min(spot, 2))
    doubtful = ~sound | (np.fmin.reduce(observed.noise) > _NOISIEST) | (scene.binning > side)
    if question.may_have_rivals and scene.light is not None:
        top = observed.amplitude[observed.frequencies.argmax()]
        ratio = amplitude_ratio(observed, top / scene.light, maps.thickness[0])
        doubtful |= (ratio > _AS_EXPECTED) | (ratio < 1 / _AS_EXPECTED)
    doubtful &= mask & (observed.flags & ~np.uint16(Flag.MODEL_MISMATCH) == 0)
    if doubtful.any():
        doubtful &= sums_within(doubtful, 3) >= min(_CLUSTER, spot**2, np.count_nonzero(mask))
    if doubtful.any():
        light = _guessed_light(scene, sound) if scene.light is None else scene.light
        kind = _kinds(scene, mask)
        for zone in scene.zones:
            if (chosen := doubtful & zone.mask).any():
                look = SecondLook(zone, question, scene.light is not None, scene.rig_is_sound)
                pixels = Cells.of_pixels(observed, chosen, kind, light)
                survey.put(chosen, _looked_at(scene, look, pixels, side))
        if light is not None and len(observed.stack.fitted) == 1:
            survey.seen[_too_dim_for_a_coat(observed, survey, light, sound, kind)] = Seen.BARE
    return survey


def _too_dim_for_a_coat(
    observed: Observed, survey: Survey, light: np.ndarray, sound: np.ndarray, kind: np.ndarray
) -> np.ndarray:
    """With some glare, or blurred by the lens, bare metal has the phases of a thin coat."""
    thin = (kind & _IS_DIM != 0) & (survey.thickness < _THIN * observed.stack.fitted[0].thickness)
    if not thin.any():
        return thin
    with np.errstate(divide="ignore", invalid="ignore"):
        brightness = observed.amplitude[observed.frequencies.argmax()] / light
        ratio = np.nan_to_num(amplitude_ratio(observed, brightness, survey.thickness), posinf=0)
        around = sums_within(np.where(thin, ratio, 0), 5) / sums_within(thin, 5)
    return thin & (around < _TOO_DIM * quantile(np.where(sound, ratio, np.nan), 0.5))


def _looked_at(scene: Scene, look: SecondLook, finer: Cells, side: int) -> Survey:
    """What each of the `finer` cells shows, when they are pooled in squares of this side."""
    assert scene.usual_amplitude is not None, "the scene is that around a region"
    cells, label = finer.pooled(side)
    waves = cells.waves(scene.observed, scene.usual_amplitude)
    with np.errstate(divide="ignore", invalid="ignore"):
        brightness = waves.amplitude[waves.frequencies.argmax(), 0] * cells.area / cells.light
    found = look.at(
        waves,
        brightness,
        usable=~cells.at_odds(),
        misfits=cells.kind & _MISFITS != 0,
        turned=cells.kind & _AT_EDGE_OF_LIGHT != 0,
    )
    found.pooled[:] = cells.area
    dim, noisy = cells.kind & _IS_DIM != 0, is_noisy(waves)
    vague = (found.seen == Seen.VAGUE) & (noisy | ~found.outside)
    # Weak cells that may be bare all go on, since those left over would be a biased choice.
    weak = noisy & (dim | np.any(found.seen == Seen.BARE))
    if (further := vague | weak).any() and side < max(scene.observed.flags.shape):
        coarser = _looked_at(scene, look, cells.only(further), _GROWTH * side)
        better = vague[further] | (coarser.seen == Seen.BARE)
        found.put(np.flatnonzero(further)[better], coarser.only(better))
    found.seen[dim & np.isin(found.seen, (Seen.VAGUE, Seen.STRANGE))] = Seen.DARK
    return found.only(label)


def _kinds(scene: Scene, mask: np.ndarray) -> np.ndarray:
    """Dim pixels are kept apart, because they would weigh nothing in a mean with bright ones."""
    observed = scene.observed
    with np.errstate(divide="ignore", invalid="ignore"):
        amplitude = observed.amplitude.sum(axis=0) / (1 if scene.light is None else scene.light)
    dim = amplitude < _DIM * quantile(np.where(mask, amplitude, np.nan), 0.9)
    misfits = scene.maps.flags[-1] & Flag.MODEL_MISMATCH != 0
    at_edge = observed.flags & Flag.MODEL_MISMATCH != 0
    return (
        dim * np.uint8(_IS_DIM)
        | misfits * np.uint8(_MISFITS)
        | at_edge * np.uint8(_AT_EDGE_OF_LIGHT)
    )


def _guessed_light(scene: Scene, sound: np.ndarray) -> np.ndarray | None:
    """Without a reference, the light is taken to be everywhere as on the sound pixels."""
    observed = scene.observed
    if not scene.has_amplitude or observed.distance is not None:
        return None
    top = observed.amplitude[observed.frequencies.argmax()]
    return np.full(sound.shape, quantile(np.where(sound, top, np.nan), 0.5), np.float32)

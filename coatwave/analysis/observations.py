"""A run's phases, ready to be fitted with a recipe's stack."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, Self

import numpy as np

from _coatwave_errors import InputError
from coatwave.analysis import beam
from coatwave.config.recipe import Recipe, reference_sample_in
from coatwave.config.rig import stored_rig
from coatwave.run import PhaseReference, Provenance, Run
from inversion import Fit, Stack, invert, response
from inversion.model import response_at
from inversion.stages import up_to
from processing.pooling import bin_sums, bin_waves, shared_variance, wrap

EXCLUDE_TOLERANCE = 2e-3  # a generator may round the frequency, and people round it too
FARTHEST_RADII = 20  # from the beam's axis; beyond it pixels are left out
# A resin's diffusivity falls by up to 1 % a kelvin near its glass transition, and L goes with √α.
_SHARE_PER_KELVIN = 0.003
_SAME_TEMPERATURE = 2.0  # K: cameras are no better
LEAST_NOISE = 1e-5  # rad, which keeps the weights of computed phases finite
_SAMPLES = 4000  # pixels that stand for an image
_STEP = 1e-10  # m, of a difference quotient
BY_FREQUENCY = ("frequencies", "amplitude", "phase", "noise", "common", "row_std", "column_std")
_MAPS = ("amplitude", "phase", "noise", "flags", "distance", "light")


@dataclass(frozen=True)
class Observed:
    stated: Stack  # as recipe and rig have it, with its uncertainties
    stack: Stack  # that a fit holds
    frequencies: np.ndarray
    amplitude: np.ndarray  # (frequency, y, x)
    phase: np.ndarray
    noise: np.ndarray  # each pixel's own
    common: np.ndarray  # (frequency,): the noise that all pixels share
    row_std: np.ndarray  # (frequency,): the part of `noise` that a row's pixels share
    column_std: np.ndarray
    flags: np.ndarray  # (y, x), known before the fit
    distance: np.ndarray | None = None  # (y, x), m from the axis of a beam
    referenced: bool = True  # whether the phases are counted from those of a known sample
    temperature: float | None = None  # K, of the part
    source_lag: float | np.ndarray = 0.0  # s, where it may have drifted since the reference
    # (y, x): the amplitude at the highest frequency, were the top coat thick and black. Without a
    # reference it is 1 everywhere, and without measured amplitudes it is None.
    light: np.ndarray | None = None
    light_is_known: bool = False
    # With earlier runs, each "frequency" belongs to a stage: the index of the layer on top.
    top: np.ndarray | None = None
    # (typical and worst, fitted layer) in m: what earlier runs that count by their means may hide
    unevenness: np.ndarray | None = None

    @cached_property
    def phase_std(self) -> np.ndarray:
        return np.sqrt(self.noise**2 + self.common.astype(self.noise.dtype)[:, None, None] ** 2)

    @property
    def stages(self) -> dict[int, np.ndarray]:
        """By the layer on top, its frequencies' places. The earliest stage comes first."""
        top = np.zeros(len(self.frequencies), int) if self.top is None else self.top
        return {index: np.flatnonzero(top == index) for index in np.unique(top)[::-1].tolist()}

    def stage(self, top: int) -> Self:
        """That measurement alone. The light is known of the latest one only."""
        if self.top is None:
            return self
        own = slice(*self.stages[top][[0, -1]] + [0, 1])
        return replace(
            self.with_arrays({name: getattr(self, name)[own] for name in BY_FREQUENCY}),
            stated=up_to(self.stated, top),
            stack=up_to(self.stack, top),
            light=None if top else self.light,
            light_is_known=self.light_is_known and not top,
            source_lag=0.0,
            top=None,
            unevenness=None,
        )

    def waves(self, thickness: np.ndarray, distance: np.ndarray | float = 0.0) -> np.ndarray:
        """The model (frequency, n) at this thickness (fitted layer, n), each at its stage."""
        waves = np.empty((len(self.frequencies), thickness.shape[1]), complex)
        for top, own in self.stages.items():
            stack = up_to(self.stack, top)
            present = thickness[-len(stack.fitted) :]
            waves[own] = response_at(stack, self.frequencies[own], present, distance=distance)
        return waves

    def slopes(self, thickness: np.ndarray) -> np.ndarray:
        """(fitted layer, frequency) in rad/m, at one thickness and under even light."""
        steps = _STEP * np.eye(len(thickness), 1 + len(thickness), 1)
        flat = replace(self, stack=replace(self.stack, beam_radius=None))
        waves = flat.waves(thickness[:, None] + steps)
        return np.angle(waves[:, 1:] / waves[:, :1]).T / _STEP

    def fit(self) -> Fit:
        return invert(
            self.stack, self.frequencies, self.phase, self.phase_std, distance=self.distance
        )

    def own_share(self) -> np.ndarray:
        """(y, x): the share of a fit's uncertainty that comes from each pixel's own noise."""
        with np.errstate(divide="ignore", invalid="ignore"):
            weight = np.fmax(1 / self.phase_std**2, 0)  # 0 where there is no phase
            common = np.tensordot(self.common.astype(weight.dtype) ** 2, weight**2, 1)
            return np.sqrt(np.fmax(1 - common / weight.sum(axis=0), 0))

    @property
    def rows(self) -> int:
        """Of results: one for each fitted layer and, if there are several, one for their total."""
        return len(self.stack.fitted) + (len(self.stack.fitted) > 1)

    @cached_property
    def typical_noise(self) -> np.ndarray:
        """(frequency): the median pixel's; infinite where there is none."""
        return np.nan_to_num([quantile(one, 0.5) for one in self.noise], nan=np.inf, posinf=np.inf)

    def share_of_lines(self, mask: np.ndarray) -> float:
        """What rows and columns leave of a typical pixel's variance in the mean of these pixels."""
        variance = shared_variance(mask, self.row_std, self.column_std)
        weight = np.maximum(self.typical_noise, LEAST_NOISE) ** -2.0
        return float(variance @ weight**2 / (weight.sum() + 1e-30))

    def changed(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        """With this done to each array whose last two axes are the image's."""
        return self.with_arrays({name: change(values) for name, values in self._maps.items()})

    @property
    def _maps(self) -> dict[str, np.ndarray]:
        return {name: values for name in _MAPS if (values := getattr(self, name)) is not None}

    def with_arrays(self, maps: dict[str, Any]) -> Self:
        return replace(self, **maps)

    def at(self, places: np.ndarray) -> Self:
        """The pixels with these flat indices, as an image of one row."""
        return self.changed(lambda v: v.reshape(*v.shape[:-2], 1, -1).take(places, axis=-1))

    def beside(self, other: Self) -> Self:
        """Two images of one row, as one."""
        return self.with_arrays(
            {k: np.concatenate([v, other._maps[k]], -1) for k, v in self._maps.items()}
        )

    def binned(self, size: int) -> Self:
        """A square keeps the flags that over half of its pixels have."""
        if size == 1:
            return self
        amplitude, phase, noise = bin_waves(self.amplitude, self.phase, self.noise, size)
        count = bin_sums(np.ones(self.flags.shape), size)
        flags = np.zeros(count.shape, np.uint16)
        for bit in range(int(np.bitwise_or.reduce(self.flags, axis=None)).bit_length()):
            flags[bin_sums(self.flags >> bit & 1, size) > count / 2] |= 1 << bit
        means = {
            name: bin_sums(values, size) / count
            for name in ("distance", "light")
            if (values := getattr(self, name)) is not None
        }
        return replace(
            self.with_arrays(means), amplitude=amplitude, phase=phase, noise=noise, flags=flags
        )


def used_frequencies(recipe: Recipe, frequencies: np.ndarray) -> np.ndarray:
    """True for each frequency that the recipe does not leave out of the fit."""
    used = np.ones(len(frequencies), bool)
    for left_out in recipe.tables.fit.exclude:
        offset = np.abs(frequencies / left_out - 1)
        if offset.min() > EXCLUDE_TOLERANCE:
            present = ", ".join(f"{frequency:g}" for frequency in frequencies)
            raise InputError(
                f"{recipe.origin}, fit, exclude: {left_out:g} Hz is not among the measured "
                f"frequencies, {present} Hz. Name one of those."
            )
        used[offset == offset.min()] = False
    if used.sum() < len(recipe.stack.fitted):
        raise InputError(
            f"{recipe.origin}: {len(recipe.stack.fitted)} fitted layers need at least as many "
            f"frequencies, and there are {used.sum()}. Add frequencies, or hold a layer by "
            "removing its bounds."
        )
    return used


def stack_for(recipe: Recipe, provenance: Provenance) -> Stack:
    """The recipe's stack, with the rig's beam and effects where it states none of its own."""
    stack, reference = recipe.stack, provenance.reference_recipe
    of_rig = stored_rig(provenance.rig).effects.sizes()
    added = {name: size for name, size in of_rig.items() if name not in stack.stated_effects}
    return replace(
        stack,
        beam_radius=stack.beam_radius or provenance.beam_radius or None,
        effects=stack.stated_effects | added,
        uncertainties=dict(stack.uncertainties) | {k: x.std for k, x in added.items() if x.std},
        reference_sample=reference_sample_in(recipe.text if reference is None else reference),
    )


def temperature_share(stack: Stack, temperature: float | None) -> float:
    """The relative uncertainty of a part that is warmer or colder than the calibration's."""
    outside = stack.calibrated.kelvin_outside(temperature) if stack.calibrated else 0.0
    return _SHARE_PER_KELVIN * outside if outside > _SAME_TEMPERATURE else 0.0


def pixel_size(recipe: Recipe, provenance: Provenance) -> float:
    size = recipe.tables.fit.pixel_size or provenance.pixel_size
    if not size:
        raise InputError(
            f"{recipe.origin}: an image under a beam needs the size of a pixel on the sample. "
            "Give pixel_size, as in \"50 um\", under the rig's [camera] or the recipe's [fit]."
        )
    return float(size)


def reference_sample(run: Run, beam_radius: float | None) -> Stack | None:
    """The known sample that the run's reference was taken on."""
    text = run.provenance.reference_recipe
    return None if text is None else replace(reference_sample_in(text), beam_radius=beam_radius)


def beam_distances(recipe: Recipe, run: Run, stack: Stack) -> np.ndarray | None:
    """Point data is on the axis, and needs none."""
    if stack.beam_radius is None or not run.is_image:
        return None
    bright = (
        run.amplitude[run.frequencies.argmax()] if run.illumination is None else run.illumination
    )
    try:
        centre = recipe.tables.fit.beam_centre or beam.find_centre(bright)
    except InputError as error:
        raise InputError(f"{recipe.origin}: {error}") from None
    return beam.distances(bright.shape, centre, pixel_size(recipe, run.provenance))


def under_recipe(recipe: Recipe, run: Run) -> tuple[Run, Observed]:
    """The run with its reference sample modelled under the recipe's beam, and what to fit."""
    if run.provenance.phase_reference == PhaseReference.RECORDING:
        # A recording comes with no recipe, so this one says what its known sample was.
        run = run.noting(reference_recipe=recipe.text, reference_beam_radius=0.0)
    stack = stack_for(recipe, run.provenance)
    distance = beam_distances(recipe, run, stack)
    too_far = None
    if distance is not None and stack.beam_radius is not None:
        too_far = distance > FARTHEST_RADII * stack.beam_radius
        distance = np.minimum(distance, FARTHEST_RADII * stack.beam_radius)
    run = _with_reference_model(run, stack.beam_radius, distance)
    used = used_frequencies(recipe, run.frequencies)
    kept = run if used.all() else Run(list(compress(run.rows, used)))
    observed = Observed(
        stack,
        replace(stack, calibrated=None, uncertainties=()),
        kept.frequencies,
        kept.amplitude,
        kept.phase if too_far is None else np.where(too_far, np.nan, kept.phase),
        kept.noise,
        kept.common_std,
        np.array([row.wave.row_std for row in kept.rows]),
        np.array([row.wave.column_std for row in kept.rows]),
        np.bitwise_or.reduce(kept.signal_flags, axis=0),
        distance,
        run.provenance.phase_reference not in (PhaseReference.START_TIME, PhaseReference.NONE),
        run.provenance.part_temperature,
        _drifting_lag(run.provenance),
        _light_on_part(stack, run, kept.frequencies.max()),
        run.illumination is not None,
    )
    return run, observed


def _light_on_part(stack: Stack, run: Run, frequency: float) -> np.ndarray | None:
    if not run.is_image or run.provenance.is_imported:
        return None
    if run.illumination is None:
        return np.ones(run.shape, np.float32)
    reference, highest = stack.reference, run.frequencies.max()
    top = reference.layers[0] if reference.layers else reference.substrate
    scale = top.effusivity / stack.layers[0].effusivity * math.sqrt(highest / frequency)
    return run.illumination * np.float32(scale / abs(response(reference, [highest])[0]))


def sampled(image: np.ndarray) -> np.ndarray:
    """A few thousand pixels of the last two axes, in one."""
    pixels = image.reshape(*image.shape[:-2], -1)
    stride = max(1, pixels.shape[-1] // _SAMPLES)
    return pixels[..., :: stride + (math.gcd(stride, image.shape[-1]) > 1)]  # meet every column


def quantile(image: np.ndarray, share: float) -> float:
    """Of the finite values among a sample of its pixels; NaN if there are none."""
    values = sampled(image)
    values = values[np.isfinite(values)]
    return float(np.quantile(values, share)) if values.size else math.nan


def _drifting_lag(provenance: Provenance) -> float:
    """A patch sees the same light as the part, and so cancels its drift."""
    source = stored_rig(provenance.rig).source
    return source.lag if source and not provenance.patch else 0.0


def _with_reference_model(run: Run, beam_radius: float | None, distance: np.ndarray | None) -> Run:
    """Sideways heat flow shifts the reference sample's phase as it does the part's."""
    if distance is None and run.provenance.reference_beam_radius is None:
        return run
    sample = reference_sample(run, beam_radius)
    if sample is None:
        return run
    distance = np.zeros(run.shape) if distance is None else distance
    known = beam.phase_by_distance(sample, run.frequencies, distance).astype(np.float32)
    phase = wrap(run.phase - run.cube(lambda row: row.reference_phase) + known)
    rows = [replace(row, reference_phase=own) for row, own in zip(run.rows, known, strict=True)]
    run = replace(run, rows=rows).with_waves(phase=phase)
    return run.noting(reference_beam_radius=beam_radius or 0.0)

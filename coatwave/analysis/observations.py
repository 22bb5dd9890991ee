"""A run's phases, ready to be fitted with a recipe's stack."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Self

import numpy as np

from _coatwave_errors import InputError
from coatwave.analysis import beam
from coatwave.config.recipe import Recipe, reference_sample_in
from coatwave.run import PhaseReference, Provenance, Run
from inversion import Calibrated, Fit, Stack, invert
from inversion.beam import substrate_diffusivity
from inversion.sheets import is_free
from processing.pooling import bin_sums, bin_waves, wrap

EXCLUDE_TOLERANCE = 2e-3  # a generator may round the frequency, and people round it too
_GUESS_STD = 0.3  # relative; solids' heat capacities differ that much
FARTHEST_RADII = 20  # from the beam's axis; beyond it pixels are left out


@dataclass(frozen=True)
class Observed:
    stack: Stack
    frequencies: np.ndarray
    amplitude: np.ndarray  # (frequency, y, x)
    phase: np.ndarray
    noise: np.ndarray  # the part of the uncertainty that averages out
    common: np.ndarray  # (frequency,): the part that does not
    flags: np.ndarray  # (y, x), known before the fit
    distance: np.ndarray | None = None  # (y, x), m from the axis of a beam

    @property
    def phase_std(self) -> np.ndarray:
        return np.hypot(self.noise, self.common.astype(self.noise.dtype)[:, None, None])

    def fit(self) -> Fit:
        return invert(
            self.stack, self.frequencies, self.phase, self.phase_std, distance=self.distance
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
        distance = None if self.distance is None else bin_sums(self.distance, size) / count
        return replace(
            self, amplitude=amplitude, phase=phase, noise=noise, flags=flags, distance=distance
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
    """The recipe's stack under the recipe's beam or, failing that, the rig's."""
    if recipe.stack.beam_radius is None and provenance.beam_radius:
        return replace(recipe.stack, beam_radius=provenance.beam_radius)
    return recipe.stack


def with_guessed_substrate(observed: Observed) -> tuple[Observed, str]:
    """Under a beam, an unstated diffusivity counts as a systematic uncertainty. With a remark."""
    stack = observed.stack
    known = stack.substrate.diffusivity is not None or stack.calibrated is not None
    if stack.beam_radius is None or known or is_free(stack):
        return observed, ""
    ranges = tuple(layer.bounds for layer in stack.fitted if layer.bounds)
    guess = Calibrated(("substrate.diffusivity",), ((_GUESS_STD**2,),), ranges)
    return replace(observed, stack=replace(stack, calibrated=guess)), (
        "Under a beam the substrate's diffusivity matters. It was guessed as "
        f"{substrate_diffusivity(stack.substrate) * 1e6:.2g} mm²/s ± {100 * _GUESS_STD:.0f} %, "
        "which is in the uncertainty. State it under [substrate]."
    )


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
    stack = stack_for(recipe, run.provenance)
    distance = beam_distances(recipe, run, stack)
    too_far = None
    if distance is not None and stack.beam_radius is not None:
        too_far = distance > FARTHEST_RADII * stack.beam_radius
        distance = np.minimum(distance, FARTHEST_RADII * stack.beam_radius)
    if run.provenance.phase_reference == PhaseReference.RECORDING:
        # A recording comes with no recipe, so this one says what its known sample was.
        run = run.noting(reference_recipe=recipe.text, reference_beam_radius=0.0)
    run = _with_reference_model(run, stack.beam_radius, distance)
    used = used_frequencies(recipe, run.frequencies)
    kept = run if used.all() else Run(list(compress(run.rows, used)))
    observed = Observed(
        stack,
        kept.frequencies,
        kept.amplitude,
        kept.phase if too_far is None else np.where(too_far, np.nan, kept.phase),
        kept.noise,
        kept.common_std,
        np.bitwise_or.reduce(kept.signal_flags, axis=0),
        distance,
    )
    return run, observed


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

"""Earlier runs of a part, taken when one of its lower coats was on top, as further phases."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from _coatwave_errors import InputError
from coatwave.analysis.observations import BY_FREQUENCY, Observed, quantile, stack_for, under_recipe
from coatwave.config.recipe import Recipe
from coatwave.run import Provenance, Run
from coatwave.run.results import COVERAGE
from inversion import Flag, Stack
from inversion.properties import nominal_of
from processing.pooling import Sums, wrap

# Aligned runs are still 0.7 pixels apart, at 1σ. That is the same for all pixels of a spot, so it
# takes three times as much independent noise to stand for it.
_MISPLACED = 2.0  # pixels
_SPOT = 5  # pixels a side, over which unevenness is told from noise
_SIGNIFICANT = 5.0  # standard deviations of a spot's noise, which none reaches by chance
_SAME_SIZE = 0.02  # by which the pixels of two cameras may differ


def check_earlier(recipe: Recipe, provenance: Provenance, earlier: Sequence[Run]) -> None:
    """Refuses runs that cannot be earlier stages of the part that this provenance describes."""
    names, seen = [layer.name for layer in recipe.stack.layers], set()
    for number, run in enumerate(earlier, 1):
        before = run.provenance
        which = "The earlier run" if len(earlier) == 1 else f"Earlier run {number}"
        if before.part_id != provenance.part_id:
            one, other = (
                f"part {x!r}" if x else "a part without an id"
                for x in (before.part_id, provenance.part_id)
            )
            raise InputError(
                f"{which} is of {one}, and this measurement is of {other}. Give the runs of the "
                "same part, and the same --part-id at each stage."
            )
        if before.simulated != provenance.simulated:
            raise InputError(f"{which} and this one must both be real, or both be dry runs.")
        if before.recipe is not None and not _is_same_finish(run.recipe.stack, recipe.stack):
            raise InputError(
                f"{which} was made with another recipe: its layers or its substrate differ from "
                f"those of {recipe.origin}. Use one recipe for all stages, with --up-to."
            )
        if before.up_to not in names[1:]:
            state = f"{before.up_to!r} on top" if before.up_to else "all its coats"
            raise InputError(
                f"{which} shows the part with {state}, and this one has {names[0]!r} on top. An "
                "earlier run must have fewer coats. Check --up-to of both."
            )
        if before.up_to in seen:
            raise InputError(f"Two earlier runs have {before.up_to!r} on top. Give one of them.")
        seen.add(before.up_to)


def _is_same_finish(one: Stack, other: Stack) -> bool:
    """As far as both go, from the substrate up. A new calibration makes no other finish."""
    pairs = zip(reversed(one.layers), reversed(other.layers), strict=False)
    return one.substrate.name == other.substrate.name and all(
        (a.name, a.thickness) == (b.name, b.thickness) for a, b in pairs
    )


def with_earlier(
    recipe: Recipe, run: Run, observed: Observed, earlier: Sequence[Run], masks: list[np.ndarray]
) -> tuple[Observed, str]:
    """With the earlier phases as further rows, at each place of the part. Also a note, or none."""
    check_earlier(recipe, run.provenance, earlier)
    names = [layer.name for layer in recipe.stack.layers]
    stages, unevenness, featureless = {0: observed}, {0: np.zeros(2)}, []
    for before in sorted(earlier, key=lambda one: names.index(str(one.provenance.up_to))):
        layer = str(before.provenance.up_to)
        top, own = names.index(layer), under_recipe(recipe.up_to(layer), before)[1]
        _require_alike(recipe, run, before)
        unevenness[top] = np.zeros(2)
        # A pixel that was flagged then has no phase, and does not spoil the later stages.
        own = replace(own, phase=np.where(own.flags == 0, own.phase, np.float32(np.nan)))
        if not run.is_image:
            own = _same_samples(own, run, before)
        elif (warp := _alignment(observed, own)) is not None:
            own = _aligned(own, warp)
        else:
            own, unevenness[top] = _region_means(own, masks)
            featureless.append(repr(layer))
        stages[top] = own

    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(stage, name) for stage in stages.values()])

    counts = [len(stage.frequencies) for stage in stages.values()]
    joint = replace(
        observed.with_arrays({name: joined(name) for name in BY_FREQUENCY}),
        top=np.repeat(list(stages), counts),
        source_lag=np.repeat([stage.source_lag for stage in stages.values()], counts),
        unevenness=_by_layer(observed.stack, unevenness) if featureless else None,
    )
    note = (
        "The images show too few features to be aligned, so the runs up to "
        f"{', '.join(featureless)} count by the means of their regions. Their unevenness is in the "
        "uncertainty. To get a map of each layer, keep an edge or a hole of the part in view."
    )
    return joint, note * bool(featureless)


def _require_alike(recipe: Recipe, run: Run, before: Run) -> None:
    which = f"The run up to {before.provenance.up_to!r}"
    if before.is_image != run.is_image:
        raise InputError(f"{which} and this one must both be images, or both be phase tables.")
    if (before.signal_flags & Flag.NO_REFERENCE.value).any():
        raise InputError(f"{which} is flagged no_reference. Measure it with a reference.")
    if not run.is_image:
        return
    sizes = [one.provenance.pixel_size or 0.0 for one in (run, before)]
    if before.shape != run.shape or (min(sizes) and max(sizes) > (1 + _SAME_SIZE) * min(sizes)):
        raise InputError(
            f"{which} has another number or size of pixels than this one. All stages must see the "
            "part alike."
        )
    if stack_for(recipe, run.provenance).beam_radius is not None:
        raise InputError("Earlier images can be used only under wide light, and not under a beam.")


def _same_samples(observed: Observed, run: Run, before: Run) -> Observed:
    """Of a phase table, by their names. Two tables of one sample each go together anyway."""
    now, then = list(run.samples or ()), list(before.samples or ())
    if len(now) == len(then) == 1:
        return observed
    if missing := [name for name in now if name not in then]:
        raise InputError(
            f"The table up to {before.provenance.up_to!r} has no sample {missing[0]!r}."
        )
    return observed.at(np.array([then.index(name) for name in now]))


def _alignment(observed: Observed, other: Observed) -> np.ndarray | None:
    """The lowest frequency sees through all coats. The timing patch has no phase, and drops out."""
    from processing.alignment import alignment  # OpenCV is slow to import

    if observed.light is None or other.light is None:
        return None
    with np.errstate(divide="ignore", invalid="ignore"):
        images = [
            (one.amplitude + 0 * one.phase)[one.frequencies.argmin()] / one.light
            for one in (observed, other)
        ]
    return alignment(*images)


def _aligned(observed: Observed, warp: np.ndarray) -> Observed:
    """Where the phase changes from pixel to pixel, a slight misalignment makes it less certain."""
    from processing.alignment import aligned

    smooth = np.array(
        [
            Sums.of(*row).around_each(3).mean
            for row in zip(observed.phase, observed.noise, strict=True)
        ]
    )
    change = np.fmax(sum(wrap(slope) ** 2 for slope in np.gradient(smooth, axis=(1, 2))), 0)
    noise = np.sqrt(observed.noise**2 + _MISPLACED**2 * change)
    cubes = {"amplitude": observed.amplitude, "phase": observed.phase, "noise": noise}
    return observed.with_arrays(
        {name: np.array([aligned(image, warp) for image in cube]) for name, cube in cubes.items()}
    )


def _region_means(observed: Observed, masks: list[np.ndarray]) -> tuple[Observed, np.ndarray]:
    """Each region with its mean phases. Also the stage's unevenness in m, typically and at worst.

    Half of the worst counts as 1σ, so that a flaw which cannot be placed still lets no spot pass.
    """
    nominal = nominal_of(observed.stack)
    slope = nominal @ observed.slopes(nominal) / nominal.sum()
    weight = slope / observed.typical_noise**2
    gain = (weight / (weight @ slope + 1e-30)).astype(np.float32)
    phase, away = (
        np.full_like(observed.phase, np.nan),
        np.full(observed.flags.shape, np.nan, np.float32),
    )
    for mask in masks:
        pixels = observed.at(np.flatnonzero(mask))
        mean = Sums.of_waves(pixels.amplitude, pixels.phase, pixels.noise).total().wave[1]
        phase[:, mask], away[mask] = mean, gain @ wrap(pixels.phase[:, 0] - mean)
    noise = np.sqrt(np.tensordot(gain**2, observed.noise**2, 1))
    spots = Sums.of(away, noise).around_each(_SPOT)
    typical = (
        np.sqrt(max(np.nanmean(spots.mean**2 - spots.std**2), 0))
        if np.isfinite(away).any()
        else 0.0
    )
    worst = np.fmax.reduce(np.abs(spots.mean) - _SIGNIFICANT * spots.std, axis=None, initial=0.0)
    typical_noise = np.array([quantile(one, 0.5) for one in observed.noise], np.float32)
    even = observed.with_arrays(
        {
            "phase": phase,
            "noise": np.broadcast_to(typical_noise[:, None, None], phase.shape),
            "amplitude": np.ones_like(phase),
        }
    )
    return even, np.array([typical, max(typical, worst / COVERAGE)])


def _by_layer(stack: Stack, unevenness: dict[int, np.ndarray]) -> np.ndarray:
    """(typical and worst, fitted layer) in m. A layer is the difference between two stages."""
    tops = sorted(unevenness)
    found = []
    for index in (stack.layers.index(layer) for layer in stack.fitted):
        above = max(top for top in tops if top <= index)
        below = min((top for top in tops if top > index), default=0)
        found.append(np.hypot(unevenness[above], unevenness[below]))
    return np.transpose(found)

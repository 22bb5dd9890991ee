"""Each sample's phases, from its run file, phase table or phase images."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from _coatwave_errors import InputError
from coatwave.analysis.lighting import fit_image
from coatwave.analysis.observations import (
    EXCLUDE_TOLERANCE,
    Observed,
    reference_sample,
    stack_for,
    under_recipe,
    used_frequencies,
)
from coatwave.analysis.regions import RegionPhase, region_masks, region_phase
from coatwave.analysis.unstated_noise import estimate_noise
from coatwave.calibration import pooling
from coatwave.calibration.sample_table import Entry
from coatwave.config.recipe import Recipe
from coatwave.run import Run
from coatwave.tables.cells import name_key
from coatwave.tables.phases import (
    Convention,
    load_phase_images,
    load_phases,
)
from inversion import Flag, Stack
from inversion.calibration.inputs import relative_spread
from inversion.calibration.samples import Sample, reference_shift

Runs = Mapping[Path, Run]

# What differs between samples although no term does: the lock-in's own error and, within one
# run, a share of the noise of whole frames, which turns a weak wave more than a strong one.
_LOCK_IN_ERROR, _SHARE_OF_COMMON = math.radians(0.01), 0.4
_EVEN = 0.03  # relative spread of a sample's thickness, about that of a gauge's readings


@dataclass(frozen=True)
class Specimen:
    entry: Entry
    sample: Sample  # what is fitted
    mean: RegionPhase  # what a later measurement would read
    sound: float  # share of the region's pixels
    uneven: bool
    observed: Observed  # its whole run

    def phase_under(self, stack: Stack) -> np.ndarray:
        """The mean phase, with the reference sample modelled under this stack's beam."""
        sample, distance = self.sample, np.array([self.mean.distance])
        shift = reference_shift(sample.reference, stack.beam_radius, sample.frequencies, distance)
        return self.mean.phase + shift[:, 0]


@contextmanager
def _about(entry: Entry) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{entry.place}, sample {entry.name!r}: {error}") from None


def load_runs(entries: Sequence[Entry], convention: Convention) -> Runs:
    found: dict[Path, Run] = {}
    for entry in entries:
        if entry.file not in found:
            with _about(entry):
                found[entry.file] = _load(entry.file, convention)
    if convention != Convention() and not any(r.provenance.is_imported for r in found.values()):
        raise InputError(
            "The samples are run files, which have their convention and uncertainty in them. "
            f"Drop {convention.options or '--phase-std'}."
        )
    unstated = [path for path, run in found.items() if not has_noise(run)]
    if 0 < len(unstated) < len(found):
        raise InputError(
            f"{unstated[0]} states no uncertainty of its phases, but other files do. Give it with "
            "--phase-std, as in --phase-std 0.2deg."
        )
    return found


def has_noise(run: Run) -> bool:
    """An image's noise shows in its pixels, even if it is not stated."""
    return run.provenance.noise_is_known or run.is_image


def _load(path: Path, convention: Convention) -> Run:
    if "*" in path.name and (images := sorted(path.parent.glob(path.name))):
        return load_phase_images(images, convention)
    run = load_phases(path, convention)
    if (run.signal_flags & Flag.NO_REFERENCE.value).any():
        raise InputError(
            f"{path} is flagged no_reference: the rig's own phase is still in it. Measure the "
            "sample again with a reference from `coatwave reference`."
        )
    return run


def starting_stack(recipe: Recipe, runs: Runs) -> Stack:
    """The recipe's stack, under the rig's beam if it has none of its own."""
    stacks = {stack_for(recipe, run.provenance): path for path, run in runs.items()}
    if len(stacks) > 1:
        first, second, *_ = stacks.values()
        raise InputError(
            f"{first} and {second} were measured under different beams, or with different "
            "[effects] or reference samples. A calibration holds for one rig: measure all samples "
            "alike."
        )
    return next(iter(stacks))


def specimens_of(
    recipe: Recipe, entries: Sequence[Entry], runs: Runs, *, refined: bool = False
) -> list[Specimen]:
    """`refined` also corrects for edges of the light, for which the recipe's stack must fit."""
    found: dict[str, Specimen] = {}
    used_frequencies(recipe, np.unique(np.concatenate([r.frequencies for r in runs.values()])))
    for path, stored in runs.items():
        own = [entry for entry in entries if entry.file == path]
        with _about(own[0]):
            run, observed = _observed(_excluding_present(recipe, stored), stored)
        masks = _masks(recipe, run, observed, own)
        if refined and run.is_image and observed.distance is None:
            size = recipe.tables.fit.pixel_size or run.provenance.pixel_size
            observed = fit_image(observed, masks, 1, run.illumination, size).observed
        for entry, mask in zip(own, masks, strict=True):
            with _about(entry):
                found[entry.name] = _specimen(entry, run, observed, mask, len(own) > 1)
    return [found[entry.name] for entry in entries]


def _excluding_present(recipe: Recipe, run: Run) -> Recipe:
    """Samples may have different frequencies, so one may lack what the recipe leaves out."""
    fit, hertz = recipe.tables.fit, run.frequencies
    present = tuple(f for f in fit.exclude if np.abs(hertz / f - 1).min() <= EXCLUDE_TOLERANCE)
    return _changed(recipe, fit=fit.model_copy(update={"exclude": present}))


def _changed(recipe: Recipe, **tables: object) -> Recipe:
    return replace(recipe, tables=recipe.tables.model_copy(update=tables))


def _observed(recipe: Recipe, stored: Run) -> tuple[Run, Observed]:
    run, observed = under_recipe(recipe, stored)
    if has_noise(run) and not run.provenance.noise_is_known:
        return under_recipe(recipe, run.with_waves(noise=estimate_noise(run, observed).noise))
    return run, observed


def _masks(
    recipe: Recipe, run: Run, observed: Observed, entries: Sequence[Entry]
) -> list[np.ndarray]:
    masks, taken = [], dict[bytes, str]()
    for entry in entries:
        with _about(entry):
            masks.append(_mask(recipe, run, observed, entry))
            if (other := taken.setdefault(masks[-1].tobytes(), entry.name)) != entry.name:
                raise InputError(
                    f"it has the same phases as sample {other!r}. Give each its own file, or name "
                    "its region in a column 'region'."
                )
    return masks


def _mask(recipe: Recipe, run: Run, observed: Observed, entry: Entry) -> np.ndarray:
    if not run.is_image:
        masks = region_masks(recipe, run, observed)
        return masks[_chosen(entry, list(masks), f"{entry.file} has the samples")]
    regions = {region.name: region for region in recipe.tables.region}
    if entry.region and entry.region not in regions and run.provenance.recipe:
        regions |= {region.name: region for region in run.recipe.tables.region}
    if entry.region and not regions:
        raise InputError(
            f"{recipe.origin} has no region {entry.region!r}. Add a [[region]] of that name."
        )
    named = entry.region or len(regions) == 1 or name_key(entry.name) in map(name_key, regions)
    chosen = [regions[_chosen(entry, list(regions), "there are the regions")]] if named else []
    (mask,) = region_masks(_changed(recipe, region=tuple(chosen)), run, observed).values()
    return mask


def _chosen(entry: Entry, names: list[str], there_are: str) -> str:
    """What the row's region names, or else its name; or the only one."""
    wanted = entry.region or entry.name
    alike = [name for name in names if name_key(name) == name_key(wanted)]
    if wanted in names:
        return wanted
    if len(alike) == 1 or (len(names) == 1 and not entry.region):
        return (alike or names)[0]
    shown = ", ".join(map(repr, names[:12])) + ", …" * (len(names) > 12)
    raise InputError(f"{there_are} {shown}, but no {wanted!r}. Name one in the column 'region'.")


def _specimen(
    entry: Entry, run: Run, observed: Observed, region: np.ndarray, shares_run: bool
) -> Specimen:
    mask = region & (observed.flags == 0) & np.isfinite(observed.phase).any(axis=0)
    if not mask.any():
        raise InputError(
            f"{entry.file} has no sound phase for it. Choose another region, or measure again."
        )
    mean = region_phase(observed, mask, entry.thickness)
    uneven = not mean.even
    if uneven and observed.distance is None:
        mean, spread = pooling.of_uneven_coat(observed, mask, mean)
        uneven = spread > _EVEN
    on_axis = observed.distance is None
    rings = [mean] if on_axis else pooling.rings(observed, mask, entry.thickness)
    least = run.is_image * np.hypot(_LOCK_IN_ERROR, shares_run * _SHARE_OF_COMMON * observed.common)
    sample = Sample(
        repr(entry.name),
        observed.frequencies,
        np.column_stack([one.phase for one in rings]),
        np.column_stack([np.hypot(one.noise, least) for one in rings]),
        entry.thickness,
        relative_spread(entry.thickness_std, entry.thickness),
        np.array([one.distance for one in rings]),
        observed.common.astype(float),
        str(entry.file),
        run.provenance.reference_id,
        None if on_axis else reference_sample(run, observed.stack.beam_radius),
    )
    return Specimen(entry, sample, mean, float(mask.sum() / region.sum()), uneven, observed)


def warnings_on(specimens: Sequence[Specimen]) -> list[str]:
    warnings = []
    if flagged := ", ".join(s.sample.name for s in specimens if s.sound < 0.5):
        warnings.append(f"Most pixels are flagged, and are left out, in {flagged}.")
    if uneven := ", ".join(s.sample.name for s in specimens if s.uneven):
        warnings.append(
            f"Not even: {uneven}. The known thickness is taken as the mean over the region. If it "
            "is that of one spot, choose a smaller region around that; or give beam_radius if the "
            "light is a narrow beam."
        )
    return warnings

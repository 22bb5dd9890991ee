"""Each sample's phases, from its run file, phase table or phase images."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from _coatwave_errors import InputError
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
from inversion.calibration.fit import Sample, reference_shift
from inversion.calibration.inputs import relative_spread

Runs = Mapping[Path, Run]

_RINGS = 4  # around a beam's axis, in each region
_PIXELS_PER_RING = 8  # at the least


@dataclass(frozen=True)
class Specimen:
    entry: Entry
    sample: Sample  # what is fitted
    mean: RegionPhase  # what a later measurement would read
    sound: float  # share of the region's pixels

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
            f"{first} and {second} were measured under different beams. A calibration holds for "
            "one beam: measure all samples alike."
        )
    return next(iter(stacks))


def specimens_of(recipe: Recipe, entries: Sequence[Entry], runs: Runs) -> list[Specimen]:
    """Under a beam, rings of pixels are averaged with the help of the recipe's stack."""
    found: dict[str, Specimen] = {}
    used_frequencies(recipe, np.unique(np.concatenate([r.frequencies for r in runs.values()])))
    for path, stored in runs.items():
        own = [entry for entry in entries if entry.file == path]
        with _about(own[0]):
            run, observed = _observed(_excluding_present(recipe, stored), stored)
        taken: dict[bytes, str] = {}
        for entry in own:
            with _about(entry):
                mask = _mask(recipe, run, observed, entry)
                if (other := taken.setdefault(mask.tobytes(), entry.name)) != entry.name:
                    raise InputError(
                        f"it has the same phases as sample {other!r}. Give each its own file or "
                        "region."
                    )
                found[entry.name] = _specimen(entry, run, observed, mask)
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
    chosen = [regions[_chosen(entry, list(regions), "there are the regions")]] if regions else []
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


def _specimen(entry: Entry, run: Run, observed: Observed, region: np.ndarray) -> Specimen:
    mask = region & (observed.flags == 0) & np.isfinite(observed.phase).any(axis=0)
    if not mask.any():
        raise InputError(
            f"{entry.file} has no sound phase for it. Choose another region, or measure again."
        )
    mean = region_phase(observed, mask, entry.thickness)
    rings = [mean]
    if observed.distance is not None:
        count = min(_RINGS, max(1, int(mask.sum()) // _PIXELS_PER_RING))
        edges = np.quantile(observed.distance[mask], np.linspace(0, 1, count + 1)[1:-1])
        ring = np.digitize(observed.distance, edges)
        rings = [
            region_phase(observed, mask & (ring == index), entry.thickness)
            for index in np.unique(ring[mask])
        ]
    on_axis = observed.distance is None
    sample = Sample(
        repr(entry.name),
        observed.frequencies,
        np.column_stack([one.phase for one in rings]),
        np.column_stack([one.noise for one in rings]),
        entry.thickness,
        relative_spread(entry.thickness_std, entry.thickness),
        np.array([one.distance for one in rings]),
        observed.common.astype(float),
        str(entry.file),
        None if on_axis else reference_sample(run, observed.stack.beam_radius),
    )
    return Specimen(entry, sample, mean, float(mask.sum() / region.sum()))


def warnings_on(specimens: Sequence[Specimen]) -> list[str]:
    warnings = []
    if flagged := ", ".join(s.sample.name for s in specimens if s.sound < 0.5):
        warnings.append(f"Most pixels are flagged, and are left out, in {flagged}.")
    if uneven := ", ".join(s.sample.name for s in specimens if not s.mean.even):
        warnings.append(
            f"Not even: {uneven}. The pixels differ by more than noise, so their mean phase may "
            "belong to no one thickness. Choose a smaller region around the spot whose thickness "
            "is known, or give beam_radius if the light is a narrow beam."
        )
    return warnings

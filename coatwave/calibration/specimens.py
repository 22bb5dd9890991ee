"""Each sample's phases, from its run file, phase table or phase images."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from _coatwave_errors import InputError
from coatwave.analysis.maps import fit
from coatwave.analysis.observations import (
    EXCLUDE_TOLERANCE,
    Observed,
    reference_sample,
    stack_for,
    under_recipe,
    used_frequencies,
)
from coatwave.analysis.points import UNEVEN_SHARE
from coatwave.analysis.regions import region_masks
from coatwave.analysis.stored import refit
from coatwave.analysis.unstated_noise import estimate_noise
from coatwave.calibration.panels import Entry
from coatwave.calibration.pooling import mean_phases
from coatwave.config.recipe import Recipe
from coatwave.config.regions import RegionTable
from coatwave.run import Reading, Run, netcdf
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

_EVEN = 0.03  # relative spread of a sample's thickness, about that of a gauge's readings


@dataclass(frozen=True)
class Specimen:
    entry: Entry
    sample: Sample  # what is fitted
    run: Run  # as it was read; of a phase table, only this sample
    region: tuple[RegionTable, ...]  # the one that it fills in that run, or none for all of it
    referenced: bool
    sound: float  # share of the region's pixels
    uneven: bool

    def shown(self, stack: Stack) -> tuple[np.ndarray, float]:
        """The first ring's phases, with the reference under this stack's beam; and its distance."""
        sample = self.sample
        really = sample.reference and replace(sample.reference, beam_radius=stack.beam_radius)
        return (sample.phase + reference_shift(sample, really))[:, 0], float(sample.distance[0])

    def measured(self, recipe: Recipe, earlier: Sequence["Specimen"] = ()) -> tuple[Reading, ...]:
        """Its readings, as `coatwave invert` gives them with these earlier stages of its panel."""
        recipe = _changed(_excluding_present(recipe, self.run), region=self.region, tolerance=())
        # A stage that fills another region of its image cannot be laid over this one.
        runs = [one._as_stored(recipe) for one in earlier if one.region == self.region]
        return refit(recipe, self._as_stored(recipe), runs).analysed.readings

    def _as_stored(self, recipe: Recipe) -> Run:
        """The table has the last word on which part and which stage a run shows."""
        run = self.run.noting(recipe=recipe.text, up_to=self.entry.top, part_id=None)
        return run if run.is_image else replace(run, samples=(self.entry.panel,))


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


def stage_of(path: Path) -> str | None:
    """The layer that was on top in a run file. Other files do not say."""
    if not netcdf.is_netcdf(path):
        return None
    try:
        return netcdf.load(path).provenance.up_to
    except (InputError, OSError):  # `load_runs` will say so, with the line of the table
        return None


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
        of_file = [entry for entry in entries if entry.file == path]
        taken: dict[bytes, str] = {}
        for top in dict.fromkeys(entry.top for entry in of_file):
            own = [entry for entry in of_file if entry.top == top]
            with _about(own[0]):
                stage = _excluding_present(recipe, stored).up_to(top)
                run, observed = _observed(stage, stored)
            regions = _regions(stage, run, own)
            masks = [_mask(stage, run, observed, region) for region in regions]
            _refuse_shared_phases(own, masks, taken)
            if refined and run.is_image and observed.distance is None:
                observed = fit(stage, run, observed, masks).observed
            for entry, region, mask in zip(own, regions, masks, strict=True):
                with _about(entry):
                    sample, sound, uneven = _pooled(entry, run, observed, mask, len(of_file) > 1)
                alone = stored if run.is_image else stored.only_sample(str(region))
                chosen = (region,) if isinstance(region, RegionTable) else ()
                found[entry.name] = Specimen(
                    entry, sample, alone, chosen, observed.referenced, sound, uneven
                )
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


def _regions(recipe: Recipe, run: Run, entries: Sequence[Entry]) -> list[RegionTable | str | None]:
    """Each entry's region of an image, or None for all of it; or its sample of a phase table."""
    found: list[RegionTable | str | None] = []
    for entry in entries:
        with _about(entry):
            if run.samples is not None:
                found.append(_chosen(entry, list(run.samples), f"{entry.file} has the samples"))
                continue
            regions = {region.name: region for region in recipe.tables.region}
            if entry.region and entry.region not in regions and run.provenance.recipe:
                regions |= {region.name: region for region in run.recipe.tables.region}
            if entry.region and not regions:
                raise InputError(
                    f"{recipe.origin} has no region {entry.region!r}. "
                    "Add a [[region]] of that name."
                )
            named = (
                entry.region or len(regions) == 1 or name_key(entry.panel) in map(name_key, regions)
            )
            found.append(
                regions[_chosen(entry, list(regions), "there are the regions")] if named else None
            )
    return found


def _mask(
    recipe: Recipe, run: Run, observed: Observed, region: RegionTable | str | None
) -> np.ndarray:
    if isinstance(region, str):
        return region_masks(recipe, run, observed)[region]
    (mask,) = region_masks(
        _changed(recipe, region=(region,) if region else ()), run, observed
    ).values()
    return mask


def _refuse_shared_phases(
    entries: Sequence[Entry], masks: Sequence[np.ndarray], taken: dict[bytes, str]
) -> None:
    """`taken` gathers the names of a file's samples, by their masks."""
    for entry, mask in zip(entries, masks, strict=True):
        if (other := taken.setdefault(mask.tobytes(), entry.name)) != entry.name:
            with _about(entry):
                raise InputError(
                    f"it has the same phases as sample {other!r}. Give each its own file, or name "
                    "its region in a column 'region'."
                )


def _chosen(entry: Entry, names: list[str], there_are: str) -> str:
    """What the row's region names, or else its name; or the only one."""
    wanted = entry.region or entry.panel
    alike = [name for name in names if name_key(name) == name_key(wanted)]
    if wanted in names:
        return wanted
    if len(alike) == 1 or (len(names) == 1 and not entry.region):
        return (alike or names)[0]
    shown = ", ".join(map(repr, names[:12])) + ", …" * (len(names) > 12)
    raise InputError(f"{there_are} {shown}, but no {wanted!r}. Name one in the column 'region'.")


def _pooled(
    entry: Entry, run: Run, observed: Observed, region: np.ndarray, shares_run: bool
) -> tuple[Sample, float, bool]:
    """As a measurement pools its pixels. Also the share that is sound, and whether it is uneven."""
    mask = region & (observed.flags == 0) & np.isfinite(observed.phase).any(axis=0)
    if not mask.any():
        raise InputError(
            f"{entry.file} has no valid phase for it. Choose another region, or measure again."
        )
    phase, noise, distance, spread = mean_phases(observed, mask)
    sample = Sample(
        repr(entry.name),
        observed.frequencies,
        phase.T,
        np.hypot(noise, run.is_image * shares_run * UNEVEN_SHARE * observed.common).T,
        entry.thickness,
        relative_spread(entry.thickness_std, entry.thickness),
        distance,
        observed.common.astype(float),
        str(entry.file),
        run.provenance.reference_id,
        None if observed.distance is None else reference_sample(run, observed.stack.beam_radius),
        panel=repr(entry.panel),
        total=entry.total,
        total_spread=entry.total_std / entry.total,
        top_layer=entry.top,
    )
    return sample, float(mask.sum() / region.sum()), spread > _EVEN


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

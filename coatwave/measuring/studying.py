"""A gauge study: the same part, measured again and again on one connection."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace

import numpy as np

from _coatwave_errors import InputError
from coatwave.analysis.gauge_study import Study
from coatwave.analysis.maps import analyse
from coatwave.analysis.regions import limits
from coatwave.config.recipe import Recipe
from coatwave.config.regions import TOTAL, WHOLE_IMAGE
from coatwave.config.rig import Rig
from coatwave.measuring import dry_runs, referencing
from coatwave.measuring.referencing import AnyReference, Correction
from coatwave.measuring.session import Progress, connected, with_progress
from coatwave.measuring.sweeping import Options, each_warning_once
from coatwave.run import now
from coatwave.run.provenance import LABELS


@dataclass(frozen=True)
class Request:
    known: float  # m
    known_std: float  # m
    repeats: int
    region: str | None = None
    layer: str | None = None
    width: float | None = None  # m, in place of the recipe's tolerance
    reference: AnyReference | None = None
    # Called with each repeat's number, from 1, and returns once the part has been put back.
    put_back: Callable[[int], None] | None = None
    progress: Progress | None = None
    part_id: str | None = None
    batch: str | None = None
    operator: str | None = None


def study(recipe: Recipe, rig: Rig | None, request: Request) -> Generator[Study, None, None]:
    """The study after each repeat. Without a rig, the bench's part has the known thickness."""
    region, layer = _subject(recipe, request)
    lower, upper = limits(recipe, region, layer)
    checked = Options(part_id=request.part_id, batch=request.batch, operator=request.operator)
    labels = {name: getattr(checked, name) for name in LABELS}
    with each_warning_once():
        reference, place = request.reference, None
        if rig is None:
            rig, reference, place = _on_the_bench(recipe, layer, request)
        correction = Correction(reference)
        with connected(recipe, rig, correction.stored) as session:
            provenance = replace(
                correction.admit(session), started=now(), up_to=recipe.top, **labels
            )
            so_far = Study(
                region,
                layer,
                request.known,
                request.known_std,
                request.width or upper - lower,
                request.repeats,
                put_back=bool(request.put_back or place),
                provenance=provenance,
            )
            for number in range(1, request.repeats + 1):
                if request.put_back:
                    request.put_back(number)
                if place:
                    place()
                task = f"Repeat {number} of {request.repeats}, burst"
                rows = [
                    correction.corrected(measured, rig.tables.timing.repeatability)
                    for step, advance in with_progress(session.steps, task, request.progress)
                    for measured in session.measure(step, advance)
                ]
                found = analyse(recipe, correction.run(rows, provenance)).analysed.readings
                (reading,) = (one for one in found if (one.region, one.layer) == (region, layer))
                so_far = replace(
                    so_far,
                    readings=(*so_far.readings, reading),
                    provenance=replace(provenance, finished=now()),
                )
                yield so_far


def _subject(recipe: Recipe, request: Request) -> tuple[str, str]:
    """By default the first region, and the sum of the fitted layers."""
    regions = [region.name for region in recipe.tables.region] or [WHOLE_IMAGE]
    layers = [layer.name for layer in recipe.stack.fitted]
    if len(layers) > 1:
        layers.append(TOTAL)
    region = request.region or regions[0]
    layer = layers[-1] if request.layer in (None, TOTAL) else str(request.layer)
    for option, name, names in (("--region", region, regions), ("--layer", layer, layers)):
        if name not in names:
            choices = ", ".join(map(repr, names))
            raise InputError(f"{option}: {recipe.origin} gives no {name!r}. Choose from {choices}.")
    bounds = [
        one.bounds for one in recipe.stack.fitted if one.bounds and layer in (one.name, TOTAL)
    ]
    least, most = map(math.fsum, zip(*bounds, strict=True))
    if not least < request.known < most:
        raise InputError(
            f"--known: {request.known * 1e6:g} µm is not within the bounds of {layer!r}, "
            f"{least * 1e6:g} to {most * 1e6:g} µm. Check its unit, or widen the bounds in "
            f"{recipe.origin}."
        )
    return region, layer


def _on_the_bench(
    recipe: Recipe, layer: str, request: Request
) -> tuple[Rig, AnyReference, Callable[[], object]]:
    """The rig, its reference, and what puts the known part in place."""
    stage, reference = dry_runs.rehearsal(recipe), request.reference
    if reference is None:
        stage.place_reference()
        reference = referencing.reference(recipe, stage.rig, progress=request.progress)
    else:
        stage.bench.change_noise()  # the file's noise would else come again, and cancel
    thickness = np.array([one.thickness for one in stage.truth.fitted])
    studied = np.array([layer in (one.name, TOTAL) for one in stage.truth.fitted])
    thickness[studied] *= request.known / thickness[studied].sum()
    part = thickness[:, None, None] * np.ones(stage.bench.shape)
    return stage.rig, reference, lambda: stage.place_part(part)

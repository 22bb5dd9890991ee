"""The recipe: what is measured. It moves between rigs."""

from dataclasses import dataclass, replace
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from _coatwave_errors import InputError
from coatwave.config.calibration import CalibrationTable
from coatwave.config.dry_run import DryRunTable
from coatwave.config.monitor import MonitorTable
from coatwave.config.motion import MotionTable, with_sweep_for_motion
from coatwave.config.quantities import Frequency, Length
from coatwave.config.regions import TOTAL, RegionTable, ToleranceTable
from coatwave.config.stack import CoatTables, LayerTables, SubstrateTable, buried_effects
from coatwave.config.sweep import SweepTable
from coatwave.config.terms import EffectsTable, Stated, stated
from coatwave.config.toml import Count, Table, Version, parse, read_text
from inversion import Stack, stages
from inversion.fit import MOST_FITTED_LAYERS
from inversion.properties import with_properties

MOST_REGIONS = 200


class ReferenceTable(Table):
    """The known sample of `coatwave reference`. Without layers it is thick and homogeneous."""

    layer: LayerTables = ()
    # Black plastic. Under wide, even light a thick sample has phase 0 whatever it is made of.
    substrate: SubstrateTable = SubstrateTable.model_validate(
        {"name": "black plastic", "material": "pmma"}
    )
    repeats: Annotated[Count, Field(le=100)] = 1

    def stack(self, beam_radius: float | None) -> Stack:
        layers = [table.build() for table in self.layer]
        return Stack(layers, self.substrate.build(), beam_radius=beam_radius)


class FitTable(Table):
    binning: Annotated[Count, Field(le=256)] = 1
    exclude: tuple[Frequency, ...] = ()
    pixel_size: Length | None = None  # in place of the run's own
    beam_centre: tuple[float, float] | None = None  # x, y in pixels; else found from the amplitude


class RecipeFile(Table):
    format_version: Version = 1
    beam_radius: Annotated[Stated, stated("beam_radius")] | None = None
    layer: CoatTables
    substrate: SubstrateTable
    effects: EffectsTable = EffectsTable()
    sweep: SweepTable | None = None  # a recipe for phase tables needs none
    motion: MotionTable | None = None
    reference: ReferenceTable = ReferenceTable()
    fit: FitTable = FitTable()
    region: Annotated[tuple[RegionTable, ...], Field(max_length=MOST_REGIONS)] = ()
    tolerance: tuple[ToleranceTable, ...] = ()
    calibration: CalibrationTable | None = None
    monitor: MonitorTable = MonitorTable()
    dry_run: DryRunTable = DryRunTable()

    def stack(self) -> Stack:
        effects = self.effects.sizes() | buried_effects(self.layer)
        uncertainties = {name: size.std for name, size in effects.items()}
        uncertainties["beam_radius"] = self.beam_radius.std if self.beam_radius else 0.0
        uncertainties |= self.substrate.uncertainties("substrate")
        for table in self.layer:
            uncertainties |= table.uncertainties(table.name)
        return Stack(
            [table.build() for table in self.layer],
            self.substrate.build(),
            beam_radius=self.beam_radius,
            calibrated=self.calibration.build() if self.calibration else None,
            effects=effects,
            uncertainties={name: std for name, std in uncertainties.items() if std},
        )

    _sweep_for_motion = model_validator(mode="before")(with_sweep_for_motion)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        stack = self.stack()
        if not stack.fitted:
            raise InputError(
                'no layer is fitted. Give one bounds, as in bounds = ["10 um", "200 um"]'
            )
        if len(stack.fitted) > MOST_FITTED_LAYERS:
            raise InputError(
                f"{len(stack.fitted)} layers have bounds, and a fit takes {MOST_FITTED_LAYERS}. "
                "Hold the others by removing their bounds"
            )
        listed = (self.sweep.frequencies if self.sweep else None) or ()
        if self.motion and self.motion.speed != 0 and (len(listed) > 1 or self.beam_radius):
            raise InputError(
                "a part that travels passes only once, through wide light. With [motion], give "
                'one frequency or "auto", and no beam_radius'
            )
        regions = [region.name for region in self.region]
        for name in regions:
            if regions.count(name) > 1:
                raise InputError(f"two regions are named {name!r}. Give each its own name")
        self._check_tolerances([layer.name for layer in stack.fitted], regions)
        try:
            with_properties(stack, self.dry_run.truth)
        except InputError as error:
            raise InputError(f"[dry_run.truth]: {error}") from None
        self.reference.stack(None)
        return self

    def _check_tolerances(self, layers: list[str], regions: list[str]) -> None:
        choices = [*layers, TOTAL] if len(layers) > 1 else [*layers, TOTAL, None]
        seen = set()
        for number, tolerance in enumerate(self.tolerance, 1):
            if tolerance.layer not in choices:
                names = ", ".join(repr(name) for name in [*layers, TOTAL])
                raise InputError(f"tolerance {number}: layer must be one of {names}")
            if tolerance.region not in [*regions, None]:
                raise InputError(
                    f"tolerance {number}: there is no region {tolerance.region!r}. "
                    "Add a [[region]] of that name"
                )
            target = (tolerance.layer if len(layers) > 1 else None, tolerance.region)
            if target in seen:
                raise InputError(f"tolerance {number} repeats an earlier one. Remove one of them")
            seen.add(target)


class _ReferenceOnly(Table, extra="ignore"):
    reference: ReferenceTable = ReferenceTable()


@dataclass(frozen=True)
class Recipe:
    """A recipe file, read and checked."""

    stack: Stack
    text: str
    origin: str  # for messages
    tables: RecipeFile
    top: str | None = None  # the layer on top at an earlier stage; None is the whole stack

    @classmethod
    def from_text(cls, text: str, origin: str = "recipe") -> Self:
        tables = parse(RecipeFile, text, origin)
        return cls(tables.stack(), text, origin, tables)

    @property
    def sweep(self) -> SweepTable:
        if self.tables.sweep is None:
            raise InputError(
                f"{self.origin} has no [sweep] table. Add one with, for instance, "
                'frequencies = ["1.1 Hz", "2.3 Hz"].'
            )
        return self.tables.sweep

    @property
    def travels(self) -> bool:
        return self.tables.motion is not None and self.tables.motion.speed != 0

    @property
    def extent_of_regions(self) -> tuple[int, int]:
        """(y, x): the smallest image that holds them."""
        corners = [(0, 0), *(region.far_corner for region in self.tables.region)]
        return max(y for _, y in corners) + 1, max(x for x, _ in corners) + 1

    def up_to(self, layer_name: str | None) -> Self:
        """The recipe at the stage when this layer is on top. None leaves it as it is.

        The text and the tables of layers stay whole. `stack` and the tolerances are the stage's.
        """
        names = [layer.name for layer in self.stack.layers]
        if layer_name is None or layer_name == names[0]:
            return self
        if layer_name not in names:
            stage = f" up to {self.top!r}" if self.top else ""
            raise InputError(
                f"{self.origin}{stage} has no layer {layer_name!r}. Name the coat that is on top: "
                f"{', '.join(map(repr, names))}."
            )
        index = names.index(layer_name)
        if not any(layer.bounds for layer in self.stack.layers[index:]):
            raise InputError(
                f"{self.origin}: there is nothing to measure up to {layer_name!r}, because neither "
                "it nor a layer under it has bounds. Give it bounds, or name a higher layer."
            )
        kept = tuple(table for table in self.tables.tolerance if table.layer in names[index:])
        tables = self.tables.model_copy(update={"tolerance": kept})
        return replace(self, stack=stages.up_to(self.stack, index), tables=tables, top=layer_name)


def named_masks(recipe: Recipe, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """The recipe's own regions in an image of this (y, x) shape."""
    try:
        return {region.name: region.mask(shape) for region in recipe.tables.region}
    except InputError as error:
        raise InputError(f"{recipe.origin}: {error}") from None


def masks_in_view(recipe: Recipe, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """The regions that lie in the camera's image. Those of a travelling part lie on the part."""
    return {} if recipe.travels else named_masks(recipe, shape)


@lru_cache(maxsize=8)  # a monitor asks with every result
def reference_sample_in(recipe_text: str) -> Stack:
    """The known sample of a stored recipe, whose other tables do not matter for it."""
    return parse(_ReferenceOnly, recipe_text, "the reference's recipe").reference.stack(None)


def load_recipe(path: str | PathLike[str]) -> Recipe:
    """Read a recipe file. A mistake in it raises `InputError` with its line and the remedy."""
    return Recipe.from_text(read_text(Path(path), "recipe"), str(path))

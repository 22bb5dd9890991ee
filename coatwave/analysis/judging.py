"""Verdicts against a recipe's tolerances, and the readings that a run stores."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np
import xarray as xr

from coatwave.config.recipe import Recipe
from coatwave.config.regions import TOTAL
from coatwave.run import runs
from inversion import Flag

COVERAGE = 2.0  # standard deviations that must clear a limit
LEAST_SOUND = 0.8  # share of a region's pixels


class Verdict(StrEnum):
    PASS = "pass"
    UNDECIDED = "undecided"
    FAIL = "fail"


@dataclass(frozen=True)
class Reading:
    """One layer, or the total, in one region. Lengths are in metres; NaN is "none"."""

    region: str
    layer: str
    thickness: float
    std: float  # with its systematic part
    systematic_std: float
    flags: Flag
    sound: float  # share of the region's pixels
    lower: float = math.nan
    upper: float = math.nan

    @property
    def verdict(self) -> Verdict | None:
        """None without a tolerance."""
        if math.isnan(self.lower) and math.isnan(self.upper):
            return None
        if self.flags or self.sound < LEAST_SOUND or not math.isfinite(self.thickness + self.std):
            return Verdict.UNDECIDED
        least, most = self.thickness - COVERAGE * self.std, self.thickness + COVERAGE * self.std
        if most < self.lower or least > self.upper:
            return Verdict.FAIL
        return Verdict.UNDECIDED if least < self.lower or most > self.upper else Verdict.PASS

    def as_json(self) -> dict[str, Any]:
        def micrometres(value: float) -> float | None:
            return float(f"{value * 1e6:.7g}") if math.isfinite(value) else None

        return {
            "region": self.region,
            "layer": self.layer,
            "thickness_um": micrometres(self.thickness),
            "std_um": micrometres(self.std),
            "systematic_std_um": micrometres(self.systematic_std),
            "flags": flag_names(self.flags),
            "sound_share": round(self.sound, 4),
            "min_um": micrometres(self.lower),
            "max_um": micrometres(self.upper),
            "verdict": self.verdict,
        }


def flag_names(flags: int) -> list[str]:
    return [str(flag.name).lower() for flag in Flag if flags & flag]


def worst(verdicts: Iterable[Verdict | None]) -> Verdict | None:
    return max(filter(None, verdicts), key=list(Verdict).index, default=None)


def limits(recipe: Recipe, region: str, layer: str) -> tuple[float, float]:
    """A region's own tolerance wins over one for all regions."""
    names = (layer,) if len(recipe.stack.fitted) > 1 else (layer, TOTAL, None)
    for wanted in (region, None):
        for tolerance in recipe.tables.tolerance:
            if tolerance.region == wanted and tolerance.layer in names:
                lower, upper = tolerance.min, tolerance.max
                return math.nan if lower is None else lower, math.nan if upper is None else upper
    return math.nan, math.nan


# A reading's numbers, by their variables in the run file.
_STORED = {
    "thickness": ("reading_thickness", "m", "thickness in the region"),
    "std": ("reading_std", "m", "uncertainty of reading_thickness"),
    "systematic_std": ("reading_systematic_std", "m", "calibration's part of reading_std"),
    "sound": ("reading_sound", "1", "share of the region's pixels that count"),
    "lower": ("reading_min", "m", "lower limit"),
    "upper": ("reading_max", "m", "upper limit"),
}


def reading_variables(found: Sequence[Reading]) -> dict[str, xr.Variable]:
    def column(field: str) -> list[Any]:
        return [getattr(reading, field) for reading in found]

    dims = ["reading"]
    return {
        "reading_region": runs.quantity(dims, np.array(column("region"), object), "1", "region"),
        "reading_layer": runs.quantity(dims, np.array(column("layer"), object), "1", "layer"),
        "reading_flags": runs.flag_variable(dims, column("flags"), "0 where the reading is sound"),
        **{
            name: runs.quantity(dims, np.array(column(field), float), units, meaning)
            for field, (name, units, meaning) in _STORED.items()
        },
    }


def readings(run: xr.Dataset) -> list[Reading]:
    """What an analysed run found in each region, for each layer and their total."""
    if "reading_region" not in run:
        return []
    columns = {field: run[name].values for field, (name, _, _) in _STORED.items()}
    labels = zip(run.reading_region.values, run.reading_layer.values, strict=True)
    flags = run.reading_flags.values
    return [
        Reading(
            str(region),
            str(layer),
            flags=Flag(int(flags[row])),
            **{field: float(values[row]) for field, values in columns.items()},
        )
        for row, (region, layer) in enumerate(labels)
    ]

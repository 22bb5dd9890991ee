"""The short check of the rig on a part of known thickness."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

from _coatwave_errors import InputError
from coatwave.analysis.gauge_study import check_standard
from coatwave.config.quantities import LENGTH, LIMIT
from coatwave.config.recipe import Recipe
from coatwave.monitoring.cycle import blank_readings
from coatwave.monitoring.records import Record, timestamp
from coatwave.run import Reading
from inversion import Flag

REPEATS = 5


@dataclass(frozen=True)
class Standard:
    known: float  # m
    known_std: float  # m
    region: str
    layer: str

    @classmethod
    def from_fields(cls, recipe: Recipe, fields: dict[str, str]) -> "Standard":
        """Without a region and a layer, it is the first region's last layer, or its total."""
        lengths = []
        for name, kind, default in (("known_um", LENGTH, ""), ("known_std_um", LIMIT, "0")):
            try:
                lengths.append(kind.parse(f"{fields.get(name) or default} um"))
            except InputError as error:
                raise InputError(f"{name}: {error}.") from None
        blanks = blank_readings(recipe, Flag(0))
        place = fields.get("region", blanks[0].region), fields.get("layer", blanks[-1].layer)
        if place not in [(blank.region, blank.layer) for blank in blanks]:
            raise InputError(f"This job has no region {place[0]!r} with a layer {place[1]!r}.")
        return cls(lengths[0], lengths[1], *place)

    def reading_among(self, readings: Sequence[Reading]) -> Reading:
        return next(r for r in readings if (r.region, r.layer) == (self.region, self.layer))

    def unfinished(self, message: str) -> Record:
        return {
            "time": timestamp(time.time()),
            "region": self.region,
            "layer": self.layer,
            "known_um": round(self.known * 1e6, 5),
            "known_std_um": round(self.known_std * 1e6, 5),
            "bias_um": None,
            "drifted": None,
            "message": message,
        }

    def judged(self, readings: Sequence[Reading]) -> Record:
        check = check_standard(readings, self.known, self.known_std)
        bias = round(check.bias * 1e6, 5) if math.isfinite(check.bias) else None
        return self.unfinished(check.message) | {"bias_um": bias, "drifted": bool(check.drifted)}

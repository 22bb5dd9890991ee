"""The short check of the rig on a part of known thickness."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

from _coatwave_errors import InputError
from coatwave.analysis.gauge_study import check_standard
from coatwave.config.quantities import (
    LENGTH,
    LIMIT,
    PLUS_MINUS,
    SHARE,
    is_percentage,
    split_number,
    split_uncertainty,
)
from coatwave.config.recipe import Recipe
from coatwave.monitoring.cycle import blank_readings
from coatwave.monitoring.records import Record, timestamp
from coatwave.run import Reading
from coatwave.run.results import COVERAGE
from inversion import Flag

REPEATS = 5
# A check allows a bias of 2σ. The standard's share of that may reach half way from the middle of
# the tolerance to a limit; with more, a rig that passes bad parts could pass its check.
MOST_STD_OF_TOLERANCE = 1 / 8
ASSUMED_TOLERANCE = 0.4  # its width as a share of the thickness, where there are no two limits


@dataclass(frozen=True)
class Standard:
    known: float  # m
    known_std: float  # m
    region: str
    layer: str
    width: float  # m, of the tolerance

    @classmethod
    def from_fields(cls, recipe: Recipe, fields: dict[str, str]) -> "Standard":
        """Without a region and a layer, it is the first region's last layer, or its total."""
        known, std = _known_thickness(fields)
        blanks = blank_readings(recipe, Flag(0))
        place = fields.get("region", blanks[0].region), fields.get("layer", blanks[-1].layer)
        widths = {(blank.region, blank.layer): blank.upper - blank.lower for blank in blanks}
        if place not in widths:
            raise InputError(f"This job has no region {place[0]!r} with a layer {place[1]!r}.")
        width = widths[place] if math.isfinite(widths[place]) else ASSUMED_TOLERANCE * known
        if std > (most := MOST_STD_OF_TOLERANCE * width) and not math.isclose(std, most):
            raise InputError(
                f"A standard that is uncertain by ± {std * 1e6:.3g} µm cannot show whether the "
                f"rig is right. For this job, use one that is known to ± {most * 1e6:.3g} µm."
            )
        return cls(known, std, *place, width)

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
        std = max(reading.std for reading in readings)
        if not check.drifted and COVERAGE * math.hypot(std, self.known_std) > self.width / 2:
            return self.unfinished(
                f"The check proves nothing: its readings are uncertain by ± {std * 1e6:.2g} µm, "
                "which is too much for the tolerance. Calibrate the recipe, or measure for longer."
            ) | {"bias_um": bias}
        heading = "Check failed. " if check.drifted else "Check passed. "
        message = heading + check.message.removeprefix(heading)
        return self.unfinished(message) | {"bias_um": bias, "drifted": bool(check.drifted)}


def _known_thickness(fields: dict[str, str]) -> tuple[float, float]:
    """The thickness and its 1σ. A bare number is in µm, and a percentage is of the thickness."""

    def with_unit(text: str) -> str:
        number = split_number(text)
        return f"{text} um" if number and not number.unit else text

    value, attached = split_uncertainty(fields.get("known_um", "").strip())
    separate = PLUS_MINUS.sub("", fields.get("known_std_um", ""), 1).strip()
    if attached and separate:
        raise InputError("The uncertainty is given twice, in known_um and in known_std_um.")
    spread, name = attached or separate or "0", "known_um"
    try:
        known = LENGTH.parse(with_unit(value))
        name = "known_um" if attached else "known_std_um"
        if is_percentage(spread):
            return known, known * replace(SHARE, least=0.0).parse(spread)
        return known, LIMIT.parse(with_unit(spread))
    except InputError as error:
        raise InputError(f"{name}: {error}.") from None

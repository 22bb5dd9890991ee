"""A recipe's [motion] table, for a part that travels through the light."""

import math
from dataclasses import replace
from typing import Annotated, Any

from pydantic import BeforeValidator, PlainValidator

from _coatwave_errors import InputError
from coatwave.config.quantities import ANGLE, LENGTH, Kind, split_number
from coatwave.config.toml import Table

SPEED = Kind("a speed", "m/s", '"30 m/min"', 0.0, 50.0, "0 to 3000 m/min")
DIRECTIONS = {"right": 0.0, "up": math.pi / 2, "left": math.pi, "down": -math.pi / 2}

_DISTANCE = replace(LENGTH, example='"0.5 m"', least=1e-3, most=1e3, range="1 mm to 1 km")
_HEADING = replace(ANGLE, example='"10 deg"', least=-6.284, most=6.284, range="−360 to 360°")

Distance = Annotated[float, BeforeValidator(_DISTANCE.parse)]


def parse_speed(given: Any) -> float | None:
    """In m/s; None is "auto"."""
    return None if str(given).strip().lower() == "auto" else SPEED.parse(given)


def parse_sent_speed(text: str) -> float | None:
    """From a PLC, in m/s. A plain number is in m/min, and no text gives None."""
    number = split_number(text)
    try:
        text = f"{text} m/min" if number and not number.unit else text
        return SPEED.parse(text) if text.strip() else None
    except InputError as error:
        raise InputError(f"The speed: {error}.") from None


def parse_direction(given: Any) -> float:
    """In rad, anticlockwise from the right as the image is seen."""
    if (word := str(given).strip().lower()) in DIRECTIONS:
        return DIRECTIONS[word]
    if split_number(word) is None:
        raise InputError('must be "right", "left", "up", "down", or an angle such as "10 deg"')
    return _HEADING.parse(given)


def per_minute(speed: float) -> str:
    return f"{float(f'{speed * 60:.3g}'):g} m/min"


class MotionTable(Table):
    speed: Annotated[float | None, PlainValidator(parse_speed)]
    direction: Annotated[float, PlainValidator(parse_direction)]
    length: Distance | None = None  # from the trigger until the part's end comes into the image
    light_length: Distance | None = None  # along the travel, for a plan


def with_sweep_for_motion(tables: Any) -> Any:
    """A point passes only once, so the default is one square wave with its third harmonic."""
    if not (isinstance(tables, dict) and "motion" in tables):
        return tables
    sweep = tables.get("sweep", {"frequencies": "auto"})
    if isinstance(sweep, dict) and sweep.get("waveform", "square") == "square":
        sweep = {"waveform": "square", "harmonics": [1, 3]} | sweep
    return tables | {"sweep": sweep}

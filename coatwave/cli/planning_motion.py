"""What `coatwave plan` says of a part that travels through the light."""

import json
from typing import Any

from coatwave.cli.terminal import tell
from coatwave.config.motion import per_minute
from coatwave.config.sweep import Precision
from coatwave.planning.advice import length, percent
from coatwave.planning.motion import Crossing, Line, fastest, too_fast
from coatwave.planning.setup import Setup

_USUAL_PRECISION = Precision(0.05, relative=True)


def print_line_plan(setup: Setup, precision: Precision | None, as_json: bool) -> None:
    line = Line(setup)
    precision = precision or setup.table.precision or _USUAL_PRECISION
    crossings = {"proposed": line.proposal()}
    for frequency in setup.table.frequencies or ():
        if line.speed > fastest(frequency, line.light_length):
            tell(f"Warning: {too_fast(line.speed, frequency, line.light_length)}")
        else:
            crossings = {"recipe": line.crossing(frequency, line.speed)} | crossings
    speed, at_speed = line.highest_speed(precision) or (None, None)
    if as_json:
        found: dict[str, Any] = {name: _as_json(one) for name, one in crossings.items()}
        found |= {"speed_m_per_min": line.speed * 60, "light_length_m": line.light_length}
        found |= {"precision": str(precision), "highest_speed_m_per_min": speed and speed * 60}
        print(json.dumps(found | {"at_highest_speed": at_speed and _as_json(at_speed)}, indent=2))
        return
    print(
        f"At {per_minute(line.speed)}, each point spends {line.light_length / line.speed:.2g} s "
        f"in {line.light_length * 1e3:.0f} mm of light."
    )
    for name, one in crossings.items():
        print(
            f"{'The recipe' if name == 'recipe' else 'Proposed'}: {one.frequency:g} Hz, "
            f"{one.periods:.1f} periods in the light. Scatter ± {length(one.scatter)}, and up to "
            f"{percent(one.worst_share)} within the bounds. It works up to "
            f"{per_minute(fastest(one.frequency, line.light_length))}."
        )
    if speed and at_speed:
        print(
            f"The highest speed for {precision} within the bounds is {per_minute(speed)}, with "
            f"{at_speed.frequency:g} Hz."
        )
    else:
        print(f"No speed reaches {precision} within the bounds. Narrow them, or use more light.")


def _as_json(crossing: Crossing) -> dict[str, float]:
    return {
        "frequency_hz": crossing.frequency,
        "periods_in_light": crossing.periods,
        "scatter_um": crossing.scatter * 1e6,
        "worst_relative_std": crossing.worst_share,
    }

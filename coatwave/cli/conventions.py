"""Options that state what another instrument means by phase. Run files need none of them."""

import math
from typing import TYPE_CHECKING, Annotated

import typer

from _coatwave_errors import InputError

if TYPE_CHECKING:
    from coatwave.tables.phases import Convention

LagPositive = Annotated[bool, typer.Option("--lag-positive", help="A lag is a positive phase.")]
Includes45 = Annotated[
    bool,
    typer.Option(
        "--includes-45", help="Phases are against the light, so a thick sample lags by 45°."
    ),
]
Radians = Annotated[
    bool, typer.Option("--radians", help="Phases without a unit are in radians, not degrees.")
]
PhaseStd = Annotated[
    str | None,
    typer.Option(
        "--phase-std",
        metavar="ANGLE",
        help="The uncertainty of phases that state none, as in 0.2deg.",
    ),
]


def chosen_convention(
    lag_positive: bool, includes_45: bool, radians: bool, phase_std: str | None
) -> "Convention":
    from coatwave.tables.phases import Convention

    std = None if phase_std is None else _angle(phase_std, radians)
    return Convention(lag_positive, includes_45, radians, std)


def _angle(text: str, radians: bool) -> float:
    from coatwave.config.quantities import ANGLE, split_number

    number = split_number(text.strip())
    if number is not None and radians and not number.unit:
        raise InputError(f"--phase-std {text} needs its unit here: {text}deg or {text}rad.")
    size = number and ANGLE.size(number.unit or "deg")
    if not (number and size and 0 < number.value * size <= math.radians(30)):
        raise InputError(
            f"--phase-std {text[:60]!r} is not an angle above 0 and up to 30°. Write it as 0.2deg."
        )
    return number.value * size

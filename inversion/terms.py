"""The one table of the model's terms. Recipe keys, calibration, budget and report follow from it.

A term's full name is its key, after its owner's name if it has one: "paint.diffusivity",
"substrate.thickness", "surface_loss".
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

REFERENCE = "reference_"  # before an effect's key, it means that effect on the reference sample


@dataclass(frozen=True)
class Term:
    meaning: str
    unit: str  # SI, as pint spells it
    shown: tuple[float, str]  # how many of the unit that people see make the SI unit, and its name
    limits: tuple[float, float]  # what is physically possible
    usual: float  # its size on an everyday part. Stored calibrations count effects in this unit
    span: tuple[float, float] | None = None  # of an effect, on nine of ten parts that have it
    power: int = 1  # of an effect, to which phase responds linearly


_MICRONS, _PERCENT, _LOSS = (1e6, "um"), (100.0, "%"), (1.0, "W/(m^2 K)")

# A property is positive, and is uncertain by a factor.
PROPERTIES = {
    "diffusivity": Term("diffusivity", "m^2/s", (1e6, "mm^2/s"), (1e-9, 2e-3), 1.2e-7),
    "effusivity": Term("effusivity", "W*s^0.5/(m^2*K)", (1.0, ""), (1.0, 1e5), 600.0),
    "penetration_depth": Term("length", "m", _MICRONS, (1e-9, 1.0), 10e-6),
    "thickness": Term("length", "m", _MICRONS, (1e-9, 1.0), 60e-6),
    "beam_radius": Term("length", "m", (1e3, "mm"), (1e-9, 1.0), 2e-3),
}

# What real parts, lamps and cameras add to the plain model. Each is 0 where it is absent.
EFFECTS = {
    "surface_loss": Term("surface loss", "W/(m^2*K)", _LOSS, (0.0, 1e3), 12.0, (7.0, 25.0)),
    "infrared_depth": Term("depth of emission", "m", _MICRONS, (0.0, 1e-3), 10e-6, (4e-6, 30e-6)),
    "clear_depth": Term("clear top coat", "m", _MICRONS, (0.0, 1e-2), 38e-6),
    "roughness": Term("roughness", "m", _MICRONS, (0.0, 1e-3), 6.2e-6, (2.5e-6, 12e-6), power=2),
    "contact_resistance": Term(
        "contact resistance", "m^2*K/W", (1, "m^2 K/W"), (0.0, 1e-2), 4e-6, (1e-6, 7e-6)
    ),
    "reflection": Term("reflection", "", _PERCENT, (0.0, 3.0), 0.06, (0.02, 0.25)),
    "glow": Term("glow", "", _PERCENT, (0.0, 3.0), 0.02, (0.008, 0.08)),
}
# The reference sample is blacker, and its own wave is stronger.
EFFECTS |= {
    REFERENCE + name: replace(EFFECTS[name], usual=usual, span=span)
    for name, usual, span in [
        ("surface_loss", 12.0, (7.0, 25.0)),
        ("infrared_depth", 2e-6, (0.5e-6, 5e-6)),
        ("reflection", 0.02, (0.007, 0.08)),
        ("glow", 0.006, (0.0025, 0.025)),
    ]
}


# These belong to the coat that is on top. A lower coat has its own, for the time when it was on
# top, under a name such as "primer.infrared_depth".
OF_THE_SURFACE = ("infrared_depth", "clear_depth", "roughness", "reflection", "glow")


def key_of(name: str) -> str:
    """A term's name without its owner's."""
    return name.rpartition(".")[2]


def is_effect(name: str) -> bool:
    return key_of(name) in EFFECTS


def term(name: str) -> Term:
    return (EFFECTS if is_effect(name) else PROPERTIES)[key_of(name)]


def coordinate(name: str, value: Any) -> Any:
    """What fits vary, and covariances are of: ln(property), or an effect in its usual sizes."""
    if is_effect(name):
        return (value / term(name).usual) ** term(name).power
    return np.log(value)


def value_at(name: str, coordinate: Any) -> Any:
    if is_effect(name):
        return term(name).usual * np.maximum(coordinate, 0) ** (1 / term(name).power)
    return np.exp(coordinate)

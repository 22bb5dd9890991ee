"""A recipe's [calibration] table, which `coatwave calibrate` writes."""

import math
from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from _coatwave_errors import InputError
from coatwave.config.quantities import TEMPERATURE, Kind, Limit
from coatwave.config.stack import buried_effects
from coatwave.config.toml import Table
from inversion import Calibrated, Stack
from inversion.properties import SHEET, properties_of
from inversion.terms import coordinate, is_effect

_REMEDY = "Undo the change, run `coatwave calibrate` again, or delete [calibration]"
ROUNDING = 1e-5  # by which a value may differ from the one recorded
VERSION = 3  # of the table. Version 1 knew neither effects nor sheet, and 2 no model error.

_ANY_TEMPERATURE = replace(TEMPERATURE, least=0.0, range="0 to 2000 K")  # as a camera read it
_MODEL_ERROR = Kind("an angle", "rad", '"0.4 deg"', 0.0, math.pi, "0 to 180 deg")
_Kelvin = Annotated[float, BeforeValidator(_ANY_TEMPERATURE.parse)]


def settled_values(stack: Stack, version: int = VERSION) -> dict[str, float]:
    """All that a calibration depends on, in SI and top first."""
    values = properties_of(stack)
    if version == 1:
        values = {k: v for k, v in values.items() if k != SHEET and not is_effect(k)}
    if stack.beam_radius is None and SHEET not in values:
        values.pop("substrate.diffusivity", None)
    held = [layer for layer in stack.layers if layer.bounds is None]
    return values | {f"{layer.name}.thickness": layer.thickness for layer in held}


class CalibrationRecord(Table):
    version: Literal[1, 2, 3] = 1
    date: Annotated[str, BeforeValidator(str)]  # TOML has dates of its own
    simulated: Annotated[bool, Field(strict=True)] = False  # made on the simulated bench
    samples: tuple[str, ...]
    properties: Annotated[tuple[str, ...], Field(max_length=100)]
    # Of ln(property), and of each effect's `coordinate`, were this its usual size:
    covariance: tuple[tuple[float, ...], ...]
    sizes: dict[str, Annotated[float, Field(gt=0, le=1e6)]] = Field(default_factory=dict)
    ranges: tuple[tuple[Limit, Limit], ...]  # one for each fitted layer
    temperatures: tuple[_Kelvin, _Kelvin] | None = None  # of the coldest and the warmest sample
    model_error: Annotated[float, BeforeValidator(_MODEL_ERROR.parse)] = 0.0  # rad
    before: dict[str, str] = Field(default_factory=dict)  # what stood in place of fitted effects
    values: dict[str, float] | None = None  # as `settled_values` gave them, to notice an edit

    def build(self) -> Calibrated:
        scale = [
            coordinate(name, self.sizes[name]) if name in self.sizes and is_effect(name) else 1.0
            for name in self.properties
        ]
        covariance = np.outer(scale, scale) * self.covariance
        return Calibrated(
            self.properties, covariance.tolist(), self.ranges, self.temperatures, self.model_error
        )

    @model_validator(mode="after")
    def _possible(self) -> Self:
        count = len(self.properties)
        if len(set(self.properties)) < count:
            raise InputError(f"properties names one of them twice. {_REMEDY}")
        if [len(row) for row in self.covariance] != [count] * count:
            raise InputError(
                f"covariance needs {count} rows of {count} numbers, one for each of the "
                f"properties. {_REMEDY}"
            )
        matrix = np.reshape(self.covariance, (count, count))
        slack = 1e-8 * np.abs(matrix).max(initial=0)
        if (np.abs(matrix - matrix.T) > slack).any() or (np.linalg.eigvalsh(matrix) < -slack).any():
            raise InputError(f"covariance is not symmetric, or has a negative variance. {_REMEDY}")
        if any(low > high for low, high in self.ranges):
            raise InputError("a range is the wrong way round. Write [thinnest, thickest]")
        if self.temperatures and self.temperatures[0] > self.temperatures[1]:
            raise InputError("temperatures are the wrong way round. Write [coldest, warmest]")
        return self

    def require_made_for(self, stack: Stack) -> None:
        now = settled_values(stack, self.version)
        if self.values is not None and (change := _change(self.values, now)):
            raise InputError(f"{change}, so its uncertainty no longer holds. {_REMEDY}")
        for name in self.properties:
            if name not in [*properties_of(stack), "substrate.diffusivity"]:
                raise InputError(f"it names {name!r}, which this recipe does not have. {_REMEDY}")
        if len(self.ranges) != len(stack.fitted):
            raise InputError(
                f"it has {len(self.ranges)} ranges for {len(stack.fitted)} fitted layers. {_REMEDY}"
            )


def _change(then: dict[str, float], now: dict[str, float]) -> str:
    for name in then | now:
        if name.endswith(".thickness") and name != SHEET and (name in then) != (name in now):
            return "other layers have bounds than when it was made"
        if name not in now:
            return f"it was made with {name}, which the recipe no longer has"
        if name not in then:
            return f"it was made without {name}"
        if not math.isclose(then[name], now[name], rel_tol=ROUNDING):
            return f"it was made with {name} = {then[name]:.7g} (SI), which is now {now[name]:.7g}"
    layers = [[name for name in values if name.endswith(".effusivity")] for values in (then, now)]
    return "" if layers[0] == layers[1] else "it was made with the layers in another order"


def _for_this_recipe(record: CalibrationRecord, info: ValidationInfo) -> CalibrationRecord:
    tables = info.data or {}
    if {"layer", "substrate", "beam_radius", "effects"} <= tables.keys():  # else each has its error
        layers = [table.build() for table in tables["layer"]]
        substrate = tables["substrate"].build()
        effects = tables["effects"].sizes() | buried_effects(tables["layer"])
        stack = Stack(layers, substrate, beam_radius=tables["beam_radius"], effects=effects)
        record.require_made_for(stack)
    return record


CalibrationTable = Annotated[CalibrationRecord, AfterValidator(_for_this_recipe)]

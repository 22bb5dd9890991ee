"""Values with units, as people type them, parsed into SI floats."""

import re
import unicodedata
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator

from _coatwave_errors import InputError

if TYPE_CHECKING:
    import pint

_QUANTITY = re.compile(r"([-+]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d{1,3})?)\s*(.*)", re.DOTALL)
# pint evaluates arithmetic in a unit, so it is shown names and small powers only.
_UNIT = re.compile(r"(?:(?:[^\W\d_]|[°%])+(?:\^(?:-?\d(?:\.\d)?|\(1/2\)))?|[\s*/()]){1,20}")
_THOUSANDS_OR_DECIMAL = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


@cache
def _registry() -> "pint.UnitRegistry":
    import pint

    return pint.UnitRegistry()


@dataclass(frozen=True)
class Kind:
    """A kind of quantity, and the range in which it is physically possible here."""

    name: str
    unit: str  # SI
    example: str
    least: float
    most: float
    range: str  # the same range, for people
    bare: bool = False  # whether a plain number counts as SI
    spelling: str = ".*"  # keeps out units that pint converts and a person would not

    def parse(self, value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise InputError(f"must be {self.name}, such as {self.example}")
        result = self._from_text(value) if isinstance(value, str) else self._bare(value)
        if not self.least <= result <= self.most:
            raise InputError(
                f"{value!r} is outside the possible range, {self.range}. Check number and unit, "
                f"as in {self.example}"
            )
        return result

    def _bare(self, number: float) -> float:
        if not self.bare:
            raise InputError(f"{number:g} has no unit. Write it in quotes, as in {self.example}")
        return float(number)

    def _from_text(self, text: str) -> float:
        plain = text.replace("²", "^2").replace("½", "^0.5").replace("^^", "^").replace("−", "-")
        match = _QUANTITY.fullmatch(unicodedata.normalize("NFKC", plain).strip())
        if match is None or len(text) > 60:
            raise InputError(f"{text[:60]!r} is not a number with a unit, such as {self.example}")
        number, unit = _number(match[1]), _tidy(match[2])
        if not unit:
            return self._bare(number)
        wrong = InputError(
            f"{match[2]!r} is not a unit of {self.name.split(' ', 1)[1]}. "
            f"Write it as in {self.example}"
        )
        if not (_UNIT.fullmatch(unit) and re.fullmatch(self.spelling, unit)):
            raise wrong
        try:
            converted = _registry().Quantity(number, unit).to(self.unit).magnitude
        except Exception as error:  # pint's parser raises anything from TypeError to TokenError
            raise wrong from error
        return float(f"{converted:.14g}")  # "60 um" is 6e-05, not 5.9999999999999995e-05


def _number(text: str) -> float:
    if _THOUSANDS_OR_DECIMAL.fullmatch(text):
        whole, decimal = text.replace(",", ""), text.replace(",", ".")
        raise InputError(f"{text} is ambiguous. Write {whole} or {decimal}")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise InputError(f"{text} is not a number. Leave out thousands separators") from None


def _tidy(unit: str) -> str:
    unit = unit.replace("**", "^").replace("·", "*").replace("°C", "degC")
    unit = re.sub(r"(?<=[a-z])([23])\b", r"^\1", unit)  # mm2/s
    return {"hz": "Hz", "HZ": "Hz", "fps": "Hz", "v": "V", "C": "degC", "°": "deg"}.get(unit, unit)


LENGTH = Kind("a length", "m", '"60 um"', 1e-9, 1.0, "1 nm to 1 m")
LIMIT = Kind("a length", "m", '"60 um"', 0.0, 1.0, "0 to 1 m")
DIFFUSIVITY = Kind("a diffusivity", "m^2/s", '"0.12 mm^2/s"', 1e-9, 2e-3, "0.001 to 2000 mm²/s")
EFFUSIVITY = Kind(
    "an effusivity", "W*s^0.5/(m^2*K)", "600", 1.0, 1e5, "1 to 100000 W s^½/(m² K)", bare=True
)
FREQUENCY = Kind(
    "a frequency", "Hz", '"2.3 Hz"', 1e-3, 1e5, "1 mHz to 100 kHz", spelling=r".*(Hz|hertz)"
)
DURATION = Kind("a time", "s", '"0.5 s"', 0.0, 4e8, "0 to 12 years")
VOLTAGE = Kind("a voltage", "V", '"2 V"', -10.0, 10.0, "−10 to 10 V")
TEMPERATURE = Kind("a temperature", "K", '"60 degC"', 250.0, 2000.0, "250 to 2000 K")
ANGLE = Kind("an angle", "rad", '"0.02 deg"', 0.0, 0.2, "0 to 11°", spelling=r"deg.*|m?rad.*")
SHARE = Kind("a percentage", "", '"80 %"', 1e-6, 1.0, "above 0 up to 100 %", spelling="%|percent")
IRRADIANCE = Kind("an irradiance", "W/m^2", '"2 kW/m^2"', 0.1, 1e8, "0.1 W/m² to 100 MW/m²")
NOISE = Kind("a temperature noise", "K", '"20 mK"', 1e-4, 10.0, "0.1 mK to 10 K", spelling="m?K")

Length = Annotated[float, BeforeValidator(LENGTH.parse)]
Limit = Annotated[float, BeforeValidator(LIMIT.parse)]
Diffusivity = Annotated[float, BeforeValidator(DIFFUSIVITY.parse)]
Effusivity = Annotated[float, BeforeValidator(EFFUSIVITY.parse)]
Frequency = Annotated[float, BeforeValidator(FREQUENCY.parse)]
Duration = Annotated[float, BeforeValidator(DURATION.parse)]
Voltage = Annotated[float, BeforeValidator(VOLTAGE.parse)]
Temperature = Annotated[float, BeforeValidator(TEMPERATURE.parse)]
Angle = Annotated[float, BeforeValidator(ANGLE.parse)]
Share = Annotated[float, BeforeValidator(SHARE.parse)]
Irradiance = Annotated[float, BeforeValidator(IRRADIANCE.parse)]
Noise = Annotated[float, BeforeValidator(NOISE.parse)]

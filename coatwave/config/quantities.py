"""Values with units, as people type them in a recipe, an option or a table's cell."""

import re
import unicodedata
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator

from _coatwave_errors import InputError

if TYPE_CHECKING:
    import pint

_LONGEST = 100  # characters of a value with its unit
_NUMBER = re.compile(r"([-+]?) ?((?:\d|[.,]\d)(?:[\d.,]|[ '’](?=\d))*)([eE][-+]?\d{1,3})?\s*(.*)")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ’])\d{3}(?:\1\d{3})*")
_PLAIN_SIGNS = str.maketrans(
    "−–－＋．，０１２３４５６７８９\xa0\u2009\u202f", "---+.,0123456789   "
)
PLUS_MINUS = re.compile(r"Â?±|\+ ?/ ?[-−–]|\+[-−–]")  # Â is left by UTF-8 read as Windows-1252
# pint evaluates arithmetic in a unit, so it is shown names and small powers only.
_UNIT = re.compile(r"(?:(?:[^\W\d_]|[°%])++(?:\^(?:-?\d(?:\.\d)?|\(1/2\)))?|[\s*/()]){1,20}")

# Everyday units by pint's name, each with its spellings in any case. To pint itself, a mil and a
# grad are other angles. ø and æ are ° and µ of a DOS code page, and ¡ is the ° of an old Mac.
_EVERYDAY = {
    "um": "um μm æm micron microns micrometer micrometers micrometre micrometres mikrometer",
    "nm": "nm",
    "mm": "mm",
    "cm": "cm",
    "m": "m",
    "thou": "mil mils thou",
    "Hz": "hz hertz 1/s",
    "kHz": "khz",
    "deg": "° ø ¡ deg degs degree degrees grad",
    "rad": "rad rads radian radians",
    "mrad": "mrad",
}
_PINT_NAMES = {word: name for name, words in _EVERYDAY.items() for word in words.split()}
_SHORT_FORMS = {"fps": "Hz", "v": "V", "C": "degC"}


@dataclass(frozen=True)
class Number:
    """A number as it was typed."""

    value: float  # with a doubtful mark taken as the decimal mark
    mark: str  # its decimal mark, if it has one
    doubtful: bool  # the mark may as well separate thousands, as in 1,234
    grouped: bool  # it surely has thousands separators
    unit: str  # whatever follows


def split_number(text: str) -> Number | None:
    """None for what does not start with a number."""
    plain = text.translate(_PLAIN_SIGNS).strip().removeprefix("'")
    if len(text) > _LONGEST or not (match := _NUMBER.fullmatch(plain)):
        return None
    sign, digits, exponent, unit = match.groups("")
    mark = max(".,", key=digits.rfind)
    if digits.count(mark) == 1:
        whole, _, fraction = digits.partition(mark)
    else:
        whole, mark, fraction = digits, "", ""
    grouped = bool(whole) and not whole.isdecimal()
    if not re.fullmatch(r"\d*", fraction) or (grouped and not _GROUPED.fullmatch(whole)):
        return None
    whole = re.sub(r"\D", "", whole)
    doubtful = bool(mark and not exponent and _GROUPED.fullmatch(digits))
    return Number(float(f"{sign}{whole or 0}.{fraction}{exponent}"), mark, doubtful, grouped, unit)


def split_uncertainty(text: str) -> tuple[str, str | None]:
    """The texts on both sides of a ±. A unit that only one has goes to both, unless it is %.

    Takes "1 mm ± 10 %", "1 mm +/- 0.1", "1 ± 0.1 mm" and "(1 ± 0.1) mm".
    """
    if not PLUS_MINUS.search(text):
        return text, None
    text = re.sub(r"^\s*\(([^()]*)\)", r"\1", text)
    value, spread = (side.strip() for side in PLUS_MINUS.split(text, 1))
    if value.endswith("("):  # 1 (± 0.1) mm
        value, spread = value[:-1].strip(), spread.replace(")", "", 1)
    first, second = split_number(value), split_number(spread)
    if first and second and not second.unit:
        spread = f"{spread} {first.unit}".strip()
    elif first and second and not first.unit and not is_percentage(spread):
        value = f"{value} {second.unit}"
    return value, spread


def is_percentage(text: str) -> bool:
    return text.endswith(("%", "percent"))


def is_everyday_unit(text: str) -> bool:
    """Of length, frequency or angle, and so common that it is taken for a unit in any place."""
    return _pint_name(text) in _EVERYDAY or text.casefold() == "mhz"


@lru_cache(maxsize=1024)
def _pint_name(unit: str) -> str:
    for typed, plain in (("Â", ""), ("º", "°"), ("˚", "°"), ("²", "^2"), ("½", "^0.5"), ("−", "-")):
        unit = unit.replace(typed, plain)
    unit = unicodedata.normalize("NFKC", unit).strip(" .")
    unit = unit.replace("^^", "^").replace("**", "^").replace("·", "*").replace("°C", "degC")
    unit = re.sub(r"(?<=[a-z])([23])\b", r"^\1", unit)  # mm2/s
    return _PINT_NAMES.get(unit.casefold()) or _SHORT_FORMS.get(unit, unit)


@cache
def _registry() -> "pint.UnitRegistry":
    try:
        import pint

        return pint.UnitRegistry()
    except Exception as error:  # pydantic would report a ValueError as a mistake in the recipe
        raise ImportError(f"pint, which converts units, cannot be loaded: {error!r}") from error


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

    def parse_uncertain(self, given: Any) -> tuple[float, float]:
        """A value and the 1σ after its ±, which is 0 if there is none."""
        text, spread = split_uncertainty(given) if isinstance(given, str) else (given, None)
        if spread is None:
            return self.parse(text), 0.0
        if self.unit and is_percentage(spread):
            value = self.parse(text)
            std = value * replace(SHARE, least=0.0, example='"1 mm ± 10 %"').parse(spread)
        else:
            if is_percentage(spread) and not is_percentage(text):  # a share, as in "5 ± 2 %"
                text += " %"
            value, std = self.parse(text), replace(self, least=0.0).parse(spread)
        if self.least > 0 and std > value:
            raise InputError(f"the uncertainty in {given!r} exceeds the value. Check its unit")
        return value, std

    @property
    def noun(self) -> str:
        return self.name.split(" ", 1)[1]

    def size(self, unit: str) -> float | None:
        """Of one such unit, in SI. None if it is no unit of this kind."""
        return _converted(self, 1.0, unit)

    def _bare(self, number: float) -> float:
        if not self.bare:
            raise InputError(f"{number:g} has no unit. Write it in quotes, as in {self.example}")
        return float(number)

    def _from_text(self, text: str) -> float:
        number = split_number(text)
        if number is None:
            raise InputError(f"{text[:60]!r} is not a number with a unit, such as {self.example}")
        digits = text.strip().removesuffix(number.unit).strip()
        if number.grouped:
            raise InputError(f"{digits} is not a plain number. Leave out thousands separators")
        if number.doubtful and number.mark == ",":
            whole, decimal = digits.replace(",", ""), digits.replace(",", ".")
            raise InputError(f"{digits} is ambiguous. Write {whole} or {decimal}")
        if not number.unit:
            return self._bare(number.value)
        if (value := _converted(self, number.value, number.unit)) is None:
            raise InputError(
                f"{number.unit!r} is not a unit of {self.noun}. Write it as in {self.example}"
            )
        return rounded(value)


def rounded(value: float) -> float:
    """Without the error of a conversion: "60 um" is 6e-05, not 5.9999999999999995e-05."""
    return float(f"{value:.14g}")


@lru_cache(maxsize=1024)
def _converted(kind: Kind, number: float, unit: str) -> float | None:
    name = _pint_name(unit)
    if len(name) > _LONGEST or not (_UNIT.fullmatch(name) and re.fullmatch(kind.spelling, name)):
        return None
    registry = _registry()
    try:
        return float(registry.Quantity(number, name).to(kind.unit).magnitude)
    except Exception:  # pint's parser raises anything from TypeError to TokenError
        return None


LENGTH = Kind("a length", "m", '"60 um"', 1e-9, 1.0, "1 nm to 1 m")
LIMIT = Kind("a length", "m", '"60 um"', 0.0, 1.0, "0 to 1 m")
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
Frequency = Annotated[float, BeforeValidator(FREQUENCY.parse)]
Duration = Annotated[float, BeforeValidator(DURATION.parse)]
Voltage = Annotated[float, BeforeValidator(VOLTAGE.parse)]
Temperature = Annotated[float, BeforeValidator(TEMPERATURE.parse)]
Angle = Annotated[float, BeforeValidator(ANGLE.parse)]
Share = Annotated[float, BeforeValidator(SHARE.parse)]
Irradiance = Annotated[float, BeforeValidator(IRRADIANCE.parse)]
Noise = Annotated[float, BeforeValidator(NOISE.parse)]

"""What a table's cells say: headings with units, and numbers with any decimal mark."""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Units:
    """The units of one kind of quantity, in lower case, each with its size in SI."""

    name: str
    usual: str
    sizes: Mapping[str, float]

    def size(self, unit: str) -> float | None:
        return self.sizes.get(_plain_unit(unit))


def _sizes(spellings: Mapping[str, float]) -> dict[str, float]:
    return {word: size for words, size in spellings.items() for word in words.split()}


# ø and æ are what ° and µ in a DOS code page decode to, and ¡ is the ° of an old Mac.
LENGTH = Units(
    "length",
    "µm",
    _sizes(
        {
            "um μm æm micron microns micrometer micrometers micrometre micrometres": 1e-6,
            "nm": 1e-9,
            "mm": 1e-3,
            "cm": 1e-2,
            "m": 1.0,
            "mil mils thou": 25.4e-6,
        }
    ),
)
FREQUENCY = Units(
    "frequency", "Hz", _sizes({"hz hertz 1/s": 1.0, "khz": 1e3, "millihz": 1e-3, "megahz": 1e6})
)
ANGLE = Units(
    "angle",
    "deg",
    _sizes(
        {"° ø ¡ deg degs degree degrees grad": math.pi / 180, "rad radian radians": 1, "mrad": 1e-3}
    ),
)

_BRACKETED = re.compile(r"(.*?)(?:\s+in|\s*/)?\s*[\[({]([^\[\](){}]*)[\])}]")
_APPENDED = re.compile(r"(.*?)(?:\s+in\s+|\s*[/,_ -]\s*|(?=°))([^\s/,_-]+)")
_NUMBER = re.compile(r"([-+]?) ?((?:\d|[.,]\d)(?:[\d.,]|[ '’](?=\d))*)([eE][-+]?\d{1,3})? ?(.*)")
_MISSING = {"", "-", "--", "–", "—", "na", "n/a", "n.a.", "#n/a", "#nv", "nan", "null", "none"}
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ’])\d{3}(?:\1\d{3})*")
_PLAIN_SIGNS = str.maketrans("−–－＋．，０１２３４５６７８９", "---+.,0123456789")
_LONGEST = 200  # characters of a heading or a number


def _plain_unit(unit: str) -> str:
    unit = unit.replace("Â", "").replace("º", "°").replace("˚", "°").strip(" .")
    unit = {"mHz": "millihz", "MHz": "megahz"}.get(unit, unit)  # only their case tells them apart
    return unicodedata.normalize("NFKC", unit).casefold()


def is_unit(text: str) -> bool:
    known = any(units.size(text) for units in (LENGTH, FREQUENCY, ANGLE))
    return known or _plain_unit(text) == "mhz"


def split_heading(heading: str) -> tuple[str, str]:
    """The name and the unit, which may be empty. Anything in closing brackets is a unit."""
    if len(heading) <= _LONGEST:
        if match := _BRACKETED.fullmatch(heading):
            return match[1], "" if match[2] == "-" else match[2].strip().removeprefix("in ")
        if (match := _APPENDED.fullmatch(heading)) and is_unit(match[2]):
            return match[1], match[2]
    return heading, ""


def name_key(name: str) -> str:
    """Equal for names that differ in case, spaces or punctuation."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\W_]+", "", folded) or folded


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING


@dataclass(frozen=True)
class Number:
    """A number as it was typed."""

    value: float  # with a doubtful mark taken as the decimal mark
    mark: str  # its decimal mark, if it has one
    doubtful: bool  # the mark may as well separate thousands, as in 1,234
    unit: str


def split_number(text: str) -> Number | None:
    """None for what is not a number, with or without a unit."""
    plain = text.translate(_PLAIN_SIGNS).removeprefix("'")
    if len(text) > _LONGEST or not (match := _NUMBER.fullmatch(plain)):
        return None
    sign, digits, exponent, unit = match.groups("")
    mark = max(".,", key=digits.rfind)
    if digits.count(mark) == 1:
        whole, _, fraction = digits.partition(mark)
    else:
        whole, mark, fraction = digits, "", ""
    if not re.fullmatch(r"\d*", fraction):
        return None
    if whole and not (whole.isdecimal() or _GROUPED.fullmatch(whole)):
        return None
    whole = re.sub(r"\D", "", whole)
    doubtful = bool(mark and not exponent and _GROUPED.fullmatch(digits))
    return Number(float(f"{sign}{whole or 0}.{fraction}{exponent}"), mark, doubtful, unit)

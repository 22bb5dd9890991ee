"""What a table's cells say: a heading with its unit, a number, or nothing."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from coatwave.config.quantities import PLUS_MINUS, is_everyday_unit, split_number, split_uncertainty

_BRACKETED = re.compile(r"(.*?)(?:\s+in|\s*/)?\s*[\[({]([^\[\](){}]*)[\])}]")
_APPENDED = re.compile(r"(.*?)(?:\s+in\s+|\s*[/,_ -]\s*|(?=°))([^\s/,_-]+)")
_INSIDE = re.compile(r"(.*?)\s*[\[(]([^\[\]()]*)[\])](.+)")
_MISSING = {"", "-", "--", "–", "—", "na", "n/a", "n.a.", "#n/a", "#nv", "nan", "null", "none"}
_FILE_NAME = re.compile(r".*\S\.[a-zA-Z][a-zA-Z\d]{1,3}")
_PLAIN_BRACKETS = str.maketrans("（）［］【】", "()[][]")
_LONGEST = 200  # characters of a heading


def split_heading(heading: str) -> tuple[str, str]:
    """The name and the unit, which may be empty. Anything in closing brackets is a unit."""
    if len(heading) > _LONGEST or is_number(heading):
        return heading, ""
    name, unit = heading.translate(_PLAIN_BRACKETS), ""
    if (match := _INSIDE.fullmatch(name)) and is_everyday_unit(match[2]):
        name, unit = f"{match[1]} {match[3].strip()}", match[2]
    elif match := _BRACKETED.fullmatch(name):
        name, unit = match[1], "" if match[2] == "-" else match[2].strip().removeprefix("in ")
    elif (match := _APPENDED.fullmatch(name)) and is_everyday_unit(match[2]):
        name, unit = match[1], match[2]
    sides = [side.strip() for side in PLUS_MINUS.split(name, 1)]
    return sides[0] if sides[1:] and all(sides) else name, unit  # `Phase ± SD` heads the phase


def name_key(name: str) -> str:
    """Equal for names that differ in case, spaces or punctuation."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\W_]+", "", folded) or folded


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING


def is_number(text: str) -> bool:
    """Perhaps with a unit and an uncertainty."""
    number = split_number(split_uncertainty(text)[0])
    return number is not None and (not number.unit or is_everyday_unit(number.unit))


def is_file_name(text: str) -> bool:
    return bool(_FILE_NAME.fullmatch(text[-_LONGEST:])) and not is_number(text)


def is_value(text: str) -> bool:
    """What no title, label or heading is."""
    return is_number(text) or is_file_name(text)


def without(words: Iterable[str], name: str) -> str | None:
    """What is left of a name without these words, in any case; None if it has none of them."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|_", " ", name[:_LONGEST])  # PhaseA, phase_a
    rest, count = _any_of(tuple(words)).subn(" ", spaced)
    return " ".join(rest.split()).strip(" #%.,:;/-–()[]") if count else None


@lru_cache(maxsize=64)
def _any_of(words: tuple[str, ...]) -> re.Pattern[str]:
    letter, longest_first = r"[^\W\d_]", sorted(words, key=len, reverse=True)
    choices = "|".join(re.escape(word).replace(r"\ ", r"[ .-]*") for word in longest_first)
    return re.compile(f"(?<!{letter})(?:{choices})(?!{letter})", re.IGNORECASE)


def listed(names: Iterable[object], most: int = 12) -> str:
    """For a message."""
    shown = [repr(name[:40]) if isinstance(name, str) else str(name) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if shown[most:] else "")

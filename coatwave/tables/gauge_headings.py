"""What a heading in a thickness gauge's table says, such as `Primer DFT 3 (µm)` or `Mean`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property

from coatwave.config.quantities import LENGTH, is_percentage
from coatwave.tables.cells import name_key, split_heading


class Statistic(Enum):
    """What a number is to the readings of a panel. The values are for messages."""

    READING = "thickness"
    MEAN = "mean thickness"
    MIN = "lowest reading"
    MAX = "highest reading"
    SD = "standard deviation of the readings"
    COUNT = "number of readings"
    UNUSED = "other statistic"


_STATISTIC_WORDS = {
    Statistic.MEAN: "mean, average, avg, ave, mittel, mittelwert, durchschnitt, mittlere",
    Statistic.MIN: "min, minimum, lowest",
    Statistic.MAX: "max, maximum, highest",
    Statistic.SD: "sd, std, st dev, std dev, std deviation, standard deviation, sigma, σ, stabw, "
    "standardabweichung",
    Statistic.COUNT: "n, count, number of readings, no of readings, anzahl",
    Statistic.UNUSED: "median, range, cv, cov, spannweite",
}
_STATISTICS = {
    name_key(word): statistic
    for statistic, words in _STATISTIC_WORDS.items()
    for word in words.split(", ")
}

# With one fitted layer, these mean that layer.
THICKNESS_WORDS = ("thickness", "known thickness", "dicke", "schichtdicke")
# Gauges use these for all coats together, so with several layers they need a layer's name.
COATING_WORDS = (
    *("coating thickness", "film thickness", "dry film thickness", "layer thickness", "dft"),
    *("paint thickness", "trockenschichtdicke"),
)
_READING_WORDS = (
    *("reading", "readings", "rdg", "measurement", "measurements", "measured", "actual", "value"),
    *("spot", "point", "position", "pos", "messung", "messwert", "messpunkt", "wert"),
)
_FILLERS = ("of", "no", "nr", "number")
_NUMBER = re.compile(r"[rmptd]?(\d{1,3})(?:st|nd|rd|th)?")  # 2, R2 or 2nd


def statistic_named(text: str) -> Statistic | None:
    return _STATISTICS.get(name_key(text))


@dataclass(frozen=True)
class Heading:
    """The parts of a heading, each of which may be missing."""

    layer: str = ""
    says_thickness: bool = False
    says_coating: bool = False
    says_reading: bool = False
    statistic: Statistic | None = None
    number: int | None = None
    unit: str = ""

    @property
    def has_subject(self) -> bool:
        """Unlike `Mean` or `R1`, which could be of any quantity."""
        return bool(self.layer) or self.says_thickness or self.says_coating

    def joined(self, other: "Heading") -> "Heading | None":
        """Both as one heading, or None if they contradict each other."""
        merged = {}
        for part, own in vars(self).items():
            theirs = getattr(other, part)
            if own and theirs and own != theirs and part != "unit":
                return None
            merged[part] = theirs or own
        return Heading(**merged)


@dataclass(frozen=True)
class HeadingReader:
    layers: Sequence[str]  # every name that a column may be about

    def read(self, text: str) -> Heading | None:
        """None if it has any word that is not known, as `Wet thickness` and `Mean phase` have."""
        if exact := self._layer_named(text):
            return exact
        name, unit = split_heading(text)
        is_length = bool(unit) and LENGTH.size(unit) is not None
        may_be_words = not is_length and any(map(str.isalnum, unit))  # as in `Thickness (mean)`
        if may_be_words and (whole := self._words(text)):
            return whole
        if (found := self._layer_named(name) or self._words(name)) is None:
            return None
        is_share = found.statistic is Statistic.SD and is_percentage(unit)
        if unit and not (is_length or is_share or found.has_subject):
            return None
        return replace(found, unit=unit)

    def _layer_named(self, text: str) -> Heading | None:
        """Names of layers may differ in punctuation alone, or end in what looks like a unit."""
        names = (layer for layer in self.layers if layer.casefold() == text.casefold())
        return next(map(Heading, names), None)

    def _words(self, text: str) -> Heading | None:
        rest, found = name_key(text), Heading()
        while rest:
            if word := self._any_word.match(rest):
                part = self._meanings[word[0]]
            elif word := _NUMBER.match(rest):
                part = Heading(number=int(word[1]))
            else:
                return None
            if (joined := found.joined(part)) is None:
                return None
            rest, found = rest[word.end() :], joined
        return None if found == Heading() else found

    @cached_property
    def _meanings(self) -> dict[str, Heading]:
        words = {word: Heading(statistic=statistic) for word, statistic in _STATISTICS.items()}
        words |= dict.fromkeys(_FILLERS, Heading())
        words |= dict.fromkeys(_READING_WORDS, Heading(says_reading=True))
        words |= dict.fromkeys(THICKNESS_WORDS, Heading(says_thickness=True))
        words |= dict.fromkeys(COATING_WORDS, Heading(says_coating=True))
        for layer in self.layers:
            words |= dict.fromkeys((layer, f"{layer} thickness"), Heading(layer))
        return {name_key(word): meaning for word, meaning in words.items()}

    @cached_property
    def _any_word(self) -> re.Pattern[str]:
        longest_first = sorted(self._meanings, key=len, reverse=True)
        return re.compile("|".join(map(re.escape, longest_first)))

"""The statistics of repeated readings of one known part: a type-1 gauge study. Lengths are in m."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from scipy.special import chdtr, stdtr

from coatwave.run import Provenance, Reading, flag_names
from coatwave.run.results import COVERAGE, LEAST_SOUND

# Cg = 0.2·T / 6s: the spread of the repeats is set against this share of the tolerance's width.
TOLERANCE_SHARE = 0.2
SPREAD = 6.0  # standard deviations
LEAST_INDEX = 1.33  # of Cg and Cgk, for a capable gauge
FEWEST_REPEATS = 25  # for a verdict, as the usual rules ask
BIAS_SIGNIFICANCE = 0.05
SCATTER_SIGNIFICANCE = 0.01  # of both tails together


@dataclass(frozen=True)
class Repeats:
    """What cannot be had from so few values, or from equal ones, is NaN."""

    count: int
    mean: float
    std: float  # s, with n − 1
    bias: float

    @classmethod
    def of(cls, values: Sequence[float], known: float) -> "Repeats":
        mean = statistics.fmean(values) if values else math.nan
        std = statistics.stdev(map(float, values)) if len(values) > 1 else math.nan
        return cls(len(values), mean, std, mean - known)

    @property
    def t(self) -> float:
        return self._per_std(self.bias * math.sqrt(self.count))

    @property
    def p(self) -> float:
        """The chance of so large a bias, of either sign, from a gauge that has none."""
        return float(2 * stdtr(self.count - 1, -abs(self.t)))

    def cg(self, width: float) -> float:
        return self._per_std(TOLERANCE_SHARE * width / SPREAD)

    def cgk(self, width: float) -> float:
        return self._per_std((TOLERANCE_SHARE / 2 * width - abs(self.bias)) / (SPREAD / 2))

    def scatter_against(self, stated: float) -> Literal["smaller", "matches", "larger"] | None:
        """A χ² test of s against a stated standard deviation."""
        if not (stated > 0 and math.isfinite(self.std)):
            return None
        below = chdtr(self.count - 1, (self.count - 1) * (self.std / stated) ** 2)
        if min(below, 1 - below) >= SCATTER_SIGNIFICANCE / 2:
            return "matches"
        return "larger" if self.std > stated else "smaller"

    def _per_std(self, length: float) -> float:
        return length / self.std if self.std > 0 else math.nan


def faults(reading: Reading) -> list[str]:
    """Why a reading's number cannot be used. Empty if it can."""
    if reading.flags:
        return flag_names(reading.flags)
    if reading.beyond or not math.isfinite(reading.thickness + reading.std):
        return ["no number"]
    return ["too few valid pixels"] if reading.sound < LEAST_SOUND else []


def _rms(values: Sequence[float]) -> float:
    return math.hypot(*values) / math.sqrt(len(values)) if values else math.nan


def allowed_bias(sound: Sequence[Reading], known_std: float) -> float:
    """The guard band of one reading, with the known value's own uncertainty.

    It does not narrow with more repeats: the question is whether verdicts still hold.
    """
    return COVERAGE * math.hypot(_rms([reading.std for reading in sound]), known_std)


@dataclass(frozen=True)
class Check:
    bias: float  # of the sound readings; NaN without any
    drifted: bool
    message: str


def check_standard(readings: Sequence[Reading], known: float, known_std: float = 0.0) -> Check:
    """Whether a few repeats, of one region and layer, still agree with a check standard.

    A flagged repeat counts as drift, since a rig whose phase has moved shows as a poor fit.
    """
    sound = [reading for reading in readings if not faults(reading)]
    bias = Repeats.of([reading.thickness for reading in sound], known).bias
    if not sound or len(sound) < len(readings):
        why = ", ".join(dict.fromkeys(fault for reading in readings for fault in faults(reading)))
        return Check(
            bias,
            True,
            f"{len(readings) - len(sound)} of {len(readings)} readings of the standard were not "
            f"valid ({why or 'none was taken'}). Check that the standard is in place. If it is, "
            "take a new reference.",
        )
    allowed = allowed_bias(sound, known_std)
    found = (
        f"The standard reads {abs(bias) * 1e6:.2f} µm too {'thick' if bias > 0 else 'thin'}; "
        f"up to {allowed * 1e6:.2f} µm is allowed."
    )
    if abs(bias) <= allowed:
        return Check(bias, False, f"Check passed. {found}")
    return Check(bias, True, f"The rig has drifted. {found} Take a new reference, and check again.")


@dataclass(frozen=True)
class Study:
    """The readings of one region and layer so far, flagged ones too."""

    region: str
    layer: str
    known: float
    known_std: float
    width: float  # of the tolerance; NaN if there is none
    planned: int  # repeats
    put_back: bool  # the part was taken out between repeats
    provenance: Provenance
    readings: tuple[Reading, ...] = ()

    @cached_property
    def sound(self) -> list[Reading]:
        return [reading for reading in self.readings if not faults(reading)]

    @property
    def flagged(self) -> int:
        return len(self.readings) - len(self.sound)

    @property
    def complete(self) -> bool:
        return len(self.readings) == self.planned

    @cached_property
    def repeats(self) -> Repeats:
        return Repeats.of([reading.thickness for reading in self.sound], self.known)

    @property
    def stated_scatter(self) -> float:
        return _rms([reading.scatter for reading in self.sound])

    @property
    def stated_std(self) -> float:
        return _rms([reading.std for reading in self.sound])

    @property
    def bias_is_covered(self) -> bool | None:
        if not self.sound:
            return None
        return abs(self.repeats.bias) <= allowed_bias(self.sound, self.known_std)

    @property
    def capable(self) -> bool | None:
        """None if it cannot be said. Indices from only the valid repeats prove nothing."""
        cgk = self.repeats.cgk(self.width)  # never above Cg
        if math.isnan(cgk) or not self.complete:
            return None
        if self.flagged:
            return False
        return cgk >= LEAST_INDEX if len(self.readings) >= FEWEST_REPEATS else None

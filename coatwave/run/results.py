"""What the analysis of a run found. Lengths are in metres, and uncertainties are 1σ."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import Any

import numpy as np

from inversion import Flag

COVERAGE = 2.0  # standard deviations that must clear a limit
LEAST_SOUND = 0.8  # share of a region's pixels


class Verdict(StrEnum):
    PASS = "pass"
    UNDECIDED = "undecided"
    FAIL = "fail"


@dataclass(frozen=True)
class Share:
    """One entry of an uncertainty budget. The squares add up to that of the total."""

    source: str
    std: float


@dataclass(frozen=True)
class Reading:
    """One layer, or the total, in one region. Lengths are in metres; NaN is "none"."""

    region: str
    layer: str
    thickness: float
    std: float  # with its systematic part
    systematic_std: float
    flags: Flag
    sound: float  # share of the region's pixels
    lower: float = math.nan
    upper: float = math.nan
    budget: tuple[Share, ...] = ()  # of `std`, largest first
    lowest: float = math.nan  # of the region's spots
    highest: float = math.nan
    share_outside: float = math.nan  # of the region's area, outside the limits
    beyond: str = ""  # words to show in place of `thickness`, which is then NaN
    reason: str = ""  # why it fails or is undecided
    rule: str = ""  # of its tolerance; empty for the default
    spot: int = 0  # pixels along the side of a spot; 0 if there are none
    judged: Verdict | None = None  # by its rule; None where only the mean is known
    flaws: str = ""  # names the bare areas, and those clearly outside the limits
    reads_outside: bool = False  # whether it breaks its rule, if the best estimate is right

    @property
    def scatter(self) -> float:
        """The part of `std` that differs from one measurement to the next."""
        return math.sqrt(max(self.std**2 - self.systematic_std**2, 0.0))

    @property
    def verdict(self) -> Verdict | None:
        """None without a tolerance."""
        if math.isnan(self.lower) and math.isnan(self.upper):
            return None
        if self.judged:
            return self.judged
        if self.flags or self.sound < LEAST_SOUND or not math.isfinite(self.thickness + self.std):
            return Verdict.UNDECIDED
        least, most = self.thickness - COVERAGE * self.std, self.thickness + COVERAGE * self.std
        if most < self.lower or least > self.upper:
            return Verdict.FAIL
        return Verdict.UNDECIDED if least < self.lower or most > self.upper else Verdict.PASS

    def as_json(self) -> dict[str, Any]:
        def micrometres(value: float, digits: int = 7) -> float | None:
            return float(f"{value * 1e6:.{digits}g}") if math.isfinite(value) else None

        return {
            "region": self.region,
            "layer": self.layer,
            "thickness_um": micrometres(self.thickness),
            "std_um": micrometres(self.std, 5),
            "beyond": self.beyond,
            "systematic_std_um": micrometres(self.systematic_std, 5),
            "scatter_um": micrometres(self.scatter, 5),
            "budget": [{"source": s.source, "std_um": micrometres(s.std, 5)} for s in self.budget],
            "flags": flag_names(self.flags),
            "sound_share": round(self.sound, 4),
            "min_um": micrometres(self.lower),
            "max_um": micrometres(self.upper),
            "lowest_um": micrometres(self.lowest, 5),
            "highest_um": micrometres(self.highest, 5),
            "share_outside": round(self.share_outside, 6) if self.share_outside >= 0 else None,
            "rule": self.rule,
            "spot_pixels": self.spot or None,
            "verdict": self.verdict,
            "reason": self.reason,
            "flaws": self.flaws,
        }


def flag_names(flags: int) -> list[str]:
    return [str(flag.name).lower() for flag in Flag if flags & flag]


def worst(verdicts: Iterable[Verdict | None]) -> Verdict | None:
    return max(filter(None, verdicts), key=list(Verdict).index, default=None)


@dataclass(frozen=True)
class LayerMap:
    """One fitted layer, or their total, as (y, x) maps."""

    name: str
    thickness: np.ndarray
    std: np.ndarray  # with its systematic part
    flags: np.ndarray
    truth: np.ndarray | None = None  # from a dry run, averaged as the fit's pixels were
    systematic_std: np.ndarray | None = None
    failing: np.ndarray | None = None  # where it is clearly out of tolerance; None without limits
    bare: np.ndarray | None = None  # where there is no coat, or nearly none


@dataclass(frozen=True)
class Result:
    layers: tuple[LayerMap, ...]  # each fitted layer
    total: LayerMap
    readings: tuple[Reading, ...]
    binning: int = 1
    spare_frequencies: int = 1  # beyond the number of fitted layers
    extrapolated: np.ndarray | None = None  # (y, x), outside the range of a calibration
    advice: str = ""  # on a misfit
    guess: str = ""  # what the fit had to guess
    # For each region, the terms of the model that were estimated, by their full names.
    terms: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    @property
    def maps(self) -> tuple[LayerMap, ...]:
        """Each fitted layer and, where there are several, their total."""
        return (*self.layers, self.total) if len(self.layers) > 1 else self.layers

    @cached_property
    def flags(self) -> np.ndarray:
        """(y, x), 0 where every layer is sound."""
        return np.bitwise_or.reduce([layer.flags for layer in self.layers])

    @property
    def verdict(self) -> Verdict | None:
        return worst(reading.verdict for reading in self.readings)

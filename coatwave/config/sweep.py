"""A recipe's [sweep] table."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, field_validator, model_validator

from _coatwave_errors import InputError
from acquisition import Waveform
from coatwave.config.quantities import DURATION, LENGTH, SHARE, Frequency, Share
from coatwave.config.toml import Count, Table

MOST_FREQUENCIES = 64
DEFAULT_SECONDS = 4.0
DEFAULT_PERIODS = 4
# Periods. A list that sets no time is in no hurry, and a settled wave is a little quieter.
DEFAULT_SETTLING = 2.0
SWEEP_DURATION = replace(DURATION, example='"30 s"', least=0.1, most=86400.0, range="0.1 s to 24 h")


@dataclass(frozen=True)
class Precision:
    """The largest standard deviation that is wanted, anywhere within the bounds."""

    value: float  # m, or a share of the thickness
    relative: bool

    @classmethod
    def parse(cls, text: Any) -> Self:
        relative = isinstance(text, str) and text.strip().endswith(("%", "percent"))
        kind = replace(SHARE if relative else LENGTH, example='"1 %" or "0.5 um"')
        return cls(kind.parse(text), relative)

    def __str__(self) -> str:
        return f"{self.value * 100:g} %" if self.relative else f"{self.value * 1e6:g} µm"


class SweepTable(Table):
    # None is "auto", which the next two keys steer.
    frequencies: (
        Annotated[tuple[Frequency, ...], Field(min_length=1, max_length=MOST_FREQUENCIES)] | None
    )
    duration: Annotated[float, PlainValidator(SWEEP_DURATION.parse)] | None = None
    precision: Annotated[Precision, PlainValidator(Precision.parse)] | None = None
    periods: tuple[Annotated[Count, Field(ge=2)], ...] | None = None  # one, or one for each
    settling_periods: Annotated[float, Field(strict=True, ge=0, le=1000)] = 0.0
    waveform: Waveform = "sine"
    power: Share = 1.0
    harmonics: Annotated[tuple[Literal[1, 3, 5, 7], ...], Field(min_length=1)] = (1,)

    @field_validator("frequencies", mode="before")
    @classmethod
    def _auto_or_list(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        if value.strip().lower() != "auto":
            raise InputError('must be a list in square brackets, as in ["2.3 Hz"], or "auto"')
        return None

    @field_validator("periods", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return value if isinstance(value, list) else [value]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.harmonics != (1,) and self.waveform != "square":
            raise InputError('only a square wave has harmonics. Add waveform = "square"')
        if self.duration is not None and self.precision is not None:
            raise InputError("has both a duration and a precision. Keep one of them")
        if self.frequencies is None:
            if self.periods is not None:
                raise InputError(
                    'frequencies = "auto" chooses the periods. Give a duration instead'
                )
            return self
        if self.duration is not None or self.precision is not None:
            raise InputError(
                'duration and precision go with frequencies = "auto". With a list, give periods'
            )
        measured = [round(f * k, 6) for f in self.frequencies for k in self.harmonics]
        for frequency in measured:
            if measured.count(frequency) > 1:
                raise InputError(f"{frequency:g} Hz comes twice. Give it more periods instead")
        if self.periods is not None and len(self.periods) not in (1, len(self.frequencies)):
            raise InputError(
                f"has {len(self.periods)} values of periods for {len(self.frequencies)} "
                "frequencies. Give one number, or one for each frequency"
            )
        return self

    @property
    def listed(self) -> list[tuple[float, int, float]]:
        """Each frequency with its periods, and the fewest of settling; none for "auto"."""
        frequencies, settling = self.frequencies or (), self.settling_periods
        if not self.periods and "settling_periods" not in self.model_fields_set:
            settling = DEFAULT_SETTLING
        usual = [max(DEFAULT_PERIODS, math.ceil(DEFAULT_SECONDS * f)) for f in frequencies]
        periods = itertools.cycle(self.periods or usual)
        return [(frequency, next(periods), settling) for frequency in frequencies]

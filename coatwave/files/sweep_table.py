"""A recipe's [sweep] table."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from acquisition import Step, Waveform
from coatwave.files.quantities import Frequency, Share
from coatwave.files.toml import Count, Table

MOST_FREQUENCIES = 64
DEFAULT_SECONDS = 4.0
DEFAULT_PERIODS = 4


class SweepTable(Table):
    frequencies: Annotated[tuple[Frequency, ...], Field(min_length=1, max_length=MOST_FREQUENCIES)]
    periods: tuple[Annotated[Count, Field(ge=2)], ...] | None = None  # one, or one for each
    settling_periods: Annotated[float, Field(strict=True, ge=0, le=1000)] = 2.0
    waveform: Waveform = "sine"
    power: Share = 1.0
    harmonics: Annotated[tuple[Literal[1, 3, 5, 7], ...], Field(min_length=1)] = (1,)

    @field_validator("periods", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return value if isinstance(value, list) else [value]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.harmonics != (1,) and self.waveform != "square":
            raise ValueError('only a square wave has harmonics. Add waveform = "square"')
        measured = [round(f * k, 6) for f in self.frequencies for k in self.harmonics]
        for frequency in measured:
            if measured.count(frequency) > 1:
                raise ValueError(f"{frequency:g} Hz comes twice. Give it more periods instead")
        if self.periods is not None and len(self.periods) not in (1, len(self.frequencies)):
            raise ValueError(
                f"has {len(self.periods)} values of periods for {len(self.frequencies)} "
                "frequencies. Give one number, or one for each frequency"
            )
        return self

    def step(self, frequency: float, periods: int | None, least_settling: float) -> Step:
        """`least_settling` is the time in seconds that the rig itself needs."""
        if periods is None:
            periods = max(DEFAULT_PERIODS, math.ceil(DEFAULT_SECONDS * frequency))
        return Step(
            frequency,
            settling=max(self.settling_periods / frequency, least_settling),
            duration=periods / frequency,
            waveform=self.waveform,
            power=self.power,
        )

    def steps(self, least_settling: float) -> list[Step]:
        periods = self.periods or (None,)
        return [
            self.step(frequency, periods[index % len(periods)], least_settling)
            for index, frequency in enumerate(self.frequencies)
        ]

"""A recipe's [monitor] table."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, field_validator, model_validator

from _coatwave_errors import InputError
from coatwave.config.quantities import Duration, Kind, Share
from coatwave.config.toml import Name, Table

DAY = 86400.0  # s
_SIZE = Kind("a size", "byte", '"500 MB"', 0.0, 1e12, "0 to 1 TB", spelling="([kMGT]|[KMGT]i)B")


class MonitorTable(Table):
    mode: Literal["continuous", "triggered"] = "continuous"
    retention: Duration = 30 * DAY  # of the history
    kept_maps: Annotated[float, BeforeValidator(_SIZE.parse)] = 500e6  # bytes, in the history
    keep_all_maps: bool = False  # those of passed parts too, and each as numbers
    disturbance: Share = 0.015  # of the wave, by which a stretch of a window may differ
    up_to: Name | None = None  # the coat that is on top at this job's station
    runs: str | None = None  # the folder that stations share, from the recipe's own folder
    keep_runs: Duration = 7 * DAY

    @field_validator("retention", "keep_runs")
    @classmethod
    def _keeps_something(cls, seconds: float) -> float:
        if seconds < 1:
            raise InputError('would keep nothing. Give a time such as "30 days"')
        return seconds

    @field_validator("runs")
    @classmethod
    def _names_a_folder(cls, text: str) -> str:
        if not text.strip() or not text.isprintable():
            raise InputError('must name a folder, as in runs = "//server/paint/runs"')
        return text

    @model_validator(mode="after")
    def _knows_its_parts(self) -> Self:
        if self.runs is not None and self.mode != "triggered":
            raise InputError('runs needs a trigger with each part\'s id. Add mode = "triggered"')
        return self

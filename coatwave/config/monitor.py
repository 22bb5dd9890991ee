"""A recipe's [monitor] table."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, field_validator

from _coatwave_errors import InputError
from coatwave.config.quantities import Duration, Kind, Share
from coatwave.config.toml import Table

DAY = 86400.0  # s
_SIZE = Kind("a size", "byte", '"500 MB"', 0.0, 1e12, "0 to 1 TB", spelling="([kMGT]|[KMGT]i)B")


class MonitorTable(Table):
    mode: Literal["continuous", "triggered"] = "continuous"
    retention: Duration = 30 * DAY  # of the history
    kept_maps: Annotated[float, BeforeValidator(_SIZE.parse)] = 500e6  # bytes, in the history
    keep_all_maps: bool = False  # those of passed parts too, and each as numbers
    disturbance: Share = 0.015  # of the wave, by which a stretch of a window may differ

    @field_validator("retention")
    @classmethod
    def _keeps_something(cls, seconds: float) -> float:
        if seconds < 1:
            raise InputError('would keep nothing. Give a time such as "30 days"')
        return seconds

"""A recipe's [monitor] table."""

from typing import Literal

from pydantic import field_validator

from _coatwave_errors import InputError
from coatwave.config.quantities import Duration, Share
from coatwave.config.toml import Table

DAY = 86400.0  # s


class MonitorTable(Table):
    mode: Literal["continuous", "triggered"] = "continuous"
    retention: Duration = 30 * DAY  # of the history
    disturbance: Share = 0.015  # of the wave, by which a stretch of a window may differ

    @field_validator("retention")
    @classmethod
    def _keeps_something(cls, seconds: float) -> float:
        if seconds < 1:
            raise InputError('would keep nothing. Give a time such as "30 days"')
        return seconds

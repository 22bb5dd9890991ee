"""A recipe's [calibration] table, which `coatwave calibrate` writes."""

from coatwave.files.quantities import Limit
from coatwave.files.toml import Table
from inversion import Calibrated


class CalibrationTable(Table):
    date: str
    samples: tuple[str, ...]
    properties: tuple[str, ...]
    covariance: tuple[tuple[float, ...], ...]  # of the properties' natural logarithms
    ranges: tuple[tuple[Limit, Limit], ...]  # one for each fitted layer

    def build(self) -> Calibrated:
        return Calibrated(self.properties, self.covariance, self.ranges)

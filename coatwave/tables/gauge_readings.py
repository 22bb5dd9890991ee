"""From a gauge's readings of one layer on one panel to its thickness and uncertainty.

The uncertainty has two parts, as in the GUM. The scatter of the readings averages down, to
t·s/√n with Student's t for 68 %. The gauge's own error is in every reading alike, and does not.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist, fmean, stdev

from scipy.special import stdtrit

from _coatwave_errors import InputError
from coatwave.config.quantities import LENGTH, is_percentage, rounded, split_number
from coatwave.tables.cells import is_missing, name_key
from coatwave.tables.columns import Block, Column
from coatwave.tables.gauge_columns import GaugeColumns, LayerColumns
from coatwave.tables.gauge_headings import Statistic, statistic_named
from coatwave.tables.sheets import Row

# Of the highest reading to the lowest. More is a typing error, or readings of different things.
MOST_RATIO = 2.0
_ABSENT = ("absent", "fehlt")  # in place of the thickness of a layer that is not there


@dataclass(frozen=True)
class Figure:
    """One number of the table, and where it stands."""

    statistic: Statistic
    value: float  # m, or a count; NaN for an empty cell
    gauge_std: float  # m; 0 where none is stated
    block: Block
    row: Row
    column: Column
    is_share: bool = False  # a standard deviation that is given as a share of the mean

    def error(self, problem: str) -> InputError:
        return self.block.error(self.row, self.column, problem)


@dataclass(frozen=True)
class Gauged:
    """In metres. The thickness is NaN if all its cells are empty."""

    thickness: float
    gauge_std: float  # 0 where none is stated
    scatter_std: float | None  # of the mean; None if the table shows only one value
    source: Figure  # for messages


def figures(columns: GaugeColumns, layer: str, row: Row) -> Iterator[Figure]:
    """What one row says about one layer."""
    block, own = columns.block, columns.layers[layer]
    of_row = statistic_named(row.text(columns.statistic.index)) if columns.statistic else None
    for column, of_column in own.values.items():
        statistic = of_row if of_row and of_column is Statistic.READING else of_column
        column = replace(column, unit=_unit(block, row, column, own))
        text = row.text(column.index)
        number = split_number(text)
        figure = Figure(statistic, math.nan, 0.0, block, row, column)
        is_thickness = statistic in (Statistic.READING, Statistic.MEAN)
        if statistic is Statistic.UNUSED or is_missing(text):
            yield figure
        elif name_key(text) in _ABSENT or (is_thickness and text == "0"):  # with or without a unit
            yield replace(figure, value=0.0) if is_thickness else figure
        elif statistic is Statistic.COUNT:
            if not (number and number.value >= 1 and number.value.is_integer()):
                raise figure.error("is not a number of readings. Correct it")
            yield replace(figure, value=number.value)
        elif statistic is Statistic.SD and number and is_percentage(number.unit or column.unit):
            yield replace(figure, value=number.value / 100, is_share=True)
        else:
            stated = own.uncertainty if is_thickness else None
            value, std = block.measurement(row, column, stated, LENGTH)
            if std < 0 or std > value > 0:
                problem = "states an uncertainty that is not between 0 and the thickness"
                raise block.error(row, stated or column, f"{problem}. Check the unit")
            yield replace(figure, value=value, gauge_std=0.0 if math.isnan(std) else std)


def _unit(block: Block, row: Row, column: Column, own: LayerColumns) -> str:
    """From the column of units, the heading, or the other headings of this layer."""
    apart = row.text(own.units.index) if own.units else ""
    if own.units and apart and not is_percentage(column.unit):
        if column.unit and LENGTH.size(column.unit) != LENGTH.size(apart):
            problem = f"contradicts the heading {column.heading!r}. Remove the wrong unit"
            raise block.error(row, own.units, problem)
        return apart
    others = {LENGTH.size(c.unit): c.unit for c in own.values if c.unit and LENGTH.size(c.unit)}
    return column.unit or (others.popitem()[1] if len(others) == 1 else "")


def average(found: Sequence[Figure]) -> Gauged:
    """From all figures of one layer on one panel."""
    given = {
        statistic: [f for f in found if f.statistic is statistic and not math.isnan(f.value)]
        for statistic in Statistic
    }
    # The means of several spots on a panel are averaged like readings.
    readings = given[Statistic.READING] or given[Statistic.MEAN]
    if not readings:
        empty = next((f for f in found if math.isnan(f.value)), found[0])
        return Gauged(math.nan, 0.0, None, empty)
    _refuse_outliers(readings)
    values = [figure.value for figure in readings]
    mean, deviation = rounded(fmean(values)), stdev(values) if values[1:] else 0.0
    for stated in given[Statistic.MEAN]:
        if abs(stated.value - mean) > deviation and readings is not given[Statistic.MEAN]:
            raise stated.error(
                f"differs from the {mean * 1e6:.4g} µm that {readings[0].column.heading!r} gives. "
                "Either could be the thickness, so remove or rename one"
            )
    gauge = max(figure.gauge_std for figure in (*readings, *given[Statistic.MEAN]))
    if values[1:]:
        # What the readings do not explain of a stated deviation cannot average down with them.
        unexplained = max(_stated_deviation(given, mean) ** 2 - deviation**2, 0.0)
        scatter = math.sqrt(_standard_error(deviation, len(values)) ** 2 + unexplained)
        return Gauged(mean, gauge, scatter, readings[0])
    return Gauged(mean, gauge, _scatter_from_statistics(given, mean), readings[0])


def _refuse_outliers(readings: Sequence[Figure]) -> None:
    low, high = (extreme(readings, key=lambda figure: figure.value) for extreme in (min, max))
    if high.value > MOST_RATIO * low.value and high.value > low.value:
        raise high.error(
            f"is more than {MOST_RATIO:g} times the {low.value * 1e6:.4g} µm in line "
            f"{low.row.line}, column {low.column.heading!r}, so they are not averaged as readings "
            "of one panel. Correct the wrong one, or give each sample its own name"
        )


def _standard_error(deviation: float, count: float) -> float:
    return float(stdtrit(count - 1, NormalDist().cdf(1))) * deviation / math.sqrt(count)


def _stated_deviation(given: dict[Statistic, list[Figure]], mean: float) -> float:
    """0 if there is none."""
    deviations = [0.0]
    for figure in given[Statistic.SD]:
        deviations.append(figure.value * mean if figure.is_share else figure.value)
        if not 0 <= deviations[-1] <= abs(mean):
            raise figure.error("is not between 0 and the thickness. Check the unit")
    return max(deviations)


def _scatter_from_statistics(given: dict[Statistic, list[Figure]], mean: float) -> float | None:
    """Where the table has the mean alone. Without the number of readings, nothing averages down."""
    lowest, highest = given[Statistic.MIN], given[Statistic.MAX]
    for figure in (*(f for f in lowest if f.value > mean), *(f for f in highest if f.value < mean)):
        raise figure.error(
            f"cannot be the {figure.statistic.value}, since the mean is {mean * 1e6:.4g} µm. "
            "Check the headings"
        )
    count = min((figure.value for figure in given[Statistic.COUNT]), default=1)
    if given[Statistic.SD]:
        deviation = _stated_deviation(given, mean)
    elif lowest or highest:
        below = max((mean - figure.value for figure in lowest), default=0.0)
        above = max((figure.value - mean for figure in highest), default=0.0)
        width = (below + above) * (1 if lowest and highest else 2)
        # The expected range of n normal values, by Blom's formula; or else an even distribution.
        in_deviations = 2 * NormalDist().inv_cdf((count - 0.375) / (count + 0.25))
        deviation = width / (in_deviations if count > 1 else math.sqrt(12))
    else:
        return None
    return _standard_error(deviation, count) if count > 1 else deviation

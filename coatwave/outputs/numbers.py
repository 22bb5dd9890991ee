"""Thicknesses with enough digits to show how they scatter. The texts are in µm, without the unit.

A systematic uncertainty can be a hundred times the scatter. A value that is rounded to match it
reads the same in every repeat.
"""

import math

from coatwave.run import Reading

_MOST_DECIMALS = 5


def decimals(std: float, digits: int = 2) -> int:
    """The decimals of a value in µm that show so many digits of `std`, which is in m."""
    if not 0 < std < math.inf:
        return 0
    return min(max(digits - 1 - math.floor(math.log10(std * 1e6)), 0), _MOST_DECIMALS)


def reading_text(reading: Reading, places: int | None = None) -> str:
    """With its whole uncertainty. By default the last decimal is the first of the scatter."""
    if not math.isfinite(reading.thickness):
        return "–"
    if not 0 < reading.std < math.inf:
        return f"{reading.thickness * 1e6:.4g} ± ?"
    places = max(decimals(reading.scatter, 1) if places is None else places, decimals(reading.std))
    return f"{reading.thickness * 1e6:.{places}f} ± {reading.std * 1e6:.{places}f}"


def scatter_text(reading: Reading) -> str:
    """Empty if it is not known."""
    scatter = reading.scatter
    return f"± {scatter * 1e6:.{decimals(scatter)}f}" if 0 < scatter < math.inf else ""

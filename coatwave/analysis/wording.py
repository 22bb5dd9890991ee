"""Numbers as people read them."""

import math

from coatwave.run import Reading


def percent(share: float) -> str:
    return f"{100 * share:.2g} %" if share < 0.1 else f"{100 * share:.1f} %"


def micrometres(metres: float, digits: int = 3) -> str:
    return f"{float(f'{metres * 1e6:.{digits}g}'):g} µm"


def with_uncertainty(value: float, std: float) -> str:
    """In µm, to two digits of the uncertainty."""
    if not math.isfinite(value):
        return "–"
    if not (math.isfinite(std) and std > 0):
        return f"{value * 1e6:.4g} ± ?"
    places = min(max(0, 1 - math.floor(math.log10(std * 1e6))), 4)
    return f"{value * 1e6:.{places}f} ± {std * 1e6:.{places}f}"


def limits_text(lower: float, upper: float) -> str:
    """In µm."""
    if math.isnan(lower):
        return "" if math.isnan(upper) else f"≤ {upper * 1e6:g}"
    return f"≥ {lower * 1e6:g}" if math.isnan(upper) else f"{lower * 1e6:g} to {upper * 1e6:g}"


def value_text(reading: Reading) -> str:
    """In µm. Words stand in place of a number on a bound."""
    return reading.beyond or with_uncertainty(reading.thickness, reading.std)


def plus_minus(std: float) -> str:
    """In µm; empty if it is not known."""
    return f"± {micrometres(std, 2).removesuffix(' µm')}" if 0 < std < math.inf else ""


def spots_text(reading: Reading) -> str:
    """The lowest and the highest, in µm; empty where they would say no more than the reading."""
    if not (reading.spot and reading.highest > 0):
        return ""
    return " to ".join(f"{x * 1e6:.1f}" for x in (reading.lowest, reading.highest))


def outside_text(reading: Reading) -> str:
    return percent(reading.share_outside) if reading.spot and reading.share_outside >= 0 else ""

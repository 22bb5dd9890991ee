"""Which voltages may reach the source, and how they are rounded to an instrument's steps."""

import math
from collections.abc import Iterator

from acquisition.devices import Modulation, SourceLimits

OPEN_CIRCUIT_REACH = 10.0  # V, of every supported model
SLACK = 1e-9  # V; floating-point error, far below any instrument's step


def divider(limits: SourceLimits) -> float:
    """The share of the open-circuit voltage that arrives: every output is 50 ohm."""
    return 0.5 if limits.input_impedance == "50 ohm" else 1.0


def reach(limits: SourceLimits) -> float:
    """The highest voltage that a generator can give this input."""
    return OPEN_CIRCUIT_REACH * divider(limits)


def round_down(volts: float, step: float) -> float:
    return round(math.floor((volts + SLACK / 2) / step) * step, 9)


def amplitude_and_offset(low: float, high: float, step: float) -> tuple[float, float]:
    """Peak-to-peak volts and mean volts, in whole steps, that raise neither level."""
    low = round_down(low, step)
    amplitude = round_down(high - low, 2 * step)
    return amplitude, round(low + amplitude / 2, 9)


def limit_faults(limits: SourceLimits) -> Iterator[str]:
    """Why no generator can drive this source safely."""
    if not limits.off_level >= 0:
        yield (
            f"gives 0 V with its output off, which would light a source with off_level "
            f"{limits.off_level:g} V. Use an input that is dark at 0 V."
        )
    if not limits.max_level > limits.off_level:
        yield (
            f"needs max_level ({limits.max_level:g} V) above off_level ({limits.off_level:g} V). "
            "An input that lights at a low voltage is lit whenever the output is off; "
            "use one that is dark at 0 V."
        )
    if limits.max_level > reach(limits):
        yield (
            f"gives at most {reach(limits):g} V to this input, and max_level is "
            f"{limits.max_level:g} V. Lower max_level."
        )


def modulation_faults(modulation: Modulation, limits: SourceLimits, step: float) -> Iterator[str]:
    """Why this burst must not be sent to an instrument whose levels come in `step` volts."""
    low, high = modulation.low, modulation.high
    if modulation.waveform not in ("sine", "square"):
        yield f"cannot give the waveform {modulation.waveform!r}. Use 'sine' or 'square'."
    if not (modulation.cycles >= 1 and modulation.cycles % 1 == 0):
        yield f"cannot give {modulation.cycles} cycles. Ask for a whole number, at least 1."
    if not abs(low - limits.off_level) <= SLACK:
        yield (
            f"rests at the low level between bursts, so that must be off_level "
            f"({limits.off_level:g} V), not {low:g} V."
        )
    elif not high <= limits.max_level + SLACK:
        yield f"must not give {high:g} V: max_level is {limits.max_level:g} V. Lower the level."
    elif not high - low >= 2 * step:
        yield (
            f"cannot swing from {low:g} V to {high:g} V. "
            f"Put the high level at least {2 * step:g} V above the low one."
        )


def within(modulation: Modulation, limits: SourceLimits) -> bool:
    """Whether levels that were read back rest dark and stay under the limit."""
    return (
        -SLACK <= modulation.low <= limits.off_level + SLACK
        and modulation.high <= limits.max_level + SLACK
    )

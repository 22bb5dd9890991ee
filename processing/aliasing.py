"""Which frequencies a frame rate can resolve, judged before any frame is taken."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from _coatwave_errors import InputError

Waveform = Literal["sine", "square"]

# Harmonics that would cost tenths of a degree or more if they aliased onto the signal.
STRONG_HARMONICS = {"sine": (2, 3), "square": (2, 3, 5, 7, 9, 11, 13, 15)}
# Enough for the wave, its strong harmonics, a line and a measure of the noise.
_FEWEST_FRAMES = {"sine": 11, "square": 28}
# Two waves are told apart by one period of their beat, which may lack a frame at either end.
FEWEST_PERIODS = 0.9
_RIPPLES = {100.0: 50, 120.0: 60}  # Hz, of a lamp on mains of this frequency
_MAINS_WANDER = 0.002  # share by which the mains strays from its frequency


def mains_warning(frame_rate: float, duration: float = 4.0, fixed_rate: bool = False) -> str | None:
    """The words for a frame rate at which a lamp's ripple stands still in the frames, or None.

    The ripple's sidebands then alias onto the wave, whatever its frequency, and the noise beside
    the wave cannot show them. `duration` is that of the shortest window, in seconds. A camera
    with a `fixed_rate` is not advised to use another.
    """

    def caught(rate: float) -> list[float]:
        return [
            ripple
            for ripple in _RIPPLES
            if abs(math.remainder(ripple, rate)) < 1 / duration + _MAINS_WANDER * ripple
        ]

    if not (ripples := caught(frame_rate)):
        return None
    words = (
        f"The frame rate of {frame_rate:.4g} frames/s divides the ripple of "
        + " and of ".join(f"{_RIPPLES[ripple]} Hz mains ({ripple:g} Hz)" for ripple in ripples)
        + ". If the source ripples, that shifts every phase unnoticed. Use a smoothed DC supply"
    )
    slower = (float(f"{frame_rate * share / 100:.2g}") for share in range(87, 50, -1))
    clear = next((rate for rate in slower if not caught(rate)), None)
    return (
        f"{words}, or a frame rate such as {clear:g}." if clear and not fixed_rate else f"{words}."
    )


def check_request(frequency: float, waveform: Waveform, harmonics: Sequence[int]) -> None:
    """Raise InputError for what no recording could give."""
    if np.ndim(frequency) or not (math.isfinite(frequency) and frequency > 0):
        raise InputError(f"The frequency must be one positive number of Hz, not {frequency}.")
    if waveform not in STRONG_HARMONICS:
        raise InputError(f"The waveform must be 'sine' or 'square', not {waveform!r}.")
    if not harmonics or any(k != int(k) or k < 1 for k in harmonics):
        raise InputError(f"Harmonics are whole numbers from 1 up, not {tuple(harmonics)}.")


def is_resolvable(
    frequency: float,
    frame_rate: float,
    duration: float,
    waveform: Waveform = "sine",
    harmonics: Sequence[int] = (1,),
) -> bool:
    """Whether `check_frequency` passes. It takes microseconds."""
    return _obstacle(frequency, frame_rate, duration, waveform, harmonics) is None


def check_frequency(
    frequency: float,
    frame_rate: float,
    duration: float,
    waveform: Waveform = "sine",
    harmonics: Sequence[int] = (1,),
) -> None:
    """Raise InputError, with a remedy, unless `duration` seconds of frames resolve `frequency`."""
    check_request(frequency, waveform, harmonics)
    if not (0 < frame_rate < math.inf and 0 < duration < math.inf):
        raise InputError(
            f"Frame rate and duration must be positive, not {frame_rate} frames/s and {duration} s."
        )
    if not is_resolvable(frequency, frame_rate, duration, waveform, harmonics):
        raise refusal(frequency, frame_rate, duration, waveform, harmonics)


def refusal(
    frequency: float,
    frame_rate: float,
    duration: float,
    waveform: Waveform,
    harmonics: Sequence[int],
) -> InputError:
    """The error for a frequency that cannot be resolved: why not, and what would work."""
    reason = _obstacle(frequency, frame_rate, duration, waveform, harmonics)
    reason = reason or "the frames are too few, or fall on too few phases of the wave"
    nearby = _nearby(frequency, frame_rate, duration, waveform, harmonics)
    longer = (float(f"{duration * 1.1**n:.2g}") for n in range(1, 100))
    works = (t for t in longer if is_resolvable(frequency, frame_rate, t, waveform, harmonics))
    least = (
        None
        if is_resolvable(frequency, frame_rate, duration, waveform, harmonics)
        else next(works, None)
    )
    remedy = f"Try {nearby:.10g} Hz, or record for longer" if nearby else "Record for longer"
    remedy += f": at least {least:g} s." if least else "."
    return InputError(
        f"{frequency:g} Hz cannot be resolved in {duration:.4g} s at {frame_rate:.5g} frames/s: "
        f"{reason}. {remedy}"
    )


def _obstacle(
    frequency: float,
    frame_rate: float,
    duration: float,
    waveform: Waveform,
    harmonics: Sequence[int],
) -> str | None:
    def beats(multiple: int) -> float:
        """Cycles that this multiple of the frequency seems to make in the window."""
        return abs(math.remainder(multiple * frequency, frame_rate)) * duration

    if frequency * duration < FEWEST_PERIODS:
        return f"the window is too short, since one period takes {1 / frequency:.4g} s"
    fewest = _FEWEST_FRAMES[waveform]
    if round(frame_rate * duration) < fewest:
        return f"the window is too short, since the fit needs {fewest} frames"
    for wanted in harmonics:
        name = "it" if wanted == 1 else f"its harmonic {wanted}"
        if min(beats(wanted), beats(2 * wanted)) < FEWEST_PERIODS:
            return f"{name} is too close to a multiple of half the frame rate"
        for other in sorted({1, *harmonics, *STRONG_HARMONICS[waveform]} - {wanted}):
            if min(beats(other - wanted), beats(other + wanted)) < FEWEST_PERIODS:
                return f"harmonic {other} of the source aliases onto {name}"
    return None


def _nearby(
    frequency: float,
    frame_rate: float,
    duration: float,
    waveform: Waveform,
    harmonics: Sequence[int],
) -> float | None:
    """A close frequency of few digits that works even in a somewhat shorter window."""
    step = 10.0 ** math.floor(math.log10(min(0.5 / duration, frequency / 20)))
    centre = round(max(frequency, 1 / duration) / step)
    for distance in range(2000):
        for candidate in ((centre + distance) * step, (centre - distance) * step):
            if 0 < candidate != frequency and all(
                is_resolvable(candidate, frame_rate, share * duration, waveform, harmonics)
                for share in (1, 0.8)
            ):
                return candidate
    return None

"""The recording of a part that travels, against that of a known sample at rest."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from _coatwave_errors import InputError
from coatwave.config.rig import LOCK_IN_ACCURACY
from coatwave.measuring.travelling import Course, Passage
from coatwave.measuring.window import Light
from coatwave.run import Measured
from processing import demodulate, is_resolvable
from processing.pooling import wrap
from processing.recordings import Recording
from processing.recordings.recording import frame_interval
from processing.timing import Repeats

TILT = math.radians(0.25)  # of the phases along the map, if the frequency comes from the data
_OF_A_SQUARE = 3**-1.5  # its third harmonic over its first, on a thick sample
_LEAST_THIRD = 0.25  # of that; a slow lamp leaves a third of it, and a sine hardly any


@dataclass(frozen=True)
class Stated:
    """What a recording does not tell of the travel."""

    speed: float | None  # m/s; None is "auto"
    direction: float  # rad
    pixel_size: float | None  # m


def travelling_rows(
    recording: Recording,
    light: Light,
    at_rest: Callable[[Light], Sequence[Measured]],
    stated: Stated,
    patch: np.ndarray | None,
) -> list[Measured]:
    """`at_rest` demodulates the reference. That also shows whether the light was a square wave."""
    rate, seconds = 1 / frame_interval(recording.times), float(np.ptp(recording.times))
    lags: tuple[float, ...] = ()
    reference = None
    if is_resolvable(light.frequency, rate, seconds, "square", (1, 3)):
        square = replace(light, waveform="square", harmonics=(1, 3), starts_high=True)
        rows = at_rest(square)
        third = _third_harmonic(*rows) / _OF_A_SQUARE
        if third > _LEAST_THIRD or light.waveform == "square":
            # A lag τ leaves third² = (1 + x²)/(1 + 9x²), with x = ωτ.
            third = min(max(third, 0.35), 1.0)
            lags = (math.sqrt((1 - third**2) / (9 * third**2 - 1)) / (math.tau * light.frequency),)
            light, reference = square, rows
    reference = reference or at_rest(light)
    known = [0.0] * len(reference)
    course = Course(
        reference,
        known,
        stated.direction,
        lambda: stated.speed,
        stated.pixel_size,
        lags,
        patch=patch,
    )
    repeats = Repeats(1 / rate)
    span = float(recording.times[0]), float(recording.times[-1])
    try:
        passage = Passage(course, light, span, recording.saturation, repeats.steps)
        for block in repeats.without(recording.timed_blocks()):
            passage.add(*block)
        found = passage.measured()
    except InputError as error:
        raise InputError(f"{recording.name}: {error}") from None
    repairs = (recording.findings + repeats.findings()).line()
    shared = LOCK_IN_ACCURACY * (1 if light.switch_on is not None else 2.5)
    return [
        replace(
            row,
            wave=replace(row.wave, common_std=math.hypot(row.wave.common_std, shared)),
            repairs=repairs * (row.harmonic == 1),
        )
        for row in found
    ]


def exact_frequency(known: Recording, rough: float) -> float:
    """From the phases of the reference's two halves. An error would tilt the part's whole map."""
    means, times = (
        np.concatenate(x)
        for x in zip(
            *((np.nanmean(frames, axis=(1, 2)), when) for frames, when in known.timed_blocks()),
            strict=True,
        )
    )
    settled = np.flatnonzero(times > times[0] + 1 / rough)
    halves = np.array_split(settled, 2)
    try:
        for _ in range(2):
            early, late = (
                demodulate(
                    means[half, None],
                    times[half],
                    rough,
                    switch_on=times[0] - 1e-9,
                    waveform="square",
                ).phase[0]
                for half in halves
            )
            apart = times[halves[1]].mean() - times[halves[0]].mean()
            rough += float(np.nan_to_num(wrap(late - early))) / (math.tau * apart)
    except InputError:
        raise InputError(
            f"{known.name} is too short to give the frequency exactly. Give --frequency."
        ) from None
    # Generators are set to round numbers, and the phases cannot tell them from what was found.
    round_number = float(f"{rough:.3g}")
    return round_number if abs(round_number - rough) * math.tau * apart < 2 * TILT else rough


def _third_harmonic(first: Measured, third: Measured) -> float:
    """Its share of the first, in the lit pixels. The mean of the waves leaves out their noise."""
    amplitude = np.nan_to_num(first.wave.amplitude)
    lit = amplitude > np.quantile(amplitude, 0.95) / 2
    waves = third.wave.amplitude * np.exp(1j * (third.wave.phase - 3 * first.wave.phase))
    return float(abs(np.nansum(waves[lit])) / (amplitude[lit].sum() + 1e-30))

"""What the lock-in makes of one burst: how much noise it lets in, and how much of the harmonics."""

from functools import lru_cache

import numpy as np

from acquisition import Step
from processing import LockIn, check_frequency, is_resolvable, phase_variance_factor
from processing.design import FEWEST_POOLED

_MOST_FRAMES = 2500  # in a longer window the lock-in's cost has stopped changing
_ORDERS = np.arange(1, 256, 2)  # of a square wave


def periods_of(step: Step) -> int:
    return round(step.duration * step.frequency)


@lru_cache(maxsize=1024)
def variance_factor(
    step: Step, frame_rate: float, harmonics: tuple[int, ...], harmonic: int
) -> float:
    """Raises InputError, with a remedy, where the lock-in would refuse the step."""
    # The work is bounded: slow waves do with fewer frames, and fast ones with fewer seconds.
    rate = min(frame_rate, 101.3 * step.frequency)
    window = min(step.duration, _MOST_FRAMES / rate)
    check_frequency(step.frequency, frame_rate, step.duration, step.waveform, harmonics)
    if not is_resolvable(step.frequency, rate, window, step.waveform, harmonics):
        return 1.0  # it takes the whole of a very long window
    return phase_variance_factor(
        step.frequency,
        rate,
        window,
        step.waveform,
        harmonics,
        settling=step.settling,
        harmonic=harmonic,
    )


@lru_cache(maxsize=1024)
def leaks(
    step: Step, frame_rate: float, harmonics: tuple[int, ...], exposure: float, lag: float
) -> tuple[float, ...]:
    """For each harmonic, the variance in rad² that the lock-in states for aliases of the others.

    All pixels share it. It is found on the noiseless wave of a thick sample.
    """
    count = round(step.duration * frame_rate)
    if step.waveform == "sine" or count > _MOST_FRAMES:
        return (0.0,) * len(harmonics)
    times, hertz = step.settling + np.arange(count) / frame_rate, _ORDERS * step.frequency
    light = (-1.0) ** (_ORDERS // 2) / _ORDERS
    seen = light * np.sinc(hertz * exposure) / (1 + 2j * np.pi * hertz * lag) / np.sqrt(1j * hertz)
    signal = (np.exp(2j * np.pi * np.outer(times, hertz)) @ seen).real.astype(np.float32)
    span = (times[0], times[-1])
    lock_in = LockIn(step.frequency, span, switch_on=0.0, waveform="square", harmonics=harmonics)
    lock_in.add(np.repeat(signal[:, None], FEWEST_POOLED, axis=1), times)
    return tuple(lock_in.result(harmonic).shared_std ** 2 for harmonic in harmonics)

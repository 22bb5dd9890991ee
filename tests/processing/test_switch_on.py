"""Short square bursts, used from switch-on."""

import numpy as np
import pytest

from processing import LockIn, least_settling, phase_variance_factor
from tests.processing.heating import SAMPLES, modes

RATE = 100.0


def burst(sample, times, frequency, lag=0.0, gap=None):
    """Steps of light, one by one, after a like burst of 1 s that ended at −gap; and the waves.

    The light is on in the middle half of each period.
    """
    rates, weights = modes(sample, lag)
    edges = (0.25 + np.arange(2 * np.ceil(times[-1] * frequency + 1)) / 2) / frequency
    if gap is not None:
        earlier = edges[: 2 * int(frequency)]
        edges = np.append(earlier - earlier[-1] - gap, edges)
    since = np.maximum(times[:, None] - edges, 0)
    steps = -np.expm1(-since[..., None] * rates) @ (weights / rates)
    light = {1: -2 / np.pi, 3: 2 / (3 * np.pi)}
    waves = {k: light[k] * np.sum(weights / (rates + 2j * np.pi * k * frequency)) for k in light}
    return steps @ (-1.0) ** np.arange(len(edges)), waves


def measure(frames, times, frequency):
    span = (times[0], times[-1])
    lock_in = LockIn(frequency, span, switch_on=0.0, waveform="square", harmonics=(1, 3))
    lock_in.add(frames, times)
    return lock_in


@pytest.mark.parametrize("frequency", [2.3, 3.13, 4.3, 8.7])
@pytest.mark.parametrize("lag", [0.0, 0.01, 0.1])
def test_after_the_least_settling_no_sample_is_biased_nor_by_the_part_before(frequency, lag):
    times = least_settling(frequency, 1.0, "square", lag=lag) + np.arange(100) / RATE
    later = 40 / frequency  # the same phases of the wave, and so the same aliases
    for sample in SAMPLES:
        settled = measure(burst(sample, times + later, frequency, lag)[0], times + later, frequency)
        for gap in (None, 0.05):
            signal, waves = burst(sample, times, frequency, lag, gap)
            early = measure(signal, times, frequency)
            for k, truth in waves.items():
                wave = early.result(k)
                error = np.angle(np.exp(1j * wave.phase) / truth)
                aliases = float(settled.result(k).phase_std)
                assert abs(error) < np.radians(0.05) + 3 * aliases


def test_a_burst_of_three_periods_or_more_needs_no_settling_without_a_lag():
    assert least_settling(3.0, 1.0, "square", lag=2e-4) == least_settling(23, 4) == 0
    assert least_settling(2.0, 1.0) == 1.0


@pytest.mark.parametrize("frequency", [6.1, 8.7])
def test_one_second_from_switch_on_comes_close_to_the_bound(frequency):
    times = np.arange(100) / RATE
    signal, waves = burst("paint", times, frequency)
    sigma = abs(waves[1]) / 20
    frames = signal[:, None] + np.random.default_rng(0).normal(0, sigma, (100, 3000))
    lock_in = measure(frames, times, frequency)
    for k, truth in waves.items():
        wave, bound = lock_in.result(k), np.sqrt(2 / 100) * sigma / abs(truth)
        errors = np.angle(np.exp(1j * wave.phase) / truth)
        factor = phase_variance_factor(frequency, RATE, 1, "square", (1, 3), settling=0, harmonic=k)
        assert errors.std() < 1.15 * bound
        assert errors.std() == pytest.approx(np.sqrt(factor) * bound, rel=0.08)
        assert errors.std() == pytest.approx(np.median(wave.noise), rel=0.08)
        assert abs(errors.mean()) < 3 * np.hypot(wave.shared_std, bound / np.sqrt(3000))


@pytest.mark.parametrize("sample", SAMPLES)
def test_the_bias_of_a_window_that_began_too_early_is_in_the_shared_part(sample):
    times = np.arange(100) / RATE
    signal, waves = burst(sample, times, 1.6, lag=0.1)
    noise = np.random.default_rng(0).normal(0, abs(waves[1]) / 1000, (100, 64))
    wave = measure(signal[:, None] + noise, times, 1.6).result()
    error = abs(np.angle(np.exp(1j * wave.phase.mean()) / waves[1]))
    assert np.radians(0.3) < error < 2.5 * wave.shared_std

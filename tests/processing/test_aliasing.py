import re

import numpy as np
import pytest

from processing import (
    LockIn,
    check_frequency,
    demodulate,
    is_resolvable,
    mains_warning,
    phase_variance_factor,
)


@pytest.mark.parametrize(
    ("frequency", "rate", "duration", "waveform"),
    [
        (10, 100, 0.2, "sine"),
        (10, 50, 1, "sine"),
        (1, 30, 1, "sine"),
        (137, 100, 1, "sine"),
        (1, 30, 2, "square"),
        (20, 100, 2, "sine"),
    ],
)
def test_ordinary_choices_work(frequency, rate, duration, waveform):
    check_frequency(frequency, rate, duration, waveform)
    times = np.arange(round(rate * duration)) / rate
    signal = np.cos(2 * np.pi * frequency * times + 1)
    assert demodulate(signal, times, frequency, waveform=waveform).phase == pytest.approx(1)


@pytest.mark.parametrize(
    ("frequency", "waveform", "why"),
    [
        (50, "sine", "half the frame rate"),
        (100, "sine", "half the frame rate"),
        (150.01, "sine", "half the frame rate"),
        (100 / 3, "sine", "harmonic 2"),
        (25, "sine", "harmonic 3"),
        (10, "square", "harmonic 9"),
        (0.1, "sine", "too short"),
    ],
)
def test_a_refusal_says_why_and_names_a_frequency_that_works(frequency, waveform, why):
    times = np.arange(500) / 100
    assert not is_resolvable(frequency, 100, 5, waveform)
    for attempt in (
        lambda: check_frequency(frequency, 100, 5, waveform),
        lambda: LockIn(frequency, (0, 4.99), waveform=waveform, frame_rate=100),
        lambda: demodulate(times, times, frequency, waveform=waveform),
        lambda: demodulate(times, times + 1e-6 * np.sin(times * 1e4), frequency, waveform=waveform),
    ):
        with pytest.raises(ValueError, match=why) as refusal:
            attempt()
        nearby = float(re.search(r"Try (\S+) Hz", str(refusal.value))[1])
        assert abs(nearby - frequency) < 0.5
        signal = np.cos(2 * np.pi * nearby * times + 1)
        assert demodulate(signal, times, nearby, waveform=waveform).phase == pytest.approx(1)


def test_uneven_times_resolve_what_even_ones_cannot():
    times = np.sort(np.random.default_rng(0).uniform(0, 5, 500))
    assert demodulate(np.cos(2 * np.pi * 50 * times + 1), times, 50).phase == pytest.approx(1)


@pytest.mark.parametrize(
    ("waveform", "harmonics"), [("sine", (1,)), ("square", (1,)), ("square", (1, 3, 5))]
)
def test_what_the_plan_accepts_the_fit_resolves(waveform, harmonics):
    random = np.random.default_rng(0)
    windows = np.exp(random.uniform(np.log([0.3, 0.1]), np.log([300, 5]), (150, 2)))
    factors = [
        phase_variance_factor(frequency, 100, duration, waveform, harmonics, settling=1.0)
        for frequency, duration in windows
        if is_resolvable(frequency, 100, duration, waveform, harmonics)
    ]
    assert len(factors) > 15
    assert min(factors) > 0.99
    assert np.median(factors) < 1.5


@pytest.mark.parametrize(
    ("rate", "mains"), [(100, "50"), (33.33, "50"), (49.97, "50"), (30, "60"), (20, "50.*60")]
)
def test_a_frame_rate_that_divides_the_mains_ripple_is_named_with_a_better_one(rate, mains):
    words = mains_warning(rate)
    assert re.search(f"{mains} Hz mains", words)
    assert mains_warning(float(words.split()[-1].rstrip("."))) is None


@pytest.mark.parametrize("rate", [87, 9, 200, 383])
def test_other_frame_rates_pass(rate):
    assert mains_warning(rate) is None


def test_a_camera_with_a_fixed_rate_is_not_advised_to_use_another():
    assert "or a frame rate such as" in mains_warning(25.0)
    assert mains_warning(25.0, fixed_rate=True).endswith("Use a smoothed DC supply.")

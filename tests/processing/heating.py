"""Surface temperatures from first principles: each sample is a sum of decaying modes."""

import numpy as np

# 1/√s = ∫ dλ / (π √λ (s + λ)), summed over a geometric grid of rates λ.
_RATES = np.exp(np.arange(-24, 16, 0.5) + 0.05)
_STEEL = (_RATES, 0.5 * np.sqrt(_RATES) / np.pi)
SAMPLES = {
    "thick": _STEEL,
    "foil": (np.array([1 / 8.0]), np.array([1.0])),
    # The coat is a heat resistance with its own first two modes, in series with the steel.
    "paint": (
        np.append(_STEEL[0], [82.0, 740.0]),
        np.append(_STEEL[1] / 13000, [2 / (600 / np.sqrt(1.2e-7) * 60e-6)] * 2),
    ),
}


def modes(sample, lag=0.0):
    """(rates, weights) of a sample, lit by a lamp with this time constant."""
    rates, weights = SAMPLES[sample]
    if not lag:
        return rates, weights
    weights = weights / (1 - rates * lag)
    return np.append(rates, 1 / lag), np.append(weights, -weights.sum())


def steady_wave(sample, frequency, lag=0.0):
    """The complex wave that the power −cos 2πft drives in the end."""
    rates, weights = modes(sample, lag)
    return -np.sum(weights / (rates + 2j * np.pi * frequency))


def temperature(sample, times, frequency, lag=0.0, gap=None):
    """Under the power 1 − cos 2πft from t = 0, and 20 s of earlier heat that ended at −gap."""
    rates, weights = modes(sample, lag)
    decay = np.exp(-np.outer(times, rates))
    warming = -np.expm1(-np.outer(times, rates)) @ (weights / rates)
    transient = decay @ (weights / (rates + 2j * np.pi * frequency)).real
    wave = (steady_wave(sample, frequency, lag) * np.exp(2j * np.pi * frequency * times)).real
    if gap is not None:
        warming += decay @ (weights / rates * -np.expm1(-20 * rates) * np.exp(-gap * rates))
    return warming + transient + wave

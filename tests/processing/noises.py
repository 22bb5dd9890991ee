"""Noise of known spectra, as (time, ...). Each has the variance of its white part as 1."""

import numpy as np
from scipy.signal import lfilter

RATE = 100.0  # frames/s


def shaped(random, shape, spectrum):
    """Cut from a longer series, so that it does not repeat within the window."""
    length = 4 * shape[0]
    gain = np.sqrt(spectrum(np.fft.rfftfreq(length, 1 / RATE).clip(0.01)))
    white = np.fft.rfft(random.normal(size=(*shape[1:], length)))
    return np.moveaxis(np.fft.irfft(white * gain, length)[..., : shape[0]], -1, 0)


def white(random, shape):
    return random.normal(size=shape)


def pink(random, shape):
    """1/f noise with a knee at 5 Hz."""
    return shaped(random, shape, lambda f: 1 + 5 / f)


def filtered(random, shape):
    """A camera's recursive filter that keeps 75 %."""
    return lfilter([0.25], [1, -0.75], random.normal(size=(shape[0] + 30, *shape[1:])), axis=0)[30:]


def draught(random, shape):
    """Slow, with a corner at 0.5 Hz."""
    return shaped(random, shape, lambda f: 100 / (1 + (f / 0.5) ** 2))

"""Stacks and synthetic measurements that the inversion tests share."""

import numpy as np

from inversion import Layer, Stack, Substrate, response_and_slope

FREQUENCIES = np.geomspace(0.5, 64, 8)
NOISE = np.radians(0.1)


def stack_of(*coats, on, **options):
    """Coats are (µm, mm²/s, effusivity, bounds in µm or None), on a substrate's effusivity."""
    layers = [
        Layer(
            f"coat{number}",
            microns * 1e-6,
            diffusivity=diffusivity * 1e-6,
            effusivity=effusivity,
            bounds=bounds and (bounds[0] * 1e-6, bounds[1] * 1e-6),
        )
        for number, (microns, diffusivity, effusivity, bounds) in enumerate(coats, 1)
    ]
    return Stack(layers, Substrate("base", on), **options)


PAINT = stack_of((60, 0.12, 600, (10, 200)), on=13000)
TWO = stack_of((40, 0.11, 500, (10, 100)), (40, 0.3, 1250, (10, 100)), on=13000)
HOUSING = stack_of((20, 0.11, 520, (5, 60)), (20, 0.15, 750, (5, 60)), on=480)
ELECTRODE = stack_of((75, 0.4, 1400, (20, 200)), (10, 97, 24000, None), on=5.5)
THREE = stack_of(
    (30, 0.11, 500, (10, 80)), (40, 0.4, 1500, (10, 80)), (40, 0.15, 600, (10, 80)), on=13000
)
CAR = stack_of(
    (40, 0.11, 520, (20, 80)),
    (15, 0.18, 750, (5, 40)),
    (30, 0.25, 1000, (10, 60)),
    (20, 0.16, 700, (10, 40)),
    on=13000,
)


def anywhere(stack, count):
    """Thicknesses all over the bounds, but for 2 % at each end."""
    low, high = np.array([layer.bounds for layer in stack.fitted]).T[..., None]
    return low + (high - low) * np.random.default_rng(1).uniform(0.02, 0.98, (len(low), count))


def near_nominal(stack, count):
    nominal = np.array([[layer.thickness] for layer in stack.fitted])
    return nominal * np.random.default_rng(1).uniform(0.75, 1.25, (len(nominal), count))


def measured(stack, thickness, noise=NOISE, frequencies=FREQUENCIES, distance=0.0):
    phase = np.angle(response_and_slope(stack, frequencies, thickness, distance=distance)[0])
    return phase + noise * np.random.default_rng(2).normal(size=phase.shape)


def coverage(found, truth, std):
    return np.mean(abs(found - truth) < 2 * std)

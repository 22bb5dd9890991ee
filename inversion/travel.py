"""A stack as a sum of first-order lags, for a part that travels through the light.

    Z(ω) = response(ω)/√(iω) ≈ Σ cₙ · rateₙ/(rateₙ + iω)

Heat conduction is linear. So if a lock-in reads Gₙ of each lag for the light that a point met, it
reads Σ cₙ·Gₙ of the stack. Over the steady wave Z(ω), that is the factor to be taken out.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from inversion.model import response_at
from inversion.stack import Stack
from inversion.terms import REFERENCE

_PROBES = 48  # frequencies at which the lags are fitted
_RESOLUTION = 0.01  # relative; thicknesses that are so close share their factor
_MOST_STACKS = 4000
_PIXELS_AT_ONCE = 100_000


def lag_weights(stack: Stack, rates: NDArray, thickness: NDArray) -> NDArray:
    """cₙ, as (sample, rate), for `thickness` (fitted layer, sample). The last rate is instant."""
    own = {name: size for name, size in stack.stated_effects.items() if REFERENCE not in name}
    stack = replace(stack, effects=own, calibrated=None, uncertainties=())
    omega = np.geomspace(rates[0], rates[-2] / 2, _PROBES)
    lags = rates / (rates + 1j * omega[:, None]) * np.sqrt(1j * omega)[:, None]
    wanted = response_at(stack, omega / (2 * np.pi), thickness)
    design = np.vstack([lags.real, lags.imag])
    scale = np.linalg.norm(design, axis=0)
    solver = np.linalg.pinv(design / scale, 1e-5) / scale[:, None]
    return (solver @ np.vstack([wanted.real, wanted.imag])).T


def transient_factor(
    stack: Stack,
    frequencies: NDArray,
    rates: NDArray,
    responses: NDArray,
    light: NDArray,
    thickness: NDArray,
) -> NDArray:
    """(frequency, point, lane): the wave that the moving lock-in reads, over the steady one.

    `responses` is (frequency, profile, rate, point), and `light` (profile, lane) gives each lane's
    share of each profile. `thickness` is (fitted layer, point, lane), and must be positive.
    """
    step = _RESOLUTION / 2
    while True:
        step *= 2
        levels = np.round(np.log(thickness) / step).astype(np.int64)
        lowest = levels.min(axis=(1, 2), keepdims=True)
        sizes = tuple(np.ptp(levels, axis=(1, 2)) + 1)
        codes, index = np.unique(
            np.ravel_multi_index(tuple(levels - lowest), sizes), return_inverse=True
        )
        if len(codes) <= _MOST_STACKS:
            break
    distinct = np.exp((np.array(np.unravel_index(codes, sizes)) + lowest[:, 0]) * step)
    weights, index = lag_weights(stack, rates, distinct), index.reshape(thickness.shape[1:])
    steady = weights @ (rates / (rates + 2j * np.pi * frequencies[:, None])).T
    count, (points, lanes) = len(frequencies), thickness.shape[1:]
    by_point = np.ascontiguousarray(responses.transpose(3, 2, 0, 1), complex).reshape(
        points, len(rates), -1
    )
    factor = np.empty((count, points, lanes), np.complex64)
    for start in range(0, points, chunk := max(_PIXELS_AT_ONCE // lanes, 1)):
        some = slice(start, start + chunk)
        read = (weights[index[some]] @ by_point[some].view(float)).view(complex)
        read = np.einsum("plfr,rl->fpl", read.reshape(*read.shape[:2], count, -1), light)
        factor[:, some] = read / steady[index[some]].transpose(2, 0, 1)
    return factor

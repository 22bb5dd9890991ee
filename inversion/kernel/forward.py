"""The model of `inversion.model` for a block of pixels.

Temperature and flux are carried up through the layers in place of the reflection coefficient,
whose sums cancel in thin layers and would leave float32 too few digits.
"""

import math

from numpy.typing import NDArray

from inversion.kernel.lanes import (
    ComplexLanes,
    Lanes,
    compiled,
    full,
    imag,
    inlined,
    join,
    load,
    maximum,
    minimum,
    nearest_integer,
    power_of_two,
    real,
    store,
    where,
)
from inversion.kernel.layout import Model, Work


@inlined
def wrapped(angle: Lanes) -> Lanes:
    return angle - math.tau * nearest_integer(angle * (1 / math.tau))


@inlined
def _angle(z: ComplexLanes) -> Lanes:
    x, y = abs(real(z)), abs(imag(z))
    small, large = minimum(x, y), maximum(x, y)
    # Fold to within π/8 of an axis or a diagonal, where a short series is exact.
    diagonal = small > math.tan(math.pi / 8) * large
    t = where(diagonal, small - large, small) / where(diagonal, small + large, large)
    s = t * t
    series = -1 / 3 + s * (1 / 5 + s * (-1 / 7 + s * (1 / 9 + s * (-1 / 11 + s * (1 / 15)))))
    angle = t + t * s * series + where(diagonal, math.pi / 4, 0.0)
    angle = where(y > x, math.pi / 2 - angle, angle)
    angle = where(real(z) < 0, math.pi - angle, angle)
    return where(imag(z) < 0, -angle, angle)


@inlined
def _loss(z: ComplexLanes) -> ComplexLanes:
    """1 − exp(−z) for Re z ≥ 0, exact also for small z."""
    x = maximum(-real(z), -30.0)
    halvings = nearest_integer(x * (1 / math.log(2)))
    x -= halvings * math.log(2)
    series = x + x * x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720)))))
    scale = power_of_two(halvings)
    lost = 1 - scale - scale * series
    h = minimum(0.5 * imag(z), 30.0)
    h -= math.pi * nearest_integer(h * (1 / math.pi))
    s = h * h
    sine = -1 / 5040 + s * (1 / 362880 - s * (1 / 39916800))
    sine = h + h * s * (-1 / 6 + s * (1 / 120 + s * sine))
    cosine = -1 / 720 + s * (1 / 40320 - s * (1 / 3628800))
    cosine = 1 + s * (-1 / 2 + s * (1 / 24 + s * cosine))
    kept = 2 * (1 - lost) * sine
    return join(lost + kept * sine, kept * cosine)


@inlined
def _get(array: NDArray, row: int) -> ComplexLanes:
    return join(load(array, (0, row)), load(array, (1, row)))


@inlined
def _put(array: NDArray, row: int, z: ComplexLanes) -> None:
    store(array, (0, row), real(z))
    store(array, (1, row), imag(z))


@compiled
def evaluate(model: Model, work: Work, variant: int, column: int) -> Lanes:
    """Write the residuals at `work.x` to a column of the design, and return chi-square.

    For variant 0, also write the slopes to the first columns.
    """
    media, weights, slopes, sums = model.media, model.weights, work.wave_slope, work.sum_slope
    layers, fitted = len(model.held), len(model.low)
    absorption = model.absorption[variant]
    offset = load(work.offset, 0)
    chi_square = full(0.0)
    for f in range(media.shape[1]):
        total = full(0j)
        for wave in range(media.shape[2]):
            air = media[variant, f, wave, 0, 1]
            temperature, flux = full(1 + 0j), full(media[variant, f, wave, layers + 1, 1])
            surface = temperature
            below = fitted  # the first row of `slopes` that is filled
            for layer in range(layers - 1, -1, -1):
                sigma = media[variant, f, wave, layer + 1, 0]
                admittance = media[variant, f, wave, layer + 1, 1]
                impedance = media[variant, f, wave, layer + 1, 2]
                row = model.fitted_row[layer]
                depth = load(work.x, row) if row >= 0 else full(model.held[layer])
                loss = _loss(sigma * (depth + depth))
                decay = 1 - loss
                down = 0.5 * (temperature + flux * impedance)
                up = temperature - down
                change = loss * up
                temperature -= change
                flux += admittance * change
                surface = temperature
                # Slopes of surface / (flux + air × temperature), times that divisor squared.
                passed = decay
                slope = down * up * decay * (-4 * sigma * admittance)
                if layer == 0 and absorption > 0:
                    bottom_loss = _loss((full(sigma) + absorption) * depth)
                    direct = -bottom_loss * sigma / (full(sigma) + absorption)
                    mirrored = (bottom_loss - loss) * sigma / (absorption - full(sigma))
                    surface += down * direct + up * mirrored
                    mirrored += decay
                    outward = decay * (full(admittance) - air)
                    passed = (1 + direct) * outward + mirrored * (full(admittance) + air)
                    passed = 0.5 * passed * impedance
                    slope = (up - down) * (1 - bottom_loss) - 2 * up * mirrored
                    slope = sigma * (
                        slope * (flux + air * temperature) - 2 * surface * up * outward
                    )
                for lower in range(below, fitted):
                    _put(slopes, lower, _get(slopes, lower) * passed)
                if row >= 0:
                    _put(slopes, row, slope)
                    below = row
            weight = full(weights[variant, f, wave, 0])
            for power in range(1, weights.shape[3]):
                weight = weight * offset + weights[variant, f, wave, power]
            inverse = 1 / (flux + air * temperature)
            weight *= inverse
            total += weight * surface
            weight *= inverse
            for row in range(fitted):
                slope = weight * _get(slopes, row)
                _put(sums, row, slope + _get(sums, row) if wave else slope)
        residual = wrapped(load(work.data, f) - _angle(total))
        store(work.design, (column, f), residual)
        chi_square += load(work.weight, f) * residual * residual
        if variant == 0:
            inverse = 1 / total
            for row in range(fitted):
                store(work.design, (row, f), imag(_get(sums, row) * inverse))
    return chi_square

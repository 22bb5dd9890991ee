"""The phase of `phases.PhaseTable` and its slopes, for a block of pixels."""

import math

import numpy as np
from numpy.typing import NDArray

from inversion.kernel.cubics import ORDER
from inversion.kernel.lanes import (
    ComplexLanes,
    Lanes,
    compiled,
    full,
    gather,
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

STACK = np.int64(0)  # the variant; for a plain 0, numba would compile a second `evaluate`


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


@inlined
def _subtract_closed_form(model: Model, work: Work, variant: int, column: int) -> None:
    """Temperature and flux are carried up through the layers.

    The reflection coefficient's sums would cancel in thin layers, and leave float32 too few digits.
    """
    media, slopes = model.media, work.wave_slope
    layers, fitted = len(model.held), len(model.low)
    for f in range(media.shape[1]):
        temperature, flux = full(1 + 0j), full(media[variant, f, layers + 1, 1])
        below = fitted  # the first row of `slopes` that is filled
        for layer in range(layers - 1, -1, -1):
            sigma, admittance = media[variant, f, layer + 1, 0], media[variant, f, layer + 1, 1]
            row = model.fitted_row[layer]
            depth = load(work.x, row) if row >= 0 else full(model.held[layer])
            loss = _loss(sigma * (depth + depth))
            decay = 1 - loss
            down = 0.5 * (temperature + flux * media[variant, f, layer + 1, 2])
            up = temperature - down
            change = loss * up
            temperature -= change
            flux += admittance * change
            # Slopes of temperature / absorbed, times that divisor squared.
            for lower in range(below, fitted):
                _put(slopes, lower, _get(slopes, lower) * decay)
            if row >= 0:
                _put(slopes, row, down * up * decay * (-4 * sigma * admittance))
                below = row
        absorbed = flux + media[variant, f, 0, 1] * temperature
        inverse = 1 / (absorbed * temperature)
        phase = _angle(temperature * temperature * inverse)
        store(work.design, (column, f), load(work.design, (column, f)) - phase)
        if variant == STACK:
            for row in range(fitted):
                slope = imag(_get(slopes, row) * inverse)
                store(work.design, (row, f), load(work.design, (row, f)) + slope)


@inlined
def _find_cells(model: Model, work: Work, variant: int) -> Lanes:
    """Set `work.share`, and return each pixel's row of the coefficients."""
    row, first = full(variant), 0
    for j in range(len(work.x)):
        x, cell = load(work.x, j), full(0.0)
        for later in range(first + 1, first + model.cells[j]):
            cell += where(x >= model.starts[later, 0], 1.0, 0.0)
        gather(model.starts, cell + first, work.gathered)
        store(work.share, (0, j), (x - load(work.gathered, 0)) * load(work.gathered, 1))
        store(work.share, (1, j), load(work.gathered, 1))
        row, first = row * model.cells[j] + cell, first + model.cells[j]
    return row


@inlined
def _sum_cubics(terms: NDArray, first: int, count: int, t: Lanes, with_slopes: bool) -> None:
    """Of four parts of `count` coefficients, the first becomes values, and the second slopes."""
    for i in range(first, first + count):
        cubic = load(terms, i + 3 * count) * t
        square = load(terms, i + 2 * count) + cubic
        linear = load(terms, i + count) + square * t
        store(terms, i, load(terms, i) + linear * t)
        if with_slopes:
            store(terms, i + count, linear + (square + cubic) * t)


@inlined
def _subtract_table(model: Model, work: Work, variant: int, column: int) -> None:
    """The cubics are summed in place, axis by axis, and each axis leaves a quarter of them."""
    frequencies, layers, terms = len(work.data), len(work.x), work.gathered
    gather(model.coefficients, _find_cells(model, work, variant), terms)
    size = count = frequencies << 2 * layers
    if model.under_beam:
        _sum_cubics(terms, 0, count, load(work.offset, 0) + 0.5, False)
    for j in range(layers):
        count //= ORDER
        share = load(work.share, (0, j))
        _sum_cubics(terms, 0, count, share, True)
        for earlier in range(j):
            _sum_cubics(terms, size >> 2 * (earlier + 1), count, share, False)
    for f in range(frequencies):
        store(work.design, (column, f), load(work.data, f) - load(terms, f))
    if variant == STACK:
        for j in range(layers):
            first, scale = size >> 2 * (j + 1), load(work.share, (1, j))
            for f in range(frequencies):
                store(work.design, (j, f), load(terms, first + f) * scale)


@compiled
def evaluate(model: Model, work: Work, variant: int, column: int) -> Lanes:
    """Write the residuals at `work.x` to a column of the design, and return chi-square.

    For the stack itself, also write the slopes to the first columns.
    """
    if len(model.coefficients):
        _subtract_table(model, work, variant, column)
    else:
        for f in range(len(work.data)):
            store(work.design, (column, f), load(work.data, f))
            for j in range(len(work.x) if variant == STACK else 0):
                store(work.design, (j, f), 0.0)
    if len(model.media):
        _subtract_closed_form(model, work, variant, column)
    chi_square = full(0.0)
    for f in range(len(work.data)):
        residual = wrapped(load(work.design, (column, f)))
        store(work.design, (column, f), residual)
        chi_square += load(work.weight, f) * residual * residual
    return chi_square

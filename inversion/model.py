"""The thermal-wave model of a layered sample, and its derivatives.

Phase is the angle of the response: 0 for a thick homogeneous sample, negative for a lag.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from _coatwave_errors import InputError
from inversion import beam, conduction
from inversion.materials import AIR_DIFFUSIVITY
from inversion.properties import values_of, with_properties
from inversion.stack import AIR_EFFUSIVITY, Stack
from inversion.terms import coordinate, is_effect, value_at

_STEP = 1e-5  # relative, of central differences; it leaves errors near 1e-10
_VALUES_AT_ONCE = 200_000  # bounds the memory that a beam's sum over wavenumbers takes


@dataclass(frozen=True)
class Waves:
    """The media of a stack at each frequency and radial wavenumber.

    The air's admittance holds the surface loss, and the substrate's the back of a sheet.
    """

    frequency: NDArray  # Hz: (frequency, 1)
    wavenumber: NDArray  # 1/m: (wavenumber) or (frequency, wavenumber)
    sigma: NDArray  # 1/m, complex: (medium, frequency, wavenumber), from air to substrate
    admittance: NDArray  # in units of that of the air and the top material under even light


def response(stack: Stack, frequencies: ArrayLike, *, distance: ArrayLike = 0.0) -> NDArray:
    """The complex surface temperature, relative to a thick sample of the top material.

    There is one value per frequency (Hz). Under a beam, `distance` is measured from its axis in
    metres; an array of distances gives (frequency, ...).
    """
    return response_at(stack, frequencies, distance=distance)


def response_at(
    stack: Stack,
    frequencies: ArrayLike,
    thickness: ArrayLike | None = None,
    *,
    distance: ArrayLike = 0.0,
) -> NDArray:
    """`response_and_slope` without the slope, which takes most of its time."""
    return _responses(stack, frequencies, thickness, distance, slopes=False)[0]


def response_and_slope(
    stack: Stack,
    frequencies: ArrayLike,
    thickness: ArrayLike | None = None,
    *,
    distance: ArrayLike = 0.0,
) -> tuple[NDArray, NDArray]:
    """The response (frequency, ...), and d(phase)/d(thickness) (fitted layer, frequency, ...).

    `thickness` is (fitted layer, ...) in metres, by default the nominal one, and `distance`
    broadcasts with its trailing axes. The slope is in rad/m.
    """
    values = _responses(stack, frequencies, thickness, distance, slopes=True)
    with np.errstate(invalid="ignore"):  # a NaN thickness, from a dead pixel, stays NaN
        return values[0], (values[1:] / values[0]).imag


def _responses(
    stack: Stack,
    frequencies: ArrayLike,
    thickness: ArrayLike | None,
    distance: ArrayLike,
    slopes: bool,
) -> NDArray:
    hertz = checked_frequencies(frequencies)
    count = len(stack.fitted)
    if thickness is None:
        thickness = [layer.thickness for layer in stack.fitted]
    thickness = np.asarray(thickness, float)
    if thickness.shape[:1] != (count,):
        raise InputError(
            f"thickness must have the shape (fitted layer, ...) with {count} fitted layers, "
            f"not {thickness.shape}"
        )
    distance = checked_distance(distance)
    shape = np.broadcast_shapes(thickness.shape[1:], distance.shape)
    columns = np.empty((count, *shape))
    for row in range(count):
        columns[row] = thickness[row]
    columns = columns.reshape(count, math.prod(shape))
    if stack.beam_radius is None:
        values = wave_responses(stack, waves_in(stack, hertz, np.zeros(1)), columns, slopes)[
            :, :, 0
        ]
    else:
        values = _under_beam(
            stack, hertz, columns, np.broadcast_to(distance, shape).ravel(), slopes
        )
    return values.reshape(len(values), *np.shape(frequencies), *shape)


def property_slopes(
    stack: Stack,
    frequencies: ArrayLike,
    names: Sequence[str],
    thickness: ArrayLike | None = None,
    *,
    distance: ArrayLike = 0.0,
) -> NDArray:
    """d(phase)/d(ln property) in radians: (property, frequency, ...), by central differences.

    Names are those of `inversion.properties`; the rest is as for `response_and_slope`.
    """

    def at(changes: dict[str, float]) -> NDArray:
        changed = with_scaled_properties(stack, changes)
        return response_at(changed, frequencies, thickness, distance=distance)

    if not names:
        return np.empty((0, *at({}).shape))
    with np.errstate(invalid="ignore"):
        turns = [np.angle(at({name: _STEP}) / at({name: -_STEP})) for name in names]
    return np.array(turns) / (2 * _STEP)


def with_scaled_properties(stack: Stack, changes: dict[str, float]) -> Stack:
    """The stack with these amounts added to its terms' `inversion.terms.coordinate`."""
    values = {k: x for k, x in values_of(stack).items() if 0 < x < math.inf or is_effect(k)}
    for name in changes:
        if name not in values:
            raise InputError(f"no property {name!r} in this stack; it has {', '.join(values)}")
    moved = {n: value_at(n, coordinate(n, values[n]) + by) for n, by in changes.items()}
    return with_properties(stack, moved)


def checked_frequencies(frequencies: ArrayLike) -> NDArray:
    hertz = np.atleast_1d(np.asarray(frequencies, float))
    if hertz.ndim != 1 or not hertz.size or not (hertz.min() > 0 and hertz.max() < math.inf):
        raise InputError(f"frequencies must be a list of positive numbers in Hz, not {hertz}")
    return hertz


def checked_distance(distance: ArrayLike) -> NDArray:
    metres = np.asarray(distance, float)
    if metres.size and not (metres.min() >= 0 and metres.max() < math.inf):
        raise InputError("distance from the beam's axis must be finite and not negative, in metres")
    return metres


def waves_in(stack: Stack, frequencies: NDArray, wavenumbers: NDArray) -> Waves:
    """Wavenumbers (1/m) are one list, or one for each frequency; 0 is even light."""
    values, wave = values_of(stack), (frequencies[:, None], wavenumbers)
    media = [(AIR_DIFFUSIVITY, AIR_EFFUSIVITY)]
    media += [(layer.diffusivity, layer.effusivity) for layer in stack.layers]
    media += [(values["substrate.diffusivity"], stack.substrate.effusivity)]
    diffusivity, effusivity = np.array(media).T[:, :, None, None]
    sigma, admittance = conduction.medium(diffusivity, effusivity, *wave)
    admittance[0] = conduction.air_admittance(values, *wave)
    admittance[-1] = conduction.substrate_admittance(values, *wave)
    unit = (effusivity[0] + effusivity[1]) * np.sqrt(2j * np.pi * wave[0])
    return Waves(*wave, sigma, admittance / unit)


def wave_responses(stack: Stack, waves: Waves, thickness: NDArray, slopes: bool = True) -> NDArray:
    """Each wave's response, then its derivative by each fitted thickness.

    Takes (fitted layer, sample) and gives (1 + fitted layer, frequency, wavenumber, sample).
    """
    wave = waves.frequency[..., None], waves.wavenumber[..., None]
    at = partial(conduction.measured_wave, stack, values_of(stack), *wave)
    shape = (*waves.sigma.shape[1:], thickness.shape[1])
    values = np.empty((1 + slopes * len(thickness), *shape), complex)
    with np.errstate(invalid="ignore"):  # a NaN thickness, from a dead pixel, stays NaN
        values[0] = at(list(thickness))
        for row in range(len(values) - 1):
            step = _STEP * stack.fitted[row].thickness * np.eye(len(thickness))[:, row, None]
            thinner, thicker = np.maximum(thickness - step, 0), thickness + step
            values[1 + row] = (at(list(thicker)) - at(list(thinner))) / (thicker - thinner)[row]
    return values


def _under_beam(
    stack: Stack, frequencies: NDArray, thickness: NDArray, distance: NDArray, slopes: bool
) -> NDArray:
    assert stack.beam_radius is not None
    farthest = distance.max(initial=0.0)
    if farthest > beam.FARTHEST * stack.beam_radius:
        raise InputError(
            f"a distance of {farthest:g} m is more than {beam.FARTHEST} beam radii from the axis; "
            "give distance and beam_radius in metres, and leave out what lies so far off"
        )
    wavenumbers, shares = beam.radial_waves(stack, frequencies.min(), farthest)
    waves = waves_in(stack, frequencies, wavenumbers)
    values = np.empty((1 + slopes * len(thickness), len(frequencies), len(distance)), complex)
    alike = (thickness == thickness[:, :1]).all()
    each = wave_responses(stack, waves, thickness[:, :1], slopes)
    step = max(1, _VALUES_AT_ONCE // (len(wavenumbers) if alike else waves.sigma[0].size))
    for start in range(0, len(distance), step):
        part = slice(start, start + step)
        weights = beam.shares_at(distance[part], wavenumbers, shares)
        if alike:
            values[..., part] = each[..., 0] @ weights
        else:
            values[..., part] = np.sum(
                wave_responses(stack, waves, thickness[:, part], slopes) * weights, axis=2
            )
    return values

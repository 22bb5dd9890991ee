"""The heat equation in a layered sample, solved for one periodic wave.

Every array broadcasts with every other, the values of the terms included. With s = 2πif and the
radial wavenumber k, a medium has σ = √(s/α + k²) and the admittance Y = λσ, flux over temperature.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from inversion.materials import AIR_DIFFUSIVITY, METAL_EFFUSIVITY
from inversion.properties import values_of
from inversion.stack import AIR_EFFUSIVITY, Layer, Stack
from inversion.terms import EFFECTS, REFERENCE

Values = Mapping[str, Any]  # each term by its full name, as `values_of` gives them; or arrays

STRAY_LIGHT_FREQUENCY = 1.0  # Hz, at which reflection and glow are stated as shares of the wave
_GLOW_LAG = 2.0  # s, of a bulb or filter. Any lag of seconds is nearly a quarter turn at 1 Hz.
_METAL_REFLECTANCE = 0.8  # in the infrared, under a coat
_SHALLOWEST = 1e-13  # m, stands for a depth of 0
_DEPTH_NODES, _DEPTH_WEIGHTS = np.polynomial.legendre.leggauss(12)


def measured_wave(
    stack: Stack, values: Values, frequency: Any, wavenumber: Any, thickness: Sequence[Any]
) -> NDArray:
    """What camera and reference make of the sample, relative to a thick one of its top material.

    `thickness` has an entry for each fitted layer.
    """
    top = f"{stack.layers[0].name}." if stack.layers else "substrate."
    wave = _with_stray_light(stack, values, frequency, wavenumber, thickness)
    wave = wave * (AIR_EFFUSIVITY + values[f"{top}effusivity"]) * np.sqrt(2j * np.pi * frequency)
    return wave / _reference_error(stack, values, frequency)


def medium(diffusivity: Any, effusivity: Any, frequency: Any, wavenumber: Any) -> tuple[Any, Any]:
    """σ in 1/m, and the admittance in W/(m² K)."""
    root = np.sqrt(2j * np.pi * frequency + diffusivity * wavenumber**2)
    return root / np.sqrt(diffusivity), effusivity * root


def air_admittance(values: Values, frequency: Any, wavenumber: Any) -> NDArray:
    return (
        medium(AIR_DIFFUSIVITY, AIR_EFFUSIVITY, frequency, wavenumber)[1] + values["surface_loss"]
    )


def substrate_admittance(values: Values, frequency: Any, wavenumber: Any) -> NDArray:
    """A sheet has air behind it."""
    sigma, admittance = _medium_of("substrate", values, frequency, wavenumber)
    if np.all(np.isinf(values["substrate.thickness"])):
        return admittance
    behind = air_admittance(values, frequency, wavenumber)
    return _through(sigma, admittance, np.minimum(values["substrate.thickness"], 1e3), behind)


def _medium_of(owner: str, values: Values, frequency: Any, wavenumber: Any) -> tuple[Any, Any]:
    properties = values[f"{owner}.diffusivity"], values[f"{owner}.effusivity"]
    return medium(*properties, frequency, wavenumber)


def _through(sigma: Any, admittance: Any, thickness: Any, below: Any) -> NDArray:
    """The admittance on top of a layer, from that below it."""
    echo = (admittance - below) / (admittance + below) * np.exp(-2 * sigma * thickness)
    return admittance * (1 - echo) / (1 + echo)


def _typical_wavenumber(stack: Stack, values: Values) -> Any:
    """Of a Gaussian beam's spectrum: where it weighs most."""
    return 0.0 if stack.beam_radius is None else 2 / values["beam_radius"]


def _reference_error(stack: Stack, values: Values, frequency: Any) -> Any:
    """The turn that effects gave the reference sample, which the correction took for the rig's."""
    effects = {key.removeprefix(REFERENCE): values[key] for key in EFFECTS if REFERENCE in key}
    if not any(np.any(value) for value in effects.values()):
        return 1.0
    sample, wavenumber = stack.reference, _typical_wavenumber(stack, values)
    known, nominal = values_of(sample), [layer.thickness for layer in sample.fitted]
    ratio = _with_stray_light(sample, known | effects, frequency, wavenumber, nominal)
    ratio = ratio / _radiated(sample, known, frequency, wavenumber, nominal)
    return ratio / np.abs(ratio)


def _with_stray_light(
    stack: Stack, values: Values, frequency: Any, wavenumber: Any, thickness: Sequence[Any]
) -> NDArray:
    """Reflected light follows the source at once, and the bulb's glow slowly."""
    wave = _rough(stack, values, frequency, wavenumber, thickness)
    if not (np.any(values["reflection"]) or np.any(values["glow"])):
        return wave
    nominal = [layer.thickness for layer in stack.fitted]
    plain = {**values, **dict.fromkeys(EFFECTS, 0.0), "substrate.thickness": np.inf}
    typical = _typical_wavenumber(stack, values)
    unit = np.abs(_radiated(stack, plain, STRAY_LIGHT_FREQUENCY, typical, nominal))
    lag = abs(1 + 2j * np.pi * STRAY_LIGHT_FREQUENCY * _GLOW_LAG)
    lag = lag / (1 + 2j * np.pi * frequency * _GLOW_LAG)
    return wave + unit * (values["reflection"] + values["glow"] * lag)


def _rough(
    stack: Stack, values: Values, frequency: Any, wavenumber: Any, thickness: Sequence[Any]
) -> NDArray:
    """The mean over a normal spread of the first fitted layer, by Gauss-Hermite quadrature."""
    middle = _radiated(stack, values, frequency, wavenumber, thickness)
    if not (len(thickness) and np.any(values["roughness"])):
        return middle
    first, *others = thickness
    reach = np.sqrt(3) * values["roughness"]
    reach = reach / (1 + (reach / (first + _SHALLOWEST)) ** 4) ** 0.25  # stays within the layer
    thin, thick = (
        _radiated(stack, values, frequency, wavenumber, [first + step, *others])
        for step in (-reach, reach)
    )
    return (thin + 4 * middle + thick) / 6


def _radiated(
    stack: Stack, values: Values, frequency: Any, wavenumber: Any, thickness: Sequence[Any]
) -> NDArray:
    """The temperature that the camera sees, per absorbed flux."""
    air = air_admittance(values, frequency, wavenumber)
    below = substrate_admittance(values, frequency, wavenumber)
    if not stack.layers:
        sigma = _medium_of("substrate", values, frequency, wavenumber)[0]
        return 1 / (air + below) / (1 + sigma * values["infrared_depth"])
    depths = {layer.name: values[f"{layer.name}.thickness"] for layer in stack.layers}
    depths |= {layer.name: row for layer, row in zip(stack.fitted, thickness, strict=True)}
    top, lowest_coat = stack.layers[0], (stack.fitted or stack.layers)[-1]
    for layer in reversed(stack.layers):
        if layer is lowest_coat:
            below = below / (1 + values["contact_resistance"] * below)
        sigma, admittance = _medium_of(layer.name, values, frequency, wavenumber)
        if layer is not top:
            below = _through(sigma, admittance, depths[layer.name], below)
    depth = depths[top.name]
    direct, (light_up, light_down), (seen_up, seen_down) = _coupling(stack, values, sigma, depth)
    # The waves that leave the two faces, after all their trips to and fro.
    at_top, at_bottom = ((admittance - other) / (admittance + other) for other in (air, below))
    across = np.exp(-sigma * depth)
    from_top = at_top * (light_up + at_bottom * across * light_down)
    from_bottom = at_bottom * (light_down + at_top * across * light_up)
    echoes = (from_top * seen_up + from_bottom * seen_down) / (1 - at_top * at_bottom * across**2)
    return (direct + echoes) / (2 * admittance)


def _coupling(
    stack: Stack, values: Values, sigma: Any, depth: Any
) -> tuple[Any, tuple[Any, Any], tuple[Any, Any]]:
    """How light and camera meet the top layer, if heat spread in it as e^(−σ|z − z′|) for ever.

    That is what the camera sees directly of the light's heat; what arrives of that heat at the top
    and at the bottom; and what the camera sees of waves that leave from there.
    """
    top = stack.layers[0]
    clear = np.minimum(values["clear_depth"], depth) if np.any(values["clear_depth"]) else 0.0
    rest, penetration = depth - clear, values[f"{top.name}.penetration_depth"]
    light = (
        np.exp(-sigma * clear) * _fading(penetration, sigma, rest, 0.0),
        _fading(penetration, sigma, rest, rest),
    )
    if not np.any(values["infrared_depth"]):
        return light[0], light, (1.0, np.exp(-sigma * depth))

    beneath = stack.layers[1] if len(stack.layers) > 1 else stack.substrate
    mirror = _METAL_REFLECTANCE if beneath.effusivity > METAL_EFFUSIVITY else 0.0

    def seen(at: Any) -> Any:
        return _fading(values["infrared_depth"], sigma, depth, at, mirror)

    faces = seen(0.0), seen(depth)
    return _seen_of_light(top, seen, clear, rest, penetration, faces), light, faces


def _seen_of_light(
    top: Layer, seen: Any, clear: Any, rest: Any, penetration: Any, faces: tuple[Any, Any]
) -> Any:
    if top.penetration_depth is None:
        return seen(clear) if np.any(clear) else faces[0]
    absorbed = -np.expm1(-rest / penetration)
    within = sum(
        weight / 2 * seen(clear - penetration * np.log1p(-absorbed * (1 + node) / 2))
        for node, weight in zip(_DEPTH_NODES, _DEPTH_WEIGHTS, strict=True)
    )
    return absorbed * within + (1 - absorbed) * faces[1]


def _fading(length: Any, sigma: Any, depth: Any, at: Any, mirror: float = 0.0) -> Any:
    """∫ w(z) e^(−σ|z − at|) dz through a layer, for Beer and Lambert's w(z) = e^(−z/length)/length.

    Of what reaches the bottom, the share `mirror` comes up again, and the rest stays there.
    """
    from_top = np.exp(-sigma * at)
    if not np.any(length):
        return from_top
    rate, from_bottom = 1 / np.maximum(length, _SHALLOWEST), np.exp(-sigma * (depth - at))
    to_here, onwards = np.exp(-rate * at), np.exp(-rate * (depth - at))
    along, against = rate / (rate + sigma), rate / (rate - sigma)
    going_down = against * (from_top - to_here) + along * to_here * (1 - onwards * from_bottom)
    coming_up = against * (from_bottom - onwards) + along * onwards * (1 - to_here * from_top)
    return going_down + to_here * onwards * (mirror * coming_up + (1 - mirror) * from_bottom)

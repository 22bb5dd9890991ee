"""The heat equation in a layered sample, solved for one periodic wave.

Every array broadcasts with every other, the values of the terms included. With s = 2πif and the
radial wavenumber k, a medium has σ = √(s/α + k²) and the admittance Y = λσ, flux over temperature.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from inversion.materials import AIR_DIFFUSIVITY, METAL_EFFUSIVITY
from inversion.properties import values_of
from inversion.stack import AIR_EFFUSIVITY, Stack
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
    admittance = (AIR_EFFUSIVITY + values[f"{top}effusivity"]) * np.sqrt(2j * np.pi * frequency)
    return wave * (admittance / _reference_error(stack, values, frequency))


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
    air = air_admittance(values, frequency, wavenumber)
    return _on_substrate(values, frequency, wavenumber, air)


def _on_substrate(values: Values, frequency: Any, wavenumber: Any, air: Any) -> NDArray:
    sigma, admittance = _medium_of("substrate", values, frequency, wavenumber)
    if not _is_present(values["substrate.thickness"] != np.inf):
        return admittance
    return _through(sigma, admittance, np.minimum(values["substrate.thickness"], 1e3), air)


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
    """The phase shift that effects gave the reference sample, which was taken for the rig's."""
    effects = {key.removeprefix(REFERENCE): values[key] for key in EFFECTS if REFERENCE in key}
    if not any(_is_present(value) for value in effects.values()):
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
    if not (_is_present(values["reflection"]) or _is_present(values["glow"])):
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
    if not (len(thickness) and _is_present(values["roughness"])):
        return _radiated(stack, values, frequency, wavenumber, thickness)
    first, *others = thickness
    reach = np.sqrt(3) * values["roughness"]
    reach = reach / (1 + (reach / (first + _SHALLOWEST)) ** 4) ** 0.25  # stays within the layer
    # The three nodes get an axis of their own, so that all else is computed once for them.
    axes = max(getattr(x, "ndim", 0) for x in (frequency, wavenumber, *thickness, *values.values()))
    nodes = first + reach * np.reshape([-1, 0, 1], (3,) + (1,) * axes)
    thin, middle, thick = _radiated(stack, values, frequency, wavenumber, [nodes, *others])
    return (thin + 4 * middle + thick) * (1 / 6)


def _radiated(
    stack: Stack, values: Values, frequency: Any, wavenumber: Any, thickness: Sequence[Any]
) -> NDArray:
    """The temperature that the camera sees, per absorbed flux."""
    air = air_admittance(values, frequency, wavenumber)
    below = _on_substrate(values, frequency, wavenumber, air)
    if not stack.layers:
        sigma = _medium_of("substrate", values, frequency, wavenumber)[0]
        return 1 / ((air + below) * (1 + sigma * values["infrared_depth"]))
    depths = {layer.name: values[f"{layer.name}.thickness"] for layer in stack.layers}
    depths |= {layer.name: row for layer, row in zip(stack.fitted, thickness, strict=True)}
    top, lowest_coat = stack.layers[0], (stack.fitted or stack.layers)[-1]
    for layer in reversed(stack.layers):
        if layer is lowest_coat:
            below = below / (1 + values["contact_resistance"] * below)
        sigma, admittance = _medium_of(layer.name, values, frequency, wavenumber)
        if layer is not top:
            below = _through(sigma, admittance, depths[layer.name], below)
    across, direct, light, seen = _coupling(stack, values, sigma, depths[top.name])
    # The waves that leave the two faces, after all their trips to and fro.
    at_top, at_bottom = ((admittance - other) / (admittance + other) for other in (air, below))
    returned = at_bottom * across
    from_top = at_top * (light.top + returned * light.bottom) / (1 - at_top * returned * across)
    from_bottom = at_bottom * light.bottom + returned * from_top
    return (direct + from_top * seen.top + from_bottom * seen.bottom) * (0.5 / admittance)


class _Faces(NamedTuple):
    """A value at each face of the top layer."""

    top: Any
    bottom: Any


def _coupling(
    stack: Stack, values: Values, sigma: Any, depth: Any
) -> tuple[Any, Any, _Faces, _Faces]:
    """How light and camera meet the top layer, if heat spread in it as e^(−σ|z − z′|) for ever.

    Returns what is left of a wave that crosses the layer; what the camera sees directly of the
    light's heat; what arrives of that heat at each face; and what the camera sees of a wave that
    leaves each face.
    """
    top, infrared_depth = stack.layers[0], values["infrared_depth"]
    clear = np.minimum(values["clear_depth"], depth) if _is_present(values["clear_depth"]) else 0.0
    rest, penetration = depth - clear, values[f"{top.name}.penetration_depth"]
    across = across_rest = np.exp(-sigma * rest)
    light = _fading_at_faces(penetration, sigma, rest, across_rest)
    if has_clear_coat := _is_present(clear):
        across_clear = np.exp(-sigma * clear)
        across, light = across_clear * across_rest, _Faces(across_clear * light.top, light.bottom)

    beneath = stack.layers[1] if len(stack.layers) > 1 else stack.substrate
    mirror = _METAL_REFLECTANCE if beneath.effusivity > METAL_EFFUSIVITY else 0.0
    seen = _fading_at_faces(infrared_depth, sigma, depth, across, mirror)
    seen_at = partial(_fading, infrared_depth, sigma, depth, mirror)
    if not _is_present(infrared_depth):
        direct = light.top
    elif top.penetration_depth is not None:
        # Gauss-Legendre quadrature over the depths at which the light is absorbed.
        absorbed = -np.expm1(-rest / penetration)
        direct = (1 - absorbed) * seen.bottom
        for node, weight in zip(_DEPTH_NODES, _DEPTH_WEIGHTS, strict=True):
            at = clear - penetration * np.log1p(-absorbed * (1 + node) / 2)
            waves = _Faces(np.exp(-sigma * at), np.exp(-sigma * (depth - at)))
            direct = direct + absorbed * weight / 2 * seen_at(at, waves)
    elif has_clear_coat:
        direct = seen_at(clear, _Faces(across_clear, across_rest))
    else:
        direct = seen.top
    return across, direct, light, seen


def _fading(length: Any, sigma: Any, depth: Any, mirror: float, at: Any, waves: _Faces) -> Any:
    """∫ w(z) e^(−σ|z − at|) dz through a layer, for Beer and Lambert's w(z) = e^(−z/length)/length.

    Of what reaches the bottom, the share `mirror` comes up again, and the rest stays there.
    `waves` is e^(−σ|z − at|) at the two faces.
    """
    rate = 1 / np.maximum(length, _SHALLOWEST)
    to_here, onwards = _transmitted(rate, at), _transmitted(rate, depth - at)
    along, against = rate / (rate + sigma), rate / (rate - sigma)
    going_down = against * (waves.top - to_here) + along * to_here * (1 - onwards * waves.bottom)
    coming_up = against * (waves.bottom - onwards) + along * onwards * (1 - to_here * waves.top)
    return going_down + to_here * onwards * (mirror * coming_up + (1 - mirror) * waves.bottom)


def _fading_at_faces(
    length: Any, sigma: Any, depth: Any, across: Any, mirror: float = 0.0
) -> _Faces:
    """`_fading` at 0 and at `depth`, where half its terms vanish. `across` is e^(−σ·depth)."""
    if not _is_present(length):
        return _Faces(1.0, across)
    rate = 1 / np.maximum(length, _SHALLOWEST)
    left = _transmitted(rate, depth)
    near = rate / (rate + sigma) * (1 - left * across)
    far = rate / (rate - sigma) * (across - left)
    mirrored, kept = mirror * left, (1 - mirror) * left
    return _Faces(near + mirrored * far + kept * across, far + mirrored * near + kept)


def _transmitted(rate: Any, depth: Any) -> Any:
    """e^(−rate·depth). The floor keeps it away from subnormal numbers, which are slow."""
    return np.exp(np.maximum(-rate * depth, -100))


def _is_present(effect: Any) -> bool:
    """As `np.any`, which takes several times as long on small arrays."""
    return bool(np.count_nonzero(effect))

"""Bare metal and very thick coats, which no fit can measure.

Neither has an echo from under the coat, so on thick metal both have a phase near 0. The amplitude
tells them apart. Phases are compared with a catalogue of each, which allows for any usual effect.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product

import numpy as np
from scipy.special import chdtri

from coatwave.analysis import beam
from coatwave.analysis.observations import Observed
from inversion import Stack, response
from inversion.conduction import measured_wave
from inversion.properties import SHEET, values_of
from inversion.terms import EFFECTS

_ALLOWED = math.radians(2)  # 1σ between a part's phases and the catalogue's nearest
_MATCHES = 1e-3  # chance of a chi-square that still counts as a match
_LENIENCE = 4  # factor on that chi-square, for a dim area on a part that is otherwise sound
_UNLIKE = 30.0  # in chi-square, by which an ordinary coat must match worse
_BRIGHTEST = 2.5  # times the model's amplitude for black bare metal
_SHEETS = (0.3e-3, 0.5e-3, 0.7e-3, 0.9e-3, 1.15e-3, 1.5e-3, 2e-3, 3e-3, 1.0)  # m
_GLARES = (0, *np.geomspace(0.05, 20, 15))  # reflected light, over bare metal's own wave
_LITTLE_GLARE = 0.2
ECHO_ENDS = 1.4  # diffusion lengths of coat, beyond which the echo turns the phase by under 5°


@dataclass(frozen=True)
class Extremes:
    """For each cell. At most one is true."""

    bare: np.ndarray
    thick: np.ndarray
    either: np.ndarray  # the amplitude cannot tell
    mirror: np.ndarray  # bare metal that is bright with reflected light, or else a very thin coat


@dataclass(frozen=True)
class _Catalogue:
    """Complex responses, (entry, frequency)."""

    ordinary: np.ndarray
    scale: np.ndarray  # (entry) of `ordinary`, in multiples of the nominal thickness
    delayed: np.ndarray  # ordinary coats, seen by a rig with a timing fault
    thick: np.ndarray
    bare: np.ndarray
    glare: np.ndarray  # (entry) of `bare`


def diffusion_lengths(stack: Stack, frequency: float) -> float:
    """How many of them the fitted layers are thick, nominally."""
    return sum(x.thickness * math.sqrt(math.pi * frequency / x.diffusivity) for x in stack.fitted)


def light_on_part(
    observed: Observed, illumination: np.ndarray | None, its_frequency: float
) -> np.ndarray | None:
    """(y, x): the amplitude at the highest frequency, were the top coat thick and black."""
    if illumination is None:
        return None
    stack, reference = observed.stated, observed.stated.reference
    top = reference.layers[0] if reference.layers else reference.substrate
    scale = top.effusivity / stack.layers[0].effusivity
    scale /= float(np.abs(response(reference, [its_frequency]))[0])
    return illumination * (scale * math.sqrt(its_frequency / observed.frequencies.max()))


def find_extremes(
    cells: Observed,
    brightness: np.ndarray,
    *,
    surely_lit: bool,
    ordinary: tuple[float, float],
    thickest_good: float,
    rig_is_sound: bool,
) -> Extremes:
    """`cells` is one row, and `brightness` its amplitude over `light_on_part`, or NaN.

    Unless `surely_lit`, that light is only a guess. `ordinary` is the range of coats that are no
    extreme, as multiples of the nominal thickness. A dim cell need only be unlike those up to
    `thickest_good`, if that is not NaN.
    """
    flat = replace(cells.stack, beam_radius=None)
    known = _catalogue(flat, tuple(cells.frequencies.tolist()), ordinary)
    phase = as_if_flat = cells.phase[:, 0]
    if cells.distance is not None:
        trend = beam.phase_by_distance(cells.stack, cells.frequencies, cells.distance[0])
        as_if_flat = phase - trend + np.angle(response(flat, cells.frequencies))[:, None]
    weight = np.nan_to_num(1 / (cells.phase_std[:, 0] ** 2 + _ALLOWED**2))
    limit = chdtri(len(phase), _MATCHES)
    lenient = limit * (_LENIENCE if rig_is_sound else 1)
    good = ~(known.scale > thickest_good) | (known.scale == known.scale.min())
    worst, worst_if_dim = (
        np.minimum(_nearest(coats, as_if_flat, weight)[0] - _UNLIKE, most)
        for coats, most in ((known.ordinary, limit), (known.ordinary[good], lenient))
    )
    top = cells.frequencies.argmax()
    of_bare = np.abs(known.bare[:, top])
    black_metal, darkest_coat = (
        of_bare[known.glare == 0].min(),
        np.abs(known.ordinary[:, top]).min(),
    )
    found = np.zeros((4, len(worst)), bool)
    dim = brightness < min(_BRIGHTEST * black_metal, darkest_coat / _BRIGHTEST)
    if not (odd := worst_if_dim > 0).any():
        return Extremes(*found)
    phase, weight, worst, brightness = phase[:, odd], weight[:, odd], worst[odd], brightness[odd]

    misfit, entry = _nearest(known.bare, phase, weight)
    like_bare, like_thick = misfit < worst, _nearest(known.thick, phase, weight)[0] < worst
    plain = known.glare[entry] <= _LITTLE_GLARE
    too_bright = brightness > _BRIGHTEST * of_bare[entry]
    bare = dim[odd] & (misfit < worst_if_dim[odd])
    if not rig_is_sound and not bare.all():
        typical = np.angle(np.nansum(np.exp(1j * phase[:, ~bare]), axis=1))[:, None]
        sure = np.median(weight[:, ~bare], axis=1)[:, None]
        if _nearest(known.delayed, typical, sure)[0][0] < limit:
            like_bare, like_thick = bare, np.zeros_like(bare)
    bare |= like_bare & plain & ~like_thick & ~too_bright
    thick = like_thick & ~bare & surely_lit & (brightness > _BRIGHTEST * black_metal)
    mirror = like_bare & ~plain & ~bare & ~like_thick & ~too_bright & rig_is_sound
    found[:, odd] = bare, thick, like_thick & ~bare & ~thick, mirror
    return Extremes(*found)


def _nearest(entries: np.ndarray, phase: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each cell's least chi-square, Σ 2·weight·(1 − cos Δ), and the entry that has it."""
    unit, phase = entries / np.abs(entries), np.nan_to_num(phase)
    measured = np.vstack([weight * np.cos(phase), weight * np.sin(phase)]).astype(np.float32)
    agreement = measured.T @ np.vstack([unit.real.T, unit.imag.T]).astype(np.float32)
    best = agreement.argmax(axis=1)
    return 2 * (weight.sum(axis=0) - agreement[np.arange(len(best)), best]), best


@lru_cache(maxsize=16)  # a monitor asks with every result
def _catalogue(stack: Stack, hertz: tuple[float, ...], ordinary: tuple[float, float]) -> _Catalogue:
    frequencies, stated = np.array(hertz), values_of(stack)

    def responses(scale: np.ndarray, terms: dict[str, np.ndarray]) -> np.ndarray:
        values = stated | {name: column[:, None] for name, column in terms.items()}
        thickness = [layer.thickness * scale[:, None] for layer in stack.fitted]
        return measured_wave(stack, values, frequencies, 0.0, thickness)

    sheets = (stack.substrate.thickness,) if stack.substrate.thickness else _SHEETS
    depth, reflection = (EFFECTS[name].usual for name in ("infrared_depth", "reflection"))
    scale, sheet = np.array([*product(np.geomspace(*ordinary, 24), {sheets[-1], *sheets[3:4]})]).T
    coats = responses(scale, {SHEET: sheet})
    turns = np.linspace(-np.pi, np.pi, 181)[:, None, None] * frequencies / frequencies.max()

    thinnest = max(ECHO_ENDS / diffusion_lengths(stack, min(hertz)), 1.3 * ordinary[1])
    factor, depths, glares = np.array([*product((1, 1.3, 10), (0, 1, 2, 3), (0, 1, 2))]).T
    thick = responses(
        thinnest * factor, {"infrared_depth": depth * depths, "reflection": reflection * glares}
    )

    # The effects of a coat go with it, and so may the layers that are held.
    held = [layer for layer in stack.layers if layer.bounds is None]
    sheet, glare, kept = np.array([*product(sheets, _GLARES, {1, not held})]).T
    terms = dict.fromkeys(("infrared_depth", "clear_depth", "roughness"), 0 * sheet)
    terms |= {f"{layer.name}.thickness": layer.thickness * kept for layer in held}
    contrast = min(stack.layers[0].effusivity / stack.substrate.effusivity, 1.0)
    bare = responses(0 * sheet, terms | {SHEET: sheet, "reflection": contrast * glare})
    return _Catalogue(
        coats, scale, (coats * np.exp(1j * turns)).reshape(-1, len(hertz)), thick, bare, glare
    )

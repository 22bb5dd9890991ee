"""What is believed of the model's terms before a part is seen.

Most terms vary continuously about a centre. What is there or not, such as the back of a sheet or
a clear coat, makes scenarios, each with its own centres and a prior weight. All numbers are in
`inversion.terms.coordinate`.
"""

import math
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import lru_cache
from itertools import product

import numpy as np
from numpy.typing import NDArray

from inversion.materials import METAL_EFFUSIVITY
from inversion.properties import SHEET, values_of
from inversion.sheets import is_free
from inversion.stack import Stack
from inversion.terms import EFFECTS, REFERENCE, coordinate

CALIBRATION = "calibration"  # as a source of uncertainty
CLEAR = "clear_depth"
THICK = 1.0  # m, of a substrate whose back no wave reaches

# Sheet metal from can stock to plate, in m, each with its share of all parts. Neighbours
# overlap, and the rest of the parts are thermally thick.
SHEETS = {0.28e-3: 0.003, 0.45e-3: 0.03, 0.7e-3: 0.16, 1.05e-3: 0.17, 1.6e-3: 0.12, 2.4e-3: 0.07}
SHEETS |= {3.6e-3: 0.04, 5.5e-3: 0.02}
_SHEET_SPREAD = 0.22
_SHEET_REACH = 3.0  # diffusion lengths, beyond which the echo is under 0.3 %
_CLEAR_COATED, _CLEAR_SPREAD = 0.06, 0.25  # share of parts; in usual sizes
_ROUGHEST, _WORST_BOND = 0.2, 0.04  # as shares of a coat's thickness, and of its resistance
_FILLED, _FILLED_DEPTH = 2000.0, 0.5e-6  # a coat of such effusivity is opaque, to this depth in m
GUESSED_DIFFUSIVITY = 0.3  # of a substrate that states none: solids' heat capacities differ so much

# How far a part differs from the samples that were calibrated on.
_PART_TO_PART, _SAME_REFERENCE = 0.08, 0.04  # in usual sizes
_SHEET_TO_SHEET = 0.04  # a rolling mill's tolerance
_UNLIKE_SAMPLES = 1e-3  # share of parts that are of another kind altogether
# Samples within this ratio of thickness fit several kinds of part, of which only one was kept.
_NARROW_RANGE, _WRONG_KIND = 1.3, 0.7

_FAULTY = 1e-3  # share of measurements with each fault
_OTHER_KIND = 2.5  # ln(a metal's effusivity over that of plastic or glass)


class Fault(StrEnum):
    """What is wrong with recipe or rig, rather than ordinary. Each has one coordinate."""

    DELAY = "delay"  # rad at the highest frequency
    EFFUSIVITY = "effusivity"  # added to ln(the substrate's)
    SIDEWAYS_FLOW = "sideways flow"  # (wavenumber of the light × longest diffusion length)²


_FAULT_WIDTHS = {Fault.DELAY: 0.1, Fault.EFFUSIVITY: 0.7, Fault.SIDEWAYS_FLOW: 2.0}


@dataclass(frozen=True)
class Prior:
    names: tuple[str, ...]  # terms and faults
    centre: NDArray  # (scenario, name)
    width: NDArray  # (scenario, name), each independent of the others; 0 holds it
    long_tailed: NDArray  # (name): whether the width is a rule of thumb, and may be far exceeded
    drawn: NDArray  # (name): whether it is an effect that may be absent, or of any usual size
    shared: NDArray  # (name, axis): the root of a calibration's covariance
    weight: NDArray  # (scenario)
    faults: tuple[Fault | None, ...]  # of each scenario
    # Depths that are counted at a stated diffusivity: the places of both, and its coordinate.
    tied: tuple[tuple[int, int, float], ...]

    def untied(self, coordinates: NDArray) -> NDArray:
        """(..., name) as the model takes them, with each depth at the diffusivity beside it."""
        plain = coordinates.copy()
        for depth, diffusivity, stated in self.tied:
            power = EFFECTS[self.names[depth]].power / 2
            plain[..., depth] *= np.exp(power * (coordinates[..., diffusivity] - stated))
        return plain

    def only(self, scenarios: NDArray) -> "Prior":
        faults = tuple(self.faults[index] for index in scenarios)
        arrays = {name: getattr(self, name)[scenarios] for name in ("centre", "width", "weight")}
        return replace(self, faults=faults, **arrays)


@dataclass(frozen=True)
class _Option:
    weight: float
    beliefs: dict[str, tuple[float, float]] = field(default_factory=dict)  # centre and width
    fault: Fault | None = None


@lru_cache(maxsize=16)
def prior_of(stack: Stack, lowest_frequency: float, referenced: bool = True) -> Prior:
    """Scenario 0 is centred on the stack as stated. `referenced` adds the reference's effects."""
    values, known = values_of(stack) | {SHEET: stack.substrate.thickness or THICK}, stack.calibrated
    unstated = [
        name
        for name in EFFECTS
        if name not in (*stack.stated_effects, CLEAR) and (referenced or REFERENCE not in name)
    ]
    stated = _stated_widths(stack, values)
    calibrated = known.properties if known else ()
    loose = {n: _scale(stack, n) for n in (*unstated, *calibrated) if n in EFFECTS}
    widths = loose
    if known is None:
        kinds = product(_coats(stack), _sheets(stack, lowest_frequency))
        options = [_joined(*pair) for pair in kinds]
    else:
        widths = {
            name: width * (_SAME_REFERENCE if REFERENCE in name else _PART_TO_PART)
            for name, width in loose.items()
        }
        widths[SHEET] = _SHEET_TO_SHEET * (SHEET in calibrated)
        if CLEAR in widths:
            widths[CLEAR] *= _CLEAR_SPREAD
        narrow = all(high <= _NARROW_RANGE * low for low, high in known.ranges)
        unlike = _Option(
            _WRONG_KIND if narrow else _UNLIKE_SAMPLES,
            {n: (coordinate(n, values[n]), w) for n, w in loose.items()},
        )
        sheets = _sheets(stack, lowest_frequency, SHEET in calibrated)
        kinds = product(_coats(stack) if narrow else [_Option(1.0)], sheets)
        options = [_Option(1.0), *(_joined(unlike, _joined(*pair)) for pair in kinds)]
    options += _faults(stack, options)

    beliefs = {n: (coordinate(n, values[n]), 0.0) for n in calibrated}
    beliefs |= {n: (coordinate(n, values[n]), w) for n, w in (widths | stated).items() if w}
    for name in (name for option in options for name in option.beliefs):
        beliefs.setdefault(name, (coordinate(name, values[name]) if name in values else 0.0, 0.0))
    names = tuple(beliefs)
    table = np.array([[(beliefs | o.beliefs)[name] for name in names] for o in options])
    table = table.reshape(len(options), len(names), 2)
    shared = np.zeros((len(names), len(calibrated)))
    if known and calibrated:  # these names come first
        variances, axes = np.linalg.eigh(np.array(known.covariance))
        shared[: len(calibrated)] = axes * np.sqrt(np.maximum(variances, 0))
    return Prior(
        names,
        centre=table[..., 0],
        width=table[..., 1],
        long_tailed=np.array([n in (*widths, *Fault) and n not in stated for n in names], bool),
        drawn=np.array([known is None and name in unstated for name in names], bool),
        shared=shared,
        weight=np.array([option.weight for option in options]),
        faults=tuple(option.fault for option in options),
        tied=() if known else _tied(stack, names),
    )


def _tied(stack: Stack, names: tuple[str, ...]) -> tuple[tuple[int, int, float], ...]:
    """Phase sees a depth over the root of diffusivity, so its usual size must not judge a guess."""
    top = stack.layers[0]
    return tuple(
        (names.index(depth), names.index(name), math.log(layer.diffusivity))
        for depth, layer in {
            "infrared_depth": top,
            CLEAR: top,
            "roughness": stack.fitted[0],
        }.items()
        if depth not in stack.stated_effects
        and {depth, name := f"{layer.name}.diffusivity"} <= set(names)
    )


def _scale(stack: Stack, name: str) -> float:
    """Usual sizes are those of paint. A thin coat, or one filled with metal, has less of some."""
    first, last = stack.fitted[0], stack.fitted[-1]
    conductivity = last.effusivity * math.sqrt(last.diffusivity)
    most = {
        "roughness": _ROUGHEST * first.thickness,
        "contact_resistance": _WORST_BOND * sum(x.thickness for x in stack.fitted) / conductivity,
    }
    if stack.layers[0].effusivity > _FILLED:
        most["infrared_depth"] = _FILLED_DEPTH
    return min(float(coordinate(name, most[name])), 1.0) if name in most else 1.0


def _stated_widths(stack: Stack, values: dict[str, float]) -> dict[str, float]:
    """From each ±, and the spreads of materials. A calibration replaces most of them."""
    widths = {}
    if stack.substrate.diffusivity is None and not is_free(stack):
        matters = stack.beam_radius is not None or stack.substrate.thickness is not None
        widths["substrate.diffusivity"] = GUESSED_DIFFUSIVITY * matters
    for name, std in dict(stack.uncertainties).items():
        if name in EFFECTS:
            low, high = (coordinate(name, max(values[name] + x, 0)) for x in (-std, std))
            widths[name] = (high - low) / (2 if low else 1)
        else:
            widths[name] = std / values[name]
    if stack.calibrated is None:
        return widths
    varies = (name for name in widths if name in EFFECTS or name.endswith("thickness"))
    return {name: widths[name] for name in varies if name not in stack.calibrated.properties}


def _sheets(stack: Stack, lowest_frequency: float, regardless: bool = False) -> list[_Option]:
    """`regardless` of a thickness that the stack states."""
    if is_free(stack) or (stack.substrate.thickness is not None and not regardless):
        return [_Option(1.0)]
    diffusivity = values_of(stack)["substrate.diffusivity"]
    reach = _SHEET_REACH * math.sqrt(diffusivity / (math.pi * lowest_frequency))
    thin = [
        _Option(share, {SHEET: (math.log(thickness), _SHEET_SPREAD)})
        for thickness, share in SHEETS.items()
        if thickness < reach
    ]
    rest = 1 - sum(option.weight for option in thin)
    return [_Option(rest, {SHEET: (math.log(THICK), 0.0)} if thin else {}), *thin]


def _coarse(options: list[_Option]) -> list[_Option]:
    """The first, and one that stands for all sheets among the others: enough for what is rare."""
    sheets = [o for o in options[1:] if o.beliefs.keys() == {SHEET}]
    if not sheets:
        return options[:1]
    weights, centres = zip(*((o.weight, o.beliefs[SHEET][0]) for o in sheets), strict=True)
    mean = float(np.average(centres, weights=weights))
    spread = math.sqrt(np.average((np.array(centres) - mean) ** 2, weights=weights))
    return [options[0], _Option(sum(weights), {SHEET: (mean, math.hypot(spread, _SHEET_SPREAD))})]


def _coats(stack: Stack) -> list[_Option]:
    """An ordinary coat, and one under a clear coat if that is open."""
    top = stack.layers[0]
    if CLEAR in stack.stated_effects or top.penetration_depth or top.effusivity > _FILLED:
        return [_Option(1.0)]
    return [_Option(1 - _CLEAR_COATED), _Option(_CLEAR_COATED, {CLEAR: (1.0, _CLEAR_SPREAD)})]


def _faults(stack: Stack, options: list[_Option]) -> list[_Option]:
    """Each fault, on the likeliest kinds of part."""
    possible = [Fault.DELAY]
    possible += [Fault.EFFUSIVITY] * (not is_free(stack))
    possible += [Fault.SIDEWAYS_FLOW] * (stack.beam_radius is None)
    faults = [
        _joined(option, _Option(_FAULTY, {fault: (0.0, _FAULT_WIDTHS[fault])}, fault))
        for option in _coarse(options)
        for fault in possible
    ]
    if is_free(stack):
        return faults
    # Metal in place of plastic, or the reverse, is too far for a descent from the stated one.
    other = _OTHER_KIND * (-1 if stack.substrate.effusivity > METAL_EFFUSIVITY else 1)
    beliefs = {str(Fault.EFFUSIVITY): (other, _FAULT_WIDTHS[Fault.EFFUSIVITY])}
    return [*faults, _Option(3 * _FAULTY, beliefs, Fault.EFFUSIVITY)]


def _joined(first: _Option, second: _Option) -> _Option:
    return _Option(first.weight * second.weight, first.beliefs | second.beliefs, second.fault)

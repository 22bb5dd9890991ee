"""What is believed before a part is seen. Every prior of the statistical model is here.

Most terms vary continuously about a centre. What is either there or not, such as the back of a
sheet or a clear coat, makes a scenario, with its own centres and a prior weight. Terms are counted
in `inversion.terms.coordinate`, and the usual sizes of effects are in `inversion.terms.EFFECTS`.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import lru_cache, partial
from itertools import chain, product

import numpy as np
from numpy.typing import NDArray

from inversion.materials import METAL_EFFUSIVITY
from inversion.properties import SHEET, bounds_of, nominal_of, values_of
from inversion.sheets import is_free
from inversion.stack import Stack
from inversion.stages import up_to
from inversion.terms import EFFECTS, OF_THE_SURFACE, REFERENCE, coordinate, is_effect, key_of, term

CLEAR = "clear_depth"
THICK = 1.0  # m, of a substrate whose back no wave reaches

# The one allowance for model error: its RMS in rad, and the share of measurements with each.
MODEL_ERRORS = np.radians([0.015, 0.06, 0.15, 0.4, 1.0])
MODEL_ERROR_WEIGHTS = np.array([0.93, 0.025, 0.02, 0.015, 0.01])

# Sheet metal from can stock to plate, in m, each with its share of all parts. Neighbours
# overlap, and the rest of the parts are thermally thick.
SHEETS = {0.28e-3: 0.003, 0.45e-3: 0.03, 0.7e-3: 0.16, 1.05e-3: 0.17, 1.6e-3: 0.12, 2.4e-3: 0.07}
SHEETS |= {3.6e-3: 0.04, 5.5e-3: 0.02}
_SHEET_WIDTH = 0.22
_SHEET_REACH = 3.0  # diffusion lengths, beyond which the echo is under 0.3 %
_CLEAR_COATED, _CLEAR_WIDTH = 0.06, 0.25  # share of parts; in usual sizes
_ROUGHEST, _WORST_BOND = 0.2, 0.04  # as shares of a coat's thickness, and of its resistance
_FILLED, _FILLED_DEPTH = 2000.0, 0.5e-6  # a coat of such effusivity is opaque, to this depth in m
GUESSED_DIFFUSIVITY = 0.3  # of a substrate that states none: solids' heat capacities differ so much
GUESSED_PROPERTY = math.log(3)  # of a property that is to be calibrated
MISLABEL_WIDTH = 0.5  # in ln(thickness), of a sample whose label is wrong
_LAG_DRIFT = 0.015  # of a lamp's time constant, which changes with its age, warmth and supply

_AS_STATED = 1.0  # the odds that the recipe is right as it stands
_FAULTY = 1e-3  # share of measurements with each fault
_CHANGED, _CHANGE_WIDTH = 1e-3, 0.2  # share of parts with each change between stages; in ln(L)
_OTHER_SUBSTRATE = 2.5  # ln(a metal's effusivity over that of plastic or glass)

# Samples within this ratio of thickness fit several kinds of part, of which only one was kept.
_NARROW_RANGE, _WRONG_KIND = 1.3, 0.7
_OTHER_SHEET = 0.003  # share of parts that differ from the samples by their sheet alone

# What a pixel that is no coat within the bounds pays in chi-square: each such case has odds of 1 %.
BEYOND_BOUNDS = 9.0

# In ln(thickness): the least that bounds say of a layer's share of the total, and the total's own.
_LEAST_LAYER_WIDTH, _TOTAL_WIDTH = 0.3, 1.0


class Kind(StrEnum):
    """Of a scenario in which recipe and rig are in order."""

    AS_STATED = "as stated"
    USUAL = "usual"
    UNLIKE_SAMPLES = "unlike the samples"
    CHANGED = "changed between stages"


class Fault(StrEnum):
    """Of a scenario in which recipe or rig is wrong. Each has one coordinate."""

    DELAY = "delay"  # rad at the highest frequency
    EFFUSIVITY = "effusivity of the substrate"  # added to its logarithm
    SIDEWAYS_FLOW = "sideways flow"  # (wavenumber of the light × longest diffusion length)²


_FAULT_WIDTHS = {Fault.DELAY: 0.1, Fault.EFFUSIVITY: 0.7, Fault.SIDEWAYS_FLOW: 2.0}


@dataclass(frozen=True)
class _Difference:
    """Between a part and the samples that were calibrated on, as 1σ."""

    weight: float  # share of parts
    effects: float  # in usual sizes
    reference: float  # the same, of the effects on the reference sample
    sheet: float  # in its logarithm, as are the next two
    diffusivity: float
    effusivity: float


_SAME_BATCH = _Difference(0.94, 0.08, 0.04, 0.04, 0.01, 0.01)
_NEXT_BATCH = _Difference(0.04, 0.25, 0.12, 0.08, 0.04, 0.02)
_ANOTHER_COATING = _Difference(0.02, 1.0, 0.5, 0.1, 0.08, 0.15)  # by colour, filler or pores
_NEW_COLOUR = _Difference(1.0, 0.7, 0.04, 0.04, 0.08, 0.15)  # where the user says that it is one


@dataclass(frozen=True)
class Prior:
    """Of the terms. In a scenario their covariance is diag(width²) + shared·sharedᵀ."""

    names: tuple[str, ...]  # terms and faults
    centre: NDArray  # (scenario, name)
    width: NDArray  # (scenario, name); 0 holds a term
    weight: NDArray  # (scenario)
    kinds: tuple[Kind | Fault, ...]  # (scenario)
    model_errors: NDArray  # (scenario): how many of `MODEL_ERRORS` can occur in it
    long_tailed: NDArray  # (name): whether the width is a rule of thumb, and may be far exceeded
    sampled: NDArray  # (name): whether it is an effect whose prior is that of `posterior.effects`
    shared: NDArray  # (name, axis): the root of a calibration's covariance
    # Depths that are counted at a stated diffusivity: the places of both, and its coordinate.
    tied: tuple[tuple[int, int, float], ...] = ()

    def untied(self, coordinates: NDArray) -> NDArray:
        """(..., name) as the model takes them, with each depth at the diffusivity beside it."""
        plain = coordinates.copy()
        for depth, diffusivity, stated in self.tied:
            power = term(self.names[depth]).power / 2
            plain[..., depth] *= np.exp(power * (coordinates[..., diffusivity] - stated))
        return plain

    def is_kind(self, *kinds: Kind | Fault) -> NDArray:
        return np.array([kind in kinds for kind in self.kinds], bool)


@dataclass(frozen=True)
class Scenario:
    weight: float = 1.0
    beliefs: dict[str, tuple[float, float]] = field(default_factory=dict)  # centre and width
    kind: Kind | Fault = Kind.USUAL
    model_errors: int = len(MODEL_ERRORS)

    def and_also(self, other: "Scenario") -> "Scenario":
        return Scenario(
            self.weight * other.weight,
            self.beliefs | other.beliefs,
            self.kind if other.kind is Kind.USUAL else other.kind,
            min(self.model_errors, other.model_errors),
        )


@lru_cache(maxsize=16)
def prior_of(
    stack: Stack, lowest_frequency: float, referenced: bool = True, stages: tuple[int, ...] = (0,)
) -> Prior:
    """For a measurement. Scenario 0 holds the stack as stated, and scenario 1 is centred on it.

    `referenced` adds the reference's effects. `stages` are the layers that were seen on top.
    """
    stated, unstated = stated_widths(stack), effect_widths(stack, referenced, stages)
    if stack.calibrated is None:
        base = around(stack, unstated | stated)
        scenarios = [base.and_also(one) for one in kinds_of_part(stack, lowest_frequency)]
    else:
        scenarios = _after_calibration(stack, lowest_frequency, unstated)
    # A fault is rare enough to be tried on the likeliest kinds of part alone.
    usual = [scenarios[0]]
    if stack.calibrated is None:
        usual += [base.and_also(one) for one in _any_sheet(stack, lowest_frequency)]
    scenarios += [one.and_also(fault) for one in usual for fault in _faults(stack)]
    scenarios += [scenarios[0].and_also(change) for change in _changes(stack, stages)]
    if not is_free(stack):
        # Metal in place of plastic, or the reverse, is too far for a descent from the stated one.
        shift = _OTHER_SUBSTRATE * (-1 if stack.substrate.effusivity > METAL_EFFUSIVITY else 1)
        beliefs = {str(Fault.EFFUSIVITY): (shift, _FAULT_WIDTHS[Fault.EFFUSIVITY])}
        scenarios.append(scenarios[0].and_also(Scenario(3 * _FAULTY, beliefs, Fault.EFFUSIVITY)))

    prior = tabulated(stack, [Scenario(_AS_STATED, {}, Kind.AS_STATED, 1), *scenarios])
    names = prior.names
    if stack.calibrated is not None:
        return replace(prior, shared=_calibration_root(stack, names))
    return replace(
        prior,
        long_tailed=np.array([name in (*unstated, *Fault) for name in names], bool),
        sampled=np.array([name in unstated and name in EFFECTS for name in names], bool),
        tied=_tied(stack, names),
    )


def calibration_prior(
    stack: Stack,
    properties: Sequence[str],
    lowest_frequency: float,
    referenced: bool,
    stages: tuple[int, ...],
    held: Collection[str],
    with_effects: bool,
) -> Prior:
    """For a calibration of these properties, of which the stack has guesses.

    Scenario 0 keeps effects and sheet as stated. `with_effects` adds those of a measurement.
    A stack that is calibrated already is taken as the same coating in another colour.
    """
    if stack.calibrated is not None:
        return _for_new_colour(stack, referenced, stages, held)
    guesses = dict.fromkeys(properties, GUESSED_PROPERTY)
    if stack.substrate.thickness and "substrate.diffusivity" in guesses:
        guesses["substrate.diffusivity"] = GUESSED_DIFFUSIVITY  # or a sheet's echo would fit any
    scenarios, unstated = [around(stack, guesses)], effect_widths(stack, referenced, stages)
    if with_effects:
        stated = {n: x for n, x in stated_widths(stack).items() if is_effect(n) or n == SHEET}
        base = around(stack, guesses | unstated | stated)
        for kind in kinds_of_part(stack, lowest_frequency):
            if not any(name in held and width for name, (_, width) in kind.beliefs.items()):
                scenarios.append(base.and_also(kind))
    prior = tabulated(stack, scenarios)
    # A sheet that is not stated may turn out to be one of the neighbouring scenarios.
    is_vague = [
        n in unstated or (n == SHEET and not stack.substrate.thickness) for n in prior.names
    ]
    free = [name not in held for name in prior.names]
    return replace(prior, width=prior.width * free, long_tailed=np.array(is_vague))


def _for_new_colour(
    stack: Stack, referenced: bool, stages: tuple[int, ...], held: Collection[str]
) -> Prior:
    """The pigment changes the optics, and the properties a little. Rig and sheet stay."""
    effects = effect_widths(stack, referenced, stages)
    if len(_coats(stack)) > 1 and 0 in stages:
        effects[CLEAR] = _CLEAR_WIDTH  # it stands for light that reaches into the coat
    for name in effects:
        effects[name] *= (
            1 if key_of(name) in OF_THE_SURFACE or REFERENCE in name else _SAME_BATCH.effects
        )
    prior = tabulated(stack, [_differing(stack, effects, _NEW_COLOUR)])
    free = np.array([name not in held for name in prior.names])
    shared = _calibration_root(stack, prior.names) * free[:, None]
    return replace(prior, width=prior.width * free, shared=shared)


def tabulated(stack: Stack, scenarios: list[Scenario]) -> Prior:
    """A term that a scenario does not name is held at the stack's value."""
    names = tuple(dict.fromkeys(name for one in scenarios for name in one.beliefs))
    held = around(stack, dict.fromkeys(names, 0.0)).beliefs
    table = np.array([[(held | one.beliefs)[name] for name in names] for one in scenarios])
    table = table.reshape(len(scenarios), len(names), 2)
    return Prior(
        names,
        centre=table[..., 0],
        width=table[..., 1],
        weight=np.array([one.weight for one in scenarios]),
        kinds=tuple(one.kind for one in scenarios),
        model_errors=np.array([one.model_errors for one in scenarios]),
        long_tailed=np.array([name in list(Fault) for name in names], bool),
        sampled=np.zeros(len(names), bool),
        shared=np.zeros((len(names), 0)),
    )


def around(stack: Stack, widths: dict[str, float]) -> Scenario:
    """Centred on the stack's values."""
    values = values_of(stack) | {SHEET: stack.substrate.thickness or THICK}
    return Scenario(
        beliefs={
            name: (coordinate(name, values[name]) if name in values else 0.0, width)
            for name, width in widths.items()
        }
    )


def kinds_of_part(stack: Stack, lowest_frequency: float) -> list[Scenario]:
    """Thick or sheet, with or without a clear coat, as far as the stack leaves that open."""
    sheets = [Scenario()] if stack.substrate.thickness else _sheets(stack, lowest_frequency)
    return [coat.and_also(sheet) for coat, sheet in product(_coats(stack), sheets)]


def effect_widths(stack: Stack, referenced: bool, stages: tuple[int, ...]) -> dict[str, float]:
    """Of each effect that the stack does not state, or that its calibration has fitted."""
    names = [name for name in EFFECTS if referenced or REFERENCE not in name]
    widths = {name: _usual_size(stack, name) for name in names}
    if 0 not in stages:
        widths = {name: width for name, width in widths.items() if name not in OF_THE_SURFACE}
    for top in filter(None, stages):
        owner = stack.layers[top].name
        widths |= {f"{owner}.{key}": _usual_size(up_to(stack, top), key) for key in OF_THE_SURFACE}
    fitted = stack.calibrated.properties if stack.calibrated else ()
    return {
        name: width
        for name, width in widths.items()
        if name in fitted or not (name in stack.stated_effects or key_of(name) == CLEAR)
    }


def stated_widths(stack: Stack) -> dict[str, float]:
    """From each ±, and the spreads of materials. A calibration replaces most of them."""
    values, widths = values_of(stack), dict[str, float]()
    if stack.substrate.diffusivity is None and not is_free(stack):
        matters = stack.beam_radius is not None or stack.substrate.thickness is not None
        widths |= {"substrate.diffusivity": GUESSED_DIFFUSIVITY} if matters else {}
    measured = [f"{layer.name}.thickness" for layer in stack.fitted]
    for name, std in dict(stack.uncertainties).items():
        if is_effect(name):
            low, high = (coordinate(name, max(values[name] + x, 0)) for x in (-std, std))
            widths[name] = (high - low) / (2 if low else 1)
        elif name not in measured:
            widths[name] = std / values[name]
    if stack.calibrated is None:
        return widths
    varies = (name for name in widths if is_effect(name) or key_of(name) == "thickness")
    return {name: widths[name] for name in varies if name not in stack.calibrated.properties}


def _after_calibration(
    stack: Stack, lowest_frequency: float, effects: dict[str, float]
) -> list[Scenario]:
    """Most parts are like the samples. Those that are not may have other properties, too."""
    known = stack.calibrated
    assert known is not None

    differing = partial(_differing, stack, effects)
    # A large model error means that the part is not like the samples, which the model did fit.
    same, similar = (replace(differing(by), model_errors=2) for by in (_SAME_BATCH, _NEXT_BATCH))
    unlike = replace(differing(_ANOTHER_COATING), kind=Kind.UNLIKE_SAMPLES)
    is_open = stack.substrate.thickness is None or SHEET in known.properties
    sheets = _sheets(stack, lowest_frequency) if is_open else []
    other_sheet = Scenario(_OTHER_SHEET, kind=Kind.UNLIKE_SAMPLES)
    similar = replace(similar, kind=Kind.UNLIKE_SAMPLES)
    scenarios = [same, similar, *(unlike.and_also(coat) for coat in _coats(stack))]
    scenarios += [same.and_also(other_sheet).and_also(sheet) for sheet in sheets if sheet.beliefs]
    if all(high <= _NARROW_RANGE * low for low, high in known.ranges):
        mistaken = differing(replace(_SAME_BATCH, weight=_WRONG_KIND, effects=1.0, reference=1.0))
        kinds = product(_coats(stack), sheets or [Scenario()])
        return scenarios + [mistaken.and_also(coat).and_also(sheet) for coat, sheet in kinds]
    any_sheet = _any_sheet(stack, lowest_frequency) if is_open else []
    return scenarios + [unlike.and_also(sheet) for sheet in any_sheet]


def _differing(stack: Stack, effects: dict[str, float], by: _Difference) -> Scenario:
    """About a calibration. `effects` are the usual sizes of those that may differ."""
    known = stack.calibrated
    assert known is not None
    widths: dict[str, float] = dict.fromkeys(known.properties, 0.0)
    has_effects = any(map(is_effect, known.properties))  # or else its properties stand for them
    for name, size in effects.items():
        widths[name] = size * (by.reference if REFERENCE in name else by.effects)
        if has_effects and key_of(name) in OF_THE_SURFACE and name not in known.properties:
            widths[name] = size  # no sample was seen with this coat on top
    if stack.substrate.thickness is not None and SHEET in known.properties:
        widths[SHEET] = by.sheet
    if stack.beam_radius is not None:
        widths["beam_radius"] = by.diffusivity
    for layer in stack.fitted:
        widths[f"{layer.name}.diffusivity"] = by.diffusivity
        widths[f"{layer.name}.effusivity"] = by.effusivity
    return replace(around(stack, widths | stated_widths(stack)), weight=by.weight)


def _calibration_root(stack: Stack, names: tuple[str, ...]) -> NDArray:
    known = stack.calibrated
    assert known is not None
    root = np.zeros((len(names), len(known.properties)))
    if known.properties:
        variances, axes = np.linalg.eigh(np.array(known.covariance))
        root[[names.index(name) for name in known.properties]] = axes * np.sqrt(variances.clip(0))
    return root


def _tied(stack: Stack, names: tuple[str, ...]) -> tuple[tuple[int, int, float], ...]:
    """Phase sees a depth over the root of diffusivity, so its usual size must not judge a guess."""
    top = stack.layers[0]
    owners = {"infrared_depth": top, CLEAR: top, "roughness": stack.fitted[0]}
    return tuple(
        (names.index(depth), names.index(name), math.log(layer.diffusivity))
        for depth, layer in owners.items()
        if depth not in stack.stated_effects
        and {depth, name := f"{layer.name}.diffusivity"} <= set(names)
    )


def _usual_size(stack: Stack, name: str) -> float:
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


def _sheets(stack: Stack, lowest_frequency: float) -> list[Scenario]:
    """The first is thermally thick."""
    diffusivity = values_of(stack)["substrate.diffusivity"]
    reach = _SHEET_REACH * math.sqrt(diffusivity / (math.pi * lowest_frequency))
    thin = [
        Scenario(share, {SHEET: (math.log(thickness), _SHEET_WIDTH)})
        for thickness, share in SHEETS.items()
        if thickness < reach and not is_free(stack)
    ]
    rest = 1 - sum(one.weight for one in thin)
    return [Scenario(rest, {SHEET: (math.log(THICK), 0.0)} if thin else {}), *thin]


def _any_sheet(stack: Stack, lowest_frequency: float) -> list[Scenario]:
    """One scenario that stands for all sheets, or none if no sheet is open."""
    is_stated = stack.substrate.thickness is not None and stack.calibrated is None
    if is_stated or not (sheets := _sheets(stack, lowest_frequency)[1:]):
        return []
    weights, centres = zip(*((one.weight, one.beliefs[SHEET][0]) for one in sheets), strict=True)
    mean = float(np.average(centres, weights=weights))
    spread = math.sqrt(np.average((np.array(centres) - mean) ** 2, weights=weights))
    return [Scenario(sum(weights), {SHEET: (mean, math.hypot(spread, _SHEET_WIDTH))})]


def _coats(stack: Stack) -> list[Scenario]:
    """An ordinary coat, and one under a clear coat if that is open."""
    top = stack.layers[0]
    if CLEAR in stack.stated_effects or top.penetration_depth or top.effusivity > _FILLED:
        return [Scenario()]
    return [Scenario(1 - _CLEAR_COATED), Scenario(_CLEAR_COATED, {CLEAR: (1.0, _CLEAR_WIDTH)})]


def changes_of(stack: Stack, top: int) -> list[str]:
    """For each fitted layer, the name of ln(its thickness at this stage over its thickness now)."""
    return [f"{layer.name} under {stack.layers[top].name}" for layer in stack.fitted]


def _changes(stack: Stack, stages: tuple[int, ...]) -> list[Scenario]:
    """A coat was sanded after its stage, a stage shows another part, or this measurement does."""
    each = [
        changes_of(stack, top)[-len(up_to(stack, top).fitted) :] for top in filter(None, stages)
    ]
    sets = [*(names[:1] for names in each), *each, [*chain(*each)]] if each else []
    return [
        Scenario(_CHANGED, dict.fromkeys(names, (0.0, _CHANGE_WIDTH)), Kind.CHANGED, 1)
        for names in dict.fromkeys(map(tuple, sets))
    ]


def _faults(stack: Stack) -> list[Scenario]:
    possible = [Fault.DELAY]
    possible += [Fault.EFFUSIVITY] * (not is_free(stack))
    possible += [Fault.SIDEWAYS_FLOW] * (stack.beam_radius is None)
    return [Scenario(_FAULTY, {fault: (0.0, _FAULT_WIDTHS[fault])}, fault) for fault in possible]


def lag_drift(frequencies: NDArray, lag: NDArray | float) -> NDArray:
    """How far, at 1σ, the phase of a source with this lag has drifted since the reference."""
    angle = 2 * np.pi * frequencies * lag
    return _LAG_DRIFT * angle / (1 + angle**2)


def stated_thickness_std(stack: Stack) -> NDArray:
    """(fitted layer) in m: the ± of each layer that has one beside its bounds, and else NaN."""
    stated = dict(stack.uncertainties)
    return np.array([stated.get(f"{layer.name}.thickness", np.nan) for layer in stack.fitted])


def layer_widths(stack: Stack) -> NDArray:
    """(fitted layer): the prior's σ of ln(thickness), from a layer's ± or else from its bounds."""
    nominal = nominal_of(stack)
    low, high = bounds_of(stack)
    of_bounds = np.log(high / np.maximum(low, nominal / 10)) / math.sqrt(12)
    stated = stated_thickness_std(stack) / nominal
    return np.where(np.isnan(stated), np.maximum(of_bounds, _LEAST_LAYER_WIDTH), stated)


def thickness_prior(
    stack: Stack, start: NDArray, one_part: bool
) -> tuple[NDArray, NDArray, NDArray]:
    """Centre, width and shared axes of ln(thickness), for pieces of about this `start` thickness.

    A ± counts as stated. Bounds only say how the total is likely to be shared among the layers, so
    that they cannot pull a reading towards the nominal. On `one_part`, half of each variance is
    common to all pieces. Otherwise they are samples, which were made to differ.
    """
    nominal = nominal_of(stack)
    if not one_part:
        return np.log(start).ravel(), np.full(start.size, _TOTAL_WIDTH), np.zeros((start.size, 0))
    free, width = np.isnan(stated_thickness_std(stack)), layer_widths(stack) / math.sqrt(2)
    scale = start @ free / (nominal @ free) if free.any() else np.ones(len(start))
    totals = np.kron(np.eye(len(start)), free[:, None]) * _TOTAL_WIDTH * math.sqrt(len(start))
    return (
        (np.log(nominal) + np.outer(np.log(scale), free)).ravel(),
        np.tile(width, len(start)),
        np.hstack([np.tile(np.diag(width), (len(start), 1)), totals]),
    )

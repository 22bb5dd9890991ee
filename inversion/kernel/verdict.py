"""Uncertainties and flags of the solutions that the search finds."""

import math

from inversion.flags import RESOLVED, Flag
from inversion.kernel.criteria import (
    BARE,
    BOUNDS_STD,
    COVERED,
    MARGIN,
    NONLINEAR,
    POOR_FIT_SIGMAS,
    VAGUE,
)
from inversion.kernel.descent import eliminate
from inversion.kernel.forward import evaluate, wrapped
from inversion.kernel.lanes import (
    Lanes,
    Mask,
    compiled,
    full,
    inlined,
    load,
    maximum,
    sqrt,
    store,
    where,
)
from inversion.kernel.layout import (
    ALTERNATIVES,
    CALIBRATION,
    CHI_SQUARE,
    FLAGS,
    GROUP,
    NOISE,
    SOLUTION,
    STD,
    SYSTEMATIC,
    THICKNESS,
    TOTAL_FLAGS,
    Model,
    Work,
)
from inversion.kernel.phases import VARIANT_STEP

_NO_SIGNAL, _POOR_FIT = Flag.NO_SIGNAL.value, Flag.POOR_FIT.value
_AT_BOUND, _AMBIGUOUS = Flag.AT_BOUND.value, Flag.AMBIGUOUS.value
_NOT_RESOLVED = Flag.NOT_RESOLVED.value


@compiled
def allow_for_calibration(model: Model, work: Work) -> tuple[Lanes, Lanes]:
    """Add the calibration's axes to the design.

    Returns the chi-square that they cannot explain, and about how much they are expected to add.
    """
    frequencies, layers, axes = len(work.data), len(work.x), len(model.axis_std)
    last = layers + axes
    for axis in range(axes):
        evaluate(model, work, 2 * axis + 1, layers + axis)
        for f in range(frequencies):
            store(work.columns, (0, f), load(work.design, (layers + axis, f)))
        evaluate(model, work, 2 * axis + 2, layers + axis)
        for f in range(frequencies):
            turn = wrapped(load(work.design, (layers + axis, f)) - load(work.columns, (0, f)))
            store(work.design, (layers + axis, f), turn * (model.axis_std[axis] / 2 / VARIANT_STEP))
        store(work.weight, frequencies + layers + axis, 1.0)
    eliminate(work, last, last + 1)
    chi_square, expected = full(0.0), full(0.0)
    for row in range(frequencies + last):
        residual = load(work.columns, (last, row))
        chi_square += load(work.weight, row) * residual * residual
    for axis in range(axes):
        expected += 1 / load(work.pivot, layers + axis) - 1
    return chi_square / (1 + NONLINEAR**2 / frequencies * expected), expected


@compiled
def limit_by_bounds(model: Model, work: Work) -> None:
    for j in range(len(work.x)):
        store(
            work.weight, len(work.data) + j, 1 / (BOUNDS_STD * (model.high[j] - model.low[j])) ** 2
        )


@inlined
def find_variances(model: Model, work: Work) -> Lanes:
    """Set `work.variance` from the design. Returns how far the total would move without bounds."""
    frequencies, layers, last = len(work.data), len(work.x), len(work.design) - 1
    for j in range(layers):
        store(work.pinned, j, 0.0)
    eliminate(work, layers, last + 1)
    for j in range(layers + 1):
        store(work.variance, (0, j), 0.0)
        store(work.variance, (1, j), 0.0)
    for column in range(last):
        kind = 0 if column < layers else 1
        scale = load(work.pivot, column) if column < layers else full(1.0)
        total = full(0.0)
        for j in range(layers + 1):
            shift = load(work.columns, (column, frequencies + j)) if j < layers else total
            total += shift
            store(work.variance, (kind, j), load(work.variance, (kind, j)) + scale * shift * shift)
    overshoot = full(0.0)
    for j in range(layers):
        overshoot += load(work.columns, (last, frequencies + j))
    return overshoot


@inlined
def is_resolved(thickness: Lanes, std: Lanes, thickest: float) -> Mask:
    return std <= RESOLVED * maximum(thickness, BARE * thickest)


@compiled
def admit_alternative(work: Work, excess: Lanes) -> None:
    """Widen the uncertainty to reach `work.x`, which fits worse than the best by `excess`."""
    layers = len(work.x)
    scale = where(excess < MARGIN, 1 / maximum(excess, COVERED**2), 0.0)
    total = full(0.0)
    for j in range(layers + 1):
        gap = load(work.x, j) - load(work.best, (SOLUTION, j)) if j < layers else total
        total += gap
        store(
            work.best,
            (ALTERNATIVES, j),
            maximum(scale * gap * gap, load(work.best, (ALTERNATIVES, j))),
        )


@compiled
def report(
    model: Model,
    work: Work,
    chi_square: Lanes,
    overshoot: Lanes,
    may_be_bare: Mask,
) -> None:
    """Write the best solution, its uncertainties and its flags."""
    layers, results = len(work.x), work.results
    usable = full(0.0)
    for f in range(len(work.data)):
        usable += where(load(work.weight, f) > 0, 1.0, 0.0)
    # The quantile of chi-square, after Wilson and Hilferty.
    freedom = maximum(usable - layers, 1.0)
    spread = 2 / 9 / freedom
    root = 1 - spread + POOR_FIT_SIGMAS * sqrt(spread)
    poor = where(chi_square <= freedom * root * root * root, 0.0, _POOR_FIT)
    blank = where(usable > 0, 0.0, math.nan)

    at_bound = ambiguous = usable < 0
    unresolved = usable < layers
    total, spans, thickest, flags = full(0.0), 0.0, 0.0, poor
    for j in range(layers + 1):
        noise, systematic = load(work.best, (NOISE, j)), load(work.best, (CALIBRATION, j))
        linear, others = noise + systematic, load(work.best, (ALTERNATIVES, j))
        std = sqrt(maximum(others, linear))
        if j < layers:
            x, high = load(work.best, (SOLUTION, j)), float(model.high[j])
            span = float(model.high[j] - model.low[j]) ** 2
            total, spans, thickest = total + x, spans + span, thickest + high
            # Nothing lies beyond a bound of zero.
            at_bound |= (x >= model.high[j]) | ((x <= model.low[j]) & (x > 0))
        else:
            x, high, span = total, thickest, spans
            if layers > 1:
                at_bound &= overshoot * overshoot > COVERED**2 * std * std
                ambiguous = unresolved = usable < 0
        other = others > COVERED**2 * linear
        vague = ~is_resolved(x, sqrt(linear), high) | (noise > VAGUE**2 * span)
        ambiguous |= other | (may_be_bare & (x * x > MARGIN * linear))
        unresolved |= vague | (~other & ~is_resolved(x, std, high))
        flags = poor + where(at_bound, _AT_BOUND, 0.0) + where(ambiguous, _AMBIGUOUS, 0.0)
        flags = where(usable > 0, flags + where(unresolved, _NOT_RESOLVED, 0.0), _NO_SIGNAL)
        store(results, FLAGS if j < layers else TOTAL_FLAGS, flags)
        store(results, THICKNESS + GROUP * j, x + blank)
        store(results, STD + GROUP * j, std + blank)
        store(results, SYSTEMATIC + GROUP * j, sqrt(systematic) + blank)
    store(results, CHI_SQUARE, chi_square + blank)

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
from inversion.kernel.forward import STACK, evaluate, wrapped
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
    OVERSHOOT,
    SOLUTION,
    STD,
    SYSTEMATIC,
    THICKNESS,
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
def find_errors(model: Model, work: Work) -> None:
    """Set `work.errors` from the design."""
    frequencies, layers, last = len(work.data), len(work.x), len(work.design) - 1
    for j in range(layers):
        store(work.pinned, j, 0.0)
    eliminate(work, layers, last + 1)
    for j in range(layers + 1):
        store(work.errors, (0, j), 0.0)
        store(work.errors, (1, j), 0.0)
    for column in range(last):
        kind = 0 if column < layers else 1
        scale = load(work.pivot, column) if column < layers else full(1.0)
        total = full(0.0)
        for j in range(layers + 1):
            shift = load(work.columns, (column, frequencies + j)) if j < layers else total
            total += shift
            store(work.errors, (kind, j), load(work.errors, (kind, j)) + scale * shift * shift)
    total = full(0.0)
    for j in range(layers + 1):
        overshoot = load(work.columns, (last, frequencies + j)) if j < layers else total
        total += overshoot
        store(work.errors, (2, j), overshoot)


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
def report(model: Model, work: Work, chi_square: Lanes, may_be_bare: Mask) -> None:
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

    any_on_bound = usable < 0
    for j in range(layers):
        any_on_bound |= _is_on_bound(model, work, j)
    total, spans, thickest = full(0.0), 0.0, 0.0
    for j in range(layers + 1):
        noise, systematic = load(work.best, (NOISE, j)), load(work.best, (CALIBRATION, j))
        linear, others = noise + systematic, load(work.best, (ALTERNATIVES, j))
        std = sqrt(maximum(others, linear))
        at_bound = any_on_bound & (abs(load(work.best, (OVERSHOOT, j))) > COVERED * std)
        unresolved = usable < 0
        if j < layers:
            x, high = load(work.best, (SOLUTION, j)), float(model.high[j])
            span = float(model.high[j] - model.low[j]) ** 2
            total, spans, thickest = total + x, spans + span, thickest + high
            at_bound, unresolved = at_bound | _is_on_bound(model, work, j), usable < layers
        else:
            x, high, span = total, thickest, spans
            at_bound = any_on_bound if layers == 1 else at_bound
        other = others > COVERED**2 * linear
        vague = ~is_resolved(x, sqrt(linear), high) | (noise > VAGUE**2 * span)
        ambiguous = other | (may_be_bare & (x * x > MARGIN * linear))
        unresolved |= vague | (~other & ~is_resolved(x, std, high))
        flags = poor + where(at_bound, _AT_BOUND, 0.0) + where(ambiguous, _AMBIGUOUS, 0.0)
        flags = where(usable > 0, flags + where(unresolved, _NOT_RESOLVED, 0.0), _NO_SIGNAL)
        store(results, THICKNESS + GROUP * j, x + blank)
        store(results, STD + GROUP * j, std + blank)
        store(results, SYSTEMATIC + GROUP * j, sqrt(systematic) + blank)
        store(results, FLAGS + GROUP * j, flags)
    store(results, CHI_SQUARE, chi_square + blank)


@inlined
def _is_on_bound(model: Model, work: Work, j: int) -> Mask:
    x = load(work.best, (SOLUTION, j))
    return (x >= model.high[j]) | ((x <= model.low[j]) & (x > 0))  # nothing lies below zero


@compiled
def report_details(model: Model, work: Work) -> None:
    """Write the slopes and residuals at the best solution, if the results have room for them."""
    frequencies, layers, last = len(work.data), len(work.x), len(work.design) - 1
    first = THICKNESS + GROUP * (layers + 1)
    if len(work.results) == first:
        return
    for j in range(layers):
        store(work.x, j, load(work.best, (SOLUTION, j)))
    evaluate(model, work, STACK, last)
    for j in range(layers + 1):
        for f in range(frequencies):
            value = load(work.design, (j if j < layers else last, f))
            store(work.results, first + j * frequencies + f, value)

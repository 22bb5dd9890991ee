"""Bounded least squares from one start: Levenberg-Marquardt with an active set.

A step in thickness is measured relative to the thickness plus `model.thin`.
"""

import math

from numpy.typing import NDArray

from inversion.kernel.forward import STACK, evaluate
from inversion.kernel.lanes import (
    Lanes,
    Mask,
    anywhere,
    compiled,
    full,
    inlined,
    load,
    maximum,
    minimum,
    store,
    where,
)
from inversion.kernel.layout import SOLUTION, Model, Work

_MOST_STEPS = 60

# Damping is this factor times chi-square, which limits the relative step at any level of noise.
_FIRST_DAMPING = 0.3
_AFTER_SUCCESS, _AFTER_FAILURE, _AFTER_RETREAT = 0.3, 2.0, 30.0  # what multiplies it
_UPHILL_STEPS = 2  # in a row, before a retreat: cutting across a narrow valley's bends is quicker
_RIDGE = (
    2.0  # in chi-square: the least that a step across the bounds costs, until the fit is closer
)
_LEAST_CHI_SQUARE = 1e-6  # keeps a perfect fit of too few phases damped
_ROUNDING = 0.3  # how far float32 alone can lift chi-square, at the least noise

# A step is taken unchecked as the last if it is this short, and its own error is small beside the
# noise. That error goes with the step's square, so in chi-square it is about gain × step².
_LAST_STEP, _LAST_STEP_ERROR = 0.02, 3e-4
_NOISELESS, _LAST_STEP_IF_NOISELESS = 0.1, 0.001  # computed phases come back to all their digits

# A descent has converged if its step would gain less than a share of chi-square, and less than a
# fixed amount plus the step's length: along a flat valley, long steps gain next to nothing.
_GAIN_SHARE, _LEAST_GAIN = 0.05, 0.02

# It is abandoned if so many such steps would not bring it this far below the best so far.
_HOPEFUL_STEPS, _CLEARLY_BETTER = 5, 4.0

# A point lies in a minimum's basin if one step cuts its squared distance from there to this share.
# The strict share is for where a second minimum may lie close by.
_CONTRACTION, STRICT_CONTRACTION = 0.25, 0.02


@compiled
def eliminate(work: Work, unknowns: int, columns: int) -> None:
    """Project the first `unknowns` columns of the design out of those after them.

    This is modified Gram-Schmidt, which keeps the digits that normal equations would lose on
    layers that are nearly alike. Each unknown has a row of its own below the phases, weighted to
    damp it. Those rows end up holding minus the least-squares solution for each later column.
    A pinned layer takes no part, except that the residuals allow for its `step`.
    """
    frequencies, layers, last = len(work.data), len(work.x), len(work.design) - 1
    q = work.columns
    for column in range(columns):
        source = last if column == columns - 1 else column
        for f in range(frequencies):
            store(q, (column, f), load(work.design, (source, f)))
        for k in range(unknowns):
            store(q, (column, frequencies + k), 1.0 if k == column else 0.0)
    for j in range(layers):
        pinned = load(work.pinned, j) > 0
        if anywhere(pinned):
            step = where(pinned, load(work.step, j), 0.0)
            for f in range(frequencies):
                slope = load(q, (j, f))
                store(q, (columns - 1, f), load(q, (columns - 1, f)) - slope * step)
                store(q, (j, f), where(pinned, 0.0, slope))
    for k in range(unknowns):
        rows = frequencies + k + 1
        pivot = full(0.0)
        for column in range(k, columns):
            product = full(0.0)
            for row in range(rows):
                product += load(work.weight, row) * load(q, (k, row)) * load(q, (column, row))
            if column == k:
                pivot = 1 / product
                store(work.pivot, k, pivot)
            else:
                share = product * pivot
                for row in range(rows):
                    store(q, (column, row), load(q, (column, row)) - share * load(q, (k, row)))


@inlined
def _stepped(work: Work, j: int) -> Lanes:
    """Thickness after the step. One that reaches a bound lands on it exactly."""
    x, step = load(work.x, j), load(work.step, j)
    low, high = load(work.low, j), load(work.high, j)
    return where(step <= low - x, low, where(step >= high - x, high, x + step))


@compiled
def _presses_outward(work: Work, j: int, residuals: NDArray, row: int) -> Mask:
    """Whether layer `j` is on a bound after its step, and these residuals would push it beyond."""
    x = _stepped(work, j)
    low, high = x <= load(work.low, j), x >= load(work.high, j)
    downhill = full(0.0)
    if anywhere(low | high):
        for f in range(len(work.data)):
            downhill += load(work.weight, f) * load(work.design, (j, f)) * load(residuals, (row, f))
    return (low & (downhill < 0)) | (high & (downhill > 0))


@inlined
def _plan_step(work: Work) -> Lanes:
    """Set `work.step` to the damped step within the bounds; return the chi-square it promises."""
    frequencies, layers, last = len(work.data), len(work.x), len(work.design) - 1
    for j in range(layers):
        store(work.step, j, 0.0)
        store(work.pinned, j, where(_presses_outward(work, j, work.design, last), 1.0, 0.0))
    for attempt in range(2 * layers):
        eliminate(work, layers, layers + 1)
        # Pin the layer that would meet its bound first, and solve again for the others.
        first, first_layer = full(1.0), full(-1.0)
        for j in range(layers):
            x, free = load(work.x, j), load(work.pinned, j) == 0
            wanted = -load(work.columns, (layers, frequencies + j))
            step = minimum(maximum(wanted, load(work.low, j) - x), load(work.high, j) - x)
            store(work.step, j, where(free, step, load(work.step, j)))
            share = step / wanted
            sooner = free & (share < first)
            first, first_layer = where(sooner, share, first), where(sooner, j, first_layer)
        again = first < 1
        for j in range(layers):
            pinned = load(work.pinned, j) > 0
            # The others' steps may have taken the pressure off a bound.
            if attempt < layers - 1:
                freed = pinned & ~again & ~_presses_outward(work, j, work.columns, layers)
                pinned, again = pinned & ~freed, again | freed
            store(work.pinned, j, where(pinned | (first_layer == j), 1.0, 0.0))
        if not anywhere(again):
            break
    promised = full(0.0)
    for f in range(frequencies):
        residual = load(work.columns, (layers, f))
        promised += load(work.weight, f) * residual * residual
    return promised


@inlined
def contraction(work: Work) -> float:
    """With at most one frequency to spare, a turning point has a minimum on either side."""
    return _CONTRACTION if len(work.data) > len(work.x) + 1 else STRICT_CONTRACTION


@inlined
def _damp(model: Model, work: Work, chi_square: Lanes, factor: Lanes) -> None:
    total = full(0.0)
    for j in range(len(work.x)):
        total += load(work.x, j) + model.thin[j]
    damping = factor * (chi_square + _LEAST_CHI_SQUARE) / (total * total)
    for j in range(len(work.x)):
        least = minimum(chi_square, _RIDGE) / (model.high[j] - model.low[j]) ** 2
        store(work.weight, len(work.data) + j, damping + least)


@inlined
def _measure_step(model: Model, work: Work) -> tuple[Lanes, Mask]:
    """Its length, and whether it is one in the basin of the best solution so far."""
    length, before, after = full(0.0), full(0.0), full(0.0)
    same_piece = length == 0
    for j in range(len(work.x)):
        x, step, best = load(work.x, j), load(work.step, j), load(work.best, (SOLUTION, j))
        scale = 1 / (x + model.thin[j])
        length = maximum(abs(step) * scale, length)
        gap = (x - best) * scale
        before += gap * gap
        gap += step * scale
        after += gap * gap
        same_piece &= (best >= load(work.low, j)) & (best <= load(work.high, j))
    return length, same_piece & (after < contraction(work) * before)


@inlined
def descend(
    model: Model, work: Work, chi_square: Lanes, moving: Mask, to_beat: Lanes, allowance: Lanes
) -> tuple[Lanes, Mask]:
    """Move `work.x` to its minimum. The design is that at `work.x`, before and after.

    A descent ends early if it heads for the best solution so far, or cannot get within
    `allowance` of its chi-square, `to_beat`. Returns chi-square, and where it converged.
    """
    layers, last = len(work.x), len(work.design) - 1
    lowest, damping, uphill = full(math.inf), full(_FIRST_DAMPING), full(0.0)
    promised = chi_square
    is_last = converged = moving
    for count in range(_MOST_STEPS + 1):
        improved, retreated = chi_square < lowest, uphill < 0
        lowest = minimum(chi_square, lowest)
        damping *= where(moving, where(improved, _AFTER_SUCCESS, _AFTER_FAILURE), 1.0)
        uphill = where(improved | retreated, 0.0, uphill + 1)
        _damp(model, work, chi_square, damping)
        promised = _plan_step(work)
        gain = chi_square - promised
        length, in_known_basin = _measure_step(model, work)

        is_last = length < where(promised > _NOISELESS, _LAST_STEP, _LAST_STEP_IF_NOISELESS)
        is_last &= gain * length * length < _LAST_STEP_ERROR
        converged = gain <= minimum(_GAIN_SHARE * chi_square, _LEAST_GAIN + length)
        hopeless = chi_square - _HOPEFUL_STEPS * gain > to_beat + allowance - _CLEARLY_BETTER
        known = in_known_basin & (promised > to_beat - 1)  # 1 in chi-square is one σ
        moving &= ~((chi_square < lowest + _ROUNDING) & (is_last | converged | hopeless | known))
        if count == _MOST_STEPS or not anywhere(moving):
            break

        retreat = (uphill > _UPHILL_STEPS) | (full(count) == _MOST_STEPS - 1)
        raised = maximum(_AFTER_RETREAT * damping, _FIRST_DAMPING)
        damping, uphill = where(moving & retreat, raised, damping), where(retreat, -1.0, uphill)
        for j in range(layers):
            x = load(work.x, j)
            kept = where(improved, x, load(work.lowest, j))
            store(work.lowest, j, kept)
            store(work.x, j, where(moving, where(retreat, kept, _stepped(work, j)), x))
        chi_square = evaluate(model, work, STACK, last)
    for j in range(layers):
        store(work.x, j, where(is_last, _stepped(work, j), load(work.x, j)))
    return where(is_last, promised, chi_square), is_last | converged

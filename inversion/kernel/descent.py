"""Bounded least squares from one start: Levenberg-Marquardt with an active set."""

from numpy.typing import NDArray

from inversion.kernel.forward import evaluate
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

LEAST_LEEWAY = 0.02
_MOST_STEPS = 60
_UPHILL_STEPS = 2  # in a row: cutting across the bends of a narrow valley beats creeping along it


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
def _stepped(model: Model, work: Work, j: int) -> Lanes:
    """Thickness after the step. One that reaches a bound lands on it exactly."""
    x, step = load(work.x, j), load(work.step, j)
    inside = where(step >= model.high[j] - x, model.high[j], x + step)
    return where(step <= model.low[j] - x, model.low[j], inside)


@compiled
def _presses_outward(model: Model, work: Work, j: int, residuals: NDArray, row: int) -> Mask:
    """Whether layer `j` is on a bound after its step, and these residuals would push it beyond."""
    x = _stepped(model, work, j)
    low, high = x <= model.low[j], x >= model.high[j]
    downhill = full(0.0)
    if anywhere(low | high):
        for f in range(len(work.data)):
            downhill += load(work.weight, f) * load(work.design, (j, f)) * load(residuals, (row, f))
    return (low & (downhill < 0)) | (high & (downhill > 0))


@compiled
def _plan_step(model: Model, work: Work) -> Lanes:
    """Set `work.step` to the damped step within the bounds; return the chi-square it promises."""
    frequencies, layers, last = len(work.data), len(work.x), len(work.design) - 1
    for j in range(layers):
        store(work.step, j, 0.0)
        store(work.pinned, j, where(_presses_outward(model, work, j, work.design, last), 1.0, 0.0))
    for attempt in range(2 * layers):
        eliminate(work, layers, layers + 1)
        # Pin the layer that would meet its bound first, and solve again for the others.
        first, first_layer = full(1.0), full(-1.0)
        for j in range(layers):
            x, free = load(work.x, j), load(work.pinned, j) == 0
            wanted = -load(work.columns, (layers, frequencies + j))
            step = minimum(maximum(wanted, model.low[j] - x), model.high[j] - x)
            store(work.step, j, where(free, step, load(work.step, j)))
            share = step / wanted
            sooner = free & (share < first)
            first, first_layer = where(sooner, share, first), where(sooner, j, first_layer)
        again = first < 1
        for j in range(layers):
            pinned = load(work.pinned, j) > 0
            # The others' steps may have taken the pressure off a bound.
            if attempt < layers - 1:
                freed = pinned & ~again & ~_presses_outward(model, work, j, work.columns, layers)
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
def leeway(work: Work) -> float:
    """A point belongs to a valley if one step cuts its squared distance from there to this share.

    With no frequency to spare, every fold of the model has a rival close behind it.
    """
    return 0.25 if len(work.data) > len(work.x) else LEAST_LEEWAY


@compiled
def descend(
    model: Model, work: Work, chi_square: Lanes, moving: Mask, to_beat: Lanes, allowance: Lanes
) -> tuple[Lanes, Mask]:
    """Move `work.x` down its valley. The design is that at `work.x`, before and after.

    A descent ends early if it heads for the best solution so far, or cannot get within
    `allowance` of its chi-square, `to_beat`. Returns chi-square, and where the bottom was reached.
    """
    frequencies, layers, last = len(work.data), len(work.x), len(work.design) - 1
    lowest, caution, uphill = full(3e38), full(0.3), full(0.0)
    promised = chi_square
    small = settled = moving
    for count in range(_MOST_STEPS + 1):
        improved = chi_square < lowest
        returned = uphill < 0
        lowest = minimum(chi_square, lowest)
        caution *= where(moving, where(improved, 0.3, 2.0), 1.0)
        uphill = where(improved | returned, 0.0, uphill + 1)
        total = full(0.0)
        for j in range(layers):
            total += load(work.x, j) + model.thin[j]
        # Damping in proportion to chi-square limits the relative step at any level of noise.
        damping = caution * (chi_square + 1e-6) / (total * total)
        for j in range(layers):
            least = minimum(chi_square, 2.0) / (model.high[j] - model.low[j]) ** 2
            store(work.weight, frequencies + j, damping + least)
        promised = _plan_step(model, work)
        gain = chi_square - promised
        stride, before, after = full(0.0), full(0.0), full(0.0)
        for j in range(layers):
            x, step = load(work.x, j), load(work.step, j)
            scale = 1 / (x + model.thin[j])
            stride = maximum(abs(step) * scale, stride)
            gap = (x - load(work.best, (SOLUTION, j))) * scale
            before += gap * gap
            gap += step * scale
            after += gap * gap
        # A step's own error goes with its square, and must vanish beside the noise.
        small = (stride < where(promised > 0.1, 0.02, 0.001)) & (gain * stride * stride < 3e-4)
        settled = gain <= minimum(0.05 * chi_square, 0.02 + stride) + 1e-4 * chi_square
        beaten = gain < 0.2 * (chi_square - to_beat - allowance + 4)
        homing = (after < leeway(work) * before) & (promised > to_beat - 1)
        level = chi_square < lowest + 0.3  # rounding alone can lift chi-square nearly this much
        moving &= ~(level & (small | settled | beaten | homing))
        if count == _MOST_STEPS or not anywhere(moving):
            break
        back = (uphill > _UPHILL_STEPS) | (full(count) == _MOST_STEPS - 1)
        caution = where(moving & back, maximum(30 * caution, 0.3), caution)
        uphill = where(back, -1.0, uphill)
        for j in range(layers):
            x = load(work.x, j)
            kept = where(improved, x, load(work.lowest, j))
            store(work.lowest, j, kept)
            store(work.x, j, where(moving, where(back, kept, _stepped(model, work, j)), x))
        chi_square = evaluate(model, work, 0, last)
    # A last step this small needs no check.
    for j in range(layers):
        store(work.x, j, where(small, _stepped(model, work, j), load(work.x, j)))
    return where(small, promised, chi_square), small | settled

"""The search for every minimum that could hold a pixel's thickness.

The first descent starts at the grid's nearest node. A cell stays open while phases within it
could fit about as well as the best solution, and no descent so far accounts for it. Further
descents start from open cells, farthest first, until none is left.
"""

import math

from inversion.kernel import verdict
from inversion.kernel.criteria import COVERED, LARGEST_STD, MARGIN
from inversion.kernel.descent import STRICT_CONTRACTION, contraction, descend
from inversion.kernel.forward import STACK, evaluate, wrapped
from inversion.kernel.lanes import (
    Lanes,
    Mask,
    anywhere,
    compiled,
    full,
    gather,
    inlined,
    load,
    maximum,
    minimum,
    spliced,
    sqrt,
    store,
    where,
)
from inversion.kernel.layout import (
    ALTERNATIVES,
    CALIBRATION,
    MOST_STARTS,
    NOISE,
    OVERSHOOT,
    SOLUTION,
    Grid,
    Model,
    Work,
)

_STARTS_IF_UNRESOLVED = 4  # enough to find both ends of the valley that unresolved layers make
_BETTER = 0.01  # in chi-square; by less, a later descent has only found the same minimum again


@inlined
def _misfit(grid: Grid, work: Work, node: int, f: int) -> Lanes:
    misfit = load(work.data, f) - grid.phase[node, f]
    return misfit - load(work.offset, 0) * grid.trend[node, f] if len(grid.trend) else misfit


@compiled
def _nearest_node(grid: Grid, work: Work) -> Lanes:
    lowest, nearest = full(math.inf), full(0.0)
    for node in range(len(grid.phase)):
        score = full(0.0)
        for f in range(len(work.data)):
            misfit = _misfit(grid, work, node, f)
            score += load(work.weight, f) * misfit * misfit
        store(work.score, node, score)
        nearest, lowest = where(score < lowest, node, nearest), minimum(score, lowest)
    return nearest


@compiled
def _start_at(model: Model, grid: Grid, work: Work, nodes: Lanes) -> Lanes:
    """Move each pixel to its node, and fill the design as `evaluate` would; return chi-square."""
    frequencies, layers, last = len(work.data), len(work.x), len(work.design) - 1
    gather(grid.starts, nodes, work.gathered)
    for j in range(layers):
        row = (layers + 1) * frequencies + j
        store(work.start, j, load(work.gathered, row))
        store(work.x, j, load(work.gathered, row))
        store(work.low, j, load(work.gathered, row + layers))
        store(work.high, j, load(work.gathered, row + 2 * layers))
    if len(grid.trend):  # across a ring, the grid's phases are only approximate
        return evaluate(model, work, STACK, last)
    chi_square = full(0.0)
    for f in range(frequencies):
        residual = wrapped(load(work.data, f) - load(work.gathered, layers * frequencies + f))
        store(work.design, (last, f), residual)
        chi_square += load(work.weight, f) * residual * residual
        for j in range(layers):
            store(work.design, (j, f), load(work.gathered, j * frequencies + f))
    return chi_square


@inlined
def _within_extent(grid: Grid, work: Work, node: int, axis: int, limit: Lanes) -> Mask:
    along, variance = full(0.0), full(0.0)
    for f in range(len(work.data)):
        share = grid.axes[node, axis, f]
        along += share * _misfit(grid, work, node, f)
        variance += share * share * load(work.spread, f)
    gap = maximum(grid.extent[node, axis, 0] - along, along - grid.extent[node, axis, 1])
    return gap * abs(gap) <= limit * variance


@compiled
def _open_cells(grid: Grid, work: Work, limit: Lanes) -> int:
    """List the cells in which any pixel's chi-square could be below `limit`; return how many."""
    heaviest = full(0.0)
    for f in range(len(work.data)):
        heaviest = maximum(load(work.weight, f), heaviest)
    scale, distance = sqrt(heaviest), sqrt(limit)
    count = 0
    for node in range(len(grid.phase)):
        within = distance + scale * grid.radius[node]
        near = load(work.score, node) < within * within
        if anywhere(near):
            least = full(0.0)
            for f in range(len(work.data)):
                gap = maximum(abs(_misfit(grid, work, node, f)) - grid.reach[node, f], 0.0)
                least += load(work.weight, f) * gap * gap
            near &= least < limit
            for axis in range(grid.axes.shape[1] - 1, -1, -1):
                if anywhere(near):
                    near &= _within_extent(grid, work, node, axis, limit)
            if anywhere(near):
                store(work.open, count, where(near, 1.0, 0.0))
                work.shortlist[count] = node
                count += 1
    return count


@inlined
def _linearise(work: Work) -> None:
    """Set `work.inverse` and `work.aim`, from the columns that `find_errors` has left."""
    frequencies, layers, last = len(work.data), len(work.x), len(work.design) - 1
    for j in range(layers):
        aim = load(work.x, j)
        for f in range(frequencies):
            inverse = full(0.0)
            for k in range(j, layers):
                factor = load(work.columns, (k, frequencies + j)) * load(work.pivot, k)
                inverse += factor * load(work.columns, (k, f))
            inverse *= load(work.weight, f)
            store(work.inverse, (j, f), inverse)
            aim += inverse * load(work.design, (last, f))
        store(work.aim, j, aim)


@compiled
def _close_cells(model: Model, grid: Grid, work: Work, count: int) -> None:
    """Close the cells that lie in the basin of the descent from `work.start` to `work.x`.

    Those are the ones near its start, and the ones whose phases the slopes at its end trace back
    to about the right thickness: the model does not turn in between. Distances are relative, and
    squared.
    """
    _linearise(work)
    travelled, share = full(0.0), full(contraction(work))
    for j in range(len(work.x)):
        on_bound = (load(work.x, j) <= load(work.low, j)) | (load(work.x, j) >= load(work.high, j))
        share = where(on_bound, STRICT_CONTRACTION, share)
        start = load(work.start, j)
        store(work.scale, j, 1 / (start + model.thin[j]))
        gap = (load(work.x, j) - start) * load(work.scale, j)
        travelled += gap * gap
    for place in range(count):
        is_open = load(work.open, place) > 0
        if not anywhere(is_open):
            continue
        node = work.shortlist[place]
        error, from_end, from_start = full(0.0), full(0.0), full(0.0)
        other_piece = error > 0
        for j in range(len(work.x)):
            thickness = grid.thickness[node, j]
            other_piece |= (load(work.low, j) > thickness) | (load(work.high, j) < thickness)
            traced = load(work.aim, j)
            for f in range(len(work.data)):
                traced -= load(work.inverse, (j, f)) * _misfit(grid, work, node, f)
            scale = 1 / (thickness + model.thin[j])
            gap = (traced - thickness) * scale
            error += gap * gap
            gap = (load(work.x, j) - thickness) * scale
            from_end += gap * gap
            gap = (load(work.start, j) - thickness) * load(work.scale, j)
            from_start += gap * gap
        outside = (error > share * from_end) & (from_start > share * travelled)
        store(work.open, place, where(is_open & (outside | other_piece), 1.0, 0.0))


@compiled
def _farthest_open_node(model: Model, grid: Grid, work: Work, count: int) -> tuple[Lanes, Mask]:
    """Also returns the pixels that have one."""
    farthest, chosen = full(-1.0), full(0.0)
    for place in range(count):
        is_open = load(work.open, place) > 0
        if not anywhere(is_open):
            continue
        node, distance = work.shortlist[place], full(0.0)
        for j in range(len(work.x)):
            thickness = grid.thickness[node, j]
            gap = (load(work.best, (SOLUTION, j)) - thickness) * (1 / (thickness + model.thin[j]))
            distance += gap * gap
        farther = is_open & (distance > farthest)
        farthest, chosen = where(farther, distance, farthest), where(farther, node, chosen)
    return chosen, farthest >= 0


@compiled
def _give_up_on_unresolved(model: Model, work: Work, chi_square: Lanes, count: int) -> None:
    """Their minimum is one long valley, whose ends the descents so far have found."""
    resolved = full(0.0) == 0
    for j in range(len(work.x)):
        x, noise = load(work.best, (SOLUTION, j)), load(work.best, (NOISE, j))
        resolved &= verdict.is_resolved(x, sqrt(noise), model.high[j])
    go_on = resolved | (chi_square > len(work.data) + MARGIN)
    for place in range(count):
        store(work.open, place, where(go_on, load(work.open, place), 0.0))


@compiled
def _read_block(model: Model, grid: Grid, work: Work) -> Mask:
    """Returns the pixels that have any data."""
    frequencies, weights = len(work.data), full(0.0)
    store(work.offset, 0, load(work.inputs, 2 * frequencies))
    for f in range(frequencies):
        angle = wrapped(load(work.inputs, f) - grid.centre[f])
        noise = load(work.inputs, frequencies + f)
        usable = (abs(angle) < math.tau) & (abs(noise) < LARGEST_STD)  # and not NaN
        weight = where(usable, 1 / (noise * noise + model.floor[f] * model.floor[f]), 0.0)
        store(work.data, f, where(usable, angle, 0.0) + grid.centre[f])
        store(work.weight, f, weight)
        store(work.spread, f, 1 / maximum(weight, LARGEST_STD**-2))
        weights += weight
    return weights > 0


@inlined
def _bare_chi_square(model: Model, work: Work) -> Lanes:
    """A missed spot looks like a very thick coat, so it is an alternative whatever the bounds."""
    lowest, share = full(math.inf), load(work.offset, 0) + 0.5
    for case in range(len(model.bare)):
        chi_square = full(0.0)
        for f in range(len(work.data)):
            phase = full(0.0)
            for power in range(model.bare.shape[1] - 1, -1, -1):
                phase = phase * share + model.bare[case, power, f]
            residual = wrapped(load(work.data, f) - phase)
            chi_square += load(work.weight, f) * residual * residual
        lowest = minimum(chi_square, lowest)
    return lowest


@spliced
def fit_block(model: Model, grid: Grid, work: Work) -> None:
    """From `work.inputs` to `work.results`. A plain chi-square does not allow for calibration."""
    layers, searching = len(work.x), _read_block(model, grid, work)
    nodes = _nearest_node(grid, work)
    lowest, lowest_plain = full(math.inf), full(math.inf)
    allowance = full(0.0)  # what an error of calibration may add to the plain chi-square
    count = starts = 0
    while starts < MOST_STARTS:
        plain = _start_at(model, grid, work, nodes)
        plain, converged = descend(model, work, plain, searching, lowest_plain, allowance)
        verdict.limit_by_bounds(model, work)
        chi_square = plain
        if len(model.axis_std):
            chi_square = lowest + plain - lowest_plain
            contends = (searching & converged) | (plain < lowest_plain)
            if anywhere(contends):
                unexplained, expected = verdict.allow_for_calibration(model, work)
                chi_square = where(contends, unexplained, chi_square)
                allowance = COVERED**2 * expected if starts == 0 else allowance
        chi_square = where(searching, chi_square, math.inf)
        verdict.find_errors(model, work)
        better = (chi_square < lowest - _BETTER) | (full(starts) == 0)
        lowest, lowest_plain = where(better, chi_square, lowest), where(better, plain, lowest_plain)
        for j in range(layers + 1):
            end = load(work.x, j) if j < layers else chi_square
            store(work.ends, (starts, j), end)
            for row, value in (
                (SOLUTION, end),
                (NOISE, load(work.errors, (0, j))),
                (CALIBRATION, load(work.errors, (1, j))),
                (OVERSHOOT, load(work.errors, (2, j))),
                (ALTERNATIVES, full(0.0)),
            ):
                store(work.best, (row, j), where(better, value, load(work.best, (row, j))))
        if starts == 0:
            limit = where(searching, plain + MARGIN + allowance, 0.0)
            count = _open_cells(grid, work, limit)
        starts += 1
        if starts == _STARTS_IF_UNRESOLVED:
            _give_up_on_unresolved(model, work, lowest, count)
        _close_cells(model, grid, work, count)
        nodes, searching = _farthest_open_node(model, grid, work, count)
        if not anywhere(searching):
            break

    for start in range(starts):
        for j in range(layers):
            store(work.x, j, load(work.ends, (start, j)))
        verdict.admit_alternative(work, load(work.ends, (start, layers)) - lowest)
    # On a plateau there is no second minimum to find, yet far nodes fit as well.
    for place in range(count):
        excess = load(work.score, work.shortlist[place]) - lowest_plain
        if anywhere(excess < MARGIN):
            for j in range(layers):
                store(work.x, j, grid.thickness[work.shortlist[place], j])
            verdict.admit_alternative(work, excess)
    may_be_bare = _bare_chi_square(model, work) < lowest_plain + MARGIN
    verdict.report(model, work, lowest, may_be_bare)
    verdict.report_details(model, work)

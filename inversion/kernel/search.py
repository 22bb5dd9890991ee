"""The search for every valley that could hold a pixel's thickness.

The first descent starts at the grid's nearest node. A cell stays open while phases within it
could fit about as well as the best solution, and no descent so far accounts for it. Further
descents start from open cells, farthest first, until none is left.
"""

import hashlib
import math
from collections.abc import Callable
from pathlib import Path

from numba import njit
from numpy.typing import NDArray

from inversion.kernel import verdict
from inversion.kernel.descent import LEAST_LEEWAY, descend, leeway
from inversion.kernel.forward import evaluate, wrapped
from inversion.kernel.lanes import (
    OPTIONS,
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
    sqrt,
    store,
    where,
)
from inversion.kernel.layout import (
    CALIBRATION,
    MOST_STARTS,
    NOISE,
    RIVALS,
    SOLUTION,
    Grid,
    Model,
    Work,
)
from inversion.kernel.verdict import RIVAL_MARGIN

_STARTS_IF_UNRESOLVED = 4
_NEARBY = 0.9  # relative thickness, within which the model cannot fold twice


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
        store(work.start, j, load(work.gathered, (layers + 1) * frequencies + j))
        store(work.x, j, load(work.start, j))
    if len(grid.trend):  # across a ring, the grid's phases are only approximate
        return evaluate(model, work, 0, last)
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
def _open_cells(grid: Grid, work: Work, limit: Lanes, shortlist: NDArray) -> int:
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
                shortlist[count] = node
                count += 1
    return count


@compiled
def _close_cells(model: Model, grid: Grid, work: Work, shortlist: NDArray, count: int) -> None:
    """Close the cells that the descent from `work.start` to `work.x` accounts for.

    Those are the ones nearer to its start than its end is, and the ones whose phases the slopes
    at its end trace back to about the right thickness: the model has no fold in between.
    """
    frequencies, layers, last = len(work.data), len(work.x), len(work.design) - 1
    travelled, share = full(1e-9), full(leeway(work))
    for j in range(layers):
        # A descent can run aground on a bound, with its valley's bottom close by.
        aground = (load(work.x, j) <= model.low[j]) | (load(work.x, j) >= model.high[j])
        share = where(aground, LEAST_LEEWAY, share)
        start = load(work.start, j)
        store(work.lowest, j, 1 / (start + model.thin[j]))
        gap = (load(work.x, j) - start) * load(work.lowest, j)
        travelled += gap * gap
        origin = load(work.x, j)
        for f in range(frequencies):
            pull = full(0.0)
            for k in range(j, layers):
                factor = load(work.columns, (k, frequencies + j)) * load(work.pivot, k)
                pull += factor * load(work.columns, (k, f))
            pull *= load(work.weight, f)
            store(work.pull, (j, f), pull)
            origin += pull * load(work.design, (last, f))
        store(work.step, j, origin)
    for place in range(count):
        is_open = load(work.open, place) > 0
        if not anywhere(is_open):
            continue
        node = shortlist[place]
        error, from_end, from_start, trace = full(0.0), full(0.0), full(0.0), full(0.0)
        for j in range(layers):
            thickness = grid.thickness[node, j]
            traced, own = load(work.step, j), full(0.0)
            for f in range(frequencies):
                traced -= load(work.pull, (j, f)) * _misfit(grid, work, node, f)
                own += load(work.pull, (j, f)) * grid.slope[node, j, f]
            trace += own * (thickness + model.thin[j]) / (load(work.x, j) + model.thin[j])
            scale = 1 / (thickness + model.thin[j])
            gap = (traced - thickness) * scale
            error += gap * gap
            gap = (load(work.x, j) - thickness) * scale
            from_end += gap * gap
            gap = (load(work.start, j) - thickness) * load(work.lowest, j)
            from_start += gap * gap
        is_open &= (error > share * from_end) & (from_start > 2.8 * share * travelled)
        # A narrow valley's bend spoils the tracing, but unlike a fold it keeps the trace of the
        # node's slopes over the end's near that of the identity.
        is_open &= (abs(trace - layers) > 2 * share) | (from_end > _NEARBY**2)
        store(work.open, place, where(is_open, 1.0, 0.0))


@compiled
def _farthest_open_node(
    model: Model, grid: Grid, work: Work, shortlist: NDArray, count: int
) -> tuple[Lanes, Mask]:
    """Also returns the pixels that have one."""
    farthest, chosen = full(-1.0), full(0.0)
    for place in range(count):
        is_open = load(work.open, place) > 0
        if not anywhere(is_open):
            continue
        node, distance = shortlist[place], full(0.0)
        for j in range(len(work.x)):
            thickness = grid.thickness[node, j]
            gap = (load(work.best, (SOLUTION, j)) - thickness) * (1 / (thickness + model.thin[j]))
            distance += gap * gap
        farther = is_open & (distance > farthest)
        farthest, chosen = where(farther, distance, farthest), where(farther, node, chosen)
    return chosen, farthest >= 0


@compiled
def _give_up_on_unresolved(model: Model, work: Work, chi_square: Lanes, count: int) -> None:
    """Their valley is one long trough, whose ends the descents so far have found."""
    resolved = full(0.0) == 0
    for j in range(len(work.x)):
        x, noise = load(work.best, (SOLUTION, j)), load(work.best, (NOISE, j))
        resolved &= verdict.is_resolved(x, sqrt(noise), model.high[j])
    go_on = resolved | (chi_square > len(work.data) + RIVAL_MARGIN)
    for place in range(count):
        store(work.open, place, where(go_on, load(work.open, place), 0.0))


@compiled
def _read_block(
    model: Model, grid: Grid, work: Work, phase: NDArray, std: NDArray, block: int
) -> Mask:
    """Returns the pixels that have any data."""
    weights = full(0.0)
    for f in range(len(work.data)):
        angle, noise = wrapped(load(phase, (f, block)) - grid.centre[f]), load(std, (f, block))
        usable = (abs(angle) < 4) & (abs(noise) < 1e6)
        weight = where(usable, 1 / (noise * noise + model.floor[f] * model.floor[f]), 0.0)
        store(work.data, f, where(usable, angle, 0.0) + grid.centre[f])
        store(work.weight, f, weight)
        store(work.spread, f, 1 / maximum(weight, 1e-12))
        weights += weight
    return weights > 0


@inlined
def _bare_chi_square(model: Model, work: Work) -> Lanes:
    """A missed spot looks like a very thick coat, so it is a rival whatever the bounds."""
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


@inlined
def _fit_block(
    model: Model,
    grid: Grid,
    work: Work,
    shortlist: NDArray,
    searching: Mask,
    results: NDArray,
    block: int,
) -> None:
    layers = len(work.x)
    nodes = _nearest_node(grid, work)
    lowest, lowest_plain, overshoot = full(math.inf), full(math.inf), full(0.0)
    allowance = full(0.0)  # what an error of calibration may add to the plain chi-square
    count = starts = 0
    while starts < MOST_STARTS:
        plain = _start_at(model, grid, work, nodes)
        plain, at_bottom = descend(model, work, plain, searching, lowest_plain, allowance)
        verdict.limit_by_bounds(model, work)
        chi_square = plain
        if len(model.axis_std):
            chi_square = lowest + plain - lowest_plain
            contends = (searching & at_bottom) | (plain < lowest_plain)
            if anywhere(contends):
                unexplained, expected = verdict.allow_for_calibration(model, work)
                chi_square = where(contends, unexplained, chi_square)
                allowance = 4 * expected if starts == 0 else allowance
        chi_square = where(searching, chi_square, math.inf)
        beyond = verdict.find_variances(model, work)
        better = (chi_square < lowest - 0.01) | (full(starts) == 0)
        lowest, lowest_plain = where(better, chi_square, lowest), where(better, plain, lowest_plain)
        overshoot = where(better, beyond, overshoot)
        for j in range(layers + 1):
            end = load(work.x, j) if j < layers else chi_square
            store(work.ends, (starts, j), end)
            for row, value in (
                (SOLUTION, end),
                (NOISE, load(work.variance, (0, j))),
                (CALIBRATION, load(work.variance, (1, j))),
                (RIVALS, full(0.0)),
            ):
                store(work.best, (row, j), where(better, value, load(work.best, (row, j))))
        if starts == 0:
            limit = where(searching, plain + RIVAL_MARGIN + allowance, 0.0)
            count = _open_cells(grid, work, limit, shortlist)
        starts += 1
        if starts == _STARTS_IF_UNRESOLVED:
            _give_up_on_unresolved(model, work, lowest, count)
        _close_cells(model, grid, work, shortlist, count)
        nodes, searching = _farthest_open_node(model, grid, work, shortlist, count)
        if not anywhere(searching):
            break

    for start in range(starts):
        for j in range(layers):
            store(work.x, j, load(work.ends, (start, j)))
        verdict.admit_rival(work, load(work.ends, (start, layers)) - lowest)
    # On a plateau there is no second valley to find, yet far nodes fit as well.
    for place in range(count):
        excess = load(work.score, shortlist[place]) - lowest_plain
        if anywhere(excess < RIVAL_MARGIN):
            for j in range(layers):
                store(work.x, j, grid.thickness[shortlist[place], j])
            verdict.admit_rival(work, excess)
    may_be_bare = _bare_chi_square(model, work) < lowest_plain + RIVAL_MARGIN
    verdict.report(model, work, lowest, overshoot, may_be_bare, results, block)


def _entry_point() -> Callable:
    # Numba renews its cache when the entry point's own file or closure changes, but does not
    # watch the files that it calls into.
    here = Path(__file__).parent
    version = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(here.glob("*.py"))))).hexdigest()

    def fit_blocks(
        model: Model,
        grid: Grid,
        work: Work,
        shortlist: NDArray,
        phase: NDArray,
        std: NDArray,
        offset: NDArray,
        results: NDArray,
        blocks: int,
    ) -> None:
        """Phase and std are (frequency, block, lane), and the results (row, block, lane)."""
        _ = version
        for block in range(blocks):
            store(work.offset, 0, load(offset, block))
            searching = _read_block(model, grid, work, phase, std, block)
            _fit_block(model, grid, work, shortlist, searching, results, block)

    try:
        return njit(**OPTIONS, cache=True)(fit_blocks)
    except RuntimeError:  # neither the installation nor the user's cache folder can be written
        return njit(**OPTIONS)(fit_blocks)


fit_blocks = _entry_point()

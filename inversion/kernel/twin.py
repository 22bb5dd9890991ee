"""The fit in plain NumPy. It states the kernel's method, and takes over if that cannot compile.

For each pixel:
1. Work out chi-square at every node of a grid over the bounds.
2. From the nodes that promise most, descend to the nearest minimum by Levenberg-Marquardt.
3. The lowest minimum is the solution, and the slopes there give its covariance.
4. Widen the uncertainty to reach every other minimum or node that fits almost as well.
5. Set the flags.

The kernel differs in choosing its starts more thriftily. Arrays here have the pixels first.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from inversion.flags import RESOLVED, Flag
from inversion.kernel import criteria
from inversion.kernel.criteria import COVERED, MARGIN
from inversion.kernel.cubics import wrap
from inversion.kernel.layout import MOST_STARTS, Grid, Model
from inversion.kernel.phases import VARIANT_STEP, PhaseTable

_MOST_STEPS = 100
_FIRST_DAMPING, _DAMPING_CHANGE = 1e-6, 5.0  # relative to the normal matrix's trace
_LEAST_CHANGE = 1e-3  # in chi-square, and its share of it, that is worth another step
_SAME_BASIN = 0.05  # relative thickness, within which two nodes aim at the same minimum
_VALUES_AT_ONCE = 2**21  # bounds the memory


@dataclass(frozen=True)
class _Pixels:
    table: PhaseTable
    phase: NDArray  # (pixel, frequency)
    weight: NDArray  # 1/σ; 0 where there is no data
    offset: NDArray  # (pixel), within the ring

    def __getitem__(self, some: NDArray | slice) -> "_Pixels":
        return _Pixels(self.table, self.phase[some], self.weight[some], self.offset[some])

    def residuals(self, thickness: NDArray, variant: int = 0) -> tuple[NDArray, NDArray]:
        """In units of σ: (pixel, frequency), and the model's slopes (pixel, frequency, layer)."""
        phase, slopes = self.table.at(thickness, self.offset + 0.5, variant)
        return wrap(self.phase - phase) * self.weight, slopes * self.weight[..., None]


def fit_pixels(
    table: PhaseTable,
    model: Model,
    grid: Grid,
    phase: NDArray,
    std: NDArray,
    offset: NDArray,
    details: bool,
) -> NDArray:
    """From phase and std (frequency, pixel) to the rows of results that `layout` lists."""
    usable = np.isfinite(phase) & (abs(std) < criteria.LARGEST_STD)
    weight = np.where(usable, 1 / np.hypot(std, table.error[:, None]), 0)
    pixels = _Pixels(table, np.where(usable, phase, 0).T, weight.T, offset)
    step = max(1, _VALUES_AT_ONCE // max(grid.slope.size, model.coefficients[:1].size))
    parts = (pixels[k : k + step] for k in range(0, len(offset), step))
    return np.hstack([_fit(model, grid, part, details) for part in parts])


def _fit(model: Model, grid: Grid, pixels: _Pixels, details: bool) -> NDArray:
    trend = pixels.offset[:, None, None] * grid.trend if len(grid.trend) else 0
    misfit = wrap(pixels.phase[:, None] - grid.phase - trend) * pixels.weight[:, None]
    at_nodes = (misfit**2).sum(2)

    owner, nodes = _starts(model, grid, pixels, misfit)
    ends = _descend(pixels[owner], grid.thickness[nodes], grid.low[nodes], grid.high[nodes])
    plain, chi_square, noise, systematic, overshoot = _appraise(model, pixels[owner], ends)
    ranked = np.lexsort([chi_square, owner])
    best = ranked[np.searchsorted(owner[ranked], np.arange(len(misfit)))]

    # An alternative that fits worse by n² in chi-square must lie within n σ.
    others = np.zeros_like(noise[best])
    near, node = np.nonzero(at_nodes < plain[best, None] + MARGIN)
    for pixel, place, excess in (
        (owner, ends, chi_square - chi_square[best][owner]),
        (near, grid.thickness[node], at_nodes[near, node] - plain[best][near]),
    ):
        scale = (excess < MARGIN) / np.maximum(excess, COVERED**2)
        np.maximum.at(others, pixel, _with_total(place - ends[best][pixel]) ** 2 * scale[:, None])

    powers = np.vander(pixels.offset + 0.5, model.bare.shape[1], increasing=True)
    from_bare = wrap(pixels.phase - powers @ model.bare) * pixels.weight
    may_be_bare = (from_bare**2).sum(2).min(0) < plain[best] + MARGIN
    found = (part[best] for part in (ends, chi_square, noise, systematic, overshoot))
    results = _report(model, (pixels.weight > 0).sum(1), others, may_be_bare, *found)
    if not details:
        return results
    phase, slopes = pixels.table.at(ends[best], pixels.offset + 0.5, 0)
    return np.vstack([results, *slopes.T, wrap(pixels.phase - phase).T])


def _starts(model: Model, grid: Grid, pixels: _Pixels, misfit: NDArray) -> tuple[NDArray, NDArray]:
    """Pairs of a pixel and a node, from among the cells that could fit as well as its nearest.

    Of nodes whose first step leads to the same place, one is enough.
    """
    at_nodes = (misfit**2).sum(2)
    least = (np.maximum(abs(misfit) - grid.reach * pixels.weight[:, None], 0) ** 2).sum(2)
    pixel, node = np.nonzero(least <= at_nodes.min(1, keepdims=True) + MARGIN)
    slopes = grid.slope[node].swapaxes(1, 2) * pixels.weight[pixel, :, None]
    start, residuals = grid.thickness[node], misfit[pixel, node]
    aim = _stepped(start, residuals, slopes, grid.low[node], grid.high[node], _FIRST_DAMPING)
    length = abs((aim - start) / (start + model.thin)).max(1)
    promised = ((residuals - np.einsum("pfl,pl->pf", slopes, aim - start)) ** 2).sum(1)
    # A long step is a poor guide, so short ones come first.
    left = np.lexsort([(promised + MARGIN) * (length + _SAME_BASIN) ** 2, pixel])
    # A plateau has no minimum to aim at, so the candidates at the ends of each layer are tried too.
    chosen = []
    for along in (*start.T, *-start.T) if start.shape[1] > 1 else ():
        ranked = np.lexsort([promised, along, pixel])
        chosen.append(ranked[np.searchsorted(pixel[ranked], np.arange(len(misfit)))])
    for _ in range(MOST_STARTS):
        first = left[np.searchsorted(pixel[left], pixel[left])]
        chosen.append(np.unique(first))
        apart = abs(aim[left] - aim[first]) > _SAME_BASIN * (aim[first] + model.thin)
        left = left[(apart | (grid.low[node[left]] != grid.low[node[first]])).any(1)]
    starts = np.unique(np.concatenate(chosen))
    return pixel[starts], node[starts]


def _stepped(
    x: NDArray,
    residuals: NDArray,
    slopes: NDArray,
    low: NDArray,
    high: NDArray,
    damping: NDArray | float,
) -> NDArray:
    """After one damped Gauss-Newton step. A layer that presses against its bound stays there."""
    downhill = np.einsum("pfl,pf->pl", slopes, residuals)
    free = np.where(downhill < 0, x > low, x < high)
    slopes = slopes * free[:, None]
    # Damping goes by the relative step, so that a layer that hardly shows does not leap.
    stiffest = ((slopes * high[:, None]) ** 2).sum((1, 2)) + np.finfo(np.float32).tiny
    diagonal = (damping * stiffest)[:, None] / high.astype(float) ** 2
    normal = slopes.swapaxes(1, 2) @ slopes + diagonal[..., None] * np.eye(x.shape[1])
    return np.clip(x + np.linalg.solve(normal, (downhill * free)[..., None])[..., 0], low, high)


def _descend(pixels: _Pixels, start: NDArray, low: NDArray, high: NDArray) -> NDArray:
    x, damping = start.astype(float), np.full(len(start), _FIRST_DAMPING)
    residuals, slopes = pixels.residuals(x)
    moving = np.arange(len(x))
    for _ in range(_MOST_STEPS):
        tried = _stepped(*(part[moving] for part in (x, residuals, slopes, low, high, damping)))
        new_residuals, new_slopes = pixels[moving].residuals(tried)
        before, after = (residuals[moving] ** 2).sum(1), (new_residuals**2).sum(1)
        better = after < before
        for part, new in ((x, tried), (residuals, new_residuals), (slopes, new_slopes)):
            part[moving[better]] = new[better]
        damping[moving] *= np.where(better, 1 / _DAMPING_CHANGE, _DAMPING_CHANGE**2)
        damping[moving] = np.maximum(damping[moving], 1e-14)  # keeps the normal matrix regular
        moving = moving[abs(before - after) > _LEAST_CHANGE * np.minimum(before, 1)]
        if not len(moving):
            break
    return x


def _appraise(model: Model, pixels: _Pixels, x: NDArray) -> tuple[NDArray, ...]:
    """Chi-square, plain and less what calibration explains; the variances of the layers and their
    total, from noise and from calibration; and how far each would move without bounds.
    """
    residuals, slopes = pixels.residuals(x)
    (count, frequencies, layers), axes = slopes.shape, len(model.axis_std)
    shifts = np.zeros((count, frequencies, axes))  # of the phases, for 1σ along each axis
    for axis, std in enumerate(model.axis_std):
        up, down = (pixels.residuals(x, 2 * axis + variant)[0] for variant in (1, 2))
        shifts[..., axis] = (down - up) * std / (2 * VARIANT_STEP)
    # What is known beforehand enters as further rows: the bounds, and 1σ for each axis.
    prior = np.diag(np.r_[1 / (criteria.BOUNDS_STD * (model.high - model.low)), np.ones(axes)])
    design = np.hstack([np.dstack([slopes, shifts]), np.tile(prior, (count, 1, 1))])
    q, r = np.linalg.qr(design)
    explained = np.einsum("pfu,pf->pu", q[:, :frequencies], residuals)
    root = _with_total(np.linalg.inv(r[:, :layers, :layers]))  # of the covariance
    plain = chi_square = (residuals**2).sum(1)
    if axes:
        expected = (np.einsum("puu->pu", r)[:, layers:] ** 2 - 1).sum(1)
        chi_square = plain - (explained**2).sum(1)
        chi_square /= 1 + criteria.NONLINEAR**2 / frequencies * expected
    systematic = ((root @ r[:, :layers, layers:]) ** 2).sum(2)
    return (
        plain,
        chi_square,
        (root**2).sum(2),
        systematic,
        (root * explained[:, None, :layers]).sum(2),
    )


def _with_total(layers: NDArray) -> NDArray:
    return np.concatenate([layers, layers.sum(1, keepdims=True)], axis=1)


def _report(
    model: Model,
    usable: NDArray,
    others: NDArray,
    may_be_bare: NDArray,
    x: NDArray,
    chi_square: NDArray,
    noise: NDArray,
    systematic: NDArray,
    overshoot: NDArray,
) -> NDArray:
    layers, spans = x.shape[1], (model.high - model.low)[None] ** 2
    thickness, linear = _with_total(x), noise + systematic
    std = np.sqrt(np.maximum(others, linear))
    largest_std = RESOLVED * np.maximum(thickness, criteria.BARE * _with_total(model.high[None]))
    # The quantile of chi-square, after Wilson and Hilferty.
    freedom = np.maximum(usable - layers, 1)
    root = 1 - 2 / 9 / freedom + criteria.POOR_FIT_SIGMAS * np.sqrt(2 / 9 / freedom)
    poor = chi_square > freedom * root**3

    # Each test has a column for each layer, and one for the total.
    on_bound = (x >= model.high) | ((x <= model.low) & (x > 0))
    at_bound = on_bound.any(1, keepdims=True) & ((abs(overshoot) > COVERED * std) | (layers == 1))
    at_bound[:, :layers] |= on_bound
    other = others > COVERED**2 * linear
    ambiguous = other | (may_be_bare[:, None] & (thickness**2 > MARGIN * linear))
    unresolved = (linear > largest_std**2) | (noise > criteria.VAGUE**2 * _with_total(spans))
    unresolved |= ~other & (std > largest_std)
    unresolved[:, :layers] |= usable[:, None] < layers
    each = poor[:, None] * Flag.POOR_FIT | at_bound * Flag.AT_BOUND
    each |= ambiguous * Flag.AMBIGUOUS | unresolved * Flag.NOT_RESOLVED
    flags = np.where(usable[:, None] > 0, each, Flag.NO_SIGNAL)

    blank = np.where(usable > 0, 0, np.nan)
    values = np.dstack([thickness, std, np.sqrt(systematic)]) + blank[:, None, None]
    return np.vstack([chi_square + blank, np.dstack([values, flags]).reshape(len(x), -1).T])

"""What the kernel reads, works in and writes."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

LANES = 32  # pixels in a block
BINS = 64  # along each of the two directions in which phases differ most, to sort pixels by
RUN = 8  # values that `gather` moves at once for each lane
MOST_STARTS = 12  # descents for one pixel

# Rows of the results. After chi-square comes a group of four for each layer, and for the total.
# If details are asked for, they follow: the slopes by each layer, and then the residuals.
CHI_SQUARE, THICKNESS, STD, SYSTEMATIC, FLAGS = 0, 1, 2, 3, 4
GROUP = 4  # rows from one layer's results to the next's

SOLUTION, NOISE, CALIBRATION, OVERSHOOT, ALTERNATIVES = 0, 1, 2, 3, 4  # rows of `Work.best`


class Model(NamedTuple):
    """A stack at a set of frequencies, in float32 and complex64.

    Phase is the sum of a table and a closed form, as in `phases`. Either may be empty. The table
    may have further "frequencies", which stand for priors on the thickness.
    """

    coefficients: NDArray  # (variant and cell, power of each axis and frequency)
    cells: NDArray  # (fitted layer): how many lie along it
    starts: NDArray  # (cell of each layer in turn, RUN): where it starts in m, and 1 / its width
    under_beam: bool
    media: NDArray  # (variant, frequency, medium, 3): σ, admittance, 1/admittance; air first
    held: NDArray  # (layer), m
    fitted_row: NDArray  # (layer), −1 if held
    low: NDArray  # (fitted layer), m
    high: NDArray
    thin: NDArray  # (fitted layer), m: below this, phase is linear in thickness
    axis_std: NDArray  # (calibration axis), in `terms.coordinate`
    bare: NDArray  # (case, power of the offset, frequency), rad: without any fitted layer
    floor: NDArray  # (frequency), rad: this model's own numerical error


class Grid(NamedTuple):
    """Phases at nodes that cover the bounds. Each node stands for the cell around it."""

    thickness: NDArray  # (node, fitted layer)
    low: NDArray  # (node, fitted layer): the bounds of the smooth piece that holds the node
    high: NDArray
    phase: NDArray  # (node, frequency), within π of `centre`
    slope: NDArray  # (node, fitted layer, frequency), rad/m
    starts: NDArray  # (node, ...): slope, phase, thickness, low and high in one row, for `gather`
    trend: NDArray  # (node, frequency), by the pixel's offset; empty under even light
    reach: NDArray  # (node, frequency): how far phase strays within the cell
    radius: NDArray  # (node): the norm of `reach`
    axes: NDArray  # (node, axis, frequency): the cell's principal axes among the phases
    extent: NDArray  # (node, axis, 2): the least and most that phase strays along each
    centre: NDArray  # (frequency)
    bins: NDArray  # (2, frequency + 1): from the phases less `centre`, and 1, to BINS by BINS


class Work(NamedTuple):
    """Scratch space for one block of pixels. The last axis of each is the lanes."""

    inputs: NDArray  # (row), as of a tile
    results: NDArray  # (row)
    data: NDArray  # (frequency)
    spread: NDArray  # (frequency): the phases' variance
    offset: NDArray  # (1): place within a ring around the beam's axis, from −½ to ½
    weight: NDArray  # (frequency + unknown): 1/variance of the phases, then of the steps
    design: NDArray  # (unknown + 1, frequency): slopes by layers and calibration axes; residuals
    columns: NDArray  # (unknown + 1, frequency + unknown): the design, orthogonalised
    pivot: NDArray  # (unknown): 1 / each column's squared norm
    wave_slope: NDArray  # (2, fitted layer): real and imaginary
    gathered: NDArray  # (value): each pixel's row of a table
    share: NDArray  # (2, fitted layer): of the way through the table's cell, and 1 / its width
    x: NDArray  # (fitted layer): the thickness being tried
    low: NDArray  # (fitted layer): the bounds of this descent's smooth piece
    high: NDArray
    lowest: NDArray  # (fitted layer): the best of this descent
    step: NDArray
    pinned: NDArray  # (fitted layer): 1 where held at a bound
    start: NDArray
    scale: NDArray  # (fitted layer): makes a distance from the start relative
    inverse: NDArray  # (fitted layer, frequency): thickness per phase, at `x`
    aim: NDArray  # (fitted layer): where an undamped step from `x` would lead
    score: NDArray  # (node): chi-square
    open: NDArray  # (node): 1 where a solution may yet be found in the cell
    shortlist: NDArray  # (node), without lanes: the cells to which the rows of `open` belong
    ends: NDArray  # (start, fitted layer + 1): where each descent ended, then its chi-square
    # (3, fitted layer + 1), at `x`: the variances from noise and from calibration, and the
    # overshoot, which is how far the thickness would move without bounds
    errors: NDArray
    best: NDArray  # (5, fitted layer + 1): thickness, those three, and what other minima demand


class Tile(NamedTuple):
    """Pixels in and out, filled up to whole blocks."""

    inputs: NDArray  # (row, block, lane): the phases, their standard deviations, then the offset
    results: NDArray  # (row, pixel)
    bins: NDArray  # (pixel)
    order: NDArray  # (pixel), sorted by bin
    first_of_bin: NDArray  # (bin + 1)


def single(values: ArrayLike) -> NDArray:
    return np.array(values, np.float32, order="C")


def rows(values: NDArray) -> NDArray:
    """For `gather`: a row for each entry of the first axis, filled up to whole runs."""
    width = math.prod(values.shape[1:])
    rows = np.zeros((len(values), -(-width // RUN) * RUN), np.float32)
    rows[:, :width] = values.reshape(len(values), width)
    return rows


def aligned(*shape: int) -> NDArray:
    """Uninitialised rows of lanes that do not straddle cache lines."""
    size = LANES * int(np.prod(shape))
    memory = np.empty(size + 16, np.float32)
    skip = -memory.ctypes.data % 64 // 4
    return memory[skip : skip + size].reshape(*shape, LANES)


def first_detail(layers: int) -> int:
    return THICKNESS + GROUP * (layers + 1)


def new_work(
    frequencies: int, layers: int, axes: int, nodes: int, widest_row: int, details: int
) -> Work:
    unknowns = layers + axes
    return Work(
        inputs=aligned(2 * frequencies + 1),
        results=aligned(first_detail(layers) + details * frequencies * (layers + 1)),
        data=aligned(frequencies),
        spread=aligned(frequencies),
        offset=aligned(1),
        weight=aligned(frequencies + unknowns),
        design=aligned(unknowns + 1, frequencies),
        columns=aligned(unknowns + 1, frequencies + unknowns),
        pivot=aligned(unknowns),
        wave_slope=aligned(2, layers),
        gathered=aligned(widest_row),
        share=aligned(2, layers),
        x=aligned(layers),
        low=aligned(layers),
        high=aligned(layers),
        lowest=aligned(layers),
        step=aligned(layers),
        pinned=aligned(layers),
        start=aligned(layers),
        scale=aligned(layers),
        inverse=aligned(layers, frequencies),
        aim=aligned(layers),
        score=aligned(nodes),
        open=aligned(nodes),
        shortlist=np.empty(nodes, np.int64),
        ends=aligned(MOST_STARTS, layers + 1),
        errors=aligned(3, layers + 1),
        best=aligned(5, layers + 1),
    )


def new_tile(work: Work, pixels: int) -> Tile:
    blocks = pixels // LANES + 1  # an odd count keeps the rows out of each other's cache sets
    return Tile(
        inputs=aligned(len(work.inputs), blocks),
        results=aligned(len(work.results), blocks).reshape(len(work.results), -1),
        bins=np.empty(blocks * LANES, np.uint16),
        order=np.empty(blocks * LANES, np.uint32),
        first_of_bin=np.empty(BINS**2 + 1, np.uint32),
    )

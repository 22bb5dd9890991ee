"""The phase shift that the edges of the light cause, as strong as the phases show it to be."""

import math
from dataclasses import dataclass, replace

import cv2
import numpy as np
from numpy.typing import NDArray

from inversion.edges.candidates import NOISE_FLOOR, Candidates
from inversion.edges.light import cleaned, unseen_share, without_mottle
from inversion.edges.spreading import blur_weights, blurs, phase_shift_of
from inversion.edges.strength import Projector, evidence_for, strengths
from inversion.edges.table import LOG_STEP, float32, look_up
from inversion.edges.tiles import TILE_SIDE, Tiles, square
from inversion.materials import METAL_EFFUSIVITY
from inversion.priors import SHEETS

_SAMPLE_PIXELS = 6000  # on which sheets and pixel sizes are tried
_PIXEL_SIZES = np.geomspace(40e-6, 3e-3, 9).tolist()  # m
_DELTA_CHI_SQUARE = 9.0  # by which another sheet or sharpness must win
_DARK_NOISE = 0.3  # rad; beyond it a pixel is dark, and its phase says nothing
_CONTRAST_BLUR = 4  # the index of the blur that is three pixels wide

# The errors of the predicted phase shift, as 1σ.
_MODEL_ERROR = 0.08  # of the shift nearby, from the table and from uneven thickness
_GRID_ERROR = 0.04  # of its largest, at every frequency, from where in a pixel the edge lies
_UNSEEN_ERROR = 0.6  # of the shift nearby, if all the light around a pixel had to be guessed
_CONTRAST_ERROR = 0.01  # rad, for each unit of contrast with the surroundings

# What may change across an edge without any sideways flow, as 1σ.
_UNCONSTRAINED = 10.0  # rad
_PHASE_PER_LOG_LIGHT = math.radians(0.2)  # for a factor of e in the light
_REFLECTION = 0.05  # of the wave at the lowest frequency
_LARGEST_BIAS = 0.15  # of the thickness; a larger step is seldom due to an edge of the light


@dataclass(frozen=True)
class FlowModel:
    """One hypothesis of how heat spreads from pixel to pixel."""

    transfer: NDArray  # of the part
    pixel_size: float
    sharp: bool = False


@dataclass(frozen=True)
class TileData:
    """The light and the phases in some tiles, ready to be compared with any `FlowModel`."""

    thickness_index: NDArray
    light: NDArray
    blurred: dict[str, NDArray]  # "part"; "wide" if that is mottled; "reference" if it has edges
    projector: Projector
    residual: NDArray  # the projected phases

    def subset(self, chosen: slice) -> "TileData":
        return TileData(
            self.thickness_index[chosen],
            self.light[chosen],
            {name: values[chosen] for name, values in self.blurred.items()},
            self.projector.subset(chosen),
            self.residual[:, chosen],
        )


def read_tiles(candidates: Candidates, tiles: Tiles, thickness_index: NDArray) -> TileData:
    """The light is read from the amplitude, for a coat with this thickness index (y, x)."""
    table = candidates.table
    light = table.absorbed_light(candidates.light_row, candidates.amplitude, thickness_index)
    light = cleaned(light)
    lights = {"part": light, "wide": without_mottle(light), "reference": candidates.illumination}
    blurred = {name: blurs(x, tiles) for name, x in lights.items() if x is not None}
    index, light = tiles.cut(thickness_index), tiles.cut(light)

    phase, noise = float32(tiles.cut(candidates.phase)), float32(tiles.cut(candidates.noise))
    usable = np.isfinite(phase) & (noise < _DARK_NOISE) & tiles.inside
    # Where most of the heat comes from elsewhere, the predicted shift is least exact.
    contrast = np.abs(blurred["part"][:, _CONTRAST_BLUR])
    noise = np.sqrt(noise**2 + (_CONTRAST_ERROR * contrast * (1 + contrast)) ** 2) + NOISE_FLOOR
    projector = Projector(np.where(usable, 1 / noise, 0))
    darkness, even = -np.log(light), np.ones_like(light)
    if len(phase) > len(table.typical):
        for slope in look_up(table.slopes, index):
            projector = projector.without_thickness(slope)
        step = LOG_STEP * (index - float32(np.median(index, axis=1, keepdims=True)))
        step -= np.clip(step, -_LARGEST_BIAS, _LARGEST_BIAS)
        projector = projector.without(even, _UNCONSTRAINED).without(step, _UNCONSTRAINED)
        projector = projector.without(darkness, _PHASE_PER_LOG_LIGHT)
        per_flux = table.wave / np.sqrt(2j * np.pi * table.frequencies[:, None])
        reflected = look_up((np.abs(per_flux).max(0) / per_flux).imag, index) / light
        projector = projector.without(reflected, _REFLECTION, each_frequency=False)
        phase = phase - look_up(np.angle(table.wave), index)
    else:
        # No frequency is spare, so only its shape tells the shift from a slope or step in the coat.
        down, across = np.divmod(float32(np.arange(tiles.side**2)), tiles.side)
        for shape in (even, down * even, across * even, darkness):
            projector = projector.without(shape, _UNCONSTRAINED)
    phase = np.where(usable, phase - 2 * np.pi * np.rint(phase / (2 * np.pi)), 0)
    return TileData(index, light, blurred, projector, projector(phase))


def stated_flow(candidates: Candidates, data: TileData) -> FlowModel:
    """As the stack states it. A pixel size that is not known is chosen to fit the phases."""
    transfer = candidates.table.transfer
    if candidates.pixel_size is not None:
        return FlowModel(transfer, candidates.pixel_size)
    return _likeliest(candidates, data, [FlowModel(transfer, size) for size in _PIXEL_SIZES])


def likeliest_flow(candidates: Candidates, data: TileData) -> FlowModel:
    """As stated, unless the phases clearly prefer another sharpness or sheet."""
    flow = stated_flow(candidates, data)
    if candidates.pixel_size is None:
        finer = [replace(flow, pixel_size=flow.pixel_size * x) for x in (1, 0.85, 1.2)]
        flow = _likeliest(candidates, data, finer)
    flow = _likeliest(candidates, data, [flow, replace(flow, sharp=True)], _DELTA_CHI_SQUARE)
    if candidates.table.stack.substrate.effusivity < METAL_EFFUSIVITY:
        return flow
    sheets = [replace(flow, transfer=x) for x in candidates.table.transfers_on((*SHEETS, math.inf))]
    return _likeliest(candidates, data, [flow, *sheets], _DELTA_CHI_SQUARE)


def _likeliest(
    candidates: Candidates, data: TileData, flows: list[FlowModel], by: float = 0.0
) -> FlowModel:
    """The first, unless another explains more `by` this chi-square, on a sample of the tiles."""
    # The later half of the tiles has little of the edges, and would add little.
    half = max(len(data.light) // 2, _SAMPLE_PIXELS // data.light.shape[1])
    data = data.subset(np.s_[: half : max(1, data.light.size // (2 * _SAMPLE_PIXELS))])
    shifts = (_predicted_shifts(candidates, data, flow) for flow in flows)
    fits = (evidence_for(x, data.projector, data.residual) for x in shifts)
    scores = np.array([np.maximum(fit.explained, 0).sum() for fit in fits])
    scores[0] += by
    return flows[scores.argmax()]


def confirmed_shift(
    candidates: Candidates, tiles: Tiles, data: TileData, flow: FlowModel, thickness_index: NDArray
) -> tuple[NDArray, NDArray]:
    """The phase shift that the phases confirm, and its 1σ: (frequency, tile, pixel)."""
    shifts = _predicted_shifts(candidates, data, flow)
    evidence = evidence_for(shifts, data.projector, data.residual)
    strength, error = (float32(values)[:, None, :, None] for values in strengths(evidence))
    confirmed, variance = strength * shifts, ((error * shifts) ** 2).sum(0)
    if not strength.any():
        return confirmed.sum(0), np.sqrt(variance)
    size = np.abs(confirmed).sum(0)

    def nearby(within: float) -> NDArray:
        """The largest shift within some pixels. A dark pixel's large shift is little heat."""
        heat = tiles.largest_nearby(size * data.light, within)
        return np.minimum(tiles.largest_nearby(size, within), heat / data.light)

    uneven = tiles.cut(cv2.morphologyEx(thickness_index, cv2.MORPH_GRADIENT, square(1)))
    share = _MODEL_ERROR**2 + float32(evidence.unexplained)[:, None] ** 2
    share = np.minimum(share + (LOG_STEP * float32(uneven)) ** 2, 1)
    length = candidates.table.diffusion_length / flow.pixel_size
    unseen = tiles.cut(unseen_share(np.isfinite(candidates.amplitude), length))
    beside = nearby(1)
    variance += share * beside**2 + (_GRID_ERROR * beside.max(0)) ** 2
    variance += (_UNSEEN_ERROR * unseen * nearby(min(length, TILE_SIDE))) ** 2
    return confirmed.sum(0), np.sqrt(variance)


def _predicted_shifts(candidates: Candidates, data: TileData, flow: FlowModel) -> NDArray:
    """Each may be real or not: that of the part's light, of its mottle, and of the reference."""
    weights = blur_weights(flow.transfer, candidates.light_row, flow.pixel_size, flow.sharp)
    shifts = [phase_shift_of(data.blurred["part"], weights, data.thickness_index)]
    if "wide" in data.blurred:
        wide = phase_shift_of(data.blurred["wide"], weights, data.thickness_index)
        shifts = [wide, shifts[0] - wide]
    if "reference" in data.blurred:
        highest = int(candidates.table.frequencies.argmax())
        weights = blur_weights(candidates.reference_transfer, highest, flow.pixel_size, flow.sharp)
        shifts.append(-phase_shift_of(data.blurred["reference"], weights, data.thickness_index))
    return np.array(shifts)

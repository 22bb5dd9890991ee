"""A result's maps as pictures, and the value under the pointer."""

import math
import threading
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from _coatwave_errors import InputError
from coatwave.analysis.judging import LEAST_SOUND, flag_names
from coatwave.analysis.summary import LayerMap, with_uncertainty
from coatwave.monitoring.board import Board, Record
from coatwave.monitoring.cycle import Maps, layer_names

FLAGGED = (84, 78, 72)  # blue, green, red: a grey that is in neither colour scale
_UNITS = {"thickness": "µm", "phase": "°", "amplitude": "counts", "camera": "counts"}
_SAMPLES = 20_000  # pixels from which the colour scale is found


@dataclass(frozen=True)
class View:
    kind: str  # a key of _UNITS
    index: int  # of the layer, or of the frequency from the lowest up

    def __post_init__(self) -> None:
        if self.kind not in _UNITS:
            raise InputError(f"view must be one of {', '.join(_UNITS)}.")

    def layer(self, maps: Maps) -> LayerMap | None:
        shown = self.kind == "thickness" and self.index < len(maps.layers)
        return maps.layers[self.index] if shown else None

    def values(self, maps: Maps) -> np.ndarray | None:
        """In the unit that people see; NaN where flagged."""
        if self.kind == "camera":
            return maps.image
        if (layer := self.layer(maps)) is not None:
            return np.where(layer.flags == 0, layer.thickness * 1e6, np.nan)
        waves = {"phase": maps.phase, "amplitude": maps.amplitude}.get(self.kind, {})
        if self.index >= len(waves):
            return None
        wave = waves[sorted(waves)[self.index]]
        return np.degrees(wave) if self.kind == "phase" else wave


@dataclass(frozen=True)
class Picture:
    png: bytes
    low: float
    high: float


class Pictures:
    """Draws each view of a result once, however many people watch."""

    def __init__(self, board: Board) -> None:
        self._board = board
        self._lock = threading.Lock()
        self._drawn: dict[View, Picture] = {}
        self._scales: dict[View, tuple[float, float]] = {}
        self._of: Maps | None = None

    def picture(self, view: View) -> Picture | None:
        with self._lock:
            maps = self._board.maps()
            if maps is not self._of:
                self._of, self._drawn = maps, {}
            if view not in self._drawn and (values := view.values(maps)) is not None:
                low, high = self._scales[view] = _scale(values, self._scales.get(view))
                self._drawn[view] = Picture(_png(values, low, high, view.kind), low, high)
            return self._drawn.get(view)

    def pixel(self, view: View, x: int, y: int) -> str:
        maps = self._board.maps()
        layer = view.layer(maps)
        values = view.values(maps) if layer is None else layer.thickness
        if values is None or y >= values.shape[0] or x >= values.shape[1]:
            return "no value"
        if layer is None:
            value = values[y, x]
            return f"{value:.2f} {_UNITS[view.kind]}" if math.isfinite(value) else "no signal"
        if flags := int(layer.flags[y, x]):
            return ", ".join(flag_names(flags)).replace("_", " ")
        return f"{with_uncertainty(float(values[y, x]), float(layer.std[y, x]))} µm"


def _scale(values: np.ndarray, last: tuple[float, float] | None) -> tuple[float, float]:
    """Round limits, which stay while they serve: a colour must keep its meaning."""
    sample = values.ravel()[:: max(1, values.size // _SAMPLES) | 1]
    sample = sample[np.isfinite(sample)]
    if not sample.size:
        return last or (0.0, 1.0)
    low, high = map(float, np.quantile(sample, [0.01, 0.99]))
    width = max(high - low, 0.05 * abs(high) if high < 1e3 else 0.0, 1e-3)
    if last and last[0] <= low and high <= last[1] and last[1] - last[0] < 4 * width:
        return last
    decade = 10 ** math.floor(math.log10(width / 4))
    step = next(size * decade for size in (1, 2, 5, 10) if size * decade >= width / 4)
    middle = (low + high) / 2
    lowest, highest = (middle - 0.6 * width) / step, (middle + 0.6 * width) / step
    return round(math.floor(lowest) * step, 6), round(math.ceil(highest) * step, 6)


def _png(values: np.ndarray, low: float, high: float, kind: str) -> bytes:
    levels = np.nan_to_num((values - low) * (255 / (high - low))).clip(0, 255).astype(np.uint8)
    colours = cv2.COLORMAP_INFERNO if kind == "camera" else cv2.COLORMAP_VIRIDIS
    image = cv2.applyColorMap(levels, colours)
    image[~np.isfinite(values)] = FLAGGED
    return cv2.imencode(".png", image)[1].tobytes()


def layout(board: Board) -> Record:
    """What the page needs to know once."""
    recipe = board.recipe
    return {
        "recipe": Path(recipe.origin).name,
        "triggered": board.triggered,
        "laser": board.laser,
        "least_sound": LEAST_SOUND,
        "shape": board.shape,
        "layers": layer_names(recipe),
        "regions": [region.model_dump(exclude_none=True) for region in recipe.tables.region],
    }

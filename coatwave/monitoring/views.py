"""A result's maps as pictures, and the value under the pointer."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from _coatwave_errors import InputError
from coatwave.analysis.summary import with_uncertainty
from coatwave.monitoring.cycle import Maps
from coatwave.outputs.sections import section
from coatwave.run import LayerMap, flag_names
from coatwave.web.pictures import Picture, draw

_UNITS = {"thickness": "µm", "phase": "°", "amplitude": "counts", "camera": "counts"}


@dataclass(frozen=True)
class View:
    kind: str  # a key of _UNITS
    index: int = 0  # of the layer, or of the frequency from the lowest up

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

    def picture(self, maps: Maps, last: Picture | None = None) -> Picture | None:
        if (values := self.values(maps)) is None:
            return None
        failing = None if (layer := self.layer(maps)) is None else layer.failing
        return draw(values, thermal=self.kind == "camera", failing=failing, last=last)

    def pixel(self, maps: Maps, x: int, y: int) -> str:
        layer = self.layer(maps)
        values = self.values(maps) if layer is None else layer.thickness
        if values is None or y >= values.shape[0] or x >= values.shape[1]:
            return "no value"
        if layer is None:
            value = values[y, x]
            return f"{value:.2f} {_UNITS[self.kind]}" if math.isfinite(value) else "no signal"
        if flags := int(layer.flags[y, x]):
            return ", ".join(flag_names(flags)).replace("_", " ")
        return f"{with_uncertainty(float(values[y, x]), float(layer.std[y, x]))} µm"


def cross_section(maps: Maps, row: int | None) -> dict[str, Any] | None:
    """As JSON. None unless there are maps of several layers."""
    if len(maps.layers) < 2:
        return None
    cut = section(maps.layers[:-1], row)
    bands = [
        {"name": band.name, "colour": band.colour}
        | {"bottom": band.bottom.round(2).tolist(), "top": band.top.round(2).tolist()}
        | {"flagged": band.flagged.tolist(), "failing": band.failing.tolist()}
        for band in cut.bands
    ]
    return {"row": cut.row, "height": cut.height, "bands": bands}


def pictures_to_keep(maps: Maps) -> dict[str | None, Picture]:
    """Each layer's thickness or, if there is none, the camera's image under the key None."""
    views: dict[str | None, View] = {
        layer.name: View("thickness", index) for index, layer in enumerate(maps.layers)
    }
    drawn = {name: view.picture(maps) for name, view in (views or {None: View("camera")}).items()}
    return {name: picture for name, picture in drawn.items() if picture}


class Pictures:
    """Draws each view of a result once, however many people watch."""

    def __init__(self, current: Callable[[], Maps]) -> None:
        self._current = current
        self._lock = threading.Lock()
        self._last: dict[View, Picture] = {}
        self._fresh: set[View] = set()
        self._of: Maps | None = None

    def picture(self, view: View) -> Picture | None:
        with self._lock:
            if (maps := self._current()) is not self._of:
                self._of, self._fresh = maps, set()
            if view not in self._fresh:
                if (picture := view.picture(maps, self._last.get(view))) is None:
                    return None
                self._last[view] = picture
                self._fresh.add(view)
            return self._last[view]

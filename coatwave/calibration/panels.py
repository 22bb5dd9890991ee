"""Entries of the table that have one name are one panel, measured at several stages."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from _coatwave_errors import InputError
from inversion import Stack

log = logging.getLogger("coatwave")

_ROUNDING = 0.02  # share by which a total may differ from its layers, besides three times its error


@dataclass(frozen=True)
class Entry:
    """One panel at one stage."""

    name: str  # its own among the entries
    place: str  # the table and the line, for messages
    file: Path
    region: str  # or the sample of a phase table; may be empty
    thickness: np.ndarray  # (fitted layer), m; 0 if a layer is absent, and NaN if it is not gauged
    thickness_std: np.ndarray  # the gauge's error and the readings' scatter; 0 if neither is known
    is_test: bool
    # The part of `thickness_std` that comes from scatter, and so is independent between panels.
    scatter_std: np.ndarray | float = 0.0
    panel: str = ""
    top: str | None = None  # the layer on top, as in `Recipe.top`
    total: float = math.nan  # m, of the fitted layers that are there
    total_std: float = 0.0

    @property
    def applied(self) -> np.ndarray:
        """(fitted layer): whether it lies at or under the top, even if the panel never got it."""
        return np.arange(len(self.thickness)) >= np.argmax(self.thickness != 0)


def joined_into_panels(entries: Sequence[Entry], stack: Stack) -> list[Entry]:
    """Checks the stages of each panel against each other, and gives each its own name."""
    found = []
    for entry in entries:
        stages = [other for other in entries if other.panel == entry.panel]
        for other in stages[: [one is entry for one in stages].index(True)]:
            _require_same_panel(entry, other, stack)
        if stages[1:] and not entry.thickness.any():  # it shares no layer with the other stages
            entry = replace(entry, name=f"{entry.panel}, bare", panel=f"{entry.panel}, bare")
        elif stages[1:] and entry.top:
            entry = replace(entry, name=f"{entry.panel} up to {entry.top}")
        found.append(_without_needless_total(entry, stages, stack))
    names = [entry.name for entry in found]
    for entry in (entry for entry in found if names.count(entry.name) > 1):
        raise InputError(f"{entry.place}: two samples go by {entry.name!r}. Rename one of them.")
    return found


def _require_same_panel(entry: Entry, other: Entry, stack: Stack) -> None:
    if (entry.top, entry.thickness.any()) == (other.top, other.thickness.any()):
        remedy = "If both are one panel at two stages, write 0 or 'absent' for its missing coats."
        raise InputError(
            f"{entry.place}: an earlier sample is also named {entry.panel!r}, and has another "
            "file or region. Give each its own name, in a column 'sample'."
            + f" {remedy}"
            * (len(stack.layers) > 1)
        )
    if entry.is_test != other.is_test:
        raise InputError(
            f"{entry.place}: the use differs from an earlier row of {entry.panel!r}. Give all "
            "stages of a panel the same use."
        )
    differs = entry.applied & other.applied & ((entry.thickness == 0) != (other.thickness == 0))
    if differs.any() and entry.thickness.any() and other.thickness.any():
        raise InputError(
            f"{entry.place}: {entry.panel!r} has {stack.fitted[int(differs.argmax())].name!r} at "
            "one stage, and lacks it at a later one. Leave the cell empty if it was not gauged."
        )


def _without_needless_total(entry: Entry, stages: Sequence[Entry], stack: Stack) -> Entry:
    """Where every layer is gauged, the total is mostly their sum, and must not count again."""
    layers = np.fmax.reduce([stage.thickness for stage in stages])[entry.thickness != 0]
    if math.isnan(entry.total) or not (layers > 0).all():
        return entry
    held = sum(layer.thickness for layer in stack.layers if layer.bounds is None)
    slack = _ROUNDING * entry.total + 3 * math.hypot(entry.total_std, *entry.thickness_std)
    if not -slack <= entry.total - layers.sum() <= held + slack:
        log.warning(
            "%s: the total of %.4g µm is not the sum of the layers, which are used in its place.",
            entry.place,
            entry.total * 1e6,
        )
    return replace(entry, total=math.nan)


def known_thickness(last: Entry, stages: Sequence[Entry]) -> tuple[np.ndarray, np.ndarray]:
    """Thickness and 1σ of each fitted layer and then their total, at a panel's `last` stage.

    They follow from the gauge's readings at all `stages` by least squares, so that two totals give
    the coat between them. What does not follow, or is not yet there, is NaN.
    """
    single = np.eye(len(last.thickness))
    readings = {}  # a value that is repeated at a later stage is one reading
    for stage in stages:
        for layer in np.flatnonzero(stage.applied & np.isfinite(stage.thickness)):
            readings[(*single[layer], stage.thickness[layer])] = stage.thickness_std[layer]
        if stage.total > 0:
            readings[(*stage.applied, stage.total)] = stage.total_std
    table = np.array([*readings], float)
    design, wanted = table[:, :-1], np.vstack([single, last.applied])
    weights = (wanted @ np.linalg.pinv(design)).round(12)
    follows = np.isclose(weights @ design, wanted).all(axis=1) & np.append(last.applied, True)
    std = np.sqrt(weights**2 @ np.square([*readings.values()]))
    return np.where(follows, weights @ table[:, -1], np.nan), np.where(follows, std, np.nan)

"""The variables of a run file: one table that serves for writing them and for checking them."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from _coatwave_errors import InputError
from inversion import Flag

FRAME_COUNTS = ("kept", "lost", "incomplete", "frozen")  # each is a variable NAME_frames
FLAGS = "flags"  # as a unit: bits of `Flag`
TEXT = "text"

_EACH, _IMAGE = ("frequency",), ("y", "x")
_CUBE, _LAYERS = (*_EACH, *_IMAGE), ("layer", *_IMAGE)
_READING = ("reading",)


class Variable(NamedTuple):
    dims: tuple[str, ...]
    units: str
    meaning: str


VARIABLES = {
    "frequency": Variable(_EACH, "Hz", "frequency as set"),
    "phase": Variable(_CUBE, "rad", "phase, 0 for a thick homogeneous sample"),
    "phase_std": Variable(_CUBE, "rad", "uncertainty of phase"),
    "amplitude": Variable(_CUBE, "count", "amplitude of the wave"),
    "phase_common_std": Variable(_EACH, "rad", "part of phase_std that all pixels share"),
    "phase_row_std": Variable(_EACH, "rad", "part of phase_std that a row shares"),
    "phase_column_std": Variable(_EACH, "rad", "part of phase_std that a column shares"),
    "signal_flags": Variable(_CUBE, FLAGS, "flags known before the fit"),
    **{f"{name}_frames": Variable(_EACH, "1", f"{name} frames") for name in FRAME_COUNTS},
    "requested_frequency": Variable(_EACH, "Hz", "the burst's frequency in the recipe"),
    "harmonic": Variable(_EACH, "1", "multiple of the burst's frequency"),
    "image": Variable(_IMAGE, "count", "mean image"),
    "illumination": Variable(_IMAGE, "count", "amplitude on the reference sample"),
    "reference_sample_phase": Variable(_CUBE, "rad", "phase taken for the reference sample"),
    "repeats": Variable(_CUBE, "1", "rows that were averaged"),
    "repeat_scatter": Variable(_CUBE, "rad", "their standard deviation"),
    "outline": Variable(_IMAGE, "1", "on the part that travelled"),
    "speed": Variable((), "m/s", "mean speed of the part"),
    "direction": Variable((), "rad", "of the travel, anticlockwise from the right"),
    "motion_blur": Variable((), "1", "pixels of travel during one frame"),
    "travel_rate": Variable(("rate",), "1/s", "of a first-order lag"),
    "travel_light": Variable(
        ("profile", "lane"), "1", "each lane's share of a profile of the light"
    ),
    "travel_response": Variable(
        (*_EACH, "profile", "rate", "point", "complex"), "1", "what the lock-in reads of each lag"
    ),
    "sample": Variable(("x",), TEXT, "sample"),
    "true_thickness": Variable(_LAYERS, "m", "simulated thickness"),
    "layer": Variable(("layer",), TEXT, "fitted layer"),
    "thickness": Variable(_LAYERS, "m", "thickness"),
    "thickness_std": Variable(_LAYERS, "m", "uncertainty (1σ)"),
    "thickness_systematic_std": Variable(_LAYERS, "m", "systematic part of the uncertainty"),
    "flags": Variable(_IMAGE, FLAGS, "0 where thickness is valid"),
    "layer_flags": Variable(_LAYERS, FLAGS, "0 where this layer is valid"),
    "bare": Variable(_IMAGE, "1", "no coat, or nearly none"),
    "total_thickness": Variable(_IMAGE, "m", "thickness of all fitted layers"),
    "total_thickness_std": Variable(_IMAGE, "m", "uncertainty (1σ) of the total"),
    "total_thickness_systematic_std": Variable(_IMAGE, "m", "systematic part of that"),
    "total_flags": Variable(_IMAGE, FLAGS, "0 where the total is valid"),
    "failing": Variable(_LAYERS, "1", "clearly out of tolerance"),
    "total_failing": Variable(_IMAGE, "1", "the total is clearly out of tolerance"),
    "extrapolated": Variable(_IMAGE, "1", "outside calibrated range"),
    "reading_region": Variable(_READING, TEXT, "region"),
    "reading_layer": Variable(_READING, TEXT, "layer"),
    "reading_thickness": Variable(_READING, "m", "thickness in the region"),
    "reading_std": Variable(_READING, "m", "uncertainty of reading_thickness"),
    "reading_systematic_std": Variable(_READING, "m", "systematic part of reading_std"),
    "reading_flags": Variable(_READING, FLAGS, "0 where the reading is valid"),
    "reading_sound": Variable(_READING, "1", "share of the region's pixels that count"),
    "reading_min": Variable(_READING, "m", "lower limit"),
    "reading_max": Variable(_READING, "m", "upper limit"),
    "reading_lowest": Variable(_READING, "m", "thinnest spot"),
    "reading_highest": Variable(_READING, "m", "thickest spot"),
    "reading_share_outside": Variable(_READING, "1", "share of the area outside the limits"),
    "reading_beyond": Variable(_READING, TEXT, "words in place of reading_thickness"),
    "reading_rule": Variable(_READING, TEXT, "rule of the tolerance"),
    "reading_spot": Variable(_READING, "1", "pixels along the side of a spot"),
    "reading_verdict": Variable(_READING, TEXT, "verdict"),
    "reading_reason": Variable(_READING, TEXT, "why it fails or is undecided"),
    "reading_flaws": Variable(_READING, TEXT, "areas that are bare or clearly outside the limits"),
    "reading_reads_outside": Variable(_READING, "1", "the best estimate breaks the rule"),
    "budget_source": Variable(("budget",), TEXT, "source of uncertainty"),
    "reading_budget": Variable((*_READING, "budget"), "m", "each source's share of reading_std"),
}
COORDINATES = ("frequency", "layer", "sample")


def to_variable(name: str, values: Any) -> xr.Variable:
    dims, units, meaning = VARIABLES[name]
    attributes: dict[str, Any] = {"units": "1" if units in (FLAGS, TEXT) else units}
    attributes["long_name"] = meaning
    array = np.asarray(values, {FLAGS: np.uint16, TEXT: object}.get(units))
    if units == FLAGS:
        attributes["flag_masks"] = np.array([flag.value for flag in Flag], np.uint16)
        attributes["flag_meanings"] = " ".join(str(flag.name).lower() for flag in Flag)
    elif array.dtype == bool:
        array = array.astype(np.uint8)
    elif array.dtype.kind == "f" and "x" in dims:
        array = array.astype(np.float32, copy=False)
    return xr.Variable(dims, array, attributes)


def to_array(name: str, variable: xr.Variable, sizes: dict[Any, int], origin: str) -> np.ndarray:
    """The values in our order of axes, whatever xarray has done to them.

    Picking one index drops an axis, and `where` spreads a variable over the image.
    """
    dims, units, _ = VARIABLES[name]
    if strange := set(variable.dims) - {*dims, *_CUBE}:
        raise InputError(
            f"{origin}: {name} has the dimension {strange.pop()!r}, and should have "
            f"{', '.join(dims)}. Select one index of it, or use the original file."
        )
    if units != TEXT and variable.dtype.kind not in "fiub":
        raise InputError(f"{origin}: {name} holds no real numbers. Use the original file.")
    if spread := [dim for dim in variable.dims if dim not in dims]:
        if units == TEXT:
            variable = variable.fillna("").astype(str).astype(object)
        variable = variable.max(spread, skipna=units != TEXT)
    values = variable.set_dims({dim: sizes.get(dim, 1) for dim in dims}).transpose(*dims).values
    if units == FLAGS:
        return np.nan_to_num(values, nan=Flag.NO_SIGNAL.value).astype(np.uint16, copy=False)
    return values.astype(str) if units == TEXT else values

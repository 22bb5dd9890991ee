"""Checks on what a calibration is given."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from _coatwave_errors import InputError
from inversion.calibration.samples import Sample, gauged_thickness
from inversion.fit import MOST_FREQUENCIES
from inversion.model import checked_frequencies
from inversion.stack import Stack

MOST_SAMPLES = 100
MOST_PHASES = 20_000
_ALIKE = 0.05  # the thickest sample exceeds the thinnest by less than this share
_STAND_IN_NOISE = math.radians(0.1)  # until the residuals tell


def samples_from_arrays(
    stack: Stack,
    frequencies: ArrayLike,
    phases: ArrayLike,
    thicknesses: ArrayLike,
    phase_std: ArrayLike | None,
    thickness_std: ArrayLike | None,
) -> list[Sample]:
    """Named by their index."""
    hertz, phase = checked_frequencies(frequencies), _real("phases", phases)
    known, layers = _real("thicknesses", thicknesses), len(stack.fitted)
    if not layers:
        raise InputError("no layer has bounds; give bounds to each layer that is to be measured")
    if phase.ndim != 2 or phase.shape[1] != len(hertz):
        raise InputError(
            f"phases must have the shape (sample, frequency) with {len(hertz)} frequencies, "
            f"not {phase.shape}"
        )
    if known.shape not in ((len(phase), layers), (len(phase),) if layers == 1 else None):
        raise InputError(
            f"thicknesses must have the shape (sample, fitted layer), here {(len(phase), layers)}, "
            f"not {known.shape}"
        )
    if (np.abs(phase[np.isfinite(phase)]) > 4 * math.pi).any():
        raise InputError("phases must be in radians; numpy.radians converts degrees")
    noise = _spread("phase_std", _STAND_IN_NOISE if phase_std is None else phase_std, phase.shape)
    if (noise[np.isfinite(phase)] <= 0).any():
        raise InputError("phase_std must be positive, in radians; use NaN where there is no data")
    std = _real("thickness_std", 0.0 if thickness_std is None else thickness_std)
    if layers == 1 and std.ndim == 1:
        std = std[:, None]
    known = known.reshape(len(phase), layers)
    std = _spread("thickness_std", std, known.shape)
    if not (np.isfinite(std) & (std >= 0)).all():
        raise InputError("thickness_std must be 0 or more, in metres")
    return [
        Sample(
            str(index),
            hertz,
            phase[index, :, None],
            noise[index, :, None],
            known[index],
            relative_spread(std[index], known[index]),
            distance=np.zeros(1),
            common=np.zeros(len(hertz)),
        )
        for index in range(len(phase))
    ]


def relative_spread(std: NDArray, thickness: NDArray) -> NDArray:
    """A layer that is absent is exactly so."""
    return np.divide(std, thickness, out=np.zeros(len(std)), where=thickness > 0)


def _real(name: str, values: ArrayLike) -> NDArray:
    if np.iscomplexobj(values):
        raise InputError(f"{name} must be real; numpy.angle gives the phase of a complex signal")
    return np.ma.asarray(values, float).filled(np.nan)


def _spread(name: str, values: ArrayLike, shape: tuple[int, ...]) -> NDArray:
    array = _real(name, values)
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"{name} of shape {array.shape} does not broadcast to {shape}") from None


def check_samples(stack: Stack, samples: Sequence[Sample]) -> list[str]:
    """Refuses samples that cannot calibrate the stack. Returns warnings."""
    if not samples:
        raise InputError(
            "too few samples: there is none to calibrate on. One is enough to begin with, and six "
            "that span the range to be measured are good"
        )
    frequencies = np.unique(np.concatenate([sample.frequencies for sample in samples]))
    phases = sum(sample.phase.size for sample in samples)
    if len(samples) > MOST_SAMPLES or len(frequencies) > MOST_FREQUENCIES or phases > MOST_PHASES:
        raise InputError(
            f"a calibration takes up to {MOST_SAMPLES} samples, {MOST_FREQUENCIES} frequencies and "
            f"{MOST_PHASES} phases, not {len(samples)}, {len(frequencies)} and {phases}; use fewer"
        )
    for sample in samples:
        _check_one(stack, sample)
    if missing := min(sample.missing_coats for sample in samples):
        raise InputError(
            f"no sample has the layer {stack.fitted[missing - 1].name!r}; add one that has"
        )
    panels = gauged_thickness(stack, samples)
    known = np.array([*panels.values()])
    alike = known.max(axis=0) <= (1 + _ALIKE) * known.min(axis=0)
    warnings = [
        f"The samples are all alike in {layer.name}, so other thicknesses of it are untested."
        if len(panels) > 1
        else f"One sample leaves other thicknesses of {layer.name} untested."
        for layer, same in zip(stack.fitted, alike, strict=True)
        if same
    ]
    if 1 < len(panels) < len(stack.fitted) + 2:
        warnings.append(
            f"{len(panels)} samples are too few to show a wrong one. "
            f"Use at least {len(stack.fitted) + 2}."
        )
    return warnings


def _check_one(stack: Stack, sample: Sample) -> None:
    if not (np.isfinite(sample.phase) & np.isfinite(sample.noise)).any():
        raise InputError(f"sample {sample.name} has no phase at any frequency; leave it out")
    is_gauged = (sample.thickness > 0).any() or sample.total > 0 or bool(sample.panel)
    for layer, known, spread in zip(stack.fitted, sample.thickness, sample.spread, strict=True):
        assert layer.bounds is not None
        if not (0 <= known <= 100 * layer.bounds[1] or (np.isnan(known) and is_gauged)):
            raise InputError(
                f"sample {sample.name}: {known:g} m is no thickness of {layer.name!r}, whose "
                f"bounds end at {layer.bounds[1]:g} m; give thicknesses in metres"
            )
        if spread > 1:
            raise InputError(
                f"sample {sample.name}: the uncertainty of {layer.name!r} exceeds its thickness; "
                "check its unit"
            )

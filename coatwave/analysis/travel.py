"""The correction for a part that travels, whose points are still warming up."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from coatwave.analysis.observations import Observed
from coatwave.analysis.zones import Zone
from coatwave.run import Run
from inversion import Stack
from inversion.travel import transient_factor

if TYPE_CHECKING:
    from inversion.edges import Edges

_ROUNDS = 2  # of fitting and correcting in turn; each leaves about a fifth of the error before it
# Share of the shift that is left open, by the light's profile, its lag and the speed.
_DOUBT = 0.05


def at_nominal(observed: Observed, run: Run) -> Observed:
    """Corrected for the recipe's own thickness, which is good enough for a first fit."""
    nominal = np.array([layer.thickness for layer in observed.stack.fitted])
    thickness = np.broadcast_to(nominal[:, None, None], (len(nominal), *run.shape))
    return _without(observed, _factor(observed, run, observed.stack, thickness))


def corrected(
    observed: Observed, run: Run, zone: Zone, thickness: np.ndarray
) -> tuple[Observed, "Edges"]:
    """For the `thickness` (fitted layer, y, x) of a first fit. Also gives what is left open."""
    from inversion.edges import Edges  # OpenCV is slow to import

    stack = zone.estimate.stack
    factor = before = _factor(observed, run, stack, _smoothed(stack, thickness))
    for _ in range(_ROUNDS):
        thickness = zone.held(_without(observed, factor)).fit().thickness
        before, factor = factor, _factor(observed, run, stack, _smoothed(stack, thickness))
    shift = np.angle(factor)
    std = np.hypot(_DOUBT * shift, np.angle(factor / before))
    observed = replace(_without(observed, factor), noise=np.hypot(observed.noise, std))
    return observed, Edges(phase_shift=shift, std=std, near=np.zeros(run.shape, bool))


def _smoothed(stack: Stack, thickness: np.ndarray) -> np.ndarray:
    """So that a pixel's noise does not come back to it through its own correction."""
    import cv2

    maps = []
    for layer, one in zip(stack.fitted, thickness, strict=False):
        low, high = layer.bounds or (layer.thickness, layer.thickness)
        one = np.clip(np.nan_to_num(one, nan=layer.thickness), max(low, high / 1000), high)
        maps.append(cv2.medianBlur(one.astype(np.float32), 3))
    return np.array(maps)


def _factor(observed: Observed, run: Run, stack: Stack, thickness: np.ndarray) -> np.ndarray:
    rows = (run.rows[np.abs(run.frequencies - f).argmin()] for f in observed.frequencies)
    travels = [row.travel for row in rows if row.travel]
    first, heading = travels[0], travels[0].heading
    responses = np.array([one.responses for one in travels])
    along = np.array([heading.along_part(one) for one in thickness])
    factor = transient_factor(
        stack, observed.frequencies, first.rates, responses, first.light, along
    )
    factor[~(np.abs(factor) > 0)] = 1  # where nothing was measured
    return np.array([heading.as_seen(one) for one in factor])


def _without(observed: Observed, factor: np.ndarray) -> Observed:
    amplitude, phase = observed.amplitude / np.abs(factor), observed.phase - np.angle(factor)
    return replace(observed, amplitude=amplitude, phase=phase)

"""Whether residuals are systematic, and which missing effect their shape points to."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
from numpy.typing import ArrayLike, NDArray

from _coatwave_errors import InputError
from inversion import beam
from inversion.fit import invert
from inversion.flags import Flag
from inversion.model import checked_frequencies, response_and_slope, with_scaled_properties
from inversion.properties import with_properties
from inversion.stack import Stack

# However many pixels are averaged, a lock-in and a reference leave errors of about this size.
_TOLERANCE = np.radians(0.05)
_COST_PER_PARAMETER = 4.0  # in chi-square; causes closer than this are named together
_EXPLAINED = 0.1  # a cause must leave less than this share of chi-square, or only noise


class Cause(StrEnum):
    SIDEWAYS_FLOW = "sideways heat flow"
    TRANSLUCENCY = "a translucent top layer"
    DELAY = "an uncorrected delay"
    PROPERTIES = "wrong thermal properties"
    UNKNOWN = "unknown"


_ADVICE = {
    Cause.SIDEWAYS_FLOW: (
        "set or calibrate beam_radius, light a wider area, or leave out the lowest frequencies"
    ),
    Cause.TRANSLUCENCY: (
        "set or calibrate the top layer's penetration_depth, or leave out the highest frequencies"
    ),
    Cause.DELAY: "take a new reference with the same settings, and check the trigger",
    Cause.PROPERTIES: "calibrate on samples of known thickness",
    Cause.UNKNOWN: (
        "check that the recipe has every layer and wide enough bounds, that the substrate is "
        "thick, and that the reference is recent; then calibrate"
    ),
}


@dataclass(frozen=True)
class Diagnosis:
    systematic: bool
    cause: Cause | None = None  # the likeliest; None unless systematic
    message: str = ""  # for the user: the misfit, its likely cause and what to try


@dataclass(frozen=True)
class _Extension:
    """The model with a few more parameters, all of order 1."""

    cause: Cause
    phase: Callable[[NDArray, NDArray], NDArray]  # of thickness and the parameters
    starts: Sequence[Sequence[float]]
    limit: float  # of each parameter's size


def diagnose(
    stack: Stack,
    frequencies: ArrayLike,
    residual: ArrayLike,
    residual_std: ArrayLike,
    *,
    thickness: ArrayLike | None = None,
    distance: float = 0.0,
) -> Diagnosis:
    """Judge mean residuals: measured less fitted phase, in radians, one for each frequency.

    `thickness` (fitted layer) and `distance` are typical of the pixels that were averaged. The
    nominal thickness stands in if none is given, but names the cause less surely.
    """
    hertz, residual = checked_frequencies(frequencies), np.asarray(residual, float)
    if residual.shape != hertz.shape or np.shape(residual_std) not in ((), hertz.shape):
        raise InputError(f"give one residual and one std for each of {len(hertz)} frequencies")
    std = np.broadcast_to(np.hypot(residual_std, _TOLERANCE), hertz.shape)
    usable = np.isfinite(residual) & np.isfinite(std)
    if not usable.any():
        return Diagnosis(systematic=False)
    hertz, residual, std = hertz[usable], residual[usable], std[usable]
    model = response_and_slope(stack, hertz, thickness, distance=distance)[0]
    phase = np.angle(model) + residual
    plain = invert(stack, hertz, phase, std, distance=distance)
    if not plain.flags & Flag.POOR_FIT:
        return Diagnosis(systematic=False)

    costs: dict[Cause, float] = {}
    for extension in _extensions(stack, hertz, distance):
        parameters = len(extension.starts[0])
        freedom = len(hertz) - len(plain.thickness) - parameters
        if freedom < 1:  # it would fit anything
            continue
        left = _least_chi_square(extension, plain.thickness, phase, std)
        if left < max(_EXPLAINED * float(plain.chi_square), 3 * freedom):
            cost = left + _COST_PER_PARAMETER * parameters
            costs[extension.cause] = min(cost, costs.get(extension.cause, np.inf))
    ranked = sorted(costs, key=costs.__getitem__)
    causes = [c for c in ranked if costs[c] < 1.5 * costs[ranked[0]] + _COST_PER_PARAMETER / 2]
    worst = np.argmax(abs(residual) / std)
    message = (
        f"The phases depart from the model, by {np.degrees(residual[worst]):+.2f}° "
        f"at {hertz[worst]:.3g} Hz."
    )
    if not causes:
        message += f" Their shape names no single cause: {_ADVICE[Cause.UNKNOWN]}."
        return Diagnosis(True, Cause.UNKNOWN, message)
    message += f" The likely cause is {causes[0]}: {_ADVICE[causes[0]]}."
    message += "".join(f" It could also be {cause}: {_ADVICE[cause]}." for cause in causes[1:])
    return Diagnosis(True, causes[0], message)


def _extensions(stack: Stack, hertz: NDArray, distance: float) -> Iterator[_Extension]:
    def phase(changed: Stack, thickness: NDArray, away: float = distance) -> NDArray:
        return np.angle(response_and_slope(changed, hertz, thickness, distance=away)[0])

    longest = beam.longest_diffusion_length(stack, hertz.min())

    def under_beam(thickness: NDArray, p: NDArray) -> NDArray:
        radius = longest * np.exp(p[0])
        return phase(replace(stack, beam_radius=radius), thickness, radius * np.sum(abs(p[1:])))

    yield _Extension(Cause.SIDEWAYS_FLOW, under_beam, [[-4], [-2], [0], [2]], 7)
    yield _Extension(Cause.SIDEWAYS_FLOW, under_beam, [[-3, 1], [-1, 1], [1, 1.5]], 7)

    top = stack.layers[0]

    def translucent(thickness: NDArray, p: NDArray) -> NDArray:
        depth = {f"{top.name}.penetration_depth": top.thickness * np.exp(p[0])}
        return phase(with_properties(stack, depth), thickness)

    yield _Extension(Cause.TRANSLUCENCY, translucent, [[-4], [-2], [0], [2]], 10)

    # A delay, and the first-order lag of a lamp or bolometer.
    share = hertz / hertz.max()
    yield _Extension(Cause.DELAY, lambda x, p: phase(stack, x) - p[0] * share, [[0], [1], [3]], 50)
    yield _Extension(
        Cause.DELAY, lambda x, p: phase(stack, x) - np.arctan(p[0] * share), [[0], [3], [30]], 1e3
    )

    def scaling(names: list[str]) -> _Extension:
        def scaled(thickness: NDArray, p: NDArray) -> NDArray:
            return phase(with_scaled_properties(stack, dict(zip(names, p, strict=True))), thickness)

        return _Extension(Cause.PROPERTIES, scaled, [[0] * len(names)], np.log(5))

    # A fitted thickness takes up its layer's diffusivity, and leaves no residual.
    names = [f"{layer.name}.effusivity" for layer in stack.layers] + ["substrate.effusivity"]
    names += [f"{layer.name}.diffusivity" for layer in stack.layers if layer.bounds is None]
    yield from (scaling([name]) for name in names)
    if len(stack.layers) > 1:
        yield scaling(names[: len(stack.layers)])


def _least_chi_square(
    extension: _Extension, thickness: NDArray, phase: NDArray, std: NDArray
) -> float:
    from scipy.optimize import least_squares  # slow to import

    layers, scale = len(thickness), np.maximum(thickness, 0.1 * thickness.sum() + 1e-7)

    def misfit(unknowns: NDArray) -> NDArray:
        model = extension.phase(scale * np.exp(unknowns[:layers]), unknowns[layers:])
        return np.angle(np.exp(1j * (phase - model))) / std

    limits = np.array([3.0] * layers + [extension.limit] * len(extension.starts[0]))
    fits = (
        least_squares(
            misfit, [0] * layers + [*start], bounds=(-limits, limits), ftol=1e-3, max_nfev=30
        )
        for start in extension.starts
    )
    return min(2 * fit.cost for fit in fits)

"""Thickness from phase, pixel by pixel."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from _coatwave_errors import InputError
from inversion.kernel import layout, tiles
from inversion.model import checked_distance, checked_frequencies
from inversion.properties import bounds_of
from inversion.stack import Stack

MOST_FREQUENCIES = 1000
MOST_FITTED_LAYERS = 6
_FARTHEST_PRIOR = 3.0  # upper bounds; the kernel takes a prior for a phase, which must stay under π


@dataclass(frozen=True)
class Fit:
    """Lengths are in metres, and uncertainties are one standard deviation."""

    thickness: NDArray  # (fitted layer, ...); NaN where there is no signal
    thickness_std: NDArray  # noise and calibration together
    thickness_systematic_std: NDArray  # the calibration's part, which averaging does not shrink
    flags: NDArray  # (...), of `Flag`: the union of `layer_flags`
    total: NDArray  # (...), the sum of the fitted layers
    total_std: NDArray
    total_systematic_std: NDArray
    total_flags: NDArray  # 0 where the total is sound, even if single layers are not
    chi_square: NDArray  # (...), less what the calibration's uncertainty explains
    extrapolated: NDArray  # (...), true where a layer lies outside the calibrated range
    layer_flags: NDArray = field(default_factory=lambda: np.empty(0))  # (fitted layer, ...)


@dataclass(frozen=True)
class PixelFits:
    """What the kernel found. The first axis has each fitted layer, and then their total."""

    thickness: NDArray  # (row, pixel), m
    std: NDArray
    systematic: NDArray  # the calibration's part of `std`
    flags: NDArray
    chi_square: NDArray  # (pixel)
    slopes: NDArray  # (fitted layer, frequency, pixel), rad/m; with details only
    residual: NDArray  # (frequency, pixel), rad: measured minus modelled phase; likewise


def invert(
    stack: Stack,
    frequencies: ArrayLike,
    phase: ArrayLike,
    phase_std: ArrayLike,
    *,
    distance: ArrayLike | None = None,
    prior: tuple[ArrayLike, ArrayLike] | None = None,
) -> Fit:
    """Fit the thickness of each layer that has bounds, anywhere within them.

    `phase` is (frequency, ...) in radians. `phase_std` broadcasts to it, and a plain list of one
    value per frequency goes along the frequencies. Where either is NaN or infinite there is no
    data. Under a beam, `distance` (...) is each pixel's from the axis in metres, by default 0.

    `prior` is what is known of the thickness beforehand: its mean and its standard deviation in
    metres. Both broadcast to (fitted layer, ...), and NaN means that nothing is known.
    """
    hertz = checked_frequencies(frequencies)
    layers = len(stack.fitted)
    if not 1 <= layers <= MOST_FITTED_LAYERS:
        raise InputError(
            f"{layers or 'no'} layers have bounds; give bounds to each layer whose thickness is "
            f"to be fitted, from 1 to {MOST_FITTED_LAYERS} of them"
        )
    phase = _checked_phase(phase, len(hertz))
    std = _checked_std(phase_std, phase)
    shape, ranges = phase.shape[1:], _calibrated_ranges(stack)
    found = fit_pixels(
        stack,
        hertz,
        phase.reshape(len(hertz), -1),
        std.reshape(len(hertz), -1),
        None if distance is None else _pixel_distance(distance, shape),
        None if prior is None else _checked_prior(prior, layers, shape),
    )
    thickness, thickness_std, systematic, flags = (
        values.reshape(layers + 1, *shape)
        for values in (found.thickness, found.std, found.systematic, found.flags)
    )
    extrapolated = np.zeros(phase[0].size, bool)
    if ranges is not None:
        each = found.thickness[:layers]
        extrapolated[:] = ((each < ranges[:, :1]) | (each > ranges[:, 1:])).any(axis=0)
    return Fit(
        thickness=thickness[:layers],
        thickness_std=thickness_std[:layers],
        thickness_systematic_std=systematic[:layers],
        flags=np.bitwise_or.reduce(found.flags[:layers]).reshape(shape),
        total=thickness[layers, ...],
        total_std=thickness_std[layers, ...],
        total_systematic_std=systematic[layers, ...],
        total_flags=flags[layers, ...],
        chi_square=found.chi_square.reshape(shape),
        extrapolated=extrapolated.reshape(shape),
        layer_flags=flags[:layers],
    )


def fit_pixels(
    stack: Stack,
    frequencies: NDArray,
    phase: NDArray,
    std: NDArray,
    distance: NDArray | None = None,
    prior: NDArray | None = None,
    *,
    details: bool = False,
) -> PixelFits:
    """`invert` for checked arrays (frequency, pixel). `prior` is (mean and std, layer, pixel).

    With `details` the results are in single precision, and include slopes and residuals.
    """
    layers, (measured, count) = len(stack.fitted), phase.shape
    low, high = bounds_of(stack)[..., None]
    if prior is not None:
        has_data = (np.isfinite(phase) & np.isfinite(std)).any(axis=0)
        mean, width = np.where(has_data, prior / high, np.nan).astype(phase.dtype)
        phase, std = np.vstack([phase, np.minimum(mean, _FARTHEST_PRIOR)]), np.vstack([std, width])
    kind = np.float32 if details else float
    thickness, thickness_std = np.empty((2, layers + 1, count), kind)
    systematic = np.zeros((layers + 1, count), kind)
    flags, chi_square = np.empty((layers + 1, count), np.uint16), np.empty(count, kind)
    design = np.empty((layers + 1, measured, count * details), kind)

    def keep(pixels: tiles.Pixels, results: NDArray) -> None:
        rows, further = np.split(results, [layout.first_detail(layers)])
        # In float32 a bound may have been rounded outwards.
        found = rows[layout.THICKNESS :: layout.GROUP][:layers].astype(kind)
        np.minimum(np.maximum(found, low, out=found), high, out=found)
        thickness[:layers, pixels], thickness[layers, pixels] = found, found.sum(0)
        thickness_std[:, pixels] = rows[layout.STD :: layout.GROUP]
        flags[:, pixels] = rows[layout.FLAGS :: layout.GROUP]
        chi_square[pixels] = rows[layout.CHI_SQUARE]
        if stack.calibrated is not None:
            systematic[:, pixels] = rows[layout.SYSTEMATIC :: layout.GROUP]
        if details:
            design[..., pixels] = further.reshape(layers + 1, len(phase), -1)[:, :measured]

    distance = None if stack.beam_radius is None else distance
    tiles.fit_pixels(stack, frequencies, phase, std, distance, keep, details)
    return PixelFits(
        thickness, thickness_std, systematic, flags, chi_square, design[:-1], design[-1]
    )


def warm_up() -> None:
    """Load or compile all that `invert` needs for any stack. Call it before the light goes on."""
    tiles.compiled_kernel()


def _real_array(name: str, values: ArrayLike) -> NDArray:
    if values is None:
        raise InputError(f"{name} must be given, in radians")
    if np.iscomplexobj(values):
        raise InputError(f"{name} must be real, in radians; take numpy.angle of a complex signal")
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    array = np.asarray(values)
    return array if array.dtype in (np.float32, np.float64) else array.astype(float)


def _checked_phase(phase: ArrayLike, frequencies: int) -> NDArray:
    if frequencies > MOST_FREQUENCIES:
        raise InputError(
            f"{frequencies} frequencies are more than a fit takes ({MOST_FREQUENCIES}); "
            "average neighbouring ones"
        )
    angles = np.atleast_1d(_real_array("phase", phase))
    if len(angles) != frequencies:
        raise InputError(
            f"phase must have the shape (frequency, ...) with {frequencies} frequencies, "
            f"not {angles.shape}"
        )
    return angles


def _checked_std(phase_std: ArrayLike, phase: NDArray) -> NDArray:
    given = _real_array("phase_std", phase_std)
    if given.shape == phase.shape[:1]:
        given = given.reshape(-1, *[1] * (phase.ndim - 1))
    try:
        std = np.broadcast_to(given, phase.shape)
    except ValueError:
        raise InputError(
            f"phase_std of shape {given.shape} does not go with phase of shape {phase.shape}; "
            "give one number, one for each frequency, or one for each phase"
        ) from None
    if (given <= 0).any() and ((std <= 0) & np.isfinite(std) & np.isfinite(phase)).any():
        raise InputError("phase_std must be positive, in radians; use NaN where there is no data")
    return std


def _pixel_distance(distance: ArrayLike, shape: tuple[int, ...]) -> NDArray:
    metres = checked_distance(distance)
    try:
        return np.broadcast_to(metres, shape).ravel()
    except ValueError:
        raise InputError(
            f"distance of shape {metres.shape} does not go with pixels of shape {shape}"
        ) from None


def _checked_prior(
    prior: tuple[ArrayLike, ArrayLike], layers: int, shape: tuple[int, ...]
) -> NDArray:
    """A plain list of one value for each layer goes along the layers."""
    try:
        mean, std = (
            np.broadcast_to(
                given.reshape(-1, *[1] * len(shape)) if given.shape == (layers,) else given,
                (layers, *shape),
            )
            for given in (np.asarray(part, float) for part in prior)
        )
    except (TypeError, ValueError):
        raise InputError(
            "prior must be a mean and a standard deviation that broadcast to (fitted layer, ...), "
            f"here {(layers, *shape)}"
        ) from None
    if (std <= 0).any() or (mean < 0).any():
        raise InputError(
            "a prior's mean must not be negative, and its standard deviation must be positive; "
            "use NaN where nothing is known"
        )
    return np.reshape([mean, std], (2, layers, -1))


def _calibrated_ranges(stack: Stack) -> NDArray | None:
    if stack.calibrated is None:
        return None
    ranges = np.array(stack.calibrated.ranges, float)
    if ranges.shape != (len(stack.fitted), 2):
        raise InputError(
            f"the calibration has {len(ranges)} ranges of thickness, but {len(stack.fitted)} "
            "layers have bounds; calibrate again"
        )
    return ranges

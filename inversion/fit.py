"""Thickness from phase, pixel by pixel."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from _coatwave_errors import InputError
from inversion.kernel import layout, tiles
from inversion.model import checked_distance, checked_frequencies
from inversion.stack import Stack

MOST_FREQUENCIES = 1000
MOST_FITTED_LAYERS = 6


@dataclass(frozen=True)
class Fit:
    """Lengths are in metres, and uncertainties are one standard deviation."""

    thickness: NDArray  # (fitted layer, ...); NaN where there is no signal
    thickness_std: NDArray  # noise and calibration together
    thickness_systematic_std: NDArray  # the calibration's part, which averaging does not shrink
    flags: NDArray  # (...), of `Flag`; 0 where every layer is sound
    total: NDArray  # (...), the sum of the fitted layers
    total_std: NDArray
    total_systematic_std: NDArray
    total_flags: NDArray  # 0 where the total is sound, even if single layers are not
    chi_square: NDArray  # (...), less what the calibration's uncertainty explains
    extrapolated: NDArray  # (...), true where a layer lies outside the calibrated range


def invert(
    stack: Stack,
    frequencies: ArrayLike,
    phase: ArrayLike,
    phase_std: ArrayLike,
    *,
    distance: ArrayLike | None = None,
) -> Fit:
    """Fit the thickness of each layer that has bounds, anywhere within them.

    `phase` is (frequency, ...) in radians. `phase_std` broadcasts to it, and a plain list of one
    value per frequency goes along the frequencies. Where either is NaN or infinite there is no
    data. Under a beam, `distance` (...) is each pixel's from the axis in metres, by default 0.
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
    shape, count = phase.shape[1:], phase[0].size
    pixel_distance = None if distance is None else _pixel_distance(distance, shape)
    ranges = _calibrated_ranges(stack)
    low, high = np.array([layer.bounds for layer in stack.fitted]).T[..., None]

    thickness, thickness_std = np.empty((2, layers + 1, count))
    systematic = np.zeros((layers + 1, count))
    flags, chi_square = np.empty((2, count), np.uint16), np.empty(count)
    extrapolated = np.zeros(count, bool)

    def keep(pixels: tiles.Pixels, results: NDArray) -> None:
        # In float32 a bound may have been rounded outwards.
        found = results[layout.THICKNESS :: layout.GROUP][:layers].astype(float)
        np.minimum(np.maximum(found, low, out=found), high, out=found)
        thickness[:layers, pixels], thickness[layers, pixels] = found, found.sum(0)
        thickness_std[:, pixels] = results[layout.STD :: layout.GROUP]
        flags[:, pixels] = results[layout.FLAGS : layout.TOTAL_FLAGS + 1]
        chi_square[pixels] = results[layout.CHI_SQUARE]
        if ranges is not None:
            systematic[:, pixels] = results[layout.SYSTEMATIC :: layout.GROUP]
            extrapolated[pixels] = ((found < ranges[:, :1]) | (found > ranges[:, 1:])).any(0)

    tiles.fit_pixels(
        stack,
        hertz,
        phase.reshape(len(hertz), count),
        std.reshape(len(hertz), count),
        None if stack.beam_radius is None else pixel_distance,
        keep,
    )
    return Fit(
        thickness=thickness[:layers].reshape(layers, *shape),
        thickness_std=thickness_std[:layers].reshape(layers, *shape),
        thickness_systematic_std=systematic[:layers].reshape(layers, *shape),
        flags=flags[0].reshape(shape),
        total=thickness[layers].reshape(shape),
        total_std=thickness_std[layers].reshape(shape),
        total_systematic_std=systematic[layers].reshape(shape),
        total_flags=flags[1].reshape(shape),
        chi_square=chi_square.reshape(shape),
        extrapolated=extrapolated.reshape(shape),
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

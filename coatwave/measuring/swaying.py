"""What a part's motion means for its waves: flags, noise, and what the user is told."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from coatwave.run import Measured
from inversion import Flag
from processing import PixelFlag, Wave
from processing.motion.images import as_float, blurred
from processing.motion.sway import HARMLESS, Motion, Steadied
from processing.motion.tracking import offset_between

_MISPLACED = 0.1  # pixels RMS, by which the frames are shifted back wrongly
_REMEDY = (
    "Hold the part still. If it travels through the light, give [motion] in the recipe, or "
    "--speed to `coatwave demodulate`."
)
_TOO_LONG = (
    "The burst had too many frames to keep for that. Use fewer periods, or hold the part still."
)
_IN_STEP = (
    "The part swayed by ±{:.1f} pixels in step with the light at {:.4g} Hz, which changes the "
    "phase. Hold the part still, or choose another frequency."
)
_STAYED = (
    "The part swayed past something that stands still, such as an edge of the light. The pixels "
    "there are flagged disturbed."
)


def steadied_wave(wave: Wave, unsteady: Wave, steadied: Steadied, frequency: float) -> Wave:
    """`wave` is from the shifted frames, in which neighbours stand in for the flagged pixels."""
    flags = wave.flags | unsteady.flags
    if (clipped := unsteady.flags & PixelFlag.SATURATED != 0).any():
        flags |= _reached_by(clipped, steadied.path) * np.uint8(PixelFlag.SATURATED)
    noise = np.hypot(wave.noise * np.float32(steadied.noise_factor), _misplacement(wave.phase))
    maps = {"amplitude": wave.amplitude, "phase": wave.phase, "noise": noise}
    # Under uneven light, sway in step with the light is a second modulation of it.
    leak = _unevenness(wave.amplitude) * steadied.amplitude_at(frequency)
    shared = math.hypot(wave.shared_std, leak)
    maps["phase_std"] = np.hypot(noise, np.float32(shared))
    maps = {name: np.where(flags == 0, values, np.nan) for name, values in maps.items()}
    return replace(wave, flags=flags, shared_std=shared, **maps)


def _misplacement(phase: np.ndarray) -> np.ndarray:
    """In rad: the error of a phase that was taken a little beside its place, near a step."""
    import cv2

    wave = np.nan_to_num(np.exp(1j * phase))
    smooth = np.array([cv2.medianBlur(x.astype(np.float32), 3) for x in (wave.real, wave.imag)])
    slope = np.linalg.norm(np.gradient(smooth, axis=(1, 2)), axis=(0, 1))
    return _MISPLACED * cv2.dilate(slope, np.ones((3, 3), np.uint8))


def _unevenness(amplitude: np.ndarray) -> float:
    """The usual share by which the light changes from one pixel to the next."""
    smooth = blurred(as_float(amplitude), min(amplitude.shape) / 8)
    return float(np.median(np.hypot(*np.gradient(smooth)) / (smooth + 1e-30)))


def _reached_by(clipped: np.ndarray, path: np.ndarray) -> np.ndarray:
    """The points of the part that passed an area of clipped pixels. Single ones are just stuck."""
    from scipy import ndimage

    areas = ndimage.binary_opening(clipped, np.ones((2, 2)))
    x, y = np.ceil(np.abs(path).max(axis=0)).astype(int)
    return np.asarray(ndimage.maximum_filter(areas, (2 * y + 1, 2 * x + 1)))


def with_motion(row: Measured, motion: Motion | None) -> Measured:
    if motion is None:
        return row
    row = replace(row, flags=row.flags | motion.disturbed * np.uint16(Flag.DISTURBED))
    if motion.steadied is None:
        return replace(
            row, cautions=(*row.cautions, _uncorrected(motion, row.frequency / row.harmonic))
        )
    if motion.steadied.amplitude_at(row.frequency) > HARMLESS:
        cautions = (*row.cautions, _IN_STEP.format(motion.size, row.frequency))
        return replace(row, flags=row.flags | np.uint16(Flag.DISTURBED), cautions=cautions)
    repairs = f"The part swayed by ±{motion.size:.1f} pixels, and the frames were shifted back."
    cautions = (*row.cautions, _STAYED) if motion.disturbed.any() else row.cautions
    return replace(row, sway=motion.size, repairs=repairs, cautions=cautions)


def _uncorrected(motion: Motion, frequency: float) -> str:
    size = f"by at least {motion.size:.0f} pixel{'s' * (round(motion.size) > 1)}"
    size += f", at about {float(f'{motion.speed:.1g}'):g} pixels/s" * (motion.speed > 0)
    return (
        f"At {frequency:.4g} Hz the part moved {size}, and that could not be corrected. "
        f"{_TOO_LONG if motion.lacks_frames else _REMEDY}"
    )


def in_one_place(rows: Sequence[Measured]) -> list[Measured]:
    """Each burst shows a swaying part at its own mean position. This moves all to the first's."""
    reach = math.ceil(2 * max((row.sway for row in rows), default=0))
    if not reach:
        return list(rows)
    bursts = {row.frequency / row.harmonic: row for row in reversed(rows)}  # by lowest harmonic
    offsets = {
        frequency: offset_between(rows[0].wave.amplitude, row.wave.amplitude, reach)
        for frequency, row in bursts.items()
    }
    return [_moved_back(row, *offsets[row.frequency / row.harmonic]) for row in rows]


def _moved_back(row: Measured, x: int, y: int) -> Measured:
    def moved(image: np.ndarray) -> np.ndarray:
        lines = (
            np.clip(np.arange(n) + by, 0, n - 1) for n, by in zip(image.shape, (y, x), strict=True)
        )
        return image[np.ix_(*lines)]

    wave = row.wave
    wave = replace(
        wave, amplitude=moved(wave.amplitude), phase=moved(wave.phase), noise=moved(wave.noise)
    )
    return replace(row, wave=wave, flags=moved(row.flags))

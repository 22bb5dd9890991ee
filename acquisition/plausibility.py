"""Whether what a device reports can be acted on. Each test is written so that NaN fails it."""

import math
from collections.abc import Iterator
from numbers import Real

from acquisition.devices import Camera, CameraInfo, Frame, Modulation, Source, SourceLimits
from acquisition.errors import DeviceError

LEVEL_TOLERANCE = 1e-6  # V; the rounding of a readback
LEVEL_STEP = 0.02  # V; the coarsest generators set their levels in such steps
FREQUENCY_TOLERANCE = 0.1  # cheap generators have steps of 0.01 Hz; more is no rounding


def _finite(*values: object) -> bool:
    return all(isinstance(value, Real) and math.isfinite(value) for value in values)


def burst_faults(
    request: Modulation, actual: object, limits: SourceLimits, source: Source
) -> Iterator[str]:
    """Why a burst that was read back as `actual` must not be fired."""
    if not isinstance(actual, Modulation):
        yield f"its `prepare` returned {actual!r:.80} instead of the Modulation as read back"
        return
    low, high = actual.low, actual.high
    if not _finite(low, high):
        yield f"read back its levels as {low} V and {high} V"
    elif not (
        limits.off_level - LEVEL_STEP <= low <= limits.off_level + LEVEL_TOLERANCE
        and low < high <= limits.max_level + LEVEL_TOLERANCE
    ):
        yield (
            f"set {low:g} V to {high:g} V, where the rig allows from {limits.off_level:g} V "
            f"up to {limits.max_level:g} V"
        )
    elif high > request.high + LEVEL_STEP:
        yield f"set {high:g} V instead of {request.high:g} V"
    if actual.waveform != request.waveform:
        yield f"set the waveform {actual.waveform!r} instead of {request.waveform!r}"
    rates = [("frequency", request.frequency, actual.frequency)]
    if request.frame_rate is not None and actual.frame_rate is not None:
        rates.append(("frame rate", request.frame_rate, actual.frame_rate))
    for name, asked, found in rates:
        if not (_finite(found) and math.isclose(found, asked, rel_tol=FREQUENCY_TOLERANCE)):
            yield f"set a {name} of {found} Hz instead of {asked:g} Hz"
    # Too few end the light within the window. Too many keep it on after a kill.
    if source.finite_bursts and not (
        _finite(actual.cycles) and request.cycles <= actual.cycles <= 2 * request.cycles
    ):
        yield f"set {actual.cycles} cycles instead of {request.cycles}"


def require_sound_info(camera: Camera) -> None:
    """The length of a burst and the watch on the temperature rest on these numbers."""
    info = getattr(camera, "info", None)
    if not isinstance(info, CameraInfo):
        raise DeviceError(f"{camera.identity}: its `connect` did not set `info` to a CameraInfo.")
    sound = {
        "shape": len(info.shape) == 2 and _finite(*info.shape) and min(info.shape) >= 1,
        "frame_rate": _finite(info.frame_rate) and info.frame_rate > 0,
        "exposure": _finite(info.exposure) and info.exposure >= 0,
        "saturation": info.saturation is None or info.saturation > 0,
        "kelvin": info.kelvin is None or (_finite(*info.kelvin) and info.kelvin[0] > 0),
    }
    if wrong := [f"{name} = {getattr(info, name)}" for name, good in sound.items() if not good]:
        raise DeviceError(f"{camera.identity}: reports {', '.join(wrong)}. Correct its driver.")


def require_sound_frame(camera: Camera, frame: Frame) -> None:
    """A time that is no number would never end the burst."""
    if not _finite(frame.time, frame.number) or frame.pixels.shape != tuple(camera.info.shape):
        raise DeviceError(
            f"{camera.identity}: sent frame {frame.number} with the time {frame.time} and the "
            f"shape {frame.pixels.shape}, where its image is {camera.info.shape}. "
            "Correct its driver."
        )

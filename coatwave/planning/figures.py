"""The figures of a rig that decide its noise: stated in its file, read back, or assumed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from acquisition import CameraInfo, Timing, Waveform
from acquisition.burst import PATCH_MARGIN
from coatwave.config.rig import RigFile
from coatwave.config.terms import Stated
from processing import least_settling

RATE_TOLERANCE = 5e-3  # by which the real frame rate may differ from the one planned with

_BOLOMETER_LAG = 0.01  # s
_FASTEST_BOLOMETER = 60.0  # Hz
_LAMP_EXPONENT = 1.5  # a filament's power against its voltage
# A camera on its own clock finds the switch-on from a line through its first timestamps. A long
# window can afford more of them, and its lower noise needs them.
_ORIGIN_SECONDS, _FOR_WINDOWS_OF, _ORIGIN_FRAMES = (0.1, 0.5), (1.0, 2.5), 6
# With a patch the switch-on is only roughly known, so its transient must die, not be fitted.
_PATCH_LAGS, _PATCH_PERIODS = 10, 2


@dataclass(frozen=True)
class Figures:
    frame_rate: float  # Hz
    exposure: float  # s
    noise: float  # K RMS, per pixel and frame
    detector_lag: float  # s
    irradiance: float  # W/m² absorbed at full power, where the light is brightest
    source_lag: float  # s
    power_exponent: float
    repeatability: float  # rad
    patch_pixels: float  # infinite without a patch
    timing: Timing
    beam_radius: float | None  # m
    max_temperature: float | None  # K
    assumed: tuple[str, ...]  # the rig file's missing keys, as "camera.noise"
    effects: Mapping[str, Stated] = field(default_factory=dict)  # that the rig file states
    fixed_rate: bool = False  # the frame rate cannot be set, as on a USB camera

    @property
    def lag(self) -> float:
        return self.source_lag + self.detector_lag

    @property
    def blur_time(self) -> float:
        """In s: the exposure that blurs a travelling part as much as this camera does."""
        return math.hypot(self.exposure, math.sqrt(12) * self.detector_lag)

    def settling(self, frequency: float, duration: float, waveform: Waveform) -> float:
        """Seconds from switch-on to a window of `duration`. The lock-in fits what is left."""
        if self.timing is Timing.PATCH:
            return max(PATCH_MARGIN + _PATCH_LAGS * self.lag, _PATCH_PERIODS / frequency)
        needed = least_settling(frequency, duration, waveform, lag=self.lag)
        if self.timing is Timing.CLOCK:
            return needed
        origin = float(np.interp(duration, _FOR_WINDOWS_OF, _ORIGIN_SECONDS))
        return max(needed, origin, _ORIGIN_FRAMES / self.frame_rate)

    def absorbed(self, waveform: Waveform, power: float) -> np.ndarray:
        """W/m²: the mean, then the amplitude of each harmonic, before the source's lag."""
        drive = (1 - np.cos(2 * np.pi * (np.arange(512) + 0.5) / 512)) / 2
        drive = drive if waveform == "sine" else drive.round()
        spectrum = np.abs(np.fft.rfft((power * drive) ** self.power_exponent)) / len(drive)
        spectrum[1:] *= 2
        return self.irradiance * spectrum

    def transfer(self, frequencies: np.ndarray) -> np.ndarray:
        """The share of a wave's amplitude that the two lags and the exposure leave."""
        omega = 2 * np.pi * frequencies
        lags = np.hypot(1, omega * self.source_lag) * np.hypot(1, omega * self.detector_lag)
        return np.abs(np.sinc(frequencies * self.exposure)) / lags


def rig_figures(rig: RigFile, camera: CameraInfo | None = None) -> Figures:
    """A connected `camera` tells its frame rate and exposure; their last digits do not count."""
    assumed = []

    def given(key: str, value: float | None, otherwise: float) -> float:
        if value is None:
            assumed.append(key)
        return otherwise if value is None else value

    frame_rate, exposure = rig.camera.frame_rate, rig.camera.exposure
    if camera is not None:
        frame_rate = _steady(camera.frame_rate, frame_rate)
        exposure = float(f"{camera.exposure:.3g}") if exposure is None else exposure
    frame_rate = given("camera.frame_rate", frame_rate, 50.0)
    # A slow camera may be a bolometer, and taking it for a fast one would waste the sweep.
    usual_lag = _BOLOMETER_LAG if frame_rate <= _FASTEST_BOLOMETER else 0.0
    patch = rig.timing.patch
    return Figures(
        frame_rate=frame_rate,
        exposure=given("camera.exposure", exposure, 1e-3),
        noise=given("camera.noise", rig.camera.noise, 0.03),
        detector_lag=given("camera.time_constant", rig.camera.time_constant, usual_lag),
        irradiance=given("source.irradiance", rig.source.irradiance, 2000.0),
        source_lag=given("source.time_constant", rig.source.time_constant, rig.source.lag),
        power_exponent=_LAMP_EXPONENT if rig.source.kind == "lamp" else 1.0,
        repeatability=rig.timing.repeatability,
        patch_pixels=patch[2] * patch[3] if patch else math.inf,
        timing=rig.timing.mode,
        beam_radius=rig.source.beam_radius,
        max_temperature=rig.source.max_temperature,
        assumed=tuple(assumed),
        fixed_rate=rig.camera.model is not None,
        effects=rig.effects.sizes(),
    )


def _steady(measured: float, stated: float | None) -> float:
    for rate in (stated, float(f"{measured:.2g}"), round(measured)):
        if rate and math.isclose(rate, measured, rel_tol=RATE_TOLERANCE):
            return float(rate)
    return float(f"{measured:.3g}")

"""The rigs that the bench can be. `dataclasses.replace` changes a figure; 0 turns a flaw off."""

from dataclasses import dataclass, fields
from typing import Literal

from _coatwave_errors import InputError
from acquisition import SourceLimits, Timing


@dataclass(frozen=True, kw_only=True)
class Preset:
    """A camera and a source."""

    name: str
    source_kind: Literal["led", "laser", "lamp"]
    limits: SourceLimits
    timing: Timing  # the usual way to wire this rig; the devices work with all four

    # What data sheets tell, and so what a plan may use.
    frame_rate: float  # Hz on the camera's clock
    exposure: float  # s
    noise: float  # K RMS, per pixel and frame
    irradiance: float  # W/m² absorbed at full power; on the axis, with a beam
    source_time_constant: float  # s
    detector_time_constant: float  # s
    kelvin_per_count: float
    saturation: int  # counts

    # What only a measurement shows.
    power_exponent: float  # power ∝ volts above the off level to this power; 1 is undistorted
    row_readout: float  # s from the first row to the last
    uneven_lighting: float  # share of the light that is missing in the darkest corner
    uneven_emissivity: float  # largest shortfall from 1
    fixed_pattern: float  # K RMS, of the pixels' own offsets
    dead_pixels: float  # share of all pixels
    lost_frames: float  # share of all frames
    clock_offset: float  # s that the camera's clock shows at the bench's time 0
    clock_ppm: float  # by which the camera's clock is faster than the generator's
    trigger_delay: float  # s along a trigger or sync cable, always the same
    start_delay: float  # s; with Timing.PATCH a burst starts between half and all of this late
    patch_effusivity: float = 1500.0  # W s^0.5/(m² K); that of black glass
    shutter_interval: float = 0.0  # s between shutter corrections
    shutter_duration: float = 0.5  # s for which each freezes the image

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type is float and not field.name.startswith("clock") and not value >= 0:
                raise InputError(f"The preset's {field.name} must be 0 or more, not {value}.")
        for name in ("frame_rate", "kelvin_per_count", "power_exponent"):
            if getattr(self, name) == 0:
                raise InputError(f"The preset's {name} must be above 0.")
        for name in ("uneven_lighting", "uneven_emissivity", "dead_pixels", "lost_frames"):
            if getattr(self, name) >= 1:
                raise InputError(f"The preset's {name} is a share, and must be below 1.")
        if not 0 < self.saturation <= 65535:
            raise InputError("The preset's saturation must be from 1 to 65535 counts.")
        if not self.limits.max_level > self.limits.off_level:
            raise InputError("The preset's max_level must be above its off_level.")


PRESETS = {
    "cooled": Preset(
        name="cooled",
        source_kind="led",
        limits=SourceLimits(off_level=0.0, max_level=5.0),
        timing=Timing.CLOCK,
        frame_rate=100.0,
        exposure=1e-3,
        noise=0.02,
        irradiance=4000.0,
        source_time_constant=2e-4,
        detector_time_constant=0.0,
        kelvin_per_count=0.01,
        saturation=65535,
        power_exponent=1.0,
        row_readout=0.0,
        uneven_lighting=0.3,
        uneven_emissivity=0.1,
        fixed_pattern=0.05,
        dead_pixels=5e-4,
        lost_frames=2e-3,
        clock_offset=5321.7,
        clock_ppm=20.0,
        trigger_delay=2e-5,
        start_delay=0.05,
    ),
    "bolometer": Preset(
        name="bolometer",
        source_kind="lamp",
        limits=SourceLimits(off_level=0.0, max_level=10.0),
        timing=Timing.PATCH,
        frame_rate=50.0,
        exposure=0.0,
        noise=0.05,
        irradiance=5000.0,
        source_time_constant=0.1,
        detector_time_constant=0.01,
        kelvin_per_count=0.04,
        saturation=16383,
        power_exponent=1.5,
        row_readout=0.016,
        uneven_lighting=0.4,
        uneven_emissivity=0.1,
        fixed_pattern=0.15,
        dead_pixels=1e-3,
        lost_frames=5e-3,
        clock_offset=812.3,
        clock_ppm=-50.0,
        trigger_delay=2e-4,
        start_delay=0.05,
    ),
    # The slowest of the USB cameras, whose shutter is not held, with a 100 W LED on 10 × 10 cm.
    "usb": Preset(
        name="usb",
        source_kind="led",
        limits=SourceLimits(off_level=0.0, max_level=5.0),
        timing=Timing.PATCH,
        frame_rate=8.7,
        exposure=0.0,
        noise=0.05,
        irradiance=2500.0,
        source_time_constant=2e-3,
        detector_time_constant=0.012,
        kelvin_per_count=0.01,
        saturation=65535,
        power_exponent=1.1,
        row_readout=0.037,
        uneven_lighting=0.4,
        uneven_emissivity=0.1,
        fixed_pattern=0.15,
        dead_pixels=1e-3,
        lost_frames=0.01,
        clock_offset=431.9,
        clock_ppm=120.0,
        trigger_delay=2e-4,
        start_delay=0.15,
        patch_effusivity=600.0,  # black plastic, whose wave is 2.5 times as large
        shutter_interval=7.0,
        shutter_duration=1.0,
    ),
}

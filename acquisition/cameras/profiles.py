"""What each family of cameras calls its settings. A new family is a new row here."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from acquisition.devices import Timing

Value = str | int | float | bool

# Formats that harvesters decodes exactly, best first, with the bits of each.
PIXEL_BITS = {
    "Mono16": 16,
    "Mono14": 14,
    "Mono12": 12,
    "Mono12p": 12,
    "Mono12Packed": 12,
    "Mono10": 10,
    "Mono10p": 10,
    "Mono8": 8,
}
NTSC = 30_000 / 1001  # Hz


@dataclass(frozen=True)
class Setting:
    """A node, and the values that will do for it. The first that the camera offers is set."""

    node: str
    values: tuple[Value, ...]
    optional: bool = False  # a camera may lack the node, or refuse the value
    keep: tuple[Value, ...] = ()  # values that are left alone when found


@dataclass(frozen=True)
class Profile:
    """The defaults are the names of the GenICam standard."""

    name: str
    pattern: str  # searched for in "vendor model"
    settings: tuple[Setting, ...] = (Setting("PixelFormat", tuple(PIXEL_BITS)),)
    shutter_off: Setting | None = None  # stops automatic correction
    correction: str | None = None  # the command for one correction, where that is harmless
    rate_nodes: tuple[str, ...] = ("AcquisitionFrameRate", "AcquisitionFrameRateAbs")
    rates: Mapping[str, float] = field(default_factory=dict)  # Hz, where the node is a list
    exposure_nodes: tuple[str, ...] = ("ExposureTime", "ExposureTimeAbs")
    exposure_unit: float = 1e-6  # s, where the node names no unit
    # The settings for each timing that the camera can give; None for the standard's triggers.
    timings: Mapping[Timing, tuple[Setting, ...]] | None = None
    clock_rate: float | None = None  # Hz, where an external clock may have only one rate
    header_rows: int = 0
    telops_header: bool = False
    image_rows: int | None = None  # rows past these hold no image
    crops: bool = True  # whether Width, Height and the offsets choose a window
    raw_bits: int = 16  # of the converter, for output that is not a temperature
    # Kelvin per count, for each set of node values that gives temperatures.
    kelvin: tuple[tuple[Mapping[str, Value], float], ...] = ()
    recorded: tuple[str, ...] = ()  # nodes that are left alone, but change the phase
    forbidden: Mapping[str, str] = field(default_factory=dict)  # pattern of a node: why


_AX5_LINEAR = {"PixelFormat": "Mono14", "CMOSBitDepth": "bit14bit", "TemperatureLinearMode": "On"}
_MONO16 = Setting("PixelFormat", ("Mono16",))
_IR_FORMATS = {"TemperatureLinear10mK": 0.01, "TemperatureLinear100mK": 0.1}
_IR_KELVIN = tuple(({"IRFormat": name}, scale) for name, scale in _IR_FORMATS.items())

_PROFILES = (
    Profile(
        "flir-ax5",
        r"FLIR.*\bA(X5|5|15|35|65)(sc)?\b",
        settings=(
            *(Setting(node, (value,)) for node, value in _AX5_LINEAR.items()),
            Setting("SensorGainMode", ("HighGainMode",), keep=("LowGainMode",)),
            Setting("TemperatureLinearResolution", ("High",)),
            Setting("TestImageSelector", ("Off",), optional=True),
        ),
        shutter_off=Setting("NUCMode", ("Manual",)),
        correction="NUCAction",
        rate_nodes=("SensorVideoStandard",),
        rates={"PAL25Hz": 25.0, "NTSC30HZ": NTSC, "PAL50HZ": 50.0, "NTSC60HZ": 2 * NTSC},
        # Its sync output pulses whether or not it acquires, so it cannot mark a first frame.
        timings={
            Timing.PATCH: (Setting("SyncMode", ("Disabled",)),),
            Timing.CLOCK: (Setting("SyncMode", ("SelfSyncSlave",)),),
        },
        clock_rate=NTSC,
        kelvin=(
            ({**_AX5_LINEAR, "TemperatureLinearResolution": "High"}, 0.04),
            ({**_AX5_LINEAR, "TemperatureLinearResolution": "Low"}, 0.4),
        ),
        recorded=("VideoOrientation",),
        forbidden={"SensorSet.*Defaults": "it overwrites the camera's stored settings"},
    ),
    Profile(
        "flir-a50-a70",
        r"FLIR.*\bA(50|70|315|615|655)(sc)?\b",
        settings=(_MONO16, Setting("IRFormat", tuple(_IR_FORMATS))),
        shutter_off=Setting("NUCMode", ("Off",)),
        correction="NUCAction",
        rate_nodes=("IRFrameRate",),
        rates={"Rate4Hz": 3.75, "Rate7Hz": 7.5, "Rate15Hz": 15, "Rate30Hz": 30, "Rate60Hz": 60},
        image_rows=480,
        crops=False,
        kelvin=_IR_KELVIN,
    ),
    Profile(
        "flir-a6750",
        r"FLIR.*\bA67\d\d",
        # Temperatures need a loaded calibration; counts serve without one.
        settings=(_MONO16, Setting("IRFormat", tuple(_IR_FORMATS), optional=True)),
        shutter_off=Setting("CorrectionAutoEnabled", (False,), optional=True),
        rate_nodes=("PS0FrameRate",),
        exposure_nodes=("PS0IntegrationTime",),
        exposure_unit=1e-3,
        header_rows=1,
        raw_bits=14,
        kelvin=_IR_KELVIN,
        forbidden={
            "Correction(Start|Accept)": "it overwrites the stored gain calibration",
            r"PS\dIntegrationTime.*": "another integration time voids the calibration",
        },
    ),
    Profile(
        "telops",
        r"Telops",
        settings=(_MONO16, Setting("ExposureAuto", ("Off",))),
        header_rows=2,
        telops_header=True,
        recorded=("CalibrationMode",),
    ),
    Profile(
        "xenics",
        r"Xenics",
        shutter_off=Setting("AutoCorrectionEnabled", (0,), optional=True),
        correction="Calibrate",
        timings={
            Timing.PATCH: (Setting("TriggerInEnable", (0,)), Setting("TriggerInMode", (0,))),
            Timing.CLOCK: (
                Setting("TriggerDirection", (0,)),  # input
                Setting("TriggerInMode", (1,)),  # externally triggered
                Setting("TriggerInTiming", (1,)),  # "Optimal", 0, adds up to a frame of latency
                Setting("TriggerInSkip", (0,), optional=True),
                Setting("TriggerInEnable", (1,)),
            ),
        },
    ),
    Profile("generic", r"", shutter_off=Setting("NUCMode", ("Off", "Manual"), optional=True)),
)
PROFILES = {profile.name: profile for profile in _PROFILES}


def recognise(vendor: str, model: str) -> Profile:
    """The first profile that fits. The generic one fits every camera."""
    return next(p for p in _PROFILES if re.search(p.pattern, f"{vendor} {model}", re.IGNORECASE))

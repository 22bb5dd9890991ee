"""What each family of cameras calls its settings. A new family is a new row here."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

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
SPARE_ROWS = 6  # the most that a FLIR appends to its image
NTSC = 30_000 / 1001  # Hz


@dataclass(frozen=True)
class Setting:
    """A node, and the values that will do for it. The first that the camera offers is set."""

    node: str
    values: tuple[Value, ...]
    optional: bool = False  # a camera may lack the node, or refuse the value
    if_present: bool = False  # a camera may lack the node, but must not refuse the value
    keep: tuple[Value, ...] = ()  # values that are left alone when found


@dataclass(frozen=True)
class Profile:
    """The defaults are the names of the GenICam standard."""

    name: str
    pattern: str  # searched for in "vendor model", with the node CameraModel appended
    settings: tuple[Setting, ...] = (Setting("PixelFormat", tuple(PIXEL_BITS)),)
    shutter_off: Setting | None = None  # stops automatic correction
    correction: str | None = None  # the command for one correction, where that is harmless
    rate_nodes: tuple[str, ...] = ("AcquisitionFrameRate", "AcquisitionFrameRateAbs")
    rates: Mapping[str, float] = field(default_factory=dict)  # Hz, where the node is a list
    period_node: str | None = None  # µs; sets the rate where there is no node for that
    preset_node: str | None = None  # which preset is in use, where nodes are named PS0… for each
    exposure_nodes: tuple[str, ...] = ("ExposureTime", "ExposureTimeAbs")
    exposure_unit: float = 1e-6  # s, where the node names no unit
    # The settings for each timing that the camera can give; None for the standard's triggers.
    timings: Mapping[Timing, tuple[Setting, ...]] | None = None
    clock_rate: float | None = None  # Hz, where an external clock may have only one rate
    free_running: str | None = None  # pattern for those of the family that take no sync
    arming_time: float = 0.0  # s after a start for which it may ignore triggers
    busy_node: str | None = None  # true for as long as it does
    header_rows: int = 0
    telops_header: bool = False
    image_rows: tuple[int, ...] = ()  # heights of its images; a few rows past one hold no image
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
        r"FLIR.*\bA(50|70|3[012][05]|615|6[45]5)(sc|G)?\b",
        settings=(_MONO16, Setting("IRFormat", tuple(_IR_FORMATS))),
        shutter_off=Setting("NUCMode", ("Off",)),
        correction="NUCAction",
        rate_nodes=("IRFrameRate",),
        free_running=r"\bA[36]\d\d",
        image_rows=(120, 240, 480),
        crops=False,
        kelvin=_IR_KELVIN,
    ),
    Profile(
        "flir-a6750",
        r"FLIR.*(\bA67\d\d|\bXsc ?Series)",
        # Temperatures need a loaded calibration; counts serve without one.
        settings=(_MONO16, Setting("IRFormat", tuple(_IR_FORMATS), optional=True)),
        shutter_off=Setting("CorrectionAutoEnabled", (False,), optional=True),
        rate_nodes=("PS0FrameRate",),
        exposure_nodes=("PS0IntegrationTime",),
        preset_node="ActivePreset",
        recorded=("ActivePreset",),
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
        arming_time=2.2,
        busy_node="WaitingForSensor",
        recorded=("CalibrationMode",),
    ),
    Profile(
        "xenics",
        r"Xenics",
        settings=(
            *Profile.settings,
            Setting("GainControl", ("Manual", 1), if_present=True),  # else they follow the scene
            Setting("OffsetControl", ("Manual", 1), if_present=True),
        ),
        period_node="MinimumFrameTime",
        arming_time=2.6,  # a Gobi calibrates as it starts, and its maker's sample waits 2.5 s
        shutter_off=Setting("AutoCorrectionEnabled", (0,), optional=True),
        correction="Calibrate",
        timings={
            Timing.PATCH: (Setting("TriggerInEnable", (0,)), Setting("TriggerInMode", (0,))),
            Timing.CLOCK: (
                Setting("TriggerDirection", (0,)),  # input
                Setting("TriggerInMode", (1,)),  # externally triggered
                Setting("TriggerInTiming", (1,)),  # "Optimal", 0, adds up to a frame of latency
                Setting("TriggerInSensitivity", (1,), if_present=True),  # edge
                Setting("TriggerInPolarity", (1,), if_present=True),  # rising
                Setting("TriggerInDelay", (0,), if_present=True),
                Setting("TriggerInSkip", (0,), if_present=True),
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


def fitted(profile: Profile, model: str, preset: Value | None) -> Profile:
    """The family's profile for one model, and for the preset that it has in use."""
    if profile.free_running and re.search(profile.free_running, model, re.IGNORECASE):
        profile = replace(profile, timings={Timing.PATCH: ()})
    if number := re.search(r"\d+", str(preset)):
        rate, exposure = (
            tuple(name.replace("PS0", f"PS{number[0]}") for name in names)
            for names in (profile.rate_nodes, profile.exposure_nodes)
        )
        profile = replace(profile, rate_nodes=rate, exposure_nodes=exposure)
    return profile

"""The nodes of each family of cameras, as they are after power-on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

Value = str | int | float | bool
Timestamps = Literal["ns", "ticks", "wall-clock", "header", "zero", "none"]

# Codes of the pixel format naming convention.
FORMATS = {
    "Mono8": 0x01080001,
    "Mono12": 0x01100005,
    "Mono12p": 0x010C0047,
    "Mono14": 0x01100025,
    "Mono14p": 0x010E0104,
    "Mono16": 0x01100007,
}
TICK_RATE = 125_000_000  # Hz


@dataclass(frozen=True)
class Node:
    """The kind follows from the value: text is one of `entries`, and None is a command."""

    value: Value | None = None
    entries: tuple[str, ...] = ()
    least: float = 0
    most: float | str = 2**31  # a number, or a formula in other nodes
    step: int = 1
    unit: str = ""
    selector: str | None = None  # the node has a value for each entry of this one
    writable: bool = True


def choice(*entries: str, selector: str | None = None) -> Node:
    """A list that starts at its first entry."""
    return Node(entries[0], entries, selector=selector)


@dataclass(frozen=True)
class Model:
    vendor: str
    name: str
    shape: tuple[int, int]  # (y, x) of the image
    nodes: Mapping[str, Node]
    timestamps: Timestamps = "ns"
    header_rows: int = 0
    spare_rows: int = 0  # that Height may take in below the image
    rates: Mapping[str, float] = field(default_factory=dict)  # Hz, for the entries of a list
    claimed_rows: int = 0  # more than it sends, in each buffer but the first
    arming_time: float = 0.0  # s after each start, in which it ignores triggers
    silent_while_arming: bool = False  # whether it then sends nothing when it runs free, too


def window_nodes(model: Model, shape: tuple[int, int]) -> dict[str, Node]:
    rows, columns = shape[0] + model.header_rows, shape[1]
    all_rows = rows + model.spare_rows
    step = 4 if columns % 4 == 0 else 1
    least = min(columns, 64 if model.header_rows else 4)  # a header needs room
    return {
        "Width": Node(columns, least=least, most=f"{columns} - OffsetX", step=step),
        "Height": Node(rows, least=1 + model.header_rows, most=f"{all_rows} - OffsetY"),
        "OffsetX": Node(0, most=f"{columns} - Width", step=step),
        "OffsetY": Node(0, most=f"{all_rows} - Height"),
        "AcquisitionMode": choice("SingleFrame", "Continuous"),
        "AcquisitionStart": Node(),
        "AcquisitionStop": Node(),
    }


_RATE_AND_EXPOSURE = {
    "AcquisitionFrameRate": Node(200.0, least=1, most="1000000 / ExposureTime", unit="Hz"),
    "ExposureTime": Node(500.0, least=10, most="1000000 / AcquisitionFrameRate", unit="us"),
    "ExposureAuto": choice("Continuous", "Off"),
}
_IR_FORMAT = choice("Radiometric", "TemperatureLinear100mK", "TemperatureLinear10mK")

_HALVES_OF_50 = {
    "Rate50Hz": 50,
    "Rate25Hz": 25,
    "Rate12Hz": 12.5,
    "Rate6Hz": 6.25,
    "Rate3Hz": 3.125,
}
_OLDER_FLIR = {
    "PixelFormat": choice("Mono8", "Mono16"),
    "IRFormat": _IR_FORMAT,
    "NUCMode": choice("Automatic", "Off"),
    "NUCAction": Node(),
    "NoiseReduction": choice("Low", "Off", "High"),
}


def _triggers(selectors: tuple[str, ...], sources: tuple[str, ...]) -> dict[str, Node]:
    return {
        "TriggerSelector": choice(*selectors),
        "TriggerMode": choice("Off", "On", selector="TriggerSelector"),
        "TriggerSource": choice("Software", *sources, selector="TriggerSelector"),
        "TriggerActivation": choice("FallingEdge", "RisingEdge", selector="TriggerSelector"),
    }


MODELS = {
    "generic": Model(
        "coatwave",
        "Virtual camera",
        (512, 640),
        {
            "PixelFormat": choice(*FORMATS),
            **_RATE_AND_EXPOSURE,
            **_triggers(("FrameStart", "AcquisitionStart"), ("Line1",)),
            "LineSelector": choice("Line2"),
            "LineMode": choice("Input", "Output", selector="LineSelector"),
            "LineSource": choice(
                "Off", "ExposureActive", "AcquisitionActive", selector="LineSelector"
            ),
            "ReverseX": Node(False),
        },
    ),
    "flir-ax5": Model(
        "FLIR Systems AB",
        "FLIR AX5",
        (256, 320),
        {
            "PixelFormat": choice("Mono8", "Mono14", "Mono16"),
            "CMOSBitDepth": choice("bit8bit", "bit14bit"),
            "TemperatureLinearMode": choice("Off", "On"),
            "TemperatureLinearResolution": choice("Low", "High"),
            "SensorVideoStandard": choice("NTSC60HZ", "NTSC30HZ", "PAL25Hz", "PAL50HZ"),
            "SensorGainMode": choice("Automatic", "LowGainMode", "HighGainMode"),
            "NUCMode": choice("Automatic", "Manual", "External"),
            "NUCAction": Node(),
            "SyncMode": choice("Disabled", "SelfSyncMaster", "SelfSyncSlave", "ExtSyncMaster"),
        },
        timestamps="ticks",
        rates={"NTSC60HZ": 60 / 1.001, "NTSC30HZ": 30 / 1.001, "PAL25Hz": 25, "PAL50HZ": 50},
    ),
    "flir-a50-a70": Model(
        "FLIR Systems",
        "FLIR A70",
        (480, 640),
        {
            "PixelFormat": choice("Mono8", "Mono16"),
            "IRFormat": _IR_FORMAT,
            "IRFrameRate": choice("Rate60Hz", "Rate30Hz", "Rate15Hz", "Rate7Hz", "Rate4Hz"),
            "NUCMode": choice("Automatic", "Off"),
            "NUCAction": Node(),
        },
        timestamps="wall-clock",
        spare_rows=3,
        rates={"Rate60Hz": 60, "Rate30Hz": 30, "Rate15Hz": 15, "Rate7Hz": 7.5, "Rate4Hz": 3.75},
    ),
    "flir-a325": Model(
        "FLIR Systems AB",
        "FLIR A325",
        (240, 320),
        {**_OLDER_FLIR, "IRFrameRate": choice("Rate60Hz", "Rate30Hz", "Rate15Hz", "Rate3Hz")},
        spare_rows=6,
        claimed_rows=6,
        rates={"Rate60Hz": 60, "Rate30Hz": 30, "Rate15Hz": 15, "Rate3Hz": 3.75},
    ),
    "flir-a655": Model(
        "FLIR Systems AB",
        "FLIR A655sc",
        (480, 640),
        {**_OLDER_FLIR, "IRFrameRate": choice(*_HALVES_OF_50)},
        spare_rows=3,
        rates=_HALVES_OF_50,
    ),
    "flir-a6750": Model(
        "FLIR Systems ATS-US",
        "Xsc Series",
        (512, 640),
        {
            "CameraModel": Node("A6751sc", ("A6751sc",), writable=False),
            "ActivePreset": Node(0, most=1),
            "PS1FrameRate": Node(100.0, least=1, most=4000),
            "PS1IntegrationTime": Node(0.5, least=0.001, most=600, unit="ms"),
            "PixelFormat": choice("Mono16"),
            "IRFormat": _IR_FORMAT,
            "PS0FrameRate": Node(125.0, least=1, most=4000),
            "PS0IntegrationTime": Node(1.5, least=0.001, most=600, unit="ms"),
            "CorrectionAutoEnabled": Node(True),
            "CorrectionStart": Node(),
            "CorrectionAccept": Node(),
        },
        header_rows=1,
    ),
    "telops": Model(
        "Telops Inc.",
        "TS-IR",
        (512, 640),
        {
            "PixelFormat": choice("Mono16"),
            "CalibrationMode": choice("RT", "NUC", "Raw"),
            **_RATE_AND_EXPOSURE,
            **_triggers(("Gating", "Flagging", "AcquisitionStart"), ("ExternalSignal",)),
            "TriggerFrameCount": Node(1, least=1, selector="TriggerSelector"),
            "WaitingForSensor": Node(False, writable=False),
        },
        arming_time=2.0,
        silent_while_arming=True,
        timestamps="header",
        header_rows=2,
    ),
    "xenics": Model(
        "Xenics",
        "Gobi-640-GigE",
        (480, 640),
        {
            "PixelFormat": choice("Mono16"),
            "AutoCorrectionEnabled": Node(True),
            "Calibrate": Node(),
            "TriggerDirection": Node(1, most=1),
            "TriggerInEnable": Node(0, most=1),
            "TriggerInMode": choice("FreeRunning", "ExternalTriggered"),
            "TriggerInTiming": choice("Optimal", "Custom"),
            "TriggerInSensitivity": choice("Level", "Edge"),
            "TriggerInPolarity": choice("LowFalling", "HighRising"),
            "TriggerInDelay": Node(1500),
            "GainControl": choice("Automatic", "Manual"),
            "OffsetControl": choice("Automatic", "Manual"),
            "MinimumFrameTime": Node(20_000),
        },
        timestamps="ticks",
        arming_time=2.4,
    ),
    "calibir": Model(
        "Teledyne DALSA",
        "Calibir GXM640",
        (480, 640),
        {
            "PixelFormat": choice("Mono16"),
            "AcquisitionFrameRate": Node(60.0, least=1, most=90),
            **_triggers(("FrameStart",), ("Line1",)),
            "readoutAlignment": choice("FreeRunning", "FrameOnDemand"),
            "TriggerDelay": Node(0.0, unit="us", selector="TriggerSelector"),
        },
    ),
}

"""What differs between the USB cameras. To add one, add a row to `MODELS`."""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from acquisition.usb.boson import BosonCommands
from acquisition.usb.commands import Commands
from acquisition.usb.infiray import InfirayCommands
from acquisition.usb.lepton import LeptonCommands


@dataclass(frozen=True)
class Layout:
    """One size of frame. The rows outside the image hold telemetry, or a picture for display."""

    width: int
    height: int
    top: int  # the image's first row
    rows: int  # of the image
    telemetry: int | None = None  # the row that holds the camera's time


@dataclass(frozen=True)
class Model:
    name: str
    usb_ids: tuple[tuple[int, int], ...]  # vendor and product
    pixel_format: Literal["YUYV", "Y16 "]  # in which the stream carries its 16-bit values
    windows_backend: Literal["CAP_MSMF", "CAP_DSHOW"]  # the only one that leaves them unchanged
    layouts: tuple[Layout, ...]  # the best first
    frame_rates: tuple[float, ...]  # Hz, of its versions; a plan assumes the first
    time_constant: float  # s, typical of the detector
    noise: float  # K RMS, typical
    commands: type[Commands]
    milliseconds: Callable[[bytes], int] | None = None  # reads the time in a row of telemetry
    kelvin_per_count: float | None = None  # where it is fixed
    usual_loss: float = 0.0  # share of the frames


def _boson_time(row: bytes) -> int:
    high, low = struct.unpack_from("<2H", row, 2 * 140)
    return int(high << 16 | low)


def _lepton_time(row: bytes) -> int:
    return int.from_bytes(row[2:6], "little")


def _boson_layouts(width: int, rows: int) -> tuple[Layout, ...]:
    """Two rows of telemetry lie above the image, or below it, or are switched off."""
    above, below = Layout(width, rows + 2, 2, rows, 0), Layout(width, rows + 2, 0, rows, rows)
    return above, below, Layout(width, rows, 0, rows)


MODELS = {
    "infiray": Model(
        "InfiRay P2 Pro or Topdon TC001",
        usb_ids=((0x0BDA, 0x5830), (0x0BDA, 0x5840)),
        pixel_format="YUYV",
        windows_backend="CAP_MSMF",
        layouts=(Layout(256, 384, 192, 192),),
        frame_rates=(25.0,),
        time_constant=0.010,
        noise=0.05,
        commands=InfirayCommands,
        kelvin_per_count=1 / 64,
    ),
    "boson": Model(
        "FLIR Boson",
        usb_ids=((0x09CB, 0x4007),),
        pixel_format="Y16 ",
        windows_backend="CAP_DSHOW",
        layouts=(*_boson_layouts(640, 512), *_boson_layouts(320, 256)),
        frame_rates=(8.6, 30.0, 60.0),
        time_constant=0.008,
        noise=0.05,
        commands=BosonCommands,
        milliseconds=_boson_time,
    ),
    "lepton": Model(
        "FLIR Lepton on a PureThermal board",
        usb_ids=((0x1E4E, 0x0100),),
        pixel_format="Y16 ",
        windows_backend="CAP_DSHOW",
        layouts=(
            Layout(160, 122, 0, 120, 120),
            Layout(160, 120, 0, 120),
            Layout(80, 63, 0, 60, 60),
            Layout(80, 60, 0, 60),
        ),
        frame_rates=(8.7, 9.0),
        time_constant=0.012,
        noise=0.05,
        commands=LeptonCommands,
        milliseconds=_lepton_time,
        usual_loss=0.2,  # the board's firmware may miss one frame in six
    ),
}

"""FLIR's files: .fff (one frame), .seq (such frames end to end) and .sfmov.

The places of the FFF fields are those in ExifTool's table of FLIR tags.
"""

import math
import struct
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

import numpy as np

from processing.recordings.recording import (
    Contents,
    Unreadable,
    check_size,
    packed_frames,
    warn_truncated,
)
from processing.text import decode

_MAGIC = b"FFF\0"
_IMAGE, _CAMERA = 0x01, 0x20  # types of record
_MOST_RECORDS = 1000
_ZERO_CELSIUS = 273.15
_SFMOV_TYPES = {"int8": "u1", "int16": "u2", "int32": "u4", "flt32": "f4", "flt64": "f8"}


@dataclass(frozen=True, slots=True)
class _Frame:
    path: Path
    offset: int
    dtype: str
    shape: tuple[int, int]
    radiometry: bytes  # the float64 constants that `_celsius` works from
    time: tuple[int, int]  # s, ms
    frame_rate: int
    highest_count: int


def open_seq(path: Path) -> Contents:
    return open_frames(path, [path])


def open_frames(name: Path, paths: list[Path]) -> Contents:
    """The frames of these files in °C, or in counts where they hold no calibration."""
    frames: list[_Frame] = []
    whole = [_index(path, frames) for path in paths]
    if not all(whole) or not frames:
        warn_truncated(name, len(frames))
    first = frames[0]
    if any(frame.shape != first.shape for frame in frames):
        raise Unreadable("its frames change in size. Export each part by itself.")
    tables = {frame.radiometry for frame in frames}
    calibrated = all(_celsius(radiometry) is not None for radiometry in tables)

    def convert(frame: _Frame, counts: np.ndarray) -> np.ndarray:
        table = _celsius(frame.radiometry) if calibrated else None
        return counts if table is None else table[counts]

    def read(start: int, stop: int) -> np.ndarray:
        pixels = math.prod(first.shape)
        images = [
            convert(frame, np.fromfile(frame.path, frame.dtype, pixels, offset=frame.offset))
            for frame in frames[start:stop]
        ]
        return np.stack(images).reshape(-1, *first.shape)

    stamps = (np.array([frame.time for frame in frames]) - first.time) @ [1, 1e-3]
    saturation = float(convert(first, np.array(first.highest_count or 0xFFFF)))
    return Contents(
        first.shape,
        len(frames),
        read,
        stamps,
        frame_rate=first.frame_rate,
        saturation=saturation if math.isfinite(saturation) else None,
        unit="°C" if calibrated else "counts",
    )


def _index(path: Path, frames: list[_Frame]) -> bool:
    """Append the file's whole frames, and say whether nothing was left over."""
    size, start = path.stat().st_size, 0
    with path.open("rb") as file:
        if file.read(4) != _MAGIC and not frames:
            raise Unreadable("is not a FLIR FFF or SEQ file. Export it as TIFF or CSV frames.")
        while True:
            file.seek(start)
            ahead = file.read(4096)  # some writers pad between frames
            if _MAGIC not in ahead:
                return start > 0 and start + len(ahead) == size and not ahead.strip(b"\0")
            start += ahead.index(_MAGIC)
            try:
                frame, start = _frame_at(file, path, start, size)
            except (struct.error, EOFError):
                return False
            if frame is not None:
                frames.append(frame)


def _frame_at(file: BinaryIO, path: Path, start: int, size: int) -> tuple[_Frame | None, int]:
    """The frame that starts here, if it has an image, and where it ends."""

    def take(offset: int, length: int) -> bytes:
        file.seek(start + offset)
        return file.read(length)

    header = take(0, 32)
    order = "<" if struct.unpack_from("<I", header, 20)[0] < 0x10000 else ">"
    directory, entries = struct.unpack_from(order + "II", header, 24)
    if entries > _MOST_RECORDS:
        raise Unreadable(f"claims an impossible {entries} records at byte {start}.")
    listing = struct.iter_unpack(order + "H10xII12x", take(directory, 32 * entries))
    records = {kind: (offset, length) for kind, offset, length in listing if kind}
    end = start + max([32, directory + 32 * entries, *map(sum, records.values())])
    if end > size:
        raise EOFError
    if _IMAGE not in records:
        return None, end

    offset, length = records[_IMAGE]
    image = take(offset, 36)
    pixel_order = _order_of(image)
    width, height = struct.unpack_from(pixel_order + "HH", image, 2)
    check_size((height, width))
    if length < 32 + 2 * width * height or image[32:] == b"\x89PNG":
        raise Unreadable(
            f"has no room for {width}×{height} pixels: it is compressed or damaged. "
            "Export it without compression."
        )
    camera_offset, camera_length = records.get(_CAMERA, (0, 0))
    camera = take(camera_offset, min(camera_length, 0x468)).ljust(0x468, b"\0")
    order = _order_of(camera)
    radiometry = np.array(
        struct.unpack_from(order + "6f4xf24x3f12x5f", camera, 0x20)
        + struct.unpack_from(order + "if", camera, 0x308)
    )
    seconds, milliseconds = struct.unpack_from(order + "II", camera, 0x384)
    return _Frame(
        path,
        start + offset + 32,
        pixel_order + "u2",
        (height, width),
        radiometry.tobytes(),
        (seconds, milliseconds & 0xFFFF),
        struct.unpack_from(order + "H", camera, 0x464)[0],
        struct.unpack_from(order + "H", camera, 0x312)[0],
    ), end


def _order_of(record: bytes) -> str:
    """Each record starts with the number 2 in its own byte order."""
    return "<" if record[:2] == b"\x02\0" else ">"


@lru_cache(maxsize=8)
def _celsius(radiometry: bytes) -> np.ndarray | None:
    """The object's temperature for every count, or None if the calibration is empty."""
    values = np.frombuffer(radiometry)
    emissivity, distance, reflected, air, window, through_window, humidity = values[:7]
    r1, b, f, alpha1, alpha2, beta1, beta2, share, offset, r2 = values[7:]
    if not (r1 > 0 and r2 > 0 and b > 0 and emissivity > 0 and through_window > 0):
        return None

    def radiance(kelvin: float) -> float:
        return float(r1 / (r2 * (np.exp(b / kelvin) - f)))

    with np.errstate(all="ignore"):
        humidity = humidity / 100 if humidity > 2 else humidity
        vapour = humidity * np.exp(
            np.polyval([6.8455e-7, -2.7816e-4, 6.939e-2, 1.5587], air - _ZERO_CELSIUS)
        )
        # Light passes half the air, the window and the other half, and each adds its own glow.
        path, water = np.sqrt(distance / 2), np.sqrt(vapour)
        through_air = share * np.exp(-path * (alpha1 + beta1 * water))
        through_air += (1 - share) * np.exp(-path * (alpha2 + beta2 * water))
        signal = np.arange(0x10000) + offset
        for passed, kelvin in (
            (through_air or 1, air),
            (through_window, window),
            (through_air or 1, air),
            (emissivity, reflected),
        ):
            signal = (signal - (1 - passed) * radiance(kelvin)) / passed
        kelvins = np.where(signal > 0, b / np.log(r1 / (r2 * signal) + f), np.nan)
    return (kelvins - _ZERO_CELSIUS).astype(np.float32) if np.isfinite(kelvins).any() else None


def open_sfmov(path: Path) -> Contents:
    tags, offset = _tags(path)
    if offset is None or not tags.keys() >= {"xpixls", "ypixls", "numdps", "datype"}:
        raise Unreadable("has no whole SFMOV header. Export it again.")
    if tags["datype"].lower() not in _SFMOV_TYPES or tags.get("multi", "NoHeaders") != "NoHeaders":
        raise Unreadable("is a kind of SFMOV that cannot be read. Export it as 32-bit floats.")
    order = ">" if tags.get("bytord") == "HL" else "<"
    dtype = np.dtype(order + _SFMOV_TYPES[tags["datype"].lower()])
    shape = (int(tags["ypixls"]), int(tags["xpixls"]))
    count, read = packed_frames(path, offset, dtype, shape, int(tags["numdps"]))
    # The camera's settings are in a file of their own, which is often left behind.
    if (settings := path.with_suffix(".inc")).is_file():
        tags |= _tags(settings)[0]
    rate = float(tags.get("frate_0", 0))
    return Contents(shape, count, read, frame_rate=rate, unit=tags.get("daunit", ""))


def _tags(path: Path) -> tuple[dict[str, str], int | None]:
    """The lines of name and value before the line DATA, and where the data starts."""
    tags: dict[str, str] = {}
    with path.open("rb") as file:
        while file.tell() < 1 << 20 and (line := file.readline(4096)):
            name, _, value = decode(line).strip().partition(" ")
            if name.upper() == "DATA":
                return tags, file.tell()
            tags[name.lower()] = value.strip()
    return tags, None

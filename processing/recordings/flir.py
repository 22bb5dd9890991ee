"""FLIR's files: .fff (one frame), .seq (such frames end to end) and .csq (the same, compressed).

The places of the FFF fields are those in ExifTool's table of FLIR tags.
"""

import math
import struct
import sys
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

import numpy as np

from processing.recordings import radiometry
from processing.recordings.images import decode_png
from processing.recordings.pixels import is_swapped
from processing.recordings.recording import (
    NOT_ONE_FRAME,
    Clock,
    Contents,
    Unreadable,
    check_size,
    log,
    warn_truncated,
)

_MAGIC = b"FFF\0"
_IMAGE, _CAMERA = 0x01, 0x20  # types of record
_MOST_RECORDS = 1000
_CAMERA_FIELDS = 0x468  # bytes of the camera record that are read
_PNG, _JPEG_LS = b"\x89PNG", b"\xff\xd8\xff\xf7"  # how compressed pixels start
_JPEG_SCAN = b"\xff\xda\x00\x08"  # three bytes after it stands the largest error allowed
_JPEG_END = b"\xff\xd9"
_PADDING = 16  # bytes, at most
_SAMPLED_FRAMES = 5


@dataclass(frozen=True, slots=True)
class _Camera:
    settings: radiometry.Constants
    calibration: radiometry.Constants
    frame_rate: int
    highest_count: int


@dataclass(frozen=True, slots=True)
class _Frame:
    path: Path
    offset: int
    length: int
    coding: bytes | str  # _PNG, _JPEG_LS, or the dtype of plain pixels
    loss: int  # counts by which compression may have changed a pixel
    shape: tuple[int, int]
    camera: _Camera
    time: int  # ms


def open_seq(path: Path) -> Contents:
    return open_frames(path, [path])


def open_frames(name: Path, paths: list[Path]) -> Contents:
    """The frames of one file, or of one file each, in °C or else in counts."""
    frames: list[_Frame] = []
    for path in paths:
        before = len(frames)
        whole = _index(path, frames)
        if len(paths) > 1 and len(frames) > before + 1:
            raise Unreadable(f"{path.name} {NOT_ONE_FRAME}")
        if len(frames) == before and path is not paths[-1]:
            raise Unreadable(f"{path.name} holds no whole frame. Copy it again, or take it out.")
    if not whole or len(frames) == before:
        warn_truncated(name, len(frames))
    first = frames[0]
    if any(frame.shape != first.shape for frame in frames):
        raise Unreadable("its frames change in size. Export each part by itself.")
    # Many cameras put the low byte first in a PNG, against its standard.
    swapped = first.coding == _PNG and is_swapped(np.stack([_pixels(f) for f in frames[:2]]))

    def counts(frame: _Frame) -> np.ndarray:
        return _pixels(frame).byteswap() if swapped else _pixels(frame)

    counts(first)  # so that a missing decoder is named at once
    sampled = [frames[int(k)] for k in np.linspace(0, len(frames) - 1, _SAMPLED_FRAMES)]
    table = radiometry.choose_table(
        name,
        first.camera.settings,
        {frame.camera.calibration for frame in frames},
        ((frame.camera.calibration, counts(frame)) for frame in sampled),
    )
    if loss := max(frame.loss for frame in frames):
        message = (
            "%s: compression has changed pixels by up to %d counts; a fainter wave may be off."
        )
        log.warning(message, name, loss)

    def convert(frame: _Frame, values: np.ndarray) -> np.ndarray:
        return values if table is None else table(frame.camera.calibration)[values]

    def read(start: int, stop: int) -> np.ndarray:
        return np.stack([convert(frame, counts(frame)) for frame in frames[start:stop]])

    saturation = float(convert(first, np.array(first.camera.highest_count or 0xFFFF)))
    return Contents(
        first.shape,
        len(frames),
        read,
        Clock(np.array([frame.time for frame in frames]), "its timestamps", 1e-3),
        frame_rate=first.camera.frame_rate,
        saturation=saturation if math.isfinite(saturation) else None,
        unit="counts" if table is None else "°C",
    )


def _pixels(frame: _Frame) -> np.ndarray:
    with frame.path.open("rb") as file:
        file.seek(frame.offset)
        data = file.read(frame.length)
    if isinstance(frame.coding, str):
        return np.frombuffer(data, frame.coding).reshape(frame.shape)
    if frame.coding == _PNG:
        return decode_png(data).astype(np.uint16).reshape(frame.shape)
    try:
        from imagecodecs import jpegls_decode
    except ImportError:
        raise Unreadable(
            "is compressed with JPEG-LS, which needs the extra `csq`. "
            f"Run: {sys.executable} -m pip install imagecodecs"
        ) from None
    check_size(struct.unpack_from(">HH", data, 7))
    return np.asarray(jpegls_decode(data)).reshape(frame.shape)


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
                check_size(frame.shape, len(frames))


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
        # The last frame of a .csq file lacks the padding that its length counts.
        tail = take(size - start - _PADDING, _PADDING).rstrip(b"\0")
        if end - size >= _PADDING or not tail.endswith(_JPEG_END):
            raise EOFError
        end = size
    if _IMAGE not in records:
        return None, end

    offset, length = records[_IMAGE]
    image = take(offset, min(length, 128))
    width, height = struct.unpack_from(_order_of(image) + "HH", image, 2)
    check_size((height, width))
    coding: bytes | str = image[32:36]
    if coding not in (_PNG, _JPEG_LS):
        if length < 32 + 2 * width * height:
            raise Unreadable(
                f"has no room for {width}×{height} pixels at byte {start}: it is damaged, or "
                "compressed in an unknown way. Export it as TIFF or CSV frames."
            )
        coding, length = _order_of(image) + "u2", 32 + 2 * width * height
    scan = image[32:].partition(_JPEG_SCAN)[2] if coding == _JPEG_LS else b""
    loss = sum(scan[3:4])

    camera_offset, camera_length = records.get(_CAMERA, (0, 0))
    camera = take(camera_offset, min(camera_length, _CAMERA_FIELDS)).ljust(_CAMERA_FIELDS, b"\0")
    order = _order_of(camera)
    seconds, milliseconds = struct.unpack_from(order + "II", camera, 0x384)
    shared = _shared_camera(
        *radiometry.constants(camera, order),
        struct.unpack_from(order + "H", camera, 0x464)[0],
        struct.unpack_from(order + "H", camera, 0x312)[0],
    )
    time = 1000 * seconds + (milliseconds & 0xFFFF)
    place = start + offset + 32
    return _Frame(path, place, length - 32, coding, loss, (height, width), shared, time), end


_shared_camera = lru_cache(maxsize=8)(_Camera)  # one object for all frames that are alike


def _order_of(record: bytes) -> str:
    """Each record starts with the number 2 in its own byte order."""
    return "<" if record[:2] == b"\x02\0" else ">"

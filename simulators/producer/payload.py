"""A frame as the producer reads it: `struct Header` in producer.c, then the rows."""

import struct

import numpy as np

from simulators.producer.models import FORMATS, TICK_RATE, Timestamps

TELOPS_EXPONENT = -7  # K = counts·2^exponent + offset
TELOPS_OFFSET = 200.0

_UPTIME = 1000 * 10**9  # ns on a camera's own counter at time 0
_DATE = 1_790_000_000 * 10**9  # ns since 1970 at time 0
_INCOMPLETE, _HAS_TICKS, _HAS_NANOSECONDS = 1, 2, 4


def telops_header(frame_id: int, time: float) -> bytes:
    header = bytearray(256)
    header[:2] = b"TC"
    struct.pack_into("<I", header, 8, frame_id)
    struct.pack_into("<f", header, 12, TELOPS_OFFSET)
    struct.pack_into("<b", header, 16, TELOPS_EXPONENT)
    struct.pack_into("<II", header, 100, *divmod(_DATE // 100 + round(time * 1e7), 10**7))
    return bytes(header)


def encode_header(
    frame_id: int,
    time: float,
    timestamps: Timestamps,
    incomplete: bool,
    shape: tuple[int, ...],
    pixel_format: str,
) -> bytes:
    elapsed = round(time * 1e9)
    ticks, nanoseconds, flags = {
        "ns": (0, _UPTIME + elapsed, _HAS_NANOSECONDS),
        "ticks": ((_UPTIME + elapsed) * TICK_RATE // 10**9, 0, _HAS_TICKS),
        "wall-clock": (0, _DATE + elapsed, _HAS_NANOSECONDS),
        "zero": (0, 0, _HAS_TICKS | _HAS_NANOSECONDS),
    }.get(timestamps, (0, 0, 0))
    flags |= _INCOMPLETE if incomplete else 0
    height, width = shape
    code = FORMATS[pixel_format]
    return struct.pack("=7Q", frame_id, ticks, nanoseconds, flags, width, height, code)


def encode_rows(counts: np.ndarray, pixel_format: str, padding: int) -> np.ndarray:
    """Bytes (row, byte) from 16-bit counts."""
    if pixel_format == "Mono8":
        rows = counts.astype(np.uint8)
    elif pixel_format == "Mono12p":
        even, odd = counts[:, ::2], counts[:, 1::2]
        triples = np.stack([even & 0xFF, even >> 8 | (odd & 0xF) << 4, odd >> 4], axis=-1)
        rows = triples.astype(np.uint8).reshape(len(counts), -1)
    else:
        rows = np.ascontiguousarray(counts, "<u2").view(np.uint8)
    return np.pad(rows, ((0, 0), (0, padding)), constant_values=0xA5) if padding else rows

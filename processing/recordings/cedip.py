"""Cedip's .ptw files, as Altair writes them: a main header, then frames with a header each."""

import struct
from pathlib import Path

import numpy as np

from processing.recordings.recording import Clock, Contents, Unreadable, packed_frames
from processing.recordings.timing import DAY

_MAIN_FIELDS = 407  # bytes of the main header that are read
_CLOCK_FIELDS = 163  # the same of a frame's header
# These first pixels mark a row of the camera's lock-in input, which is counted in the height.
_LOCK_IN_ROW = struct.pack("<4H", 1220, 3907, 1204, 2382)


def open_ptw(path: Path) -> Contents:
    with path.open("rb") as file:
        header = file.read(_MAIN_FIELDS)
        if not header.startswith(b"CED") or len(header) < _MAIN_FIELDS:
            raise Unreadable("has no whole Cedip PTW header. Copy or export it again.")
        offset, gap, claimed = struct.unpack_from("<II8xI", header, 11)
        width, height, bits = struct.unpack_from("<3H", header, 377)
        (period,) = struct.unpack_from("<f", header, 403)
        file.seek(offset + gap)
        extra = int(file.read(len(_LOCK_IN_ROW)) == _LOCK_IN_ROW)
        shape, before = (height - extra, width), gap + 2 * width * extra
        count, read = packed_frames(path, offset, np.dtype("<u2"), shape, claimed, before)
        stamps = []
        for index in range(count if gap >= _CLOCK_FIELDS else 0):
            file.seek(offset + index * (gap + 2 * width * height))
            stamps.append(_time_of_day(file.read(_CLOCK_FIELDS)))
    rescaled = header[277:279] != b"\0\0"  # the values then span 16 bits, in some other unit
    return Contents(
        shape,
        count,
        read,
        Clock(np.unwrap(stamps, period=DAY), "its timestamps") if stamps else None,
        frame_rate=1 / period if period > 0 else None,
        saturation=2**bits - 1 if 8 <= bits <= 16 and not rescaled else None,
        unit="" if rescaled else "counts",
    )


def _time_of_day(header: bytes) -> float:
    minute, hour, hundredths, second = header[80:84]
    thousandths, millionths = struct.unpack_from("<BH", header, 160)
    fraction = hundredths * 1e-2 + thousandths * 1e-3 + millionths * 1e-6
    return float(3600 * hour + 60 * minute + second + fraction)

"""The header in the first two rows of a Telops image."""

import struct
from dataclasses import replace

from acquisition.cameras.link import Image
from acquisition.errors import DeviceError

# Signature, frame id, DataOffset, DataExp, POSIX seconds, and the fraction in 100 ns.
_HEADER = struct.Struct("<2s6xIfb83xII")
_TICKS = 10**7  # per second


def read_header(image: Image) -> tuple[Image, tuple[float, float]]:
    """The image with the camera's own id and time, and the (scale, offset) of its counts."""
    data = image.pixels[:2].tobytes()
    if len(data) < _HEADER.size or not data.startswith(b"TC"):
        raise DeviceError(
            "The camera's image does not begin with a Telops header. Check `profile`."
        )
    _, frame_id, offset, exponent, seconds, fraction = _HEADER.unpack_from(data)
    stamp = seconds * _TICKS + fraction, _TICKS
    return replace(image, frame_id=frame_id, stamp=stamp), (2.0**exponent, offset)

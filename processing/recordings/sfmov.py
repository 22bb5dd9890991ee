"""FLIR's .sfmov files: lines of settings, then the frames."""

from pathlib import Path

import numpy as np

from processing.recordings.recording import Contents, Unreadable, packed_frames
from processing.text import decode

_TYPES = {"int8": "u1", "int16": "u2", "int32": "u4", "flt32": "f4", "flt64": "f8"}


def open_sfmov(path: Path) -> Contents:
    tags, offset = _tags(path)
    if offset is None or not tags.keys() >= {"xpixls", "ypixls", "numdps", "datype"}:
        raise Unreadable("has no whole SFMOV header. Export it again.")
    if tags["datype"].lower() not in _TYPES or tags.get("multi", "NoHeaders") != "NoHeaders":
        raise Unreadable("is a kind of SFMOV that cannot be read. Export it as 32-bit floats.")
    order = ">" if tags.get("bytord") == "HL" else "<"
    dtype = np.dtype(order + _TYPES[tags["datype"].lower()])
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

"""Frames as the users of USB cameras save them: in bytes, in one row, or under a picture."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from processing.recordings.recording import Contents, Unreadable, log

# Width and height of the cameras whose users often save a frame as one row of values.
_SIZES = (
    (8, 8), (16, 12), (32, 24), (80, 60), (80, 62), (160, 120), (256, 192), (256, 384), (320, 240),
    (320, 256), (384, 288), (640, 480), (640, 512),
)  # fmt: skip
KNOWN_SIZES = {width * height: (width, height) for width, height in _SIZES}
_NO_COLOUR = 128  # the second byte of a grey pixel in YUYV
_APART = 1024  # counts between a picture's values and the temperatures'
_STACKED = (384, 256)  # the InfiRay family's frame, whose picture may also be in colour


def joined_bytes(pairs: np.ndarray) -> np.ndarray:
    """16-bit values from (..., 2), low byte first. The other order is noticed later."""
    if not ((pairs >= 0) & (pairs < 256) & (pairs % 1 == 0)).all():
        raise Unreadable(
            f"has two channels for each pixel, with values up to {np.nanmax(pairs):g}, so they "
            "are not two bytes. Save the thermal channel alone."
        )
    return np.ascontiguousarray(pairs, np.uint8).view("<u2")[..., 0]


def in_frame_size(contents: Contents, size: tuple[int, int]) -> Contents:
    """Frames of this width and height, from rows of values or of their bytes."""
    shape, values = size[::-1], math.prod(contents.shape)
    if contents.shape == shape:
        return contents
    as_bytes = contents.shape == (size[1], 2 * size[0]) or min(contents.shape) == 1
    if not (min(contents.shape) == 1 and values == math.prod(size)) and not (
        as_bytes and values == 2 * math.prod(size)
    ):
        raise Unreadable(
            f"has frames of {contents.shape[1]} × {contents.shape[0]} values, which do not make "
            f"the {size[0]} × {size[1]} pixels of --frame-size."
        )

    def read(start: int, stop: int) -> np.ndarray:
        frames = contents.read(start, stop).reshape(stop - start, *shape, -1)
        return frames[..., 0] if frames.shape[-1] == 1 else joined_bytes(frames)

    return replace(contents, shape=shape, read=read)


def without_picture(path: Path, contents: Contents) -> Contents:
    """Only the temperatures, where one half of each frame is a picture for display."""
    height = contents.shape[0] // 2
    first = contents.read(0, 1)[0]
    if first.itemsize < 2 or not height or not np.isfinite(first).all():
        return contents
    if first.dtype == np.uint16 and _is_grey_picture(first, (_NO_COLOUR,)) and np.ptp(first) > 200:
        raise Unreadable(
            "holds only the camera's picture for display (YUYV), whose contrast is automatic. "
            "Record the temperatures: the frame of 256 × 384 pixels, or the format Y16."
        )
    upper, lower = first[:height], first[height:]
    if contents.shape[0] % 2 or abs(np.median(upper) - np.median(lower)) < _APART:
        return contents
    is_picture = [_is_grey_picture(half, (0, _NO_COLOUR)) for half in (upper, lower)]
    if is_picture[0] == is_picture[1] and contents.shape != _STACKED:
        return contents
    top = 0 if is_picture == [False, True] else height
    log.warning(
        "%s: the %s half of each frame is a picture for display; using only the other half. "
        "Positions such as --patch count from the corner of that half.",
        path,
        "upper" if top else "lower",
    )

    def read(start: int, stop: int) -> np.ndarray:
        return contents.read(start, stop)[:, top : top + height]

    return replace(contents, shape=(height, contents.shape[1]), read=read)


def _is_grey_picture(values: np.ndarray, fillers: tuple[int, ...]) -> bool:
    """Whether one byte of each value is a brightness, and the other always the same filler."""
    if (values % 1).any() or values.min() < 0 or values.max() > 0xFFFF:
        return False
    high, low = np.divmod(values.astype(np.uint16), 256)
    return any((high == filler).all() for filler in fillers) or bool((low == _NO_COLOUR).all())

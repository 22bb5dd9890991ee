"""Frames in image files: multi-page TIFF, and single TIFF and PNG frames."""

import json
import logging
import math
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from processing.recordings.opencv import quiet_opencv
from processing.recordings.recording import (
    IN_COLOUR,
    NOT_ONE_FRAME,
    Contents,
    Unreadable,
    check_size,
    packed_frames,
    warn_truncated,
)

_MOST_DECODED = 2**31 - 1  # bytes that OpenCV takes at once


def open_tiff(path: Path, files: ExitStack) -> Contents:
    with _quiet_tifffile():
        tiff = files.enter_context(tifffile.TiffFile(path))
        first = tiff.pages.first
        shape = (first.imagelength, first.imagewidth)
        check_size(shape)
        imagej = tiff.imagej_metadata or {}
        if imagej.get("channels", 1) > 1 and imagej.get("images") != imagej["channels"]:
            raise Unreadable("holds several channels. Save the thermal one alone.")
        # ImageJ's "fps" is only the speed of playback.
        scale = {"sec": 1.0, "s": 1.0, "ms": 1e-3, "msec": 1e-3}.get(imagej.get("tunit", "sec"), 0)
        interval = imagej.get("finterval", 0) * scale
        rate = 1 / interval if interval else None

        claimed = imagej.get("images") or _count_in_description(first, shape)
        if claimed > 1 and first.is_final and first.shape == shape and first.dtype is not None:
            # Such stacks lie in one piece, with the list of pages after it or not at all.
            size = claimed * first.nbytes
            if len(tiff.pages) == 1 or _last_offset(tiff) == first.dataoffsets[0] + size:
                dtype = first.dtype.newbyteorder(tiff.byteorder)
                count, packed = packed_frames(path, first.dataoffsets[0], dtype, shape, claimed)
                return Contents(shape, count, packed, frame_rate=rate)
        pages = _whole_pages(path, tiff)

    def read(start: int, stop: int) -> np.ndarray:
        frames = [_page(path, tiff, index) for index in pages[start:stop]]
        for index, frame in zip(pages[start:stop], frames, strict=True):
            if frame.shape != shape or frame.dtype != first.dtype:
                raise Unreadable(f"page {index + 1} differs from the first in size or type.")
        return np.stack(frames)

    read(0, 1)
    return Contents(shape, len(pages), read, frame_rate=rate)


def tiff_frame(path: Path) -> np.ndarray:
    with _quiet_tifffile(), tifffile.TiffFile(path) as tiff:
        if len(tiff.pages) > 1 and not tiff.pages[1].aspage().is_reduced:
            raise Unreadable(NOT_ONE_FRAME)
        return _page(path, tiff, 0)


def png_frame(path: Path) -> np.ndarray:
    return decode_png(path.read_bytes())


def _count_in_description(page: tifffile.TiffPage, shape: tuple[int, int]) -> int:
    try:
        return int(math.prod(json.loads(page.description)["shape"]) // math.prod(shape))
    except (ValueError, KeyError, TypeError):
        return 1


def _last_offset(tiff: tifffile.TiffFile) -> int | None:
    """Where the last page's data ends, or None if its entry is damaged."""
    try:
        return _end_of(tiff.pages[len(tiff.pages) - 1])
    except (tifffile.TiffFileError, struct.error, ValueError, IndexError):
        return None


def _end_of(page: Any) -> int:
    return int(max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))))


def _whole_pages(path: Path, tiff: tifffile.TiffFile) -> list[int]:
    """The pages that are all there, without thumbnails."""
    pages: list[int] = []
    try:
        for index in range(len(tiff.pages)):
            page = tiff.pages[index].aspage()
            if _end_of(page) > tiff.filehandle.size:
                break
            if not page.is_reduced:
                pages.append(index)
        else:
            # In a whole file, the last page points to no further one.
            tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
            if tiff.filehandle.read(tiff.tiff.offsetsize) == bytes(tiff.tiff.offsetsize):
                return pages
    except (tifffile.TiffFileError, struct.error, ValueError, IndexError):
        pass
    warn_truncated(path, len(pages))
    return pages


def _page(path: Path, tiff: tifffile.TiffFile, index: int) -> np.ndarray:
    page = tiff.pages[index].aspage()
    check_size(page.shape)
    if page.compression in tifffile.TIFF.DECOMPRESSORS and page.predictor != 3:
        image = page.asarray()
        return _grey(np.moveaxis(image, 0, -1) if page.axes == "SYX" else image)
    # tifffile needs a further package for LZW and the float predictor, which OpenCV has built in.
    with quiet_opencv() as cv2:
        decoded = cv2.imdecode(_page_alone(path, tiff, page), cv2.IMREAD_UNCHANGED)
    if decoded is None:
        raise Unreadable(f"page {index + 1} cannot be decoded. Save it without compression.")
    return _grey(decoded)


def _page_alone(path: Path, tiff: tifffile.TiffFile, page: tifffile.TiffPage) -> np.ndarray:
    """The file's bytes, in a private view whose header names this page as the first.

    OpenCV gets bytes and no path, because on Windows it cannot open one that is not ASCII.
    """
    data = np.memmap(path, np.uint8, "c")[:_MOST_DECODED]
    size = tiff.tiff.offsetsize  # the header ends with one such offset, and is twice as long
    data[size : 2 * size] = list(struct.pack(tiff.tiff.offsetformat, page.offset))
    return data


def decode_png(data: bytes) -> np.ndarray:
    if not data.startswith(b"\x89PNG") or b"IEND" not in data[-4096:]:
        raise Unreadable("is not a whole PNG image. Copy or export it again.")
    check_size(struct.unpack_from(">II", data, 16))
    with quiet_opencv() as cv2:
        image = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
    if image is None:
        raise Unreadable("is a damaged PNG image. Copy or export it again.")
    return _grey(image)


def _grey(image: np.ndarray) -> np.ndarray:
    if image.dtype.kind not in "iuf":
        raise Unreadable(f"holds pixels of type {image.dtype}. Export counts or temperatures.")
    if image.ndim == 2:
        return image
    if image.ndim == 3 and (image[..., :3] == image[..., :1]).all():
        return image[..., 0]
    raise Unreadable(IN_COLOUR)


@contextmanager
def _quiet_tifffile() -> Iterator[None]:
    """tifffile logs the damage that it steps over; we say it in our own words."""
    logger = logging.getLogger("tifffile")
    was, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was

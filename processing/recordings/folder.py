"""A folder with one numbered file for each frame."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from _coatwave_errors import InputError
from processing.recordings import arrays, flir, images, matlab, text_frames
from processing.recordings.names import NUMBER, in_order
from processing.recordings.recording import (
    Contents,
    Unreadable,
    check_size,
    log,
    naming,
    warn_truncated,
)

_FLIR = (".fff", ".seq", ".csq")
_ONE_FRAME: dict[str, Callable[[Path], np.ndarray]] = {
    ".tif": images.tiff_frame,
    ".tiff": images.tiff_frame,
    ".png": images.png_frame,
    ".npy": arrays.npy_frame,
    ".mat": matlab.mat_frame,
}
SUFFIXES = (*_ONE_FRAME, *_FLIR, *text_frames.SUFFIXES)
_NOTES = (".txt", ".dat", ".asc", ".tsv", ".mat", ".npy", ".seq", ".csq")  # may lie beside frames


def find_series(path: Path) -> list[Path]:
    """The files whose names differ only in their numbers; none if the folder has no such frames."""
    series = defaultdict(list)
    for file in sorted(path.iterdir()):
        if file.suffix.lower() in SUFFIXES and not file.name.startswith("."):
            series[tuple(NUMBER.split(file.name.lower()))].append(file)
    found = [files for name, files in series.items() if len(name) > 1 and len(files) > 1]
    longest = max(map(len, found), default=0)
    found = [
        files for files in found if files[0].suffix.lower() not in _NOTES or len(files) == longest
    ]
    if any(len(files) == longest and files[0].suffix.lower() not in _NOTES for files in found):
        found = [files for files in found if files[0].suffix.lower() not in _NOTES]
    if not found:
        return []
    if len(found) > 1:
        examples = " and ".join(files[0].name for files in found[:3])
        raise Unreadable(f"holds several series, such as {examples}. Give each its own folder.")
    if strays := [files[0].name for files in series.values() if files is not found[0]]:
        log.warning("%s: leaving out %s, named unlike the frames.", path, ", ".join(strays[:5]))
    return found[0]


def open_series(path: Path, series: list[Path], files: ExitStack) -> Contents:
    order = in_order([file.name for file in series])
    series = [series[index] for index in order.indices]
    suffix = series[0].suffix.lower()
    if suffix in _FLIR:
        contents = flir.open_frames(path, series)
    elif suffix in text_frames.SUFFIXES:
        contents = text_frames.open_frames(path, series, files)
    else:
        contents = _open_images(path, series, _ONE_FRAME[suffix])
    # A time within a file is the camera's. One in its name may be when it was saved.
    clock, count = contents.clock, contents.count
    if order.clock is not None and (clock is None or not np.ptp(clock.readings)):
        clock = replace(order.clock, readings=order.clock.readings[:count])
    numbers = None if order.numbers is None else order.numbers[:count]
    return replace(contents, clock=clock, numbers=numbers)


def _open_images(path: Path, series: list[Path], reader: Callable[[Path], np.ndarray]) -> Contents:
    def frame_in(file: Path) -> np.ndarray:
        try:
            with naming(file.name):
                return reader(file)
        except InputError as error:
            raise Unreadable(str(error)) from None

    first = frame_in(series[0])
    check_size(first.shape, len(series))

    def read(start: int, stop: int) -> np.ndarray:
        frames = np.empty((stop - start, *first.shape), first.dtype)
        for index, file in enumerate(series[start:stop]):
            frame = frame_in(file)
            if frame.shape != first.shape or frame.dtype != first.dtype:
                raise Unreadable(
                    f"{file.name} holds {frame.shape} of {frame.dtype}, but {series[0].name} holds "
                    f"{first.shape} of {first.dtype}. Export it again, or take it out."
                )
            frames[index] = frame
        return frames

    count = len(series)
    try:
        read(count - 1, count)
    except Unreadable:
        count -= 1
        warn_truncated(path, count)
    return Contents((first.shape[0], first.shape[1]), count, read)

"""A folder with one numbered file for each frame."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from processing.recordings.flir import open_frames
from processing.recordings.images import read_frame
from processing.recordings.recording import Contents, Unreadable, log, naming, warn_truncated

_SUFFIXES = (".tif", ".tiff", ".png", ".csv", ".fff")
_NUMBER = re.compile(r"\d+")


def open_folder(path: Path) -> Contents:
    files, numbers = _in_order(_series(path))
    if files[0].suffix.lower() == ".fff":
        return open_frames(path, files)
    first = _frame(files[0])

    def read(start: int, stop: int) -> np.ndarray:
        frames = np.empty((stop - start, *first.shape), first.dtype)
        for index, file in enumerate(files[start:stop]):
            frame = _frame(file)
            if frame.shape != first.shape or frame.dtype != first.dtype:
                raise Unreadable(
                    f"{file.name} holds {frame.shape} of {frame.dtype}, but {files[0].name} holds "
                    f"{first.shape} of {first.dtype}. Export it again, or take it out."
                )
            frames[index] = frame
        return frames

    count = len(files)
    try:
        read(count - 1, count)
    except Unreadable:
        count -= 1
        warn_truncated(path, count)
    shape = (first.shape[0], first.shape[1])
    return Contents(shape, count, read, ticks=_ticks(path, numbers[:count]))


def _frame(file: Path) -> np.ndarray:
    try:
        with naming(file.name):
            return read_frame(file)
    except ValueError as error:
        raise Unreadable(str(error)) from None


def _series(path: Path) -> list[Path]:
    """The files whose names differ only in their numbers."""
    series = defaultdict(list)
    for file in sorted(path.iterdir()):
        if file.suffix.lower() in _SUFFIXES and not file.name.startswith("."):
            series[tuple(_NUMBER.split(file.name.lower()))].append(file)
    numbered = [files for name, files in series.items() if len(name) > 1]
    found = [files for files in numbered if len(files) > 1] or numbered
    if not found:
        raise Unreadable("holds no numbered TIFF, PNG, CSV or FFF frames, such as frame_001.tif.")
    if len(found) > 1:
        examples = " and ".join(files[0].name for files in found[:3])
        raise Unreadable(f"holds several series, such as {examples}. Give each its own folder.")
    if strays := [files[0].name for files in series.values() if files is not found[0]]:
        log.warning("%s: leaving out %s, named unlike the frames.", path, ", ".join(strays[:5]))
    return found[0]


def _in_order(files: list[Path]) -> tuple[list[Path], list[int]]:
    """The files sorted by their frame number: the first number in which all names differ."""
    for numbers in zip(*([int(n) for n in _NUMBER.findall(f.name)] for f in files), strict=True):
        if len(set(numbers)) == len(files):
            break
    else:
        raise Unreadable(
            f"no number in names such as {files[0].name} counts the frames. "
            "Give each series its own folder, and each frame its own number."
        )
    return [file for _, file in sorted(zip(numbers, files, strict=True))], sorted(numbers)


def _ticks(path: Path, numbers: list[int]) -> np.ndarray | None:
    """Each frame's place in time, where a gap in the numbers is a lost frame."""
    elapsed = np.array([number - numbers[0] for number in numbers], float)
    if len(elapsed) < 2:
        return None
    steps = np.diff(elapsed)
    intervals = np.round(steps / np.quantile(steps, 0.5, method="lower"))
    if intervals.min() < 1:
        raise Unreadable("its frames are numbered unevenly. Number them one by one.")
    if lost := int(intervals.sum()) - len(steps):
        log.warning("%s: the numbers skip %d frames; taking them as lost.", path, lost)
    return np.concatenate([[0], np.cumsum(intervals)])

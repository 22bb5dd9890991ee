"""A series of frames that is read in pieces, whatever its format."""

import errno
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from _coatwave_errors import InputError
from processing.timing import Findings

MOST_PIXELS = 1 << 25  # in one frame
MOST_FRAMES = 20_000_000
_BLOCK_PIXELS = 1 << 23

IN_COLOUR = (
    "is in colour, which is not proportional to the signal. Export counts or temperatures, "
    "or use a grey palette."
)
NOT_ONE_FRAME = "holds several frames. Give such a file itself as a recording, not its folder."

Read = Callable[[int, int], np.ndarray]  # frames start to stop, as (time, y, x)

log = logging.getLogger("coatwave")


@dataclass(frozen=True)
class Recording:
    """Frames and their times. Close it, or use it in a `with` block."""

    name: str
    shape: tuple[int, int]  # (y, x)
    times: np.ndarray  # s; they increase once `with_repaired_times` has seen them
    read: Read
    saturation: float | None = None  # in `unit`, where the file tells
    unit: str = ""  # "counts", "°C", "K"; empty where the file does not tell
    close: Callable[[], object] = lambda: None
    time_source: str = "its timestamps"  # completes "times from ..."
    numbers: np.ndarray | None = None  # of the frames, where the file has sound ones
    own_zero: bool = True  # False where times count from the first frame
    rate_in_doubt: bool = False  # the file may give the speed of playback
    usable: np.ndarray | None = None  # False for a frame whose time is not known well enough
    findings: Findings = field(default_factory=Findings)

    @classmethod
    def from_array(
        cls, frames: Any, times: Any, name: str, saturation: float | None = None, unit: str = ""
    ) -> Self:
        """From a (time, y, x) array or HDF5 dataset, whose file stays the caller's to close."""
        times = np.asarray(times, float)
        if len(frames.shape) != 3 or times.shape != frames.shape[:1]:
            raise InputError(f"{name}: frames of {frames.shape} do not go with {len(times)} times.")
        shape = (frames.shape[1], frames.shape[2])
        return cls(name, shape, times, lambda start, stop: frames[start:stop], saturation, unit)

    @property
    def count(self) -> int:
        return len(self.times)

    def describe(self) -> str:
        """What the file was taken to be, so that its user can see a misreading."""
        size = f"{self.shape[1]} × {self.shape[0]} pixels"
        if self.count < 2:
            return f"{self.name}: one frame of {size}"
        interval = frame_interval(self.times)
        start = f", starting at {self.times[0]:.13g} s" if round(self.times[0], 9) else ""
        return (
            f"{self.name}: {self.count} frames of {size}, {1 / interval:.5g} frames/s, "
            f"{np.ptp(self.times) + interval:.4g} s; times from {self.time_source}{start}"
        )

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """(frames, times) in pieces of some tens of megabytes, from the start at every call."""
        step = max(1, _BLOCK_PIXELS // math.prod(self.shape))
        for start in range(0, self.count, step):
            stop = min(start + step, self.count)
            with naming(self.name):
                frames = self.read(start, stop)
            yield frames, self.times[start:stop]

    def timed_blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The `blocks` without the frames that are not `usable`."""
        done = 0
        for frames, times in self.blocks():
            kept = None if self.usable is None else self.usable[done : done + len(times)]
            done += len(times)
            yield (frames, times) if kept is None or kept.all() else (frames[kept], times[kept])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Unreadable(InputError):
    """What is wrong with a file, in words for its user. `naming` adds the file's name."""


@contextmanager
def naming(name: object) -> Iterator[None]:
    """Turn whatever a damaged file provokes in a reader into an InputError that names it."""
    try:
        yield
    except Unreadable as error:
        raise InputError(f"{name}: {error}") from None
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{name}: cannot be opened ({error.strerror}).") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise  # while unpacking, which is no fault of the file
        raise InputError(
            f"{name}: is damaged, cut short, or not what its name says ({error}). "
            "Copy or export it again."
        ) from error


class Choices(NamedTuple):
    """What the user says of a file. It overrides what the file says."""

    frame_rate: float | None = None
    time_axis: int | None = None
    variable: str | None = None
    time_variable: str | None = None
    frame_size: tuple[int, int] | None = None  # width and height, where a frame is one row


@dataclass(frozen=True)
class Clock:
    """A reading for each frame, as the file holds it."""

    readings: np.ndarray
    source: str  # "its timestamps", "the variable t"
    unit: float | None = 1.0  # s, or None where the file does not say
    own_zero: bool = False  # whether times count from its zero, and not from the first frame


@dataclass(frozen=True)
class Contents:
    """What the reader of one format finds in a file."""

    shape: tuple[int, int]
    count: int
    read: Read
    clock: Clock | None = None
    numbers: np.ndarray | None = None  # of the frames; a gap is a lost frame
    frame_rate: float | None = None  # Hz, nominal
    saturation: float | None = None
    unit: str = ""
    rate_in_doubt: bool = False


def frame_interval(readings: np.ndarray) -> float:
    """The mean over single steps, since the median of coarse readings is off by their rounding."""
    steps = np.diff(readings)
    usual = np.quantile(steps, 0.5, method="lower")
    single = (steps < 1.5 * usual) & (steps > 0.499 * usual)
    return float(steps[single].mean() if single.any() else usual)


def check_size(shape: tuple[int, ...], count: int = 1) -> None:
    """Refuse a header's claim before any memory or time is spent on it."""
    if min(shape) < 1 or math.prod(shape) > MOST_PIXELS or not 0 <= count <= MOST_FRAMES:
        raise Unreadable(
            f"claims an impossible size, {count} frames of {'×'.join(map(str, shape))} pixels. "
            f"The limits are {MOST_FRAMES:,} frames of {MOST_PIXELS:,} pixels. Export it again."
        )


def warn_truncated(path: Path, whole: int) -> None:
    if whole < 1:
        raise Unreadable("is cut short and holds no whole frame. Copy or export it again.")
    log.warning("%s is truncated; using its %d whole frames.", path, whole)


def packed_frames(
    path: Path, offset: int, dtype: np.dtype, shape: tuple[int, ...], claimed: int, gap: int = 0
) -> tuple[int, Read]:
    """Count and reader of the whole frames that follow `offset`, each after `gap` bytes."""
    check_size(shape, claimed)
    stride = gap + math.prod(shape) * dtype.itemsize
    count = min(claimed, (path.stat().st_size - offset) // stride)
    if count < claimed:
        warn_truncated(path, count)

    def read(start: int, stop: int) -> np.ndarray:
        data = np.fromfile(path, np.uint8, (stop - start) * stride, offset=offset + start * stride)
        return data.reshape(stop - start, stride)[:, gap:].view(dtype).reshape(-1, *shape)

    return count, read

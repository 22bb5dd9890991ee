"""A series of frames that is read in pieces, whatever its format."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from _coatwave_errors import InputError

MOST_PIXELS = 1 << 25  # in one frame
MOST_FRAMES = 20_000_000
_BLOCK_PIXELS = 1 << 23

Read = Callable[[int, int], np.ndarray]  # frames start to stop, as (time, y, x)

log = logging.getLogger("coatwave")


@dataclass(frozen=True)
class Recording:
    """Frames and their times. Close it, or use it in a `with` block."""

    name: str
    shape: tuple[int, int]  # (y, x)
    times: np.ndarray  # s, increasing
    read: Read
    saturation: float | None = None  # in `unit`, where the file tells
    unit: str = ""  # "counts", "°C", "K"; empty where the file does not tell
    close: Callable[[], object] = lambda: None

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

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """(frames, times) in pieces of some tens of megabytes, from the start at every call."""
        step = max(1, _BLOCK_PIXELS // math.prod(self.shape))
        for start in range(0, self.count, step):
            stop = min(start + step, self.count)
            with naming(self.name):
                frames = self.read(start, stop)
            yield frames, self.times[start:stop]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Unreadable(InputError):
    """What is wrong with a file, in words for its user. `naming` adds the file's name."""


@contextmanager
def naming(name: object) -> Iterator[None]:
    """Turn whatever a damaged file provokes in a reader into a InputError that names it."""
    try:
        yield
    except Unreadable as error:
        raise InputError(f"{name}: {error}") from None
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{name}: cannot be opened ({error.strerror}).") from None
    except Exception as error:
        raise InputError(
            f"{name}: is damaged, cut short, or not what its name says ({error}). "
            "Copy or export it again."
        ) from error


@dataclass(frozen=True)
class Contents:
    """What the reader of one format finds in a file."""

    shape: tuple[int, int]
    count: int
    read: Read
    stamps: np.ndarray | None = None  # s
    ticks: np.ndarray | None = None  # stamps in frame intervals, for want of real ones
    frame_rate: float | None = None  # Hz, nominal
    saturation: float | None = None
    unit: str = ""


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

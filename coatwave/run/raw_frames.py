"""Raw frames: spooled beside the run file while the light is on, then moved into it.

In the run file each burst is a group raw/000, raw/001, … with `frames` (time, y, x) and `time`.
"""

import errno
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np

from acquisition import Block, Burst
from coatwave.writing import replacing
from processing.recordings import Recording

RAW_GROUP = "raw"
_FRAMES_AT_ONCE = 32


class Spool:
    """Plain appended files, because a kill or a full disk can ruin an open HDF5 file."""

    def __init__(self, run_path: Path) -> None:
        self.folder = run_path.with_name(f"{run_path.name}.frames")

    @contextmanager
    def burst(
        self, index: int, saturation: float | None, burst: Burst
    ) -> Iterator[Callable[[Block], None]]:
        """Takes the blocks of one burst. Its index file is written last, and marks it whole."""
        self.folder.mkdir(exist_ok=True)
        index_file = self.folder / f"{index:03d}.npz"
        index_file.unlink(missing_ok=True)
        times: list[np.ndarray] = []
        empty: list[np.ndarray] = []  # no frames, but their type and shape
        with index_file.with_suffix(".bin").open("wb") as file:

            def add(block: Block) -> None:
                file.write(np.ascontiguousarray(block.frames).data)
                times.append(block.times)
                empty[:] = [block.frames[:0].copy()]

            yield add
            file.flush()
            os.fsync(file.fileno())
        attributes: dict[str, Any] = {
            "frequency": burst.modulation.frequency,
            "waveform": burst.modulation.waveform,
            "start_std": burst.start_std,
            "saturation": np.inf if saturation is None else saturation,
        }
        if times:
            with replacing(index_file) as draft, draft.open("wb") as file:
                np.savez(file, time=np.concatenate(times), empty=empty[0], **attributes)

    def copy_into(self, target: Path) -> None:
        indexes = sorted(self.folder.glob("[0-9][0-9][0-9].npz"))
        if indexes:
            _require_room(target, sum(i.with_suffix(".bin").stat().st_size for i in indexes))
            with h5netcdf.File(target, "a") as file:
                raw = file.create_group(RAW_GROUP)
                for index in indexes:
                    _add_burst(raw.create_group(index.stem), index)

    def discard(self) -> None:
        for file in self.folder.glob("[0-9][0-9][0-9].*"):
            file.unlink()
        if self.folder.is_dir() and not any(self.folder.iterdir()):
            self.folder.rmdir()


def _add_burst(group: h5netcdf.Group, index: Path) -> None:
    with np.load(index) as stored:
        values = dict(stored)
    times, empty = values.pop("time"), values.pop("empty")
    shape = (len(times), *empty.shape[1:])
    frames = np.memmap(index.with_suffix(".bin"), empty.dtype, "r", shape=shape)
    _write_burst(group, {key: value.item() for key, value in values.items()}, times, frames)


def _write_burst(
    group: h5netcdf.Group, attributes: dict[str, Any], times: np.ndarray, frames: Any
) -> None:
    dimensions = ("time", "y", "x")
    group.attrs.update(attributes)
    group.dimensions = dict(zip(dimensions, frames.shape, strict=True))
    time = group.create_variable("time", ("time",), data=times)
    time.attrs.update(units="s", long_name="from switch-on to mid-exposure")
    stored = group.create_variable("frames", dimensions, frames.dtype)
    stored.attrs["units"] = "count"
    for start in range(0, len(times), _FRAMES_AT_ONCE):
        part = slice(start, min(start + _FRAMES_AT_ONCE, len(times)))
        stored[part] = frames[part]


def copy_raw(source: Path, target: Path) -> None:
    """Copy one run file's raw frames, if it has any, into another."""
    if not has_raw(source):
        return
    _require_room(target, source.stat().st_size)
    with h5netcdf.File(source, "r") as old, h5netcdf.File(target, "a") as new:
        raw = new.create_group(RAW_GROUP)
        for name, burst in old[RAW_GROUP].groups.items():
            group = raw.create_group(name)
            _write_burst(group, dict(burst.attrs), burst["time"][:], burst["frames"])


def has_raw(path: Path) -> bool:
    with h5netcdf.File(path, "r") as file:
        return RAW_GROUP in file.groups


def raw_bursts(path: Path) -> Iterator[tuple[Recording, dict[str, Any]]]:
    """Each burst of a run file with its attributes. A recording is open until the next comes."""
    with h5netcdf.File(path, "r") as file:
        for name, burst in sorted(file[RAW_GROUP].groups.items()):
            stated = dict(burst.attrs)
            origin, saturation = f"{path}, burst {name}", stated["saturation"]
            yield (
                Recording.from_array(burst["frames"], burst["time"][:], origin, saturation),
                stated,
            )


def _require_room(path: Path, size: int) -> None:
    if shutil.disk_usage(path.parent).free < 1.01 * size + (16 << 20):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

"""Recordings saved as arrays: .npy, HDF5 and MATLAB files."""

import math
import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from processing.recordings.recording import Contents, Unreadable, check_size, packed_frames

_TIME_NAME = re.compile(r"(?:t|(?:frame_?)?time(?:s|_?stamps?)?)(?:_(?:s|sec|ms|us|ns))?", re.I)
_RATE_NAME = re.compile(r"(?:frame_?rate|sampl(?:e|ing)_?rate|fps|fs)(?:_hz)?", re.I)
_SECONDS = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "µs", "μs", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nanosecond", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
}
# Formats of infrared detectors, (short side, long side). They tell an image's axes from time.
_DETECTORS = {
    (60, 80), (120, 160), (128, 160), (240, 320), (256, 320), (256, 336), (288, 382), (288, 384),
    (480, 640), (512, 640), (768, 1024), (720, 1280), (1024, 1280),
}  # fmt: skip
_BEST_COMPRESSION = 2000  # deflate reaches 1032:1 on zeros


@dataclass(frozen=True)
class _Variable:
    data: Any  # an array or an HDF5 dataset
    attributes: dict[str, Any] = field(default_factory=dict)
    reversed_axes: bool = False  # MATLAB's HDF5 files store the axes back to front

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape[:: -1 if self.reversed_axes else 1])

    @property
    def rank(self) -> int:
        return sum(length != 1 for length in self.shape)

    @property
    def unit(self) -> str:
        unit = self.attributes.get("units", self.attributes.get("unit", ""))
        return unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)

    def frames(self, axis: int, start: int, stop: int) -> np.ndarray:
        index = [slice(None)] * len(self.shape)
        index[axis] = slice(start, stop)
        if self.reversed_axes:
            return np.moveaxis(self.data[tuple(index[::-1])].T, axis, 0)
        return np.moveaxis(self.data[tuple(index)], axis, 0)


def open_npy(path: Path, files: ExitStack, variable: str | None, time_axis: int | None) -> Contents:
    with path.open("rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = header(file)
        offset = file.tell()
    if dtype.kind not in "iuf" or not shape:
        raise Unreadable(f"holds {dtype} of shape {shape}, not frames of real numbers.")
    axis = _time_axis(shape, time_axis, [], usual=0)
    image = _image_shape(shape, axis)
    if axis == (len(shape) - 1 if fortran else 0):
        count, read = packed_frames(
            path, offset, dtype, image[:: -1 if fortran else 1], shape[axis]
        )
        return Contents(image, count, (lambda a, b: read(a, b).mT) if fortran else read)
    if path.stat().st_size < offset + math.prod(shape) * dtype.itemsize:
        raise Unreadable("is cut short, and stored so that no frame is whole. Copy it again.")

    def gather(start: int, stop: int) -> np.ndarray:
        mapped = _Variable(np.load(path, mmap_mode="r", allow_pickle=False))
        return np.array(mapped.frames(axis, start, stop), order="C").reshape(-1, *image)

    return Contents(image, shape[axis], gather)


def open_hdf5(
    path: Path, files: ExitStack, variable: str | None, time_axis: int | None, matlab: bool = False
) -> Contents:
    file = files.enter_context(h5py.File(path, "r"))
    variables: dict[str, _Variable] = {}

    def collect(name: str, item: Any) -> None:
        if name.startswith("#"):  # MATLAB's own bookkeeping
            return
        for key in filter(_RATE_NAME.fullmatch, item.attrs):
            if (value := np.asarray(item.attrs[key])).dtype.kind in "iuf":
                variables[f"{name}/{key}".lstrip("/")] = _Variable(value)
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "iuf" and item.size:
            keys = ("units", "unit", "scale_factor", "add_offset")
            attributes = {key: item.attrs[key] for key in keys if key in item.attrs}
            variables[name] = _Variable(item, attributes, matlab)

    collect("", file)
    file.visititems(collect)
    name = _choose(variables, variable)
    _check_stored(path, variables[name].data.nbytes)
    return _contents(variables, name, time_axis, usual=-1 if matlab else 0)


def open_mat(path: Path, files: ExitStack, variable: str | None, time_axis: int | None) -> Contents:
    from scipy.io import loadmat, whosmat  # slow to import, and rarely needed

    variable = variable and variable.replace(".", "/")
    if h5py.is_hdf5(path):
        return open_hdf5(path, files, variable, time_axis, matlab=True)
    with path.open("rb") as file:
        for _, shape, _ in whosmat(file):
            _check_stored(path, math.prod(shape))
        variables = dict(_fields("", loadmat(file, simplify_cells=True)))
    return _contents(variables, _choose(variables, variable), time_axis, usual=-1)


def _fields(prefix: str, struct: dict[str, Any]) -> Iterator[tuple[str, _Variable]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _fields(f"{prefix}{name}/", value)
        elif isinstance(value, np.ndarray | np.number | int | float) and name[:2] != "__":
            array = np.asarray(value)
            if array.dtype.kind in "iuf" and array.size:
                yield prefix + name, _Variable(array)


def _check_stored(path: Path, claimed: int) -> None:
    if claimed > max(_BEST_COMPRESSION * path.stat().st_size, 1 << 30):
        raise Unreadable(f"claims an impossible size, {claimed:,} bytes. Export it again.")


def _choose(variables: dict[str, _Variable], asked: str | None) -> str:
    """The variable that holds the frames."""
    arrays = {name: item for name, item in variables.items() if item.rank}
    listing = ", ".join(f"{name} {item.shape}" for name, item in list(arrays.items())[:20])
    if not arrays:
        raise Unreadable("holds no array of real numbers.")
    if asked is not None:
        if asked.strip("/") not in arrays:
            raise Unreadable(f"has no array {asked!r}. Give --variable as one of: {listing}.")
        return asked.strip("/")
    names = [name for name, item in arrays.items() if item.rank == 3]
    names = names or [name for name in arrays if not _TIME_NAME.fullmatch(_leaf(name))]
    if len(names) != 1:
        raise Unreadable(f"which array holds the frames? Give --variable as one of: {listing}.")
    return names[0]


def _contents(
    variables: dict[str, _Variable], name: str, time_axis: int | None, usual: int
) -> Contents:
    frames = variables[name]
    clocks = {
        other: item
        for other, item in _nearest(variables, name, _TIME_NAME).items()
        if item.rank == 1 and item.data.size in frames.shape
    }
    axis = _time_axis(frames.shape, time_axis, [c.data.size for c in clocks.values()], usual)
    image, count = _image_shape(frames.shape, axis), frames.shape[axis]
    stamps = ticks = None
    for other, clock in clocks.items():
        if clock.data.size == count and stamps is None:
            stamps, ticks = _stamps(other, clock)
    rates = {
        float(np.ravel(item.data)[0])
        for item in _nearest(variables, name, _RATE_NAME).values()
        if item.rank == 0
    }

    def read(start: int, stop: int) -> np.ndarray:
        return frames.frames(axis, start, stop).reshape(-1, *image)

    # Packed values are left as they are stored, so the unit does not apply to them.
    packed = frames.attributes.keys() & {"scale_factor", "add_offset"}
    rate = rates.pop() if len(rates) == 1 else None
    return Contents(image, count, read, stamps, ticks, rate, unit="" if packed else frames.unit)


def _leaf(name: str) -> str:
    return name.rpartition("/")[2]


def _nearest(
    variables: dict[str, _Variable], name: str, pattern: re.Pattern[str]
) -> dict[str, _Variable]:
    """The variables of such a name in the smallest group around `name` that has any."""
    found = {k: item for k, item in variables.items() if k != name and pattern.fullmatch(_leaf(k))}
    group = name
    while group:
        if inside := {k: item for k, item in found.items() if k.startswith(group + "/")}:
            return inside
        group = group.rpartition("/")[0]
    # A recording in a neighbouring group has times of its own, which are not these frames'.
    others = {k.rpartition("/")[0] for k, item in variables.items() if item.rank == 3} - {""}
    return {k: item for k, item in found.items() if k.rpartition("/")[0] not in others}


def _stamps(name: str, clock: _Variable) -> tuple[np.ndarray | None, np.ndarray | None]:
    """(seconds, None), or (None, frame intervals) where the unit is unknown."""
    values = np.ravel(clock.data)
    unit = (clock.unit.split() or [name.rpartition("_")[2]])[0].lower()  # "ms since ...", "t_ms"
    if unit in _SECONDS:
        return values.astype(float) * _SECONDS[unit], None
    if not clock.unit and values.dtype.kind == "f":
        return values.astype(float), None
    elapsed = (values - values.min()).astype(float)
    steps = np.diff(elapsed)
    if not (steps > 0).all():
        return None, None
    return None, elapsed * np.round(steps / np.median(steps)).clip(1).sum() / elapsed[-1]


def _time_axis(shape: tuple[int, ...], asked: int | None, lengths: list[int], usual: int) -> int:
    """The axis as given, or as a time variable or the shape leaves no doubt of."""
    if asked is not None:
        if not -len(shape) <= asked < len(shape):
            raise Unreadable(f"--time-axis {asked} is no axis of {shape}; they count from 0.")
        return asked % len(shape)
    axes = [axis for axis, length in enumerate(shape) if length != 1]
    timed = [axis for axis in axes if shape[axis] in lengths] if lengths else axes
    if len(timed) == 1:
        return timed[0]
    if len(axes) == 3:
        rest = {axis: sorted(shape[other] for other in axes if other != axis) for axis in axes}
        clear = [axis for axis in axes if tuple(rest[axis]) in _DETECTORS]
        clear = clear or [axis for axis in axes if shape[axis] > rest[axis][1]]
        if clear == [axes[usual]]:
            return clear[0]
    raise Unreadable(
        f"which axis of {shape} is time? Give --time-axis: 0 for the first, -1 for the last."
    )


def _image_shape(shape: tuple[int, ...], axis: int) -> tuple[int, int]:
    rest = [*shape[:axis], *shape[axis + 1 :]]
    if len(rest) > 2:
        rest = [length for length in rest if length != 1]
    if len(rest) > 2:
        raise Unreadable(f"the array of shape {shape} has more axes than time, y and x.")
    height, width = [1, 1, *rest][-2:]
    check_size((height, width), shape[axis])
    return height, width

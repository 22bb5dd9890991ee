"""MATLAB's .mat files.

Version 7.3 is HDF5. The versions before it are a header and a row of elements, one for each
variable, as MathWorks' "MAT-File Format" describes. They are read here because SciPy loads each
variable whole, and crashes the process on some damaged ones.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

import h5py
import numpy as np

from processing.recordings.arrays import hdf5_variables, mapped
from processing.recordings.recording import (
    NOT_ONE_FRAME,
    Choices,
    Contents,
    Unreadable,
    check_size,
)
from processing.recordings.scratch import scratch_file
from processing.recordings.variables import Index, Variable, check_stored, contents_of

_HEADER = 128  # bytes
_ORDERS = {b"IM": "<", b"MI": ">"}  # by the header's last bytes
_COMPRESSED = 15  # a type of element
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_CELL, _STRUCT, _NUMERIC = 1, 2, range(6, 16)  # classes of array
_COMPLEX = 0x800  # a flag beside the class
_LONGEST_NAMES = 1 << 20  # bytes, of all fields of a struct
_PIECE = 1 << 14  # bytes inflated at a time, to at most a thousand times as many


class _Part(NamedTuple):
    kind: int
    start: int
    length: int


class _Array(NamedTuple):
    kind: int
    shape: list[int]
    name: str
    parts: Iterator[_Part]  # those after its name

    def values(self, order: str) -> tuple[int, np.dtype, tuple[int, ...]]:
        """Where the numbers start, their type, and their shape without axes of length 1."""
        part = next(self.parts)
        dtype = np.dtype(order + _TYPES[part.kind])
        if part.length != math.prod(self.shape) * dtype.itemsize:
            raise Unreadable(f"claims an impossible size, {self.shape}. Copy or export it again.")
        return part.start, dtype, tuple(n for n in self.shape if n != 1) or (1,)


@dataclass(frozen=True, slots=True)
class _Element:
    path: Path
    start: int
    length: int  # with its tag
    compressed: bool

    def pieces(self) -> Iterator[bytes]:
        """The array's bytes from its own tag on."""
        inflater, skipped = zlib.decompressobj(), 8 * self.compressed
        with self.path.open("rb") as file:
            file.seek(self.start + skipped)
            for done in range(skipped, self.length, _PIECE):
                piece = file.read(min(_PIECE, self.length - done))
                yield inflater.decompress(piece) if self.compressed else piece

    def unpack(self, files: ExitStack) -> Path:
        with (target := scratch_file(files)).open("wb") as file:
            file.writelines(self.pieces())
        return target


def open_mat(path: Path, files: ExitStack, choices: Choices) -> Contents:
    choices = choices._replace(variable=choices.variable and choices.variable.replace(".", "/"))
    return contents_of(path, _variables(path, files), choices, usual_axis=-1)


def mat_frame(path: Path) -> np.ndarray:
    """The one image of a file, beside which FLIR's software puts small arrays of settings."""
    with ExitStack() as files:
        found = sorted(_variables(path, files).values(), key=lambda item: -item.size)
        if not found or found[0].rank < 2:
            raise Unreadable("holds no image. Export it again, or take it out.")
        if found[0].rank > 2 or (len(found) > 1 and found[1].shape == found[0].shape):
            raise Unreadable(NOT_ONE_FRAME)
        check_size(found[0].shape)
        return found[0].values().squeeze().astype(float)


def _variables(path: Path, files: ExitStack) -> dict[str, Variable]:
    if h5py.is_hdf5(path):
        return hdf5_variables(path, files, matlab=True)
    variables: dict[str, Variable] = {}
    size = path.stat().st_size
    with path.open("rb") as file:
        order = _ORDERS.get(file.read(_HEADER)[_HEADER - 2 :])
        if order is None:
            return _version_4(path)
        while tag := file.read(8):
            kind, length = struct.unpack(order + "II", tag)
            element = _Element(path, file.tell() - 8, length + 8, kind == _COMPRESSED)
            if file.seek(length, io.SEEK_CUR) > size:
                raise Unreadable("is cut short. Copy or export it again.")
            variables.update(_within(element, order, files))
    variables.pop("", None)  # MATLAB's own bookkeeping
    return variables


def _version_4(path: Path) -> dict[str, Variable]:
    from scipy.io import loadmat, whosmat  # slow to import, and rarely needed

    for _, shape, _ in whosmat(path):
        check_stored(path, math.prod(shape))
    arrays = {name: np.squeeze(value) for name, value in loadmat(path).items()}
    return {name: Variable.of(a) for name, a in arrays.items() if a.dtype.kind in "iuf" and a.size}


def _within(element: _Element, order: str, files: ExitStack) -> Iterator[tuple[str, Variable]]:
    """The arrays of one variable. Only a stack, struct or cell is worth inflating to a file."""
    path, start = element.path, element.start
    if element.compressed:
        head = io.BytesIO(next(element.pieces()))
        if (array := _array_at(head, 0, order)) is None:
            return
        if array.kind in _NUMERIC:
            offset, dtype, shape = array.values(order)
            if len(shape) > 2:
                yield array.name, mapped(partial(element.unpack, files), offset, dtype, shape, True)
            else:
                yield array.name, Variable(shape, partial(_inflate, element, offset, dtype, shape))
            return
        path, start = element.unpack(files), 0
    with path.open("rb") as file:
        for name, array in _numeric_arrays(file, start, order, ""):
            yield name, mapped(lambda: path, *array.values(order), True)


def _numeric_arrays(
    file: BinaryIO, start: int, order: str, name: str
) -> Iterator[tuple[str, _Array]]:
    """With names such as `run/frames`. Cells and structs are numbered from 1, as in MATLAB."""
    if (array := _array_at(file, start, order)) is None:
        return
    name = name or array.name
    if array.kind in _NUMERIC:
        yield name, array
        return
    fields = [""]
    if array.kind == _STRUCT:
        (width,) = struct.unpack(order + "i", _data(file, next(array.parts)))
        names = _data(file, next(array.parts)).decode("latin-1")
        fields = [
            "/" + names[k : k + width].partition("\0")[0] for k in range(0, len(names), width)
        ]
    count = math.prod(array.shape)
    for index, part in enumerate(islice(array.parts, count * len(fields))):
        number, field = divmod(index, len(fields))
        inner = name + (f"/{number + 1}" if count > 1 else "") + fields[field]
        yield from _numeric_arrays(file, part.start - 8, order, inner)


def _array_at(file: BinaryIO, start: int, order: str) -> _Array | None:
    """None for what cannot hold frames: empty arrays, text, complex numbers and objects."""
    file.seek(start + 4)
    (length,) = struct.unpack(order + "I", file.read(4))
    if not length:
        return None
    parts = _parts(file, start + 8, start + 8 + length, order)
    (flags,) = struct.unpack_from(order + "I", _data(file, next(parts)))
    if flags & 0xFF not in (_CELL, _STRUCT, *_NUMERIC) or flags & _COMPLEX:
        return None
    shape = np.frombuffer(_data(file, next(parts)), order + "i4").tolist()
    name = _data(file, next(parts)).decode("latin-1")
    return _Array(flags & 0xFF, shape, name, parts) if min(shape) > 0 else None


def _parts(file: BinaryIO, start: int, stop: int, order: str) -> Iterator[_Part]:
    while start < stop:
        file.seek(start)
        kind, length = struct.unpack(order + "II", file.read(8))
        if kind >> 16:  # up to four bytes lie within the tag
            yield _Part(kind & 0xFFFF, start + 4, kind >> 16)
            start += 8
        else:
            yield _Part(kind, start + 8, length)
            start += 8 + length + -length % 8
    raise EOFError("an array ends early")


def _data(file: BinaryIO, part: _Part) -> bytes:
    file.seek(part.start)
    return file.read(min(part.length, _LONGEST_NAMES))


def _inflate(
    element: _Element, start: int, dtype: np.dtype, shape: tuple[int, ...], index: Index
) -> np.ndarray:
    values = np.frombuffer(b"".join(element.pieces()), dtype, math.prod(shape), start)
    return np.asarray(values.reshape(shape, order="F")[index])

"""Recordings saved as arrays by NumPy, or in HDF5."""

import math
import shutil
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from processing.recordings.layouts import joined_bytes
from processing.recordings.recording import (
    NOT_ONE_FRAME,
    Choices,
    Contents,
    Unreadable,
    check_size,
    packed_frames,
)
from processing.recordings.scratch import scratch_file
from processing.recordings.variables import (
    RATE_NAME,
    TIME_NAME,
    Index,
    Variable,
    check_stored,
    contents_of,
)


def open_npy(path: Path, files: ExitStack, choices: Choices) -> Contents:
    with path.open("rb") as file:
        shape, fortran, dtype = _npy_header(file)
        offset = file.tell()
    if dtype.kind not in "iuf" or not shape:
        raise Unreadable(f"holds {dtype} of shape {shape}, not frames of real numbers.")
    # No claim is too large as such: what is cut short still has its whole frames.
    whole = mapped(lambda: path, offset, dtype, shape, fortran)
    contents = contents_of(None, {"frames": whole}, choices._replace(variable=None), usual_axis=0)
    if path.stat().st_size >= offset + math.prod(shape) * dtype.itemsize:
        return contents
    axis = (choices.time_axis or 0) % len(shape)
    in_bytes = math.prod(shape) != contents.count * math.prod(contents.shape)
    in_order = axis == (len(shape) - 1 if fortran else 0) and shape[axis] == contents.count
    if not in_order or (in_bytes and (fortran or dtype != np.uint8)):
        raise Unreadable("is cut short, and stored so that no frame is whole. Copy it again.")
    dtype = np.dtype("<u2") if in_bytes else dtype
    image = contents.shape[:: -1 if fortran else 1]
    count, read = packed_frames(path, offset, dtype, image, contents.count)
    return replace(contents, count=count, read=(lambda a, b: read(a, b).mT) if fortran else read)


def npy_frame(path: Path) -> np.ndarray:
    frame = np.load(path, mmap_mode="r", allow_pickle=False).squeeze()
    if frame.ndim == 3 and frame.shape[2] == 2 and frame.dtype == np.uint8:
        frame = joined_bytes(frame)
    if frame.ndim > 2:
        raise Unreadable(NOT_ONE_FRAME)
    if frame.ndim < 2 or frame.dtype.kind not in "iuf":
        raise Unreadable(
            f"holds {frame.dtype} of shape {frame.shape}, not a frame of real numbers."
        )
    check_size(frame.shape)
    return np.array(frame)


def open_npz(path: Path, files: ExitStack, choices: Choices) -> Contents:
    archive = files.enter_context(zipfile.ZipFile(path))

    def unpack(member: zipfile.ZipInfo) -> Path:
        check_stored(path, member.file_size)
        with archive.open(member) as packed, (target := scratch_file(files)).open("wb") as file:
            shutil.copyfileobj(packed, file, 1 << 16)  # Windows' default takes 16 times as much
        return target

    def load(member: zipfile.ZipInfo, index: Index) -> np.ndarray:
        with archive.open(member) as file:
            return np.asarray(np.lib.format.read_array(file, allow_pickle=False)[index])

    variables = {}
    for member in archive.infolist():
        with archive.open(member) as file:
            shape, fortran, dtype = _npy_header(file)
            offset = file.tell()
        if dtype.kind in "iuf" and 0 not in shape:
            item = Variable(shape, partial(load, member))
            if item.rank > 2:
                item = mapped(partial(unpack, member), offset, dtype, shape, fortran)
            variables[member.filename.removesuffix(".npy")] = item
    return contents_of(path, variables, choices, usual_axis=0)


def mapped(
    locate: Callable[[], Path], offset: int, dtype: np.dtype, shape: tuple[int, ...], fortran: bool
) -> Variable:
    """An array in a file, which `locate` may unpack. A fresh map for each piece saves memory."""
    locate = cache(locate)

    def take(index: Index) -> np.ndarray:
        whole = np.memmap(locate(), dtype, "r", offset, shape, "F" if fortran else "C")
        return np.array(whole[index])

    return Variable(shape, take)


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
        file
    )


def open_hdf5(path: Path, files: ExitStack, choices: Choices) -> Contents:
    return contents_of(path, hdf5_variables(path, files), choices, usual_axis=0)


def hdf5_variables(path: Path, files: ExitStack, matlab: bool = False) -> dict[str, Variable]:
    file = files.enter_context(h5py.File(path, "r"))
    variables: dict[str, Variable] = {}

    def take(key: Any, index: Index) -> np.ndarray:
        """Opens the dataset anew, since each open one keeps a cache of its own."""
        # MATLAB stores the axes back to front.
        return np.asarray(file[key][index[::-1]]).T if matlab else np.asarray(file[key][index])

    def add(name: str, key: Any, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "iuf" and item.size:
            shape = item.shape[::-1] if matlab else item.shape
            variables[name] = Variable(shape, partial(take, key), _unit(item.attrs))

    def collect(name: str, item: Any) -> None:
        if name.startswith("#"):  # MATLAB's own bookkeeping
            return
        for key in item.attrs:
            if RATE_NAME.fullmatch(key) or TIME_NAME.fullmatch(key):
                value = np.asarray(item.attrs[key])
                if value.dtype.kind in "iuf" and value.size:
                    variables[f"{name}/{key}".lstrip("/")] = Variable.of(value)
        add(name, name, item)
        if matlab and isinstance(item, h5py.Dataset) and item.dtype == h5py.ref_dtype:
            check_size((1, 1), item.size)
            for number, cell in enumerate(np.ravel(item[()]), 1):
                add(f"{name}/{number}", cell, file[cell] if cell else None)

    collect("", file)
    file.visititems(collect)
    return variables


def _unit(attributes: Any) -> str:
    if "scale_factor" in attributes or "add_offset" in attributes:
        return ""  # packed values are left as they are stored, so the unit does not apply to them
    key = next((key for key in attributes if key.lower() in ("units", "unit")), None)
    unit = "" if key is None else next(iter(np.ravel(attributes[key])), "")
    return unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)

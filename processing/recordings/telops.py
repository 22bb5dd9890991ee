"""Telops' .hcc files, through fasthcc."""

import warnings
from pathlib import Path

import numpy as np
from fasthcc import HCCReader

from processing.recordings.recording import (
    Clock,
    Contents,
    Unreadable,
    check_size,
    log,
    warn_truncated,
)

_FIRST_TAG = 0xFFF1  # values from here up mark saturated and bad pixels
_RAW, _TEMPERATURE = 0, 2  # calibration modes
_UNITS = {_RAW: "counts", 1: "counts", _TEMPERATURE: "K"}  # the others are radiances
_FIRST_SCALED = 10  # the first version of the header with DataExp and DataOffset
_TICK = 1e-7  # s, of SubSecondTime
_HEADERS_AT_ONCE = 256
_FIELDS = (
    "POSIXTime", "SubSecondTime", "FrameID", "DataOffset", "DataExp", "CalibrationMode",
    "ExposureTime",
)  # fmt: skip


def open_hcc(path: Path) -> Contents:
    with _open(path) as file:
        shape, count = (file.height, file.width), file.n_frames
        check_size(shape, count)
        rate, mode, version = file.frame_rate, file.calibration_mode, file.header_version[0]
    fields = [_fields(path, start) for start in range(0, count, _HEADERS_AT_ONCE)]
    if path.stat().st_size > count * 2 * shape[1] * (shape[0] + 2):  # two rows of header
        warn_truncated(path, count)
    seconds, ticks, numbers, offsets, exponents, modes, exposures = np.concatenate(fields).T
    if (modes != mode).any():
        raise Unreadable(
            f"its calibration mode changes at frame {np.argmax(modes != mode) + 1}. "
            "Export each part by itself."
        )
    unit = _UNITS.get(mode, "")
    if unit == "counts" and np.ptp(exposures):
        log.warning(
            "%s: the exposure changes, and the counts with it, which can shift the phase. "
            "Record with automatic exposure off.",
            path,
        )
    scales = 2.0**exponents
    scaled = mode == _TEMPERATURE or (
        mode != _RAW and version >= _FIRST_SCALED and (exponents.any() or offsets.any())
    )

    def read(start: int, stop: int) -> np.ndarray:
        with _open(path) as file:
            counts: np.ndarray = file.read_frames(start, stop)
        if not scaled:
            return counts
        values = counts * scales[start:stop, None, None] + offsets[start:stop, None, None]
        return np.where(counts < _FIRST_TAG, values, np.nan).astype(np.float32)

    return Contents(
        shape,
        count,
        read,
        Clock(seconds - seconds[0] + ticks * _TICK, "its timestamps"),
        numbers,
        frame_rate=rate,
        saturation=None if scaled else _FIRST_TAG,
        unit=unit,
    )


def _fields(path: Path, start: int) -> np.ndarray:
    with _open(path) as file:
        headers = file.read_metadata(start, min(start + _HEADERS_AT_ONCE, file.n_frames))
    return np.array([[header.get(name, 0) for name in _FIELDS] for header in headers], float)


def _open(path: Path) -> HCCReader:
    """The reader maps the file, so a fresh one for each piece keeps the memory in use small."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "File has .* trailing bytes")
        return HCCReader(path)

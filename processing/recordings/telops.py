"""Telops' .hcc files, through fasthcc."""

import warnings
from pathlib import Path

import numpy as np
from fasthcc import HCCReader

from processing.recordings.recording import Contents, check_size, warn_truncated

_FIRST_TAG = 0xFFF1  # values from here up mark saturated and bad pixels
_TEMPERATURE = 2  # a calibration mode
_TICK = 1e-7  # s, of SubSecondTime
_FIELDS = ("POSIXTime", "SubSecondTime", "FrameID", "DataOffset", "DataExp")


def open_hcc(path: Path) -> Contents:
    with _open(path) as file:
        shape, count = (file.height, file.width), file.n_frames
        check_size(shape, count)
        rate, mode = file.frame_rate, file.calibration_mode
        headers = (file.read_metadata(index, index + 1)[0] for index in range(count))
        fields = np.array([[header.get(name, 0) for name in _FIELDS] for header in headers])
    if path.stat().st_size > count * 2 * shape[1] * (shape[0] + 2):  # two rows of header
        warn_truncated(path, count)
    seconds, ticks, numbers, offsets, exponents = fields.T
    scales = 2.0**exponents

    def read(start: int, stop: int) -> np.ndarray:
        with _open(path) as file:
            counts: np.ndarray = file.read_frames(start, stop)
        if mode != _TEMPERATURE:
            return counts
        kelvin = counts * scales[start:stop, None, None] + offsets[start:stop, None, None]
        return np.where(counts < _FIRST_TAG, kelvin, np.nan).astype(np.float32)

    return Contents(
        shape,
        count,
        read,
        stamps=seconds - seconds[0] + (ticks - ticks[0]) * _TICK,
        ticks=numbers - numbers[0] if (np.diff(numbers) > 0).all() else None,
        frame_rate=rate,
        saturation=None if mode == _TEMPERATURE else _FIRST_TAG,
        unit="K" if mode == _TEMPERATURE else "counts",
    )


def _open(path: Path) -> HCCReader:
    """The reader maps the file, so a fresh one for each piece keeps the memory in use small."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "File has .* trailing bytes")
        return HCCReader(path)

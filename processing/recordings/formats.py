"""Opens a recording with the reader of its format, and settles when each frame was taken."""

import math
import os
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from _coatwave_errors import InputError
from processing.recordings import arrays, cedip, flir, folder, images, telops
from processing.recordings.recording import Contents, Recording, Unreadable, log, naming

_ARRAY_READERS = {
    ".npy": arrays.open_npy,
    ".mat": arrays.open_mat,
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nc"), arrays.open_hdf5),
}
_CAMERA_READERS = {
    ".seq": flir.open_seq,
    ".fff": flir.open_seq,
    ".sfmov": flir.open_sfmov,
    ".ptw": cedip.open_ptw,
    ".hcc": telops.open_hcc,
}
_TIFF = (".tif", ".tiff")


def open_recording(
    path: str | os.PathLike[str],
    *,
    frame_rate: float | None = None,
    time_axis: int | None = None,
    variable: str | None = None,
) -> Recording:
    """Open a file, or a folder of numbered frames, without loading the frames.

    Times are those of an array file's own time variable, or else count from the first frame.
    `frame_rate` serves where a file has no timestamps. `time_axis` and `variable` say where
    the frames are in .npy, HDF5 and .mat files.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    if frame_rate is not None and not 0 < frame_rate < math.inf:
        raise InputError(f"--frame-rate must be a positive number of frames/s, not {frame_rate}.")
    with ExitStack() as files, naming(path):
        path.stat()
        if path.is_dir():
            contents = folder.open_folder(path)
        elif suffix in _ARRAY_READERS:
            contents = _ARRAY_READERS[suffix](path, files, variable, time_axis)
        elif suffix in _TIFF:
            contents = images.open_tiff(path, files)
        elif suffix in _CAMERA_READERS:
            contents = _CAMERA_READERS[suffix](path)
        else:
            known = ", ".join([*_ARRAY_READERS, *_TIFF, *_CAMERA_READERS])
            raise Unreadable(
                f"is not a known kind of recording. Give one of {known}, "
                "or a folder of numbered TIFF, PNG or CSV frames."
            )
        if contents.count < 1:
            raise Unreadable("holds no frames.")
        return Recording(
            str(path),
            contents.shape,
            _times(path, contents, frame_rate),
            contents.read,
            contents.saturation,
            contents.unit,
            files.pop_all().close,
        )


def _times(path: Path, contents: Contents, given: float | None) -> np.ndarray:
    if contents.count == 1:
        return np.zeros(1)
    nominal = contents.frame_rate
    rate = given or (nominal if nominal and 0 < nominal < math.inf else None)
    stamps = contents.stamps
    # Stamps that never change are a field that the camera did not fill in.
    if stamps is not None and (stamps != stamps[0]).any():
        steps = np.diff(stamps)
        rising = np.isfinite(steps) & (steps > 0)
        if rising.all():
            actual = 1 / np.median(steps)
            if rate and abs(actual / rate - 1) > 0.05:
                message = "%s: its timestamps show %.4g frames/s, not %.4g; using the timestamps."
                log.warning(message, path, actual, rate)
            return stamps
        fault = f"its timestamps do not increase at frame {np.argmin(rising) + 1}"
        if not given:
            raise Unreadable(f"{fault}. Give --frame-rate to take the frames as evenly spaced.")
        log.warning("%s: %s; taking the frames as evenly spaced.", path, fault)
    if not rate:
        raise Unreadable("holds no frame rate, and no times in a known unit. Give --frame-rate.")
    return (np.arange(contents.count) if contents.ticks is None else contents.ticks) / rate

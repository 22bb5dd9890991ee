"""Opens a recording with the reader of its format."""

import math
import os
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

from _coatwave_errors import InputError
from processing.recordings import (
    arrays,
    cedip,
    flir,
    folder,
    images,
    layouts,
    matlab,
    pixels,
    sfmov,
    telops,
    text_frames,
    timing,
    video,
)
from processing.recordings.recording import Choices, Contents, Recording, Unreadable, naming
from processing.recordings.unsupported import advice_on

_READERS_WITH_CHOICES = {
    ".npy": arrays.open_npy,
    ".npz": arrays.open_npz,
    ".mat": matlab.open_mat,
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nc"), arrays.open_hdf5),
    **dict.fromkeys(text_frames.SUFFIXES, text_frames.open_text),
}
_EXPORT_READERS = {
    **dict.fromkeys((".tif", ".tiff"), images.open_tiff),
    **dict.fromkeys(video.SUFFIXES, video.open_video),
}
_CAMERA_READERS = {
    **dict.fromkeys((".seq", ".fff", ".csq"), flir.open_seq),
    ".sfmov": sfmov.open_sfmov,
    ".ptw": cedip.open_ptw,
    ".hcc": telops.open_hcc,
}
_SUFFIXES = (*_READERS_WITH_CHOICES, *_EXPORT_READERS, *_CAMERA_READERS)
_FOLDER = "a folder with a numbered TIFF, PNG, CSV, SEQ, .npy or .mat file for each frame"


def open_recording(
    path: str | os.PathLike[str],
    *,
    frame_rate: float | None = None,
    time_axis: int | None = None,
    variable: str | None = None,
    time_variable: str | None = None,
    frame_size: tuple[int, int] | None = None,
) -> Recording:
    """Open a file, or a folder of numbered frames, without loading the frames.

    Times are those of an array file's own time variable, or else count from the first frame.
    `frame_rate` overrides the file's rate. `time_axis` and `variable` say where the frames are
    in NumPy, HDF5 and .mat files, and `time_variable` where their times are. `frame_size` is the
    width and height of frames that are stored as one row each.
    """
    path = Path(path)
    if frame_rate is not None and not 0 < frame_rate < math.inf:
        raise InputError(f"--frame-rate must be a positive number of frames/s, not {frame_rate}.")
    with ExitStack() as files, naming(path):
        if path.is_dir():
            contents = _open_folder(path, files)
        else:
            choices = Choices(frame_rate, time_axis, variable, time_variable, frame_size)
            contents = _open_file(path, files, choices)
        if contents.count < 1:
            raise Unreadable("holds no frames.")
        if frame_size is not None:
            contents = layouts.in_frame_size(contents, frame_size)
        # A camera's own format says what its bytes mean; an export has lost that.
        if contents.saturation is None and path.suffix.lower() not in _CAMERA_READERS:
            contents = pixels.mended(path, layouts.without_picture(path, contents))
        times, source = timing.settle(path, contents, frame_rate)
        return Recording(
            str(path),
            contents.shape,
            times,
            contents.read,
            contents.saturation,
            contents.unit,
            files.pop_all().close,
            source,
            numbers=None if frame_rate else timing.sound_numbers(contents),
            own_zero=bool(times[0]) or (contents.clock is not None and contents.clock.own_zero),
            rate_in_doubt=contents.rate_in_doubt and not frame_rate,
        )


def _open_file(path: Path, files: ExitStack, choices: Choices) -> Contents:
    suffix = path.suffix.lower()
    if advice := advice_on(path):
        raise Unreadable(advice)
    if suffix in _READERS_WITH_CHOICES:
        return _READERS_WITH_CHOICES[suffix](path, files, choices)
    if suffix in _EXPORT_READERS:
        return _EXPORT_READERS[suffix](path, files)
    if suffix in _CAMERA_READERS:
        return _CAMERA_READERS[suffix](path)
    if suffix in folder.SUFFIXES:
        raise Unreadable("holds one frame. Give the folder with the whole series.")
    raise Unreadable(
        f"is not a known kind of recording. Give one of {', '.join(_SUFFIXES)}, or {_FOLDER}."
    )


def _open_folder(path: Path, files: ExitStack) -> Contents:
    if series := folder.find_series(path):
        return folder.open_series(path, series, files)
    inside = sorted(item for item in path.iterdir() if not item.name.startswith((".", "__")))
    if len(inside) == 1 and inside[0].is_dir() and not inside[0].is_symlink():
        return _open_folder(inside[0], files)  # as unpacking an archive leaves it
    kinds = Counter(item.suffix.lower() for item in inside)
    for item in sorted(filter(Path.is_file, inside), key=lambda f: -kinds[f.suffix.lower()]):
        if advice := advice_on(item):
            raise Unreadable(f"{item.name} {advice}")
        if item.suffix.lower() in _SUFFIXES:
            raise Unreadable(
                f"holds no numbered frames. If {item.name} is a whole recording, give that file."
            )
    raise Unreadable(f"holds no numbered frames. Give {_FOLDER}, such as frame_001.tif.")

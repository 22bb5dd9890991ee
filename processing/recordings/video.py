"""Video that OpenCV reads. It is made to be looked at, so it is the last resort."""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from processing.recordings.opencv import quiet_opencv
from processing.recordings.recording import (
    IN_COLOUR,
    MOST_FRAMES,
    Clock,
    Contents,
    Unreadable,
    check_size,
    log,
    warn_truncated,
)
from processing.recordings.video_scan import scan

SUFFIXES = (".avi", ".mp4", ".m4v", ".mov", ".mkv", ".webm", ".wmv", ".mpg", ".mpeg")

# AVI, QuickTime, Matroska, ASF and MPEG. FFmpeg would also follow a playlist of such a name.
_CONTAINER = re.compile(
    rb"RIFF|.{4}(?:ftyp|moov|mdat|wide|free)|\x1aE\xdf\xa3|0&\xb2u|\0\0\x01[\xba\xb3]", re.DOTALL
)
_GREY_16 = int.from_bytes(b"Y1\0\x10", "little")  # FFmpeg's tag of that pixel format
_TINT = 24  # levels between the channels of a pixel; compression tints grey by less
_COLOURED_SHARE = 0.2  # of the image; a logo or a colour bar covers less
_READ_AHEAD = 16  # frames by which a decoder may meet the end of a file early
_DAMAGED = "is not a video that can be decoded. Copy it again, or export TIFF or CSV frames."


def open_video(path: Path, files: ExitStack) -> Contents:
    with path.open("rb") as file:
        if not _CONTAINER.match(file.read(8)):
            raise Unreadable(_DAMAGED)
    player = _Player(path)
    files.callback(player.close)
    first = player.read(0, 1)
    times, rate = _whole_frames(path)
    log.warning(
        "%s is a video. Automatic gain and compression can shift the phase by more than its "
        "uncertainty, and it may play at another rate than it was recorded. Prefer raw frames.",
        path,
    )
    return Contents(
        first.shape[1:],
        len(times),
        player.read,
        Clock(times, "the video's timestamps", 1e-3) if (np.diff(times) > 0).all() else None,
        frame_rate=rate,
        saturation=np.iinfo(first.dtype).max,
        rate_in_doubt=True,
    )


def _whole_frames(path: Path) -> tuple[np.ndarray, float]:
    """The time of each whole frame in ms, and the nominal rate. Headers miscount frames."""
    found = scan(path, MOST_FRAMES)
    times, count = np.array(found.times), len(found.times)
    check_size((1, 1), count)
    if not count:
        raise Unreadable(_DAMAGED)
    faulty = [frame for frame in found.complaints if 0 < frame < count]
    if len(faulty) >= count / 2:  # it is about a habit of the program that wrote the frames
        faulty = []
    ends_early = found.claimed > max(count, np.ptp(times) * 1e-3 * found.rate + 1) + 1
    is_cut = ends_early or count in found.complaints
    # Only the frames just before the cut of a truncated file may be faulty.
    damaged = [frame for frame in faulty if not is_cut or frame < count - _READ_AHEAD]
    damaged += found.holes
    if not found.finished or (ends_early and _is_whole_avi(path)):
        damaged += faulty or [count]
    if damaged:
        raise Unreadable(f"is damaged at frame {min(damaged) + 1}. Copy or export it again.")
    if is_cut:
        times = times[: min([*faulty, count - 1])]  # the last one may be incomplete
        warn_truncated(path, len(times))
    return times, found.rate


def _is_whole_avi(path: Path) -> bool:
    """Such a file has no timestamps, so frames that are missing in it shift all later ones."""
    with path.open("rb") as file:
        start = file.read(8)
    return start[:4] == b"RIFF" and int.from_bytes(start[4:], "little") + 8 == path.stat().st_size


class _Player:
    """Decodes from the start, and goes back there when it must: seeking is not exact."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._capture: Any = None
        self._next = 0

    def close(self) -> None:
        if self._capture is not None:
            self._capture.release()

    def read(self, start: int, stop: int) -> np.ndarray:
        frames: list[np.ndarray] = []
        with quiet_opencv() as cv2:
            if self._capture is None or start < self._next:
                self._rewind(cv2)
            while self._next < stop:
                done, image = self._capture.read()
                self._next += 1
                if not done:
                    raise Unreadable(_DAMAGED)
                if self._next > start:
                    if not frames and image.ndim == 3 and _is_coloured(image):
                        raise Unreadable(IN_COLOUR)
                    grey = image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)
                    frames.append(grey)
        return np.stack(frames)

    def _rewind(self, cv2: Any) -> None:
        self.close()
        # With one thread, the decoder cannot write to the terminal between two reads.
        settings = [cv2.CAP_PROP_N_THREADS, 1]
        capture = cv2.VideoCapture(str(self._path.resolve()), cv2.CAP_FFMPEG, settings)
        self._capture, self._next = capture, 0
        if not capture.isOpened():
            raise Unreadable(_DAMAGED)
        sides = (cv2.CAP_PROP_FRAME_HEIGHT, cv2.CAP_PROP_FRAME_WIDTH)
        check_size(tuple(int(capture.get(side)) for side in sides))
        if capture.get(cv2.CAP_PROP_CODEC_PIXEL_FORMAT) == _GREY_16:
            capture.set(cv2.CAP_PROP_CONVERT_RGB, 0)  # which would keep only 8 bits


def _is_coloured(image: np.ndarray) -> bool:
    return bool((np.ptp(image, axis=2) > _TINT).mean() > _COLOURED_SHARE)

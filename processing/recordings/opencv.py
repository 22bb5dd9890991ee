"""OpenCV, without the messages that it and its decoders write to the terminal."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_STDERR = 2
_REDIRECTING = threading.RLock()


@contextmanager
def quiet_opencv() -> Iterator[Any]:
    """Gives the module.

    libpng and FFmpeg write past OpenCV's logger, so the process's stderr is set aside meanwhile.
    """
    import cv2  # slow to import

    with _REDIRECTING, Path(os.devnull).open("wb") as sink:
        terminal = os.dup(_STDERR)
        level = cv2.utils.logging.getLogLevel()
        try:
            cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
            os.dup2(sink.fileno(), _STDERR)
            yield cv2
        finally:
            os.dup2(terminal, _STDERR)
            os.close(terminal)
            cv2.utils.logging.setLogLevel(level)

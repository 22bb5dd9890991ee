"""OpenCV, without the messages that it and its decoders write to the terminal."""

import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_STDERR = 2
_REDIRECTING = threading.RLock()


@contextmanager
def quiet_opencv() -> Iterator[tuple[Any, Callable[[], int]]]:
    """The module, and a function that gives how many bytes its decoders have complained so far.

    libpng and FFmpeg write past OpenCV's logger, so the process's stderr is set aside meanwhile.
    """
    import cv2  # slow to import

    with _REDIRECTING, tempfile.TemporaryFile() as sink:
        terminal = os.dup(_STDERR)
        level = cv2.utils.logging.getLogLevel()
        try:
            cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
            os.dup2(sink.fileno(), _STDERR)
            yield cv2, lambda: os.fstat(sink.fileno()).st_size
        finally:
            os.dup2(terminal, _STDERR)
            os.close(terminal)
            cv2.utils.logging.setLogLevel(level)

"""Decodes a video in a process of its own, to hear what the decoder says about each frame.

FFmpeg reports damage only as text on its standard error. On Windows a program cannot intercept
that within its own process, but it can read all that a child process writes.
"""

import ctypes
import os
import subprocess
import sys
from array import array
from dataclasses import dataclass, field
from pathlib import Path

_MARK = "coatwave:"  # starts the lines that are not the decoder's
_TRIES = 200  # to get another frame after one has failed


@dataclass
class Scan:
    rate: float = 0.0  # frames/s, as the header states
    claimed: float = 0.0  # frames, likewise
    times: "array[float]" = field(default_factory=lambda: array("d"))  # ms
    complaints: list[int] = field(default_factory=list)  # the frames that the decoder was at
    holes: list[int] = field(default_factory=list)  # frames that came after one had failed
    finished: bool = False  # False if the decoder crashed, or there were too many frames


def scan(path: Path, most: int) -> Scan:
    """Of no more than one frame beyond `most`."""
    found = Scan()
    # -P keeps this folder off the module path, where it would hide other modules.
    command = [sys.executable, "-P", __file__, str(path.resolve())]
    settings = {k: x for k, x in os.environ.items() if not k.startswith("OPENCV_")}
    with subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=settings | {"OPENCV_LOG_LEVEL": "SILENT"},
    ) as child:
        try:
            for line in child.stdout or ():
                _note(found, line.decode(errors="replace"))
                if len(found.times) > most:
                    break
        finally:
            child.kill()
    return found


def _note(found: Scan, line: str) -> None:
    said, _, ours = line.partition(_MARK)
    if said.strip() and found.complaints[-1:] != [len(found.times)]:
        found.complaints.append(len(found.times))
    match ours.split():
        case ["header", rate, claimed]:
            found.rate, found.claimed = float(rate), float(claimed)
        case ["frame", time, failures]:
            found.holes += [len(found.times)] * (failures != "0")
            found.times.append(float(time))
        case ["end"]:
            found.finished = True


def _report(path: str) -> None:
    import cv2

    def say(*words: object) -> None:
        if sys.platform == "win32":  # where FFmpeg's text waits in a buffer of the C library
            ctypes.cdll.msvcrt.fflush(None)
        print(_MARK, *words, flush=True)

    # With one thread, a complaint comes while its own frame is being read.
    capture = cv2.VideoCapture(path, cv2.CAP_FFMPEG, [cv2.CAP_PROP_N_THREADS, 1])
    say("header", capture.get(cv2.CAP_PROP_FPS), capture.get(cv2.CAP_PROP_FRAME_COUNT))
    failures = 0
    while failures < _TRIES:
        if capture.grab():
            say("frame", capture.get(cv2.CAP_PROP_POS_MSEC), failures)
            failures = 0
        else:
            failures += 1
    say("end")


if __name__ == "__main__":
    _report(sys.argv[1])

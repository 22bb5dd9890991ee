"""What was done to a series of frames, and the one line that tells it."""

from dataclasses import astuple, dataclass
from typing import Self


@dataclass(frozen=True)
class Findings:
    repeated: int = 0  # frames that repeat the one before, and were left out
    steps: int = 0  # shutter corrections, after each of which a step was fitted
    restamped: int = 0  # frames whose times were taken from the steady rate
    untimed: int = 0  # frames whose times cannot be known, and were left out
    clock_jumps: tuple[tuple[int, float], ...] = ()  # the frame after each, and its size in s

    def __add__(self, other: Self) -> "Findings":
        return Findings(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def line(self) -> str:
        """A sentence, or nothing if the frames were tidy."""
        done = []
        if self.repeated:
            done.append(f"left out {_count(self.repeated, 'repeated frame')}")
        if self.steps:
            done.append(f"fitted the step after {_count(self.steps, 'pause')} of the image")
        if self.restamped:
            done.append(f"corrected {_count(self.restamped, 'timestamp')} from the steady rate")
        if self.untimed:
            done.append(f"left out {_count(self.untimed, 'frame')} with a wrong timestamp")
        if self.clock_jumps:
            (frame, seconds), more = self.clock_jumps[0], len(self.clock_jumps) - 1
            others = f", and {_count(more, 'later jump')}" if more else ""
            done.append(f"removed a clock jump of {seconds:+.3g} s at frame {frame}{others}")
        return f"{'; '.join(done).capitalize()}." if done else ""


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"

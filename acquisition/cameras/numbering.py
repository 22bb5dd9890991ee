"""From a camera's frame ids to numbers that start at the first frame of an acquisition.

Frame 0 marks the phase of the light, so the first id to arrive cannot be taken for it: the
frames before it may be lost. Ids start at 0 or at 1 with each acquisition, or run on from the
one before. Trial acquisitions show which.
"""

from acquisition.errors import DeviceError

_LONGEST_GAP = 2**15  # frames; an id that falls back by less than a wrap is a restart


class Numbering:
    def __init__(self) -> None:
        self.first_id: int | None = None  # where ids restart with each acquisition
        self.runs_on = False  # where they do not
        self._trial_ids: list[int] = []
        self._last_id: int | None = None
        self._number: int | None = None  # of `_last_id`, in this acquisition
        self._incomplete = 0  # how many had come before `_last_id`
        self._trailing = 0  # incomplete frames after `_last_id`, in earlier acquisitions
        self._uses_zero = False

    @property
    def known(self) -> bool:
        return self.runs_on or self.first_id is not None

    def learn(self, frame_id: int, incomplete: int) -> None:
        """Take in the first frame of a trial, and the count of incomplete ones before it."""
        if self._follows(frame_id, incomplete):
            self.runs_on = True
        first = frame_id - incomplete
        self._trial_ids.append(first)
        # A single 1 might be a 0 that was lost, and a single 0 a counter fresh from power-on.
        low = [trial for trial in self._trial_ids if trial in (0, 1)]
        if len(low) >= 2 and not self.runs_on:
            self.first_id = min(low)

    def number(self, frame_id: int, incomplete: int) -> tuple[int, bool]:
        """A frame's number, and False if it is a first frame whose number is only a guess."""
        self._uses_zero |= frame_id == 0
        certain = True
        if self._number is not None and self._last_id is not None:
            step = self._step(self._last_id, frame_id)
            if not step:
                raise DeviceError(
                    f"The camera's frame ids went from {self._last_id} to {frame_id}, so lost "
                    "frames cannot be counted. Check its power, or use another producer."
                )
            number = self._number + step
        elif self.first_id is not None and frame_id - self.first_id in range(_LONGEST_GAP):
            number = frame_id - self.first_id
        else:
            # Ids that are missing may be from the end of one acquisition or the start of this.
            number, certain = incomplete, self.runs_on and self._follows(frame_id, incomplete)
        self._last_id, self._number = frame_id, number
        self._incomplete, self._trailing = incomplete, 0
        return number, certain

    def end(self, incomplete: int) -> None:
        """Close an acquisition that had this many incomplete frames in all."""
        self._trailing += incomplete - self._incomplete
        self._number, self._incomplete = None, 0

    def _follows(self, frame_id: int, incomplete: int) -> bool:
        if self._last_id is None:
            return False
        return self._step(self._last_id, frame_id) == self._trailing + incomplete + 1

    def _step(self, before: int, after: int) -> int:
        """Frames from one id to the next; 0 if the second cannot have come after the first."""
        if after >= before:
            return after - before
        # GigE Vision 1 goes from 65535 to 1. Other counters pass through 0.
        short = 2**16 if self._uses_zero or after == 0 else 2**16 - 1
        step = after - before + (short if before < 2**16 else 2**32)
        return step if 0 < step < _LONGEST_GAP else 0

"""What the measuring thread and the servers share: the state, the last result, and requests."""

import math
import threading
import time
from collections import deque
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Literal

from _coatwave_errors import InputError
from coatwave.analysis.judging import worst
from coatwave.config.recipe import Recipe
from coatwave.monitoring.alarms import Chart
from coatwave.monitoring.cycle import Maps, blank_readings
from inversion import Flag

STOP_SECONDS = 5.0  # that a request to stop waits for the source to be off
LONGEST_PART_ID = 200

Record = dict[str, Any]  # a result as JSON
Activity = Literal["measuring", "waiting", "stopped", "fault"]


class Refused(Exception):
    """A request that the monitor cannot follow in its present state."""


@dataclass(frozen=True)
class Part:
    id: str | None = None
    arrived: float = -math.inf  # time.monotonic


def timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")


class Board:
    """No method holds the lock for longer than it takes to copy a few values."""

    def __init__(self, recipe: Recipe, *, simulated: bool, laser: bool) -> None:
        self.recipe, self.simulated, self.laser = recipe, simulated, laser
        self.triggered = recipe.tables.monitor.mode == "triggered"
        self.running = True  # as last asked; a fault takes it back
        self.source_may_be_on = False
        self.shape: tuple[int, int] | None = None  # (y, x), once connected
        self._changed = threading.Condition()
        self._activity: Activity = "stopped"
        self._fault: str | None = None
        self._parts = deque([Part()], maxlen=256)
        self._pending: Part | None = None
        self._maps = Maps()
        self._current = False
        self._ended = self._due = math.inf
        blanks = blank_readings(recipe, Flag(0))
        self._no_verdict = worst(reading.verdict for reading in blanks)
        self._blanks = [reading.as_json() for reading in blanks]
        self._record: Record = {
            "sequence": 0,
            "time": None,
            "part_id": None,
            "simulated": simulated,
            "verdict": None,
            "alarm": False,
            "drift": False,
            "window_s": None,
            "frequencies_hz": [],
            "lost_frames": 0,
            "notes": [],
            "readings": [reading.as_json() | Chart().add(reading) for reading in blanks],
        }

    def latest(self) -> Record:
        """The last result and the state. A result that is not current loses its values."""
        with self._changed:
            record, state, now = self._record, self._state(), time.monotonic()
            stale = state == "measuring" and now > self._due
            valid = self._current and state in ("measuring", "waiting") and not stale
            source = "on" if self._activity == "measuring" else "off"
            status = {
                "state": "stale" if stale else state,
                "valid": valid,
                "age_s": round(now - self._ended, 2) if record["sequence"] else None,
                "source": "unknown" if self.source_may_be_on else source,
                "fault": self._fault if state == "fault" else None,
            }
        if not valid:
            pairs = zip(record["readings"], self._blanks, strict=True)
            readings = [reading | blank | {"average_um": None} for reading, blank in pairs]
            record = record | {"verdict": self._no_verdict, "notes": [], "readings": readings}
        return {"sequence": record["sequence"]} | status | record

    def maps(self) -> Maps:
        with self._changed:
            return self._maps if self.latest()["valid"] else Maps()

    def _state(self) -> str:
        busy = self._activity in ("measuring", "waiting")
        if self.running != busy:
            return "starting" if self.running else "stopping"
        return "measuring" if self._pending else self._activity

    # Requests, from any thread.

    def start(self) -> None:
        with self._changed:
            if self.running:
                return
            if self.laser:
                raise Refused(
                    "The laser is disarmed, and no remote call can arm it. "
                    "Start the monitor again at its console, with --arm-laser."
                )
            if self._state() == "stopping":
                raise Refused("The monitor is still stopping. Try again in a moment.")
            self.running = True
            self._changed.notify_all()

    def stop(self) -> None:
        """Returns once the source is off, or after `STOP_SECONDS`."""
        with self._changed:
            self.running, self._current, self._pending = False, False, None
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._state() != "stopping", STOP_SECONDS)

    def trigger(self, part_id: str | None) -> None:
        if part_id is not None and not (part_id.isprintable() and len(part_id) <= LONGEST_PART_ID):
            raise InputError(f"part_id must be one line of at most {LONGEST_PART_ID} characters.")
        with self._changed:
            state = self._state()
            if self.triggered and state == "measuring":
                raise Refused("A part is being measured. Wait for its result.")
            if state not in ("measuring", "waiting"):
                raise Refused(f"No part can be measured in the state '{state}'.")
            part = Part(part_id or None, time.monotonic())
            self._parts.append(part)
            if self.triggered:
                self._pending, self._current, self._due = part, False, math.inf
                self._changed.notify_all()

    # For the measuring thread.

    def part_at(self, moment: float) -> Part:
        with self._changed:
            return next(
                (p for p in reversed(self._parts) if p.arrived <= moment), Part(None, moment)
            )

    def connected(self, shape: tuple[int, int]) -> None:
        """Connecting has read the source back as off."""
        with self._changed:
            self.shape, self.source_may_be_on, self._activity = shape, False, "stopped"

    def wait_for_start(self, timeout: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: self.running, timeout)

    def settle(self) -> None:
        """With the source off: take up the state that was asked for."""
        with self._changed:
            self._activity = "measuring" if not self.triggered else "waiting"
            if not self.running:
                self._activity = "stopped"
            self._changed.notify_all()

    def begin(self, seconds: float, timeout: float) -> bool:
        """Whether there is something to measure. Its first result is due in `seconds`."""
        with self._changed:
            self.settle()
            if not self.running:
                self.wait_for_start(timeout)
            elif self.triggered and self._pending is None:
                self._changed.wait(timeout)
            else:
                self._activity, self._due = "measuring", time.monotonic() + seconds
                return True
            return False

    def publish(self, record: Record, maps: Maps, ended: float, lasts: float) -> None:
        """`ended` is when its last frame was taken. It is stale `lasts` seconds later."""
        with self._changed:
            self._record, self._maps, self._current = record, maps, self.running
            self._ended, self._due, self._pending = ended, ended + lasts, None
            if self.triggered:
                self.settle()

    def fail(self, message: str, source_may_be_on: bool) -> None:
        with self._changed:
            self.running, self._current, self._pending = False, False, None
            self._activity, self._due = "fault", math.inf
            self.explain(message, source_may_be_on)

    def explain(self, message: str, source_may_be_on: bool) -> None:
        """Say more of a fault that is shown already. A start asked for since then stands."""
        with self._changed:
            self._fault, self.source_may_be_on = message, source_may_be_on
            self._changed.notify_all()

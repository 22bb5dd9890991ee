"""The measuring thread: connect, measure while asked to, and latch any fault."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable

from _coatwave_errors import InputError
from acquisition.errors import DeviceError, SourceMayBeOn, causes
from coatwave.analysis.judging import worst
from coatwave.config.rig import Rig
from coatwave.measuring.referencing import Correction
from coatwave.measuring.session import Session, connected
from coatwave.monitoring.alarms import Chart
from coatwave.monitoring.board import Board, Record, timestamp
from coatwave.monitoring.cycle import Outcome
from coatwave.monitoring.history import History
from coatwave.monitoring.line import Line

log = logging.getLogger("coatwave")

MAY_BE_ON = "THE SOURCE MAY STILL BE ON. Check it now."
_POLL_SECONDS = 0.1  # short waits, because Windows delivers Ctrl-C only between them


class Gauge:
    """Run it on the main thread, where a signal can interrupt it and turn the source off."""

    def __init__(
        self,
        board: Board,
        rig: Rig,
        correction: Correction,
        history: History,
        on_result: Callable[[Record], None],
        until: threading.Event,
    ) -> None:
        self._board, self._rig, self._correction = board, rig, correction
        self._history, self._on_result, self._until = history, on_result, until
        self._charts: dict[tuple[str, str], Chart] = defaultdict(Chart)
        self._fault_shown = False

    def run(self, on_ready: Callable[[], None]) -> None:
        """What goes wrong before `on_ready` is raised. After it, a fault is shown and latched."""
        board, ready = self._board, False
        try:
            while not self._until.is_set():
                if ready and not board.wait_for_start(_POLL_SECONDS):
                    continue
                try:
                    with connected(board.recipe, self._rig) as session:
                        board.connected(self._rig.camera.info.shape)
                        line = Line(session, self._correction, board, self._halted, self._report)
                        self._history.describe(
                            session.provenance().stated() | self._correction.provenance()
                        )
                        board.settle()
                        if not ready:
                            on_ready()
                            ready = True
                        self._measure(line, session)
                except (DeviceError, InputError) as error:
                    if not ready or any(isinstance(e, KeyboardInterrupt) for e in causes(error)):
                        raise
                    self._latch(error)
        except KeyboardInterrupt:
            if not board.source_may_be_on:
                raise
        if board.source_may_be_on:
            raise SourceMayBeOn(f"{self._rig.source.identity} was never read back as off.")

    def _halted(self) -> bool:
        return not self._board.running or self._until.is_set()

    def _measure(self, line: Line, session: Session) -> None:
        try:
            while not self._until.is_set():
                if self._board.begin(line.patience, _POLL_SECONDS):
                    line.measure()
                else:
                    session.station.rest()
        except (DeviceError, InputError) as error:
            # Shown now, because closing a lost device may take many seconds.
            self._board.fail(str(error), session.station.lit)
            self._fault_shown = True
            raise

    def _latch(self, error: Exception) -> None:
        faults = [e for e in causes(error) if e is error or isinstance(e, DeviceError)]
        unsafe = self._board.source_may_be_on or any(isinstance(e, SourceMayBeOn) for e in faults)
        message = " ".join(dict.fromkeys(str(cause) for cause in reversed(faults)))
        show = self._board.explain if self._fault_shown else self._board.fail
        show(message, unsafe)
        self._fault_shown = False
        log.warning("Fault: %s\n%s", message, MAY_BE_ON if unsafe else "The source is off.")

    def _report(self, outcome: Outcome, lasts: float) -> None:
        windows, ended = outcome.windows, outcome.windows[-1].ended
        readings = [
            reading.as_json() | self._charts[reading.region, reading.layer].add(reading)
            for reading in outcome.readings
        ]
        record = {
            "sequence": self._history.next_sequence(),
            "time": timestamp(time.time() - (time.monotonic() - ended)),
            "part_id": self._board.part_at(ended).id,
            "simulated": self._rig.simulated,
            "verdict": worst(reading.verdict for reading in outcome.readings),
            "alarm": any(reading["alarm"] for reading in readings),
            "drift": any(reading["drift"] for reading in readings),
            "window_s": round(sum(window.seconds for window in windows), 3),
            "frequencies_hz": sorted(outcome.maps.phase),
            "lost_frames": sum(window.lost_frames for window in windows),
            "notes": outcome.notes,
            "readings": readings,
        }
        if (trouble := self._history.add(record)) is not None:
            record = record | {"notes": [trouble, *outcome.notes]}
        self._board.publish(record, outcome.maps, ended, lasts)
        self._on_result(record)

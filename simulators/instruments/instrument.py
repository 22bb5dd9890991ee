"""What all simulated generators share: the cables to the rig, a transcript, and faults."""

import math
import re
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from _coatwave_errors import InputError
from simulators.instruments.channel import Channel
from simulators.signal import Signal

TTL_LOW, TTL_HIGH = 0.8, 2.0  # V
PROMPT_EDGE = math.radians(0.2)  # a first edge this soon counts as the start of the burst
# s, as measured on an AFG31102: any command, a change of run mode, and a change of shape.
COMMAND_TIME, MODE_TIME, SHAPE_TIME = 0.0015, 0.08, 0.15

# The n-th command from now, counted from 1, or the next in which a pattern is found.
When = int | str


@dataclass(frozen=True)
class Wiring:
    """What is plugged in. The callbacks run in the instrument's thread."""

    channel: int  # the one that feeds the source
    load: float  # ohm, of the source's input
    on_signal: Callable[[Signal], None] | None
    on_trigger: Callable[[], None] | None
    on_clock: Callable[[float, int | None], None] | None


@dataclass
class Outcome:
    """What the wire is to do about one command."""

    reply: str | None = None
    delay: float = 0.0  # s for which the instrument stalls before it replies
    busy: float = 0.0  # s of that which a change of shape or mode takes
    down_for: float | None = None  # s for which the link drops, taking the command with it


class Instrument(ABC):
    """A generator's state. `transcript` holds each command from the wire with its reply."""

    resource: str  # VISA address, where it is served on a socket
    port: str  # device path, where it is served on a pty
    line_end = "\n"
    slow = False  # True to take as long over each command as a real one
    changes_shape = r"^\S*FUNC\w* |WVTP,"
    changes_mode = r"^(?!:?OUTP)\S*(STATE?|BURS|MODE)[ ,]|POL\w* | STATE,"

    def __init__(self, model: str, channels: list[Channel], wiring: Wiring) -> None:
        if not 1 <= wiring.channel <= len(channels):
            raise InputError(f"The {model} has no channel {wiring.channel}.")
        self.model = model
        self.channels = dict(enumerate(channels, start=1))
        self.transcript: list[tuple[str, str | None]] = []
        self.signal = Signal()  # at the source's input
        self.highest_voltage = 0.0  # that ever arrived there; set it to 0 to count afresh
        self.couplings: set[str] = set()  # settings in which channel 2 follows channel 1
        self._wiring = wiring
        self._lock = threading.RLock()
        self._faults: list[tuple[When, Callable[[], None]]] = []
        self._outcome = Outcome()
        self._factor = 1.0
        self._offs_to_ignore = 0.0
        self._fired: set[int] = set()
        self._trigger_fired = False
        self._clock: tuple[float, int | None] = (0.0, 0)
        self._report()

    @property
    def output_on(self) -> bool:
        """Whether the output that feeds the source is on."""
        return self.channels[self._wiring.channel].on

    @property
    def commands(self) -> list[str]:
        return [command for command, _ in self.transcript]

    def external_trigger(self) -> None:
        """A rising edge at the trigger input."""
        with self._lock:
            self._trigger("external", *(n for n, c in self.channels.items() if not c.falling_edge))
            self._report()

    def panel(self, *commands: str) -> str | None:
        """Act as someone at the instrument, past the wire and its faults. Gives the last reply."""
        reply = None
        with self._lock:
            for command in commands:
                reply = self._execute(command)
                self._report()
        return reply

    def drop_link(self, at: When, seconds: float = 0.0) -> None:
        """Lose that command and the link. With `math.inf` the link never comes back."""
        self.call(at, lambda: setattr(self._outcome, "down_for", seconds))

    def reply_late(self, at: When, seconds: float) -> None:
        """Carry out that command, then stall before replying or doing anything else."""
        self.call(at, lambda: setattr(self._outcome, "delay", seconds))

    def clamp(self, at: When, factor: float = 0.5) -> None:
        """Silently scale the level, frequency, phase or count that this command sets."""
        self.call(at, lambda: setattr(self, "_factor", factor))

    def ignore_off(self, times: float = math.inf) -> None:
        """Stay on through this many commands to turn a live output off."""
        self._offs_to_ignore = times

    def call(self, at: When, action: Callable[[], None]) -> None:
        """Run `action` once, when that command has arrived and before it is carried out."""
        with self._lock:
            self._faults.append((len(self.transcript) + at if isinstance(at, int) else at, action))

    def receive(self, command: str) -> Outcome:
        """Take one line from the wire."""
        with self._lock:
            self._outcome = outcome = Outcome()
            for fault in list(self._faults):
                at, action = fault
                if (
                    re.search(at, command)
                    if isinstance(at, str)
                    else at <= len(self.transcript) + 1
                ):
                    self._faults.remove(fault)
                    action()
            if outcome.down_for is None:
                outcome.reply = self._execute(command)
                self._take_time(command)
            self._factor = 1.0
            self.transcript.append((command, outcome.reply))
            self._report()
            return outcome

    def _take_time(self, command: str) -> None:
        if re.search(self.changes_shape, command):
            self._outcome.busy = SHAPE_TIME
        elif re.search(self.changes_mode, command):
            self._outcome.busy = MODE_TIME
        if self.slow:
            self._outcome.delay += self._outcome.busy + COMMAND_TIME * (1 + command.count(";"))

    @abstractmethod
    def _execute(self, command: str) -> str | None:
        """Carry out a command, and return its reply if it has one."""

    def _switch(self, channel: Channel, on: bool) -> None:
        if channel.on and not on and self._offs_to_ignore > 0:
            self._offs_to_ignore -= 1
            return
        # The output is only a relay: behind it a burst runs on to the end of its count.
        if on != channel.on and not channel.remaining(time.monotonic()):
            channel.fired_at = None
        channel.on = on

    def _trigger(self, source: str, *numbers: int) -> None:
        """Start the burst of each of these channels that waits for this source."""
        now = time.monotonic()
        for number in numbers:
            channel = self.channels[number]
            waits = channel.burst and channel.burst_mode != "gated" and channel.trigger == source
            if waits and not channel.remaining(now):
                channel.fired_at = now
                self._fired.add(number)
                self._trigger_fired |= self._pulses_trigger_output(number)

    def _pulses_trigger_output(self, number: int) -> bool:
        # Input and output share a connector, so an external trigger gives no pulse.
        return self.channels[number].trigger_out and self.channels[number].trigger == "manual"

    def _report(self) -> None:
        """Tell the rig what has changed: the light first, then the camera's cables."""
        wiring, fired, triggered = self._wiring, self._fired, self._trigger_fired
        self._fired, self._trigger_fired = set(), False
        for name in self.couplings:
            setattr(self.channels[2], name, getattr(self.channels[1], name))
        signal = self.channels[wiring.channel].signal(wiring.load)
        if signal != self.signal or (wiring.channel in fired and self.output_on):
            self.signal = signal
            peak = signal.idle if signal.waveform == "dc" else signal.high
            self.highest_voltage = max(self.highest_voltage, peak)
            if wiring.on_signal:
                wiring.on_signal(signal)
        if triggered and wiring.on_trigger:
            wiring.on_trigger()
        other = 3 - wiring.channel
        clock = _frame_pulses(self.channels.get(other, Channel()).signal(math.inf))
        if clock != self._clock or (other in fired and clock[0]):
            self._clock = clock
            if wiring.on_clock:
                wiring.on_clock(*clock)


def _frame_pulses(signal: Signal) -> tuple[float, int | None]:
    """Rate and count of TTL pulses whose first rising edge is at the start; else rate 0."""
    ttl = max(signal.low, signal.idle) < TTL_LOW and signal.high > TTL_HIGH
    if signal.waveform == "square" and ttl and -signal.start_phase % math.tau < PROMPT_EDGE:
        return signal.frequency, signal.cycles
    return 0.0, 0

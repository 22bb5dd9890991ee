"""What every generator does alike: the order of the checks, and getting the output off."""

import math
import time
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace

from _coatwave_errors import InputError
from acquisition.claims import claim
from acquisition.devices import Modulation, Source, SourceLimits, Timing
from acquisition.errors import DeviceError, DeviceLost, SettingRefused, SourceMayBeOn, refuse
from acquisition.generators import levels
from acquisition.generators.link import Link

OFF_PATIENCE = 4.0  # s for which `off` goes on reconnecting
OFF_ATTEMPTS = 2  # at least, however long the timeout
RETRY_PAUSE = 0.05  # s
MOST_STALE_REPLIES = 64
FRESH_SECONDS = 0.25  # for which a readback stands; no hand at the panel is quicker
# s for the answer to a question that may get none. Where replies stream, a later one is still
# caught; elsewhere it is lost.
BRIEF_WAIT, MESSAGE_WAIT = 0.05, 0.5


class Generator(Source):
    """A generator on a link. Subclasses supply the words."""

    _identify: str  # the question whose answer names the instrument
    _level_step: float  # V at the source's input

    def __init__(self, link: Link, limits: SourceLimits, channel: int) -> None:
        if channel not in (1, 2):
            raise InputError(f"The generator's channel must be 1 or 2, not {channel!r}.")
        if not 0 < link.timeout < math.inf:
            raise InputError(f"The generator's timeout must be above 0 s, not {link.timeout!r}.")
        if limits.input_impedance not in ("high", "50 ohm"):
            raise InputError(
                f"input_impedance must be 'high' or '50 ohm', not {limits.input_impedance!r}."
            )
        self._link = link
        self._limits = limits
        self._channel = int(channel)
        self._timing: Timing | None = None  # set once `connect` has accepted it
        self._greeting: str | None = None  # the answer to `_identify`, while connected
        self._prepared = False
        self._modulation: Modulation | None = None  # the last that was set up
        self._verified = 0.0  # when, by time.monotonic
        self._claims = ExitStack()

    def connect(self, timing: Timing) -> None:
        self.close()
        what = f"The generator at {self._link.address}"
        self._claims.enter_context(claim(self._link.lock_name, what))
        try:
            try:
                self._greet(timing)
            except DeviceError:  # a killed program can leave half a command or an unread reply
                self._greet(timing)
        except DeviceError as error:
            self._release()
            raise DeviceError(f"{error} The state of its output is unknown: check it.") from error
        if self._link.names_a_whole_instrument:
            try:  # another program may have it by another cable or protocol
                self._claims.enter_context(claim(f"generator {self.identity}", what))
            except DeviceError:
                self._release()
                raise
        self.off()
        self.identity = self._full_identity()
        refuse(self._name, [*self._timing_faults(timing), *levels.limit_faults(self._limits)])
        self._timing = timing

    def prepare(self, modulation: Modulation) -> Modulation:
        self._prepared = False
        if self._timing is None:
            raise DeviceError(f"{self._name} is not connected. Connect it first.")
        refuse(
            self._name,
            [
                *levels.modulation_faults(modulation, self._limits, self._level_step),
                *self._range_faults(modulation),
            ],
        )
        self.off()
        actual = self._set_up(modulation)
        if not levels.within(actual, self._limits):
            raise SettingRefused(
                f"{self._name} read back {actual.low:g} V to {actual.high:g} V, outside the "
                "source's limits. Restore its factory settings and try again."
            )
        self._prepared = True
        self._modulation, self._verified = modulation, time.monotonic()
        return actual

    def start(self) -> None:
        self._use_burst()
        self._fire()

    def _use_burst(self) -> Modulation:
        if not (self._prepared and self._link.in_step and self._modulation):
            raise DeviceError(f"{self._name} has no burst ready. Prepare one before each start.")
        if time.monotonic() - self._verified > FRESH_SECONDS:
            self.prepare(self._modulation)
        self._prepared = False
        return self._modulation

    def confirm(self) -> None:
        if not self._link.in_step:
            raise DeviceLost(f"{self._name} lost its link. Check the cable and start again.")
        if not self._is_on(self._channel):
            raise DeviceError(
                f"{self._name} has its output off, though it should be on. Check for an "
                "overload, and that nobody is using its panel."
            )

    def off(self) -> None:
        if self._greeting is None:  # closed, or `connect` has said that the state is unknown
            return
        deadline = time.monotonic() + OFF_PATIENCE
        attempts = 0
        while True:
            try:
                if not self._link.in_step:
                    self._reconnect()
                self._switch_off()
                return
            except DeviceError as error:
                attempts += 1
                if attempts >= OFF_ATTEMPTS and time.monotonic() >= deadline:
                    self._prepared = False
                    raise SourceMayBeOn(
                        f"THE SOURCE MAY STILL BE ON. Switch it off by hand now. {error}"
                    ) from error
            if attempts > 1:
                time.sleep(RETRY_PAUSE)

    def close(self) -> None:
        try:
            self.off()
        finally:
            self._release()

    def _release(self) -> None:
        self._greeting, self._timing, self._prepared, self._modulation = None, None, False, None
        self._link.close()
        self._claims.close()

    @property
    def _name(self) -> str:
        return f"The generator at {self._link.address} ({self.identity})"

    def _greet(self, timing: Timing) -> None:
        self._link.open()
        greeting = self._ask(self._identify)
        self.identity = self._recognise(greeting, timing)
        self._greeting, self._link.in_step = greeting, True

    def _full_identity(self) -> str:
        """With whatever takes further questions, and so has waited until the output is off."""
        return self.identity

    def _reconnect(self) -> None:
        self._prepared = False  # it may have restarted with other settings
        # On the old link first: it is the quickest way, and it queues behind any "on" there.
        with suppress(DeviceError):
            self._send_off()
        self._link.open()
        self._send_off()
        self._catch_up()  # late replies outlive a serial reconnection

    def _catch_up(self) -> list[str]:
        """Get the link in step. Returns the stale replies: all that precedes the greeting."""
        self._link.in_step = False
        replies = [self._link.query(self._identify)]
        while replies[-1] != self._greeting:
            if len(replies) > MOST_STALE_REPLIES:
                raise self._link.garbled(self._identify, replies[-1])
            replies.append(self._link.read())
        self._link.in_step = True
        return replies[:-1]

    def _ask_if_known(self, question: str, patience: float = 0.0) -> str | None:
        """None where the instrument leaves it unanswered, without waiting out the timeout."""
        self._link.write(question)
        wait = patience + (BRIEF_WAIT if self._link.streams else MESSAGE_WAIT)
        if (reply := self._link.read_within(wait)) is not None:
            return reply
        return next(iter(self._catch_up()), None)

    def _require_off(self, channel: int) -> None:
        if self._is_on(channel):
            raise DeviceError(f"{self._name} still reports output {channel} as on.")

    def _ask(self, question: str) -> str:
        return self._link.query(question)

    @abstractmethod
    def _recognise(self, greeting: str, timing: Timing) -> str:
        """The identity of the instrument that gave this greeting, or `DeviceError`."""

    @abstractmethod
    def _timing_faults(self, timing: Timing) -> Iterator[str]: ...

    @abstractmethod
    def _range_faults(self, modulation: Modulation) -> Iterator[str]: ...

    @abstractmethod
    def _set_up(self, modulation: Modulation) -> Modulation:
        """Bring every setting to what this burst needs, and return what was read back."""

    @abstractmethod
    def _fire(self) -> None: ...

    @abstractmethod
    def _is_on(self, channel: int) -> bool: ...

    @abstractmethod
    def _send_off(self) -> None:
        """Write "off" and read nothing, for a link whose replies cannot be trusted."""

    @abstractmethod
    def _switch_off(self) -> None:
        """Write "off" and prove it, or raise `DeviceError`."""


def as_read(asked: Modulation, frequency: float, amplitude: float, offset: float) -> Modulation:
    """The burst that an instrument's own numbers describe."""
    low, high = (round(offset + side * amplitude / 2, 6) + 0.0 for side in (-1, 1))
    return replace(asked, frequency=frequency, low=low, high=high)


def frequency_faults(what: str, hertz: float, lowest: float, highest: float) -> Iterator[str]:
    if not lowest <= hertz <= highest:
        yield f"cannot give a {what} of {hertz:g} Hz. Stay within {lowest:g} to {highest:g} Hz."

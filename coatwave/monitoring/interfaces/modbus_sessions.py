"""Each Modbus connection's own command registers, and the answers to its commands.

If connections shared them, a trigger bit that one left set would swallow another's trigger, and
hand it the number of the wrong part. But one PLC may use many connections: after a dropped link,
one for each request, or one to write and one to read. So a connection that has not written yet
continues the session of the last writer from its address, as far as that is safe.
"""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from time import monotonic

from pymodbus.constants import ExcCodes

from _coatwave_errors import InputError
from coatwave.monitoring.board import Board
from coatwave.monitoring.interfaces.modbus_registers import (
    BATCH,
    COMMANDS,
    END,
    JOB,
    OPERATOR,
    PART_ID,
    RECIPE_SPEED,
    SPEED,
    SPEED_STEPS,
    STATUS,
    Command,
    status_registers,
    text_in,
)
from coatwave.monitoring.records import Label
from coatwave.monitoring.tasks import Reason, Refused
from coatwave.web.guards import Address

log = logging.getLogger("coatwave")

GIVE_UP_SECONDS = 3.0  # as in the manual: after this, a PLC may have gone on to the next part
_ANSWER_SECONDS = 0.05  # that a write waits, so that the next read finds a quick command done
# A new connection may send these again. The others stay held, so that a link that comes back
# neither starts a stopped source nor acknowledges anything.
_SENT_AGAIN = Command.TRIGGER | Command.CHANGE_JOB | Command.STOP


@dataclass
class _Answer:
    """To the rise of one command bit."""

    asked: float
    part_id: str
    done: bool = False
    seen: bool = False  # by any connection


@dataclass
class _Outcome:
    refusal: int = 0  # of the last commands
    expected: int = 0  # of the last trigger


class Session:
    """The data store of one connection, as pymodbus's requests expect it."""

    def __init__(self, board: Board, address: Address, writers: dict[Address, "Session"]) -> None:
        """All sessions share `writers`, which has the last one that wrote from each address."""
        self.connected = True
        self._board, self._address, self._writers = board, address, writers
        self._registers = [0] * STATUS
        self._answers: dict[Command, _Answer] = {}  # for each bit that is set
        self._outcome = _Outcome()
        self._has_written = self._reads_status = False
        self._id_written: float | None = None  # when, unless a trigger has used the id since
        self._repeated: Session | None = None  # whose trigger this one may be about to repeat
        self._running: asyncio.Task[None] | None = None  # the last commands

    def _can_hand_over(self) -> bool:
        """Whether another connection that finds this trigger's answer must mean the same part."""
        answer = self._answers[Command.TRIGGER]
        if monotonic() - answer.asked >= GIVE_UP_SECONDS:
            return False
        unfinished = not answer.done or self._board.is_measuring(self._outcome.expected)
        if self._reads_status:
            return unfinished and not self.connected
        return unfinished or not answer.seen

    def _can_hand_over_id(self) -> bool:
        """Whether the id was written for a trigger that is to come on another connection."""
        if self.connected or self._id_written is None or Command.TRIGGER in self._answers:
            return False
        return not self._reads_status or monotonic() - self._id_written < GIVE_UP_SECONDS

    def begin_writing(self) -> None:
        """Call before each request that writes."""
        earlier, self._writers[self._address] = self._writers.get(self._address), self
        if self._has_written or earlier is None:
            self._has_written = True
            return
        self._has_written, self._running = True, earlier._running
        taken = JOB + 1 if earlier.connected else STATUS  # another PLC keeps its texts to itself
        self._registers[:taken] = earlier._registers[:taken]
        if earlier._can_hand_over_id():
            self._id_written = earlier._id_written
        else:
            self._clear(PART_ID)
        self._registers[COMMANDS] &= ~_SENT_AGAIN.value
        self._answers = {c: a for c, a in earlier._answers.items() if c not in _SENT_AGAIN}
        self._outcome = replace(earlier._outcome)
        self._repeated = earlier if Command.TRIGGER in earlier._answers else None

    async def async_getValues(
        self, device: int, function: int, address: int, count: int = 1
    ) -> list[int] | ExcCodes:
        """It is made from the board in one step, so one read never mixes two results."""
        if address + count > END:
            return ExcCodes.ILLEGAL_ADDRESS
        owner = self if self._has_written else self._writers.get(self._address, self)
        registers = owner._registers
        if address + count > STATUS:
            self._reads_status = True
            handshake = owner._handshake(own=owner is self, seen=address <= STATUS)
            registers = registers + status_registers(self._board.latest(), *handshake)
        found = registers[address : address + count]
        return found + [0] * (count - len(found))

    def _handshake(self, *, own: bool, seen: bool) -> tuple[int, int, int]:
        """The bits that are done, the refusal, and the expected sequence."""
        done = sum(command for command, answer in self._answers.items() if answer.done)
        refusal, expected = self._outcome.refusal, self._outcome.expected
        if done & Command.TRIGGER:
            if not own and expected and not self._can_hand_over():
                # A refusal is safe for any part, and ends the wait of a PLC that lost its link.
                refusal, expected = Reason.NOT_READY, 0
            self._answers[Command.TRIGGER].seen |= seen
        return done, refusal, expected

    async def async_setValues(
        self, device: int, function: int, address: int, values: list[int]
    ) -> ExcCodes | None:
        if address + len(values) > STATUS:
            return ExcCodes.ILLEGAL_ADDRESS
        registers, before = self._registers, self._registers[COMMANDS]
        for field in (PART_ID, BATCH, OPERATOR):
            if address <= field.start < address + len(values):
                self._clear(field)  # or a short text would get the tail of a longer one
        registers[address : address + len(values)] = values
        if address < PART_ID.stop and address + len(values) > PART_ID.start:
            self._id_written = monotonic()
        # A PLC that knows nothing of speed may write 0 there, along with all other registers.
        if address <= SPEED < address + len(values) and (registers[SPEED] or address == SPEED):
            steps = registers[SPEED]
            self._board.set_speed("" if steps == RECIPE_SPEED else f"{steps / SPEED_STEPS:.2f}")
        if address == COMMANDS:
            held = Command(registers[COMMANDS] & sum(Command))
            self._answers = {c: answer for c, answer in self._answers.items() if c in held}
            self._refuse_if_stuck()
            if rising := self._without_repeat([c for c in Command if c in held and not c & before]):
                await asyncio.wait([self._begin(rising)], timeout=_ANSWER_SECONDS)
        return None

    def _clear(self, field: range) -> None:
        self._registers[field.start : field.stop] = [0] * len(field)

    def _refuse_if_stuck(self) -> None:
        """Another id under a trigger bit that never fell is a new part without a rising edge."""
        answer, part_id = self._answers.get(Command.TRIGGER), text_in(self._registers, PART_ID)
        if not (answer and answer.done and part_id and part_id != answer.part_id):
            return
        if answer.seen or monotonic() - answer.asked >= GIVE_UP_SECONDS:
            self._answers[Command.TRIGGER] = _Answer(monotonic(), part_id, done=True)
            self._outcome.refusal, self._outcome.expected = Reason.NOT_READY, 0
            why = "The PLC did not clear its trigger bit after the part before."
            log.warning("Modbus: %s", why)
            self._board.refuse_trigger(why, Label(part_id))

    def _without_repeat(self, rising: list[Command]) -> list[Command]:
        """A PLC that holds its trigger across a new connection names the part being measured."""
        earlier, self._repeated = self._repeated, None
        answer = earlier and earlier._answers.get(Command.TRIGGER)
        if not (earlier and answer and answer.part_id and Command.TRIGGER in rising):
            return rising
        same = answer.part_id == text_in(self._registers, PART_ID) and earlier._can_hand_over()
        if not (same and self._board.is_measuring(earlier._outcome.expected)):
            return rising
        self._answers[Command.TRIGGER], self._outcome = answer, replace(earlier._outcome)
        self._clear(PART_ID)
        return [command for command in rising if command is not Command.TRIGGER]

    def _begin(self, commands: list[Command]) -> asyncio.Task[None]:
        """Commands run in their order, and their bits in register 200 rise when all are done."""
        answer = _Answer(monotonic(), text_in(self._registers, PART_ID))
        self._answers |= dict.fromkeys(commands, answer)
        if Command.TRIGGER in commands:
            self._outcome.expected, self._id_written = 0, None
        if Command.STOP in commands and self._running and not self._running.done():
            self._board.stop(patience=0)  # the source does not wait for a slow command
        work = self._obey(commands, answer, self._registers[:], self._running)
        self._running = asyncio.create_task(work)
        return self._running

    async def _obey(
        self,
        commands: list[Command],
        answer: _Answer,
        written: list[int],
        earlier: asyncio.Task[None] | None,
    ) -> None:
        board, job = self._board, str(written[JOB] or "")
        texts = text_in(written, BATCH), text_in(written, OPERATOR)
        actions: dict[Command, Callable[[], int | None]] = {
            Command.ACKNOWLEDGE: board.acknowledge,
            Command.ACKNOWLEDGE_ALARM: board.acknowledge_alarm,
            Command.CHANGE_JOB: lambda: board.choose_job(job),
            Command.START: board.start,
            Command.TRIGGER: lambda: board.trigger(answer.part_id, job, *texts)[
                "expected_sequence"
            ],
            Command.STOP: board.stop,
        }
        if earlier is not None and not earlier.done():
            await asyncio.wait([earlier])
        refusal = expected = 0
        for command in commands:
            try:
                promised = await asyncio.to_thread(actions[command])
                expected = promised or expected
            except (Refused, InputError) as error:
                log.warning("Modbus: %s", error)  # a register has no room for the words
                refusal = refusal or getattr(error, "reason", Reason.BAD_INPUT)
        if expected and text_in(self._registers, PART_ID) == answer.part_id:
            self._clear(PART_ID)  # or the next part could get this id
        if Command.TRIGGER in commands:
            self._outcome.expected = expected
        self._outcome.refusal, answer.done = refusal, True

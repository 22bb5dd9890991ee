"""The handshake as Modbus TCP registers, for a PLC that may write all of its own in every scan."""

import asyncio
import ipaddress
import logging
import struct
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from enum import IntFlag
from typing import Any

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.server.requesthandler import ServerRequestHandler
from pymodbus.simulator import DataType, SimData, SimDevice

from _coatwave_errors import InputError
from coatwave.monitoring.board import Board
from coatwave.monitoring.records import LONGEST_PART_ID, NO_PART, VERDICT_CODES, Record
from coatwave.monitoring.tasks import Reason, Refused
from coatwave.web.guards import Address
from coatwave.web.server import authority, free_port, in_own_loop
from inversion import Flag

log = logging.getLogger("coatwave")

# Addresses as on the wire, from 0. The PLC writes those below STATUS, and reads any.
COMMANDS, JOB, PART_ID = 0, 1, 2
STATUS, RESULT_PART_ID, READINGS = 200, 300, 400
ID_REGISTERS = LONGEST_PART_ID // 2
READING_REGISTERS = 20
MOST_READINGS = 1000
NO_VALUE = -1

_STATES = ("stopped", "starting", "waiting", "measuring", "stopping", "stale", "fault")
_SOURCES = ("off", "on", "unknown")
_TRUTHS = ("ready", "busy", "valid", "alarm", "alarm_pending", "drift", "rig_drifted", "simulated")
_LENGTHS = ("thickness_um", "std_um", "scatter_um", "lowest_um", "highest_um")
_REGISTER_FUNCTIONS = (3, 4, 6, 16, 22, 23)


class Command(IntFlag):
    """Each acts when its bit rises. Of several that rise together, the first here acts first."""

    ACKNOWLEDGE = 2
    ACKNOWLEDGE_ALARM = 32
    CHANGE_JOB = 4
    START = 8
    TRIGGER = 1
    STOP = 16


def _words(data: bytes) -> list[int]:
    return list(struct.unpack(f">{len(data) // 2}H", data))


def _long(value: int) -> list[int]:
    """High word first."""
    return list(divmod(value % 2**32, 2**16))


def _scaled(value: float | None, factor: int) -> int:
    return NO_VALUE if value is None else min(max(round(value * factor), 0), 2**31 - 1)


def _reading(reading: Record, valid: bool) -> list[int]:
    return [
        VERDICT_CODES[reading["verdict"]] if valid else 0,
        sum(Flag[name.upper()] for name in reading["flags"]),
        int(reading["alarm"]),
        int(reading["drift"]),
        *(word for key in _LENGTHS for word in _long(_scaled(reading[key], 1000))),  # nm
        *_long(_scaled(reading["share_outside"], 10**6)),
    ]


class Registers:
    """What is read is made from the board at that moment, so one read never mixes two results."""

    def __init__(self, board: Board) -> None:
        self._board = board
        self._done = self._refusal = self._expected = 0

    def device(self) -> SimDevice:
        end = READINGS + MOST_READINGS * READING_REGISTERS
        blocks = [
            SimData(0, STATUS, datatype=DataType.REGISTERS),
            SimData(STATUS, end - STATUS, datatype=DataType.REGISTERS, readonly=True),
        ]
        return SimDevice(0, blocks, action=self._access)  # 0 answers to every unit id

    async def _access(
        self, function: int, _: int, address: int, count: int, held: list[int], written: Any
    ) -> ExcCodes | None:
        if function not in _REGISTER_FUNCTIONS:
            return ExcCodes.ILLEGAL_FUNCTION
        if written is None:
            if address + count > STATUS:
                self._show(held, address + count)
            return None
        before = held[COMMANDS]
        held[address : address + count] = written
        commands, job = held[COMMANDS], held[JOB]
        part_id = struct.pack(f">{ID_REGISTERS}H", *held[PART_ID : PART_ID + ID_REGISTERS])
        if rising := Command(commands & ~before & sum(Command)):
            await self._obey(rising, str(job or ""), part_id)
        if Command.TRIGGER in rising and self._expected:
            # Else the next part could get this id, or the tail of it.
            held[PART_ID : PART_ID + ID_REGISTERS] = [0] * ID_REGISTERS
        written[:] = held[address : address + count]  # pymodbus stores these after us
        self._done = (self._done | rising) & held[COMMANDS]
        return None

    async def _obey(self, rising: Command, job: str, part_id: bytes) -> None:
        board = self._board

        def trigger() -> None:
            # After a NUL come the remains of a longer id. What is no UTF-8 is refused below.
            text = part_id.lstrip(b"\0").partition(b"\0")[0].decode(errors="surrogateescape")
            self._expected = 0
            self._expected = board.trigger(text, job)["expected_sequence"]

        actions: dict[Command, Callable[[], None]] = {
            Command.ACKNOWLEDGE: board.acknowledge,
            Command.ACKNOWLEDGE_ALARM: board.acknowledge_alarm,
            Command.CHANGE_JOB: lambda: board.choose_job(job),
            Command.START: board.start,
            Command.TRIGGER: trigger,
            Command.STOP: board.stop,
        }
        refusal = 0
        for command in (command for command in Command if command in rising):
            try:
                await asyncio.to_thread(actions[command])
            except (Refused, InputError) as error:
                log.warning("Modbus: %s", error)  # a register has no room for the words
                refusal = refusal or getattr(error, "reason", Reason.BAD_INPUT)
        self._refusal = refusal

    def _show(self, held: list[int], end: int) -> None:
        done, refusal, expected = self._done, self._refusal, self._expected
        latest = self._board.latest()
        readings = latest["readings"][:MOST_READINGS]
        status = [
            int(done),
            int(refusal),
            *_long(expected),
            *_long(latest["sequence"]),
            *_long(latest["first_sequence"] or NO_PART),
            latest["verdict_code"],
            latest["heartbeat"] % 2**16,
            _STATES.index(latest["state"]),
            _SOURCES.index(latest["source"]),
            latest["job_number"],
            len(readings),
            *(int(latest[key]) for key in _TRUTHS),
            int(latest["aborted"] is not None),
        ]
        held[STATUS : STATUS + len(status)] = status
        part_id = (latest["part_id"] or "").encode()[:LONGEST_PART_ID]
        held[RESULT_PART_ID:READINGS] = _words(part_id.ljust(LONGEST_PART_ID, b"\0"))
        for index, at in enumerate(range(READINGS, min(end, len(held) - 1), READING_REGISTERS)):
            words = _reading(readings[index], latest["valid"]) if index < len(readings) else []
            held[at : at + READING_REGISTERS] = words + [0] * (READING_REGISTERS - len(words))


class _Connection(ServerRequestHandler):
    """Hangs up on whoever is not listed, or does not begin as Modbus does.

    A web page can make a browser send any bytes to any port, but only after an HTTP header.
    """

    _opening = b""

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        peer = ipaddress.ip_address(transport.get_extra_info("peername")[0].partition("%")[0])
        if self.server.clients is not None and peer not in self.server.clients:
            self.server.turn_away(peer)
            self.close()

    def data_received(self, data: bytes) -> None:
        self._opening = (self._opening + data[:4])[:4]
        if any(self._opening[2:]):  # the protocol's id is 0
            self.close()
        if not self.is_closing:
            super().data_received(data)


class _Server(ModbusTcpServer):
    clients: frozenset[Address] | None = None
    _last_stranger: Address | None = None

    def callback_new_connection(self) -> _Connection:
        return _Connection(self, None, None, None)

    def turn_away(self, peer: Address) -> None:
        if peer != self._last_stranger:
            log.warning("Modbus: %s is refused. To allow it, add --modbus-client %s.", peer, peer)
        self._last_stranger = peer


@contextmanager
def serving(
    board: Board, host: str, port: int, clients: frozenset[Address] | None
) -> Iterator[str]:
    """Gives the server's address."""
    port = free_port(host, port)
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

    @asynccontextmanager
    async def opened() -> AsyncIterator[None]:
        server = _Server(Registers(board).device(), address=(host, port))
        server.clients = clients
        await server.serve_forever(background=True)
        try:
            yield
        finally:
            await server.shutdown()

    with in_own_loop("modbus", opened()):
        yield f"modbus://{authority(host, port)}/"

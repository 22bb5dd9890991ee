"""The Modbus register map, and the board's state as registers."""

import struct
from enum import IntFlag

from coatwave.monitoring.records import LONGEST_PART_ID, NO_PART, VERDICT_CODES, Record
from inversion import Flag

# Addresses as on the wire, from 0. The PLC writes those below STATUS, and reads any.
COMMANDS, JOB = 0, 1
PART_ID, BATCH, OPERATOR = range(2, 102), range(102, 142), range(142, 182)
SPEED, SPEED_STEPS = 182, 100  # in hundredths of m/min
RECIPE_SPEED = 0xFFFF  # in that register, it gives the recipe's speed back
STATUS, RESULT_PART_ID, READINGS = 200, 300, 400
READING_REGISTERS = 20
MOST_READINGS = 1000
END = READINGS + MOST_READINGS * READING_REGISTERS
NO_VALUE = -1

_STATES = ("stopped", "starting", "waiting", "measuring", "stopping", "stale", "fault")
_SOURCES = ("off", "on", "unknown")
_TRUTHS = ("ready", "busy", "valid", "alarm", "alarm_pending", "drift", "rig_drifted", "simulated")
_LENGTHS = ("thickness_um", "std_um", "scatter_um", "lowest_um", "highest_um")


class Command(IntFlag):
    """Each acts when its bit rises. Of several that rise together, the first here acts first."""

    ACKNOWLEDGE = 2
    ACKNOWLEDGE_ALARM = 32
    CHANGE_JOB = 4
    START = 8
    TRIGGER = 1
    STOP = 16


def text_in(registers: list[int], field: range) -> str:
    """After a NUL come the remains of a longer text. The board refuses what is not UTF-8."""
    data = struct.pack(f">{len(field)}H", *registers[field.start : field.stop])
    return data.lstrip(b"\0").partition(b"\0")[0].decode(errors="surrogateescape")


def _long(value: int) -> list[int]:
    """High word first."""
    return list(divmod(value % 2**32, 2**16))


def _scaled(value: float | None, factor: int) -> int:
    return NO_VALUE if value is None else min(max(round(value * factor), 0), 2**31 - 1)


def _numbers(latest: Record) -> list[int]:
    return [*_long(latest["sequence"]), *_long(latest["first_sequence"] or NO_PART)]


def _reading(reading: Record, latest: Record) -> list[int]:
    return [
        VERDICT_CODES[reading["verdict"]] if latest["valid"] else 0,
        sum(Flag[name.upper()] for name in reading["flags"]),
        int(reading["alarm"]),
        int(reading["drift"]),
        *(word for key in _LENGTHS for word in _long(_scaled(reading[key], 1000))),  # nm
        *_long(_scaled(reading["share_outside"], 10**6)),
        *_numbers(latest),  # one read is too short to reach from the status to a reading
    ]


def status_registers(latest: Record, done: int, refusal: int, expected: int) -> list[int]:
    """From STATUS to the last reading."""
    readings = latest["readings"][:MOST_READINGS]
    status = [
        int(done),
        int(refusal),
        *_long(expected),
        *_numbers(latest),
        latest["verdict_code"],
        latest["heartbeat"] % 2**16,
        _STATES.index(latest["state"]),
        _SOURCES.index(latest["source"]),
        latest["job_number"],
        len(readings),
        *(int(latest[key]) for key in _TRUTHS),
        int(latest["aborted"] is not None),
        int(latest["history_fault"] is not None),
    ]
    part_id = (latest["part_id"] or "").encode()[:LONGEST_PART_ID].ljust(LONGEST_PART_ID, b"\0")
    return [
        *status,
        *[0] * (RESULT_PART_ID - STATUS - len(status)),
        *struct.unpack(f">{READINGS - RESULT_PART_ID}H", part_id),
        *(word for reading in readings for word in _reading(reading, latest)),
    ]

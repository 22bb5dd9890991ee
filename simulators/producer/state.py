"""The memory that a virtual camera shares with its producer: `struct State` in producer.c."""

import ctypes
import mmap
from collections.abc import Iterator, Mapping
from pathlib import Path

from simulators.producer.description import Register
from simulators.producer.models import Value

_REGISTERS = 0x20000
_COUNTERS = ("acquisition", "acquiring", "offered", "gone")
_SETUP = ("start_address", "stop_address", "width_address", "height_address", "padding")


class State(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_uint64) for name in _COUNTERS + _SETUP),
        ("registers", ctypes.c_uint8 * _REGISTERS),
        ("stuck", ctypes.c_uint8 * _REGISTERS),
    )


def create_state(path: Path) -> State:
    with path.open("w+b") as file:
        file.truncate(ctypes.sizeof(State))
        return State.from_buffer(mmap.mmap(file.fileno(), 0))


def has_reader(path: Path) -> bool:
    """The producer locks the file while its camera is open, and no longer than it lives."""
    import fcntl  # here, so that the package can be imported on Windows

    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


class NodeValues(Mapping[str, Value]):
    """What is really in the camera's registers."""

    def __init__(self, state: State, registers: Mapping[str, Register]) -> None:
        self._state = state
        self._registers = registers

    def __getitem__(self, name: str) -> Value:
        return self._registers[name].decode(bytes(self._state.registers[self._span(name)]))

    def __setitem__(self, name: str, value: Value) -> None:
        self._state.registers[self._span(name)] = self._registers[name].encode(value)

    def __iter__(self) -> Iterator[str]:
        return iter(self._registers)

    def __len__(self) -> int:
        return len(self._registers)

    def stick(self, name: str) -> None:
        """Have the node accept writes and keep its value, like a setting that is clamped."""
        self._state.stuck[self._span(name)] = b"\1" * self._registers[name].layout.size

    def _span(self, name: str) -> slice:
        register = self._registers[name]
        return slice(register.address, register.address + register.layout.size)

"""A camera's nodes as plain values: each write is read back, and can be undone.

Node objects never leave this file, since touching one after the camera is released crashes
the interpreter.
"""

import difflib
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from acquisition.cameras.profiles import Setting, Value
from acquisition.errors import DeviceError, SettingRefused

TOLERANCE = 0.01  # cameras round rates and times to their own clock


def reason(error: Exception) -> str:
    """A library's message on one line, without its place in the library's source."""
    text = " ".join(str(error).split()).split(" : ")[0]
    return text or type(error).__name__


@contextmanager
def translated(kind: type[DeviceError], what: str, remedy: str) -> Iterator[None]:
    """Turn whatever the libraries raise into `kind`. Their errors share no base class."""
    try:
        yield
    except DeviceError:
        raise
    except Exception as error:
        raise kind(f"{what} ({reason(error)}). {remedy}") from error


class Nodes:
    def __init__(self, node_map: Any) -> None:
        from genicam import genapi

        self._api = genapi
        self._map = node_map
        self._undo: list[tuple[str, Value]] = []

    def has(self, name: str) -> bool:
        with self._access(name):
            node = self._find(name)
            return node is not None and bool(self._api.is_available(node))

    def writable(self, name: str) -> bool:
        with self._access(name):
            return self.has(name) and bool(self._api.is_writable(self._find(name)))

    def first(self, names: tuple[str, ...]) -> str | None:
        """The first of these nodes that the camera has."""
        return next((name for name in names if self.has(name)), None)

    def get(self, name: str) -> Any:
        """The value in the camera, not in a cache; None where there is none to read."""
        with self._access(name):
            node = self._find(name)
            if not hasattr(node, "get_value") or not self._api.is_readable(node):
                return None
            return node.get_value(False, True)

    def choices(self, name: str) -> tuple[str, ...]:
        """What a list offers just now; empty for other nodes."""
        with self._access(name):
            return tuple(getattr(self._find(name), "symbolics", ())) if self.has(name) else ()

    def limits(self, name: str) -> tuple[Any, Any, int]:
        """Least, most and, for an integer, the step."""
        with self._access(name):
            node = self._find(name)
            return node.min, node.max, node.inc if isinstance(node, self._api.IInteger) else 1

    def unit(self, name: str) -> str:
        with self._access(name):
            return str(getattr(self._find(name), "unit", ""))

    def execute(self, name: str) -> None:
        with self._access(name):
            self._find(name).execute()

    def remember(self, name: str) -> None:
        """Have `restore` put this node back, though only other writes may move it."""
        if (value := self.get(name)) is not None:
            self._undo.append((name, value))

    def set(self, name: str, value: Value) -> None:
        """Write a value and read it back, or raise `SettingRefused`."""
        if not self.has(name):
            with self._access(name):
                known = [node.node.name for node in self._map.nodes if node.node.is_feature()]
            near = difflib.get_close_matches(name, set(known) - {name}, n=1, cutoff=0.8)
            hint = f"Did you mean {near[0]}?" if near else "Check `profile` and `nodes`."
            raise SettingRefused(f"The camera has no node {name}, or not in this state. {hint}")
        before = self.get(name)
        if before is None:
            raise SettingRefused(
                f"The camera's {name} cannot be read back or undone. Use the vendor's software."
            )
        with self._access(name):
            value = self._convert(name, value)
        if value != before:
            self._undo.append((name, before))
            self._write(name, value)

    def apply(self, setting: Setting) -> bool:
        """Make a profile's setting. False if it is optional and the camera would not."""
        if self.get(setting.node) in setting.keep:
            return True
        offered = self.choices(setting.node)
        fitting: list[Value] = [value for value in setting.values if value in offered]
        fitting += [value for value in setting.values if not isinstance(value, str)]
        value = next(iter(fitting), setting.values[0])
        if (setting.optional or setting.if_present) and self.get(setting.node) is None:
            return False
        try:
            self.set(setting.node, value)
        except SettingRefused:
            if not setting.optional:
                raise
            return False
        return True

    @property
    def mark(self) -> int:
        """A point to which `restore` can go back."""
        return len(self._undo)

    def restore(self, mark: int = 0) -> list[str]:
        """Undo every write since the mark, and name the nodes that would not go back.

        Going backwards passes only through states that the camera has already accepted, and
        has each selector where it was for the write being undone.
        """
        failed = {}
        while len(self._undo) > mark:
            name, value = self._undo.pop()
            try:
                if self.get(name) != value:
                    self._write(name, value)
            except DeviceError:
                failed[name] = value
        return [f"{name} = {value}" for name, value in failed.items()]

    def _find(self, name: str) -> Any:
        try:
            return self._map.get_node(name)
        except self._api.LogicalErrorException:
            return None

    def _access(self, name: str) -> Any:
        remedy = "Check its cable and power, and the value in the vendor's software."
        return translated(SettingRefused, f"The camera refused access to {name}", remedy)

    def _convert(self, name: str, value: Any) -> Value:
        """The value in the node's own type: the library takes no other, not even numpy's."""
        node, api = self._find(name), self._api
        number = not isinstance(value, str)
        if isinstance(node, api.IEnumeration):
            for symbol in node.symbolics:
                if value == (node.get_entry_by_name(symbol).value if number else symbol):
                    return str(symbol)
            takes = "one of " + ", ".join(node.symbolics)
        elif isinstance(node, api.IBoolean):
            if value in (0, 1):
                return bool(value)
            takes = "true or false"
        elif isinstance(node, api.IInteger):
            low, high, step = self.limits(name)
            if number and low <= value <= high and (value - low) % step == 0:
                return int(value)
            takes = f"a whole number from {low} to {high} in steps of {step}"
        elif isinstance(node, api.IFloat):
            if number and node.min <= value <= node.max:
                return float(value)
            takes = f"a number from {node.min:g} to {node.max:g} {node.unit}".rstrip()
        else:
            return str(value)
        raise SettingRefused(f"The camera's {name} cannot be {value!r}. It takes {takes}.")

    def _write(self, name: str, value: Value) -> None:
        if not self.writable(name):
            raise SettingRefused(
                f"The camera's {name} is locked and cannot be set to {value!r}. "
                "Leave it out of the rig file, or unlock it in the vendor's software."
            )
        with self._access(name):
            self._find(name).value = value
        found = self.get(name)
        close = isinstance(value, float) and math.isclose(found, value, rel_tol=TOLERANCE)
        if found != value and not close:
            raise SettingRefused(
                f"The camera's {name} was set to {value!r} but reads back {found!r}. "
                "Ask for a value that the camera can give."
            )

"""A write-ahead journal for whatever SQLite has not committed yet.

Its space is claimed at the start, so it can still be written when the disk is full or another
program locks the history. An entry is in the file before `append` returns, and survives a kill.
"""

import json
import struct
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

SIZE = 4 * 2**20  # bytes
_SPARE = 2**18  # bytes that are kept for the part that is being measured
_LENGTH = struct.Struct(">I")  # before each entry; 0 ends the journal
_END = _LENGTH.pack(0)


class Entry(NamedTuple):
    serial: int  # the history stores the last one that it has, so none is applied twice
    kind: str
    content: Any


class Journal:
    def __init__(self, path: Path) -> None:
        self._path = path
        path.touch()
        self._file = path.open("r+b", buffering=0)
        self._used = 0
        self.complete = True  # whether every entry since the last `clear` is in the file

    @property
    def nearly_full(self) -> bool:
        return self._used > SIZE - _SPARE

    def left_over(self) -> list[Entry]:
        """The entries of the last monitor, up to the first one that was not written whole."""
        data, at, entries = self._path.read_bytes(), 0, []
        with suppress(struct.error, zlib.error):
            while length := _LENGTH.unpack_from(data, at)[0]:
                at += _LENGTH.size + length
                entries.append(Entry(*json.loads(zlib.decompress(data[at - length : at]))))
        return entries

    def claim_space(self) -> None:
        """Takes as much as the disk has. Real zeros are written, since a hole claims nothing."""
        with suppress(OSError):
            self._file.write(bytes(max(SIZE - self._file.seek(0, 2), 0)))

    def append(self, entry: Entry) -> None:
        packed = zlib.compress(json.dumps(entry).encode())
        frame = _LENGTH.pack(len(packed)) + packed
        if self._write(frame + _END):
            self._used += len(frame)
        else:
            self.complete = False

    def clear(self) -> None:
        self._used, self.complete = 0, True
        self._write(_END)

    def _write(self, data: bytes) -> bool:
        try:
            self._file.seek(self._used)
            return self._file.write(data) == len(data)
        except OSError:
            return False

    def close(self) -> None:
        self._file.close()

    def remove(self) -> None:
        self.close()
        with suppress(OSError):  # if it stays, its entries are known to be applied
            self._path.unlink()

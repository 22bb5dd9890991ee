"""The files in a folder that stations share: one run for each part and stage.

Each function may block for as long as a network drive does. `stations` calls them in threads.
"""

import hashlib
import json
import os
import re
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from _coatwave_errors import InputError
from coatwave.run import Run, netcdf

MOST_BYTES = 1 << 30  # of a run that is read
_READABLE = 24  # characters of an id or a layer that a file's name shows
# A run, its draft, or what `coatwave.writing` keeps of a run that was open elsewhere.
_OURS = re.compile(
    r"\.?(part|simulated)-[\w-]*-[0-9a-f]{24}(-unsaved-\d+)?\.nc(\.\d+\.draft)?", re.ASCII
)


@dataclass(frozen=True)
class Stored:
    run: Run
    version: tuple[int, int, int]  # of the file, which changes when it is replaced


@dataclass(frozen=True)
class RunFolder:
    path: Path
    keep: float  # s
    simulated: bool

    def file(self, part_id: str, layer: str) -> Path:
        """The hash tells parts apart, also where the file system ignores case.

        The rest of the name is for people. It is short, plain ASCII, and never a reserved name.
        """
        digest = hashlib.sha256(json.dumps([part_id, layer]).encode()).hexdigest()[:24]
        plain = (
            re.sub(r"[^A-Za-z0-9-]", "_", x) for x in (part_id[-_READABLE:], layer[:_READABLE])
        )
        kind = "simulated" if self.simulated else "part"
        return self.path / f"{'-'.join([kind, *plain, digest])}.nc"

    def read(self, part_id: str, layer: str, known: Stored | None = None) -> Stored | None:
        """None if there is no such run, or it is too old. `known` saves reading it again."""
        path = self.file(part_id, layer)
        try:
            with path.open("rb") as file:
                status = os.fstat(file.fileno())
                version = status.st_ino, status.st_mtime_ns, status.st_size
                if self._is_expired(status):
                    return None
                if known and known.version == version:
                    return known
                if status.st_size > MOST_BYTES:
                    raise InputError(f"{path} is larger than {MOST_BYTES >> 30} GB, the limit.")
                # Read here, because HDF5 would hold its one lock while a slow drive answers.
                data = file.read()
        except FileNotFoundError:
            self.path.stat()  # raises if the whole folder is gone
            return None
        return Stored(netcdf.load(path, result=False, data=data), version)

    def write(self, part_id: str, layer: str, run: Run) -> None:
        """In one step. If that fails, the old run goes too, since the part may have changed."""
        path = self.file(part_id, layer)
        try:
            self.path.mkdir(exist_ok=True)
            netcdf.save(run, path)
        except OSError:
            with suppress(OSError):
                path.unlink()
            raise

    def remove_expired(self) -> None:
        """Only files with our names. Another station may be removing them too."""
        with suppress(OSError), os.scandir(self.path) as entries:
            for entry in entries:
                with suppress(OSError):
                    if self._is_ours(entry.name) and self._is_expired(entry.stat()):
                        Path(entry).unlink()

    def _is_ours(self, name: str) -> bool:
        """A dry run never removes a real run."""
        found = _OURS.fullmatch(name)
        return found is not None and (found[1] == "simulated") == self.simulated

    def _is_expired(self, status: os.stat_result) -> bool:
        return time.time() - status.st_mtime > self.keep

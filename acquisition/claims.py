"""One program to a device: a lock for each, which the system releases when its holder dies."""

import getpass
import hashlib
import itertools
import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from acquisition.errors import DeviceInUse

log = logging.getLogger("coatwave")

FOLDER_VARIABLE = "COATWAVE_LOCKS"
_PATIENCE = 0.2  # s, in which a holder that has only just come signs its name
_LONGEST_NOTE = 300  # characters


@contextmanager
def claim(name: str, what: str) -> Iterator[None]:
    """Hold the hardware that `name` stands for, or raise `DeviceInUse` about `what`."""
    path = _folder() / hashlib.sha256(name.encode(errors="replace")).hexdigest()[:32]
    note = path.with_suffix(".txt")  # apart, since Windows lets nobody read a locked file
    lock = filelock.FileLock(path.with_suffix(".lock"), mode=0o666, thread_local=False)
    try:
        with suppress(FileExistsError):
            path.parent.mkdir(parents=True)
            path.parent.chmod(0o777)  # the next program may be another user's
        lock.acquire(timeout=_PATIENCE)
    except filelock.Timeout:
        raise DeviceInUse(
            f"{what} is in use by {_read(note)}. End that program, or wait for it."
        ) from None
    except OSError as error:
        log.warning(
            "%s cannot be locked against other programs (%s). Set %s to a folder that all its "
            "users can write to.",
            *(what, error, FOLDER_VARIABLE),
        )
    try:
        with suppress(OSError):
            note.unlink(missing_ok=True)
            with note.open("x", encoding="utf-8", errors="replace") as file:
                file.write(_signature())
        yield
    finally:
        with suppress(OSError):
            note.unlink()
        lock.release()


def _folder() -> Path:
    """The same for all users of the PC, which the usual temporary folder is not."""
    if chosen := os.environ.get(FOLDER_VARIABLE):
        return Path(chosen)
    shared = os.environ.get("PROGRAMDATA", r"C:\ProgramData") if os.name == "nt" else "/tmp"
    return Path(shared, "coatwave-locks")


def _signature() -> str:
    program, *arguments = sys.argv or [""]
    # Options are left out: other users read this, and one may hold a password.
    plain = itertools.takewhile(lambda word: not word.startswith("-"), arguments)
    name = {"": "python", "-c": "python", "__main__.py": Path(program).parent.name}
    command = " ".join([name.get(Path(program).name, Path(program).name), *plain])
    user = "unknown"
    with suppress(KeyError, OSError, ImportError):  # a service may have no name
        user = getpass.getuser()
    return f"`{command:.150}` (process {os.getpid()}, user {user}, since {time.strftime('%F %T')})"


def _read(note: Path) -> str:
    try:
        with note.open(encoding="utf-8", errors="replace") as file:
            text = file.read(_LONGEST_NOTE)
    except OSError:
        text = ""
    return "".join(filter(str.isprintable, text)) or "another program"

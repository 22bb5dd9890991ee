"""Writing a file so that it is either whole or unchanged, and never replaced unasked."""

import glob
import hashlib
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from _coatwave_errors import InputError

# s before each new try. On Windows a virus scanner holds a new file for a moment.
_PAUSES = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2)


def require_free(path: Path, overwrite: bool, other_way: str = "") -> None:
    """Fail before the work is done, rather than after."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} exists. Choose another name, {other_way}or replace it with --overwrite."
        )
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}. Make it first.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: the folder is read-only. Choose another.")


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Refuse a file that another coatwave on this PC is working towards. A kill frees it."""
    key = hashlib.sha256(os.fsencode(os.path.normcase(path.resolve()))).hexdigest()[:24]
    lock = FileLock(Path(tempfile.gettempdir(), f"coatwave-{key}.lock"), timeout=0, mode=0o666)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{path} is being written by another coatwave. Choose another name."
        ) from None
    try:
        for left_by_a_kill in path.parent.glob(f".{glob.escape(path.name)}.*.draft"):
            left_by_a_kill.unlink()
        yield
    finally:
        lock.release()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a draft's path. The draft takes the file's place if the block succeeds."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.draft")
    try:
        yield draft
        for pause in _PAUSES:
            with suppress(PermissionError):
                return _put_in_place(draft, path)
            time.sleep(pause)
        _put_in_place(draft, path)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise OSError(error.errno, reason, str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def _put_in_place(draft: Path, path: Path) -> None:
    with draft.open("r+b") as file:
        os.fsync(file.fileno())
    draft.replace(path)


def write_whole(path: Path, data: bytes | memoryview) -> None:
    with replacing(path) as draft:
        draft.write_bytes(data)

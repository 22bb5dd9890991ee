"""Writing a file so that it is either whole or unchanged, and never replaced unasked."""

import glob
import hashlib
import itertools
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from _coatwave_errors import InputError

# s before each new try. On Windows a virus scanner holds a new file for a moment.
_PAUSES = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2)
_IN_USE = "is open in another program, such as a notebook or a spreadsheet, or is protected"


class FileInUse(PermissionError):
    """A file could not be replaced. The message says where its new content is."""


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
            with suppress(PermissionError):
                left_by_a_kill.unlink()
        yield
    finally:
        lock.release()


def require_closed(path: Path) -> None:
    """Windows cannot replace a file that is open. Renaming it to its own name shows that."""
    if not path.is_file():
        return
    if os.name == "nt" and not os.access(path, os.W_OK):
        raise InputError(f"{path} is read-only. Choose another name.")
    try:
        _patiently(lambda: path.rename(path), _PAUSES[:-2])
    except PermissionError:
        raise InputError(f"{path} {_IN_USE}. Close it there, or choose another name.") from None
    except OSError:
        return  # some network drives refuse such a renaming, which then shows nothing


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a draft's path. The draft takes the file's place if the block succeeds.

    If the file cannot be replaced, the finished draft is kept under a name of its own.
    """
    draft = path.with_name(f".{path.name}.{os.getpid()}.draft")
    try:
        yield draft
        try:
            _patiently(lambda: _put_in_place(draft, path), _PAUSES)
        except PermissionError as error:
            reason = f"This file {_IN_USE}. The new file is kept as {_keep(draft, path)}"
            raise FileInUse(error.errno, reason, str(path)) from error
    except FileInUse:
        raise
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise OSError(error.errno, reason, str(path)) from error
    finally:
        with suppress(PermissionError):  # `claimed` removes it later
            draft.unlink(missing_ok=True)


def _patiently(action: Callable[[], object], pauses: Sequence[float]) -> None:
    for pause in pauses:
        with suppress(PermissionError):
            action()
            return
        time.sleep(pause)
    action()


def _put_in_place(draft: Path, path: Path) -> None:
    with draft.open("r+b") as file:
        os.fsync(file.fileno())
    draft.replace(path)


def _keep(draft: Path, path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}-unsaved-{number}") for number in itertools.count(1))
    kept = next(name for name in names if not name.exists())
    try:
        draft.rename(kept)
    except PermissionError:  # it is the draft that a virus scanner holds open
        shutil.copyfile(draft, kept)
    return kept


def write_whole(path: Path, data: bytes | memoryview) -> None:
    with replacing(path) as draft:
        draft.write_bytes(data)

"""Writing a file so that it is either whole or unchanged, and never replaced unasked."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from _coatwave_errors import InputError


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
def replacing(path: Path) -> Iterator[Path]:
    """Gives a draft's path. The draft takes the file's place if the block succeeds."""
    draft = path.with_name(f".{path.name}.draft")
    try:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise OSError(error.errno, reason, str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def write_whole(path: Path, data: bytes | memoryview) -> None:
    with replacing(path) as draft:
        draft.write_bytes(data)

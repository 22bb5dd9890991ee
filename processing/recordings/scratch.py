"""Temporary files, for what can only be unpacked from start to end."""

import tempfile
from contextlib import ExitStack
from pathlib import Path


def scratch_file(files: ExitStack) -> Path:
    """A path whose file is deleted when `files` closes."""
    folder = tempfile.TemporaryDirectory(prefix="coatwave-", ignore_cleanup_errors=True)
    return Path(files.enter_context(folder)) / "frames"

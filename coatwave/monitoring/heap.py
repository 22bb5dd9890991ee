"""Keeping one part's memory for the next.

At 640×512 a verdict needs some 200 MB for a moment. Fresh pages from the system cost 30 ms of the
line's time and, in a virtual machine, up to 200 ms. Only glibc has a setting for this.
"""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_MMAP_MAX = -1, -3, -4
_KEEP = {M_MMAP_MAX: 0, M_TRIM_THRESHOLD: 1 << 30}
# glibc no longer adapts its thresholds once they are set. These are where it would end up.
_USUAL = {M_MMAP_MAX: 65536, M_MMAP_THRESHOLD: 32 << 20, M_TRIM_THRESHOLD: 64 << 20}


@contextmanager
def freed_memory_kept() -> Iterator[None]:
    """For the whole process. What was kept goes back to the system at the end."""
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    try:
        for setting in _KEEP.items():
            libc.mallopt(*setting)
        yield
    finally:
        for setting in _USUAL.items():
            libc.mallopt(*setting)
        libc.malloc_trim(0)

"""The threads that share the kernels' work.

They come from a pool rather than from numba, whose fallback threading layer aborts the process
when two threads call it at once.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_MOST_THREADS = 8
_FEWEST_PIXELS_PER_THREAD = 8192
_SHARES_PER_THREAD = 4  # so that a thread whose core is busy holds nobody up

_controller = cache(ThreadpoolController)
_lock, _limit = threading.Lock(), ExitStack()
_holders: set[object] = set()


def over_pixels(job: Callable[..., None], pixels: int, *arguments: Any, step: int = 1) -> None:
    """Call job(start, stop, *arguments) on shares of the pixels, which are whole `step`s."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = min(cores or 1, _MOST_THREADS, pixels // _FEWEST_PIXELS_PER_THREAD)
    if threads < 2:
        job(0, pixels, *arguments)
        return
    share = -(-pixels // (threads * _SHARES_PER_THREAD * step)) * step
    starts = iter(range(0, pixels, share))
    turn = threading.Lock()

    def work() -> None:
        while True:
            with turn:
                start = next(starts, None)
            if start is None:
                return
            job(start, min(start + share, pixels), *arguments)

    with ThreadPoolExecutor(threads - 1) as pool:
        helpers = [pool.submit(work) for _ in range(threads - 1)]
        work()
    for helper in helpers:
        helper.result()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """BLAS's threads spin for a while after each small product, on the cores that we need.

    The limit holds for the whole process, so the last to leave lifts it.
    """
    holder = object()
    with _lock:
        if not _holders:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders.add(holder)
    try:
        yield
    finally:
        with _lock:
            _holders.remove(holder)
            if not _holders:
                _limit.close()

"""Signals that would end the process with the source on."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

# Also a closed terminal, Ctrl-\, Ctrl-Break, and Ctrl-Z: a suspended process watches nothing.
_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK", "SIGTSTP")
_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]


@contextmanager
def _handled_by(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield  # Python delivers signals to the main thread alone
        return
    previous = {number: signal.getsignal(number) for number in _SIGNALS}
    if hasattr(signal, "SIGHUP") and previous[signal.SIGHUP] == signal.SIG_IGN:
        del previous[signal.SIGHUP]  # under nohup the run is meant to outlive its terminal
    try:
        for number in previous:
            signal.signal(number, handler)
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, signal.SIG_DFL if old is None else old)


@contextmanager
def signals_interrupt() -> Iterator[None]:
    """Make every request to terminate a `KeyboardInterrupt`, so that clean-up code runs."""
    with _handled_by(signal.default_int_handler):
        yield


@contextmanager
def signals_deferred() -> Iterator[None]:
    """Hold interrupts back until the block is done: a second Ctrl-C must not stop an "off"."""
    received: list[int] = []
    with _handled_by(lambda number, _: received.append(number)):
        yield
    if received:
        raise KeyboardInterrupt

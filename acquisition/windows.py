"""What Windows does in place of signals, and its habit of sleeping while nobody types."""

import ctypes
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from acquisition.errors import DeviceError

log = logging.getLogger("coatwave")

# CTRL_CLOSE_EVENT, CTRL_LOGOFF_EVENT, CTRL_SHUTDOWN_EVENT. Ctrl-C and Ctrl-Break become signals.
ENDING_EVENTS = (2, 5, 6)
ES_CONTINUOUS, ES_SYSTEM_REQUIRED = 0x80000000, 0x00000001


@contextmanager
def awake_and_guarded(switch_off: Callable[[], None]) -> Iterator[None]:
    """Keep the PC awake, and call `switch_off` when the console closes. Elsewhere, nothing.

    Windows calls it on a thread of its own, and ends the process when it returns or after 5 s.
    """
    if (libraries := getattr(ctypes, "windll", None)) is None:
        yield
        return
    kernel = libraries.kernel32

    def on_event(event: int) -> int:
        if event in ENDING_EVENTS:
            with suppress(DeviceError):  # already logged, and nobody is left to catch it
                switch_off()
        return 0  # on to the next handler: Python's for Ctrl-C, else the one that exits

    prototype = getattr(ctypes, "WINFUNCTYPE", ctypes.CFUNCTYPE)
    handler = prototype(ctypes.c_int, ctypes.c_uint)(on_event)  # must outlive its registration
    with ExitStack() as exits:
        if kernel.SetConsoleCtrlHandler(handler, True):
            exits.callback(kernel.SetConsoleCtrlHandler, handler, False)
        else:
            log.warning("Closing this console will not turn the source off. End with Ctrl-C.")
        # ctypes passes a plain number as a C int of the same bits.
        if before := kernel.SetThreadExecutionState(ES_CONTINUOUS | ES_SYSTEM_REQUIRED):
            exits.callback(kernel.SetThreadExecutionState, ES_CONTINUOUS | before)
        else:
            log.warning("Windows may sleep while measuring. Turn that off in its power settings.")
        yield

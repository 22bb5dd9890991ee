"""Messages, progress and exit codes. Results go to stdout, and all else to stderr."""

import codecs
import errno
import inspect
import io
import logging
import re
import sys
import traceback
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from typing import Annotated, Any

import typer

from _coatwave_errors import InputError

OUT_OF_TOLERANCE = 1
BAD_INPUT = 2
DEVICE_FAULT = 3
OWN_FAULT = 70  # a bug must not pass for a part that is out of tolerance
INTERRUPTED = 130

log = logging.getLogger("coatwave")

_Verbose = Annotated[
    bool, typer.Option("--verbose", "-v", help="Also print the details that ask for no action.")
]

# The signs in our messages that some code page lacks. Others are spelt out from their names.
_IN_ASCII = {"−": "-", "–": "-", "±": "+/-", "µ": "u", "×": "x", "·": "*", "°": " deg"}
_IN_ASCII |= {"²": "^2", "³": "^3", "½": "1/2", "√": "sqrt", "≥": ">=", "≤": "<=", "≈": "~"}
_IN_ASCII |= {"μ": "u", "…": "..."}


def spell_out_missing_signs() -> None:
    """On Windows, output to a file or a pipe is in a code page, which has no σ and no minus."""
    codecs.register_error("coatwave", _spelt_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="coatwave")


def _spelt_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    sign = error.object[error.start]
    name = unicodedata.name(sign, "")
    is_greek = name.startswith("GREEK") and len(name.split()) == 4  # GREEK SMALL LETTER SIGMA
    other = name.split()[-1].lower() if is_greek else ascii(sign).strip("'")
    return _IN_ASCII.get(sign, other), error.start + 1


def tell(message: str) -> None:
    with suppress(OSError):  # the terminal may be gone, and the exit code must still be right
        print(message, file=sys.stderr, flush=True)


def is_verbose() -> bool:
    return log.level == logging.DEBUG


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        label = "Warning" if record.levelno >= logging.WARNING else "Note"
        tell(f"{label}: {record.getMessage()}")


def exit_codes(command: Callable[..., None]) -> Callable[..., None]:
    """Turn whatever ends a command into a message and its exit code, and add `--verbose`.

    Warnings and notes in the log are printed. Details, at the level DEBUG, need `--verbose`.
    """

    @wraps(command)
    def guarded(verbose: bool = False, **arguments: Any) -> None:
        handler = _Warnings()
        log.setLevel(logging.DEBUG if verbose else logging.INFO)
        log.addHandler(handler)
        try:
            command(**arguments)
        except typer.Exit:
            raise
        except (Exception, KeyboardInterrupt) as error:
            raise typer.Exit(_report(error)) from None
        finally:
            log.removeHandler(handler)
            log.setLevel(logging.INFO)

    own = inspect.signature(command)  # typer takes the options from the signature
    option = inspect.Parameter(
        "verbose", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=_Verbose
    )
    vars(guarded)["__signature__"] = own.replace(parameters=[*own.parameters.values(), option])
    guarded.__annotations__ = command.__annotations__ | {"verbose": _Verbose}
    return guarded


def _report(error: BaseException) -> int:
    from acquisition.errors import DeviceError, SourceMayBeOn, causes
    from coatwave.writing import FileInUse

    chain = causes(error)
    if unsafe := next((cause for cause in chain if isinstance(cause, SourceMayBeOn)), None):
        if isinstance(chain[-1], DeviceError) and not isinstance(chain[-1], SourceMayBeOn):
            tell(f"Error: {chain[-1]}")
        bar = "!" * 78
        tell(f"{bar}\nTHE SOURCE MAY STILL BE ON. Check it now.\n{unsafe}\n{bar}")
        return DEVICE_FAULT
    notes = "".join(f"\n{note}" for note in getattr(error, "__notes__", ()))
    if isinstance(error, KeyboardInterrupt):
        tell(f"Interrupted.{notes}")
        return INTERRUPTED
    if isinstance(error, BrokenPipeError):  # whoever read the results, such as `head`, has gone
        return INTERRUPTED
    if isinstance(error, OSError):
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some space." if full else "Check the path and its permissions."
        if isinstance(error, FileInUse):
            remedy = "Close the old one, and give the new one its name."
        place = f"{error.filename}: " if error.filename else ""
        tell(f"Error: {place}{error.strerror or error}. {remedy}{notes}")
        return DEVICE_FAULT if full else BAD_INPUT
    if isinstance(error, DeviceError | InputError):
        tell("\n".join(f"Error: {line}" for line in str(error).splitlines()) + notes)
        return DEVICE_FAULT if isinstance(error, DeviceError) else BAD_INPUT
    cause = "This is a fault in coatwave itself."
    if isinstance(error, ImportError):
        cause = "A library could not be loaded. Install coatwave again, in a new environment."
    tell("".join(traceback.format_exception(error)) + cause)
    return OWN_FAULT


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float, float], None]]:
    """A bar with the time left on a terminal.

    A log gets one line for each kind of task, or with `--verbose` one for each step.
    """
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    console = Console(stderr=True)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TimeRemainingColumn())
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task, shown = bar.add_task("Connecting", total=None), ""

        def show(label: str, done: float, total: float) -> None:
            nonlocal shown
            # A label is like "Sweep 1/4: 1.1 Hz" or "Repeat 1 of 25, burst 1/4: 1.1 Hz".
            kind = label if is_verbose() else label.partition(" ")[0]
            if kind != shown and not console.is_terminal:
                said = label if is_verbose() else re.split(r",| \d+/", label)[0]
                tell(f"{said}: {total - done:.0f} s of measuring left")
            if done == 0:
                bar.reset(task)
            shown = kind
            bar.update(task, description=label, completed=done, total=total)

        yield show

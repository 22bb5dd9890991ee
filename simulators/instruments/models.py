"""The models that can be served."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal

from _coatwave_errors import InputError
from simulators.instruments.instrument import Instrument, Wiring
from simulators.instruments.keysight import Keysight
from simulators.instruments.rigol import Rigol
from simulators.instruments.serial_models import Fy6900, Jds6600, SerialInstrument
from simulators.instruments.siglent import Siglent
from simulators.instruments.tektronix import Tektronix
from simulators.instruments.vxi11 import Vxi11Wire
from simulators.instruments.wire import PtyWire, SocketWire, Wire
from simulators.signal import Signal

# Each with its number of channels.
MODELS: dict[str, tuple[Callable[[str, Wiring, int], Instrument], int]] = {
    "33521B": (Keysight, 1),
    "33522B": (Keysight, 2),
    "33622A": (Keysight, 2),
    "33220A": (Keysight, 1),
    "33210A": (Keysight, 1),
    "DG1062Z": (Rigol, 2),
    "DG832": (Rigol, 2),
    "DG972": (Rigol, 2),
    "DG2102": (Rigol, 2),
    "SDG1032X": (Siglent, 2),  # without an error queue
    "SDG1062X": (Siglent, 2),  # pads its replies with NULs
    "SDG2042X": (Siglent, 2),
    "AFG3021C": (Tektronix, 1),
    "AFG3252C": (Tektronix, 2),
    "AFG31052": (Tektronix, 2),
    "jds6600": (Jds6600, 2),
    "fy6900": (Fy6900, 2),
    "fy6900-old": (Fy6900, 2),  # firmware that takes its frequency in µHz
    "fy6900-quirky": (Fy6900, 2),
}


@contextmanager
def serve(
    model: str,
    *,
    load: Literal["high", "50 ohm"] = "high",
    channel: int = 1,
    slow: bool = False,
    vxi11: bool = False,
    on_signal: Callable[[Signal], None] | None = None,
    on_trigger: Callable[[], None] | None = None,
    on_clock: Callable[[float, int | None], None] | None = None,
) -> Iterator[Instrument]:
    """Switch on an instrument whose `channel` feeds a source with an input of `load`.

    `on_signal` gets each new course of the voltage at that input. After it, for the same event,
    `on_trigger` tells of a pulse at the trigger output, and `on_clock` gets the rate and count
    of the frame pulses that the other channel starts, or a rate of 0 when it is stopped.
    `slow` has it take as long as a real one, and `vxi11` serves it by that protocol.
    """
    if model not in MODELS:
        raise InputError(f"No simulated generator {model!r}. Use one of: {', '.join(MODELS)}.")
    make, channels = MODELS[model]
    ohms = {"high": math.inf, "50 ohm": 50.0}[load]
    instrument = make(model, Wiring(channel, ohms, on_signal, on_trigger, on_clock), channels)
    instrument.slow = slow
    network = Vxi11Wire if vxi11 else SocketWire
    wire: Wire = (PtyWire if isinstance(instrument, SerialInstrument) else network)(instrument)
    wire.start()
    try:
        yield instrument
    finally:
        wire.stop()

"""A driver joined to its simulated instrument."""

import sys
from contextlib import contextmanager, suppress

import pytest

from acquisition import Modulation, SourceLimits, SourceMayBeOn
from acquisition.generators import VisaGenerator, serial_generator
from simulators.instruments import MODELS, serve

SERIAL = ["jds6600", "fy6900", "fy6900-old", "fy6900-quirky"]
SCPI = [model for model in MODELS if model not in SERIAL]
CLOCKING = ["33522B", "33622A", "SDG2042X", "AFG3252C", "AFG31052"]
ONE_OF_EACH = ["33522B", "DG1062Z", "SDG2042X", "AFG3252C", "jds6600", "fy6900"]

LIMITS = SourceLimits(off_level=0.0, max_level=2.0)
BURST = Modulation(frequency=2.5, waveform="sine", low=0.0, high=2.0, cycles=100, frame_rate=30.0)


def need_pty(model):
    if model in SERIAL and sys.platform == "win32":
        pytest.skip("needs a pty")


@contextmanager
def rig(model, limits=LIMITS, *, channel=1, timeout=10.0):
    """Gives the driver, the instrument, and all that went down the cables in order."""
    need_pty(model)
    events = []
    with serve(
        model,
        load=limits.input_impedance,
        channel=min(channel, MODELS[model][1]),
        on_signal=events.append,
        on_trigger=lambda: events.append("trigger"),
        on_clock=lambda rate, count: events.append((rate, count)),
    ) as instrument:
        options = {"channel": channel, "timeout": timeout}
        if model in SERIAL:
            source = serial_generator(instrument.port, model.split("-")[0], limits, **options)
        else:
            source = VisaGenerator(instrument.resource, limits, **options)
        try:
            yield source, instrument, events
        finally:
            with suppress(SourceMayBeOn):  # tests that expect it ask `off` or `close` themselves
                source.close()


def light(source, timing, modulation=BURST):
    source.connect(timing)
    actual = source.prepare(modulation)
    source.start()
    source.confirm()  # its reply shows that the instrument has taken the trigger
    return actual

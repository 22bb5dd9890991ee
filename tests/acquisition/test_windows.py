"""Against a stand-in for kernel32: the calls are tested, not Windows' answer to them."""

import ctypes
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from acquisition import DeviceError, Step
from tests.acquisition.test_station import STEP, bench_with, capture, station_on

CTRL_C, CTRL_CLOSE, CTRL_SHUTDOWN = 0, 2, 6
ES_CONTINUOUS = 0x80000000


class Kernel32:
    def __init__(self):
        self.handlers, self.state = [], ES_CONTINUOUS

    def SetConsoleCtrlHandler(self, handler, add):
        (self.handlers.append if add else self.handlers.remove)(handler)
        return 1

    def SetThreadExecutionState(self, state):
        before, self.state = self.state, state
        return before - 2**32  # ctypes reads it as a signed int

    def send(self, event):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(self.handlers[-1], event).result()


@pytest.fixture
def kernel(monkeypatch):
    kernel = Kernel32()
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel), raising=False)
    return kernel


@pytest.mark.parametrize("event", [CTRL_CLOSE, CTRL_SHUTDOWN])
def test_a_closing_console_turns_the_source_off_for_good(kernel, event):
    bench = bench_with(paced=True)
    with station_on(bench) as station:
        with station.burst(Step(5.0, 0.0, 600.0)) as burst:
            next(iter(burst))
            assert kernel.send(CTRL_C) == 0  # left to Python
            assert bench.lit
            kernel.send(event)
            assert not bench.lit
        with pytest.raises(DeviceError, match="is ending"):
            capture(station, STEP)
    assert kernel.handlers == []


def test_the_pc_is_kept_awake_while_connected(kernel):
    with station_on(bench_with()):
        assert kernel.state == ES_CONTINUOUS | 1
    assert kernel.state % 2**32 == ES_CONTINUOUS

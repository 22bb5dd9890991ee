"""What every source and every camera promises, whether it is a driver or the simulated bench."""

import os
from dataclasses import replace

import numpy as np
import pytest

from acquisition import Modulation, SettingRefused, SourceLimits, Timing
from acquisition.cameras import GenICamCamera
from acquisition.generators import VisaGenerator, serial_generator
from acquisition.usb import UsbCamera
from simulators import PRESETS, Bench
from simulators.instruments import MODELS, serve
from simulators.producer import VirtualCamera
from simulators.producer.models import MODELS as CAMERAS
from simulators.usb import KINDS, StandInCamera, is_preloaded
from tests.simulators.producer.fixtures import cti  # noqa: F401

LIMITS = SourceLimits(0.0, 2.0)
WAVE = Modulation(2.3, "sine", 0.0, 2.0, cycles=1000)


@pytest.fixture(params=["bench", *MODELS])
def source(request):
    """The device, and a way to see whether it gives light."""
    model = request.param
    if model == "bench":
        bench = Bench(replace(PRESETS["cooled"], limits=LIMITS, start_delay=0.0), (4, 4))
        with bench.source:
            yield bench.source, lambda: bench.lit
        return
    serial = model.startswith(("jds", "fy"))
    if serial and os.name != "posix":
        pytest.skip("needs a pty")
    with serve(model) as instrument:
        if serial:
            device = serial_generator(instrument.port, model.split("-")[0], LIMITS)
        else:
            device = VisaGenerator(instrument.resource, LIMITS)
        with device:
            yield device, lambda: instrument.output_on


def test_a_source_is_lit_only_between_start_and_off(source):
    device, lit = source
    device.close()  # before connect
    device.connect(Timing.PATCH)
    assert not lit()
    assert device.identity != "unnamed device"

    with pytest.raises(SettingRefused):
        device.prepare(replace(WAVE, high=2.5))
    assert not lit()

    actual = device.prepare(WAVE)
    assert actual.frequency == pytest.approx(2.3, rel=1e-6)
    assert 1.98 <= actual.high <= 2.0
    assert actual.low == 0.0
    assert not lit()

    device.start()
    device.confirm()
    assert lit()
    device.off()
    device.off()
    assert not lit()

    device.prepare(WAVE)
    device.start()
    device.close()
    device.close()
    assert not lit()


@pytest.fixture(params=[*PRESETS, *CAMERAS, *(f"usb-{model}" for model in KINDS if is_preloaded())])
def camera(request, tmp_path):
    """The USB cameras are here in the process that `usb/test_preloaded.py` starts."""
    if request.param.startswith("usb-"):
        model = request.param.removeprefix("usb-")
        bench = Bench(KINDS[model].preset, KINDS[model].shape)
        with (
            StandInCamera(bench, model, tmp_path / "video") as stand_in,
            UsbCamera(**stand_in.table, window=(5, 7, 80, 12)) as device,
        ):
            yield device
        return
    if request.param in PRESETS:
        with Bench(request.param, (12, 80)).camera as device:
            yield device
        return
    library = request.getfixturevalue("cti")
    with (
        VirtualCamera(library, request.param, shape=(12, 80), arming_time=0.0) as virtual,
        GenICamCamera(producer=virtual.producer) as device,
    ):
        yield device


def test_a_camera_gives_its_own_numbered_timed_frames_on_each_start(camera):
    camera.close()  # before connect
    camera.connect(Timing.PATCH)
    assert camera.identity != "unnamed device"
    assert camera.info.shape == (12, 80)
    for _ in range(2):
        camera.start()
        first = camera.read(10.0)
        kept = first.pixels.copy()
        frames = [first, *(camera.read(10.0) for _ in range(5))]
        camera.stop()
        camera.stop()
        assert first.number == 0
        assert first.pixels.shape == camera.info.shape
        assert np.array_equal(first.pixels, kept)
        intervals = np.diff([f.time for f in frames]) / np.diff([f.number for f in frames])
        assert intervals == pytest.approx(1 / camera.info.frame_rate, rel=0.05)
    camera.close()
    camera.close()

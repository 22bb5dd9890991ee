import time

import pytest

from acquisition.cameras import stream
from acquisition.devices import Timing
from acquisition.errors import DeviceError, SettingRefused
from simulators.producer import VirtualCamera
from simulators.producer.models import Node
from tests.acquisition.cameras.frames import play, scene


@pytest.fixture(autouse=True)
def short_measurement(monkeypatch):
    monkeypatch.setattr(stream, "PC_CLOCK_SPAN", 0.6)


@pytest.mark.parametrize(
    ("model", "style", "step"),
    [
        ("generic", "ns", 1e-9),
        ("generic", "ticks", 8e-9),
        ("generic", "wall-clock", 1e-9),
        ("telops", "header", 1e-7),
    ],
)
def test_timestamps_keep_their_last_digit(virtual, connect, model, style, step):
    device = virtual(model, timestamps=style)
    camera = connect(device)
    camera.start()
    device.send(scene(device), 3600)
    device.send(scene(device), 3600.005 + step)
    first, second = camera.read(10), camera.read(10)
    assert camera.has_timestamps
    assert second.time - first.time == pytest.approx(0.005 + step, abs=1e-11)


@pytest.mark.parametrize(
    "options",
    [
        {"timestamps": "none"},
        {"timestamps": "zero"},
        {"timestamps": "ticks", "nodes": {"GevTimestampTickFrequency": None}},
        {"timestamps": "ticks", "nodes": {"GevTimestampTickFrequency": Node(2 * 10**9)}},
    ],
)
def test_without_usable_timestamps_numbers_give_the_time(virtual, connect, caplog, options):
    device = virtual(**options)
    camera = connect(device, Timing.TRIGGER, frame_rate=250)
    assert not camera.has_timestamps
    assert "no usable timestamps" in caplog.text
    assert [frame.time for frame in play(camera, device, "L.L.")] == [0.004, 0.012]


def test_a_clock_that_jumps_back_is_a_fault(virtual, connect):
    device = virtual(timestamps="wall-clock")
    camera = connect(device)
    camera.start()
    device.send(scene(device), 10)
    device.send(scene(device), 9)
    camera.read(10)
    with pytest.raises(DeviceError, match="jumped back"):
        camera.read(10)


def test_a_camera_slower_than_it_claims(virtual, connect, monkeypatch, caplog):
    monkeypatch.setattr(VirtualCamera, "frame_rate", 30)
    assert connect(virtual()).info.frame_rate == pytest.approx(30)
    assert "claims 200 Hz, but runs at 30 Hz" in caplog.text
    with pytest.raises(SettingRefused, match="runs at 30 Hz, not at 400 Hz"):
        connect(virtual(), frame_rate=400)


def test_a_camera_that_tells_no_time_at_all(virtual, connect):
    options = {"timestamps": "none", "nodes": {"AcquisitionFrameRate": None, "ExposureTime": None}}
    # Measured on a PC that may be busy.
    assert connect(virtual(**options)).info.frame_rate == pytest.approx(50, rel=0.5)
    with pytest.raises(DeviceError, match="Use clock or patch timing"):
        connect(virtual(**options), Timing.TRIGGER)


def test_read_keeps_its_deadline_among_incomplete_frames(virtual, connect):
    def damage(acquisition):
        while acquisition.running:
            acquisition.send(scene(device), 0, incomplete=True)
            time.sleep(0.002)

    device = virtual()
    camera = connect(device)
    device.film = damage
    camera.start()
    while camera.incomplete_frames < 5:
        assert camera.read(0.02) is None

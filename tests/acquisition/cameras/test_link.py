import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from acquisition.cameras import GenICamCamera, link, stream
from acquisition.devices import Timing
from acquisition.errors import DeviceError, DeviceLost
from simulators.producer import film_noise
from tests.acquisition.cameras.frames import numbers, play, scene


@pytest.fixture
def viky():
    path = Path(find_spec("genicam").origin).with_name("viky.cti")
    if not path.exists():
        pytest.skip("this build of genicam has no viky.cti")
    return path


def fault_of(**options):
    with GenICamCamera(**options) as camera, pytest.raises(DeviceError) as fault:
        camera.connect(Timing.PATCH)
    return str(fault.value)


def test_streams_from_a_producer_that_someone_else_wrote(viky, monkeypatch):
    monkeypatch.setattr(link, "BUFFER_MEMORY", 10**8)  # its payloads are 10 MB each
    options = {"serial": "1", "frame_rate": 50, "window": (10, 20, 380, 300)}
    with GenICamCamera(producer=viky, **options) as camera:
        camera.connect(Timing.PATCH)
        assert camera.identity == "Machine Vision Games Ltd. Viky, serial 1"
        assert (camera.info.saturation, camera.has_timestamps) == (255, False)
        for _ in range(2):
            camera.start()
            frames = [camera.read(10) for _ in range(5)]
            camera.stop()
            assert [frame.number for frame in frames] == [0, 1, 2, 3, 4]
            assert frames[4].time == 0.08
            assert frames[0].pixels.shape == (300, 380)
            assert not np.array_equal(frames[0].pixels, frames[4].pixels)


@pytest.mark.parametrize(("serial", "words"), [(None, "Several"), ("9", "No camera has")])
def test_cameras_are_listed_when_none_is_chosen(viky, serial, words):
    fault = fault_of(producer=viky, serial=serial)
    assert fault.startswith(words)
    assert all(f"Viky (serial {number})" in fault for number in range(3))


def test_producers_that_do_not_serve(tmp_path, cti, virtual, capfd):
    assert "GENICAM_GENTL64_PATH" in fault_of()
    assert "is no file" in fault_of(producer=tmp_path / "none.cti")
    (tmp_path / "text.cti").write_text("no library", encoding="utf-8")
    assert "did not load" in fault_of(producer=tmp_path / "text.cti")
    unplugged = virtual().producer
    unplugged.with_name("serial").unlink()
    assert "No camera was found" in fault_of(producer=unplugged)
    shutil.copy(cti, tmp_path)  # without its descriptions
    assert "search for cameras failed" in fault_of(producer=tmp_path / cti.name)
    assert capfd.readouterr() == ("", "")


def test_a_broken_description(virtual):
    device = virtual()
    device.producer.with_name("device.xml").write_text("<Register", encoding="utf-8")
    assert "did not open" in fault_of(producer=device.producer)


def test_producers_are_found_on_the_search_path(virtual, monkeypatch, tmp_path):
    folders = [str(tmp_path / "gone"), "", str(virtual().producer.parent)]
    monkeypatch.setenv("GENICAM_GENTL64_PATH", os.pathsep.join(folders))
    with GenICamCamera() as camera:
        camera.connect(Timing.PATCH)
        assert camera.identity == "coatwave Virtual camera, serial 1001"


def test_one_camera_after_another(virtual, connect):
    device = virtual()
    camera = connect(device)
    assert "Close that camera first" in fault_of(producer=device.producer)
    assert numbers(camera, device, ".") == [0]
    camera.close()
    camera.close()
    camera.stop()
    assert camera.read(0) is None
    with pytest.raises(DeviceError, match="not connected"):
        camera.start()
    device.film = film_noise
    camera.connect(Timing.CLOCK)
    assert numbers(camera, device, "L.") == [1]


def test_the_process_is_left_as_it_was(virtual):
    program = """
import signal, sys, warnings
from acquisition.cameras import GenICamCamera
with GenICamCamera(producer=sys.argv[1]) as camera:
    assert "harvesters" not in sys.modules
    before = signal.getsignal(signal.SIGINT), list(warnings.filters)
    camera.connect("patch")
    assert (signal.getsignal(signal.SIGINT), warnings.filters) == before
"""
    command = [sys.executable, "-c", program, str(virtual().producer)]
    result = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=60)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")


def test_ctrl_c_during_connect_leaves_the_camera_restored(virtual, connect, stack):
    device = virtual(film=lambda _: signal.raise_signal(signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    stack.callback(signal.signal, signal.SIGINT, previous)
    with pytest.raises(KeyboardInterrupt), GenICamCamera(producer=device.producer) as camera:
        camera.connect(Timing.PATCH)
    assert not device.acquiring
    assert device.nodes["PixelFormat"] == "Mono8"


def test_a_stall_of_a_second_loses_nothing_and_frames_stay_intact(virtual, connect):
    device = virtual()
    frames = play(connect(device), device, "." * 200)
    assert [frame.number for frame in frames] == list(range(200))
    assert all(np.array_equal(frame.pixels, scene(device, frame.number)) for frame in frames)


def test_buffers_stay_within_their_memory(virtual, connect, monkeypatch):
    monkeypatch.setattr(link, "BUFFER_MEMORY", 40_000)
    device = virtual(shape=(10, 80), padding=40)  # 2000 bytes a frame
    connect(device).start()
    assert device.acquisition.room == 20


def test_start_and_stop_repeat_under_a_reading_thread(virtual, connect):
    device = virtual()
    camera = connect(device, Timing.CLOCK, frame_rate=100)
    with ThreadPoolExecutor(1) as pool:
        for index in range(30):
            reading = pool.submit(camera.read, 10)
            camera.start()
            for _ in range(3):
                device.send(scene(device, index), index)
            frame = reading.result()
            camera.stop()
            assert frame.number == 0
            assert np.array_equal(frame.pixels, scene(device, index))


@pytest.mark.parametrize("silently", [True, False])
def test_a_camera_that_vanishes(virtual, connect, caplog, capfd, monkeypatch, silently):
    monkeypatch.setattr(stream, "PING_INTERVAL", 0.01)
    device = virtual()
    camera = connect(device, Timing.TRIGGER)
    camera.start()
    assert camera.read(0.05) is None  # waiting for a trigger is no fault
    device.vanish(silently=silently)
    with pytest.raises(DeviceLost, match="cable"):
        camera.read(10)
    camera.stop()
    with pytest.raises(DeviceLost):
        camera.start()
    camera.close()
    assert "not all restored" in caplog.text
    assert capfd.readouterr() == ("", "")
    assert connect(virtual()).info.shape == (12, 80)


def test_a_camera_that_vanishes_during_connect_is_one_fault(virtual, connect):
    device = virtual(film=lambda _: device.vanish(silently=False))
    with pytest.raises(DeviceLost) as fault:
        connect(device, Timing.CLOCK)
    assert len(str(fault.value).splitlines()) == 1


def test_a_camera_that_sends_nothing(virtual, monkeypatch):
    monkeypatch.setattr(stream, "FIRST_FRAME_WAIT", 0.05)
    assert "firewall" in fault_of(producer=virtual(film=None).producer)

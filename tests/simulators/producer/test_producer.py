import signal
import subprocess
import sys
import warnings

import numpy as np
import pytest

from acquisition.cameras import GenICamCamera
from acquisition.devices import Timing
from acquisition.errors import DeviceError
from simulators.producer import VirtualCamera

with warnings.catch_warnings():
    from harvesters.core import Harvester

READER = """
import signal
import sys
from acquisition.cameras import GenICamCamera
from acquisition.devices import Timing

# A shell starts a background job with SIGINT ignored, and its children inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
with GenICamCamera(producer=sys.argv[1]) as camera:
    camera.connect(Timing.CLOCK)
    camera.start()
    try:
        print("started", flush=True)
        while True:
            if frame := camera.read(0.05):
                print(frame.number, frame.pixels.sum(), flush=True)
    except KeyboardInterrupt:
        sys.exit(130)
"""


@pytest.fixture
def plain(cti):
    """A camera, and harvesters on it with no driver between."""
    handler = signal.getsignal(signal.SIGINT)
    with VirtualCamera(cti, film=None) as camera, Harvester() as harvester:
        camera.nodes["PixelFormat"] = "Mono16"
        camera.nodes["AcquisitionMode"] = "Continuous"
        harvester.add_file(str(camera.producer))
        harvester.update()
        with harvester.create() as acquirer:
            signal.signal(signal.SIGINT, handler)
            yield camera, acquirer


@pytest.fixture
def reader(cti):
    """A camera, and a driver in another process that has started it."""
    with VirtualCamera(cti, shape=(8, 16)) as camera:
        command = [sys.executable, "-c", READER, str(camera.producer)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
        with subprocess.Popen(command, **pipes) as process:
            try:
                assert process.stdout.readline() == "started\n"
                camera.wait(acquiring=True)
                yield camera, process
            finally:
                process.kill()


def test_full_frames_pass_through_plain_harvesters_bit_for_bit(plain):
    camera, acquirer = plain
    acquirer.start()
    for index in range(10):
        pixels = np.random.default_rng(index).integers(0, 2**16, (512, 640), dtype=np.uint16)
        assert camera.send(pixels, index / 100)
        with acquirer.fetch(timeout=10) as buffer:
            assert np.array_equal(buffer.payload.components[0].data, pixels.ravel())
            assert buffer.module.frame_id == index + 1
            assert buffer.timestamp_ns == 10**12 + index * 10**7


def test_frames_are_lost_without_a_buffer_or_an_acquisition(plain):
    camera, acquirer = plain
    dark = np.zeros(camera.shape, np.uint16)
    assert not camera.send(dark, 0)
    acquirer.start()
    first = camera.acquisition
    assert [camera.send(dark, 0) for _ in range(5)] == [True] * 3 + [False] * 2
    acquirer.stop()
    assert not camera.acquiring
    acquirer.start()
    assert not first.send(dark, 0)
    assert acquirer.try_fetch(timeout=0.02) is None


def test_nodes_show_what_was_written_for_each_selector(plain):
    camera, acquirer = plain
    nodes = acquirer.remote_device.node_map
    nodes.TriggerSelector.value = "AcquisitionStart"
    nodes.TriggerMode.value = "On"
    assert camera.nodes["TriggerMode[AcquisitionStart]"] == "On"
    assert camera.nodes["TriggerMode[FrameStart]"] == "Off"
    assert camera.trigger == "trigger"
    assert camera.writes == ["TriggerSelector", "TriggerMode[AcquisitionStart]"]


def test_ctrl_c_reaches_a_driver_in_another_process(reader):
    camera, process = reader
    camera.send(np.ones(camera.shape), 0.0, lost=True)
    camera.send(np.full(camera.shape, 3), 0.1)
    assert process.stdout.readline() == "1 384\n"
    process.send_signal(signal.SIGINT)
    assert process.communicate(timeout=30) == ("", "")
    assert process.returncode == 130
    assert not camera.acquiring
    assert camera.trigger is None


def test_a_killed_reader_ends_the_acquisition_and_frees_the_camera(reader):
    camera, process = reader
    with GenICamCamera(producer=camera.producer) as driver:
        with pytest.raises(DeviceError, match="is in use by"):
            driver.connect(Timing.PATCH)
        process.kill()
        camera.wait(acquiring=False)
        assert not camera.send(np.ones(camera.shape), 0.0)
        driver.connect(Timing.PATCH)
        assert camera.trigger is None

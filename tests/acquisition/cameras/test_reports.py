"""Behaviours that manuals and users of the real cameras have reported."""

import numpy as np
import pytest

from acquisition.cameras import stream
from acquisition.devices import Timing
from acquisition.errors import DeviceError, SettingRefused
from simulators.producer import film_noise
from simulators.producer.models import Node, choice
from tests.acquisition.cameras.frames import numbers, play, scene, settings_of


@pytest.mark.parametrize("height", [240, 246])
def test_an_a325_gives_240_rows_whatever_it_claims(virtual, connect, height):
    device = virtual("flir-a325", shape=(240, 8))
    device.nodes["Height"] = height
    frames = play(connect(device), device, "...")
    assert np.array_equal(frames[2].pixels, scene(device, 2))


@pytest.mark.parametrize(
    ("model", "rate", "entry"),
    [("flir-a655", 25, "Rate25Hz"), ("flir-a655", 12.5, "Rate12Hz"), ("flir-a325", 30, "Rate30Hz")],
)
def test_rates_by_their_names(virtual, connect, caplog, model, rate, entry):
    device = virtual(model)
    assert connect(device, frame_rate=rate).info.frame_rate == rate
    assert (device.nodes["IRFrameRate"], device.nodes["NoiseReduction"]) == (entry, "Off")
    assert not caplog.records


def test_an_a655_lists_its_rates_and_takes_no_sync(virtual, connect):
    nodes = {"TriggerSelector": choice("FrameStart")}
    with pytest.raises(SettingRefused, match=r"(?s)50, 25, 12.5, 6.25, 3.125 Hz.*timing: patch"):
        connect(virtual("flir-a655", nodes=nodes), Timing.CLOCK, frame_rate=30)


def test_an_a6750_is_set_through_the_preset_in_use(virtual, connect):
    device = virtual("flir-a6750")
    device.nodes["ActivePreset"] = 1
    info = connect(device, frame_rate=200).info
    assert (info.frame_rate, info.exposure, info.settings["ActivePreset"]) == (200, 0.0005, 1)
    assert (device.nodes["PS0FrameRate"], device.nodes["PS1FrameRate"]) == (125, 200)


def test_a_xenics_is_pinned_and_that_is_stored(virtual, connect):
    device = virtual("xenics")
    info = connect(device, Timing.CLOCK, frame_rate=100).info
    pinned = {"GainControl": "Manual", "OffsetControl": "Manual", "TriggerInDelay": 0}
    pinned |= {"TriggerInSensitivity": "Edge", "TriggerInPolarity": "HighRising"}
    assert pinned.items() <= info.settings.items()
    assert pinned.items() <= settings_of(device).items()
    assert (info.frame_rate, device.nodes["MinimumFrameTime"]) == (100, 9000)


def test_a_calibir_answers_its_trigger_at_once(virtual, connect):
    device = virtual("calibir")
    device.nodes["TriggerDelay[FrameStart]"] = 4000.0
    connect(device, Timing.CLOCK)
    assert not device.waits_for_readout
    assert device.nodes["TriggerDelay[FrameStart]"] == 0


def test_a_filter_that_stays_on_is_refused_by_name_unless_the_rig_asks_for_it(virtual, connect):
    device = virtual(nodes={"GammaEnable": Node(True)})
    device.nodes.stick("GammaEnable")
    with pytest.raises(SettingRefused, match="GammaEnable"):
        connect(device)
    device = virtual(nodes={"GammaEnable": Node(True), "ReverseX": Node(True)})
    settings = connect(device, nodes={"GammaEnable": True}).info.settings
    assert settings["GammaEnable"] and settings["ReverseX"]


def test_ticks_of_the_wrong_length_are_noticed_without_a_claimed_rate(
    virtual, connect, monkeypatch, caplog
):
    monkeypatch.setattr(stream, "PC_CLOCK_SPAN", 0.6)
    nodes = {"AcquisitionFrameRate": None, "ExposureTime": None}
    nodes["GevTimestampTickFrequency"] = Node(125_000_000 // 8)
    camera = connect(virtual(timestamps="ticks", nodes=nodes))
    assert camera.info.frame_rate == pytest.approx(50, rel=0.5)  # not 6.25
    assert "no usable timestamps" in caplog.text


@pytest.mark.parametrize("timing", [Timing.TRIGGER, Timing.CLOCK, Timing.CAMERA_SYNC])
def test_running_free_for_a_while_leaves_the_wiring_as_it_was(virtual, connect, timing):
    device = virtual(ids_restart=False)
    found = settings_of(device)
    camera = connect(device, timing)
    wired = settings_of(device)
    with camera.running_free(timing):
        assert (device.trigger, device.sync_output) == (None, None)
        assert numbers(camera, device, "..LL") == [0, 1]
        device.film = film_noise
    device.film = None
    assert settings_of(device) == wired
    assert numbers(camera, device, "..") == [0, 1]
    camera.close()
    assert settings_of(device) == found


def test_a_camera_that_cannot_be_wired_again_takes_no_burst(virtual, connect):
    device = virtual()
    camera = connect(device, Timing.CLOCK)
    with pytest.raises(SettingRefused), camera.running_free(Timing.CLOCK):
        device.nodes.stick("TriggerMode[FrameStart]")
    with pytest.raises(DeviceError, match="not connected"):
        camera.start()

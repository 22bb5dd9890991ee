import numpy as np
import pytest

from acquisition.cameras import GenICamCamera
from acquisition.devices import Timing
from acquisition.errors import SettingRefused
from simulators.producer.models import Node, choice
from tests.acquisition.cameras.frames import play, scene, settings_of


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"profile": "flir"}, "flir-ax5"),
        ({"window": (0, 0, 10)}, "x, y, width, height"),
        ({"window": (0, -1, 10, 10)}, "x, y, width, height"),
        ({"window": (0, 0, 10.5, 10)}, "whole pixels"),
        ({"frame_rate": float("nan")}, "above 0"),
        ({"exposure": 0}, "above 0"),
        ({"nodes": {"Gain": [1]}}, "Gain"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(ValueError, match=words):
        GenICamCamera(**options)


def test_every_fault_is_listed_and_nothing_stays_changed(virtual, connect, stack):
    device = virtual("flir-ax5")
    before = settings_of(device)
    nodes = {"CMOSBitDept": "bit14bit", "SensorGainMode": "High", "NUCMode": "Automatic"}
    with pytest.raises(SettingRefused) as refusal:
        connect(
            device, Timing.TRIGGER, window=(70, 0, 20, 5), frame_rate=40, exposure=1, nodes=nodes
        )
    expected = [
        "Did you mean CMOSBitDepth?",
        "one of Automatic, LowGainMode, HighGainMode",
        "automatic correction stays off",
        "ends at x = 80, y = 5",
        "25, 29.97, 50, 59.94 Hz",
        "Take `exposure` out",
        "Choose another timing: patch, clock",
    ]
    for line, words in zip(str(refusal.value).splitlines(), expected, strict=True):
        assert words in line
    stack.close()
    assert settings_of(device) == before


@pytest.mark.parametrize(("rate", "exposure"), [(100, 0.009), (2500, 0.0001)])
def test_rate_and_exposure_are_set_and_restored_in_a_workable_order(
    virtual, connect, rate, exposure
):
    device = virtual()
    before = settings_of(device)
    with connect(device, frame_rate=np.int64(rate), exposure=exposure) as camera:
        assert device.nodes["AcquisitionFrameRate"] == camera.info.frame_rate == rate
        assert device.nodes["ExposureTime"] == pytest.approx(exposure * 1e6)
        assert camera.info.exposure == pytest.approx(exposure)
    assert settings_of(device) == before


def test_a_clamped_setting_is_seen_through_the_cache(virtual, connect):
    device = virtual()
    device.nodes.stick("ExposureTime")
    with pytest.raises(SettingRefused, match=r"ExposureTime was set to 100.0 but reads back 500"):
        connect(device, exposure=100e-6)


def test_a_setting_that_will_not_go_back_is_a_warning(virtual, connect, caplog):
    device = virtual()
    camera = connect(device, frame_rate=400)
    device.nodes.stick("PixelFormat")
    camera.close()
    assert "PixelFormat = Mono8" in caplog.text
    assert device.nodes["AcquisitionFrameRate"] == 200


def test_users_nodes_are_set_in_order_and_recorded(virtual, connect):
    device = virtual(nodes={"Gain": Node(1.0), "Level": Node(0)})
    before = settings_of(device)
    nodes = {"TriggerActivation": "FallingEdge", "Level": np.int16(7), "ReverseX": True, "Gain": 2}
    with connect(device, Timing.CLOCK, nodes=nodes) as camera:
        assert [name for name in device.writes if name in nodes] == ["Level", "ReverseX", "Gain"]
        assert device.nodes["TriggerActivation[FrameStart]"] == "FallingEdge"
        assert nodes.items() <= camera.info.settings.items()
    assert settings_of(device) == before


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("Width", 8, "use `window`"),
        ("AcquisitionFrameRate", 8, "use `frame_rate`"),
        ("TriggerMode", "On", "timing mode"),
        ("PixelFormat", "Mono14p", "cannot be decoded"),
        ("AcquisitionStop", True, "cannot be read back"),
        ("ReverseX", "yes", "true or false"),
        ("Level", 1.5, "whole number"),
        ("Fixed", 2, "locked"),
    ],
)
def test_users_nodes_that_are_refused(virtual, connect, name, value, words):
    device = virtual(nodes={"Level": Node(0), "Fixed": Node(1, writable=False)})
    with pytest.raises(SettingRefused, match=words):
        connect(device, nodes={name: value})


@pytest.mark.parametrize(
    ("window", "nodes", "sent"),
    [
        ((41, 2, 39, 10), {}, (40, 2, 40, 10)),
        ((0, 0, 80, 12), {}, (0, 0, 80, 12)),
        ((9, 1, 2, 2), {"OffsetY": Node(0, writable=False)}, (8, 0, 4, 4)),
    ],
)
def test_window_is_cut_by_the_camera_as_far_as_it_can(virtual, connect, window, nodes, sent):
    device = virtual(nodes=nodes)
    device.nodes["Width"], device.nodes["OffsetX"], device.nodes["Height"] = 20, 60, 4
    before = settings_of(device)
    x, y, width, height = window
    with connect(device, window=window) as camera:
        assert tuple(device.nodes[n] for n in ("OffsetX", "OffsetY", "Width", "Height")) == sent
        (frame,) = play(camera, device, ".")
        assert np.array_equal(frame.pixels, scene(device)[y : y + height, x : x + width])
    assert settings_of(device) == before


@pytest.mark.parametrize(("name", "bits"), [("Mono8", 8), ("Mono12", 12), ("Mono12p", 12)])
def test_pixel_formats_with_padding(virtual, connect, name, bits):
    device = virtual(nodes={"PixelFormat": choice("Mono14p", name)}, padding=3)
    camera = connect(device)
    camera.start()
    device.send(scene(device, bits=bits), 0)
    assert np.array_equal(camera.read(10).pixels, scene(device, bits=bits))
    assert camera.info.saturation == 2**bits - 1

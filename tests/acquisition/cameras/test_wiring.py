import pytest

from acquisition.devices import Timing
from acquisition.errors import DeviceError, SettingRefused
from simulators.producer import film_noise
from simulators.producer.models import choice
from tests.acquisition.cameras.frames import scene, settings_of


@pytest.mark.parametrize(
    ("model", "timing", "nodes"),
    [
        ("generic", Timing.TRIGGER, {"TriggerSource[AcquisitionStart]": "Line1"}),
        ("generic", Timing.CLOCK, {"TriggerActivation[FrameStart]": "RisingEdge"}),
        ("telops", Timing.TRIGGER, {"TriggerSource[AcquisitionStart]": "ExternalSignal"}),
        ("flir-ax5", Timing.CLOCK, {"SensorVideoStandard": "NTSC30HZ"}),
        ("xenics", Timing.CLOCK, {"TriggerInTiming": "Custom"}),
    ],
)
def test_trigger_inputs(virtual, connect, caplog, model, timing, nodes):
    device = virtual(model)
    before = settings_of(device)
    with connect(device, timing):
        assert device.trigger is timing
        assert {name: device.nodes[name] for name in nodes} == nodes
    assert settings_of(device) == before
    assert not caplog.records


def test_triggers_that_were_left_on_are_turned_off(virtual, connect):
    device = virtual()
    device.nodes["TriggerMode[FrameStart]"] = device.nodes["TriggerMode[AcquisitionStart]"] = "On"
    before = settings_of(device)
    with connect(device):
        assert device.trigger is None
    assert settings_of(device) == before


def test_sync_output_is_one_edge_and_quiet_during_the_trials(virtual, connect, caplog):
    signals = set()

    def film(acquisition):
        signals.add(device.sync_output)
        film_noise(acquisition)

    device = virtual(film=film)
    with connect(device, Timing.CAMERA_SYNC):
        assert (device.sync_output, device.trigger) == ("AcquisitionActive", None)
    assert signals == {None}
    assert device.sync_output is None
    assert not caplog.records


def test_a_pulse_on_every_frame_is_a_warning(virtual, connect, caplog):
    source = choice("Off", "ExposureActive", selector="LineSelector")
    camera = connect(virtual(nodes={"LineSource": source}), Timing.CAMERA_SYNC)
    assert camera.info.settings["LineSource"] == "ExposureActive"
    assert "again and again" in caplog.text


@pytest.mark.parametrize(
    ("model", "timing", "options", "words"),
    [
        ("flir-ax5", Timing.CAMERA_SYNC, {}, "another timing: patch, clock"),
        ("flir-ax5", Timing.CLOCK, {"frame_rate": 60}, "29.97 Hz only"),
        ("flir-a50-a70", Timing.TRIGGER, {}, "another timing: patch"),
        ("telops", Timing.CLOCK, {}, "another timing: trigger, patch"),
        ("generic", Timing.CAMERA_SYNC, {"line": "Line1"}, "no output line Line1.*Line2"),
    ],
)
def test_modes_that_a_camera_cannot_give(virtual, connect, model, timing, options, words):
    with pytest.raises(SettingRefused, match=words):
        connect(virtual(model), timing, **options)


def test_one_of_several_lines_must_be_named(virtual, connect):
    source = choice("Software", "Line0", "Line3", selector="TriggerSelector")
    with pytest.raises(SettingRefused, match="Line0, Line3"):
        connect(virtual(nodes={"TriggerSource": source}), Timing.CLOCK)
    device = virtual(nodes={"TriggerSource": source})
    connect(device, Timing.CLOCK, line="Line3")
    assert device.nodes["TriggerSource[FrameStart]"] == "Line3"


@pytest.mark.parametrize("frozen", [True, False])
def test_frames_without_a_trigger(virtual, connect, caplog, frozen):
    def film(acquisition):
        if device.trigger:
            for index in range(2):
                acquisition.send(scene(device, 0 if frozen else index), index / 20)
        film_noise(acquisition)

    device = virtual(film=film)
    if frozen:
        with pytest.raises(DeviceError, match="repeats its last image"):
            connect(device, Timing.CLOCK, frame_rate=10)
    else:
        connect(device, Timing.CLOCK, frame_rate=10)
        assert "should wait for a trigger" in caplog.text

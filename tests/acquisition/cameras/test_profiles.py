import time

import numpy as np
import pytest

from acquisition.cameras import stream
from acquisition.cameras.profiles import recognise
from acquisition.devices import Timing
from acquisition.errors import DeviceError, SettingRefused
from simulators.producer import film_noise
from simulators.producer.models import choice
from tests.acquisition.cameras.frames import play, scene, settings_of

AX5 = {
    "PixelFormat": "Mono14",
    "CMOSBitDepth": "bit14bit",
    "TemperatureLinearMode": "On",
    "TemperatureLinearResolution": "High",
    "SensorGainMode": "HighGainMode",
    "NUCMode": "Manual",
}
LINEAR = {"PixelFormat": "Mono16", "IRFormat": "TemperatureLinear10mK"}


@pytest.mark.parametrize(
    ("model", "nodes", "rate", "kelvin", "saturation", "correction"),
    [
        ("generic", {"PixelFormat": "Mono16", "ExposureAuto": "Off"}, 200, None, 65535, []),
        ("flir-ax5", AX5, 59.94, (0.04, 0), 16383, ["NUCAction"]),
        ("flir-a50-a70", {**LINEAR, "NUCMode": "Off"}, 60, (0.01, 0), 65535, ["NUCAction"]),
        ("flir-a6750", {**LINEAR, "CorrectionAutoEnabled": False}, 125, (0.01, 0), 65535, []),
        ("telops", {"ExposureAuto": "Off"}, 200, (1 / 128, 200), 65535, []),
        ("xenics", {"AutoCorrectionEnabled": False}, 50, None, 65535, ["Calibrate"]),
    ],
)
def test_each_family_is_set_up_films_and_is_restored(
    virtual, connect, caplog, model, nodes, rate, kelvin, saturation, correction
):
    device = virtual(model, padding=6)
    before = settings_of(device)
    camera = connect(device, window=(5, 3, 66, 7))

    assert {name: device.nodes[name] for name in nodes} == nodes
    commands = ("NUCAction", "Calibrate", "CorrectionStart", "CorrectionAccept")
    assert [name for name in device.writes if name in commands] == correction
    info = camera.info
    assert (info.shape, info.kelvin, info.saturation) == ((7, 66), kelvin, saturation)
    assert info.frame_rate == pytest.approx(rate, rel=1e-4)
    assert (info.settings["profile"], info.settings["window"]) == (model, "5,3,66,7")
    assert "serial 1001" in camera.identity

    first, second = play(camera, device, ".L.")
    assert np.array_equal(first.pixels, scene(device, 0)[3:10, 5:71])
    assert np.array_equal(second.pixels, scene(device, 2)[3:10, 5:71])
    assert (first.number, second.number) == (0, 2)
    assert second.time - first.time == pytest.approx(0.01, abs=1e-9)

    camera.close()
    assert settings_of(device) == before
    assert not caplog.records


@pytest.mark.parametrize(
    ("vendor", "model", "profile"),
    [
        ("FLIR Systems AB", "FLIR A35", "flir-ax5"),
        ("FLIR", "AX5", "flir-ax5"),
        ("FLIR Systems", "FLIR A50", "flir-a50-a70"),
        ("FLIR Systems AB", "FLIR A655sc", "flir-a50-a70"),
        ("Teledyne FLIR", "A6753sc", "flir-a6750"),
        ("FLIR", "Blackfly S BFS-PGE-50S5M", "generic"),
        ("XenICs", "Gobi-640", "xenics"),
        ("Acme", "A35", "generic"),
    ],
)
def test_recognition(vendor, model, profile):
    assert recognise(vendor, model).name == profile


def test_ax5_profile_on_the_description_of_a_real_a35(virtual, connect, samples, caplog):
    device = virtual("flir-ax5", shape=(256, 320), xml=samples / "FLIR_A35.xml")
    device.nodes["SensorResolutionReg"] = 2  # 320×256
    device.nodes["SensorFrameRateReg"] = 4  # not the slow export model
    device.nodes["GevTimestampTickFrequencyLowReg"] = 125_000_000
    device.nodes["SensorGainMode"] = "HighGainMode"
    before = settings_of(device)

    camera = connect(device, Timing.CLOCK, window=(11, 20, 100, 50))
    expected = {**AX5, "SensorVideoStandard": "NTSC30HZ", "SyncMode": "SelfSyncSlave"}
    expected |= {"OffsetX": 10, "Width": 104, "OffsetY": 20, "Height": 50}
    assert {name: device.nodes[name] for name in expected} == expected
    assert "NUCAction" in device.writes
    assert camera.info.kelvin == (0.04, 0)
    first, second = play(camera, device, "L..")
    assert np.array_equal(first.pixels, scene(device, 1)[20:70, 11:111])
    assert second.time - first.time == pytest.approx(0.005, abs=1e-9)
    camera.close()
    assert settings_of(device) == before

    for rate, standard in (25, "PAL25Hz"), (50, "PAL50HZ"), (60, "NTSC60HZ"):
        device.film = film_noise
        with connect(device, frame_rate=rate, nodes={"TemperatureLinearResolution": "Low"}) as low:
            assert device.nodes["SensorVideoStandard"] == standard
            assert low.info.kelvin == (0.4, 0)
    assert not caplog.records


def test_a70_image_ends_at_row_480(virtual, connect):
    device = virtual("flir-a50-a70", shape=(480, 8))
    device.nodes["Height"] = 483
    assert connect(device).info.shape == (480, 8)


def test_connect_outlasts_the_repeated_image_of_a_correction(virtual, connect):
    moved = []

    def correct_then_film(acquisition):
        if acquisition.number == 1:
            for index in range(12):
                acquisition.send(scene(device), acquisition.began - 1 + index / 60)
            time.sleep(0.1)
            moved.append(acquisition.running)
            acquisition.began += 12 / 60 - 1  # the frames go on where those ended
        film_noise(acquisition)

    device = virtual("flir-a50-a70", film=correct_then_film)
    assert connect(device).has_timestamps
    assert moved == [True]


def test_an_image_that_never_moves_again_is_a_warning(virtual, connect, monkeypatch, caplog):
    def still(acquisition):
        for index in range(20):
            acquisition.send(scene(device), index / 60)

    monkeypatch.setattr(stream, "CORRECTION_WAIT", 0)
    device = virtual("flir-a50-a70", film=still)
    connect(device)
    assert "stands still" in caplog.text


def test_a6750_calibration_is_never_touched(virtual, connect):
    device = virtual("flir-a6750")
    nodes = {"CorrectionStart": True, "CorrectionAcceptReg": 1, "PS0IntegrationTime": 2.0}
    with pytest.raises(SettingRefused) as refusal:
        connect(device, exposure=0.002, nodes=nodes)
    lines = str(refusal.value).splitlines()
    assert len(lines) == 4
    assert all("calibration" in line for line in lines)
    assert not {"CorrectionStart", "CorrectionAccept", "PS0IntegrationTime"} & set(device.writes)


def test_a6750_without_a_calibration_gives_counts(virtual, connect, caplog):
    nodes = {"IRFormat": choice("Radiometric"), "CorrectionAutoEnabled": None}
    info = connect(virtual("flir-a6750", nodes=nodes), exposure=0.0015).info
    assert (info.kelvin, info.saturation, info.exposure) == (None, 16383, 0.0015)
    assert "automatic correction" in caplog.text


def test_telops_gives_kelvin_only_in_its_temperature_mode(virtual, connect):
    assert connect(virtual("telops"), nodes={"CalibrationMode": "NUC"}).info.kelvin is None


def test_telops_scale_may_not_change(virtual, connect, monkeypatch):
    device = virtual("telops")
    camera = connect(device)
    monkeypatch.setattr("simulators.producer.payload.TELOPS_EXPONENT", -6)
    with pytest.raises(DeviceError, match="scale"):
        play(camera, device, ".")


def test_a_wrong_profile_is_noticed(virtual, connect):
    with pytest.raises(DeviceError, match="Telops header"):
        connect(virtual(), profile="telops")


def test_generic_camera_with_a_shutter(virtual, connect, caplog):
    device = virtual(nodes={"NUCMode": choice("Automatic", "Manual")})
    connect(device)
    assert device.nodes["NUCMode"] == "Manual"
    assert not caplog.records
    device = virtual(nodes={"NUCMode": choice("Automatic", "Never")})
    connect(device)
    assert "through `nodes`" in caplog.text

"""The USB driver through the real OpenCV, pyusb and pyserial."""

import os
from contextlib import ExitStack

import numpy as np
import pytest

from acquisition import DeviceError, DeviceLost, SettingRefused, Station, Step, Timing
from acquisition.errors import DeviceInUse
from acquisition.usb import UsbCamera
from simulators import Bench
from simulators.usb import KINDS, StandInCamera
from simulators.usb.rig import cheap_rig
from tests.coatwave.recipes import cli

ROOM = 293.15
# The codes that the makers document as writing to flash, or as a reset.
FLASH = {0x0805, 0x8201, 0xC201, 0x00050018, 0x0005001B, 0x0000000B}


@pytest.fixture
def plugged(tmp_path):
    with ExitStack() as exits:

        def plug(model, driver=None, **options):
            bench = Bench(KINDS[model].preset, KINDS[model].shape)
            stand_in = exits.enter_context(
                StandInCamera(bench, model, tmp_path / "video", **options)
            )
            table = stand_in.table | ({"model": driver} if driver else {})
            return stand_in, exits.enter_context(UsbCamera(**table))

        yield plug


@pytest.mark.parametrize(
    ("model", "rate", "name", "times"),
    [
        ("infiray", 25, "InfiRay P2 Pro", "system"),
        ("boson", 30, "FLIR Boson, serial 26128030", "telemetry"),
        ("lepton", 8.7, "c0ffee", "telemetry"),
    ],
)
def test_raw_frames_with_the_shutter_held_and_all_put_back(
    plugged, caplog, model, rate, name, times
):
    stand_in, camera = plugged(model)
    before = dict(stand_in.settings)
    camera.connect(Timing.PATCH)
    assert (stand_in.settings["shutter"], stand_in.settings["filter"]) == (0, 0)
    info = camera.info
    assert (info.shape, info.frame_rate, info.settings["temporal filter"]) == (
        KINDS[model].shape,
        rate,
        0,
    )
    assert name in camera.identity and times in camera.time_source
    camera.start()
    kelvins = camera.read(10).pixels * KINDS[model].preset.kelvin_per_count
    assert np.abs(kelvins[~stand_in.bench.dead_pixels] - ROOM).max() < 2  # in every row
    assert info.kelvin == (None if model == "boson" else (KINDS[model].preset.kelvin_per_count, 0))
    camera.close()
    assert stand_in.settings == before
    assert stand_in.channel.received and not FLASH & set(stand_in.channel.received)
    assert not caplog.messages


@pytest.mark.parametrize("model", KINDS)
def test_without_commands_it_works_with_one_warning(plugged, caplog, model):
    _, camera = plugged(model, commands=False)
    for _ in range(2):
        camera.connect(Timing.PATCH)
    (warning,) = caplog.messages
    assert "automatic shutter and temporal filter" in warning
    assert camera.info.settings["temporal filter"] == "unknown"


def test_check_outlasts_a_shutter_that_it_cannot_hold(tmp_path):
    bench = Bench(KINDS["lepton"].preset, KINDS["lepton"].shape)
    with cheap_rig(bench, "lepton", tmp_path, commands=False, shutter=(5.0, 2.0)):
        result = cli("check", tmp_path / "rig.toml")
    assert result.exit_code == 0 and "Camera: FLIR Lepton" in result.stdout


def test_a_boson_gets_the_table_that_it_asks_for_between_bursts(plugged):
    stand_in, camera = plugged("boson", telemetry=False)
    camera.connect(Timing.PATCH)
    stand_in.settings["wants another table"] = 1
    camera.start()
    assert stand_in.settings["wants another table"] == 0
    assert camera.read(10).pixels.shape == (256, 320) and "system" in camera.time_source


@pytest.mark.parametrize("telemetry", [True, False])
def test_a_lepton_that_sends_each_image_three_times_and_loses_one_in_six(plugged, telemetry):
    stand_in, camera = plugged("lepton", copies=3, lost=1 / 6, telemetry=telemetry)
    bench = stand_in.bench
    with Station(camera, bench.source, bench.preset.limits, Timing.PATCH) as station:
        assert camera.info.frame_rate == 8.7
        with station.burst(Step(1.1, 1.0, 20.0)) as burst:
            times = np.concatenate([block.times for block in burst])
    places = np.diff(times) * 8.77
    assert np.abs(places - places.round()).max() < 0.02 and places.round().min() == 1
    counts = burst.counts
    assert counts.problem() is None and counts.lost == pytest.approx(175 / 6, abs=14)


def test_unplugging_is_a_fault_that_turns_the_source_off(plugged):
    stand_in, camera = plugged("lepton")
    bench, expose = stand_in.bench, stand_in.bench.expose

    def pulled(when):
        stand_in.device.unplugged = bench.lit
        return expose(when)

    bench.expose = pulled
    with Station(camera, bench.source, bench.preset.limits, Timing.PATCH) as station:
        with pytest.raises(DeviceLost, match="cable"), station.burst(Step(1.1, 1.0, 20.0)) as burst:
            list(burst)
        assert bench.highest_voltage > 0 and not bench.lit


def test_each_fault_at_connect_has_its_remedy(plugged, tmp_path, monkeypatch):
    stand_in, camera = plugged("lepton", driver="infiray")
    with pytest.raises(SettingRefused, match=r"offers 160 × 122 pixels.*another camera"):
        camera.connect(Timing.PATCH)
    camera.close()
    (tmp_path / "text").write_text("no camera")
    for name, words in ("none", "does not exist"), ("text", "is no camera"):
        with (
            UsbCamera("lepton", str(tmp_path / name)) as other,
            pytest.raises(DeviceError, match=words),
        ):
            other.connect(Timing.PATCH)
    with UsbCamera(**stand_in.table, frame_rate=22.0) as camera:
        with pytest.raises(SettingRefused, match='mode = "patch"'):
            camera.connect(Timing.TRIGGER)
        with pytest.raises(SettingRefused, match=r"runs at 8\.7 frames/s"):
            camera.connect(Timing.PATCH)
        stand_in.device.busy = True
        with pytest.raises(DeviceInUse, match="Close that program"):
            camera.connect(Timing.PATCH)
        opens = os.open  # the tests may run as root, who is never refused

        def refusing(path, *more, **options):
            if path == str(stand_in.path):
                raise PermissionError(13, "Permission denied")
            return opens(path, *more, **options)

        monkeypatch.setattr(os, "open", refusing)
        with pytest.raises(DeviceError, match="usermod -aG video"):
            camera.connect(Timing.PATCH)

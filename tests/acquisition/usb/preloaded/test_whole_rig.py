"""A small version of the benchmark `usb_cameras`, which takes every model through every command."""

import pytest

import coatwave
from benchmarks.usb_cameras import calibrate_and_sweep, lab, monitor


def test_120_um_of_powder_with_a_shutter_in_every_burst(tmp_path):
    with lab("lepton", tmp_path, shape=(48, 64)) as here:
        assert "Camera: FLIR Lepton" in here.run("check rig.toml")
        run = calibrate_and_sweep(here)
        live = monitor(here)
        assert not here.bench.lit
    assert run.frame_repairs.count("the step") == 3
    for reading in coatwave.readings(run):
        assert reading.thickness == pytest.approx(120e-6, rel=0.03) and not reading.flags
    assert (run.verdict, live["verdict"]) == ("pass", "pass")

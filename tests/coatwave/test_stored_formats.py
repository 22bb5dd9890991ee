"""Files of each released format version. They are never rewritten."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import coatwave
from tests.coatwave.recipes import cli

DATA = Path(__file__).parents[1] / "data"


def test_recipe_and_rig_of_version_1():
    (layer,) = coatwave.load_recipe(DATA / "recipe-v1.toml").stack.layers
    assert (layer.thickness, layer.bounds, layer.diffusivity) == (60e-6, (10e-6, 200e-6), 1.2e-7)
    source = coatwave.load_rig(DATA / "rig-v1.toml").tables.source
    assert (source.max_level, source.input_impedance, source.max_temperature) == (
        2,
        "50 ohm",
        333.15,
    )


def test_run_of_version_1(tmp_path):
    stored = xr.load_dataset(DATA / "run-v1.nc")
    (reading,) = coatwave.readings(stored)
    assert (reading.region, reading.verdict) == ("left", "pass")
    again = coatwave.analyse(coatwave.load_recipe(DATA / "recipe-v1.toml"), stored)
    assert np.nanmean(again.thickness) == pytest.approx(60e-6, rel=0.01)
    assert cli("report", DATA / "run-v1.nc", "-o", tmp_path / "report.html").exit_code == 0


def test_raw_frames_and_reference_of_version_1(tmp_path):
    reference = DATA / "reference-v1.nc"
    cli("demodulate", DATA / "run-v1.nc", "--reference", reference, "-o", tmp_path / "again.nc")
    again, stored = xr.load_dataset(tmp_path / "again.nc"), xr.load_dataset(DATA / "run-v1.nc")
    # Version 1 did not smooth the reference, whose noise makes the difference.
    assert (abs(again.phase - stored.phase) / stored.phase_std).max() < 0.5
    assert abs((again.phase - stored.phase).mean()) < 1e-4
    recipe = coatwave.load_recipe(DATA / "recipe-v1.toml")
    (reading,) = coatwave.readings(
        coatwave.dry_run(recipe, tmp_path / "run.nc", reference=reference)
    )
    assert not reading.flags
    assert reading.thickness == pytest.approx(60e-6, rel=0.003)


def test_a_later_version_asks_for_an_upgrade(tmp_path):
    later = xr.load_dataset(DATA / "run-v1.nc").assign_attrs(format_version=4)
    later.to_netcdf(tmp_path / "run.nc", engine="h5netcdf")
    result = cli("invert", DATA / "recipe-v1.toml", tmp_path / "run.nc")
    assert result.exit_code == 2
    assert "Upgrade coatwave" in result.stderr

"""Reference and sweep through unmodified harvesters, pyvisa and pyserial."""

import numpy as np
import pytest

import coatwave
from tests.coatwave.hardware.conftest import PATCH, TRUTH
from tests.coatwave.recipes import cli

FOR_A_LAMP = 'frequencies = ["1.1 Hz", "2.3 Hz", "3.7 Hz"]\nperiods = [10, 70, 150]'


@pytest.mark.parametrize(
    ("mode", "generator", "options"),
    [
        ("trigger", "DG1062Z", {}),
        ("clock", "33522B", {}),
        ("camera-sync", "AFG3252C", {}),
        ("patch", "SDG1032X", {"clock_ppm": 50.0}),
        (
            "patch",
            "jds6600",
            {"camera": "flir-ax5", "preset": "bolometer", "sweep": FOR_A_LAMP},
        ),
    ],
)
def test_mean_thickness_is_within_one_percent(lab, mode, generator, options):
    lab = lab(mode, generator, **options)
    reference = coatwave.reference(lab.recipe, lab.rig())
    lab.wired.generator.highest_voltage = 0.0  # a serial model came up with its output on
    lab.place_part()
    if mode == "patch":
        lab.wired.start_delay = 0.05  # which the reference knows nothing of
    run = coatwave.sweep(lab.recipe, lab.rig(), lab.folder / "run.nc", reference=reference)

    sound = run["flags"].values == 0
    error = run.thickness.values[0, sound].mean() / TRUTH - 1
    assert sound[:, : PATCH[0]].mean() > 0.95
    assert abs(error) < 0.01
    (reading,) = coatwave.readings(run)
    print(f"{mode} with {generator}: mean error {error:+.2%} ± {reading.std / TRUTH:.2%}")
    assert abs(reading.thickness - TRUTH) < 4 * reading.std < 0.04 * TRUTH
    assert not run.attrs["simulated"]
    assert generator.lower() in run.attrs["generator"].lower()
    assert not lab.wired.generator.output_on
    assert lab.wired.generator.highest_voltage <= lab.wired.bench.preset.limits.max_level


def test_lost_and_incomplete_frames_are_counted_and_do_no_harm(lab):
    lab = lab("trigger", sweep='frequencies = ["5 Hz", "8 Hz"]\nperiods = [10, 16]')
    reference = coatwave.reference(lab.recipe, lab.rig())
    lab.place_part()
    # The window holds frames 50 to 249. Frame 0, which marks the phase, is lost too.
    lab.wired.fate = lambda n: {
        "lost": n in (0, 60, 61, 62) and lab.wired.bench.lit,
        "incomplete": n in (100, 120),
    }
    run = coatwave.sweep(lab.recipe, lab.rig(), lab.folder / "run.nc", reference=reference)
    assert run.lost_frames.values.tolist() == [3, 3]
    assert run.incomplete_frames.values.tolist() == [2, 2]
    assert np.nanmedian(run.thickness) == pytest.approx(TRUTH, rel=0.01)


@pytest.mark.parametrize(("mode", "generator"), [("clock", "DG1062Z"), ("trigger", "fy6900")])
def test_a_timing_that_the_rig_lacks_is_refused_in_the_dark(lab, mode, generator):
    lab = lab(mode, generator)
    with pytest.raises(coatwave.DeviceError, match="patch"):
        coatwave.reference(lab.recipe, lab.rig())
    assert not lab.wired.generator.output_on
    assert not lab.wired.bench.lit


def test_a_laser_needs_arming(lab):
    lab = lab(kind="laser", sweep='frequencies = ["9.1 Hz"]\nperiods = 4')
    command = ["reference", lab.folder / "recipe.toml", "--rig", lab.folder / "rig.toml"]
    refused = cli(*command, "-o", lab.folder / "reference.nc")
    assert refused.exit_code == 2
    assert "--arm-laser" in refused.stderr
    assert lab.wired.generator.highest_voltage == 0
    assert cli(*command, "-o", lab.folder / "reference.nc", "--arm-laser").exit_code == 0
    assert lab.wired.generator.highest_voltage == 5


def test_check_names_both_devices_and_keeps_the_source_off(lab):
    lab = lab("clock")
    lab.wired.fate = lambda n: {"lost": n == 150}
    result = cli("check", lab.folder / "rig.toml")
    assert result.exit_code == 0, result.stderr
    assert "33522B" in result.stdout
    assert "Camera: " in result.stdout
    assert "99.998 frames/s" in result.stdout or "100 frames/s" in result.stdout
    assert " 1 lost" in result.stdout
    assert lab.wired.generator.highest_voltage == 0


def test_check_lists_the_faults_of_both_devices_at_once(lab):
    lab = lab("trigger", "fy6900", "flir-ax5")
    result = cli("check", lab.folder / "rig.toml")
    assert result.exit_code == 3
    faults = result.stderr.lower()
    assert "fy6900" in faults
    assert "camera cannot give trigger timing" in faults
    assert "Camera: FLIR" in result.stdout


def test_the_rig_from_init_has_no_address(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("init")
    result = cli("check", "rig.toml")
    assert result.exit_code == 3
    assert "[generator] has no address" in result.stderr
    assert "producer" in result.stderr

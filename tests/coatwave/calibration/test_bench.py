"""`coatwave calibrate` on runs from the simulated bench, which shares no formula with the fit."""

import json
import re
from pathlib import Path

import pytest
import xarray as xr

from coatwave.calibration.specimens import starting_stack
from coatwave.config.recipe import load_recipe
from coatwave.measuring.dry_runs import rehearsal
from coatwave.run.dataset import from_dataset
from inversion import Flag
from inversion.properties import properties_of
from tests.coatwave.recipes import PAINT, cli, recipe_text

SWEEP = 'frequencies = ["2.3 Hz", "4.7 Hz", "9.1 Hz", "19.1 Hz"]'
TRUTH = '[dry_run.truth]\npaint.diffusivity = "0.2 mm^2/s"\n'


def rehearse(folder, *options, **parts):
    recipe, out = folder / "r.toml", folder / "out.toml"
    recipe.write_text(recipe_text(SWEEP, 'part = "even"', **parts), encoding="utf-8")
    return cli("calibrate", recipe, "--dry-run", "-o", out, "--accuracy", "2%", *options), out


def measure(recipe):
    """The reading of an even part of 60 µm."""
    result = cli("sweep", recipe, "--dry-run", "-o", recipe.with_suffix(".nc"), "--json")
    return json.loads(result.stdout)["readings"][0]


@pytest.fixture(scope="module")
def rehearsed(tmp_path_factory):
    return rehearse(tmp_path_factory.mktemp("rehearsal"))


def test_a_rehearsal_finds_the_truth_and_later_dry_runs_keep_it(rehearsed):
    result, out = rehearsed
    assert result.exit_code == 0
    assert "Warning" not in result.stderr
    recipe = load_recipe(out)
    assert recipe.tables.dry_run.truth["paint.diffusivity"] == 1.8e-7
    assert recipe.stack.layers[0].diffusivity == pytest.approx(1.8e-7, rel=0.005)
    assert recipe.stack.layers[0].effusivity == pytest.approx(480, rel=0.02)
    assert recipe.tables.region == ()
    reading = measure(out)
    assert reading["thickness_um"] == pytest.approx(60, abs=3 * reading["std_um"])
    assert 0 < reading["systematic_std_um"] < reading["std_um"] < 0.012 * 60


def test_all_that_a_rehearsal_leaves_is_marked_simulated(rehearsed):
    result, out = rehearsed
    assert result.stdout.startswith("SIMULATED")
    assert load_recipe(out).tables.calibration.simulated
    assert "SIMULATED" in out.with_name("out-samples.csv").read_text(encoding="utf-8")
    assert xr.load_dataset(out.with_name("out-panel.nc")).attrs["simulated"]


def test_the_table_that_it_leaves_calibrates_alike(rehearsed, tmp_path, no_plot):
    _, out = rehearsed
    again = tmp_path / "again.toml"
    cli("calibrate", out.with_name("r.toml"), out.with_name("out-samples.csv"), "-o", again)
    assert load_recipe(again).stack == load_recipe(out).stack
    assert load_recipe(again).tables.calibration.simulated


def test_a_rehearsal_never_replaces_a_real_table(tmp_path):
    (tmp_path / "out-samples.csv").write_text("sample,file", encoding="utf-8")
    result, _ = rehearse(tmp_path, "--overwrite")
    assert "is not from a dry run" in result.stderr
    assert (tmp_path / "out-samples.csv").read_text(encoding="utf-8") == "sample,file"


@pytest.fixture
def panel(rehearsed, tmp_path, monkeypatch):
    """The rehearsal's run, table and recipe, to be changed."""
    monkeypatch.chdir(tmp_path)
    for name in ("out-panel.nc", "out-samples.csv", "r.toml"):
        Path(name).write_bytes(rehearsed[1].with_name(name).read_bytes())
    return xr.load_dataset("out-panel.nc")


def calibrate_panel(*options):
    return cli("calibrate", "r.toml", "out-samples.csv", "-o", "new.toml", *options)


def test_flagged_pixels_are_left_out(panel, no_plot):
    panel.phase[:, :8] += 0.3
    panel.signal_flags[1, :8] = Flag.SATURATED.value
    panel.to_netcdf("out-panel.nc")
    assert "Warning" not in calibrate_panel().stderr
    assert load_recipe("new.toml").stack.layers[0].diffusivity == pytest.approx(1.8e-7, rel=0.005)


def test_a_region_across_two_steps_is_named_and_read_as_their_mean(panel, no_plot):
    # Band 3 gets as many columns of 42 µm as of 78 µm.
    panel.phase[:, :, 10:13] = panel.phase.values[:, :, 0:3]
    panel.phase[:, :, 13:16] = panel.phase.values[:, :, 29:32]
    panel.to_netcdf("out-panel.nc")
    table = Path("out-samples.csv")
    table.write_bytes(table.read_bytes().replace(b"56.4000", b"60"))
    result = calibrate_panel()
    assert "Not even: 'band 3'." in result.stderr
    assert result.stderr.count("Warning") == 1
    assert load_recipe("new.toml").stack.layers[0].diffusivity == pytest.approx(1.8e-7, rel=0.005)


def test_a_sample_without_a_region_is_the_whole_image_at_its_temperature(panel, no_plot):
    coupon = panel.isel(x=slice(16, 21)).assign_attrs(part_temperature=300.15)
    coupon.to_netcdf("coupon.nc")
    Path("out-samples.csv").write_text("file,paint [um],std\ncoupon.nc,63.6,1 %", encoding="utf-8")
    regions = (f'[[region]]\nname = "{x}"\nrectangle = [{x}, 0, 1, 1]\n' for x in (0, 1))
    with Path("r.toml").open("a", encoding="utf-8") as file:
        file.write("".join(regions))
    assert calibrate_panel().exit_code == 0
    stack = load_recipe("new.toml").stack
    assert stack.layers[0].diffusivity == pytest.approx(1.8e-7, rel=0.01)
    assert stack.calibrated.temperatures == pytest.approx((300.15, 300.15))


def test_the_beam_of_the_rig_is_the_first_guess(panel):
    recipe, beam = load_recipe("r.toml"), from_dataset(panel.assign_attrs(beam_radius=2e-3))
    assert starting_stack(recipe, {Path("a.nc"): beam}).beam_radius == 2e-3
    with pytest.raises(ValueError, match="different beams"):
        starting_stack(recipe, {Path("a.nc"): beam, Path("b.nc"): from_dataset(panel)})


def test_a_run_without_a_reference_is_refused(panel):
    assert "Drop --radians" in calibrate_panel("--radians").stderr
    panel.signal_flags[:] = Flag.NO_REFERENCE.value
    panel.to_netcdf("out-panel.nc")
    result = calibrate_panel()
    assert result.exit_code == 2
    assert "no_reference" in result.stderr


def test_a_rehearsal_keeps_the_everyday_world_apart_from_what_it_finds(tmp_path, no_plot):
    (tmp_path / "r.toml").write_text(
        recipe_text(SWEEP, 'world = "everyday"', '[effects]\nglow = "2 % ± 1 %"'), encoding="utf-8"
    )
    out = tmp_path / "out.toml"
    assert cli("calibrate", tmp_path / "r.toml", "--dry-run", "-o", out).exit_code == 0
    before, after = (rehearsal(load_recipe(path)).truth for path in (tmp_path / "r.toml", out))
    assert after.stated_effects == pytest.approx(before.stated_effects)
    assert after.substrate.thickness == pytest.approx(before.substrate.thickness)
    assert after.substrate.diffusivity is None
    assert load_recipe(out).stack.stated_effects != pytest.approx(after.stated_effects)


EXTENSIONS = [
    ("beam_radius", "0.8 mm", f'beam_radius = "0.6 mm"\n{PAINT}'),
    ("paint.penetration_depth", "18 um", PAINT.replace("600", '600\npenetration_depth = "9 um"')),
]


@pytest.mark.parametrize(("name", "value", "stack"), EXTENSIONS, ids=["beam", "translucent"])
def test_with_the_extension_thickness_is_within_2_percent(name, value, stack, tmp_path, no_plot):
    result, out = rehearse(tmp_path, stack=stack, more=f'{TRUTH}{name} = "{value}"')
    # The outermost band gets little of a beam's light, so it may be flagged.
    bands = re.findall(
        r"(?m)^band \d +paint .* ± (\S+) +([-+]\S+)(?: +not_resolved)?$", result.stdout
    )
    assert [abs(float(error)) < 2 * float(std) for std, error in bands] == [True] * 6
    recipe = load_recipe(out)
    # The reference sample is modelled under the radius that is found, not the one guessed.
    true = recipe.tables.dry_run.truth[name]
    assert properties_of(recipe.stack)[name] == pytest.approx(true, rel=0.025)
    reading = measure(out)
    assert reading["flags"] == []
    assert reading["thickness_um"] == pytest.approx(60, abs=min(1.2, 3 * reading["std_um"]))


def test_under_a_beam_that_is_not_stated_the_misfit_widens(tmp_path, no_plot):
    result, out = rehearse(tmp_path, more=f'{TRUTH}beam_radius = "0.8 mm"', size=(64, 48))
    assert "The model does not fit" in result.stderr
    assert "beam_radius" in result.stderr
    assert "Verdict: PASS" not in result.stdout
    reading = measure(out)
    assert reading["thickness_um"] == pytest.approx(60, abs=2 * reading["std_um"])

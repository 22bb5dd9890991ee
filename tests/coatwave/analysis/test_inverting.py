import json
import math

import numpy as np
import pytest
import xarray as xr

from coatwave import Flag, analyse, readings
from coatwave.analysis.conventions import convention_advice
from coatwave.analysis.stored import invert_files
from coatwave.config.recipe import Recipe
from coatwave.run import netcdf
from coatwave.run.dataset import to_dataset
from coatwave.tables.phases import Convention, load_phases
from tests.coatwave.phases import FREQUENCIES, paint_phase, write_irbis, write_table
from tests.coatwave.recipes import KNOWN, PAINT, cli

TRUE = paint_phase(FREQUENCIES)


def inverted(*paths, recipe=PAINT, out=None, **convention):
    return to_dataset(invert_files(Recipe.from_text(recipe), paths, Convention(**convention), out))


def test_the_command_gives_each_sample_a_reading_and_a_verdict(tmp_path):
    recipe, out = tmp_path / "recipe.toml", tmp_path / "run.nc"
    recipe.write_text(PAINT + '[[tolerance]]\nmax = "70 um"', encoding="utf-8")
    samples = {"thin": 45 - TRUE, "thick": 45 - paint_phase(FREQUENCIES[:3], 90e-6)}
    table = write_table(tmp_path / "phases.csv", samples)
    result = cli("invert", recipe, table, "--lag-positive", "--includes-45", "--json", "-o", out)
    assert result.exit_code == 1
    thick, thin = json.loads(result.stdout)["readings"]
    assert (thick["region"], thick["verdict"], thin["verdict"]) == ("thick", "fail", "pass")
    assert [thick["thickness_um"], thin["thickness_um"]] == pytest.approx([90, 60], abs=0.01)
    assert thin["std_um"] > 0.1  # a perfect fit is no proof of a perfect instrument

    assert cli("invert", recipe, out, "--json").stdout == result.stdout
    assert "Drop --radians" in cli("invert", recipe, out, "--radians").stderr
    assert "holds the phases" in cli("invert", recipe, table, "-o", table, "--overwrite").stderr


@pytest.mark.parametrize("count", [2, 4, 8])
def test_estimated_noise_covers_the_truth(tmp_path, count):
    frequencies = np.geomspace(2, 12, count)
    phases = paint_phase(frequencies) + np.random.default_rng(0).normal(0, 0.25, (300, count))
    run = inverted(
        write_table(tmp_path / "p.csv", dict(enumerate(phases)), frequencies), recipe=KNOWN
    )
    sound = run["flags"].values == 0
    error = np.abs(run.thickness.values[0] - 60e-6) / run.thickness_std.values[0]
    assert sound.mean() > 0.96
    assert 0.93 < np.mean(error[sound] < 2) < 0.99


@pytest.mark.parametrize("stated", [None, math.radians(0.2)])
@pytest.mark.parametrize(
    ("phases", "given", "advice"),
    [
        (-TRUE, {}, "with --lag-positive."),
        (TRUE - 45, {}, "with --includes-45."),
        (np.radians(45 - TRUE), {}, "with --lag-positive --includes-45 --radians."),
        (TRUE, {"lag_positive": True}, "without any option"),
    ],
)
def test_the_convention_that_fits_is_named(tmp_path, phases, given, advice, stated):
    table = write_table(tmp_path / "p.csv", {"A": phases}, heading="phase")
    run = inverted(table, phase_std=stated, **given)
    assert readings(run)[0].flags & Flag.POOR_FIT
    assert f"but they do {advice}" in run.advice


def test_any_judge_can_ask_for_the_convention(tmp_path):
    run = load_phases(write_table(tmp_path / "p.csv", {"A": 45 - TRUE}), Convention())

    def fits(changed):
        return np.allclose(np.degrees(changed[0].phase.ravel()), TRUE, atol=0.01)

    assert "with --lag-positive --includes-45." in convention_advice([run], fits)
    assert convention_advice([run], lambda changed: False) == ""


@pytest.mark.parametrize(("count", "substrate"), [(4, 1800), (4, 24000), (16, 14000)])
def test_another_stack_is_flagged_or_covered_and_spoils_no_other_sample(tmp_path, count, substrate):
    frequencies = np.geomspace(1, 30, count)
    samples = {"a": paint_phase(frequencies), "b": paint_phase(frequencies, substrate=substrate)}
    run = inverted(write_table(tmp_path / "p.csv", samples, frequencies))
    right, other = readings(run)
    assert (right.flags, right.thickness) == (0, pytest.approx(60e-6, rel=1e-3))
    assert "'b'" in run.advice if other.flags else abs(other.thickness - 60e-6) < 2 * other.std
    assert "--lag-positive" not in run.advice


def test_a_stored_estimate_is_made_anew_for_another_recipe(tmp_path):
    table, out = write_table(tmp_path / "p.csv", {"A": TRUE}), tmp_path / "run.nc"
    assert readings(inverted(table, recipe=PAINT.replace("13000", "1800"), out=out))[0].flags
    assert readings(inverted(out))[0].as_json() == readings(inverted(table))[0].as_json()
    from_python = analyse(Recipe.from_text(PAINT), xr.load_dataset(out))
    assert readings(from_python)[0].as_json() == readings(inverted(table))[0].as_json()


def test_without_a_spare_frequency_the_uncertainty_is_asked_for(tmp_path):
    table = write_table(tmp_path / "p.csv", {"A": TRUE[2:3]}, FREQUENCIES[2:])
    with pytest.raises(ValueError, match="--phase-std"):
        inverted(table)
    run = inverted(table, phase_std=0.002)
    assert readings(run)[0].thickness == pytest.approx(60e-6, rel=1e-4)
    assert "nothing checks" in run.advice

    run = inverted(write_table(table, {"A": TRUE[2:3], "B": TRUE[2:]}, FREQUENCIES[2:]))
    assert [bool(reading.flags) for reading in readings(run)] == [True, False]
    assert "--phase-std" in run.advice


def test_scattered_repeats_set_the_least_uncertainty(tmp_path):
    phases = np.concatenate([TRUE + 1, TRUE - 1])
    run = inverted(write_table(tmp_path / "p.csv", {"A": phases}, FREQUENCIES * 2))
    np.testing.assert_allclose(np.degrees(run.phase_std), 1, 1e-4)


def test_relative_phases_are_refused(tmp_path):
    run = load_phases(write_table(tmp_path / "p.csv", {"A": TRUE}), Convention())
    netcdf.save(run.noting(phase_reference="relative"), tmp_path / "run.nc")
    with pytest.raises(ValueError, match=r"patch.*reference recording.*start time"):
        inverted(tmp_path / "run.nc")


def test_irbis_images_make_a_map(tmp_path):
    truth = np.tile(np.linspace(45e-6, 80e-6, 64), (48, 1))
    noise = (
        np.random.default_rng(0).normal(size=(4, 48, 64)) * np.c_[[0.2, 0.3, 0.4, 0.8]][..., None]
    )
    images = zip(FREQUENCIES, paint_phase(FREQUENCIES, truth) - 45 + noise, strict=True)
    paths = [write_irbis(tmp_path / f"{f}.txt", f, image) for f, image in images][::-1]
    run = inverted(*paths, includes_45=True)
    assert np.mean(run["flags"].values == 0) > 0.97
    scatter = np.sqrt(run.thickness_std**2 - run.thickness_systematic_std**2).values[0]
    error = np.abs(run.thickness.values[0] - truth) / scatter
    assert 0.93 < np.mean(error < 2) < 0.98
    assert readings(run)[0].thickness == pytest.approx(62.5e-6, abs=0.1e-6)

    wrong = inverted(*paths)
    assert wrong["flags"].values.all()
    assert "with --includes-45." in wrong.advice
    aluminium = inverted(*paths, includes_45=True, recipe=PAINT.replace("13000", "24000"))
    (reading,) = readings(aluminium)
    assert reading.flags or abs(reading.thickness - 62.5e-6) < 2 * reading.std


def test_one_image_of_noise_gives_no_thickness(tmp_path):
    noise = np.random.default_rng(0).uniform(-180, 180, (48, 64))
    run = inverted(write_irbis(tmp_path / "a.txt", 4.7, noise), phase_std=0.01)
    assert run["flags"].values.all()

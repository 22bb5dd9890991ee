"""The [calibration] table: version 1, and what a hand can do to it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from coatwave.calibration.recipe_text import calibrated_text, load_guess, with_truth
from coatwave.config.recipe import Recipe, load_recipe
from inversion import Calibrated, Stack
from inversion.calibration.uncertainty import effect_uncertainties
from inversion.properties import properties_of, with_properties
from tests.coatwave.recipes import PAINT

VERSION_1 = Path(__file__).parents[2] / "data" / "calibrated-recipe-v1.toml"
VERSION_2 = VERSION_1.with_name("calibrated-recipe-v2.toml")


def test_version_1_opens():
    recipe = load_recipe(VERSION_1)
    known = recipe.stack.calibrated
    assert known.properties == ("paint.diffusivity", "paint.effusivity", "substrate.effusivity")
    assert known.ranges == ((42e-6, 78e-6),)
    assert known.covariance[0][0] == 6.48929603523e-08
    assert recipe.tables.calibration.simulated


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"0.1800199 mm', '"0.18 mm', "paint.diffusivity = 1.800199e-07 .* now 1.8e-07"),
        ("effusivity = 13000\n", 'material = "zinc"\n', "made with substrate.effusivity"),
        ('name = "paint"', 'name = "paint"\npenetration_depth = "5 um"', "without paint.pen"),
        ("format_version = 1", 'beam_radius = "1 mm"', "made without beam_radius"),
        ('name = "paint"', 'name = "lacquer"', "no longer has"),
        ("[6.48929603523e-08, ", "[", "3 rows of 3 numbers"),
        ("[6.48929603523e-08, ", "[-1e-3, ", "negative variance"),
        ("[7.99415322303e-09, ", "[1e-3, ", "not symmetric"),
        ("[6.48929603523e-08, ", "[nan, ", "finite"),
        ('["paint.diffusivity", ', '["paint.effusivity", ', "twice"),
        ('["paint.diffusivity", ', '["primer.diffusivity", ', "does not have"),
        ('["42 um", "78 um"]', '["78 um", "42 um"]', "wrong way round"),
        ('["42 um", "78 um"]', "", "0 ranges for 1"),
    ],
)
def test_an_edit_that_voids_the_calibration_is_refused(old, new, message):
    text = VERSION_1.read_text(encoding="utf-8")
    with pytest.raises(ValueError, match=f"line .*calibration.*{message}"):
        Recipe.from_text(text.replace(old, new, 1))


def test_bounds_nominal_thickness_and_units_may_change():
    text = VERSION_1.read_text(encoding="utf-8").replace('"200 um"', '"120 um"')
    text = text.replace('"60 um"', '"70 um"').replace("0.1800199 mm^2", "1.800199e-7 m^2")
    assert Recipe.from_text(text).stack.calibrated == load_recipe(VERSION_1).stack.calibrated


def test_version_1_knows_no_effects_so_they_may_be_added():
    text = VERSION_1.read_text(encoding="utf-8").replace("[sweep]", 'thickness = "1 mm"\n[sweep]')
    assert Recipe.from_text(f'{text}[effects]\nglow = "1 %"').stack.calibrated


def test_version_2_opens():
    stack = load_recipe(VERSION_2).stack
    assert {"infrared_depth", "substrate.thickness"} < set(stack.calibrated.properties)
    assert stack.substrate.thickness == pytest.approx(0.855e-3, rel=1e-3)
    # As written after the ±, whatever the usual sizes are by now.
    assert effect_uncertainties(stack)["infrared_depth"] == pytest.approx(1.2e-6, rel=0.05)


def test_version_3_opens_with_its_model_error():
    known = load_recipe(VERSION_1.with_name("calibrated-recipe-v3.toml")).stack.calibrated
    assert np.degrees(known.model_error) == pytest.approx(0.224)
    assert known.ranges == ((40e-6, 90e-6),)


@pytest.fixture
def with_effects():
    """The user states the sheet within a ±, and the glow exactly; a depth has been found too."""
    stated = 'thickness = "1 mm ± 10 %"\n[effects]\nglow = "1 %"\n# mine\n[fit]\nbinning = 2\n'
    recipe = Recipe.from_text(PAINT + stated)
    found = {"substrate.thickness": 0.93e-3, "infrared_depth": 7e-6, "surface_loss": 11.0}
    known = Calibrated(tuple(found), 1e-3 * np.eye(3), ((4e-5, 8e-5),), (291.15, 296.15))
    stack = replace(with_properties(recipe.stack, found), calibrated=known)
    return recipe, calibrated_text(recipe, stack, ["a"], simulated=False)


def test_effects_and_temperatures_are_written(with_effects):
    stack = Recipe.from_text(with_effects[1]).stack
    effects = {"glow": 0.01, "infrared_depth": 7e-6, "surface_loss": 11}
    assert stack.stated_effects == pytest.approx(effects | {"reference_surface_loss": 0})
    assert stack.calibrated.temperatures == pytest.approx((291.15, 296.15))
    assert "# mine\n[fit]" in with_effects[1]


def test_calibrating_again_starts_from_what_the_user_stated(with_effects, tmp_path):
    recipe, text = with_effects
    (tmp_path / "r.toml").write_text(text, encoding="utf-8")
    assert load_guess(tmp_path / "r.toml").stack == recipe.stack


@pytest.mark.parametrize(
    ("old", "new", "name", "value"),
    [
        ('"7 um ±', '"9 um ±', "infrared_depth", 9e-6),
        ('"930 um ±', '"800 um ±', "substrate.thickness", 0.8e-3),
        ('glow = "1 %"', 'glow = "2 %"', "glow", 0.02),
    ],
)
def test_an_edited_effect_is_noticed_and_then_kept(with_effects, old, new, name, value, tmp_path):
    path = tmp_path / "r.toml"
    path.write_text(with_effects[1].replace(old, new), encoding="utf-8")
    with pytest.raises(ValueError, match=f"made with {name} = "):
        load_recipe(path)
    assert properties_of(load_guess(path).stack)[name] == pytest.approx(value)


def test_a_beam_from_the_rig_and_any_names_are_written():
    recipe = Recipe.from_text(PAINT.replace('"paint"', "'No. 2 \"red\"'"))
    name = 'No. 2 "red".diffusivity'
    found = with_properties(recipe.stack, {name: 2e-7, "beam_radius": 1e-3})
    known = Calibrated((name,), ((1e-4,),), ((4e-5, 8e-5),))
    stack = Stack(found.layers, found.substrate, beam_radius=1e-3, calibrated=known)
    text = calibrated_text(recipe, stack, ['a "b" \\ [c]'], simulated=False)
    assert Recipe.from_text(text).stack == stack
    assert Recipe.from_text(text).tables.calibration.samples == ('a "b" \\ [c]',)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("", ""),
        ("", "[dry_run]\nseed = 2\n[fit]\nbinning = 2\n"),
        ("", '[dry_run.truth]\n"paint.effusivity" = 5\n'),
        ("", "[dry_run]\nseed = 2\n[fit]\n[dry_run.truth]\npaint.effusivity = 5\n"),
        ("", "[dry_run]\ntruth.paint.effusivity = 5\nseed = 2\n"),
        ("", '[dry_run]\ntruth = { "paint.effusivity" = 5 }\n'),
        ("dry_run = { seed = 2 }\n", ""),
        ("dry_run.seed = 2\n", ""),
    ],
)
def test_the_truth_is_written_however_the_bench_was(before, after):
    recipe = Recipe.from_text(before + PAINT + after)
    written = Recipe.from_text(with_truth(recipe.text, properties_of(recipe.stack)))
    assert written.tables.dry_run.truth == properties_of(recipe.stack)
    assert written.tables.dry_run.seed == recipe.tables.dry_run.seed
    assert written.stack == recipe.stack
    assert written.tables.dry_run.effects.sheet_thickness == 0

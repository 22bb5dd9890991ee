"""The [calibration] table: version 1, and what a hand can do to it."""

from pathlib import Path

import pytest

from coatwave.calibration.recipe_text import calibrated_text, with_truth
from coatwave.config.recipe import Recipe, load_recipe
from inversion import Calibrated, Stack
from inversion.properties import properties_of, with_properties
from tests.coatwave.recipes import PAINT

VERSION_1 = Path(__file__).parents[2] / "data" / "calibrated-recipe-v1.toml"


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

"""A reference serves for as long as the recipe asks the same of the rig."""

from dataclasses import replace
from pathlib import Path

import pytest

import coatwave
from acquisition import Timing
from coatwave.measuring import referencing
from coatwave.measuring.dry_runs import rehearsal
from coatwave.measuring.steps import sweep_steps
from coatwave.run import netcdf
from tests.coatwave.planning.recipes import AUTO, CALIBRATION, LINE, even_recipe, one_second

RELEASED = Path(__file__).parents[2] / "data" / "reference-auto-v1.nc"


def on_two_clocks(rig):
    timing = rig.tables.timing.model_copy(update={"mode": Timing.TRIGGER})
    return replace(rig, tables=rig.tables.model_copy(update={"timing": timing}))


def steps_of(recipe, rig, reference=None):
    return sweep_steps(recipe, rig.tables, rig.camera.info, reference)


@pytest.fixture(scope="module")
def released():
    return netcdf.load(RELEASED, "reference")


@pytest.mark.parametrize("listed", [False, True])
def test_a_released_reference_on_two_clocks_still_serves(released, listed, tmp_path):
    recipe, conditions = released.recipe, released.provenance.conditions
    if listed:
        hertz = [f"{frequency:g} Hz" for frequency in released.frequencies]
        periods = [conditions[f"periods at {frequency}"] for frequency in hertz]
        table = f"frequencies = {hertz}\nperiods = {periods}"
        recipe = even_recipe(table, stack=LINE, size=(16, 16))
    stage = rehearsal(recipe)
    stage.bench.change_noise()
    rig = on_two_clocks(stage.place_part(stage.part()))
    run = coatwave.sweep(recipe, rig, tmp_path / "run.nc", reference=RELEASED)
    assert coatwave.readings(run)[0].thickness == pytest.approx(60e-6, rel=0.005)
    assert steps_of(recipe, rig) != steps_of(recipe, rig, released)


def test_a_recipe_that_asks_for_something_else_needs_a_new_reference(released, tmp_path):
    recipe = even_recipe(f'{AUTO}\nduration = "9 s"', stack=LINE, size=(16, 16))
    with pytest.raises(ValueError, match="does not fit this recipe"):
        coatwave.sweep(
            recipe, on_two_clocks(rehearsal(recipe).rig), tmp_path / "run.nc", reference=RELEASED
        )


def test_a_calibration_keeps_the_bursts_of_the_reference_and_says_if_they_are_poor(caplog):
    guess = one_second()
    stage = rehearsal(guess)
    stage.place_reference()
    reference, before = referencing.reference(guess, stage.rig), steps_of(guess, stage.rig)
    assert steps_of(one_second(CALIBRATION), stage.rig) == before
    for diffusivity, is_poor in (("0.14", False), ("0.6", True)):
        calibrated = one_second(CALIBRATION, stack=LINE.replace("0.12", diffusivity))
        assert steps_of(calibrated, stage.rig, reference) == before
        assert ("With a new reference" in caplog.text) is is_poor
    assert steps_of(calibrated, stage.rig) != before

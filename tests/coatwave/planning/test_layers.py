"""What each layer can reach, and what a calibration will."""

import json

import numpy as np
import pytest

from coatwave import InputError
from coatwave.config.recipe import Recipe
from coatwave.config.sweep import Precision
from coatwave.examples import example_text
from coatwave.measuring.dry_runs import rehearsal
from coatwave.planning.figures import rig_figures
from coatwave.planning.forecast import Forecast
from coatwave.planning.layers import plan_layers
from coatwave.planning.setup import Setup
from tests.coatwave.recipes import KNOWN, cli, small_recipe


def forecast_for(recipe):
    setup = Setup(recipe, rig_figures(rehearsal(recipe).rig.tables))
    return Forecast(setup, setup.listed_steps)


@pytest.fixture(scope="module")
def car():
    opaque = example_text("car").replace("clear = true", "")
    return plan_layers(forecast_for(Recipe.from_text(opaque))).panels


def test_the_car_agrees_with_a_bound_that_was_worked_out_separately(car):
    """That Bayesian bound has less light, parts that differ more, and no prior on proportions."""
    assert car.reaches.each_coat.std[:4] * 1e6 == pytest.approx([0.34, 0.28, 0.33, 0.21], rel=0.4)
    assert car.reaches.once.std[:2] * 1e6 == pytest.approx([1.05, 6.9], rel=0.4)
    assert (car.reaches.once.std[1:4] > 2e-6).all()
    assert car.reaches.once.mostly_assumed[1]
    assert not car.reaches.each_coat.mostly_assumed.any()


def test_the_panels_span_the_bounds_and_their_layers_vary_independently(car):
    low, high = np.array([[20, 5, 15, 10], [70, 30, 50, 35]]) * 1e-6
    thinnest, thickest = car.thickness.min(axis=1), car.thickness.max(axis=1)
    assert ((low < thinnest) & (2 * thinnest < thickest) & (thickest < high)).all()
    assert np.abs(np.corrcoef(np.log(car.thickness)) - np.eye(4)).max() < 0.35


@pytest.mark.parametrize("count", [4, 16])
def test_a_poor_gauge_averages_out_with_the_root_of_the_panels(count):
    recipe = small_recipe(stack=KNOWN, more='[[tolerance]]\nmin = "11 um"\nmax = "190 um"')
    panels = plan_layers(forecast_for(recipe), count, Precision.parse("10 %")).panels
    assert panels.reaches.once.std == pytest.approx([6e-6 / count**0.5], rel=0.15)
    assert panels.thickness[0, [0, -1]] == pytest.approx([11e-6, 190e-6])


@pytest.mark.parametrize(
    ("count", "error", "words"), [(101, "1 um", "at most 100 panels"), (8, "1 mm", "thinnest coat")]
)
def test_an_impossible_calibration_is_refused(count, error, words):
    with pytest.raises(InputError, match=words):
        plan_layers(forecast_for(small_recipe()), count, Precision.parse(error))


def test_the_command_prints_both_ways_and_plans_a_stage(tmp_path):
    recipe = tmp_path / "recipe.toml"
    recipe.write_text(example_text("housing"), "utf-8")
    printed = cli("plan", recipe, "--samples", 3, "--gauge-error", "1um").stdout
    assert printed.count("measured once     measured after each coat") == 2
    assert "3 panels, measured after each coat, with a gauge error of 1 µm" in printed
    found = json.loads(cli("plan", recipe, "--json", "--up-to", "base coat", "--samples", 3).stdout)
    assert [layer["layer"] for layer in found["recipe"]["layers"]] == ["base coat"]
    assert found["stages"] is None
    assert [list(panel) for panel in found["calibration"]["samples_um"]] == [["base coat"]] * 3

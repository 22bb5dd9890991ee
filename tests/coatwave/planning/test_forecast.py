"""What a plan predicts, against the bench and the real fit."""

from dataclasses import replace

import numpy as np
import pytest

from coatwave import dry_run, readings
from coatwave.config.rig import RigFile
from coatwave.config.toml import parse
from coatwave.examples import example_text
from coatwave.measuring.dry_runs import rehearsal
from coatwave.planning import sample
from coatwave.planning.bound import least_scatter
from coatwave.planning.forecast import Forecast
from coatwave.planning.plans import make_plan
from inversion import Layer, Stack, Substrate, invert
from tests.coatwave.planning.recipes import (
    AUTO,
    CALIBRATION,
    NARROW,
    bench_plan,
    even_recipe,
    one_second,
)
from tests.coatwave.recipes import NO_EFFECTS, PAINT

FOUR = 'frequencies = ["1.1 Hz", "2.3 Hz", "4.7 Hz", "9.1 Hz"]'
SHORT = f'{AUTO}\nduration = "8 s"'
HOUSING = example_text("housing").partition("[sweep]")[0]
TRANSLUCENT = PAINT.replace("effusivity = 600", 'effusivity = 600\npenetration_depth = "30 um"')


@pytest.mark.parametrize(
    "parts",
    [
        {"sweep": SHORT},
        {"sweep": AUTO, "bench": "bolometer"},
        {"sweep": SHORT, "stack": TRANSLUCENT},
        {"sweep": SHORT, "stack": HOUSING, "more": "[fit]\nbinning = 3", "size": (72, 60)},
        {
            "sweep": f'{AUTO}\nwaveform = "square"\nharmonics = [1, 3]\nduration = "3 s"',
            "stack": NARROW,
        },
        {"stack": NARROW, "more": "[monitor]", "bench": "bolometer"},
        {
            "sweep": 'frequencies = ["1.3 Hz", "3.7 Hz"]\npower = "80 %"\nperiods = [3, 24]',
            "stack": NARROW,
            "bench": "bolometer",
            "dry_run": 'irradiance = "15 kW/m^2"',
            "more": "[reference]\nrepeats = 2",
        },
    ],
    ids=["cooled", "bolometer", "translucent", "binned", "square", "live", "dimmed lamp"],
)
def test_prediction_is_within_15_percent_of_a_dry_run(parts, tmp_path):
    recipe = even_recipe(**parts)
    plan = bench_plan(recipe)
    forecast = plan.own or plan.proposed
    run = dry_run(recipe, tmp_path / "run.nc")

    assert np.sort(run.frequency.values) == pytest.approx(np.sort(forecast.frequencies))
    maps = np.concatenate([run.thickness.values, run.total_thickness.values[None]])
    scatter = np.nanstd(maps[: len(forecast.names)], axis=(1, 2))
    assert forecast.scatter == pytest.approx(scatter, rel=0.15)
    stated = np.nanmedian(run.thickness_std.values, axis=(1, 2))
    assert forecast.total_std[: len(stated)] == pytest.approx(stated, rel=0.25)
    assert np.mean(run["flags"].values[np.isfinite(maps[0])] == 0) > 0.97


def test_prediction_holds_on_the_axis_of_a_beam(tmp_path):
    stack = f'beam_radius = "0.3 mm"\n{NARROW}'
    recipe = even_recipe(f'{AUTO}\nduration = "4 s"', stack=stack, size=(80, 80))
    run = dry_run(recipe, tmp_path / "run.nc")
    y, x = np.indices((80, 80))
    near_axis = run.thickness.values[0][np.hypot(x - 39.5, y - 39.5) < 6]
    assert bench_plan(recipe).proposed.scatter[0] == pytest.approx(np.nanstd(near_axis), rel=0.15)


def test_the_proposed_sweep_is_unambiguous_where_the_recipes_is_not():
    plan = bench_plan(even_recipe('frequencies = ["9.1 Hz", "13.7 Hz"]\nperiods = [90, 140]'))
    truth = np.geomspace(11e-6, 190e-6, 2000)[None]

    def sound_share(forecast):
        waves = forecast.setup.waves(forecast.frequencies, truth)
        windows = np.array([[step.duration] for step in forecast.steps])
        std = np.sqrt(waves.noise / windows)
        noisy = waves.phase + std * np.random.default_rng(2).standard_normal(std.shape)
        return np.mean(invert(plan.setup.stack, forecast.frequencies, noisy, std).flags == 0)

    assert sound_share(plan.own) < 0.9
    assert sound_share(plan.proposed) > 0.98
    assert [text[:19] for text in plan.warnings if "ambiguous" in text] == ["The recipe's sweep:"]


def test_a_planned_sweep_reads_a_sheet_that_the_recipe_does_not_state(tmp_path):
    run = dry_run(even_recipe(dry_run='world = "everyday"'), tmp_path / "run.nc")
    (reading,) = readings(run)
    assert np.mean(run["flags"].values == 0) > 0.9
    assert abs(reading.thickness - 60e-6) < 3 * reading.std < 0.12 * 60e-6


def test_a_wrong_model_shows_in_the_proposed_sweep(tmp_path):
    recipe = even_recipe(SHORT, dry_run="truth.substrate.effusivity = 2000")
    assert np.mean(dry_run(recipe, tmp_path / "run.nc")["flags"].values == 0) < 0.05


def test_the_budget_counts_what_is_stated_guessed_and_calibrated():
    def budget(stack=PAINT, more=NO_EFFECTS):
        thick = f'{stack}thickness = "1 m"\n'
        own = bench_plan(even_recipe(FOUR, stack=thick, more=more)).own
        return {source: std[0] / 60e-6 for source, std in own.budget.items()}, own

    assert budget()[1].systematic_std < 0.001 * 60e-6
    unsure = PAINT.replace("0.12 mm^2/s", "0.12 mm^2/s ± 10 %")
    assert budget(unsure)[0]["paint.diffusivity"] == pytest.approx(0.05, rel=0.03)  # L ∝ √α
    assert budget(more=NO_EFFECTS + CALIBRATION)[0]["calibration"] == pytest.approx(0.01, rel=0.03)
    # A resistance R passes for λR of paint.
    contact = NO_EFFECTS.replace('"0 m^2 K/W"', '"1e-5 m^2 K/W ± 25 %"')
    as_paint = 600 * np.sqrt(0.12e-6) * 2.5e-6 / 60e-6
    assert budget(more=contact)[0]["contact_resistance"] == pytest.approx(as_paint, rel=0.1)
    assert budget(more="")[1].systematic_std > 0.01 * 60e-6


def test_the_rigs_effects_count_unless_the_recipe_has_its_own():
    rig = rehearsal(even_recipe()).rig
    rig = parse(RigFile, f'{rig.text}\n[effects]\nreflection = "10 % ± 1 %"', "rig")
    assert make_plan(even_recipe(FOUR), rig).setup.stack.stated_effects == {"reflection": 0.1}
    stack = make_plan(even_recipe(FOUR, more='[effects]\nreflection = "2 %"'), rig).setup.stack
    assert (stack.stated_effects, stack.uncertainties) == ({"reflection": 0.02}, ())


def test_a_wide_span_is_chosen_while_there_are_terms_to_tell_apart():
    known = even_recipe(stack=f'{NARROW}thickness = "1 m"\n', more=NO_EFFECTS)
    plain, wide = (bench_plan(recipe).proposed for recipe in (known, even_recipe(stack=NARROW)))
    assert np.ptp(np.log(wide.frequencies)) > np.ptp(np.log(plain.frequencies)) + np.log(1.5)
    assert wide.total_std < 0.85 * Forecast(wide.setup, plain.steps).total_std


def test_no_sweep_beats_the_bound_and_one_second_comes_close():
    forecast = bench_plan(one_second()).proposed
    least = least_scatter(forecast.setup, 1.0)
    # An independent calculation gave 0.82 % with amplitudes, and 0.86 % from one phase alone.
    assert 0.0082 < least / 60e-6 < 0.0088
    assert least < forecast.scatter[0] < 1.25 * least
    layers = bench_plan(even_recipe(SHORT, stack=HOUSING)).proposed
    assert 1 < layers.scatter[-1] / least_scatter(layers.setup, layers.seconds) < 3


def test_warming_follows_the_closed_forms():
    forecast = bench_plan(even_recipe('frequencies = ["10.3 Hz"]\nperiods = 5')).own
    seconds, mean = forecast.seconds, 2000
    bare = Stack([], Substrate("steel", 13000))
    rise = 2 * mean * np.sqrt(seconds / np.pi) / 13000
    assert sample.warming(forecast, bare) == pytest.approx(rise, rel=0.1)
    foil = Layer("foil", 100e-6, diffusivity=1e-4, effusivity=24000)  # 240 J/(m² K)
    free = replace(bare, layers=[foil], substrate=Substrate("air", 5.5))
    assert sample.warming(forecast, free) == pytest.approx(mean * seconds / 240, rel=0.1)


def test_excluded_frequencies_cost_time_and_tell_nothing():
    three = 'frequencies = ["1.1 Hz", "2.3 Hz", "9.1 Hz"]'
    less = bench_plan(even_recipe(three, more='[fit]\nexclude = ["9.1 Hz"]')).own
    two = bench_plan(even_recipe('frequencies = ["1.1 Hz", "2.3 Hz"]')).own
    assert less.std == pytest.approx(two.std)
    assert less.seconds > two.seconds + 4

"""What a plan predicts, against the bench and the real fit."""

from dataclasses import replace

import numpy as np
import pytest

from coatwave import dry_run
from coatwave.examples import example_text
from coatwave.planning import sample
from inversion import Layer, Stack, Substrate, invert, response
from tests.coatwave.planning.recipes import AUTO, NARROW, bench_plan, even_recipe
from tests.coatwave.recipes import PAINT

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
    assert forecast.std[0, : len(stated)] == pytest.approx(stated, rel=0.15)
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


def test_a_wrong_model_shows_in_the_proposed_sweep(tmp_path):
    recipe = even_recipe(SHORT, dry_run="truth.substrate.effusivity = 5000")
    assert np.mean(dry_run(recipe, tmp_path / "run.nc")["flags"].values == 0) < 0.05


def test_the_calibrations_part_stands_apart():
    calibration = (
        '[calibration]\ndate = "2026-01-01"\nsamples = ["a"]\nproperties = ["paint.diffusivity"]\n'
        'covariance = [[0.0004]]\nranges = [["10 um", "200 um"]]'
    )
    plain = bench_plan(even_recipe(SHORT)).proposed
    calibrated = bench_plan(even_recipe(SHORT, more=calibration)).proposed
    assert calibrated.steps == plain.steps
    assert calibrated.std == pytest.approx(plain.std)
    assert plain.systematic_std == [0]
    assert calibrated.systematic_std == pytest.approx([0.01 * 60e-6], rel=0.02)  # L ∝ √α


def test_bias_from_a_thin_substrate_is_what_the_fit_would_show():
    stack = PAINT + 'diffusivity = "14 mm^2/s"\nthickness = "0.8 mm"\n'
    plan = bench_plan(even_recipe('frequencies = ["1.1 Hz", "2.3 Hz"]', stack=stack))
    thick, own = plan.setup.stack, plan.own

    def error_on(sheet):
        steel = Layer("steel", sheet, diffusivity=14e-6, effusivity=13000)
        phase = np.angle(response(Stack([*thick.layers, steel], Substrate("air", 5.5)), [1.1, 2.3]))
        return invert(thick, [1.1, 2.3], phase, own.phase_std[:, 0]).thickness[0] / 60e-6 - 1

    least = sample.least_substrate(own)
    assert abs(error_on(least)) < 0.0022 < abs(error_on(0.7 * least))
    warning = next(text for text in plan.warnings if "800 µm of steel is not thermally" in text)
    assert f"would fit as {60 * (1 + error_on(0.8e-3)):.4g} µm" in warning


def test_warming_follows_the_closed_forms():
    forecast = bench_plan(even_recipe('frequencies = ["10.3 Hz"]\nperiods = 5')).own
    seconds, mean, table = forecast.seconds, 2000, forecast.setup.recipe.tables.substrate
    bare = Stack([], Substrate("steel", 13000))
    rise = 2 * mean * np.sqrt(seconds / np.pi) / 13000
    assert sample.warming(forecast, bare, table) == pytest.approx(rise, rel=0.1)
    foil = Layer("foil", 100e-6, diffusivity=1e-4, effusivity=24000)  # 240 J/(m² K)
    free = replace(bare, layers=[foil], substrate=Substrate("air", 5.5))
    assert sample.warming(forecast, free, table) == pytest.approx(mean * seconds / 240, rel=0.1)


def test_excluded_frequencies_cost_time_and_tell_nothing():
    three = 'frequencies = ["1.1 Hz", "2.3 Hz", "9.1 Hz"]'
    less = bench_plan(even_recipe(three, more='[fit]\nexclude = ["9.1 Hz"]')).own
    two = bench_plan(even_recipe('frequencies = ["1.1 Hz", "2.3 Hz"]')).own
    assert less.std == pytest.approx(two.std)
    assert less.seconds > two.seconds + 4

"""Parts with effects that the recipe does not declare."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import coatwave
from benchmarks.real_parts import measure
from coatwave import Flag
from coatwave.config.recipe import Recipe
from simulators import EVERYDAY, random_world
from tests.coatwave.analysis.test_analysis import EVEN, HERTZ, WEDGE, noisy_run, true_phase
from tests.coatwave.recipes import PAINT, cli, small_recipe

DATA = Path(__file__).parents[2] / "data"
S = 2j * np.pi * HERTZ[:, None, None]


def on_sheet(thickness, sheet):
    """By surface admittance, with nothing behind the steel."""
    below = 13000 * np.sqrt(S) * np.tanh(np.sqrt(S / 1.4e-5) * sheet)
    own, tanh = 600 * np.sqrt(S), np.tanh(np.sqrt(S / 1.2e-7) * thickness)
    return np.pi / 4 - np.angle(
        own * (below + own * tanh) / (own + below * tanh) + 5.5 * np.sqrt(S)
    )


def fitted(phase, noise=0.2, **recipe):
    run = coatwave.analyse(small_recipe(**recipe), noisy_run(phase, noise))
    return run, coatwave.readings(run)


def assert_good(reading, truth):
    assert not reading.flags
    assert abs(reading.thickness - truth) < min(0.04 * truth, 3 * reading.std)
    assert reading.std < 0.04 * truth


@pytest.mark.parametrize("name", ["still-air", "sheet", "infrared-depth", "glare", "mix", "shadow"])
def test_runs_of_an_independent_simulation(name):
    path = DATA / ("shadow.nc" if name == "shadow" else f"parts/{name}.nc")
    run = coatwave.analyse(coatwave.load_recipe(DATA / "parts/recipe.toml"), xr.load_dataset(path))
    assert np.mean(run["flags"].values == 0) > 0.9
    assert_good(*coatwave.readings(run), 64e-6)


def test_the_everyday_bench():
    score = measure(EVERYDAY, "cooled")
    assert score.sound > 0.9
    assert abs(score.error) < min(0.04, 3 * score.std)
    assert score.std < 0.04


def test_random_worlds_on_the_bench_are_covered():
    scores = [measure(random_world(seed), "cooled", seed) for seed in range(3)]
    assert all(not one.flagged and abs(one.error) < 3 * one.std for one in scores)


def test_a_clean_run_keeps_its_value_and_has_a_budget():
    run, (reading,) = fitted(true_phase(EVEN))
    assert reading.thickness == pytest.approx(60e-6, rel=0.003)
    assert reading.systematic_std > 0.015 * 60e-6 > 10 * reading.scatter
    sizes = [share.std for share in reading.budget]
    assert sizes == sorted(sizes, reverse=True)
    assert np.linalg.norm(sizes) == pytest.approx(reading.std, rel=0.01)
    assert run.thickness_systematic_std.median() == pytest.approx(reading.systematic_std, rel=0.02)


def test_json_and_summary_give_the_budget_and_its_remedy():
    result = cli("invert", DATA / "parts/recipe.toml", DATA / "parts/mix.nc", "--json", "-v")
    said = json.loads(result.stdout)
    assert "roughness" in [entry["source"] for entry in said["readings"][0]["budget"]]
    assert said["terms"]["all"]["substrate.thickness"] == pytest.approx(1e-3, rel=0.3)
    assert "would shrink the uncertainty most is a calibration" in result.stderr


@pytest.mark.parametrize("pattern", ["wedge", "speckle", "steps"])
def test_uneven_paint_on_sheet_is_neither_smoothed_nor_taken_for_an_effect(pattern):
    truth = {
        "wedge": WEDGE,
        "speckle": np.random.default_rng(0).uniform(45e-6, 85e-6, EVEN.shape),
        "steps": np.where(np.arange(64) < 30, 35e-6, 110e-6) + 0 * EVEN,
    }[pattern]
    run, (reading,) = fitted(on_sheet(truth, 0.8e-3))
    assert np.mean(run["flags"].values == 0) > 0.99
    assert_good(reading, truth.mean())
    assert float(run.thickness.std()) == pytest.approx(truth.std(), rel=0.03)
    assert np.mean(np.abs(run.thickness - truth) < 2 * run.thickness_std) > 0.95


def test_a_stated_sheet_is_modelled_within_its_uncertainty():
    stack = f'{PAINT}thickness = "0.85 mm ± 10 %"'
    run, (reading,) = fitted(on_sheet(EVEN, 0.8e-3), stack=stack)
    assert_good(reading, 60e-6)
    assert json.loads(run.terms)["all"]["substrate.thickness"] == pytest.approx(0.8e-3, rel=0.15)


def test_effects_stated_in_the_rig_count():
    run = noisy_run(true_phase(EVEN), 0.2)
    rig = '[effects]\ncontact_resistance = "1e-5 m^2 K/W"'
    (reading,) = coatwave.readings(coatwave.analyse(small_recipe(), run.assign_attrs(rig=rig)))
    assert reading.thickness == pytest.approx(60e-6 - 600 * 1.2e-7**0.5 * 1e-5, rel=0.01)


@pytest.mark.parametrize("drift", [-0.03, 0.03])
def test_a_lamp_whose_lag_has_drifted_is_covered_unless_a_patch_cancels_it(drift):
    rig = '[source]\nkind = "lamp"\noff_level = "0 V"\nmax_level = "5 V"\ninput_impedance = "high"'
    turn = np.angle((1 + 0.1 * S) / (1 + 0.1 * (1 + drift) * S))
    run = noisy_run(true_phase(EVEN) + turn, 0.2).assign_attrs(rig=rig)
    (reading,) = coatwave.readings(coatwave.analyse(small_recipe(), run))
    assert_good(reading, 60e-6)
    assert abs(reading.thickness - 60e-6) < 1.5 * reading.std
    assert "drift of the source's lag" in [share.source for share in reading.budget]
    patched = coatwave.analyse(small_recipe(), run.assign_attrs(patch=[0, 0, 4, 4]))
    assert not any("lag" in share.source for share in coatwave.readings(patched)[0].budget)


HALVES = "".join(
    f'[[region]]\nname = "{name}"\nrectangle = [{x}, 0, 32, 48]\n'
    for name, x in (("sheet", 0), ("plate", 32))
)


@pytest.mark.parametrize("regions", [HALVES, ""])
def test_regions_that_differ_get_their_own_terms(regions):
    sheet = np.where(np.arange(64) < 32, 0.8e-3, 1.0)
    run, found = fitted(on_sheet(EVEN, sheet), more=regions)
    sound = run["flags"].values == 0
    assert sound.mean() > (0.99 if regions else 0.8)
    assert (np.abs(run.thickness - 60e-6) < 3 * run.thickness_std).values[0][sound].all()
    for reading in found if regions else ():
        assert_good(reading, 60e-6)


def test_a_region_that_fits_nothing_spoils_no_other():
    phase = true_phase(EVEN)
    phase[:, :, :32] += np.radians([0, 20, -20, 0])[:, None, None]
    wrong, right = fitted(phase, more=HALVES)[1]
    assert wrong.flags
    assert_good(right, 60e-6)


def test_another_material_in_one_corner_is_flagged_or_covered():
    phase = true_phase(WEDGE)
    phase[:, :16, :16] = true_phase(WEDGE, effusivity=1200)[:, :16, :16]
    run, _ = fitted(phase, noise=0.5)
    sound = run["flags"].values == 0
    assert sound[20:].mean() > 0.97
    assert (np.abs(run.thickness - WEDGE) < 4 * run.thickness_std).values[0][sound].all()


def test_handbook_properties_give_a_full_map_with_a_wide_uncertainty():
    stack = PAINT.replace('diffusivity = "0.12 mm^2/s"\neffusivity = 600', 'material = "polyester"')
    run, (reading,) = fitted(on_sheet(WEDGE * 0.8, 1e-3), stack=stack)  # so α is 0.19 mm²/s
    assert np.mean(run["flags"].values == 0) > 0.99
    assert abs(reading.thickness - WEDGE.mean()) < 2 * reading.std < 0.5 * WEDGE.mean()
    assert reading.budget[0].source == "paint.diffusivity"


def test_two_coats_on_sheet_give_their_total():
    top = PAINT.partition("[substrate]")[0].replace('"paint"', '"top"')
    run = coatwave.analyse(Recipe.from_text(top + PAINT), noisy_run(on_sheet(WEDGE, 1e-3), 0.2))
    assert np.mean(run.total_flags.values == 0) > 0.9
    assert_good(coatwave.readings(run)[-1], WEDGE.mean())


def test_a_slip_of_one_frame_is_flagged_and_named():
    run, (reading,) = fitted(true_phase(WEDGE) - 2 * np.pi * HERTZ[:, None, None] * 0.01)
    assert (run["flags"].values & Flag.MODEL_MISMATCH).all()
    assert Flag.MODEL_MISMATCH in reading.flags
    assert "delay" in run.advice
    assert "repeatability" not in run.advice


def test_a_small_misfit_widens_the_uncertainty():
    phase = true_phase(EVEN) + np.radians([0.25, -0.4, 0.4, -0.25])[:, None, None]
    _, (reading,) = fitted(phase)
    assert not reading.flags
    assert abs(reading.thickness - 60e-6) < 2 * reading.std
    assert "misfit" in [share.source for share in reading.budget[:3]]


@pytest.mark.parametrize("shape", [(4, 1, 1), (4, 48, 64)])
def test_random_phases_are_flagged(shape):
    phase = np.random.default_rng(1).uniform(-np.pi, np.pi, shape) + 0 * EVEN
    run, (reading,) = fitted(phase)
    assert run["flags"].values.all()
    assert reading.flags


@pytest.mark.parametrize("noise", [5.0, 20.0])
@pytest.mark.parametrize("uneven", [False, True])
def test_a_large_region_of_weak_waves_gets_a_sound_reading(noise, uneven):
    truth = np.broadcast_to(
        np.linspace(60e-6 - 15e-6 * uneven, 60e-6 + 15e-6 * uneven, 280), (200, 280)
    )
    _, (reading,) = fitted(true_phase(truth), noise)
    assert not reading.flags
    assert abs(reading.thickness - 60e-6) < min(1e-6, 2 * reading.std)
    assert reading.std < 4e-6


def test_noisy_pixels_whose_plain_fit_is_in_the_wrong_valley(tmp_path):
    recipe = small_recipe(
        sweep='frequencies = ["0.56 Hz", "1.5 Hz", "2.2 Hz", "3.2 Hz"]\nperiods = [3, 3, 7, 15]',
        dry_run='bench = "bolometer"\nworld = "everyday"\npart = "even"',
        size=(96, 72),
    )
    (reading,) = coatwave.readings(coatwave.dry_run(recipe, tmp_path / "run.nc"))
    assert not reading.flags
    assert abs(reading.thickness - 60e-6) < 2 * reading.std < 25e-6

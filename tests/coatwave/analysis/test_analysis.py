"""Regions, binning, verdicts and the test for a wrong model, on made-up phases."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import coatwave
from coatwave import Flag
from coatwave.analysis.beam import find_centre
from coatwave.analysis.summary import remarks
from coatwave.run import Measured, Reading, Run
from coatwave.run.dataset import from_dataset, to_dataset
from processing.pooling import bin_waves, pool
from processing.reference import PhaseMap
from tests.coatwave.recipes import KNOWN, PAINT, small_recipe

HERTZ = np.array([1.1, 2.3, 4.7, 9.1])


def true_phase(thickness, effusivity=600):
    """The closed form for one layer on steel."""
    echo = (
        (effusivity - 13000)
        / (effusivity + 13000)
        * np.exp(-2 * (1 + 1j) * np.sqrt(np.pi * HERTZ / 1.2e-7)[:, None, None] * thickness)
    )
    return np.angle((1 + echo) / (1 - (effusivity - 5.5) / (effusivity + 5.5) * echo))


def noisy_run(phase, noise_deg, common_deg=0.02, seed=0):
    rng = np.random.default_rng(seed)
    noise, common = np.radians(noise_deg), np.radians(common_deg)
    rows = []
    for frequency, clean in zip(HERTZ, phase, strict=True):
        wave = np.exp(1j * (clean + common * rng.standard_normal()))
        wave += noise * (rng.standard_normal(wave.shape) + 1j * rng.standard_normal(wave.shape))
        measured = PhaseMap(abs(wave), np.angle(wave), noise / abs(wave), common)
        rows.append(Measured(frequency, measured, np.zeros(wave.shape)))
    return to_dataset(Run(rows))


EVEN = np.full((48, 64), 60e-6)
WEDGE = np.broadcast_to(np.linspace(40e-6, 90e-6, 64), (48, 64))


def test_the_complex_signal_is_averaged_not_the_angles():
    amplitude, phase, std = pool(np.ones(3), np.radians([179, -179, np.nan]), np.full(3, 0.1))
    assert abs(phase) == pytest.approx(np.pi)
    assert (amplitude, std) == pytest.approx((math.cos(math.radians(1)), 0.1 / 2**0.5), rel=1e-3)


def test_bins_at_the_edge_are_smaller():
    ones = np.ones((3, 5))
    std = bin_waves(ones, 0 * ones, ones, 2)[2]
    assert std == pytest.approx(1 / np.sqrt([[4, 4, 2], [2, 2, 1]]))


@pytest.mark.parametrize(
    ("truth", "noise"), [(EVEN, 0.3), (EVEN, 20.0), (WEDGE, 0.3), (WEDGE, 1.5)]
)
def test_a_regions_interval_holds_its_mean_thickness(truth, noise):
    recipe = small_recipe(stack=KNOWN)
    scores = []
    for seed in range(20):
        run = coatwave.analyse(recipe, noisy_run(true_phase(truth), noise, seed=seed))
        (reading,) = coatwave.readings(run)
        if not reading.flags:
            scores.append((reading.thickness - truth.mean()) / reading.scatter)
    assert len(scores) >= 20
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_averaging_does_not_shrink_what_all_pixels_share():
    recipe = small_recipe()
    run = coatwave.analyse(recipe, noisy_run(true_phase(EVEN), 0.01, common_deg=0.5))
    assert coatwave.readings(run)[0].std == pytest.approx(np.median(run.thickness_std), rel=0.02)


def test_binning_by_four_quarters_the_uncertainty():
    run = noisy_run(true_phase(EVEN), 1.0, common_deg=0.0)
    fine, coarse = (
        coatwave.analyse(small_recipe(more=f"[fit]\nbinning = {size}"), run) for size in (1, 4)
    )
    assert coarse.thickness.shape == (1, 48, 64)
    scatter = [(x.thickness_std**2 - x.thickness_systematic_std**2) ** 0.5 for x in (fine, coarse)]
    assert scatter[0].median() / scatter[1].median() == pytest.approx(4, rel=0.03)
    assert fine.thickness.std() / coarse.thickness.std() == pytest.approx(4, rel=0.15)


REGIONS = """
[[region]]
name = "thin"
rectangle = [0, 0, 16, 48]
[[region]]
name = "middle"
circle = [32, 24, 10]
[[region]]
name = "thick"
polygon = [[50, 0], [63, 0], [63, 47], [50, 47]]
[[tolerance]]
min = "50 um"
max = "70 um"
[[tolerance]]
region = "thick"
min = "80 um"
"""


def test_each_region_is_judged_by_its_own_tolerance():
    run = coatwave.analyse(small_recipe(more=REGIONS), noisy_run(true_phase(WEDGE), 0.3))
    found = {reading.region: reading for reading in coatwave.readings(run)}
    assert {name: r.verdict for name, r in found.items()} == {
        "thin": "fail",
        "middle": "pass",
        "thick": "pass",
    }
    assert found["thin"].thickness == pytest.approx(WEDGE[:, :16].mean(), rel=0.005)
    assert run.verdict == "fail"


def test_a_region_outside_the_image_is_named():
    recipe = small_recipe(more='[[region]]\nname = "far"\nrectangle = [60, 0, 10, 10]')
    with pytest.raises(ValueError, match=r"'far'.*64 × 48"):
        coatwave.analyse(recipe, noisy_run(true_phase(EVEN), 0.3))


@pytest.mark.parametrize(
    ("thickness", "sound", "flags", "verdict"),
    [
        (60, 1.0, 0, "pass"),
        (68.5, 1.0, 0, "undecided"),
        (71.5, 1.0, 0, "undecided"),
        (72.5, 1.0, 0, "fail"),
        (47.5, 1.0, 0, "fail"),
        (60, 0.7, 0, "undecided"),
        (60, 1.0, Flag.POOR_FIT, "undecided"),
        (math.nan, 1.0, 0, "undecided"),
    ],
)
def test_a_verdict_needs_two_standard_deviations_of_room(thickness, sound, flags, verdict):
    assert Reading("a", "b", thickness, 1.0, 0.0, Flag(flags), sound, 50, 70).verdict == verdict


@pytest.mark.parametrize("noise", [0.1, 1.0, 5.0])
def test_the_right_model_is_not_called_wrong(noise):
    for seed in range(3):
        run = coatwave.analyse(small_recipe(), noisy_run(true_phase(WEDGE), noise, seed=seed))
        assert not (run["flags"].values & Flag.MODEL_MISMATCH).any()


def test_a_frequency_can_be_left_out():
    phase = true_phase(EVEN)
    phase[3] += 0.2
    run = noisy_run(phase, 0.3)
    assert coatwave.readings(coatwave.analyse(small_recipe(), run))[0].flags
    mended = coatwave.analyse(small_recipe(more='[fit]\nexclude = ["9.1 Hz"]'), run)
    assert coatwave.readings(mended)[0].thickness == pytest.approx(60e-6, rel=0.005)
    assert mended.sizes["frequency"] == 4
    with pytest.raises(ValueError, match="8 Hz is not among"):
        coatwave.analyse(small_recipe(more='[fit]\nexclude = ["8 Hz"]'), run)


def test_the_beams_centre_is_found_despite_bad_pixels():
    y, x = np.indices((60, 80))
    spot = 50 * np.exp(-((x - 31.3) ** 2 + (y - 40.6) ** 2) / 300)
    spot += np.random.default_rng(0).normal(0, 0.5, spot.shape)
    spot[5, 5], spot[40, 30] = 900, np.nan
    assert find_centre(spot) == pytest.approx((31.3, 40.6), abs=0.05)
    with pytest.raises(ValueError, match="no beam spot"):
        find_centre(1.0 + x)


def test_a_rehearsed_calibration_is_refused_for_real_data():
    recipe = coatwave.load_recipe(Path(__file__).parents[2] / "data/calibrated-recipe-v1.toml")
    table = recipe.tables.calibration.model_copy(update={"simulated": True})
    recipe = replace(recipe, tables=recipe.tables.model_copy(update={"calibration": table}))
    with pytest.raises(ValueError, match="calibrated in a dry run"):
        coatwave.analyse(recipe, noisy_run(true_phase(EVEN), 0.3))


@pytest.mark.parametrize(("row", "noise"), [(2, 0.5), (2, 2.0), (3, 0.5), (3, 2.0)])
def test_flags_that_take_one_end_of_a_wedge_widen_the_regions_uncertainty(row, noise):
    run = noisy_run(true_phase(WEDGE), noise).isel(frequency=[row])
    (reading,) = coatwave.readings(coatwave.analyse(small_recipe(), run))
    assert 0.5 < reading.sound < 1
    assert abs(reading.thickness - WEDGE.mean()) < 3 * reading.std


LIMITS = '[[tolerance]]\nmin = "55 um"\nmax = "65 um"'


def test_a_half_bare_part_does_not_pass_on_its_bright_half():
    phase, noise = true_phase(EVEN), np.full(EVEN.shape, 0.3)
    phase[:, :, :24], noise[:, :24] = 0.0, 15.0  # shiny steel gives a fiftieth of the signal
    run = coatwave.analyse(small_recipe(more=LIMITS), noisy_run(phase, noise))
    assert coatwave.readings(run)[0].sound < 0.65
    assert run.verdict == "fail"


@pytest.mark.parametrize("other", [0.0, 6e-6])
def test_flagged_pixels_count_in_a_regions_uncertainty(other):
    truth = EVEN.copy()
    truth[:8] = other
    run = coatwave.analyse(small_recipe(more=LIMITS), noisy_run(true_phase(truth), 0.3))
    (reading,) = coatwave.readings(run)
    assert abs(reading.thickness - truth.mean()) < 2 * reading.std
    assert run.verdict == "fail"


def test_a_guessed_substrate_under_a_beam_is_in_the_uncertainty(tmp_path):
    truth = 'part = "even"\ntruth = {"substrate.diffusivity" = "13 mm^2/s"}'
    recipe = small_recipe(stack=f'beam_radius = "1 mm"\n{PAINT}', dry_run=truth)
    run = coatwave.dry_run(recipe, tmp_path / "run.nc")
    (reading,) = coatwave.readings(run)
    assert not reading.flags
    assert abs(reading.thickness - 60e-6) < 2 * reading.systematic_std < 6e-6
    assert "substrate's diffusivity" in run.guess


def test_a_result_without_a_spare_frequency_says_so():
    run = noisy_run(true_phase(EVEN), 0.3)
    for rows, said in (([2], True), ([2, 3], False)):
        notes = remarks(from_dataset(coatwave.analyse(small_recipe(), run.isel(frequency=rows))))
        assert any("No frequency is left over" in note for note in notes) == said

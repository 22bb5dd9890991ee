import numpy as np
import pytest

from processing.patch import against_patch
from processing.pooling import wrap
from processing.reference import PhaseMap, against_reference, mean_of
from tests.processing.test_noise import area, reading, rms

SHAPE, SIGMA = (96, 120), 0.01
Y, X = np.indices(SHAPE)
RADIUS = np.hypot(Y - 50, X - 55)
PATTERN = np.random.default_rng(1).normal(size=SHAPE)
RIGS = {  # the rig's phase, and the share of the reference's noise that may be left
    "flat": (np.full(SHAPE, 3.14), 0.3),
    "read out row by row": (0.08 * Y + 0.05 * (X % 4) + 2e-6 * RADIUS**2, 0.35),
    "a beam": (0.6 * np.exp(-((RADIUS / 12) ** 2)), 0.6),
    "an edge of the light": (0.2 * (X + 2 * Y > 150), 0.55),
    "a faint blotch": (0.7 * SIGMA * (RADIUS < 20), 0.35),
    "single slow pixels": (0.1 * (PATTERN > 2.6), 0.6),
    "pixels that differ a little": (SIGMA * PATTERN, 0.8),
    "pixels that differ much": (10 * SIGMA * PATTERN, 1.02),
}


def corrected(rig, random):
    """A part of phase 0 without noise, against a noisy reference."""
    ones = np.ones(SHAPE)
    noisy = wrap(rig + random.normal(0, SIGMA, SHAPE))
    part = PhaseMap(ones, wrap(rig), 0 * ones)
    return against_reference(part, PhaseMap(ones, noisy, SIGMA * ones), np.zeros(1))


@pytest.mark.parametrize("name", RIGS)
def test_a_reference_loses_its_noise_and_keeps_what_differs(name):
    rig, left = RIGS[name]
    result = corrected(rig, np.random.default_rng(0))
    assert rms(result.phase) < left * SIGMA
    assert 0.85 < rms(result.noise) / rms(result.phase) < 1.3
    assert np.abs(result.phase).max() < 5 * SIGMA


@pytest.mark.parametrize("side", [3, 16, 60])
def test_smoothing_makes_no_regions_mean_look_better_than_it_is(side):
    random, region = np.random.default_rng(0), area(slice(7, 7 + side), slice(9, 9 + side), SHAPE)
    errors, stated = np.transpose([reading(corrected(0.0 * X, random), region) for _ in range(30)])
    assert 0.9 < stated.mean() / rms(errors) < 3


def test_pixels_without_light_or_phase_stay_as_they_are():
    phase, noise = SIGMA * PATTERN, np.full(SHAPE, SIGMA)
    phase[3, 4], noise[3, 4], phase[50:, 60:], noise[50:, 60:] = np.nan, np.nan, 2.0, 1.0
    smoothed = PhaseMap(np.ones(SHAPE), phase, noise).smoothed
    assert np.argwhere(np.isnan(smoothed.phase)).tolist() == [[3, 4]]
    assert (smoothed.phase[50:, 60:] == 2).all()
    assert smoothed.noise[50:, 60:] == pytest.approx(1)
    assert rms(smoothed.phase[10:50]) < 0.3 * SIGMA


def test_what_is_shared_goes_through_repeats_reference_and_patch():
    ones = np.ones((4, 9))
    wave = PhaseMap(ones, 0 * ones, 0.01 * ones, 0.002, 0.006, 0.004)
    mean = mean_of([wave] * 4)
    assert (mean.common_std, mean.row_std, mean.column_std) == pytest.approx((1e-3, 3e-3, 2e-3))
    result = against_reference(wave, mean, np.zeros(1))
    assert (result.row_std**2, result.column_std**2) == pytest.approx((45e-6, 20e-6))
    one_row = against_patch(wave, area(0, slice(None), (4, 9)), 1.0).wave
    assert one_row.common_std**2 == pytest.approx(0.002**2 + 0.006**2 + (0.01**2 - 0.006**2) / 9)

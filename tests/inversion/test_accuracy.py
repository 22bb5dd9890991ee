"""Errors, uncertainties and flags on phases with known truth."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from inversion import Calibrated, Flag, invert, response_and_slope
from inversion.model import with_scaled_properties
from tests.inversion.cases import (
    CAR,
    ELECTRODE,
    FREQUENCIES,
    HOUSING,
    NOISE,
    PAINT,
    THREE,
    TWO,
    anywhere,
    coverage,
    measured,
    near_nominal,
    stack_of,
)

pytestmark = pytest.mark.usefixtures("engine")

WIDE = stack_of((5, 0.12, 600, (0, 500)), on=13000)
TWO_WIDE = stack_of((2, 0.11, 500, (1, 300)), (250, 0.3, 1250, (1, 300)), on=13000)
UNEVEN = np.array([[0.02], [0.03], [0.05], [0.07], [0.1], [0.15], [0.2], [0.3]])


@pytest.mark.parametrize(
    ("stack", "spread", "degrees"),
    [
        (PAINT, anywhere, 0.001),
        (PAINT, anywhere, 0.1),
        (PAINT, anywhere, 1),
        (WIDE, anywhere, 0.1),
        (ELECTRODE, anywhere, 0.1),
        (HOUSING, anywhere, 0.1),
        (TWO, near_nominal, 0.1),
        (TWO, near_nominal, UNEVEN),
        (TWO, anywhere, 0.01),
        (TWO_WIDE, anywhere, 0.001),
        (THREE, near_nominal, 0.1),
        (THREE, anywhere, 0.01),
        (CAR, near_nominal, 0.001),
    ],
)
def test_error_meets_the_cramer_rao_bound_with_an_honest_std(stack, spread, degrees, engine):
    truth, noise = spread(stack, engine.pixels(4000)), np.radians(degrees)
    fit = invert(stack, FREQUENCIES, measured(stack, truth, noise), noise)
    slope = response_and_slope(stack, FREQUENCIES, truth)[1] / noise
    bound = np.einsum("pii->ip", np.linalg.inv(np.einsum("ifp,jfp->pij", slope, slope))) ** 0.5
    sound = fit.flags == 0
    assert sound.mean() >= 0.97
    for found, true, std, least in zip(fit.thickness, truth, fit.thickness_std, bound, strict=True):
        assert np.sqrt(np.mean(((found - true) / least)[sound] ** 2)) < 1.1 + 2 * engine.slack
        assert abs(coverage(found, true, std) - 0.95) < 0.02 + engine.slack
    assert abs(coverage(fit.total, truth.sum(0), fit.total_std) - 0.95) < 0.02 + engine.slack


@pytest.mark.parametrize("seed", range(45))
def test_random_stacks_fit_at_least_as_well_as_their_truth(seed, engine):
    rng = np.random.default_rng(seed)
    coats = np.exp(rng.uniform(np.log([10, 0.1, 300]), np.log([100, 2, 5000]), (1 + seed % 3, 3)))
    substrate = rng.choice([5.5, 480, 13000])
    stack = stack_of(*[(L, a, e, (L / 5, L * 4)) for L, a, e in coats], on=substrate)
    truth = anywhere(stack, engine.pixels(300))
    phase = measured(stack, truth)
    at_truth = (((phase - measured(stack, truth, 0)) / NOISE) ** 2).sum(0)
    fit = invert(stack, FREQUENCIES, phase, NOISE)
    missed = fit.chi_square > at_truth + 2
    assert missed.mean() < 0.01
    assert fit.flags[missed].all()


@pytest.mark.parametrize("spread", [near_nominal, anywhere])
def test_the_total_of_a_car_finish_is_sound_though_its_layers_are_not(spread, engine):
    truth = spread(CAR, engine.pixels(4000))
    fit = invert(CAR, FREQUENCIES, measured(CAR, truth), NOISE)
    wrong = (abs(fit.thickness - truth) > 5 * fit.thickness_std).any(0)
    assert np.mean(fit.flags != 0) > 0.9
    assert np.mean(wrong & (fit.flags == 0)) < 0.001
    sound = fit.total_flags == 0
    assert sound.mean() > 0.95
    covered = coverage(fit.total[sound], truth.sum(0)[sound], fit.total_std[sound])
    assert 0.93 - engine.slack < covered < 0.985
    assert np.median(fit.total_std / fit.total) < 0.05


@pytest.mark.parametrize("stack", [PAINT, WIDE, HOUSING, CAR])
def test_random_phases_are_always_flagged(stack, engine):
    phase = np.random.default_rng(0).uniform(-np.pi, np.pi, (8, engine.pixels(3000)))
    for noise in (NOISE, 20 * NOISE):
        fit = invert(stack, FREQUENCIES, phase, noise)
        assert (fit.flags & fit.total_flags & Flag.POOR_FIT).all()
        assert np.isfinite(fit.thickness).all()


def test_a_bare_spot():
    phase = measured(PAINT, np.zeros((1, 500)))
    assert (invert(PAINT, FREQUENCIES, phase, NOISE).flags != 0).all()
    fit = invert(stack_of((60, 0.12, 600, (0, 200)), on=13000), FREQUENCIES, phase, NOISE)
    assert np.mean(fit.flags == 0) > 0.97
    assert 0 <= fit.thickness.min() < fit.thickness.max() < 0.02e-6


@pytest.mark.parametrize("beam_radius", [None, 0.05])
def test_a_noisy_bare_spot_does_not_pass_for_a_thick_coat(beam_radius):
    hertz, noise = [2.3, 4.7, 9.1], np.radians(2.0)
    phase = np.random.default_rng(0).normal(0, noise, (3, 5000))
    fit = invert(replace(PAINT, beam_radius=beam_radius), hertz, phase, noise)
    assert np.median(fit.thickness) > 150e-6
    assert np.mean((fit.flags == 0) | (fit.total_flags == 0)) < 0.002


def test_beyond_the_bounds():
    fit = invert(PAINT, FREQUENCIES, measured(PAINT, [[9e-6, 205e-6]]), NOISE)
    assert_allclose(fit.thickness, [[10e-6, 200e-6]], rtol=1e-6)
    assert (fit.flags & fit.total_flags & Flag.AT_BOUND).all()
    assert_array_equal(fit.total, fit.thickness[0])


def test_a_lower_layer_beyond_its_bounds_takes_the_total_with_it():
    fit = invert(TWO, FREQUENCIES, measured(TWO, [40e-6, 110e-6], 0), NOISE)
    assert fit.flags & fit.total_flags & Flag.AT_BOUND


def test_one_frequency_is_ambiguous_only_where_two_thicknesses_share_a_phase():
    stack = stack_of((60, 0.12, 600, (2, 300)), on=13000)
    truth = np.array([[20e-6, 120e-6, 280e-6]])  # at 1 Hz the phase peaks near 45 µm
    phase = measured(stack, truth, 0, [1.0])
    assert_array_equal(invert(stack, [1.0], phase, NOISE).flags, [Flag.AMBIGUOUS] * 2 + [0])
    thick = stack_of((100, 0.12, 600, (70, 300)), on=13000)
    assert_allclose(invert(thick, [1.0], phase[:, 1:], NOISE).thickness, truth[:, 1:], rtol=1e-4)


def test_a_coat_too_thick_for_the_wave_is_flagged():
    stack = stack_of((60, 0.12, 600, (10, 5000)), on=13000)
    phase = measured(stack, np.linspace(1500e-6, 4900e-6, 1000)[None])
    assert invert(stack, FREQUENCIES, phase, NOISE).flags.all()


@pytest.mark.parametrize("degrees", [5, 15, 40])
def test_heavy_noise_gives_a_flag_or_an_honest_uncertainty(degrees):
    truth, noise = anywhere(PAINT, 4000), np.radians(degrees)
    fit = invert(PAINT, FREQUENCIES, measured(PAINT, truth, noise), noise)
    assert np.mean((fit.flags == 0) & (abs(fit.thickness - truth) > 4 * fit.thickness_std)) < 0.002
    assert coverage(fit.thickness, truth, fit.thickness_std) > 0.93


def test_fewer_frequencies_than_layers_resolve_nothing():
    fit = invert(TWO, [5.0], measured(TWO, anywhere(TWO, 200), 0, [5.0]), NOISE / 100)
    assert (fit.flags & Flag.NOT_RESOLVED).all()


def _with_calibration(stack):
    names = [
        f"{layer.name}.{key}" for layer in stack.layers for key in ("diffusivity", "effusivity")
    ]
    names += ["beam_radius"] * (stack.beam_radius is not None)
    covariance = 0.01**2 * (0.5 * np.eye(len(names)) + 0.5)
    known = Calibrated(
        tuple(names), tuple(map(tuple, covariance)), ((30e-6, 65e-6),) * len(stack.fitted)
    )
    return replace(stack, calibrated=known), names, covariance


@pytest.mark.parametrize("plain", [PAINT, TWO, replace(PAINT, beam_radius=1e-3)])
def test_calibration_error_is_covered_and_is_no_poor_fit(plain):
    stack, names, covariance = _with_calibration(plain)
    truth, noise = near_nominal(plain, 600), np.radians(0.001)
    draws = np.random.default_rng(3).multivariate_normal(np.zeros(len(names)), covariance, 600)
    real = [with_scaled_properties(plain, dict(zip(names, draw, strict=True))) for draw in draws]
    phase = np.array([measured(*pair, 0) for pair in zip(real, truth.T, strict=True)]).T
    phase += np.random.default_rng(4).normal(0, noise, phase.shape)
    fit = invert(stack, FREQUENCIES, phase, noise)
    assert np.mean(fit.flags == 0) > 0.97
    assert 0.92 < coverage(fit.thickness, truth, fit.thickness_std) < 0.98
    assert 0.92 < coverage(fit.total, truth.sum(0), fit.total_systematic_std) < 0.98
    assert np.mean(invert(plain, FREQUENCIES, phase, noise).flags & Flag.POOR_FIT > 0) > 0.75
    delayed = phase - np.radians(1) * FREQUENCIES[:, None] / 64
    assert (invert(stack, FREQUENCIES, delayed, noise).flags & Flag.POOR_FIT).all()


def test_two_percent_in_diffusivity_is_one_in_thickness():
    known = Calibrated(("coat1.diffusivity",), ((0.02**2,),), ((40e-6, 80e-6),))
    truth = np.array([[30e-6, 60e-6, 100e-6]])
    phase = measured(PAINT, truth, 0)
    fit = invert(replace(PAINT, calibrated=known), FREQUENCIES, phase, NOISE)
    noise = invert(PAINT, FREQUENCIES, phase, NOISE).thickness_std
    assert_allclose(fit.thickness_systematic_std, 0.01 * truth, rtol=0.01)
    assert_allclose(fit.thickness_std, np.hypot(noise, 0.01 * truth), rtol=0.01)
    assert_array_equal(fit.extrapolated, [True, False, True])
    assert not fit.flags.any()

"""The fit's tables and its float32 arithmetic against the model, with and without effects."""

from dataclasses import replace

import numpy as np
import pytest

from inversion import Calibrated, Flag, invert, response_and_slope
from inversion.kernel import tiles
from inversion.properties import with_properties
from inversion.terms import EFFECTS
from tests.inversion.cases import (
    CAR,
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

FREQUENCIES = np.geomspace(0.01, 1e4, 13)
HELD_ON_TOP = stack_of(
    (40, 0.11, 520, None), (30, 1, 2000, (5, 90)), (20, 0.16, 700, None), on=13000
)


@pytest.mark.parametrize(
    "stack",
    [
        stack_of((1, 0.12, 600, (0.05, 5)), on=36000),
        stack_of((20, 112, 36000, (2, 100)), on=5.5),
        stack_of((5000, 14, 13000, (500, 30000)), on=5.5),
        HELD_ON_TOP,
        with_properties(HELD_ON_TOP, {"coat1.penetration_depth": 1e-8}),
        with_properties(HELD_ON_TOP, {"coat1.penetration_depth": 30e-6}),
        with_properties(HELD_ON_TOP, {"coat1.penetration_depth": 100e-6}),
        with_properties(HELD_ON_TOP, {"beam_radius": 1e-4}),
        with_properties(HELD_ON_TOP, {"beam_radius": 0.1}),
    ],
)
@pytest.mark.usefixtures("engine")
def test_rounding_is_below_the_least_noise(stack):
    truth = anywhere(stack, 100)
    fit = invert(stack, FREQUENCIES, measured(stack, truth, 0, FREQUENCIES), np.radians(0.001))
    assert not fit.flags.any()
    assert fit.chi_square.max() < 0.3
    assert (abs(fit.thickness - truth) < 0.2 * fit.thickness_std).all()


HERTZ = np.array([0.5, 1.1, 2.3, 4.7, 9.1, 37])
USUAL = {name: term.usual for name, term in EFFECTS.items()} | {"substrate.thickness": 1e-3}
LARGE = USUAL | {"clear_depth": 0, "infrared_depth": 30e-6, "reflection": 0.3}
KINK = {"clear_depth": 40e-6}
CLEAR_TOP = LARGE | {"coat1.penetration_depth": 0.05}
BEAM = {"beam_radius": 2e-3}


def misfit_in_degrees(stack, truth, distance=0.0):
    """The largest between computed phases and the model's own at the thickness found."""
    phase = measured(stack, truth, 0, HERTZ, distance)
    fit = invert(stack, HERTZ, phase, np.radians(0.01), distance=distance)
    assert not (fit.flags & Flag.POOR_FIT).any()
    return np.degrees(abs(measured(stack, fit.thickness, 0, HERTZ, distance) - phase)).max()


@pytest.mark.parametrize("name", EFFECTS)
def test_every_effect_of_the_table_is_held(name):
    stack = with_properties(PAINT, {name: 2 * EFFECTS[name].usual})
    truth = np.linspace(11e-6, 199e-6, 50)[None]
    assert abs(measured(stack, truth, 0, HERTZ) - measured(PAINT, truth, 0, HERTZ)).max() > NOISE
    assert misfit_in_degrees(stack, truth) < 0.001


@pytest.mark.parametrize("plain", [PAINT, TWO], ids=["one", "two"])
@pytest.mark.parametrize(
    "terms",
    [USUAL, LARGE, KINK, CLEAR_TOP, LARGE | BEAM],
    ids=["usual", "large", "kink", "clear", "beam"],
)
def test_effects_together_are_held_within_three_thousandths_of_a_degree(plain, terms, engine):
    truth = anywhere(plain, engine.pixels(200))
    distance = np.linspace(0, 2e-3, truth.shape[1])
    assert misfit_in_degrees(with_properties(plain, terms), truth, distance) < 0.003


@pytest.mark.parametrize("plain", [THREE, CAR], ids=["three", "four"])
@pytest.mark.parametrize("terms", [USUAL, CLEAR_TOP, BEAM], ids=["usual", "clear", "beam"])
def test_a_coarse_tables_error_counts_as_noise(plain, terms):
    stack, truth = with_properties(plain, terms), near_nominal(plain, 60)
    fit = invert(stack, HERTZ, measured(stack, truth, 0, HERTZ), np.radians(1e-4))
    assert not (fit.flags & Flag.POOR_FIT).any()
    assert coverage(fit.total, truth.sum(0), fit.total_std) > 0.95
    assert np.median(fit.total_std / fit.total) < 0.01


@pytest.mark.parametrize("plain", [PAINT, TWO], ids=["one", "two"])
def test_both_sides_of_a_kink_are_searched(plain, engine):
    stack, noise = with_properties(plain, KINK), np.radians(0.02)
    truth = near_nominal(plain, engine.pixels(2000))
    truth[0] = np.linspace(37e-6, 43e-6, truth.shape[1])
    phase = measured(stack, truth, noise, HERTZ)
    at_truth = (((phase - measured(stack, truth, 0, HERTZ)) / noise) ** 2).sum(0)
    fit = invert(stack, HERTZ, phase, noise)
    assert np.mean(fit.chi_square > at_truth + 2) < 0.01
    wrong = (abs(fit.thickness - truth) > 5 * fit.thickness_std).any(0)
    assert np.mean(wrong & (fit.flags == 0)) < 0.002


@pytest.mark.usefixtures("engine")
def test_a_bare_spot_is_seen_through_the_references_turn_but_without_the_coats_effects():
    turn = {"reference_infrared_depth": 30e-6}
    stack = with_properties(PAINT, turn | {"contact_resistance": 2e-5})
    hertz, noise = [2.3, 4.7, 9.1], np.radians(2.0)
    phase = measured(with_properties(PAINT, turn), np.zeros((1, 2000)), noise, hertz)
    fit = invert(stack, hertz, phase, noise)
    assert np.median(fit.thickness) > 150e-6
    assert np.mean(fit.flags == 0) < 0.003


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize("plain", [PAINT, THREE], ids=["one", "three"])
@pytest.mark.parametrize("depth", [0, 30e-6])
def test_a_calibrated_effect_gives_the_systematic_part(plain, depth):
    stack, truth = with_properties(plain, {"infrared_depth": depth}), near_nominal(plain, 10)
    deeper = with_properties(stack, {"infrared_depth": depth + 0.02 * USUAL["infrared_depth"]})
    slopes = response_and_slope(stack, HERTZ, truth)[1].T
    turn = (measured(deeper, truth, 0, HERTZ) - measured(stack, truth, 0, HERTZ)).T
    shift = (np.linalg.pinv(slopes) @ turn[..., None]).sum((1, 2))
    known = Calibrated(("infrared_depth",), ((0.02**2,),), [x.bounds for x in stack.fitted])
    fit = invert(
        replace(stack, calibrated=known), HERTZ, measured(stack, truth, 0, HERTZ), NOISE / 5
    )
    assert fit.total_systematic_std == pytest.approx(abs(shift), rel=0.1, abs=2e-9)


@pytest.mark.parametrize("plain", [PAINT, TWO], ids=["one", "two"])
def test_kernel_and_twin_agree_pixel_by_pixel(plain, monkeypatch):
    stack = with_properties(plain, {"infrared_depth": 8e-6, "substrate.thickness": 1e-3})
    phase = measured(stack, near_nominal(stack, 300), NOISE, HERTZ)
    kernel = invert(stack, HERTZ, phase, NOISE)
    monkeypatch.setattr(tiles, "compiled_kernel", lambda: None)
    twin = invert(stack, HERTZ, phase, NOISE)
    assert (abs(kernel.thickness - twin.thickness) < 0.2 * twin.thickness_std).all()
    assert kernel.thickness_std == pytest.approx(twin.thickness_std, rel=0.2)
    assert kernel.chi_square == pytest.approx(twin.chi_square, abs=0.3)
    assert np.mean(kernel.flags == twin.flags) > 0.99

"""Terms estimated from one group's phases, in worlds that the bench draws."""

import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.calibrated_parts import FREQUENCIES, PAINT, STEEL, random_truth
from inversion.model import response_at
from inversion.posterior import Groups, estimate
from inversion.properties import with_properties

NOISE = math.radians(0.03)


def read(truth, thickness, seed=0, stack=PAINT):
    """The relative error, NaN if it is flagged, and the stated 1σ; of the first thickness."""
    thickness = np.atleast_1d(thickness)
    phase = np.angle(response_at(truth, FREQUENCIES, thickness[None])).T
    phase += np.random.default_rng(seed).normal(0, NOISE, len(FREQUENCIES))
    tried = np.geomspace(10e-6, 200e-6, 100)
    misses = np.angle(response_at(PAINT, FREQUENCIES, tried[None])) - phase[..., None]
    start = tried[np.square(misses).sum(axis=1).argmin(axis=1)]
    own, common = np.full(phase.shape, NOISE / 10), np.full(len(FREQUENCIES), NOISE)
    groups = Groups(FREQUENCIES, phase, own, common, start[:, None], 0 * start)
    found = estimate(stack, groups)
    error = math.nan if found.mismatch else found.thickness[0, 0] / thickness[0] - 1
    return error, math.hypot(*(share[0, -1] for share in found.budget.values()))


@pytest.mark.parametrize(("thickness", "usual_std"), [(30e-6, 0.1), (130e-6, 0.02)])
def test_thin_and_thick_coats_get_an_answer_that_is_covered(thickness, usual_std):
    error, std = np.transpose([read(random_truth(seed), thickness, seed) for seed in range(12)])
    assert (np.abs(error) < 3 * std).all()
    assert np.median(std) < usual_std


@pytest.mark.parametrize("effusivity", [600, 3000])
def test_another_kind_of_substrate_is_not_explained_by_effects(effusivity):
    error, _ = read(replace(PAINT, substrate=replace(STEEL, effusivity=effusivity)), 60e-6)
    assert math.isnan(error)


@pytest.mark.parametrize("steps", [[64e-6], [64e-6, 45e-6, 55e-6, 75e-6, 85e-6]])
def test_effects_neither_move_a_guessed_diffusivity_nor_make_it_surer(steps):
    guessed = replace(PAINT, uncertainties=(("coat.diffusivity", 0.35 * 1.2e-7),))
    truth = with_properties(PAINT, {"infrared_depth": 25e-6, "roughness": 11e-6})
    error, std = read(truth, steps, stack=guessed)
    assert error == pytest.approx(read(truth, steps)[0], abs=std / 4)
    assert std > 0.9 * 0.35 / 2  # thickness goes with the root of diffusivity

"""Terms estimated from one group's phases, in worlds that the bench draws."""

import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.calibrated_parts import FREQUENCIES, PAINT, STEEL, random_truth
from inversion.estimation import Groups, estimate, prior_of
from inversion.model import response_at

NOISE = math.radians(0.03)


def read(truth, thickness, seed=0):
    """The relative error, NaN if it is flagged, and the stated 1σ."""
    phase = np.angle(response_at(truth, FREQUENCIES, [thickness]))
    phase += np.random.default_rng(seed).normal(0, NOISE, len(phase))
    tried = np.geomspace(10e-6, 200e-6, 100)
    misses = np.angle(response_at(PAINT, FREQUENCIES, tried[None])) - phase[:, None]
    start = tried[np.square(misses).sum(axis=0).argmin()]
    noise = np.full(len(phase), NOISE)
    groups = Groups(
        FREQUENCIES, phase[None], noise[None] / 10, noise, np.array([[start]]), np.zeros(1)
    )
    found = estimate(PAINT, prior_of(PAINT, FREQUENCIES[0]), groups)
    error = math.nan if found.mismatch else found.thickness.item() / thickness - 1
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

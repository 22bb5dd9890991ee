"""A patch whose edge a lens has blurred, or that overshoots its material."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from processing.patch import against_patch
from processing.reference import PhaseMap

SHAPE, PART = (40, 48), np.radians(25)
MATERIAL = np.s_[10:26, 12:28]


def seen(seed, noise, *, blur=0.7, overshoot=0, part_amplitude=1.0, readout=0.0):
    """The result, where the part's true phase is `PART` and the patch's is 0."""
    field = np.full(SHAPE, part_amplitude * np.exp(1j * PART))
    field[MATERIAL] = 1
    field = gaussian_filter(field, blur) * np.exp(
        1j * (2.9 + readout * (np.arange(40)[:, None] - 17.5))
    )
    random = np.random.default_rng(seed)
    field += noise * (random.normal(size=SHAPE) + 1j * random.normal(size=SHAPE))
    patch = np.zeros(SHAPE, bool)
    patch[10 - overshoot : 26 + overshoot, 12 - overshoot : 28 + overshoot] = True
    return against_patch(PhaseMap(abs(field), np.angle(field), noise / abs(field)), patch, 1.0)


@pytest.mark.parametrize("overshoot", [-1, 0, 1, 2])
@pytest.mark.parametrize("part_amplitude", [0.3, 1.0, 2.0])
def test_the_mixed_pixels_on_both_sides_are_left_out(overshoot, part_amplitude):
    found = seen(0, 1e-3, overshoot=overshoot, part_amplitude=part_amplitude)
    assert found.is_mixed
    assert np.degrees(np.nanmean(found.wave.phase) - PART) == pytest.approx(0, abs=0.03)
    assert np.degrees(np.nanmax(abs(found.wave.phase - PART))) < 0.3 / part_amplitude + 0.1
    assert np.isfinite(found.wave.phase).mean() > 0.55


@pytest.mark.parametrize(("noise", "overshoot"), [(0.05, 0), (0.1, 0), (0.2, 0), (0.2, 2)])
def test_in_noise_that_hides_the_mix_in_every_single_pixel(noise, overshoot):
    """An edge pixel is 6° off, and has 3° to 11° of noise."""
    found = [seen(seed, noise, overshoot=overshoot) for seed in range(100)]
    errors = [(np.nanmean(one.wave.phase) - PART) / one.wave.common_std for one in found]
    assert abs(np.mean(errors)) < 0.7 and np.std(errors) < 1.3  # with the edge, 2 to 8 σ
    assert np.mean([one.is_mixed for one in found]) > 0.9 or (noise, overshoot) == (0.2, 0)


def test_a_patch_that_is_drawn_well_inside_its_material_draws_no_remark():
    found = seen(0, 1e-3, overshoot=-3)
    assert not found.is_mixed
    assert np.degrees(np.nanmean(found.wave.phase) - PART) == pytest.approx(0, abs=0.03)


def test_a_clean_patch_on_a_camera_that_reads_row_by_row_draws_no_remark():
    found = [seen(seed, 0.02, blur=0, readout=0.004) for seed in range(30)]
    assert not any(one.is_mixed for one in found)
    assert {one.covered for one in found} == {(12, 10, 16, 16)}
    assert np.median([one.wave.common_std for one in found]) == pytest.approx(0.02 / 16, rel=0.05)


def test_the_phase_holds_for_the_drawn_centre_whichever_rows_are_left_out():
    rows = 0.005 * (np.arange(40.0)[:, None] - 17.5) * np.ones(SHAPE)
    phase, patch = rows + PART, np.zeros(SHAPE, bool)
    patch[MATERIAL] = True
    phase[13:26, 12:28] -= PART  # the top three rows miss the material
    found = against_patch(PhaseMap(np.ones(SHAPE), phase, np.full(SHAPE, 1e-3)), patch, 1.0)
    assert np.nanmax(abs(found.wave.phase - rows - PART)) < 1e-4

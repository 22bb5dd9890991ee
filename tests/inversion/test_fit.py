"""The interface of `invert`: shapes, missing data and bad input."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from inversion import Calibrated, Flag, invert, response, response_and_slope, warm_up
from inversion.kernel.entry import fit_blocks
from tests.inversion.cases import (
    CAR,
    FREQUENCIES,
    NOISE,
    PAINT,
    TWO,
    measured,
    near_nominal,
    stack_of,
)

PHASE = np.angle(response(PAINT, FREQUENCIES))


@pytest.mark.parametrize("shape", [(), (1,), (0,), (8,), (3, 5), (2, 3, 4), (3, 2999)])
@pytest.mark.usefixtures("engine")
def test_any_trailing_shape(shape):
    truth = near_nominal(TWO, int(np.prod(shape))).reshape(2, *shape)
    fit = invert(TWO, FREQUENCIES, measured(TWO, truth, 0), NOISE)
    assert fit.thickness_std.shape == fit.thickness_systematic_std.shape == truth.shape
    assert fit.flags.shape == fit.total.shape == fit.extrapolated.shape == shape
    assert fit.flags.dtype == fit.total_flags.dtype == np.uint16
    assert_allclose(fit.thickness, truth, rtol=1e-4)
    assert_allclose(fit.total, truth.sum(0), rtol=1e-4)
    assert not (fit.flags.any() or fit.extrapolated.any() or fit.total_systematic_std.any())


@pytest.mark.usefixtures("engine")
def test_a_list_of_std_goes_along_the_frequencies_even_on_a_square():
    phase, std = measured(PAINT, near_nominal(PAINT, 8)), NOISE * np.arange(1, 9)
    listed = invert(PAINT, FREQUENCIES, phase, list(std))
    spelt_out = invert(PAINT, FREQUENCIES, phase, np.repeat(std[:, None], 8, axis=1))
    assert_array_equal(listed.thickness_std, spelt_out.thickness_std)


@pytest.mark.usefixtures("engine")
def test_whole_turns_do_not_count():
    turns = np.array([0, 1, -1, 2, 1000, -50, 0, 3])
    fit = invert(PAINT, FREQUENCIES, PHASE + 2 * np.pi * turns, np.radians(0.001))
    assert fit.flags == 0
    assert fit.thickness == pytest.approx([60e-6], rel=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.usefixtures("engine")
def test_missing_data_is_left_out_and_spoils_no_other_pixel():
    phase, std = np.repeat(PHASE[:, None], 6, axis=1), np.full((8, 6), NOISE)
    phase[:4, 1] = [np.nan, np.inf, 3, 3]
    std[:4, 1] = [0, NOISE, np.nan, np.inf]
    phase[:, 2], std[:, 3] = np.nan, np.inf
    phase = np.ma.masked_array(phase, np.broadcast_to(np.arange(6) == 4, phase.shape))
    fit = invert(PAINT, FREQUENCIES, phase, std)
    assert_array_equal(fit.flags, [0, 0, *[Flag.NO_SIGNAL] * 3, 0])
    assert_array_equal(fit.total_flags, fit.flags)
    assert_allclose(fit.total, [60e-6, 60e-6, np.nan, np.nan, np.nan, 60e-6], rtol=1e-5)
    fewer = invert(PAINT, FREQUENCIES[4:], PHASE[4:], NOISE)
    assert fit.total_std[1] == pytest.approx(fewer.total_std, rel=0.01)


def test_one_compilation_serves_all_input():
    warm_up()
    phase = measured(CAR, near_nominal(CAR, 10))
    invert(CAR, FREQUENCIES, np.asfortranarray(phase, np.float32), 1)
    invert(replace(TWO, beam_radius=1e-3), FREQUENCIES[::3], phase[::3, ::2], NOISE, distance=1e-3)
    invert(PAINT, 5, 0, 1)
    assert len(fit_blocks.signatures) == 1


def test_threads_do_not_disturb_each_other():
    jobs = [(stack, measured(stack, near_nominal(stack, 9000))) for stack in (PAINT, TWO)] * 3

    def thickness(job):
        return invert(job[0], FREQUENCIES, job[1], NOISE).thickness

    with ThreadPoolExecutor(4) as pool:
        for job, together in zip(jobs, list(pool.map(thickness, jobs)), strict=True):
            assert_array_equal(together, thickness(job))


FALLBACK = """
import sys, warnings
{breakage}
from inversion import invert
from tests.inversion.cases import FREQUENCIES, NOISE, PAINT, measured
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    fits = [invert(PAINT, FREQUENCIES, measured(PAINT, [x], 0), NOISE) for x in (3e-5, 8e-5)]
print(*(round(fit.total * 1e6) for fit in fits), len(caught), caught[0].message)
"""


@pytest.mark.parametrize(
    ("breakage", "environment", "reason"),
    [
        ("sys.modules['numba'] = None", {}, "ModuleNotFoundError"),
        ("", {"NUMBA_DISABLE_JIT": "1"}, "NUMBA_DISABLE_JIT"),
        ("from numba.core import cgutils; del cgutils.unpack_tuple", {}, "unpack_tuple"),
    ],
)
def test_the_twin_takes_over_with_one_warning(breakage, environment, reason, tmp_path):
    said = subprocess.check_output(
        [sys.executable, "-c", FALLBACK.format(breakage=breakage)],
        env=os.environ | environment | {"NUMBA_CACHE_DIR": str(tmp_path)},
        cwd=Path(__file__).parents[2],
        text=True,
    )
    assert said.startswith("30 80 1 the fast fit could not be compiled")
    assert reason in said


def test_import_is_light():
    check = "import sys, inversion; sys.exit('numba' in sys.modules or 'scipy' in sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)


def _calibrated(covariance=((1e-4,),), ranges=((1e-5, 1e-4),), name="coat1.diffusivity"):
    return replace(PAINT, calibrated=Calibrated((name,), covariance, ranges))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"stack": stack_of((60, 0.12, 600, None), on=13000)}, "no layers have bounds"),
        ({"stack": stack_of(*[(9, 0.1, 600, (5, 20))] * 7, on=13000)}, "from 1 to 6"),
        ({"stack": _calibrated(ranges=())}, "calibrate again"),
        ({"stack": _calibrated(covariance=((1, 0),))}, "calibrate again"),
        ({"stack": _calibrated(covariance=((-1,),))}, "negative variance"),
        ({"stack": _calibrated(name="primer.diffusivity")}, "no property"),
        ({"frequencies": -FREQUENCIES}, "positive"),
        ({"frequencies": np.arange(1, 2000)}, "more than"),
        ({"phase": np.zeros((5, 8))}, r"8 frequencies, not \(5, 8\)"),
        ({"phase": np.ones(8, complex)}, "numpy.angle"),
        ({"phase_std": 0}, "positive"),
        ({"phase_std": [NOISE] * 7 + [-1]}, "positive"),
        ({"phase_std": [NOISE] * 3}, "does not go with"),
        ({"distance": [0, 1]}, "does not go with"),
        ({"distance": np.nan}, "finite"),
    ],
)
def test_bad_input_is_named(changes, words):
    good = {"stack": PAINT, "frequencies": FREQUENCIES, "phase": PHASE, "phase_std": NOISE}
    with pytest.raises(ValueError, match=words):
        invert(**good | changes)


def test_a_table_too_large_is_refused():
    stack, hertz = stack_of(*[(9, 0.1, 600, (8, 10))] * 6, on=13000), np.geomspace(1, 50, 65)
    with pytest.raises(ValueError, match=r"effects or a beam \(64\)"):
        invert(replace(stack, beam_radius=1e-3), hertz, hertz * 0, NOISE)


@pytest.mark.parametrize("stack", [PAINT, TWO, CAR])
def test_a_prior_is_weighed_against_the_phases_in_each_pixel(engine, stack):
    """The expected values are those of linear Gaussian theory."""
    truth = np.array([layer.thickness for layer in stack.fitted])
    wave, slopes = response_and_slope(stack, FREQUENCIES)
    information = slopes @ slopes.T / NOISE**2
    width = np.outer(truth, [0.002, 0.01])
    mean = truth[:, None] + width * [1, -1]
    phase = np.tile(np.angle(wave)[:, None], 3)
    phase[:, 2] = np.nan
    prior = (np.c_[mean, truth], np.c_[width, truth])
    fit = invert(stack, FREQUENCIES, phase, NOISE, prior=prior)
    for pixel in range(2):
        covariance = np.linalg.inv(information + np.diag(width[:, pixel] ** -2))
        shift = covariance @ ((mean[:, pixel] - truth) / width[:, pixel] ** 2)
        std = np.sqrt(np.diag(covariance))
        assert_allclose(fit.thickness_std[:, pixel], std, rtol=0.03)
        assert (abs(fit.thickness[:, pixel] - truth - shift) < 0.1 * std).all()
    assert fit.flags.tolist() == [0, 0, Flag.NO_SIGNAL]


def test_a_resolved_layer_does_not_get_the_flags_of_those_below(engine):
    fit = invert(CAR, FREQUENCIES, measured(CAR, near_nominal(CAR, 100), NOISE / 2), NOISE / 2)
    assert np.mean(fit.layer_flags[0] == 0) > 0.8
    assert np.mean(fit.layer_flags[1] == 0) < 0.3
    assert_array_equal(fit.flags, np.bitwise_or.reduce(fit.layer_flags))

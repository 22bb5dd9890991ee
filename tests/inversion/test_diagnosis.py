from dataclasses import replace

import numpy as np
import pytest

from inversion import Calibrated, Cause, diagnose, invert
from inversion.properties import with_properties
from tests.inversion.cases import FREQUENCIES, NOISE, PAINT, TWO, measured

STD = NOISE / 20


def diagnosis_of(stack, changes, added=0.0, distance=0.0):
    phase = measured(with_properties(stack, changes), None, STD, distance=distance) + added
    thickness = invert(stack, FREQUENCIES, phase, STD).thickness
    residual = phase - measured(stack, thickness, 0)
    return diagnose(stack, FREQUENCIES, residual, STD, thickness=thickness)


@pytest.mark.parametrize("stack", [PAINT, TWO])
@pytest.mark.parametrize(
    ("changes", "added", "cause", "advice"),
    [
        ({"beam_radius": 2e-3}, 0, Cause.SIDEWAYS_FLOW, "beam_radius"),
        ({"coat1.penetration_depth": 8e-6}, 0, Cause.TRANSLUCENCY, "penetration_depth"),
        ({}, -2 * np.pi * FREQUENCIES * 2e-4, Cause.DELAY, "reference"),
        ({}, -np.arctan(2 * np.pi * FREQUENCIES * 0.01), Cause.DELAY, "reference"),
        ({"substrate.effusivity": 7000}, 0, Cause.PROPERTIES, "calibrate"),
        ({}, np.radians([1, -1] * 4), Cause.UNKNOWN, "every layer"),
    ],
)
def test_the_cause_is_named(stack, changes, added, cause, advice):
    found = diagnosis_of(stack, changes, added)
    assert (found.systematic, found.cause) == (True, cause)
    assert advice in found.message


def test_sideways_flow_is_named_off_the_axis_too():
    assert diagnosis_of(PAINT, {"beam_radius": 2e-3}, distance=2.5e-3).cause == Cause.SIDEWAYS_FLOW


def test_noise_and_trifles_are_not_systematic():
    assert not diagnosis_of(TWO, {}, np.radians([0.03, -0.03] * 4)).systematic
    assert not diagnose(PAINT, FREQUENCIES, np.radians([1, -1] * 4), np.radians(1)).systematic
    assert not diagnose(PAINT, FREQUENCIES, [np.nan] * 8, STD).systematic


def test_what_the_calibration_allows_is_not_systematic():
    known = Calibrated(("coat1.effusivity",), ((0.1**2,),), ((10e-6, 200e-6),))
    assert diagnosis_of(PAINT, {"coat1.effusivity": 680}).systematic
    assert not diagnosis_of(replace(PAINT, calibrated=known), {"coat1.effusivity": 680}).systematic


def test_two_frequencies_show_a_misfit_but_not_its_cause():
    assert diagnose(PAINT, [1, 10], np.radians([2, -1]), STD).cause == Cause.UNKNOWN


def test_a_wrong_shape_is_named():
    with pytest.raises(ValueError, match="each of 8 frequencies"):
        diagnose(PAINT, FREQUENCIES, np.zeros((8, 3)), STD)

"""The float32 kernel against the float64 model, which is written another way."""

import numpy as np
import pytest

from inversion import invert
from inversion.properties import with_properties
from tests.inversion.cases import anywhere, measured, stack_of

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
def test_rounding_is_below_the_least_noise(stack):
    truth = anywhere(stack, 100)
    fit = invert(stack, FREQUENCIES, measured(stack, truth, 0, FREQUENCIES), np.radians(0.001))
    assert not fit.flags.any()
    assert fit.chi_square.max() < 0.3
    assert (abs(fit.thickness - truth) < 0.2 * fit.thickness_std).all()

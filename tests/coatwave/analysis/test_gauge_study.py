import math

import numpy as np
import pytest

from coatwave.analysis.gauge_study import Repeats, check_standard
from coatwave.run import Reading
from inversion import Flag

# The part of value 6 in AIAG's linearity example.
VALUES = [5.8, 5.7, 5.9, 5.9, 6.0, 6.1, 6.0, 6.1, 6.4, 6.3, 6.0, 6.1]


def reading(micrometres, flags=0, sound=1.0):
    return Reading("all", "paint", micrometres * 1e-6, 0.5e-6, 0.4e-6, Flag(flags), sound)


def test_the_figures_of_a_worked_example():
    found = Repeats.of(VALUES, 6.0)
    assert (found.mean, found.std, found.bias) == pytest.approx((6.025, 0.195982, 0.025), abs=1e-6)
    assert (found.cg(10), found.cgk(10)) == pytest.approx((1.7008, 1.6583), abs=1e-4)
    assert (found.t, found.p) == pytest.approx((0.4419, 0.667), abs=2e-4)
    assert Repeats.of(VALUES, 6.05).cgk(10) == pytest.approx(1.6583, abs=1e-4)


@pytest.mark.parametrize("values", [[], [6.0], [6.1, 6.1]])
def test_too_few_or_equal_values_give_no_index(values):
    found = Repeats.of(values, 6.0)
    assert np.isnan([found.t, found.p, found.cg(10), found.cgk(10)]).all()


def test_the_scatter_is_tested_at_the_tabled_quantiles():
    found = Repeats.of(VALUES, 6.0)
    low, high = (found.std * math.sqrt(11 / chi2) for chi2 in (26.757, 2.603))  # 99.5 and 0.5 %
    stated = (0.99 * low, 1.01 * low, 0.99 * high, 1.01 * high, 0.0)
    assert [*map(found.scatter_against, stated)] == [
        "larger",
        "matches",
        "matches",
        "smaller",
        None,
    ]


@pytest.mark.parametrize(
    ("mean", "known_std", "drifted"),
    [(60.9, 0, False), (61.1, 0, True), (58.9, 0, True), (62.5, 1.2, False), (62.7, 1.2, True)],
)
def test_a_standard_may_be_off_by_two_std(mean, known_std, drifted):
    check = check_standard([reading(mean - 0.2), reading(mean + 0.2)], 60e-6, known_std * 1e-6)
    assert check.bias == pytest.approx((mean - 60) * 1e-6)
    assert check.drifted is drifted
    assert ("drifted" in check.message) == drifted


@pytest.mark.parametrize(
    "bad", [reading(60, Flag.POOR_FIT), reading(60, sound=0.3), reading(math.nan)]
)
def test_an_unsound_repeat_never_passes_a_check(bad):
    check = check_standard([reading(60), bad], 60e-6, 0.0)
    assert check.drifted
    assert check.message.startswith("1 of 2")
    assert check_standard([], 60e-6, 0.0).drifted

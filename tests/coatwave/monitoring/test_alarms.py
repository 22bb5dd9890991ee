import math

import numpy as np

from coatwave.monitoring.alarms import Alarms, Chart
from coatwave.run import Reading
from inversion import Flag


def chart_of(micrometres, key, lower=50e-6, flags=0):
    chart = Chart()
    readings = (
        Reading("a", "paint", value * 1e-6, 2e-7, 0, Flag(flags), 1, lower, 70e-6)
        for value in micrometres
    )
    return [chart.add(reading)[key] for reading in readings]


def test_values_that_flutter_about_a_limit_raise_one_alarm():
    flutter = 70 + np.random.default_rng(0).normal(0, 0.5, 300)
    alarms = chart_of([60, *flutter], "alarm")
    assert np.count_nonzero(np.diff(alarms)) == 1


def test_an_alarm_ends_after_five_passes_in_a_row():
    alarms = chart_of([75, 60, 60, 69.9, 60, 60, 60, 60, 60], "alarm")
    assert alarms == [True] * 8 + [False]


def test_passes_at_the_very_edge_must_last_longer():
    assert chart_of([75] + [69.4] * 20, "alarm") == [True] * 20 + [False]


def test_slow_drift_gives_one_warning_well_before_the_limit():
    ramp = np.linspace(60, 70, 200) + np.random.default_rng(0).normal(0, 0.3, 200)
    for lower in (50e-6, math.nan):
        warnings = chart_of(ramp, "drift", lower)
        assert np.count_nonzero(np.diff(warnings)) == 1
        assert 64 < ramp[warnings.index(True)] < 66.5


def test_one_outlier_is_no_drift_and_flagged_values_count_for_nothing():
    assert not any(chart_of([60, 60, 68, 60], "drift"))
    assert not any(chart_of([90] * 5, "drift", flags=Flag.POOR_FIT))


def test_results_that_stay_undecided_raise_the_alarm():
    assert chart_of([60] * 4, "alarm", flags=Flag.POOR_FIT) == [False, False, True, True]
    assert not any(chart_of([70, 70, 60, 70, 70, 60], "alarm"))


def reading_of(micrometres, region="a"):
    return Reading(region, "paint", micrometres * 1e-6, 2e-7, 0, Flag(0), 1, 50e-6, 70e-6)


def test_overlapping_windows_count_by_their_new_frames():
    chart = Chart()
    assert [chart.add(reading_of(70), 0.2)["alarm"] for _ in range(15)] == [False] * 14 + [True]


def test_an_acknowledged_alarm_is_quiet_until_there_is_news():
    alarms = Alarms()

    def pending(a, b, new_part=False):
        alarms.add([reading_of(a), reading_of(b, "b")], new_part=new_part)
        found, alarms.pending = alarms.pending, False
        return found

    assert [pending(60, 60), pending(80, 60), pending(80, 60)] == [False, True, False]
    assert [pending(80, 80), pending(60, 80), pending(80, 80)] == [True, False, False]
    assert [pending(80, 80, new_part=True), pending(60, 60, new_part=True)] == [True, False]

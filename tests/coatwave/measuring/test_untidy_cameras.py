"""A live camera with a shutter or a bad clock gives the phases of a good one, in one burst."""

from dataclasses import replace

import numpy as np
import pytest

from acquisition import Timing
from coatwave.measuring.dry_runs import rehearsal
from coatwave.measuring.session import connected
from tests.coatwave.recipes import small_recipe

RECIPE = {"sweep": 'frequencies = ["2.3 Hz"]\nperiods = 10\nsettling_periods = 2', "size": (24, 16)}


def measured(mode, change=lambda frame: frame):
    """The mean phase in degrees, its uncertainty, the repairs, and the seconds that it took."""
    bench = "bolometer" if mode == "patch" else "cooled"
    recipe = small_recipe(**RECIPE, dry_run=f'bench = "{bench}"\npart = "even"')
    stage = rehearsal(recipe)
    rig = stage.place_part(stage.part())
    timing = rig.tables.timing.model_copy(update={"mode": Timing(mode)})
    rig = replace(rig, tables=rig.tables.model_copy(update={"timing": timing}))
    read = rig.camera.read
    rig.camera.read = lambda timeout: (frame := read(timeout)) and change(frame)
    with connected(recipe, rig) as session:
        (row,) = session.measure(session.steps[0], lambda seconds: None)
    assert not stage.bench.lit
    std = np.hypot(np.nanmedian(row.wave.noise), row.wave.common_std)
    return np.degrees(np.nanmean(row.wave.phase)), std, row.repairs, stage.bench.now


def jump(at, seconds):
    return lambda frame: replace(frame, time=frame.time + seconds * (frame.number >= at))


def late(first, last):
    def change(frame):
        if frame.number == 0:
            change.start = frame.time
        if not first <= frame.number < last:
            return frame
        interval = 0.02 if change.start < 1000 else 0.01  # of the two benches
        return replace(frame, time=frame.time + (last - frame.number) * 0.9 * interval)

    return change


def shutter(first, last):
    held, step = [], np.random.default_rng(0).integers(0, 30, (16, 24)).astype(np.uint16)

    def change(frame):
        if frame.number < first:
            held[:] = [frame.pixels]
            return frame
        return replace(frame, pixels=held[0] if frame.number < last else frame.pixels + step)

    return change


@pytest.fixture(scope="module")
def tidy():
    return {mode: measured(mode) for mode in ("trigger", "clock", "patch")}


@pytest.mark.parametrize(
    ("mode", "change", "told"),
    [
        ("trigger", jump(300, 0.05), "jump of +0.05 s at frame 300"),
        ("trigger", jump(40, 0.05), "jump of +0.05 s at frame 40"),
        ("trigger", jump(300, -1.0), "jump of -1 s"),
        ("trigger", jump(1, 21600.0), "1 timestamp"),
        ("trigger", late(0, 20), "20 timestamps"),
        ("trigger", shutter(250, 330), "80 repeated frames; fitted the step"),
        ("trigger", shutter(50, 100), ""),
        ("clock", jump(300, 0.05), "jump of +0.05 s"),
        ("patch", jump(1, 21600.0), "1 timestamp"),
        ("patch", late(0, 20), "20 timestamps"),
        ("patch", late(150, 170), "20 timestamps"),
        ("patch", shutter(150, 200), "fitted the step"),
    ],
)
def test_the_burst_is_repaired_and_not_repeated(tidy, mode, change, told):
    phase, std, repairs, seconds = measured(mode, change)
    assert told in repairs and not tidy[mode][2]
    assert phase == pytest.approx(tidy[mode][0], abs=0.3 if mode == "patch" else 0.05)
    assert std < 1.4 * tidy[mode][1]
    assert seconds == pytest.approx(tidy[mode][3], abs=0.5)


def test_frames_that_were_lost_without_a_gap_in_the_numbers_stay_a_gap(tidy):
    def losing(frame):
        if 300 <= frame.number < 305:
            return None
        return replace(frame, number=frame.number - 5 * (frame.number >= 305))

    phase, _, repairs, _ = measured("trigger", losing)
    assert phase == pytest.approx(tidy["trigger"][0], abs=0.05) and not repairs

"""The state machine's deadlines and ids, with the test as its measuring thread and its clock."""

import time

import pytest

from coatwave.monitoring.history import read
from coatwave.monitoring.tasks import Pace
from inversion import Flag
from tests.coatwave.monitoring.rigs import ODD_NAME, TRIGGERED, Fed, history_at, outcome


@pytest.fixture
def history(tmp_path):
    with history_at(tmp_path / "history.sqlite") as history:
        yield history


@pytest.fixture
def later(monkeypatch):
    """Moves the clock on."""
    real, ahead = time.monotonic, []
    monkeypatch.setattr(time, "monotonic", lambda: real() + sum(ahead))
    return ahead.append


def rows(history):
    history.catch_up(30)
    return [(row["part_id"], row["verdict"]) for row in read(history.path, 99)]


@pytest.mark.parametrize(
    ("delay", "frames_age", "verdict"),
    [
        (5, 0, "pass"),
        (8, 0, "undecided"),
        (8, 4, "pass"),
        (40, 0, "undecided"),
        (40, 36, "undecided"),
    ],
)
def test_a_result_counts_only_if_its_frames_were_taken_in_time(
    history, later, delay, frames_age, verdict
):
    fed = Fed(history, TRIGGERED)
    fed.connect(idle=3, part=6)
    fed.board.trigger("A")
    task = fed.board.next_task(0)
    later(delay)
    assert fed.board.latest()["state"] == ("stale" if delay > 6 else "measuring")
    fed.board.publish(task, outcome(60, region=ODD_NAME, age=frames_age))
    assert rows(history) == [("A", verdict)]
    assert fed.board.latest()["valid"] is (verdict == "pass")


def test_a_hang_in_one_burst_cannot_use_the_slack_of_the_others(history, later):
    fed = Fed(history, TRIGGERED)
    fed.connect(idle=3, part=60)
    fed.board.trigger("A")
    task = fed.board.next_task(0)
    fed.board.allow(task, 6)
    later(9)
    assert fed.board.latest()["state"] == "stale"
    fed.board.allow(task, 6)
    assert not fed.board.wants(task)
    assert rows(history) == [("A", "undecided")]


def test_a_hang_that_nobody_watched_still_ends_its_part(history, later):
    fed = Fed(history, TRIGGERED)
    fed.connect(idle=3, part=60)
    fed.board.trigger("A")
    later(40)
    assert fed.board.next_task(0) is None
    assert rows(history) == [("A", "undecided")]


def test_the_heartbeat_stands_in_a_hang_while_stopped_too(history, later):
    fed = Fed(history, TRIGGERED)
    fed.board.running = False
    fed.connect(idle=3)
    later(100)
    assert fed.board.latest()["heartbeat"] < 50


def test_a_result_that_was_in_the_making_never_gets_the_next_id(history):
    fed = Fed(history)
    fed.board.trigger("A")
    task = fed.board.next_task(0)
    fed.board.trigger("B")
    fed.board.publish(task, outcome(60, region=ODD_NAME))
    assert not fed.board.latest()["valid"]
    fed.publish(70)
    assert rows(history) == [("A", "undecided"), ("B", "fail")]


@pytest.mark.parametrize("event", ["fault", "hang", "change of scene", "refused trigger"])
def test_an_id_ends_with_whatever_lets_another_part_in(history, later, event):
    fed = Fed(history)
    fed.board.trigger("A")
    fed.publish(float("nan"), flags=Flag.DISTURBED)  # it is still being put in place
    fed.publish(70)
    if event == "fault":
        fed.board.fail("camera lost", False)
        fed.board.start()
        fed.connect()
    elif event == "hang":
        later(601)
    elif event == "change of scene":
        fed.publish(float("nan"), flags=Flag.DISTURBED)
    else:
        with pytest.raises(ValueError, match="part_id"):
            fed.board.trigger("B\x07")
    fed.publish(60)
    assert rows(history)[1] == ("A", "fail")
    assert rows(history)[-1] == (None, "pass")


def test_a_late_acknowledgement_leaves_the_newer_result(history):
    fed = Fed(history)
    fed.publish()
    fed.publish()
    with pytest.raises(Exception, match="last result is number 2"):
        fed.board.acknowledge(1)
    assert fed.board.latest()["valid"]
    fed.board.acknowledge(2)
    assert not fed.board.latest()["valid"]
    assert fed.board.latest(despite_acknowledgement=True)["verdict"] == "pass"


@pytest.mark.parametrize("mode", [TRIGGERED, ""])
def test_a_slow_fit_is_not_stale_but_one_that_hangs_is(history, later, mode):
    fed = Fed(history, mode)
    fed.board.connected(fed.board.job, (24, 32), Pace(3, 6, 6))
    fed.board.trigger("A")
    task = fed.board.next_task(0)
    later(4)
    fed.board.analysing(task)
    later(20)
    assert (fed.board.latest()["state"], fed.board.latest()["heartbeat"] >= 24) == (
        "measuring",
        True,
    )
    fed.board.publish(task, outcome(60, region=ODD_NAME, age=20))
    assert [fed.board.latest()[key] for key in ("valid", "part_id")] == [True, "A"]
    if not mode:
        fed.board.analysing(task)
        later(31)
        assert fed.board.latest()["state"] == "stale"


def test_in_continuous_mode_a_refused_trigger_ends_the_part_that_waits(history):
    fed = Fed(history)
    fed.board.trigger("A")
    with pytest.raises(Exception, match="Change it first"):
        fed.board.trigger("B", "another job")
    fed.publish(60)
    assert rows(history) == [("A", "undecided"), ("B", "undecided"), (None, "pass")]

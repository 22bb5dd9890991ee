"""What the next start finds after an end, a kill or a full disk."""

import pytest

from coatwave.config.recipe import Recipe
from coatwave.monitoring.board import Board
from coatwave.monitoring.history import journal, read
from coatwave.monitoring.jobs import Jobs
from coatwave.monitoring.tasks import Refused
from tests.coatwave.monitoring.rigs import (
    ONE,
    TRIGGERED,
    Fed,
    Stage,
    disk_trouble,
    fed_site,
    history_at,
    in_state,
    left_by_a_kill,
    recipe,
    recipe_text,
    store,
    wait_for,
)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "2-door.toml").write_text(recipe_text(ONE, TRIGGERED), encoding="utf-8")
    return tmp_path / "history.sqlite"


def rows(path):
    return [(row["sequence"], row["part_id"], row["verdict"]) for row in read(path, 999)]


@pytest.mark.parametrize("trouble", [None, "locked", "full"])
def test_a_kill_loses_no_part_and_leaves_no_plc_waiting(path, trouble):
    with history_at(path) as history, disk_trouble(history, trouble):
        fed = Fed(history, TRIGGERED)
        fed.board.trigger("A")
        fed.publish(70)
        fed.board.trigger("B", batch="L7")
        with pytest.raises(Refused):
            fed.board.trigger("C")
        copy = left_by_a_kill(history, path.with_stem("killed"))
    for _ in range(2):  # the second start finds nothing more to add
        with history_at(copy) as history:
            board = Fed(history, TRIGGERED).board
            latest = board.for_operator()
        assert rows(copy) == [(1, "A", "fail"), (2, "B", "undecided"), (3, "C", "undecided")]
        assert latest["sequence"] >= 2 and latest["verdict_code"] == 0
        assert (latest["alarm"], latest["alarm_pending"]) == (True, True)
        assert [part["part_id"] for part in latest["unmeasured"]] == ["B", "C"]
    assert read(copy, 2)[0]["batch"] == "L7"


def test_the_part_that_an_end_cut_short_is_the_last_result_at_the_next_start(path):
    with history_at(path) as history:
        fed = Fed(history, TRIGGERED)
        fed.board.trigger("A")
        fed.board.close()
    with history_at(path) as history:
        latest = Fed(history, TRIGGERED).board.latest()
    assert (latest["sequence"], latest["first_sequence"], latest["valid"]) == (1, 1, False)
    assert latest["aborted"] == "The monitor was ended."


def test_an_acknowledged_alarm_holds_but_does_not_ask_again(path):
    with history_at(path) as history:
        fed = Fed(history)
        fed.publish(70)
        fed.board.acknowledge_alarm()
    with history_at(path) as history:
        fed = Fed(history)
        fed.publish(60)
        assert [fed.board.latest()[key] for key in ("alarm", "alarm_pending")] == [True, False]


def test_results_that_wait_for_a_full_disk_are_shown_and_outlast_a_stop(tmp_path):
    with fed_site(tmp_path, more=TRIGGERED) as site, disk_trouble(site.history, "full"):
        assert site.client.get("/api/health").json()["healthy"]
        site.board.trigger("A")
        site.publish()
        assert "disk is full" in wait_for(lambda: site.board.latest()["history_fault"])
        health = site.client.get("/api/health")
        assert (health.status_code, len(health.json()["problems"])) == (503, 1)
    assert rows(site.history.path) == []
    with history_at(site.history.path):
        assert rows(site.history.path) == [(1, "A", "pass")]
    assert not list(tmp_path.glob("*-pending"))


def test_triggers_are_refused_before_the_journal_overflows(path, monkeypatch):
    monkeypatch.setattr(journal, "SIZE", journal._SPARE + 5000)
    with history_at(path) as history, disk_trouble(history, "full"):
        fed, accepted = Fed(history, TRIGGERED), 0
        while fed.board.latest()["ready"]:
            accepted = fed.board.trigger(None)["expected_sequence"]
            fed.publish()
        with pytest.raises(Refused, match="Free some space"):
            fed.board.trigger(None)
    with history_at(path):
        assert 1 < accepted == len(rows(path)) < 10


def test_a_torn_journal_gives_its_whole_entries(path):
    with history_at(path) as history, disk_trouble(history, "full"):
        store(history, first_sequence=None), store(history, first_sequence=None)
    pending = path.with_name(f"{path.name}-pending")
    pending.write_bytes(pending.read_bytes().rstrip(b"\0")[:-9])
    with history_at(path):
        assert rows(path) == [(1, None, "pass")]


def choose(path, job):
    with history_at(path) as history:
        Fed(history, TRIGGERED, path.parent).board.choose_job(job)


def test_the_last_job_is_resumed_unless_the_command_names_another(path, caplog):
    choose(path, "2")
    with history_at(path) as history:
        shown = Fed(history, TRIGGERED, path.parent).board.for_operator()
    assert shown["job"] == "2-door" and "2-door" in shown["resumed"] and "2-door" in caplog.text
    other = Recipe.from_text(recipe_text(), "other.toml")
    with history_at(path) as history:
        jobs = Jobs(other, None, path.parent, dry_run=True)
        assert Board(jobs, history, simulated=True, laser=False).job.name == "other"


def test_if_the_last_job_is_gone_nothing_is_measured_until_one_is_chosen(path):
    choose(path, "2")
    (path.parent / "2-door.toml").unlink()
    for _ in range(2):
        with history_at(path) as history:
            fed = Fed(history, jobs=path.parent)
            assert fed.board.next_task(0) is None
            assert "2-door, cannot be resumed" in fed.board.latest()["fault"]
            with pytest.raises(Refused, match="Choose a job"):
                fed.board.trigger("A")
    with history_at(path) as history:
        fed = Fed(history, jobs=path.parent)
        fed.board.choose_job("line")
        fed.publish()
        assert fed.board.latest()["verdict"] == "pass"


def test_a_last_job_that_does_not_fit_the_rig_does_not_keep_the_monitor_from_starting(path):
    stage = Stage(path.parent, recipe(ONE, TRIGGERED))
    unfit = recipe_text(ONE, TRIGGERED).replace("4.7", "3.7")
    (path.parent / "2-door.toml").write_text(unfit, encoding="utf-8")
    choose(path, "2")
    with stage.running(jobs=path.parent) as client:
        assert "Choose a job" in in_state(client, "fault")["fault"]
        client.post("/api/job?job=line")
        assert in_state(client, "waiting")["ready"]

"""Stops, triggers and faults, on a monitor that measures."""

import threading
import time
from dataclasses import replace

import pytest

from acquisition import DeviceError, SourceMayBeOn
from coatwave.monitoring.cycle import Cycle
from coatwave.monitoring.history import read
from tests.coatwave.monitoring.rigs import (
    ONE,
    SEVERAL,
    TRIGGERED,
    Stage,
    disturbed,
    in_state,
    recipe,
    values,
    wait_for,
)


def valid_result(client):
    return wait_for(lambda: (latest := client.get("/api/latest").json())["valid"] and latest)


def assert_no_values(latest):
    assert (latest["valid"], latest["verdict"], values([latest])) == (False, "undecided", [None])


def test_stop_answers_with_the_source_off_and_start_goes_on(tmp_path):
    stage = Stage(tmp_path)
    with stage.running() as client:
        assert valid_result(client)["source"] == "on"
        stopped = client.post("/api/stop").json()
        assert not stage.bench.lit
        assert (stopped["state"], stopped["source"]) == ("stopped", "off")
        assert_no_values(stopped)
        assert client.post("/api/trigger").status_code == 409
        assert client.post("/api/start").status_code == 200
        assert valid_result(client)["sequence"] > stopped["sequence"]


def test_a_lost_camera_latches_until_someone_starts_again(tmp_path):
    stage = Stage(tmp_path)
    stage.at(4, lambda: setattr(stage.bench.camera, "unplugged", True))
    with stage.running() as client:
        latest = in_state(client, "fault")
        assert not stage.bench.lit
        assert "camera has stopped answering" in latest["fault"]
        assert (latest["source"], latest["sequence"] > 0) == ("off", True)
        assert_no_values(latest)

        client.post("/api/start")
        wait_for(lambda: "not found" in (client.get("/api/latest").json()["fault"] or ""))
        stage.bench.camera.unplugged = False
        assert not threading.Event().wait(0.3) and not stage.bench.lit
        assert client.get("/api/latest").json()["state"] == "fault"
        client.post("/api/start")
        assert valid_result(client)["verdict"] == "pass"
    assert stage.errors == []


def test_a_source_that_may_be_on_is_never_shown_as_off(tmp_path, caplog):
    stage = Stage(tmp_path)
    stage.at(3, lambda: setattr(stage.bench.source, "unplugged", True))
    with stage.running() as client:
        assert in_state(client, "fault")["source"] == "unknown"
        wait_for(lambda: "MAY STILL BE ON" in caplog.text)
        client.post("/api/start")
        wait_for(lambda: "not found" in (client.get("/api/latest").json()["fault"] or ""))
        assert client.get("/api/latest").json()["source"] == "unknown"
    assert [type(error) for error in stage.errors] == [SourceMayBeOn]


def freeze(stage):
    held = []
    stage.each_frame(lambda seconds, image: (held.append(image), held[0].copy())[1])


def lose_frames(stage):
    stage.bench.preset = replace(stage.bench.preset, lost_frames=0.3)


def limit_temperature(stage):
    tables = stage.rig.tables
    source = tables.source.model_copy(update={"max_temperature": 294.0})
    stage.rig = replace(stage.rig, tables=tables.model_copy(update={"source": source}))


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [(freeze, "froze"), (lose_frames, "were lost"), (limit_temperature, "max_temperature")],
)
def test_lasting_trouble_is_a_fault_with_the_source_off(tmp_path, spoil, reason):
    stage = Stage(tmp_path)
    spoil(stage)
    with stage.running() as client:
        assert reason in in_state(client, "fault")["fault"]
        assert not stage.bench.lit
    assert spoil is limit_temperature or all(map(disturbed, stage.results))


@pytest.mark.parametrize("ending", ["stopped", "fault"])
def test_no_remote_call_brings_a_laser_back(tmp_path, ending):
    stage = Stage(tmp_path, source={"kind": "laser"})
    with stage.running() as client:
        valid_result(client)
        if ending == "stopped":
            client.post("/api/stop")
        else:
            stage.bench.camera.unplugged = True
        in_state(client, ending)
        stage.bench.camera.unplugged = False
        refusal = client.post("/api/start")
        assert refusal.status_code == 409
        assert "--arm-laser" in refusal.json()["error"]
        assert client.post("/api/trigger").status_code == 409
        assert not stage.bench.lit


def test_what_is_wrong_at_the_start_ends_the_monitor(tmp_path):
    stage = Stage(tmp_path, source={"kind": "laser"})
    stage.bench.camera.unplugged = True
    with pytest.raises(DeviceError, match="not found"):
        stage.play(1)
    stage.rig = replace(stage.rig, laser_armed=False)
    with pytest.raises(ValueError, match="not armed"):
        stage.play(1)


def measure_part(client, part_id):
    assert client.post("/api/trigger", json={"part_id": part_id}).status_code == 200
    return in_state(client, "waiting")


def test_each_trigger_measures_one_part(tmp_path):
    stage, gate = Stage(tmp_path, recipe(SEVERAL, TRIGGERED)), threading.Event()
    with stage.running() as client:
        assert in_state(client, "waiting")["source"] == "off"
        first = measure_part(client, "A-1")
        assert (first["sequence"], first["part_id"], first["verdict"]) == (1, "A-1", "pass")
        assert first["frequencies_hz"] == [2.3, 4.7, 9.1]
        assert not stage.bench.lit

        stage.place(70)
        stage.at(1, lambda: gate.wait(30))
        assert_no_values(client.post("/api/trigger?part_id=A-2").json())
        assert client.post("/api/trigger").status_code == 409
        gate.set()
        second = in_state(client, "waiting")
        assert (second["sequence"], second["part_id"], second["verdict"]) == (2, "A-2", "fail")
        assert values([first, second]) == pytest.approx([60, 70], abs=0.3)


@pytest.mark.parametrize(("micrometres", "words"), [(20, "thinner"), (200, "thicker")])
def test_a_part_far_beyond_the_bounds_fails_with_an_alarm_and_a_kept_map(
    tmp_path, micrometres, words
):
    stage = Stage(tmp_path, recipe(SEVERAL, TRIGGERED))
    stage.place(micrometres)
    with stage.running() as client:
        result = measure_part(client, "odd")
        assert (result["verdict_code"], result["alarm_pending"], values([result])) == (
            2,
            True,
            [None],
        )
        assert words in result["readings"][0]["beyond"]
        wait_for(lambda: client.get("/api/map?sequence=1").is_success)


@pytest.mark.parametrize(("sweep", "when"), [(ONE, 1.8), (SEVERAL, 2.9)], ids=["in", "between"])
def test_a_part_that_moves_gets_no_verdict(tmp_path, sweep, when):
    stage = Stage(tmp_path, recipe(sweep, TRIGGERED))
    with stage.running() as client:
        stage.at(when, lambda: stage.place(64, warm=True))
        moved = measure_part(client, "B")
        assert disturbed(moved)
        assert moved["verdict"] == "undecided"
        assert values([measure_part(client, "B")]) == pytest.approx([64], abs=0.3)


@pytest.mark.parametrize("sweep", [ONE, SEVERAL], ids=["one", "several"])
def test_in_continuous_mode_the_named_result_has_seen_only_the_new_part(tmp_path, sweep):
    stage, paused, gate = Stage(tmp_path, recipe(sweep)), threading.Event(), threading.Event()
    stage.at(8, lambda: (paused.set(), gate.wait(30), stage.place(85)))
    with stage.running() as client:
        paused.wait(30)
        answer = client.post("/api/trigger", json={"part_id": "coil 7"}).json()
        assert_no_values(answer)
        gate.set()
        expected = answer["expected_sequence"]
        wait_for(lambda: len(stage.results) > expected + 1)
    before, named, later = stage.results[expected - 2 : expected + 1]
    assert before["part_id"] is None
    assert (named["sequence"], named["part_id"], named["verdict"]) == (expected, "coil 7", "fail")
    assert (later["part_id"], later["first_sequence"]) == ("coil 7", expected)


@pytest.mark.parametrize("device", ["camera", "source"])
def test_a_device_that_hangs_between_parts_is_seen_and_passes_nothing(
    tmp_path, monkeypatch, device
):
    monkeypatch.setattr("coatwave.monitoring.line.SLACK_SECONDS", 1.0)
    stage, hung, gate = (
        Stage(tmp_path, recipe(ONE, TRIGGERED)),
        threading.Event(),
        threading.Event(),
    )
    with stage.running() as client:
        assert measure_part(client, "A")["verdict"] == "pass"
        method = "confirm" if device == "camera" else "off"
        setattr(getattr(stage.bench, device), method, lambda: (hung.set(), gate.wait(30)))
        hung.wait(30)
        accepted = client.post("/api/trigger?part_id=B").status_code == 200
        stale = in_state(client, "stale")
        assert (stale["ready"], stale["busy"], stale["valid"]) == (False, False, False)
        assert client.post("/api/trigger?part_id=C").status_code == 409
        delattr(getattr(stage.bench, device), method)
        gate.set()
        assert_no_values(in_state(client, "waiting"))
        rows = client.get("/api/history?part_id=B").json()
        assert [row["verdict"] for row in rows] == ["undecided"] * accepted
        assert measure_part(client, "D")["verdict"] == "pass"


def test_the_generator_is_set_up_while_a_part_is_awaited(tmp_path):
    stage, calls = Stage(tmp_path, recipe(ONE, TRIGGERED)), []
    source = stage.rig.source
    prepare, start = source.prepare, source.start
    source.prepare = lambda burst: calls.append("prepare") or prepare(burst)
    source.start = lambda: calls.append("start") or start()
    with stage.running() as client:
        measure_part(client, "A")
        wait_for(lambda: calls[-1] == "prepare")
        assert not stage.bench.lit


def test_a_part_in_work_when_the_monitor_ends_leaves_a_row(tmp_path):
    stage, begun = Stage(tmp_path, recipe(ONE, TRIGGERED)), threading.Event()
    stage.each_frame(lambda seconds, image: (begun.set(), time.sleep(0.02), image)[2])
    with stage.running() as client:
        client.post("/api/trigger?part_id=last")
        begun.wait(30)
    ((part_id, why),) = [(row["part_id"], row["aborted"]) for row in read(stage.history, 9)]
    assert (part_id, why) == ("last", "The monitor was ended.")


def test_a_fit_that_outlasts_the_slack_for_devices_is_not_stale(tmp_path, monkeypatch):
    stage, states, fit, real = (
        Stage(tmp_path, recipe(ONE, TRIGGERED)),
        [],
        Cycle.outcome,
        time.monotonic,
    )

    def slow(*arguments):
        monkeypatch.setattr(time, "monotonic", lambda: real() + 15)
        states.append(client.get("/api/latest").json()["state"])
        return fit(*arguments)

    monkeypatch.setattr(Cycle, "outcome", slow)
    with stage.running() as client:
        assert (measure_part(client, "A")["verdict"], states) == ("pass", ["measuring"])

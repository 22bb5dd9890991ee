"""Stops, triggers and faults, on a monitor that measures."""

import threading
from dataclasses import replace

import pytest

from acquisition import DeviceError, SourceMayBeOn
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


@pytest.mark.parametrize(("sweep", "when"), [(ONE, 1.8), (SEVERAL, 2.9)], ids=["in", "between"])
def test_a_part_that_moves_gets_no_verdict(tmp_path, sweep, when):
    stage = Stage(tmp_path, recipe(sweep, TRIGGERED))
    with stage.running() as client:
        stage.at(when, lambda: stage.place(64, warm=True))
        moved = measure_part(client, "B")
        assert disturbed(moved)
        assert moved["verdict"] == "undecided"
        assert values([measure_part(client, "B")]) == pytest.approx([64], abs=0.3)


def test_a_trigger_in_continuous_mode_names_the_part_and_ends_the_window(tmp_path):
    stage, paused, gate = Stage(tmp_path), threading.Event(), threading.Event()
    stage.at(5, lambda: (paused.set(), gate.wait(30)))
    with stage.running() as client:
        paused.wait(30)
        before = len(stage.results)
        client.post("/api/trigger", json={"part_id": "coil 7"})
        gate.set()
        wait_for(lambda: len(stage.results) > before + 6)
    assert stage.results[before - 1]["part_id"] is None
    assert disturbed(stage.results[before])
    assert (stage.results[-1]["part_id"], stage.results[-1]["verdict"]) == ("coil 7", "pass")

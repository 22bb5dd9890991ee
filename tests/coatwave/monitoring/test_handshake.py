"""One suite of scenarios, through a real client of each protocol, on a monitor that measures."""

import threading
import time
from contextlib import contextmanager

import pytest

import coatwave
from tests.coatwave.monitoring.rigs import ONE, TRIGGERED, Stage, recipe, recipe_text, wait_for

pytest.importorskip("asyncua")
pytest.importorskip("pymodbus")

from tests.coatwave.monitoring.plcs import all_plcs

PASS, FAIL, UNDECIDED = 1, 2, 3
SLACK_SECONDS = 2.0


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    """Jobs: 1 takes 54 to 66 µm, 2 up to 96 µm, and 3 is continuous. 4 to 6 are faulty."""
    folder = tmp_path_factory.mktemp("jobs")
    stage, door = Stage(folder, recipe(ONE, TRIGGERED)), recipe_text(ONE, TRIGGERED)
    stage.rehearsal.place_reference()
    reference = folder / "1-door.nc"
    coatwave.reference(stage.recipe, stage.rig, reference)
    texts = {
        "1-door": door,
        "2-bonnet": door.replace("66 um", "96 um"),
        "3-coil": recipe_text(),
        "4-typo": door.replace("substrate", "substrat"),
        "5-other-frequency": door.replace("4.7", "3.7"),
    }
    for name, text in texts.items():
        (folder / f"{name}.toml").write_text(text, encoding="utf-8")
        (folder / f"{name}.nc").write_bytes(reference.read_bytes())
    (folder / "6-no-reference.toml").write_text(door, encoding="utf-8")
    stage.recipe = coatwave.load_recipe(folder / "1-door.toml")
    stage.frames = threading.Event()
    stage.each_frame(lambda seconds, image: (stage.frames.wait(30), image)[1])
    settings = {"reference": None, "jobs": folder, "opcua_port": 0, "modbus_port": 0}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("coatwave.monitoring.line.SLACK_SECONDS", SLACK_SECONDS)
        with stage.running(**settings) as stage.http, all_plcs(stage.addresses) as stage.plcs:
            yield stage
    assert stage.errors == []


def once(plc, **wanted):
    """The status, read again after it has these values, since Modbus takes three reads."""
    wait_for(lambda: plc.status().items() >= wanted.items())
    return plc.status()


@pytest.fixture(params=["http", "opcua", "modbus"])
def plc(request, line):
    plc = line.plcs[request.param]
    line.frames.set()
    line.place(60)
    assert plc.choose_job(1) and plc.command("start")
    once(plc, ready=True, job_number=1)
    return plc


@contextmanager
def held(line):
    """No frame arrives meanwhile."""
    line.frames.clear()
    try:
        yield
    finally:
        line.frames.set()


def measure(plc, part_id, job=None):
    expected = plc.trigger(part_id, job)
    assert expected
    return once(plc, sequence=expected, busy=False)


def stored(line, part_id):
    return line.http.get("/api/history", params={"part_id": part_id}).json()


def assert_no_result(status):
    assert (bool(status["valid"]), status["verdict_code"], status["um"]) == (False, 0, None)


def test_a_good_part_and_then_a_bad_one(line, plc):
    good = measure(plc, "A-10 µ")
    assert (good["valid"], good["verdict_code"], good["part_id"]) == (True, PASS, "A-10 µ")
    assert (good["um"], good["source"]) == (pytest.approx(60, abs=0.5), "off")
    assert plc.command("acknowledge")
    assert_no_result(plc.status())

    line.place(85)
    bad = measure(plc, "B")
    assert (bad["sequence"], bad["verdict_code"]) == (good["sequence"] + 1, FAIL)
    assert (bad["part_id"], bad["alarm_pending"]) == ("B", True)
    assert plc.command("acknowledge-alarm")
    assert (plc.status()["alarm_pending"], plc.status()["verdict_code"]) == (False, FAIL)


def test_once_a_trigger_is_accepted_no_view_shows_the_last_pass(line, plc):
    for view in line.plcs.values():
        last = measure(plc, "old")
        assert view.status()["verdict_code"] == PASS
        with held(line):
            expected = plc.trigger("new")
            status = view.status()
            assert not plc.trigger("too early")
        assert_no_result(status)
        assert (status["busy"], status["ready"]) == (True, False)
        assert (status["sequence"], expected) == (last["sequence"], last["sequence"] + 1)
        assert once(view, sequence=expected)["part_id"] == "new"


@pytest.mark.parametrize(("part_id", "job"), [("two\nlines", None), ("fine", 2)])
def test_a_refused_trigger_leaves_no_pass_standing(plc, part_id, job):
    measure(plc, "old")
    assert not plc.trigger(part_id, job)
    assert_no_result(plc.status())


def test_padded_ids_are_found(line, plc):
    for padded in ("P 7   ", "P 7\0\0\0", "  P 7 \0"):
        result = measure(plc, padded)
        assert result["part_id"] == "P 7"
        assert stored(line, padded)[-1]["sequence"] == result["sequence"]


def test_a_part_that_stop_aborts_gets_the_result_it_was_promised(line, plc):
    line.frames.clear()
    expected = plc.trigger("cut short")
    threading.Thread(
        target=lambda: (once(line.plcs["http"], busy=False), line.frames.set())
    ).start()
    assert plc.command("stop")
    status = once(plc, state="stopped")
    assert not line.bench.lit
    assert_no_result(status)
    assert (status["sequence"], bool(status["aborted"]), status["busy"]) == (expected, True, False)
    row = stored(line, "cut short")[-1]
    assert (row["sequence"], row["verdict"]) == (expected, "undecided")
    assert not plc.trigger("while stopped")


def test_the_job_changes_without_a_restart(line, plc):
    line.place(80)
    assert measure(plc, "J", job=1)["verdict_code"] == FAIL
    assert plc.choose_job(2)
    assert_no_result(once(plc, job_number=2, ready=True))
    assert measure(plc, "J", job=2)["verdict_code"] == PASS
    assert [row["job"] for row in stored(line, "J")[-2:]] == ["1-door", "2-bonnet"]
    with held(line):
        plc.trigger("K")
        assert not plc.choose_job(1)
    once(plc, busy=False)
    for faulty in (4, 6, 7):
        assert not plc.choose_job(faulty)
        assert not plc.trigger("L", job=faulty)
    assert plc.status()["job_number"] == 2


def test_a_job_that_does_not_fit_its_reference_is_a_fault(plc):
    assert plc.choose_job(5)
    assert once(plc, state="fault")["source"] == "off"
    assert not plc.trigger("M")


def test_an_id_does_not_outlive_stop_and_start(line, plc):
    line.place(85)
    assert plc.choose_job(3)
    once(plc, job_number=3, ready=True)
    expected = plc.trigger("coil 7")
    once(plc, verdict_code=FAIL, part_id="coil 7")
    assert plc.command("stop")
    once(plc, state="stopped")
    line.place(60)
    assert plc.command("start")
    assert not once(plc, verdict_code=PASS)["part_id"]
    rows = line.http.get(f"/api/history?part_id=coil 7&after={expected - 1}").json()
    assert (rows[0]["sequence"], {row["verdict"] for row in rows}) == (expected, {"fail"})
    assert plc.choose_job(1)


def test_a_hang_stops_the_heartbeat_of_all_and_its_part_gets_no_verdict(line):
    """Once for all three, since it takes real seconds."""
    http, hung, over = line.plcs["http"], threading.Event(), threading.Event()
    line.frames.set()
    assert http.choose_job(1) and http.command("start")
    once(http, ready=True)
    line.bench.camera.confirm = lambda: (hung.set(), over.wait(30))
    hung.wait(30)
    expected = http.trigger("hung")
    before = [once(plc, state="stale") for plc in line.plcs.values()]
    time.sleep(1.1)
    assert before == [plc.status() for plc in line.plcs.values()]
    del line.bench.camera.confirm
    over.set()
    for plc, stale in zip(line.plcs.values(), before, strict=True):
        assert (stale["sequence"], bool(stale["aborted"]), stale["ready"]) == (
            expected,
            True,
            False,
        )
        assert_no_result(once(plc, ready=True))
        assert plc.status()["heartbeat"] > stale["heartbeat"]
    assert [row["verdict"] for row in stored(line, "hung")] == ["undecided"]


def test_no_protocol_arms_a_laser(tmp_path):
    stage = Stage(tmp_path, recipe(ONE, TRIGGERED), source={"kind": "laser"})
    (tmp_path / "2-coil.toml").write_text(recipe_text(), encoding="utf-8")
    settings = {"jobs": tmp_path, "opcua_port": 0, "modbus_port": 0}
    with stage.running(**settings), all_plcs(stage.addresses) as plcs:
        assert plcs["modbus"].command("stop")
        stage.rig.source.start = lambda: pytest.fail("the laser was lit")
        for plc in plcs.values():
            assert plc.choose_job(2)
            assert not plc.command("start")
            assert not plc.trigger("A")
            assert once(plc, state="stopped")["source"] == "off"
    assert stage.errors == []

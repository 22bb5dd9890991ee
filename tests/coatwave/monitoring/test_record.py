"""What a quality engineer asks of the history, through HTTP."""

import csv
import io
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from coatwave.monitoring import results
from coatwave.monitoring.history import Filter, export_csv, maps, parts, read
from tests.coatwave.monitoring.rigs import (
    ODD_NAME,
    TRIGGERED,
    fed_site,
    history_at,
    recipe_text,
    store,
    wait_for,
)

DATA = Path(__file__).parents[2] / "data"
ALL_MAPS = f"{TRIGGERED}\nkeep_all_maps = true"
FOR_EVER = 4e8  # s


@pytest.fixture
def site(tmp_path):
    with fed_site(tmp_path, more=TRIGGERED) as site:
        yield site


def listed(site, **query):
    return site.client.get("/api/parts", params=query).json()


def ids(site, **query):
    """The list, the count and the CSV must agree on them."""
    found = listed(site, **query)
    text = site.client.get("/api/history.csv", params=query).content.decode("utf-8-sig")
    in_list = [part["part_id"] for part in found["parts"][::-1]]
    assert in_list == [row["part_id"] for row in csv.DictReader(io.StringIO(text))]
    assert len(in_list) == found["counts"][query.get("outcome", "total")]
    return in_list


def test_a_refused_trigger_is_listed_after_the_part_that_was_being_measured(site):
    post = site.client.post
    post("/api/trigger?part_id=A")
    for sent in ({"part_id": "B"}, {"part_id": "A"}, {"part_id": "C\x07\ud800"}):
        assert post("/api/trigger", content=json.dumps(sent)).is_client_error
    assert site.client.get("/api/history?after=0").json() == []  # or a reader would skip A
    site.publish()
    assert site.board.latest()["sequence"] == 1
    assert ids(site) == ["A", "B", "C��"]
    assert "being measured" in listed(site, part_id="B")["parts"][0]["aborted"]
    assert post("/api/trigger", content=b"{").status_code == 400
    assert listed(site)["counts"].items() >= {"pass": 1, "aborted": 3}.items()


def test_a_plc_in_a_loop_does_not_fill_the_history(site, monkeypatch):
    monkeypatch.setattr(results, "MOST_EQUAL_REFUSALS", 2)
    for part_id in "AAAAB":
        site.client.post("/api/trigger", json={"part_id": part_id, "job": 9})
    assert ids(site) == ["A", "A", "B"]


def test_the_answer_names_what_was_ignored_and_the_rest_can_be_searched(site):
    sent = {"part_id": "LOT7-00042", "batch": "L7 ", "operator": "Zoë", "shift": 2}
    assert site.client.post("/api/trigger?colour=red", json=sent).json()["ignored"] == [
        "colour",
        "shift",
    ]
    site.publish(70)
    site.measure("100%_", 60)
    for query in ({"search": "t7-000"}, {"search": "l7"}, {"batch": "L7"}, {"operator": "Zoë"}):
        assert ids(site, **query) == ["LOT7-00042"]
    assert ids(site, search="%_") == ids(site, outcome="pass") == ["100%_"]
    assert ids(site, job="other") == []
    assert listed(site, search="LOT")["capability"][0]["mean_um"] == 70


def test_parts_around_a_failed_check_are_marked_and_can_be_listed(site):
    for step in ("old", False, "a", "b", True, "c", True, "d", False, "new"):
        site.measure(step, 60) if isinstance(step, str) else site.check(drifted=step)
    assert ids(site, failed_check="before") == ["a", "b"]
    assert ids(site, failed_check="after") == ["c", "d"]
    text = site.client.get("/api/history.csv").content.decode("utf-8-sig")
    rows = csv.DictReader(io.StringIO(text))
    marks = [row["before_failed_check"] + row["rig_drifted"] for row in rows]
    assert marks == ["00", "10", "10", "01", "01", "00"]
    checks = site.client.get("/api/checks").json()
    assert [check["drifted"] for check in checks] == [False, True, True, False]


def overview(path):
    return parts.overview(path, Filter(), simulated=True, limit=99, before=2**62)


def test_a_job_keeps_its_indices_and_a_repeated_id_takes_its_last_place(tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "CAPABILITY_PARTS", 4)
    with history_at(path := tmp_path / "history.sqlite") as history:
        for part_id, micrometres in [("a", 55), ("b", 58), ("c", 60), ("a", 62)]:
            store(history, micrometres, job="door", part_id=part_id)
        for _ in range(5):
            store(history, job="roof")
    door, roof = overview(path)["capability"]
    assert (door["parts"], roof["parts"]) == (3, 4)
    assert door["std_within_um"] == pytest.approx(2 / 1.128, abs=1e-4)  # of 58, 60, 62


def kept(site):
    return wait_for(lambda: (part := listed(site)["parts"][0])["maps"] and part)["sequence"]


def test_with_the_setting_a_passed_map_comes_as_numbers_with_its_own_regions(tmp_path):
    (tmp_path / "2.toml").write_text(recipe_text(), encoding="utf-8")
    with fed_site(tmp_path, more=ALL_MAPS, jobs=tmp_path) as site:
        site.measure("good", 60.125)
        site.board.choose_job("2")
        address = f"/api/map?sequence={kept(site)}&format="
        found, table = site.client.get(address + "json").json(), site.client.get(address + "csv")
        assert site.client.get(address + "tiff").status_code == 400
    assert found["thickness_um"][0][:3] == [None, 61.125, 62.125]
    assert (found["std_um"][5][5], len(found["flags"]), found["flags"][0][0] > 0) == (0.5, 24, True)
    assert found["regions"] == [{"name": ODD_NAME, "rectangle": [4, 4, 16, 12]}]
    assert table.text.startswith(",61.125,62.125,") and len(table.text.splitlines()) == 24


def test_a_missing_map_says_why(site):
    site.measure("good", 60)
    site.client.post("/api/trigger?job=9")
    site.measure("bad", 70)
    reasons = {"1": "keep_all_maps", "2": "not measured", "9": "stand for a part"}
    reasons |= {f"{kept(site)}&format=json": "Only a picture", "3&index=1": "last index is 0"}
    for query, reason in reasons.items():
        answer = site.client.get(f"/api/map?sequence={query}")
        assert answer.status_code == 404 and reason in answer.json()["error"]


def test_passed_maps_make_room_before_failed_ones(tmp_path):
    with fed_site(tmp_path, more=ALL_MAPS) as site:
        site.measure("bad", 70)
        one = maps.kept_map(site.history.path, kept(site), 0)
        room = {"kept_maps": 2.5 * (len(one.picture.png) + len(one.packed))}
        site.history._keeping = site.history._keeping.model_copy(update=room)
        for part_id in ("good", "newer"):
            site.measure(part_id, 60)
            kept(site)
        assert [bool(part["maps"]) for part in listed(site)["parts"]] == [True, False, True]


def dump(path):
    with closing(sqlite3.connect(path)) as file:
        names = [
            name for (name,) in file.execute("SELECT name FROM sqlite_master WHERE type='table'")
        ]
        return {name: file.execute(f"SELECT * FROM {name}").fetchall() for name in names}


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_stored_value_of_every_version_is_still_there_after_a_start(tmp_path, version):
    path = Path(shutil.copy(DATA / f"history-v{version}.sqlite", tmp_path))
    before = dump(path)
    export_csv(path, tmp_path / "unmigrated.csv")
    with history_at(path, retention=FOR_EVER):
        assert overview(path)["counts"]["fail"] == 1
    after = dump(path)
    for table, rows in before.items():
        assert [new[: len(old)] for old, new in zip(rows, after[table], strict=True)] == rows


def test_version_2_gets_its_marks_and_regions_from_its_checks_and_recipes(tmp_path):
    path = shutil.copy(DATA / "history-v2.sqlite", tmp_path)
    failed = json.dumps({"drifted": True})
    with closing(sqlite3.connect(path)) as file, file:  # between results 2 and 3
        file.execute("INSERT INTO checks VALUES ('2026-12-20T05:38:19.910+00:00', 1, ?)", (failed,))
    with history_at(path := Path(path), retention=FOR_EVER):
        marks = [(row["before_failed_check"], row["rig_drifted"]) for row in read(path, 9)]
    assert marks == [(True, False), (True, False), (False, True)]
    assert [region["name"] for region in maps.kept_map(path, 2, 0).regions] == [ODD_NAME]


def test_the_openapi_description_has_every_route_and_key(tmp_path):
    def assert_described(value, schema):
        if "$ref" in schema:
            schema = api["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
        kinds = {dict: "object", list: "array", str: "string", bool: "boolean", type(None): "null"}
        if "anyOf" in schema:
            assert_described(value, schema["anyOf"][value is None])
        elif "enum" in schema:
            assert value in schema["enum"]
        elif type(value) not in kinds:
            assert "number" in schema["type"] or ("integer" in schema["type"] and value % 1 == 0)
        else:
            assert kinds[type(value)] in schema["type"]
        for key in value if "properties" in schema else ():
            assert_described(value[key], schema["properties"][key])
        for item in value if "items" in schema else ():
            assert_described(item, schema["items"])

    with fed_site(tmp_path, more=ALL_MAPS) as site:
        site.check(drifted=False)
        site.measure("A", 70)
        api, query = site.client.get("/api/openapi.json").json(), {"sequence": kept(site)}
        site.board.stop = lambda: None  # it would wait for a measuring thread
        for path, methods in api["paths"].items():
            ((method, operation),) = methods.items()
            if path != "/api/events":
                params = query | {"format": "json"} if method == "get" else {}
                answer = site.client.request(method, path, params=params)
                responses = operation["responses"]
                content = responses.get(str(answer.status_code), responses["default"])["content"]
                schema = content[answer.headers["content-type"].partition(";")[0]]["schema"]
                assert answer.status_code in (200, 400, 409)
                assert_described(answer.text if "csv" in path else answer.json(), schema)
    manual = (DATA.parents[1] / "docs/reference/line-interface.md").read_text(encoding="utf-8")
    assert [path for path in api["paths"] if f"`{path}`" not in manual] == []

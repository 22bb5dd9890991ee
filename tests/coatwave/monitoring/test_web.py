import json
import socket

import cv2
import numpy as np
import pytest

from coatwave.monitoring import monitor
from coatwave.web import guards
from tests.coatwave.monitoring.rigs import (
    ODD_NAME,
    TRIGGERED,
    UNEVEN,
    fed_site,
    recipe,
    values,
    wait_for,
)

TOKEN = "a-token-of-some-length"


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with fed_site(tmp_path_factory.mktemp("site")) as fed:
        yield fed


@pytest.fixture
def site(shared):
    shared.publish()
    return shared


def test_latest_has_the_result_until_it_is_stale(site):
    latest = site.client.get("/api/latest").json()
    wanted = {"state": "measuring", "valid": True, "verdict": "pass", "simulated": True}
    assert latest.items() >= wanted.items()
    wanted = {"region": ODD_NAME, "layer": "paint", "thickness_um": 60.0, "std_um": 0.2}
    assert latest["readings"][0].items() >= wanted.items()

    site.publish(stale=True)
    stale = site.client.get("/api/latest").json()
    assert (stale["state"], stale["valid"], stale["verdict"]) == ("stale", False, "undecided")
    assert (stale["sequence"], values([stale])) == (latest["sequence"] + 1, [None])
    assert site.client.get("/page/map").status_code == 204


def test_history_as_json_and_as_a_table(site):
    site.board.trigger("X 1")
    site.publish(70)
    assert values(site.client.get("/api/history?limit=2").json()) == [60, 70]
    assert values(site.client.get("/api/history", params={"part_id": "X 1"}).json()) == [70]
    assert '"X 1"' in site.client.get("/api/history.csv").text
    for query in ("limit=-1", "limit=1e9", "limit=999999", "after=" + "9" * 30, "since=3.2.26"):
        assert site.client.get(f"/api/history?{query}").status_code == 400


def test_past_parts_come_with_the_maps_of_those_that_did_not_pass(tmp_path):
    with fed_site(tmp_path, more=TRIGGERED) as site:
        for part_id, micrometres in [("good", 60), ("bad", 70)]:
            site.board.trigger(part_id)
            site.publish(micrometres)
        get = site.client.get
        wait_for(lambda: get("/api/parts").json()["parts"][0]["maps"] == ["paint"])
        bad, good = get("/api/parts").json()["parts"]
        assert (bad["part_id"], bad["outcome"], good["maps"]) == ("bad", "fail", [])
        assert get(f"/api/map?sequence={good['sequence']}").status_code == 404
        assert get(f"/api/map?sequence={bad['sequence']}").content == get("/page/map").content
        assert len(get("/api/parts?outcome=pass").json()["parts"]) == 1
        assert get("/api/parts?until=2020-01-01").json()["counts"]["total"] == 0
        assert get("/api/parts?outcome=good").status_code == 400


def test_events_tell_of_results_and_of_staleness(site):
    with site.client.stream("GET", "/api/events") as stream:
        data = (json.loads(line[5:]) for line in stream.iter_lines() if line.startswith("data:"))
        first = next(data)
        site.publish(61)
        second = next(data)
        assert (second["sequence"], values([second])) == (first["sequence"] + 1, [61])
        site.publish(stale=True)
        assert next(data)["state"] == "stale"


def test_viewers_that_never_read_or_vanish_hold_nothing_up(site):
    stalled = [socket.create_connection(("127.0.0.1", site.port)) for _ in range(4)]
    for viewer, path in zip(stalled, ["events", "events", "history.csv", "events"], strict=True):
        viewer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
        viewer.sendall(f"GET /api/{path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
    stalled.pop().close()
    for step in range(100):
        site.publish(step + 1)
    assert values([site.client.get("/api/latest").json()]) == [100]
    for viewer in stalled:
        viewer.close()


def test_the_map_is_coloured_by_its_scale(site):
    answer = site.client.get("/page/map?view=thickness")
    low, high = json.loads(answer.headers["x-scale"])
    image = cv2.imdecode(np.frombuffer(answer.content, np.uint8), cv2.IMREAD_COLOR).astype(int)
    scale = cv2.applyColorMap(np.arange(256, dtype=np.uint8)[None], cv2.COLORMAP_VIRIDIS)[0]
    level = np.abs(scale - image[5, 10]).sum(axis=1).argmin()
    assert low + level / 255 * (high - low) == pytest.approx(70, abs=0.5)
    assert np.abs(scale - image[0, 0]).sum(axis=1).min() > 30  # flagged
    texts = {"x=10&y=5": "70.00 ± 0.50 µm", "x=0&y=0": "saturated", "x=99&y=0": "no value"}
    for query, text in texts.items():
        assert site.client.get(f"/page/pixel?{query}").json() == {"text": text}


def test_failing_areas_are_marked_and_spots_are_stored(site):
    failing = np.zeros((24, 32), bool)
    failing[8:16, 4:20] = True
    site.publish(60, failing=failing, **UNEVEN)
    png = np.frombuffer(site.client.get("/page/map").content, np.uint8)
    blue, green, red = cv2.imdecode(png, cv2.IMREAD_COLOR).astype(int).transpose(2, 0, 1)
    marked = red > 2 * np.maximum(green, blue) + 100
    assert marked[8, 4:20].all() and not marked[~failing].any() and not marked[failing].all()
    (stored,) = site.client.get("/api/history?limit=1").json()
    assert stored["readings"] == site.client.get("/api/latest").json()["readings"]


@pytest.mark.parametrize(
    ("sent", "part_id"),
    [
        ({}, None),
        ({"json": {"part_id": "µ <b>"}}, "µ <b>"),
        ({"json": {"part_id": 4711}}, "4711"),
        ({"content": b'{"part_id": "007"}\0\0'}, "007"),
        ({"content": b'{"part_id": " 007 \0\0"}'}, "007"),
        ({"data": {"part_id": "a&b"}}, "a&b"),
        ({"params": {"part_id": "q"}}, "q"),
    ],
)
def test_a_part_id_arrives_however_a_plain_client_sends_it(site, sent, part_id):
    assert site.client.post("/api/trigger", **sent).status_code == 200
    site.publish()
    assert site.board.latest()["part_id"] == part_id


@pytest.mark.parametrize(
    "body",
    [b"{", b'{"part": "a"}', b'{"part_id": ["a"]}', b'{"part_id": "a\\nb"}', b"A-17", b"\xb5=1"],
)
def test_a_part_id_that_is_unclear_is_refused(site, body):
    answer = site.client.post("/api/trigger", content=body)
    assert answer.status_code == 400
    assert "part_id" in answer.json()["error"]
    assert not site.board.latest()["valid"]


def test_long_requests_are_refused(site):
    assert site.client.post("/api/trigger", json={"part_id": "x" * 201}).status_code == 400
    assert site.client.post("/api/trigger", content=b"x" * 5000).status_code == 413


@pytest.mark.parametrize(
    "headers",
    [
        {"origin": "http://shop.example"},
        {"origin": "null"},
        {"origin": "http://127.0.0.1:1"},
        {"host": "shop.example"},
        {"host": "localhost.shop.example", "origin": "http://localhost.shop.example"},
        {"host": "192.0.2.1"},
        {"host": "[::1"},
        {"sec-fetch-site": "cross-site"},
    ],
    ids=str,
)
def test_foreign_pages_get_403(site, headers):
    posts = [("POST", f"/api/{name}") for name in ("start", "stop", "trigger", "job", "check")]
    for method, path in [*posts, ("GET", "/api/latest")]:
        assert site.client.request(method, path, headers=headers).status_code == 403
    assert site.board.running


def test_its_own_page_may_post_but_not_be_framed_and_a_link_switches_nothing(site):
    assert site.client.post("/api/start", headers={"origin": site.address}).status_code == 200
    assert "frame-ancestors 'none'" in site.client.get("/").headers["content-security-policy"]
    assert site.client.get("/api/stop").status_code == 405


def test_with_a_token_every_request_needs_it(tmp_path):
    with fed_site(tmp_path, "0.0.0.0", TOKEN) as site:
        get, bearer = site.client.get, {"authorization": f"Bearer {TOKEN}"}
        assert get("/").status_code == site.client.post("/api/stop").status_code == 401
        assert get("/api/latest", headers={"authorization": "Bearer wrong"}).status_code == 401
        assert get("/api/latest", headers=bearer | {"host": "192.0.2.1"}).status_code == 200
        assert get("/api/latest", auth=("operator", TOKEN)).status_code == 200
        assert get("/api/latest", headers=bearer | {"host": "shop.example"}).status_code == 403


def test_other_addresses_need_secrets_before_anything_is_opened(tmp_path, monkeypatch):
    monkeypatch.setattr(socket, "create_server", lambda *_, **__: pytest.fail("it listened"))
    for name in (guards.TOKEN_VARIABLE, *guards.LOGIN_VARIABLES):
        monkeypatch.delenv(name, raising=False)
    for host in ("0.0.0.0", "", "::"):
        with pytest.raises(ValueError, match="COATWAVE_TOKEN"):
            monitor(recipe(), None, host=host)
    monkeypatch.setenv(guards.TOKEN_VARIABLE, TOKEN)
    with pytest.raises(ValueError, match="COATWAVE_OPCUA_PASSWORD"):
        monitor(recipe(), None, host="0.0.0.0", opcua_port=0)
    for listed in ([], ["0.0.0.0"], ["plc.example"], ["192.0.2.0/24"]):
        with pytest.raises(ValueError, match="--modbus-client"):
            monitor(recipe(), None, host="0.0.0.0", modbus_port=0, modbus_clients=listed)


def test_a_port_in_use_names_the_remedy(site):
    with pytest.raises(ValueError, match="Choose another port"):
        monitor(recipe(), None, port=site.port)

"""The monitor on a conveyor: a trigger starts a part, and a PLC sends the speed."""

import asyncio

import pytest

from coatwave.web.guards import clients_for
from tests.coatwave.measuring.test_travel import JUDGED, place, recipe
from tests.coatwave.monitoring.rigs import TRIGGERED, Fed, Stage, history_at, in_state, wait_for


def test_each_trigger_measures_a_part_at_the_speed_that_was_sent(tmp_path):
    region = '[[region]]\nname = "far"\nrectangle = [65, 3, 20, 10]\n'
    stage = Stage(tmp_path, recipe(more=f"{JUDGED}{region}{TRIGGERED}"))

    def result(client, **part):
        in_state(client, "waiting")
        place(stage.rehearsal, **part)
        count = len(stage.results)
        assert client.post("/api/trigger").status_code == 200
        return wait_for(lambda: stage.results[count:])[0]

    with stage.running() as client:
        for sent, speed in ((None, 0.6), (18, 0.3), ("", 0.6)):
            if sent is not None:
                assert client.post("/api/speed", json={"speed": sent}).status_code == 200
            found = result(client, speed=speed)
            assert found["verdict"] == "pass", found["notes"]
            assert found["readings"][0]["thickness_um"] == pytest.approx(60, rel=0.02)
            assert not any("is stated" in note for note in found["notes"])
        assert client.get("/page/layout").json()["shape"] == pytest.approx([16, 90], abs=3)
        assert client.get("/page/map").status_code == 200

        missing = result(client, ahead=900)
        assert missing["readings"][0]["flags"] == ["disturbed"]
        assert "No part came" in missing["notes"][0]
        for speed in (0, 80):
            client.post("/api/speed", json={"speed": speed})
            refused = client.post("/api/trigger")
            assert refused.status_code == 409
            assert f"runs at {speed} m/min" in refused.text
        assert client.post("/api/speed", json={"speed": "fast"}).status_code == 400
    assert not stage.errors


def test_modbus_and_opc_ua_send_the_speed(tmp_path):
    pytest.importorskip("asyncua")
    pytest.importorskip("pymodbus")
    from asyncua import Client, ua

    from coatwave.monitoring.interfaces import modbus, opcua
    from tests.coatwave.monitoring.plcs import modbus_plc

    async def send(address):
        async with Client(address) as client:
            await client.get_node(ua.NodeId("Monitor", 2)).call_method("2:SetSpeed", 45.0)

    with history_at(tmp_path / "history.sqlite") as history:
        board = Fed(history).board
        served = modbus.serving(board, "127.0.0.1", 0, clients_for("127.0.0.1", ()))
        with served as address, modbus_plc(address) as plc:
            for start, values, speed in (
                (182, [3000], 0.5),
                (142, [0] * 58, 0.5),  # as from a PLC that knows nothing of speed
                (182, [0], 0.0),
                (182, [0xFFFF], None),
            ):
                plc.client.write_registers(start, values)
                assert board.speed == speed
        with opcua.serving(board, "127.0.0.1", 0, None, tmp_path) as address:
            asyncio.run(send(address))
        assert board.speed == 0.75

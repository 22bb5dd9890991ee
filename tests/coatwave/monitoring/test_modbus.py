"""What only Modbus has: bits that act on their rise, and no login."""

import socket
import struct
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

import pytest

from coatwave.web.guards import clients_for
from tests.coatwave.monitoring.rigs import (
    TRIGGERED,
    UNEVEN,
    Fed,
    disk_trouble,
    history_at,
    wait_for,
)

pytest.importorskip("asyncua")
pytest.importorskip("pymodbus")

from coatwave.monitoring.interfaces import modbus
from tests.coatwave.monitoring.plcs import modbus_plc

TRIGGER = struct.pack(">HHHBBHH", 1, 0, 6, 1, 6, 0, 1)  # function 6 writes 1 to register 0


@contextmanager
def served(folder, more=TRIGGERED, listed=()):
    with history_at(folder / "history.sqlite") as history:
        fed = Fed(history, more)
        with modbus.serving(fed.board, "127.0.0.1", 0, clients_for("127.0.0.1", listed)) as address:
            fed.address = address
            yield fed


def answer_to(fed, data):
    with socket.create_connection(("127.0.0.1", urlsplit(fed.address).port), 30) as client:
        with suppress(ConnectionError):
            client.sendall(data)
            return client.recv(99)
        return b""


def test_a_plc_that_writes_everything_in_every_scan_triggers_once(tmp_path):
    with served(tmp_path) as fed, modbus_plc(fed.address) as plc:
        outputs = [1, 0, *struct.unpack(">100H", b"A-17".ljust(200))]
        plc.client.write_registers(0, outputs)
        fed.publish(61.2345)
        plc.client.write_registers(0, outputs)
        status = plc.status()
        assert (status["busy"], status["valid"], status["part_id"]) == (0, 1, "A-17")
        assert plc.read(400, ">4H2i") == (1, 0, 0, 0, pytest.approx(61234.5, abs=0.6), 200)
        assert plc.read(420, ">20H") == (0,) * 20

        plc.client.write_registers(0, [0, *outputs[1:]])
        plc.client.write_registers(0, [3, *outputs[1:]])  # acknowledge and trigger at once
        assert (plc.read(200, ">HHI"), plc.status()["busy"]) == ((3, 0, 2), 1)


def test_spots_and_scatter_have_their_registers(tmp_path):
    with served(tmp_path, "") as fed, modbus_plc(fed.address) as plc:
        fed.publish(60, **UNEVEN)
        assert plc.read(400, ">4H6i") == (2, 0, 1, 0, 60000, 500, 300, 41000, 79000, 250000)
        fed.publish(float("nan"), beyond="thicker than 120 µm", flags=8, judged=UNEVEN["judged"])
        assert plc.read(400, ">2H4xi") == (2, 8, -1)


def test_nothing_of_an_id_reaches_the_next_part(tmp_path):
    with served(tmp_path) as fed, modbus_plc(fed.address) as plc:
        for written, part_id in [
            (b"A-1000", "A-1000"),
            (b"B1", "B1"),
            (b"C\0junk", "C"),
            (b"", ""),
        ]:
            if written:
                plc.write_id(written)
            assert plc.command("trigger")
            fed.publish()
            assert plc.status()["part_id"] == part_id
        plc.write_id(b"\xb5m")
        assert not plc.command("trigger")
        assert plc.read(201, ">HI") == (4, 0)


def test_a_result_without_a_part_does_not_match_a_refused_trigger(tmp_path):
    with served(tmp_path, "") as fed, modbus_plc(fed.address) as plc:
        assert not plc.trigger("A", job=9)
        fed.publish()
        expected, _, first, verdict = plc.read(202, ">3IH")
        assert verdict == 1 and first != expected


def test_results_cannot_be_written_and_coils_do_nothing(tmp_path):
    with served(tmp_path) as fed, modbus_plc(fed.address) as plc:
        client = plc.client
        assert client.write_register(208, 1).exception_code == 2
        assert client.write_registers(199, [0, 1]).exception_code == 2
        assert client.write_coil(0, True).exception_code == 1
        assert client.read_holding_registers(60000).exception_code == 2
        assert client.read_input_registers(214, device_id=255).registers == [1]
        assert client.read_holding_registers(20399).registers == [0]
        assert not fed.board.latest()["busy"]


@pytest.mark.parametrize(("listed", "served_"), [("127.0.0.1", True), ("192.0.2.20", False)])
def test_only_listed_clients_are_served(tmp_path, caplog, listed, served_):
    with served(tmp_path, listed=[listed]) as fed:
        assert answer_to(fed, TRIGGER) == (TRIGGER if served_ else b"")
        assert fed.board.latest()["busy"] is served_
    assert served_ or "--modbus-client 127.0.0.1" in caplog.text


def test_a_browser_that_is_pointed_at_the_port_is_hung_up_on(tmp_path):
    with served(tmp_path) as fed:
        assert answer_to(fed, b"POST / HTTP/1.1\r\n\r\n" + TRIGGER) == b""
        assert not fed.board.latest()["busy"]


def test_a_history_that_cannot_be_written_has_a_register(tmp_path):
    with served(tmp_path) as fed, modbus_plc(fed.address) as plc:
        with disk_trouble(fed.history, "locked"):
            assert plc.trigger("A")
            wait_for(lambda: plc.read(223, ">H") == (1,))
        wait_for(lambda: plc.read(223, ">H") == (0,))

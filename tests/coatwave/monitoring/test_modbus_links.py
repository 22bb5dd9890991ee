"""Dropped links, second PLCs, and PLCs that use several connections."""

import struct
import threading
from contextlib import ExitStack, closing
from urllib.parse import urlsplit

import pytest

from coatwave.monitoring.history import read
from tests.coatwave.monitoring.programs import Wire, words
from tests.coatwave.monitoring.rigs import TRIGGERED, Fed, history_at, wait_for

pytest.importorskip("pymodbus")

from coatwave.monitoring.interfaces import modbus, modbus_sessions

TRIGGER, JOB, START, STOP = 1, 4, 8, 16


@pytest.fixture
def fed(tmp_path, monkeypatch):
    """`link()` gives a new connection. The clock of the sessions stands at `now`."""
    with ExitStack() as exits:
        fed = Fed(exits.enter_context(history_at(tmp_path / "history.sqlite")), TRIGGERED)
        port = urlsplit(exits.enter_context(modbus.serving(fed.board, "127.0.0.1", 0, None))).port
        fed.link = lambda **more: exits.enter_context(closing(Wire(lambda: port, **more)))
        fed.now = 0.0
        monkeypatch.setattr(modbus_sessions, "monotonic", lambda: fed.now)
        yield fed


def answer(link, bit=TRIGGER):
    """The refusal and the expected sequence, once the command is done."""
    return wait_for(lambda: (found := link.read(200, ">HHI"))[0] & bit and found[1:])


def trigger(link, part_id):
    """It leaves its bit set."""
    if part_id:
        link.write(2, *words(part_id))
    link.write(0, TRIGGER)
    return answer(link)


def stored(fed):
    fed.history.catch_up(30)
    return [(row["part_id"], row["verdict"]) for row in read(fed.history.path, 99)]


@pytest.mark.parametrize("ids", [("A", "B"), (None, None), ("same", "same")])
@pytest.mark.parametrize("first_link", ["closed", "still open"])
def test_a_bit_that_one_link_left_set_does_not_swallow_the_next_trigger(fed, ids, first_link):
    first = fed.link()
    assert trigger(first, ids[0]) == (0, 1)
    fed.publish(60)
    first.drop(silently=first_link == "still open")
    assert trigger(fed.link(), ids[1]) == (0, 2)
    fed.publish(70)
    assert stored(fed) == [(ids[0], "pass"), (ids[1], "fail")]


def test_a_plc_that_reads_first_after_a_lost_link_is_refused_and_not_left_waiting(fed):
    link = fed.link()
    trigger(link, "A")
    fed.publish(60)
    link.drop()
    assert link.read(200, ">HHI") == (TRIGGER, 2, 0)


def test_a_plc_that_has_ended_its_handshake_gets_its_result_on_a_new_link(fed):
    link = fed.link()
    trigger(link, "A")
    link.write(0, 0)
    link.drop()
    fed.publish(60)
    assert link.read(200, ">HHIIIH") == (0, 0, 1, 1, 1, 1)


def test_a_new_id_under_a_bit_that_never_fell_is_refused_and_recorded(fed):
    link = fed.link()
    trigger(link, "A")
    fed.publish(60)
    assert trigger(link, "B") == (2, 0)
    assert stored(fed) == [("A", "pass"), ("B", "undecided")]


def test_the_id_of_a_second_plc_labels_no_other_part(fed):
    first, second = fed.link(), fed.link()
    second.write(2, *words("of the second"))
    trigger(first, None)
    assert answer(first) == (0, 1)
    assert trigger(second, None) == (1, 0)
    assert answer(first) == (0, 1)
    fed.publish()
    assert stored(fed) == [(None, "pass"), ("of the second", "undecided")]


@pytest.mark.parametrize(
    ("left", "label"), [("just now", "A"), ("long ago", None), ("refused", None)]
)
def test_an_id_outlives_its_link_only_for_the_trigger_that_follows_it(fed, left, label):
    link = fed.link()
    link.read(214, ">H")
    link.write(2, *words("A"))
    if left == "refused":
        link.write(0, TRIGGER, 9)
        answer(link)
        link.write(0, 0, 0)
    fed.now += 3 * (left == "long ago")
    link.drop()
    trigger(link, None)
    fed.publish()
    assert stored(fed)[-1] == (label, "pass")


def test_a_short_id_gets_no_tail_from_a_refused_one(fed):
    link = fed.link()
    link.write(1, 9)
    assert trigger(link, "A-1000") == (5, 0)
    link.write(0, 0, 0)
    trigger(link, "B1")
    fed.publish()
    assert stored(fed)[-1] == ("B1", "pass")


def test_a_connection_for_each_request_works_until_the_plc_may_have_given_up(fed):
    link = fed.link(lasting=False)
    assert trigger(link, "A") == (0, 1)
    fed.now += 3
    assert answer(link) == (2, 0)
    fed.publish()
    assert stored(fed) == [("A", "pass")]


def test_a_trigger_that_is_held_across_a_new_link_measures_its_part_once(fed):
    link, outputs = fed.link(lasting=False), (TRIGGER, 0, *words("A", 100))
    for _ in range(3):
        link.write(0, *outputs)
        assert answer(link) == (0, 1)
    fed.publish()
    assert stored(fed) == [("A", "pass")]


def test_a_start_bit_that_is_held_across_a_new_link_does_not_undo_a_stop(fed):
    link = fed.link()
    link.write(0, START)
    answer(link, START)
    fed.board.stop(patience=0)
    fed.board.next_task(0)
    link.drop()
    link.write(0, START)
    answer(link, START)
    assert not fed.board.running


def test_a_write_is_answered_while_its_command_runs_and_stop_overtakes_it(fed):
    link, loaded = fed.link(), threading.Event()
    fed.board.jobs.load = lambda wanted: loaded.wait(30) and fed.board.job
    link.write(0, JOB, 7)
    link.write(0, JOB | STOP)
    assert (link.read(200, ">H"), fed.board.running) == ((0,), False)
    loaded.set()
    fed.board.next_task(0)
    wait_for(lambda: link.read(200, ">H") == (JOB | STOP,))


def test_a_reading_comes_with_its_numbers_and_a_trigger_with_batch_and_operator(fed):
    link = fed.link()
    link.write(102, *words("L7", 40), *words("Zoë", 40))
    for number in (1, 2):
        trigger(link, "A")
        link.write(0, 0)
        fed.publish(60 + number)
        assert link.read(404, ">i20xII") == (60000 + 1000 * number, number, number)
        assert [fed.board.latest()[key] for key in ("batch", "operator")] == ["L7", "Zoë"]


def test_masked_and_combined_writes_trigger_too(fed):
    link = fed.link()
    link.request(struct.pack(">BHHH", 22, 0, 0xFFFE, TRIGGER))
    assert answer(link) == (0, 1)
    fed.publish()
    link.request(struct.pack(">BHH", 6, 0, 0))
    assert link.request(struct.pack(">BHHHHBH", 23, 200, 4, 0, 1, 2, TRIGGER))[:2] == b"\x17\x08"
    assert answer(link) == (0, 2)


def test_all_other_functions_give_exception_1(fed):
    requests = ["0100000001", "07", "0800001234", "0b", "0c", "11", "180000", "2b0e0100", "63"]
    requests += ["140706000100000001", "1509060001000000010000"]
    link = fed.link()
    for request in map(bytes.fromhex, requests):
        assert link.request(request) == bytes([request[0] | 0x80, 1])

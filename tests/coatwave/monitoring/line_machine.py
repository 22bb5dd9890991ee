"""The line's two rules, under random triggers, dropped links, job changes, stops and kills.

1. A pass is only ever read for the part that was measured.
2. Every trigger leaves a record.

The board, the history and the three servers are real. The machine plays the measuring thread,
and has no watch on the scene: only the handshake keeps two parts apart. Each part has a thickness
of its own, by which a result tells which part it really shows.
"""

import tempfile
from collections import Counter
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch
from urllib.parse import urlsplit

from asyncua import sync
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from coatwave.monitoring.history import read
from coatwave.monitoring.interfaces import modbus, modbus_sessions, opcua, web
from coatwave.web.server import listen
from tests.coatwave.monitoring import plcs
from tests.coatwave.monitoring.programs import Calling, Cyclic, Stepping, Wire
from tests.coatwave.monitoring.rigs import (
    ODD_NAME,
    ONE,
    TRIGGERED,
    Fed,
    client_for,
    disk_trouble,
    history_at,
    left_by_a_kill,
    outcome,
    recipe_text,
)

JOBS = {"2-door": recipe_text(ONE, TRIGGERED), "3-coil": recipe_text()}
# The first three share an address. A PLC that does so must trigger again after a lost link.
SHARING = ("stepping", "stepping, no ids", "stepping too")
PLCS = st.sampled_from(
    [*SHARING, "alone", "cyclic", "cyclic, no ids", "per request", "two links", "http", "opcua"]
)


@dataclass(eq=False)
class Part:
    id: str
    micrometres: float
    labelled: bool = True
    triggered: bool = False  # the monitor has got its trigger
    promised: int = 0


class Present:
    """Stands for the present board. HTTP and OPC UA keep no state, and OPC UA starts slowly."""

    board = None

    def __getattr__(self, name):
        return getattr(self.board, name)


class Line(RuleBasedStateMachine):
    def __init__(self, stage):
        super().__init__()
        self.stage, self.parts, self.shows = stage, [], {}
        self.exits, self.life, self.disk = ExitStack(), ExitStack(), ExitStack()
        self.folder = Path(self.exits.enter_context(tempfile.TemporaryDirectory()))
        self.path, self.job = self.folder / "0.sqlite", "line"
        self.in_view = Part("before any trigger", 60.0)
        self.work = {}  # for each PLC: its part, and its program's progress

        def wire(host, **more):
            return Wire(lambda: self.port, f"127.0.0.{host}", **more)

        self.plcs = {
            "stepping": Stepping(wire(1)),
            "stepping, no ids": Stepping(wire(1), ids=False),
            "stepping too": Stepping(wire(1)),
            "alone": Stepping(wire(2)),
            "cyclic": Cyclic(wire(3)),
            "cyclic, no ids": Cyclic(wire(4), ids=False),
            "per request": Stepping(wire(5, lasting=False)),
            "two links": Stepping(wire(6), wire(6)),
            "http": Calling(stage.http),
            "opcua": Calling(stage.opcua),
        }
        self._start()

    def _start(self):
        history = self.life.enter_context(history_at(self.path))
        self.fed = Fed(history, TRIGGERED, self.stage.jobs)
        self.board = self.stage.present.board = self.fed.board
        address = self.life.enter_context(modbus.serving(self.board, "127.0.0.1", 0, None))
        self.port = urlsplit(address).port
        self.task = self.seen_by_task = None

    def _end(self):
        for plc in self.plcs.values():
            for wire in plc.wires:
                wire.close()
        self.life.close()
        self.disk.close()

    def teardown(self):
        with self.exits:
            self._end()
            with history_at(self.path):
                self._check_the_record()

    def _check_the_record(self):
        rows = read(self.path, 10**6)
        for part in self.parts:
            if part.triggered and part.labelled:
                assert any(row["part_id"] == part.id for row in rows), f"{part} has no record"
            if part.promised:
                (row,) = [row for row in rows if row["sequence"] == part.promised]
                assert row["part_id"] in (part.id, None)
        unlabelled = {row["first_sequence"] for row in rows if not row["part_id"]} - {None}
        assert len(unlabelled) >= sum(part.triggered and not part.labelled for part in self.parts)
        truth = {part.id: part.micrometres for part in self.parts}
        for row in rows:
            if row["part_id"] and row["verdict"] == "pass":
                assert row["readings"][0]["thickness_um"] == truth[row["part_id"]]

    def _new_part(self, good, labelled=True):
        number = len(self.parts)
        thickness = round((58 if good else 70) + number / 1000, 3)
        self.parts.append(Part(f"P{number}" + "x" * (number % 3), thickness, labelled))
        return self.parts[-1]

    def _look(self):
        """A task that begins now sees the part of the last trigger."""
        task = self.board.next_task(0)
        if task is not self.task:
            self.task, self.seen_by_task = task, self.in_view

    def _advance(self, name, good=True):
        """One request. Gives the part once the PLC has accepted it, and False once rejected."""
        if name not in self.work:
            part = self._new_part(good, self.plcs[name].ids)
            self.work[name] = part, self.plcs[name].handle(part)
        part, program = self.work[name]
        before = part.triggered, self.board.latest()["expected_sequence"]
        try:
            next(program)
            return None
        except StopIteration as end:
            del self.work[name]
            if end.value:
                assert self.shows.get(end.value) is part, f"{name} took another's pass for {part}"
                assert part.micrometres < 66
            self.stage.counts["parts accepted" if end.value else "parts rejected"] += 1
            return part if end.value else False
        finally:
            if before != (part.triggered, self.board.latest()["expected_sequence"]):
                self.in_view = part
            self._look()

    def _publish(self, late=False):
        if self.task is None:
            return
        part = self.seen_by_task if self.board.latest()["busy"] else self.in_view
        region = ODD_NAME if self.job == "line" else "all"
        self.board.publish(self.task, outcome(part.micrometres, region=region, age=601 * late))
        if (latest := self.board.latest())["valid"]:
            self.shows[latest["sequence"]] = part
        self._look()

    def _give_up(self, name):
        if self.work.pop(name, None):
            self.stage.waited += 3  # s without a heartbeat, as the manual says

    @rule(name=PLCS, requests=st.integers(1, 7), good=st.sampled_from([True, True, False]))
    def plc_goes_on(self, name, requests, good):
        for _ in range(requests):
            if self._advance(name, good) is not None:
                break

    @rule(name=PLCS, requests=st.integers(1, 5), then_measured=st.booleans(), silent=st.booleans())
    def link_drops_in_a_handshake(self, name, requests, then_measured, silent):
        """The next part comes at once, before anything else can clear up."""
        if then_measured:  # on a line that is ready, so that there is a pass to be mistaken
            self.start()
            self._publish()
        self.plc_goes_on(name, requests, good=True)
        self.link_drops(name, silent, gives_up=True)
        if then_measured:
            self._publish()
        self.plc_goes_on(name, 7, good=False)

    @rule(name=PLCS, silent=st.booleans(), gives_up=st.booleans())
    def link_drops(self, name, silent, gives_up):
        for wire in self.plcs[name].wires:
            wire.drop(silent)
        if gives_up or name in SHARING:
            self._give_up(name)
        self.stage.counts["dropped links"] += 1

    @rule(late=st.sampled_from([False, False, False, True]))
    def measurement_ends(self, late):
        self._publish(late)

    @rule(name=PLCS)
    def an_undisturbed_good_part_is_accepted(self, name):
        """Or rejecting everything would keep both rules. It may first have to clear an old part."""
        self.start()
        for _ in range(3):
            fresh = name not in self.work
            self._publish()
            for _ in range(8):
                if (verdict := self._advance(name)) is not None:
                    break
                if self.work[name][0].promised:
                    self._publish()
            else:
                self.link_drops(name, silent=False, gives_up=True)
            if verdict and fresh:
                return
        raise AssertionError(f"{name} cannot get a good part accepted")

    @rule(wrong=st.sampled_from([{"job": "9"}, {"batch": "two\nlines"}]))
    def a_faulty_trigger_comes(self, wrong):
        self.in_view = part = self._new_part(good=True)
        part.triggered = True
        assert not self.stage.http.command("trigger", part_id=part.id, **wrong)
        self._look()

    @rule(job=st.sampled_from(["line", *JOBS]))
    def job_is_chosen(self, job):
        if self.stage.http.command("job", job=job):
            self.job = job
            self.fed.connect()
            self._look()

    @rule(how=st.sampled_from(["stop", "fault"]))
    def measuring_stops(self, how):
        self.board.stop(patience=0) if how == "stop" else self.board.fail("camera lost", False)
        self._look()

    @rule()
    def start(self):
        self.board.start()
        self._look()

    @rule(what=st.sampled_from(["acknowledge", "acknowledge-alarm"]))
    def someone_acknowledges(self, what):
        assert self.stage.http.command(what)

    @rule(locked=st.booleans())
    def history_is_locked_or_freed(self, locked):
        self.disk.close()
        if locked:
            self.disk.enter_context(disk_trouble(self.fed.history, "locked"))

    @rule(killed=st.booleans(), resuming=st.booleans())
    def monitor_restarts(self, killed, resuming):
        if killed:
            self.path = left_by_a_kill(self.fed.history, self.path.with_stem(self.path.stem + "k"))
        else:
            self.board.close()
        alarm = self.board.latest()["alarm_pending"]
        self._end()
        self._start()
        self._look()
        for name, (part, _) in list(self.work.items()):
            if not (resuming and part.promised):
                self._give_up(name)
        assert self.board.latest()["alarm_pending"] == alarm
        self._check_the_record()
        self.stage.counts["kills" if killed else "restarts"] += 1

    @invariant()
    def the_job_holds_and_no_plc_waits_for_ever(self):
        latest = self.board.latest()
        assert latest["job"] == self.job
        for part in self.parts:
            awaited = latest["busy"] and latest["expected_sequence"] == part.promised
            assert awaited or latest["sequence"] >= part.promised
        self.stage.counts["steps"] += 1


@contextmanager
def _stage():
    stage = SimpleNamespace(present=Present(), counts=Counter(), waited=0.0)
    with ExitStack() as exits:
        stage.jobs = Path(exits.enter_context(tempfile.TemporaryDirectory()))
        for name, text in JOBS.items():
            (stage.jobs / f"{name}.toml").write_text(text, encoding="utf-8")
        stage.present.board = Fed(exits.enter_context(history_at(stage.jobs / "h.sqlite"))).board
        # Time passes only when the machine says so, and each command ends before the next step.
        exits.enter_context(patch.object(modbus_sessions, "monotonic", lambda: stage.waited))
        exits.enter_context(patch.object(modbus_sessions, "_ANSWER_SECONDS", 30))
        listener = exits.enter_context(listen("127.0.0.1", 0))
        page = exits.enter_context(web.serving(stage.present, listener, "127.0.0.1", None))
        nodes = exits.enter_context(opcua.serving(stage.present, "127.0.0.1", 0, None, stage.jobs))
        stage.http = plcs.Http(exits.enter_context(client_for(page)))
        stage.opcua = plcs.OpcUa(exits.enter_context(sync.Client(nodes, timeout=30)))
        yield stage


def run(steps, first_seed=0, length=50, lines_at_once=8):
    """Plays lines of up to `length` steps until `steps` are done. Gives counts of what happened."""
    chosen = settings(
        max_examples=lines_at_once,
        stateful_step_count=length,
        derandomize=False,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    with _stage() as stage:
        for number in range(first_seed, first_seed + steps):
            run_state_machine_as_test(seed(number)(lambda: Line(stage)), settings=chosen)
            if stage.counts["steps"] >= steps:
                break
    return stage.counts
